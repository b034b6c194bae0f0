"""A statistic for the methods that give none."""

import numpy as np

from cpbackend.plotting.averages import centred


def split_gains(block: np.ndarray, bounds: np.ndarray, *, lines: bool) -> np.ndarray:
    """What the nearest change would take off the sum of squares if it were at each place."""
    points, place = bounds[1:-1], np.arange(1, len(block))
    nearest = np.searchsorted((points[:-1] + points[1:]) / 2, place)
    start, stop = bounds[nearest], bounds[np.minimum(nearest + 2, len(bounds) - 1)]
    values = _interpolated(centred(block))
    sums = np.cumulative_sum(values, axis=0, include_initial=True)
    share = (place - start) / (stop - start)
    bridge = sums[place] - sums[start] - share[:, None] * (sums[stop] - sums[start])
    gains = np.vecdot(bridge, bridge) / (share * (stop - place))
    if not lines:
        return gains
    rows = np.arange(len(block))[:, None]
    moments = np.cumulative_sum(rows * values, axis=0, include_initial=True)

    def by_slopes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        products = moments[b] - moments[a] - (a + b - 1)[:, None] / 2 * (sums[b] - sums[a])
        length = (b - a).astype(float)
        return 12 * np.vecdot(products, products) / np.where(length > 1, length**3 - length, np.inf)

    return np.maximum(
        gains + by_slopes(start, place) + by_slopes(place, stop) - by_slopes(start, stop), 0
    )


def _interpolated(values: np.ndarray) -> np.ndarray:
    """A constant in a gap would make a peak at either end of it."""
    rows, gaps, filled = np.arange(len(values)), np.isnan(values), np.nan_to_num(values)
    for j in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        filled[:, j] = np.interp(rows, rows[~gaps[:, j]], values[~gaps[:, j], j])
    return filled
