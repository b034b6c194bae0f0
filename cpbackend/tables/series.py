"""The result of `detect_each` as one table, with the strongest change first."""

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from cpbackend.backend import gathered, to_numpy, tree_map
from cpbackend.backend.workplace import working_beside
from cpbackend.findings import SKIPS, Findings
from cpbackend.fits import fitted
from cpbackend.inputs.by_series import unbatched
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.tables.columns import change_columns, name_of
from cpbackend.tables.description import REPR_ROWS, readable
from cpbackend.tables.frames import changes_frame, segments_frame
from cpbackend.tables.text import aligned, panel_text, printable, shortened_apart

_NAMED_SERIES = 5
#: The names among which a misspelt one is looked for.
_COMPARED = 100_000


def ranked_columns(result: Findings, most: int | None = None) -> dict[str, list[Any]]:
    """`change_columns` by falling strength, with each series' name, column and raised flags."""
    columns = change_columns(result)
    order = np.argsort(np.negative(columns["statistic"]), kind="stable")[:most].tolist()
    columns = {key: [cells[row] for row in order] for key, cells in columns.items()}
    series, backgrounds = columns.pop("problem"), result.background
    durations = columns.pop("duration")  # last, since released columns keep their places
    flags = {name: to_numpy(raised).tolist() for name, raised in result.flags.items()}
    return {
        "series": [name_of(result, j) for j in series],
        **columns,
        "background": [backgrounds[j] for j in series],
        "flags": [", ".join(name for name in flags if flags[name][j]) for j in series],
        "column": series,
        "duration": durations,
    }


def ranked_frame(result: Findings, library: str | None) -> Any:
    columns = ranked_columns(result)
    columns["series"] = _name_column(result, columns["column"])
    return changes_frame(columns, result, library)


def _name_column(result: Findings, series: Sequence[int]) -> Any:
    """Names as they are if they are of one plain type, which any frame holds, or else as text."""
    names, kind = [name_of(result, j) for j in series], type(name_of(result, 0))
    every = (name_of(result, j) for j in range(result.valid.shape[0]))
    if kind in (int, float) and all(type(name) is kind for name in every):
        return np.array(names, kind)
    return list(map(panel_text, names))


def column_of(result: Findings, name: Any) -> int:
    """The column of a series, by its name or, unless names are whole numbers, by its number."""
    d, names = result.valid.shape[0], result._names
    if names is not None and len(found := names.places(name)) == 1:
        return found[0]
    if names is not None and found:
        raise KeyError(f"The columns {found} are all named {name!r}. Give the number of one.")
    is_number = isinstance(name, int | np.integer) and not isinstance(name, bool)
    if is_number and -d <= name < d and (names is None or not names.has_integers):
        return int(name) % d
    known = [panel_text(name_of(result, j)) for j in range(min(d, _COMPARED))]
    near = get_close_matches(str(name), known) or known[:_NAMED_SERIES]
    raise KeyError(f"There is no series {name!r}. Among the names are {', '.join(near)}.")


def strongest(result: Findings) -> list[int]:
    """The columns with a change, strongest first; or failing any, those nearest to one."""
    changed = np.flatnonzero(to_numpy(result.n_changes))
    if not len(changed) and result.statistic is None:
        return list(range(result.valid.shape[0]))
    if not len(changed):
        return np.argsort(-to_numpy(result.statistic).max(axis=1), kind="stable").tolist()
    best = to_numpy(result.statistics)[changed].max(axis=1)
    return changed[np.argsort(-best, kind="stable")].tolist()


def matching_series(result: Findings, Y: Any, columns: list[int] | None = None) -> Panel:
    """``Y``, or some ``columns``, on the host, if it can be the data that ``result`` came from."""
    panel = as_panel(unbatched(Y), min_rows=1, needs="columns", gaps=True)
    values, shape = panel.values, (result.n, result.valid.shape[0])
    if not (is_lazy := hasattr(values, "map_series")):
        values = to_numpy(gathered(values))
    remedy = "Pass the data that the result came from."
    if values.shape != shape:
        raise ValueError(f"Y must have the shape {shape}, not {values.shape}. {remedy}")
    ours, theirs = result._names, panel.names
    if ours and theirs and ours != theirs and [*map(str, ours.array)] != [*map(str, theirs.array)]:
        raise ValueError(f"The series of Y are not the result's, or not in its order. {remedy}")
    if columns is not None:
        values = values.take(columns) if is_lazy else values[:, columns]
    return replace(panel, values=to_numpy(gathered(values)))


def fits_of(result: Findings, panel: Panel, *, seasonal: bool) -> np.ndarray:
    """Each series' fit, ``(d, n)``, on the host. A series without any value has none."""
    series = np.ascontiguousarray(panel.values.T)
    with working_beside(None):
        fit = fitted(tree_map(to_numpy, result), as_panel(series[..., None]), seasonal=seasonal)
    return np.where(np.isnan(series).all(axis=1, keepdims=True), np.nan, fit[..., 0])


def series_segments(result: Findings, panel: Panel, library: str | None) -> Any:
    """Each series' own segments as a data frame."""
    trend = fits_of(result, panel, seasonal=False)
    opens = np.pad(to_numpy(result.changepoints), ((0, 0), (1, 0)))
    series, segments = np.nonzero(opens >= 0)
    starts, n, flat = opens[series, segments], result.n, trend.ravel()
    firsts = series * n + starts
    lengths = np.diff(firsts, append=flat.size)
    columns: dict[str, Any] = {"series": _name_column(result, series.tolist()), "segment": segments}
    sizes = {
        "level": np.add.reduceat(flat, firsts, dtype=float) / lengths,
        "slope": (flat[firsts + lengths - 1] - flat[firsts]) / np.maximum(lengths - 1, 1),
    }
    return segments_frame(columns, starts, starts + lengths, sizes, result._times, library)


def flagged(result: Findings) -> dict[str, list[Any]]:
    """The series for which each flag is raised, if there are any."""
    found = {name: np.flatnonzero(to_numpy(raised)) for name, raised in result.flags.items()}
    return {key: [name_of(result, j) for j in js.tolist()] for key, js in found.items() if len(js)}


def series_notes(result: Findings) -> tuple[str, ...]:
    """Each caveat once, after the series that it concerns."""
    d, notes = result.valid.shape[0], []
    for flag in sorted(result._flags, key=lambda flag: flag.name not in SKIPS):
        if count := len(series := np.flatnonzero(to_numpy(result._flags[flag]))):
            names = name_texts([name_of(result, j) for j in series[:_NAMED_SERIES].tolist()])
            more = f" and {count - len(names):,} more" * (count > len(names))
            subject = "All series" if count == d > 1 else f"Series {', '.join(names)}{more}"
            notes.append(f"{subject} ({flag.name}): {flag.note}")
    return tuple(notes)


def name_texts(names: Sequence[Any]) -> list[str]:
    return shortened_apart([printable(panel_text(name)) for name in names], 44)


def tally(result: Findings) -> str:
    """How many changes there are, and in how many series."""
    counts, skipped = to_numpy(result.n_changes), result.valid.shape[0] - count_tested(result)
    total, of = int(counts.sum()), f"{len(counts):,} series"
    words = f"{total:,} change{'s' * (total > 1)} in {np.count_nonzero(counts):,} of {of}"
    return (words if total else f"No change in {of}") + f", {skipped:,} not tested" * bool(skipped)


def count_tested(result: Findings) -> int:
    flags = result.flags
    return result.valid.shape[0] - sum(int(to_numpy(flags[name]).sum()) for name in SKIPS)


def level_text(result: Findings, alpha: float, fdr: float | None) -> str:
    """What the level of the tests means for the table."""
    if fdr is not None:
        return f"False discovery rate across series: {fdr:g}. Changes need p <= {alpha:.2g}."
    chance = alpha * count_tested(result)
    advice = (
        f" By chance alone, about {chance:,.0f} series could show a change; pass fdr=0.05 to limit "
        "their share."
    )
    return f"Each series was tested at level {alpha:g}." + advice * (chance >= 1)


def ranked_cells(result: Findings, most: int | None = None) -> dict[str, list[str]]:
    """The table under headings, rounded, and safe to print."""
    columns = ranked_columns(result, most)
    cells = {"series": name_texts(columns["series"]), **readable(columns, result)}
    cells["p-value"] = list(map(pvalue_text, columns["statistic"]))
    if any(columns["flags"]):
        cells["flags"] = columns["flags"]
    return cells


def pvalue_text(strength: float) -> str:
    """The p-value ``10 ** -strength``, which may be too small for a float."""
    if strength > -np.log10(np.finfo(float).smallest_normal):
        return f"1e-{strength:.0f}"
    return f"{10 ** -float(strength):.{2 if strength < 4 else 1}g}"


def describe_series(result: Findings, alpha: float, fdr: float | None) -> str:
    cells = ranked_cells(result, REPR_ROWS)
    lines = [f"Segmentations(n={result.n}): {tally(result)}"]
    lines += aligned(cells) if cells["series"] else []
    if (more := int(to_numpy(result.n_changes).sum()) - REPR_ROWS) > 0:
        lines.append(f"... and {more:,} more; see to_frame()")
    notes = [f"Note: {note}" for note in result.notes]
    return "\n".join([*lines, level_text(result, alpha, fdr), *notes])
