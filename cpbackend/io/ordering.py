"""A grid as the methods need it: in time order, and each time once."""

import numpy as np

from cpbackend.inputs.time_axis import first_repeat
from cpbackend.io.options import Options
from cpbackend.io.roles import Grid
from cpbackend.io.source import Report
from cpbackend.io.table import factorize


def in_time_order(grid: Grid, options: Options, report: Report) -> Grid:
    """Sort dated rows, and combine or refuse those of one time."""
    if grid.times is None:
        return grid
    labels, keys, _ = grid.times
    if keys is None:
        report("The times are no dates, so they stay in the order of the file.")
        if options.repeats == "error":
            return grid
        keys = factorize(labels)[1]
    if (keys[1:] > keys[:-1]).all():
        return grid
    if options.repeats == "error" and (rows := first_repeat(keys)):
        raise ValueError(
            f"The time {labels[rows[0]]} is repeated, at {grid.place(rows[0])} and "
            f'{grid.place(rows[1])}. Combine the repeats with repeats="mean" (or sum, first, '
            "last). If they belong to different panels, name that column with panel=NAME."
        )
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.r_[True, keys[order][1:] != keys[order][:-1]])
    values = grid.values[order]
    if len(starts) < len(order):
        values = _combined(values, starts, options.repeats)
        report(f"Took the {options.repeats} of the values at each repeated time.")
    elif (keys[1:] < keys[:-1]).all():
        report("The newest time came first, so the order was reversed.")
    else:
        report("The times were out of order, and were sorted.")
    return grid._replace(values=values, times=grid.times.take(order[starts]))


def _combined(values: np.ndarray, starts: np.ndarray, how: str) -> np.ndarray:
    """Reduce each run of rows to one, passing over missing values."""
    seen = ~np.isnan(values)
    counts = np.add.reduceat(seen, starts, dtype=np.int64)
    if how in ("mean", "sum"):
        sums = np.add.reduceat(np.where(seen, values, 0.0), starts)
        result = sums / np.maximum(counts, 1) if how == "mean" else sums
    else:
        pick, never = (np.minimum, len(values) - 1) if how == "first" else (np.maximum, 0)
        rows = pick.reduceat(np.where(seen, np.arange(len(values))[:, None], never), starts)
        result = np.take_along_axis(values, rows, axis=0)
    return np.where(counts > 0, result, np.nan)
