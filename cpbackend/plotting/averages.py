"""Means, lines and spreads of columns that have gaps and wild values."""

import numpy as np

#: About the pixels across a chart.
MAX_COLUMNS = 1000
#: The bulk of a series is what is left without this share of its values at either end.
_TAIL = 0.02
#: A value is wild this many widths of the bulk away from it: 6 s.d. from the mean of a Gaussian.
_FENCE = 1.0
#: A guard: fewer values than this have no bulk to go by.
_FEWEST = 10


def bin_edges(n: int) -> np.ndarray:
    """The bounds of at most `MAX_COLUMNS` stretches of rows, of nearly equal length."""
    count = min(n, MAX_COLUMNS)
    return np.arange(count + 1) * n // count


def stretch_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of the observed values in each ``values[edges[k] : edges[k + 1]]``, or NaN."""
    return values if len(edges) > len(values) else ratio(*sums_and_counts(values, edges))


def means(values: np.ndarray) -> np.ndarray:
    return stretch_means(values, np.array([0, len(values)]))


def centred(values: np.ndarray) -> np.ndarray:
    offsets = values - np.fmax.reduce(values, axis=0)  # exactly zero for a constant series
    return offsets - means(offsets)


def standardised(values: np.ndarray, tame: np.ndarray) -> np.ndarray:
    """``values`` in standard deviations from the mean, both being those of ``tame``."""
    origin = np.fmax.reduce(tame, axis=0)
    offsets = tame - origin
    mean = means(offsets)
    spread = np.sqrt(means((offsets - mean) ** 2))
    return (values - origin - mean) / np.where(spread > 0, spread, 1)


def bulk(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of each column without its tails; NaN if it is too short or too still for one."""
    ordered, count = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)
    tail = np.ceil(_TAIL * count).astype(int)
    low, high = (
        np.take_along_axis(ordered, np.clip(rank, 0, len(values) - 1)[None], axis=0)[0]
        for rank in (tail, count - 1 - tail)
    )
    is_known = (count >= _FEWEST) & (high > low)
    return np.where(is_known, low, np.nan), np.where(is_known, high, np.nan)


def is_wild(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which values are far outside a `bulk`."""
    reach = _FENCE * (high - low)
    return (values < low - reach) | (values > high + reach)


def tamed(values: np.ndarray) -> np.ndarray:
    """``values`` with gaps in place of the wild ones."""
    wild = is_wild(values, *bulk(values))
    return np.where(wild, np.nan, values) if wild.any() else values


def line_moments(
    values: np.ndarray, ticks: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``Σ t y`` and ``Σ t²`` about the means of each segment, whose ratio is its slope."""
    time = np.where(np.isnan(values), np.nan, ticks[:, None])
    time, values = (
        x - np.repeat(stretch_means(x, bounds), np.diff(bounds), axis=0) for x in (time, values)
    )
    return sums_and_counts(time * values, bounds)[0], sums_and_counts(time**2, bounds)[0]


def local_slopes(values: np.ndarray, ticks: np.ndarray, reach: int) -> np.ndarray:
    """The least-squares slope through each row and ``reach`` rows on either side.

    At the ends of a series the window keeps its length, or they would be the noisiest part.
    """
    n, seen = len(values), ~np.isnan(values)
    first, end = seen.argmax(axis=0), n - seen[::-1].argmax(axis=0)
    start = np.maximum(np.minimum(np.arange(n)[:, None] - reach, end - 2 * reach - 1), first)
    stop = np.minimum(start + 2 * reach + 1, end)

    def totals(terms: np.ndarray) -> np.ndarray:
        sums = np.cumulative_sum(np.where(seen, terms, 0.0), axis=0, include_initial=True)
        return np.take_along_axis(sums, stop, axis=0) - np.take_along_axis(sums, start, axis=0)

    time, values = (ticks - ticks[n // 2])[:, None], centred(values)
    count, times = totals(np.ones(1)), totals(time)
    spread = np.where(count > 1, count * totals(time**2) - times**2, 0)
    return ratio(count * totals(time * values) - times * totals(values), spread)


def sums_and_counts(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, gaps = edges[:-1], np.isnan(values)
    if not gaps.any():
        return np.add.reduceat(values, starts), np.diff(edges)[:, None]
    sums = np.add.reduceat(np.where(gaps, 0, values), starts)
    return sums, np.add.reduceat(~gaps, starts, dtype=np.int64)


def ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.where(counts > 0, counts, np.nan)
