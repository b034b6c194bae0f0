"""Each series as changes, trend, season and noise, once the places of the changes are known."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    cond,
    kernel_choice,
    namespace,
    needs_scratch,
    pad,
    widen,
)
from cpbackend.backend.tiles import in_tiles
from cpbackend.stats.cleaning import GROSS, bridged, noisiness, rough_pattern, running_median
from cpbackend.stats.projection import (
    Projection,
    Projector,
    completion_of,
    pattern_of,
    projected,
    trend_before,
    trend_of,
    with_precision,
)
from cpbackend.stats.seasons import Season
from cpbackend.stats.windows import bounds_of, running_sums, segment_of_rows

R = TypeVar("R")

#: Up to this many segments, a product with their indicators beats running sums.
_FEW_SEGMENTS = 128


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


class _Clean(NamedTuple):
    values: Array  #: from their first row, with gaps bridged and outliers replaced
    origin: Array
    units: Array
    seen: Array | None


class _Means(NamedTuple):
    means: Array  #: by segment; NaN where nothing was observed
    known: Array  #: the jumps, with 0 for NaN
    sizes: Array  #: the information on each jump


@needs_scratch(copies=32)  # a projection works in float64, on twice the rows
def effects_of(
    block: Array, model: Model, slots: Array, *, gaps: bool, fused: bool = False
) -> Effects:
    """The effects of the changes in the given ``slots``.

    ``fused`` says that the whole panel is large enough to repay loading Numba's kernels.
    """
    xp, points = namespace(block), model.points

    def of_means(clean: _Clean, fit: _Means) -> Effects:
        jumps = fit.means[1:, :] - fit.means[:-1, :]
        gains = fit.sizes * (fit.known / xp.where(clean.units > 0, clean.units, 1.0)) ** 2
        return Effects(fit.means[:-1, :] + clean.origin, jumps, xp.abs(0 * jumps), gains)

    def of_projection(clean: _Clean, fit: Projection, projector: Projector) -> Effects:
        held = (fit.coefficients.shape[0] - 1) // 2

        def by_change(x: Array) -> list[Array]:
            halves = (x[1 : 1 + held, :], x[1 + held :, :])
            return [astype(pad(x, 0, points.shape[0] - held, axis=0), block.dtype) for x in halves]

        jumps, slopes = by_change(xp.where(fit.shares > 0, fit.coefficients, xp.nan))
        levels = astype(trend_before(fit, projector, model.season, points), block.dtype)
        return Effects(levels + clean.origin + 0 * jumps, jumps, slopes, sum(by_change(fit.gains)))

    effects = _of_fit(block, model, of_means, of_projection, gaps=gaps, fused=fused)
    return Effects(*(xp.take(x, slots, axis=0) for x in effects))


def fit_of(block: Array, model: Model, *, gaps: bool, seasonal: bool) -> Array:
    """The trend of each column, with its changes and any wandering, and perhaps its season."""
    xp, n = namespace(block), block.shape[0]

    def of_means(clean: _Clean, fit: _Means) -> Array:
        return xp.take(fit.means + clean.origin, segment_of_rows(model.points, n), axis=0)

    def of_projection(clean: _Clean, fit: Projection, projector: Projector) -> Array:
        trend = trend_of(fit, projector, model.season)
        whole = trend + pattern_of(fit, projector, model.season) if seasonal else trend
        return astype(whole, block.dtype) + clean.origin

    return _of_fit(block, model, of_means, of_projection, gaps=gaps, fused=False)


def completed(block: Array, model: Model, *, fused: bool) -> Array:
    """The columns with their gaps filled, from an arbitrary level.

    A filled value has no noise, so each change is cut to the share of its information that was
    observed.
    """
    xp, n = namespace(block), block.shape[0]

    def of_means(clean: _Clean, fit: _Means) -> Array:
        sizes = _sizes(_lengths(model.points, block))
        earned = running_sums(fit.known * fit.sizes / xp.maximum(sizes, 0.5))
        segment = segment_of_rows(model.points, n)
        offsets = xp.where(clean.seen, clean.values - xp.take(fit.means, segment, axis=0), 0.0)
        return offsets + xp.take(earned, segment, axis=0)

    def of_projection(_: _Clean, fit: Projection, projector: Projector) -> Array:
        return astype(completion_of(fit, projector), block.dtype)

    return _of_fit(block, model, of_means, of_projection, gaps=True, fused=fused)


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


def _of_fit(
    block: Array,
    model: Model,
    of_means: Callable[[_Clean, _Means], R],
    of_projection: Callable[[_Clean, Projection, Projector], R],
    *,
    gaps: bool,
    fused: bool,
) -> R:
    """Some columns that follow from the fit of ``model``, whichever kind of fit it takes."""
    projector, season = model.projector, model.season
    if gaps and projector is not None:
        projector = with_precision(projector, season, block.shape[1])

    def of_tile(tile: Array) -> R:
        clean = _cleaned(tile, model, gaps, fused)

        def flat() -> R:
            return of_means(clean, _means(clean, model.points))

        def general() -> R:
            assert projector is not None
            fit = projected(widen(clean.values), clean.seen, projector, season, fused=fused)
            return of_projection(clean, fit, projector)

        if projector is None:
            return flat()
        return general() if model.is_flat is None else cond(model.is_flat, flat, general)

    is_one_product = fused and projector is None and not gaps
    return of_tile(block) if is_one_product else in_tiles(of_tile, block, copies=not fused)


def _cleaned(block: Array, model: Model, gaps: bool, fused: bool) -> _Clean:
    xp = namespace(block)
    seen = ~xp.isnan(block) if gaps else None
    if kernels := kernel_choice.for_cleaning("cleaning", block, fused):
        marks = model.shocks, model.protected
        values, origin, units = kernels.without_outliers(block, model.season, *marks, gaps=gaps)
        return _Clean(values, origin, units, seen)
    values, units = bridged(block) if gaps else block, xp.ones_like(block[0, :])
    if model.shocks is not None:
        values, units = _without_outliers(values, seen, model)
    return _Clean(values - values[:1, :], values[:1, :], units, seen)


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


def _means(clean: _Clean, points: Array) -> _Means:
    xp, (values, _, _, seen) = namespace(points), clean
    bounds, rows = bounds_of(points, values.shape[0]), arange(0, values.shape[0], points)

    def totals(x: Array) -> Array:
        if points.shape[0] >= min(_FEW_SEGMENTS, x.shape[1]):
            return xp.diff(xp.take(running_sums(x), bounds, axis=0), axis=0)
        return astype((bounds[:-1, None] <= rows) & (rows < bounds[1:, None]), x.dtype) @ x

    if seen is None:
        counts, sums = _lengths(points, values), totals(values)
    else:
        weights = astype(seen, values.dtype)
        counts, sums = totals(weights), totals(weights * values)
    means = xp.where(counts > 0, sums / xp.maximum(counts, 1.0), xp.nan)
    jumps = means[1:, :] - means[:-1, :]
    return _Means(means, xp.where(xp.isnan(jumps), 0.0, jumps), _sizes(counts))


def _lengths(points: Array, block: Array) -> Array:
    bounds = bounds_of(points, block.shape[0])
    return astype(bounds[1:] - bounds[:-1], block.dtype)[:, None]


def _sizes(counts: Array) -> Array:
    left, right = counts[:-1, :], counts[1:, :]
    return left * right / namespace(counts).maximum(left + right, 1.0)
