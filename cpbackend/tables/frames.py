"""A result as a data frame."""

import importlib
from importlib.util import find_spec
from typing import Any

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.findings import Findings
from cpbackend.fits import fitted
from cpbackend.inputs.arguments import choice
from cpbackend.inputs.gate import Panel
from cpbackend.inputs.labelled import Labels
from cpbackend.tables.columns import change_columns
from cpbackend.tables.text import panel_text

_LIBRARIES = ("pandas", "polars")
_TEXTS = ("kind", "series", "background", "flags")
_FLOATS = ("pvalue", "statistic", "before", "after", "slope_change")


def to_frame(result: Findings, library: str | None = None) -> Any:
    """`change_columns` as a data frame."""
    return changes_frame(change_columns(result), result, library)


def changes_frame(columns: dict[str, Any], result: Findings, library: str | None) -> Any:
    for key, cells in columns.items():
        if key == "top_panels":
            columns[key] = [", ".join(map(panel_text, panels)) for panels in cells]
        elif key.endswith("label") and result.times is not None:
            columns[key] = _label_column(cells, result.times)
        elif not len(cells) and key not in _TEXTS:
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
    panels = list(range(d)) if names is None else [panel_text(names[j]) for j in range(d)]
    sizes = {
        "panel": panels * len(starts),
        "level": (np.add.reduceat(trend, starts, dtype=float) / lengths).ravel(),
        "slope": slopes.ravel(),
    }
    numbers = {"segment": np.arange(len(starts)).repeat(d)}
    return segments_frame(numbers, starts.repeat(d), stops.repeat(d), sizes, times, library)


def segments_frame(
    before: dict[str, Any],
    starts: np.ndarray,
    stops: np.ndarray,
    after: dict[str, Any],
    times: Labels | None,
    library: str | None,
) -> Any:
    """The rows and labels of segments, between other columns."""
    columns = {**before, "start": starts, "stop": stops}
    for key, rows in (("first", starts), ("last", stops - 1)):
        cells = [row if times is None else times[row] for row in rows.tolist()]
        columns[key] = cells if times is None else _label_column(cells, times.array)
    columns |= after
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
