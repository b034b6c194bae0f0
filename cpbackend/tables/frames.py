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
from cpbackend.tables.columns import change_columns
from cpbackend.tables.text import panel_text

_LIBRARIES = ("pandas", "polars")
_FLOATS = ("pvalue", "statistic", "before", "after", "slope_change")


def to_frame(result: Findings, library: str | None = None) -> Any:
    """`change_columns` as a data frame."""
    columns: dict[str, Any] = dict(change_columns(result))
    for key, cells in columns.items():
        if key == "top_panels":
            columns[key] = [", ".join(map(panel_text, panels)) for panels in cells]
        elif key.endswith("label") and result.times is not None:
            columns[key] = label_column(cells, result.times)
        elif not cells and key != "kind":
            columns[key] = np.array([], float if key in _FLOATS else np.int64)
    return frame_of(columns, library, "to_frame")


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
        columns[key] = cells if times is None else label_column(cells, times.array)
    panels = list(range(d)) if names is None else [panel_text(names[j]) for j in range(d)]
    columns["panel"] = panels * len(starts)
    columns["level"] = (np.add.reduceat(trend, starts, dtype=float) / lengths).ravel()
    columns["slope"] = slopes.ravel()
    return frame_of(columns, library, "segments")


def frame_of(columns: dict[str, Any], library: str | None, caller: str) -> Any:
    """A pandas frame or, by choice or for want of pandas, a Polars frame."""
    wanted = _LIBRARIES if library is None else (choice(library, "library", _LIBRARIES),)
    library = next(filter(find_spec, wanted), None)
    if library is None:
        raise ImportError(f"{caller} needs {' or '.join(wanted)}. Run: pip install {wanted[0]}")
    return importlib.import_module(library).DataFrame(columns)


def label_column(cells: list[Any], times: np.ndarray) -> Any:
    if times.dtype.kind not in "Mm":
        return cells
    return np.array(cells, dtype=times.dtype).astype(_frame_unit(times.dtype))


def _frame_unit(dtype: np.dtype) -> np.dtype:
    """The nearest unit of time that both pandas and Polars hold."""
    if dtype.kind == "M" and np.can_cast(dtype, "M8[D]"):
        return np.dtype("M8[D]")
    return np.promote_types(dtype, f"{dtype.kind}8[ms]")
