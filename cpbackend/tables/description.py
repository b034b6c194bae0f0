"""A result in words and rounded figures: for the repr and the command line."""

import math
from typing import Any

from cpbackend.backend import is_traced, to_numpy
from cpbackend.findings import Findings
from cpbackend.tables.columns import change_columns
from cpbackend.tables.text import aligned, label_texts, panel_text, printable, shortened

REPR_ROWS = 12
_NAMED_OUTLIERS = 6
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
