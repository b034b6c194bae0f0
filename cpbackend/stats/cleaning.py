"""Measures of a series that outliers, steps and gaps do not upset. Each column stands alone.

``backend/kernels/cleaning.py`` repeats them, constants and all, and so does ``cuda/cleaning.cu``
those for complete data.
"""

from typing import NamedTuple

from cpbackend.backend import Array, astype, engine, fori_loop, is_traced, namespace, pad
from cpbackend.stats.seasons import Season, shifted
from cpbackend.stats.windows import running_sums

#: A value this many noise units from those around it is an error or a shock, not noise. Gaussian
#: noise gets there about once in ten million rows.
GROSS = 6.0
#: Sizes count for no more than this many typical ones, which trims 0.2% off a Gaussian's mean.
WINSOR = 3.5
#: ``E|a - 2b + c| = √(12/π)`` for independent standard normals.
_MEAN_BEND = 1.954
#: ``E|a| / E min(|a|, |b|) = 1 + 1/√2``.
_LESSER = 1.707
#: A guard for float32: a unit is at least this share of the series' typical step.
_STEEPEST = 0.01


class Noisiness(NamedTuple):
    units: Array  #: the standard deviation that white noise this rough would have; 0 if constant
    slack: Array  #: how far a running median may fall short of the tip of a steep series
    bends: Array  #: the sizes of the second differences, with the large ones cut down
    is_still: Array  #: whether a column mostly repeats itself, as rare counts and clean steps do


def noisiness(block: Array, seen: Array | None) -> Noisiness:
    """The noise of each column, from its second differences, in which a trend has no part.

    Where ``seen`` is given, the gaps of ``block`` are `bridged`.
    """
    xp = namespace(block)
    steps = block[1:, :] - block[:-1, :]
    bends = xp.abs(steps[1:, :] - steps[:-1, :])
    steps = xp.abs(steps)
    largest = xp.max(steps, axis=0)
    moves = astype(xp.count_nonzero(steps, axis=0), block.dtype)
    if seen is None:
        count = chances = xp.full_like(largest, bends.shape[0])
        # An outlier, however large, spoils three in a row.
        guess = _LESSER * xp.mean(xp.minimum(bends[3:, :], bends[:-3, :]), axis=0)
        typical = winsorised_mean(bends, count, guess, rounds=2)
    else:
        whole = astype(seen[2:, :] & seen[1:-1, :] & seen[:-2, :], block.dtype)
        chances = xp.sum(astype(seen, block.dtype), axis=0) - 2
        is_sparse = 4 * xp.sum(whole, axis=0) <= chances  # too few triples to go by
        bends = xp.where(is_sparse, bends, whole * bends)
        count = xp.maximum(xp.where(is_sparse, chances, xp.sum(whole, axis=0)), 1.0)
        typical = winsorised_mean(bends, count, largest, rounds=16)
    is_still = 2 * moves <= chances + 1
    pace = xp.mean(xp.minimum(steps[2:, :], steps[:-2, :]), axis=0)
    units = xp.where(is_still, largest / 2, xp.maximum(typical / _MEAN_BEND, _STEEPEST * pace))
    units = xp.where(units == 0, largest / 2, units) + 0 * largest  # an infinite step makes a NaN
    slack = 2 * xp.maximum(pace - units, 0.0)
    return Noisiness(units, slack, xp.minimum(bends, WINSOR * typical), is_still)


def winsorised_mean(sizes: Array, count: Array | float, guess: Array, rounds: int) -> Array:
    """The mean over ``count`` rows of each non-negative column, with its large values cut down."""
    xp = namespace(sizes)

    def refined(_: int, guess: Array) -> Array:
        return xp.sum(xp.minimum(sizes, WINSOR * guess), axis=0) / count

    return refined(0, guess) if rounds == 1 else fori_loop(rounds, refined, guess)


def running_median(block: Array) -> Array:
    """The median of five neighbours, which keeps steps sharp and lines straight.

    The two rows at either end get the nearest median, moved toward them as far as the slope goes.
    """
    xp = namespace(block)
    low, high = (pick(block[:-1, :], block[1:, :]) for pick in (xp.minimum, xp.maximum))
    # Of the two pairs around a point, the least and the greatest value cannot be the median.
    a, b = xp.maximum(low[:-3, :], low[3:, :]), xp.minimum(high[:-3, :], high[3:, :])
    middle = _median_of(block[2:-2, :], a, b)

    def end(row: int, edge: int, inner: int) -> Array:
        slope = middle[edge, :] - middle[inner, :]
        return _median_of(block[row, :], middle[edge, :], middle[edge, :] + 2 * slope)[None, :]

    return xp.concat([end(0, 0, 1), end(1, 0, 1), middle, end(-2, -1, -2), end(-1, -1, -2)])


def bridged(block: Array) -> Array:
    """Each NaN replaced by the last value before it, or else the first after it, or else 0."""
    xp, shift = namespace(block), 1
    place = xp.argmin(astype(xp.isnan(block), xp.int8), axis=0, keepdims=True)
    first = xp.take_along_axis(block, place, axis=0)
    block = xp.concat([xp.where(xp.isnan(first), 0.0, first), block[1:, :]])
    while shift < block.shape[0]:
        missing = xp.isnan(block)
        if not (is_traced(block) or engine(block).syncs_are_costly or bool(xp.any(missing))):
            break
        earlier = pad(block[:-shift, :], shift, axis=0, value=xp.nan)
        block, shift = xp.where(missing, earlier, block), 2 * shift
    return block


def rough_pattern(block: Array, season: Season) -> Array:
    """Each column's seasonal pattern, from its observed steps, with the unusual ones cut down."""
    xp = namespace(block)
    steps = block[1:, :] - block[:-1, :]
    seen = ~xp.isnan(steps)
    count = xp.maximum(xp.sum(astype(seen, block.dtype), axis=0), 1.0)

    def echo(cycles: int, otherwise: Array) -> Array:
        other = shifted(steps, cycles * season.lag)
        return xp.where(xp.isnan(other), otherwise, other)

    usual = _median_of(steps, echo(1, echo(-2, steps)), echo(-1, echo(2, steps)))
    usual, odd = xp.where(seen, usual, 0.0), xp.where(seen, steps - usual, 0.0)
    # A third of the steps are their own median.
    typical = winsorised_mean(xp.abs(odd), count / 2, xp.max(xp.abs(odd), axis=0), rounds=8)
    steps = usual + between(odd, -WINSOR * typical, WINSOR * typical)
    steps = xp.where(seen, steps - xp.sum(steps, axis=0) / count, 0.0)
    return season.pattern(running_sums(steps)) * (steps.shape[0] / count)


def between(x: Array, low: Array | float, high: Array | float) -> Array:
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, low), high)  # `clip` waits for the device on CuPy


def _median_of(x: Array, a: Array, b: Array) -> Array:
    xp = namespace(x)
    return between(x, xp.minimum(a, b), xp.maximum(a, b))
