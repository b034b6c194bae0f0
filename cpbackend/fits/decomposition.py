"""Each series as level, season and noise, once the changes are known.

On a flat background without a season the level is each segment's mean, and otherwise the smoothed
level of ``model/trends.py``. A gradual step leaves the level free until it has settled, so the rows
of its transition tell nothing of any other row, and count as gaps.
"""

from functools import partial
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    between,
    cond,
    identity,
    is_traced,
    kernel_choice,
    namespace,
    needs_scratch,
    pad,
    prefix_sum,
    stop_gradient,
    tree_map,
    widen,
)
from cpbackend.backend.tiles import in_tiles
from cpbackend.model.cleaning import Limits
from cpbackend.model.gaps import at_rows, packing
from cpbackend.model.seasons import Season, pattern_of
from cpbackend.model.trends import trend_of
from cpbackend.model.units import CLIP, LONGEST, noise_of, running_median, total
from cpbackend.stats import segments
from cpbackend.stats.segments import first_observed, rows_of, segment_of_rows


class Layout(NamedTuple):
    """What the series of a problem have in common. The leading axes are those of the batch."""

    points: Array  #: ``(..., K)``, sorted, with n in the unused slots
    kinds: Array  #: 1 for a step and 2 for a bend, added
    durations: Array  #: a step has settled at the row ``point + duration - 1``
    shocks: Array  #: ``(..., n)``: a mask of the rows that count for nothing
    background: Array  #: ``(...)``: 0 for flat, 1 for a trend, 2 for wandering
    season: Season  #: of all problems, like the ``ticks``
    ticks: Array
    weights: Array | None = None  #: each row's precision

    def settled(self) -> tuple[Array, Array]:
        """Where each segment starts, once it has settled, and where it stops: ``(..., K + 1)``."""
        xp, stops = namespace(self.points), pad(self.points, 0, 1, value=self.ticks.shape[0])
        starts = pad(self.points + (self.durations - 1) * (self.kinds % 2), 1)
        return xp.minimum(starts, stops), stops

    def is_plain(self) -> Array:
        """Whether the level of each problem is its segments' means."""
        bends = (self.kinds > 1) & (self.points < self.ticks.shape[0])
        is_flat = (self.background == 0) & ~namespace(bends).any(bends, axis=-1)
        return is_flat & (not self.season.lags)

    def may_need_smoother(self) -> bool:
        return is_traced(self) or not namespace(self.points).all(self.is_plain())


class Effects(NamedTuple):
    """By change and series. What the observed values cannot tell is NaN."""

    levels: Array  #: just before the change, net of season
    jumps: Array
    slope_changes: Array
    gains: Array  #: the squares of the change in its standard errors


def effects_of(block: Array, layout: Layout, slots: Array, **options: bool) -> Effects:
    """Of the changes in the given ``slots``. The ``options`` are those of `fit_of`."""

    def of_tile(tile: Array) -> Effects:
        effects, _ = _decomposed(tile, layout, seasonal=None, **options)
        return tree_map(lambda x: rows_of(x, slots), effects)

    return in_tiles(of_tile, block) if block.ndim == 2 and not options["fused"] else of_tile(block)


@needs_scratch(copies=32)
def fit_of(block: Array, layout: Layout, **options: bool) -> Array:
    """The level of each series, with its changes and any wandering; and its season if ``seasonal``.

    ``smoother`` is `Layout.may_need_smoother`, and ``fused`` says that loading Numba repays.
    """
    return _decomposed(block, layout, **options)[1]


def _decomposed(
    block: Array, layout: Layout, *, seasonal: bool | None, gaps: bool, smoother: bool, fused: bool
) -> tuple[Effects, Array]:
    """The effects in every slot, and the fit unless ``seasonal`` is None."""
    xp, n, is_plain = namespace(block), block.shape[-2], layout.is_plain()[..., None, None]
    (starts, stops), segment = layout.settled(), segment_of_rows(layout.points, n)
    is_settled = arange(0, n, segment)[:, None] >= rows_of(starts[..., None], segment)
    seen = ~xp.isnan(block) if gaps else xp.ones_like(is_settled)
    counts, pattern = segments.window_sums(astype(seen, block.dtype), starts, stops), 0.0
    if layout.season.lags:
        order = packing(seen) if gaps else None
        pattern = pattern_of(xp.where(seen, block, 0.0), layout.season, order)
        block = block - pattern
    # A running median would wipe out a segment of two values, and noise takes six to measure.
    is_sparse = xp.count_nonzero(seen, axis=-2, keepdims=True) < 6
    protected = rows_of((counts <= 2) | is_sparse, segment)
    values, origin, units = _without_outliers(block, layout.shocks, protected, gaps, fused)

    def by_means() -> tuple[Effects, Array]:
        means, gains = segments.means_and_gains(
            values, units, starts, stops, layout.weights, gaps=gaps
        )
        jumps = means[..., 1:, :] - means[..., :-1, :]
        effects = Effects(means[..., :-1, :], jumps, xp.abs(0 * jumps), gains)
        return effects, None if seasonal is None else as_fit(rows_of(means, segment), 0.0)

    def by_smoother() -> tuple[Effects, Array]:
        found = _smoothed(values / units, seen & is_settled, layout, segment, fused)
        *sizes, gains, level, more = (astype(x, block.dtype) for x in found)
        effects = Effects._make([*(x * units for x in sizes), gains])
        return effects, None if seasonal is None else as_fit(level * units, more * units)

    def as_fit(level: Array, more: Array) -> Array:
        level = xp.where(is_settled | ~seen, level, values - more) + origin
        return xp.where(total(counts) > 0, level + pattern + more if seasonal else level, xp.nan)

    def mixed() -> tuple[Effects, Array]:
        return tree_map(lambda a, b: xp.where(is_plain, a, b), flat, by_smoother())

    if layout.season.lags:
        effects, fit = by_smoother()
    else:
        flat = by_means()
        effects, fit = cond(xp.all(is_plain), lambda: flat, mixed) if smoother else flat
    gains = xp.where(is_sparse, 0.0, effects.gains)
    return effects._replace(levels=effects.levels + origin, gains=gains), fit


def _without_outliers(
    block: Array, shocks: Array, protected: Array, gaps: bool, fused: bool
) -> tuple[Array, ...]:
    """Shocks and the outliers of `clipped` become running medians: values, their origin, units."""
    if kernels := kernel_choice.for_cleaning("decomposition", block, fused):
        return kernels.without_outliers(block, shocks, protected, Limits())
    xp, values, count = namespace(block), block, block.shape[-2]
    if order := packing(~xp.isnan(block)) if gaps else None:
        values = order.packed(xp.where(order.seen, block, 0.0))
        count = astype(order.count, block.dtype)
    units = noise_of(stop_gradient(values), count).units
    units, (local, reach) = xp.where(units > 0, units, 1.0), running_median(values, count)
    limit = CLIP * units + between(2 * reach, CLIP * units, (CLIP + LONGEST) * units)
    is_outlier = xp.abs(values - local) > limit
    if order:
        is_outlier = order.unpacked(is_outlier)
        local = xp.where(order.seen, order.unpacked(local), xp.nan)
    values = xp.where((is_outlier | shocks[..., None]) & ~protected, local, block)
    origin = first_observed(values) if gaps else values[..., :1, :]
    return values - origin, origin, units


def _smoothed(values: Array, seen: Array, layout: Layout, segment: Array, fused: bool) -> tuple:
    """In noise units: the `Effects`, the level, and what the season adds once that is known."""
    xp, (points, kinds, *_, background, season, ticks, weights) = namespace(values), layout
    order, kinds, rows = packing(seen), kinds[..., None], arange(0, ticks.shape[0], points)
    opens = rows_of(pad(points, 1, value=-1)[..., None], segment)[..., 0] == rows
    free = xp.where(opens, rows_of(kinds, segment - 1)[..., 0], 0)
    # The difference across each step is taken out first, since no variance is vague for all sizes.
    values, ranks = widen(xp.where(seen, values, 0.0)), rows_of(order.ranks, points - 1)
    before, after = at_rows(order.rows, ranks), at_rows(order.rows, ranks + 1)
    passed = xp.cumulative_sum(free % 2, axis=-1)[..., None]
    is_last = (kinds % 2 == 1) & (at_rows(passed, after) == rows_of(passed, points))
    rough = xp.where(is_last, at_rows(values, after) - at_rows(values, before), 0.0)
    steps = rows_of(pad(prefix_sum(rough), 1, axis=-2), segment)
    values, more = xp.where(seen, values - steps, xp.nan), xp.zeros_like(rough[..., :1, :])
    trend_in = partial(trend_of, ticks, weights, free, points, background, fused=fused)
    trend = trend_in(values)
    if season.lags:
        waves = astype(season.waves, values.dtype)
        # The ridge is a guard against harmonics that uneven rows cannot tell apart.
        ridge = identity(waves.shape[1], waves) / 10
        residuals = xp.where(seen, values - trend.level, 0.0)
        more = waves @ (xp.linalg.inv(waves.mT @ waves + ridge) @ (waves.mT @ residuals))
        trend = trend_in(values - more)

    level, sizes = trend.level + steps, trend.sizes + xp.stack([rough, xp.zeros_like(rough)])
    is_free = xp.stack([kinds % 2 == 1, kinds > 1])
    is_told = xp.stack([ranks >= 0, ranks >= 1]) & xp.isfinite(trend.variances)
    # No series is taken to be quieter than its second differences say.
    gains = sizes**2 / (trend.variances * xp.maximum(trend.scale, 1.0))
    gains = xp.sum(xp.where(is_free & is_told, gains, 0.0), axis=0)
    is_unknown = xp.any(is_free & ~is_told, axis=0)
    known = rows_of(level, points - 1), *xp.unstack(xp.where(is_free, sizes, 0.0))
    return *(xp.where(is_unknown, xp.nan, x) for x in known), gains, level, more
