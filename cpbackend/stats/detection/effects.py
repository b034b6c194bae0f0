"""Each panel's part in each change, from its observed values alone."""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    astype,
    map_columns,
    namespace,
    reduce_columns,
    widen,
)
from cpbackend.stats.detection.standardize import standardized
from cpbackend.stats.detection.windows import Windows, running_sums


class Observed(NamedTuple):
    """The gains in each window, over the panels that were observed on both its sides."""

    total: Array
    largest: Array
    panels: Array


def effects(Y: Array | ColumnSource, windows: Windows, *, gaps: bool) -> tuple[Array, Array]:
    """Each panel's share of the gain in each window, and its jump in its own units."""
    gains, jumps = map_columns(_effects, Y, windows, gaps=gaps)
    xp = namespace(gains)
    total = xp.sum(gains, axis=1, keepdims=True)
    return gains / xp.where(total > 0, total, 1.0), jumps


def observed_gains(Y: Array | ColumnSource, windows: Windows) -> Observed:
    return reduce_columns(_observed_gains, Y, windows, merge=_merge)


def _effects(block: Array, windows: Windows, *, gaps: bool) -> tuple[Array, Array]:
    xp = namespace(block)
    if gaps:
        seen = ~xp.isnan(block)
        level = xp.max(xp.where(seen, block, -xp.inf), axis=0)
        counts = windows.totals(running_sums(astype(seen, block.dtype)))
    else:
        seen, level, counts = None, block[0, :], windows.sides(block)
    gains = _gains(standardized(block, gaps=gaps), seen, windows, counts)
    return gains, _jumps(block - level, seen, windows, counts)


def _observed_gains(block: Array, windows: Windows) -> Observed:
    xp = namespace(block)
    seen, values = ~xp.isnan(block), standardized(block, gaps=True)
    counts = windows.totals(running_sums(astype(seen, block.dtype)))
    counted = (xp.minimum(*counts) >= 2) & xp.any(
        values != 0, axis=0
    )  # one value may be an outlier
    gains = widen(xp.where(counted, _gains(values, seen, windows, counts), 0.0))
    panels = xp.sum(astype(counted, gains.dtype), axis=1)
    return Observed(xp.sum(gains, axis=1), xp.max(gains, axis=1), panels)


def _merge(a: Observed, b: Observed) -> Observed:
    largest = namespace(a.largest).maximum(a.largest, b.largest)
    return Observed(a.total + b.total, largest, a.panels + b.panels)


def _jumps(values: Array, seen: Array, windows: Windows, counts: tuple[Array, Array]) -> Array:
    """The mean after less the mean before; NaN where a side has no observed value."""
    xp, (left, right) = namespace(values), counts
    before, after = windows.totals(
        running_sums(values if seen is None else xp.where(seen, values, 0.0))
    )
    return xp.where(left * right > 0, after / right - before / left, xp.nan)


def _gains(values: Array, seen: Array, windows: Windows, counts: tuple[Array, Array]) -> Array:
    left, right = counts
    gains = left * right / (left + right) * _jumps(values, seen, windows, counts) ** 2
    return namespace(values).where(left * right > 0, gains, 0.0)
