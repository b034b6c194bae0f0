"""A result as a table with a row for each change: for frames, the repr and the command line."""

import importlib
import math
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import datetime, time
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend import is_traced, to_numpy
from cpbackend.findings import KINDS, Findings
from cpbackend.fits import fitted
from cpbackend.inputs.arguments import choice, integer
from cpbackend.inputs.dates import coarsest
from cpbackend.inputs.gate import Panel

_LIBRARIES = ("pandas", "polars")
_FLOATS = ("pvalue", "statistic", "before", "after", "slope_change")
_REPR_ROWS = 12
_NAMED_OUTLIERS = 6
_NAME_WIDTH = 28
_BACKGROUNDS = {"flat": "flat", "trend": "a trend", "wandering": "a trend that wanders"}


class Mover(NamedTuple):
    """A panel's part in a change."""

    panel: int
    name: Any  #: the panel's number if the input had no names
    jump: float | None  #: its step at the change, in its own units
    contribution: float


def movers(result: Findings, change: int, top: int) -> list[Mover]:
    """The panels that contributed most to one change, largest first."""
    if result.contributions is None:
        raise ValueError(f"{result.method} does not say which panels moved. Use detect.")
    points = to_numpy(result.changepoints).tolist()
    if result.changepoints.ndim > 1:
        raise ValueError("This result is a batch of problems. Read its contributions and jumps.")
    if (change := integer(change, "change")) not in points:
        raise ValueError(f"change must be one of the change points {points}, not {change}.")
    slot = points.index(change)
    shares = to_numpy(result.contributions[slot, :])
    jumps = None if result.jumps is None else to_numpy(result.jumps[slot, :])
    return [
        Mover(j, _name(result, j), None if jumps is None else float(jumps[j]), float(shares[j]))
        for j in _leaders(shares, integer(top, "top", low=1))
    ]


def _name(result: Findings, panel: int) -> Any:
    return panel if result._names is None else result._names[panel]


def change_columns(result: Findings, top: int = 3) -> dict[str, list[Any]]:
    """What the method knows of each change, by column. ``top_panels`` holds lists of names.

    The levels and the change of slope are those of the first of them.
    """
    points = to_numpy(result.changepoints)
    used = points > 0

    def by_change(array: Any) -> np.ndarray:
        return to_numpy(array)[used]

    def labels(rows: list[int]) -> list[Any]:
        return [result._time(row) for row in rows]

    name = partial(_name, result)
    columns: dict[str, list[Any]] = {}
    if points.ndim > 1:
        problems = np.argwhere(used)[:, :-1].tolist()
        columns["problem"] = [p[0] if len(p) == 1 else tuple(p) for p in problems]
    columns["changepoint"] = points[used].tolist()
    columns["label"] = labels(columns["changepoint"])
    if result.intervals is not None:
        low, high = by_change(result.intervals).T.tolist()
        columns |= {"low": low, "high": high, "low_label": labels(low), "high_label": labels(high)}
    for key, array in (
        ("pvalue", result.pvalues),
        ("statistic", result.statistics),
        ("scale", result.scales),
    ):
        if array is not None:
            columns[key] = by_change(array).tolist()
    if result.drivers is not None:
        columns["top_panels"] = [
            [name(i) if i == j else (name(i), name(j)) for i, j in pairs[:top] if i >= 0]
            for pairs in by_change(result.drivers).tolist()
        ]
    elif result.contributions is not None and result.contributions.shape[-1] > 1:
        columns["top_panels"] = [
            [name(panel) for panel in _leaders(shares, top)]
            for shares in by_change(result.contributions)
        ]
    if (kinds := result._used(result._changes.kinds)) is not None:
        leader = by_change(result.contributions).argmax(axis=1)[:, None]
        before, jumps, bends = (
            np.take_along_axis(by_change(x), leader, axis=1)[:, 0]
            for x in (result.levels, result.jumps, result.slope_changes)
        )
        columns["kind"] = [KINDS[kind] for kind in by_change(kinds)]
        columns |= {"before": before.tolist(), "after": (before + jumps).tolist()}
        columns["slope_change"] = bends.tolist()
    return columns


def _leaders(shares: np.ndarray, top: int) -> list[int]:
    """The panels with the largest positive shares, largest first."""
    best = np.sort(np.argpartition(-shares, min(top, len(shares)) - 1)[:top])
    return [int(j) for j in best[np.argsort(-shares[best], kind="stable")] if shares[j] > 0]


def to_frame(result: Findings, library: str | None = None) -> Any:
    """`change_columns` as a data frame."""
    columns: dict[str, Any] = dict(change_columns(result))
    for key, cells in columns.items():
        if key == "top_panels":
            columns[key] = [", ".join(map(panel_text, panels)) for panels in cells]
        elif key.endswith("label") and result.times is not None:
            columns[key] = _label_column(cells, result.times)
        elif not cells and key != "kind":
            columns[key] = np.array([], float if key in _FLOATS else np.int64)
    return _frame(columns, library, "to_frame")


def segments(result: Findings, panel: Panel, library: str | None) -> Any:
    """Each panel's level and slope in each segment, as a data frame."""
    if panel.batch:
        raise ValueError("This result is a batch of problems. Use fitted, or analyse one of them.")
    trend = to_numpy(fitted(result, panel, seasonal=False))
    bounds, d = np.r_[0, to_numpy(result.changepoints), result.n], trend.shape[1]
    starts, stops = bounds[:-1], bounds[1:]
    lengths = (stops - starts)[:, None]
    # A bend begins in the last row before it, so a segment's own rows lie on one line.
    slopes = (trend[stops - 1] - trend[starts]) / np.maximum(lengths - 1, 1)
    times, names = result._times or panel.times, result._names or panel.names
    columns: dict[str, Any] = {"segment": np.arange(len(starts)), "start": starts, "stop": stops}
    columns = {key: column.repeat(d) for key, column in columns.items()}
    for key, rows in (("first", starts), ("last", stops - 1)):
        cells = [row if times is None else times[row] for row in rows.repeat(d).tolist()]
        columns[key] = cells if times is None else _label_column(cells, times.array)
    panels = list(range(d)) if names is None else [panel_text(names[j]) for j in range(d)]
    columns["panel"] = panels * len(starts)
    columns["level"] = (np.add.reduceat(trend, starts, dtype=float) / lengths).ravel()
    columns["slope"] = slopes.ravel()
    return _frame(columns, library, "segments")


def _frame(columns: dict[str, Any], library: str | None, caller: str) -> Any:
    """A pandas frame or, by choice or for want of pandas, a Polars frame."""
    wanted = _LIBRARIES if library is None else (choice(library, "library", _LIBRARIES),)
    library = next(filter(find_spec, wanted), None)
    if library is None:
        raise ImportError(f"{caller} needs {' or '.join(wanted)}. Run: pip install {wanted[0]}")
    return importlib.import_module(library).DataFrame(columns)


def _label_column(cells: list[Any], times: np.ndarray) -> Any:
    if times.dtype.kind not in "Mm":
        return cells
    return np.array(cells, dtype=times.dtype).astype(_frame_unit(times.dtype))


def _frame_unit(dtype: np.dtype) -> np.dtype:
    """The nearest unit of time that both pandas and Polars hold."""
    if dtype.kind == "M" and np.can_cast(dtype, "M8[D]"):
        return np.dtype("M8[D]")
    return np.promote_types(dtype, f"{dtype.kind}8[ms]")


def describe(result: Findings) -> str:
    """The repr of a result: a line, then a table and the notes if there is more to say."""
    opening = f"Segmentation(method={result.method!r}, n={result.n}"
    if is_traced(result.valid):
        return f"{opening}, traced)"
    points = to_numpy(result.changepoints)
    if points.size > _REPR_ROWS:
        batch = f"batch={points.shape[:-1]}, " if points.ndim > 1 else ""
        opening += f", {batch}{int((points > 0).sum()):,} changes"
    else:
        opening += f", changepoints={points.tolist()}"
    cells = readable_columns(result)
    count = len(cells["change"])
    table = []
    if set(cells) == {"change", "label"} and 0 < count <= _REPR_ROWS:
        opening += f", labels=[{', '.join(cells['label'])}]"
    elif count and set(cells) - {"change", "problem"}:
        table = aligned({key: column[:_REPR_ROWS] for key, column in cells.items()})
        if count > _REPR_ROWS:
            table.append(f"... and {count - _REPR_ROWS:,} more; see to_frame()")
    notes = [f"Note: {note}" for note in result.notes]
    return "\n".join([f"{opening})", *table, *background_lines(result), *notes])


def background_text(result: Findings) -> str | None:
    """In words, what the changes of one problem stand out from, if the method says."""
    if result._background is None or result.valid.ndim:
        return None
    words = _BACKGROUNDS[result.background]
    if periods := [f"{period:.5g}" for period in to_numpy(result.periods)]:
        seasons = "a season" if len(periods) == 1 else "seasons"
        words += f", with {seasons} of {' and '.join(periods)} rows"
    return words


def background_lines(result: Findings) -> list[str]:
    """The background and the one-off shocks."""
    if (words := background_text(result)) is None:
        return []
    rows = [row for row in to_numpy(result.outliers).tolist() if row < result.n - 1]  # see last_row
    named = label_texts([result._time(row) for row in rows[:_NAMED_OUTLIERS]], result.times)
    more = f" and {len(rows) - len(named):,} more" if len(rows) > len(named) else ""
    shocks = f"One-off shocks, which are not changes: {printable(', '.join(named))}{more}."
    return [f"Background: {words}.", *[shocks] * bool(rows)]


def readable_columns(result: Findings, top: int = 3) -> dict[str, list[str]]:
    """`change_columns` under headings, rounded, and safe to print."""
    columns = change_columns(result, top)

    def texts(key: str) -> list[str]:
        return [printable(label) for label in label_texts(columns[key], result.times)]

    cells = {"problem": list(map(str, columns["problem"]))} if "problem" in columns else {}
    cells["change"] = list(map(str, columns["changepoint"]))
    if result.times is not None:
        cells["label"] = texts("label")
    if "low" in columns:
        ends = zip(texts("low_label"), texts("high_label"), strict=True)
        cells["95% interval"] = [low if low == high else f"{low} to {high}" for low, high in ends]
    if "pvalue" in columns:
        cells["p-value"] = ["<0.0001" if p < 1e-4 else f"{p:.2g}" for p in columns["pvalue"]]
    elif "statistic" in columns:
        cells["statistic"] = [f"{statistic:.4g}" for statistic in columns["statistic"]]
    if "kind" in columns:
        cells["kind"] = columns["kind"]
    if "scale" in columns:
        cells["scale"] = list(map(str, columns["scale"]))
    if "top_panels" in columns:
        cells["moved most"] = [
            "; ".join(shortened(printable(panel_text(panel))) for panel in panels)
            for panels in columns["top_panels"]
        ]
    elif "kind" in columns:
        sizes = zip(*(columns[k] for k in ("kind", "before", "after", "slope_change")), strict=True)
        cells["size"] = [_size_text(*size) for size in sizes]
    return cells


def _size_text(kind: str, before: float, after: float, slope_change: float) -> str:
    # Enough digits to show the step beside the level.
    ratio = max(abs(before), abs(after)) / abs(after - before) if after != before else 1
    digits = max(4, 2 + math.ceil(math.log10(ratio))) if math.isfinite(ratio) else 4
    step, bend = (
        f"{_rounded(before, digits)} to {_rounded(after, digits)}",
        f"{slope_change:+.3g} a row",
    )
    return {"level": step, "slope": bend}.get(kind, f"{step}, {bend}")


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.15g}"


def label_texts(labels: Sequence[Any], times: np.ndarray | None) -> list[str]:
    """Labels as text, with dates no more precise than the axis ``times`` that they come from."""
    if times is not None and times.dtype.kind == "M":
        unit = coarsest(times).dtype
        return [str(label.astype(unit)).replace("T", " ") for label in labels]
    if times is not None and all(isinstance(t, datetime) and t.time() == time() for t in times):
        return [str(label.date()) for label in labels]
    return [str(label) for label in labels]


def panel_text(panel: Any) -> str:
    """A panel's name, or the names of a pair."""
    return " & ".join(map(str, panel)) if isinstance(panel, tuple) else str(panel)


def printable(text: str) -> str:
    """``text`` with the characters that would steer a terminal written as escapes."""
    return "".join(ascii(c)[1:-1] if _steers(c) else c for c in text)


def _steers(character: str) -> bool:
    if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
        return True
    return "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"  # direction


def shortened(text: str, width: int = _NAME_WIDTH) -> str:
    """``text`` without its middle, since long names often differ only at their ends."""
    return text if len(text) <= width else f"{text[: width - 11]}...{text[-8:]}"


def aligned(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines of a table with a heading over each column."""
    padded = []
    for heading, cells in columns.items():
        width = max(map(_width, [heading, *cells]))
        padded.append([cell + " " * (width - _width(cell)) for cell in [heading, *cells]])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _width(text: str) -> int:
    """The columns of a terminal that ``text`` fills."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)
