"""Series in units of their own noise, with seasons out, outliers clipped and gaps filled.

``backend/kernels/screening.py`` repeats this, and so does ``cuda/cleaning.cu`` for complete data
with no season.
"""

import math
from functools import partial
from typing import NamedTuple

from cpbackend.backend import Array, astype, cond, full, namespace, while_loop
from cpbackend.backend.tiles import in_tiles
from cpbackend.stats.cleaning import (
    GROSS,
    Noisiness,
    between,
    bridged,
    noisiness,
    rough_pattern,
    running_median,
)
from cpbackend.stats.seasons import Season
from cpbackend.stats.windows import local_means, running_sums

#: A value is pulled to within this many noise units of the median of the five around it.
_OUTLIER = 3.0
#: The share of Gaussian noise that is pulled in so.
_GAUSSIAN_OUTLIERS = 0.005
#: Guards: noise is on average further than this from that median, and rounding less than this.
_LEAST_OFFSET, _ROUNDING = 0.5, 1e-3
#: A gap first gets the mean of this many rows around it, but no further than this from the last.
_NEARBY, _GAP = 16, 2.5
#: A guard against rounding: a step of more units than this is as sure as a step can be.
_LONGEST_STEP = 300.0
#: Noise is taken to grow with the level if it does so by this many standard errors.
_GROWTH = 3.5
#: And if it grows by at least this share of the level's growth.
_LEAST_GROWTH = 0.1
#: A guard: second differences of less than this many units are rounding, and not noise.
_FAINT = 0.02


class Standardized(NamedTuple):
    values: Array  #: in noise units, from an arbitrary level; zero for a constant column
    is_gross: Array  #: the values that were far out before they were clipped


class _Steadying(NamedTuple):
    values: Array
    noise: Noisiness
    power: Array  #: 0 for the raw values, ½ for their roots and 1 for their logarithms
    is_open: Array  #: whether a column is yet to be measured


def standardized(block: Array, season: Season, *, gaps: bool) -> Standardized:
    """The columns of ``block`` in noise units.

    With ``gaps``, NaN is a missing value. Any other non-finite value spoils its column.
    """
    return in_tiles(partial(_standardized, season=season, gaps=gaps), block)


def outlier_rates(values: Array) -> Array:
    """The share of each standardised column that stands out, beyond a Gaussian's.

    Those are the values that were clipped or, in a series that mostly stands still, its events.
    """
    xp = namespace(values)
    offsets = xp.abs(values - running_median(values))
    unit = xp.minimum(xp.mean(offsets, axis=0) / _LEAST_OFFSET, 1.0)
    clipped = offsets > 0.99 * _OUTLIER * unit + _ROUNDING
    return xp.maximum(xp.mean(astype(clipped, values.dtype), axis=0) - _GAUSSIAN_OUTLIERS, 0.0)


def skewness(values: Array) -> Array:
    """The size of the skewness of each column's noise, less two standard errors."""
    xp = namespace(values)
    offsets = values - running_median(values)
    sizes = offsets / (xp.sqrt(xp.mean(offsets * offsets, axis=0)) + _ROUNDING)
    error = math.sqrt(15 / values.shape[0])  # a standard normal's cube has the variance 15
    return xp.maximum(xp.abs(xp.mean(sizes * sizes * sizes, axis=0)) - 2 * error, 0.0)


def _standardized(block: Array, season: Season, gaps: bool) -> Standardized:
    xp = namespace(block)
    seen = ~xp.isnan(block) if gaps else None
    values, noise = _steady(block if seen is None else bridged(block), seen)
    if season.lag:
        observed = values if seen is None else xp.where(seen, values, xp.nan)
        values = observed - rough_pattern(observed, season)
        values = values if seen is None else bridged(values)
        rest = noisiness(values, seen)
        # What a pattern leaves of a series that mostly stands still is no measure of its noise.
        least = xp.where(noise.is_still, noise.units, noise.units / _LONGEST_STEP)
        noise = rest._replace(units=xp.maximum(rest.units, least))
    values, is_gross = _clipped(values, noise)
    if seen is None:
        return Standardized(values, is_gross)
    # A repeated value would be a change in itself; the limit keeps a mean near a large step.
    weights = astype(seen, values.dtype)
    nearby = local_means(weights * values, _NEARBY)[0] / xp.maximum(
        local_means(weights, _NEARBY)[0], 1e-3
    )
    nearby = bridged(xp.where(seen, nearby, xp.nan))
    filled = xp.where(seen, values, between(nearby, values - _GAP, values + _GAP))
    return Standardized(filled, is_gross & seen)


def _steady(raw: Array, seen: Array | None) -> tuple[Array, Noisiness]:
    """Roots where the noise grows with the level, and then logarithms where it still does."""
    xp, row = namespace(raw), raw[0, :]

    def step(state: _Steadying) -> _Steadying:
        noise, is_open = noisiness(state.values, seen), state.is_open & (state.power < 1)
        # Reported counts may hold a few corrections below zero.
        net, total = (xp.sum(x, axis=0) for x in (state.values, xp.abs(state.values)))
        is_open = is_open & (xp.abs(net) > 0.9 * total)
        grows = cond(
            xp.any(is_open), lambda: is_open & _grows(state.values, noise, seen), lambda: is_open
        )
        power = state.power + astype(grows, raw.dtype) / 2
        values = cond(xp.any(grows), lambda: _steadied(raw, power), lambda: state.values)
        return _Steadying(values, noise, power, grows)

    # As a loop, it is traced once.
    every = full(row.shape, True, row, xp.bool)
    start = _Steadying(raw, Noisiness(row, row, raw[2:, :], every), xp.zeros_like(row), every)
    return while_loop(lambda state: xp.any(state.is_open), step, start)[:2]


def _grows(values: Array, noise: Noisiness, seen: Array | None) -> Array:
    """Whether the noise of each column grows with its level, as that of counts and prices does."""
    xp = namespace(values)
    levels, sizes = xp.abs(values[1:-1, :] * 2 + values[2:, :] + values[:-2, :]), noise.bends
    weights = 1.0 if seen is None else astype(sizes > 0, values.dtype)
    count = sizes.shape[0] if seen is None else xp.maximum(xp.sum(weights, axis=0), 1.0)

    def relative(x: Array) -> Array:
        mean = xp.sum(x if seen is None else x * weights, axis=0) / count
        x = x * (1 / xp.where(mean > 0, mean, 1.0)) - 1
        return x if seen is None else x * weights

    x, y = relative(levels), relative(sizes)
    xy, xx, yy = (xp.sum(a * b, axis=0) for a, b in ((x, y), (x, x), (y, y)))
    # Second differences overlap, so that two count as one.
    grows = (xy > _LEAST_GROWTH * xx) & (xy * xy * count / 2 > _GROWTH**2 * xx * yy)
    # Rounding grows with the level too.
    return grows & (xp.sum(sizes, axis=0) > _FAINT * count * noise.units)


def _steadied(values: Array, power: Array) -> Array:
    """Roots or logarithms of the columns whose noise grows with their level."""
    xp = namespace(values)
    sizes = xp.abs(values)
    grain = xp.min(xp.where(sizes > 0, sizes, xp.inf), axis=0)
    is_count = xp.min(values, axis=0) * xp.max(values, axis=0) <= 0
    ratios = sizes / xp.where(is_count, grain, grain / _LONGEST_STEP)
    roots = xp.sqrt(ratios + 3 / 8) - (3 / 8) ** 0.5  # Anscombe (1948)
    steady = xp.where(power == 1, xp.log1p(ratios), roots)
    return xp.where(power > 0, xp.where(values < 0, -steady, steady), values)


def _clipped(block: Array, noise: Noisiness) -> tuple[Array, Array]:
    xp, local = namespace(block), running_median(block)
    units = xp.where(noise.units == 0, 1.0, noise.units)
    offsets, slack = (block - local) / units, noise.slack / units
    levels = (local - local[:1, :]) / units

    def shortened() -> Array:
        steps = (local[1:, :] - local[:-1, :]) / units
        return running_sums(between(steps, -_LONGEST_STEP, _LONGEST_STEP))

    is_long = (xp.max(levels) > _LONGEST_STEP / 2) | (xp.min(levels) < -_LONGEST_STEP / 2)
    values = cond(is_long, shortened, lambda: levels) + between(
        offsets, -_OUTLIER - slack, _OUTLIER + slack
    )
    return values, xp.abs(offsets) > GROSS + slack
