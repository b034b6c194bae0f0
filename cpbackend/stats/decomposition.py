"""Each series as changes, trend, season and noise, once the places of the changes are known."""

from functools import partial
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    cond,
    namespace,
    needs_scratch,
    pad,
    widen,
)
from cpbackend.backend.tiles import in_tiles
from cpbackend.stats.cleaning import GROSS, bridged, noisiness, rough_pattern, running_median
from cpbackend.stats.projection import Projector, projected
from cpbackend.stats.seasons import Season
from cpbackend.stats.windows import bounds_of, of_running_sums, running_sums, segment_of_rows


class Model(NamedTuple):
    """What is the same for all series."""

    points: Array  #: sorted, with n in the unused slots
    shocks: Array  #: a mask of the rows that count for nothing; None to take the values as they are
    protected: Array  #: a mask of the rows that may stand out because of a change
    season: Season
    projector: Projector | None  #: None for segments' means
    #: Under a trace, whether to take segments' means after all.
    is_flat: Array = None


class Effects(NamedTuple):
    """By change and series. What the observed values cannot tell is NaN."""

    levels: Array  #: just before the change
    jumps: Array
    slope_changes: Array
    gains: Array  #: in the series' own noise units, squared


class Parts(NamedTuple):
    effects: Effects
    trend: Array  #: ``(n, d)``, with the changes and any wandering
    pattern: Array
    #: The values with their gaps filled. A filled value has no noise, so each change is cut to the
    #: share of its information that was observed. None if there are no gaps.
    completed: Array


@needs_scratch(copies=32)  # a projection works in float64, on twice the rows
def effects_of(block: Array, model: Model, slots: Array, *, gaps: bool) -> Effects:
    """The effects of the changes in the given ``slots``."""
    xp = namespace(block)

    def chosen(tile: Array) -> Effects:
        effects = decomposed(tile, model, gaps=gaps, whole=False).effects
        return Effects(*(xp.take(x, slots, axis=0) for x in effects))

    return in_tiles(chosen, block)


def fit_of(block: Array, model: Model, *, gaps: bool, seasonal: bool) -> Array:
    def fit(tile: Array) -> Array:
        parts = decomposed(tile, model, gaps=gaps)
        return parts.trend + parts.pattern if seasonal else parts.trend

    return in_tiles(fit, block)


def lines_of(block: Array, points: Array) -> Array:
    """The least-squares line through the observed values of each segment."""
    xp, n = namespace(block), block.shape[0]
    values, segment, bounds = widen(block), segment_of_rows(points, n), bounds_of(points, n)
    seen = ~xp.isnan(values)

    def means(x: Array) -> Array:
        sums, counts = (
            xp.diff(xp.take(running_sums(terms), bounds, axis=0), axis=0)
            for terms in (xp.where(seen, x, 0.0), astype(seen, values.dtype))
        )
        return xp.take(sums / xp.where(counts > 0, counts, xp.nan), segment, axis=0)

    origin = bridged(values)[:1, :]
    time = astype(arange(0, n, points) - xp.take(bounds, segment), values.dtype)[:, None]
    time, level = time - means(time), origin + means(values - origin)
    spread = means(time * time)
    slopes = means(time * (values - level)) / xp.where(spread > 0, spread, 1.0)
    return astype(level + slopes * time, block.dtype)


def decomposed(block: Array, model: Model, *, gaps: bool, whole: bool = True) -> Parts:
    """The `Parts` of the columns of ``block``; only their effects unless ``whole``."""
    xp = namespace(block)
    seen = ~xp.isnan(block) if gaps else None
    values = bridged(block) if gaps else block
    origin = values[:1, :]
    units = xp.ones_like(origin[0, :])
    if model.shocks is not None:
        values, units = _without_outliers(values, seen, model)
        origin = values[:1, :]
    values = values - origin
    means = partial(_by_means, values, seen, model.points, units, whole)
    if model.projector is None:
        parts = means()
    else:
        general = partial(_by_projection, values, seen, model, whole)
        parts = general() if model.is_flat is None else cond(model.is_flat, means, general)
    effects = parts.effects._replace(levels=parts.effects.levels + origin)
    return parts._replace(effects=effects, trend=parts.trend + origin if whole else None)


@compiled
def protected_rows(points: Array, is_bend: Array, *, n: int) -> Array:
    """The rows in segments that a running median would wipe out, and at the tips of bends."""
    xp, segment = namespace(points), segment_of_rows(points, n)
    bounds = bounds_of(points, n)
    is_short = xp.take(bounds[1:] - bounds[:-1], segment) <= 2
    rows, bends = (
        arange(0, n, points),
        xp.concat([is_bend[:1] & False, is_bend, is_bend[:1] & False]),
    )
    opens = xp.take(bends, segment) & (rows == xp.take(bounds, segment))
    closes = xp.take(bends, segment + 1) & (rows + 2 >= xp.take(bounds, segment + 1))
    return is_short | opens | closes


def _without_outliers(values: Array, seen: Array | None, model: Model) -> tuple[Array, Array]:
    """Gross values and shocks replaced by what is around them; and the noise units."""
    xp, rest = namespace(values), values
    if model.season.lag:
        observed = values if seen is None else xp.where(seen, values, xp.nan)
        rest = observed - (pattern := rough_pattern(observed, model.season))
        rest = rest if seen is None else bridged(rest)
    noise, local = noisiness(rest, seen), running_median(rest)
    is_out = xp.abs(rest - local) > GROSS * noise.units + noise.slack
    is_out = (is_out | model.shocks[:, None]) & ~model.protected[:, None]
    return xp.where(is_out, local + pattern if model.season.lag else local, values), noise.units


def _by_means(values: Array, seen: Array | None, points: Array, units: Array, whole: bool) -> Parts:
    xp, n = namespace(values), values.shape[0]
    bounds = bounds_of(points, n)
    lengths = astype(bounds[1:] - bounds[:-1], values.dtype)[:, None]

    def totals(x: Array) -> Array:
        return of_running_sums(lambda sums: xp.diff(xp.take(sums, bounds, axis=0), axis=0), x)

    def sizes(counts: Array) -> Array:
        left, right = counts[:-1, :], counts[1:, :]
        return left * right / xp.maximum(left + right, 1.0)

    counts = lengths if seen is None else totals(astype(seen, values.dtype))
    sums = totals(values if seen is None else xp.where(seen, values, 0.0))
    means = xp.where(counts > 0, sums / xp.maximum(counts, 1.0), xp.nan)
    jumps = means[1:, :] - means[:-1, :]
    known = xp.where(xp.isnan(jumps), 0.0, jumps)
    gains = sizes(counts) * (known / xp.where(units > 0, units, 1.0)) ** 2
    effects = Effects(means[:-1, :], jumps, xp.abs(0 * jumps), gains)
    if not whole:
        return Parts(effects, None, None, None)
    segment = segment_of_rows(points, n)
    trend, completed = xp.take(means, segment, axis=0), None
    if seen is not None:
        earned = known * sizes(counts) / xp.maximum(sizes(lengths), 0.5)
        completed = xp.where(seen, values - trend, 0.0) + xp.take(
            running_sums(earned), segment, axis=0
        )
    return Parts(effects, trend, xp.zeros_like(trend), completed)


def _by_projection(values: Array, seen: Array | None, model: Model, whole: bool) -> Parts:
    xp, projector, slots = namespace(values), model.projector, model.points.shape[0]
    assert projector is not None
    fit = projected(widen(values), seen, projector, model.season)
    held = (fit.coefficients.shape[0] - 1) // 2

    def by_change(x: Array) -> list[Array]:
        halves = (x[1 : 1 + held, :], x[1 + held :, :])
        return [astype(pad(half, 0, slots - held, axis=0), values.dtype) for half in halves]

    jumps, slopes = by_change(xp.where(fit.shares > 0, fit.coefficients, xp.nan))
    trend = astype(fit.trend, values.dtype)
    levels = xp.take(trend, model.points - 1, axis=0) + 0 * jumps
    effects = Effects(levels, jumps, slopes, sum(by_change(fit.gains)))
    if not whole:
        return Parts(effects, None, None, None)
    completed = None if seen is None else astype(fit.completed, values.dtype)
    return Parts(effects, trend, astype(fit.pattern, values.dtype), completed)
