"""A result in words and rounded figures: for the repr and the command line."""

import math
from typing import Any

import numpy as np

from cpbackend.backend import is_traced, to_numpy
from cpbackend.findings import Findings
from cpbackend.tables.coefficients import pvalue_text, regression_lines
from cpbackend.tables.columns import change_columns, turn_rows
from cpbackend.tables.text import aligned, label_texts, panel_text, printable, shortened_apart

REPR_ROWS = 12
_NAMED = 6
_BACKGROUNDS = {"flat": "flat", "trend": "a trend", "wandering": "a trend that wanders"}


def describe(result: Findings) -> str:
    """The repr of a result: a line, then a table and the notes if there is more to say."""
    opening = f"Segmentation(method={result.method!r}, n={result.n}"
    if is_traced(result.valid):
        return f"{opening}, traced)"
    points = to_numpy(result.changepoints)
    if points.size > REPR_ROWS:
        batch = f"batch={points.shape[:-1]}, " if points.ndim > 1 else ""
        opening += f", {batch}{int((points > 0).sum()):,} changes"
    else:
        opening += f", changepoints={points.tolist()}"
    cells = readable_columns(result)
    count = len(cells["change"])
    table = []
    if set(cells) == {"change", "label"} and 0 < count <= REPR_ROWS:
        opening += f", labels=[{', '.join(cells['label'])}]"
    elif count and set(cells) - {"change", "problem"}:
        table = aligned({key: column[:REPR_ROWS] for key, column in cells.items()})
        if count > REPR_ROWS:
            table.append(f"... and {count - REPR_ROWS:,} more; see to_frame()")
    concerned = {flag.note: _problems(to_numpy(raised)) for flag, raised in result._flags.items()}
    notes = [f"Note{concerned.get(note, '')}: {note}" for note in result.notes]
    table += regression_lines(result, most=REPR_ROWS + 1)
    return "\n".join([f"{opening})", *table, *background_lines(result), *notes])


def _problems(raised: np.ndarray) -> str:
    """Which problems of a batch a flag concerns, unless it is all."""
    if raised.all():
        return ""
    found = np.argwhere(raised)
    named = [str(p[0] if len(p) == 1 else tuple(p)) for p in found[:_NAMED].tolist()]
    more = f" and {len(found) - _NAMED:,} more" * (len(found) > _NAMED)
    return f" on problem{'s' * (len(found) > 1)} {', '.join(named)}{more}"


def count_text(result: Findings) -> str:
    """How many changes one problem has. Of a path that turns, "No change" would mislead."""
    if count := len(to_numpy(result.changepoints)):
        return f"{count:,} change{'s' * (count > 1)}"
    if turns := len(turn_rows(result)):
        return f"{turns} turn{'s' * (turns > 1)} but no sudden change"
    return "No change"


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
    """The background, its turns and the one-off shocks."""
    if (words := background_text(result)) is None:
        return []
    rows = [] if result.outliers is None else to_numpy(result.outliers).tolist()
    rows = [row for row in rows if row < result.n - 1]  # see last_row
    named = label_texts([result._time(row) for row in rows[:_NAMED]], result.times)
    more = f" and {len(rows) - len(named):,} more" if len(rows) > len(named) else ""
    shocks = f"One-off shocks, which are not changes: {printable(', '.join(named))}{more}."
    dates = label_texts([result._time(row) for row in turn_rows(result)], result.times)
    turns = f"Turns, which describe its course and have no p-value: {printable(', '.join(dates))}."
    return [f"Background: {words}.", *[turns] * bool(dates), *[shocks] * bool(rows)]


def readable_columns(result: Findings, top: int = 3) -> dict[str, list[str]]:
    """`change_columns` under headings, rounded, and safe to print."""
    return readable(change_columns(result, top), result)


def readable(columns: dict[str, list[Any]], result: Findings) -> dict[str, list[str]]:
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
        cells["p-value"] = list(map(pvalue_text, columns["pvalue"]))
    elif "statistic" in columns:
        cells["statistic"] = [f"{statistic:.4g}" for statistic in columns["statistic"]]
    if "kind" in columns:
        cells["kind"] = columns["kind"]
    if max(columns.get("duration", ()), default=1) > 1:
        cells["duration"] = [f"{rows:,} row{'s' * (rows > 1)}" for rows in columns["duration"]]
    if "scale" in columns:
        cells["scale"] = list(map(str, columns["scale"]))
    if "top_panels" in columns:
        named = [[printable(panel_text(x)) for x in panels] for panels in columns["top_panels"]]
        short = iter(shortened_apart([name for names in named for name in names]))
        cells["moved most"] = ["; ".join(next(short) for _ in names) for names in named]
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
