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
from cpbackend.backend.tiles import in_tiles
from cpbackend.methods.detect.standardize import standardized, without_spikes
from cpbackend.methods.detect.windows import Windows, of_running_sums, running_sums


class Observed(NamedTuple):
    """The gains in each window, over the panels that were observed on both its sides."""

    total: Array
    largest: Array
    panels: Array


def effects(
    Y: Array | ColumnSource, windows: Windows, units: Array, *, gaps: bool
) -> tuple[Array, Array]:
    """Each panel's share of the gain in each window, and its jump in its own units."""
    contrasts, jumps = map_columns(_observed_effects if gaps else _effects, Y, windows)
    xp = namespace(contrasts)
    gains = (contrasts / units) ** 2
    total = xp.sum(gains, axis=1, keepdims=True)
    return gains / xp.where(total > 0, total, 1.0), jumps


def observed_gains(Y: Array | ColumnSource, windows: Windows) -> Observed:
    return reduce_columns(_observed_gains, Y, windows, merge=_merge)


def _effects(block: Array, windows: Windows) -> tuple[Array, Array]:
    contrasts = of_running_sums(windows.contrasts, in_tiles(without_spikes, block))
    return contrasts, of_running_sums(windows.shifts, block - block[0, :])


def _observed_effects(block: Array, windows: Windows) -> tuple[Array, Array]:
    xp = namespace(block)
    seen, (values, units) = ~xp.isnan(block), standardized(block, gaps=True)
    level = xp.max(xp.where(seen, block, -xp.inf), axis=0)
    counts = windows.totals(running_sums(astype(seen, block.dtype)))
    contrasts = units * _contrasts(values, seen, windows, counts)
    return contrasts, _shifts(block - level, seen, windows, counts)


def _observed_gains(block: Array, windows: Windows) -> Observed:
    xp = namespace(block)
    seen, (values, _) = ~xp.isnan(block), standardized(block, gaps=True)
    counts = windows.totals(running_sums(astype(seen, block.dtype)))
    counted = (xp.minimum(*counts) >= 2) & xp.any(values != 0, axis=0)  # one may be an outlier
    gains = widen(xp.where(counted, _contrasts(values, seen, windows, counts) ** 2, 0.0))
    panels = xp.sum(astype(counted, gains.dtype), axis=1)
    return Observed(xp.sum(gains, axis=1), xp.max(gains, axis=1), panels)


def _merge(a: Observed, b: Observed) -> Observed:
    largest = namespace(a.largest).maximum(a.largest, b.largest)
    return Observed(a.total + b.total, largest, a.panels + b.panels)


def _shifts(values: Array, seen: Array, windows: Windows, counts: tuple[Array, Array]) -> Array:
    """`Windows.shifts` of the values ``seen``; NaN where a side has none."""
    xp, (left, right) = namespace(values), counts
    before, after = windows.totals(running_sums(xp.where(seen, values, 0.0)))
    return xp.where(left * right > 0, after / right - before / left, xp.nan)


def _contrasts(values: Array, seen: Array, windows: Windows, counts: tuple[Array, Array]) -> Array:
    """`Windows.contrasts` of the values ``seen``; zero where a side has none."""
    xp, (left, right) = namespace(values), counts
    contrasts = xp.sqrt(left * right / (left + right)) * _shifts(values, seen, windows, counts)
    return xp.where(left * right > 0, contrasts, 0.0)
