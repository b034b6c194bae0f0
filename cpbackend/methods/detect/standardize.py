"""Panels in units of their own noise, with outliers clipped and gaps filled."""

from typing import NamedTuple

from cpbackend.backend import Array, astype, cond, namespace, pad
from cpbackend.backend.tiles import in_tiles

#: A value is pulled to within this many noise units of the median of the five around it.
_OUTLIER = 3.0
_GAUSSIAN_OUTLIERS = 0.005
#: A gap gets the panel's mean, but no further than this from the last observed value.
_GAP = 2.5
#: No panel spans more units than this, or its square would drown the others in rounding.
_SPAN = 300.0
#: ``E|a - b|`` for independent standard normals.
_MEAN_STEP = 1.128
#: Its ratio to the mean of the lesser of two such steps.
_LESSER_STEP = 1.707
#: Steps count for no more than this many typical ones.
_WINSOR = 3.5


class Standardized(NamedTuple):
    values: Array  #: in noise units, from an arbitrary level; zero for a constant column
    units: Array  #: positive


def standardized(block: Array, *, gaps: bool) -> Standardized:
    """The columns of ``block`` in noise units.

    With ``gaps``, NaN is a missing value. Any other non-finite value spoils its column.
    """
    if not gaps:
        return _complete(block)
    xp = namespace(block)
    missing = xp.isnan(block)
    return cond(xp.any(missing), lambda: _incomplete(block, missing), lambda: _complete(block))


def without_spikes(block: Array) -> Array:
    """Each column cut to the range that it holds for two rows running, from an arbitrary level.

    This is cruder than `standardized` and far cheaper. It is enough to rank panels by.
    """
    xp = namespace(block)
    high = xp.max(xp.minimum(block[:-1, :], block[1:, :]), axis=0)
    low = xp.min(xp.maximum(block[:-1, :], block[1:, :]), axis=0)
    return _between(block, xp.minimum(low, high), high) - high


def outlier_rates(values: Array) -> Array:
    """The share of each standardised column that was clipped, beyond a Gaussian's."""
    xp = namespace(values)
    clipped = xp.abs(values - _running_median(values)) > 0.99 * _OUTLIER
    return xp.maximum(xp.mean(astype(clipped, values.dtype), axis=0) - _GAUSSIAN_OUTLIERS, 0.0)


def winsorised_mean(sizes: Array, count: Array | float, guess: Array, rounds: int) -> Array:
    """The mean over ``count`` rows of each non-negative column, with its large values cut down."""
    xp = namespace(sizes)
    for _ in range(rounds):
        guess = xp.sum(xp.minimum(sizes, _WINSOR * guess), axis=0) / count
    return guess


def _complete(block: Array) -> Standardized:
    return in_tiles(_complete_tile, block)


def _complete_tile(block: Array) -> Standardized:
    xp, count = namespace(block), block.shape[0] - 1.0
    steps = xp.abs(block[1:, :] - block[:-1, :])
    # An outlier, however large, lengthens two steps in a row, and a change only one.
    guess = _LESSER_STEP * xp.mean(xp.minimum(steps[2:, :], steps[:-2, :]), axis=0)
    return _scaled(block, steps, count, winsorised_mean(steps, count, guess, rounds=2))


def _incomplete(block: Array, missing: Array) -> Standardized:
    xp = namespace(block)
    seen = astype(~missing, block.dtype)
    count = xp.sum(seen, axis=0)
    held = xp.flip(_held(xp.flip(_held(block), axis=0)), axis=0)
    held = xp.where(count > 0, held, 0.0)
    steps, step_count = xp.abs(held[1:, :] - held[:-1, :]), xp.maximum(count - 1, 1.0)
    typical = winsorised_mean(steps, step_count, xp.max(steps, axis=0), rounds=12)
    values, units = _scaled(held, steps, step_count, typical)
    # The mean adds no dependence, as a repeated value would; the limit keeps it near a large step.
    mean = xp.sum(seen * values, axis=0) / xp.maximum(count, 1.0)
    filled = xp.where(missing, _between(mean, values - _GAP, values + _GAP), values)
    return Standardized(filled, units)


def _held(block: Array) -> Array:
    """Each NaN replaced by the last value before it, if there is one."""
    xp, shift = namespace(block), 1
    while shift < block.shape[0]:
        earlier = pad(block[:-shift, :], shift, axis=0, value=xp.nan)
        block, shift = xp.where(xp.isnan(block), earlier, block), 2 * shift
    return block


def _scaled(block: Array, steps: Array, step_count: Array | float, typical: Array) -> Standardized:
    xp = namespace(block)
    largest = xp.max(steps, axis=0)
    # A panel that mostly stands still, such as rare counts, is as noisy as its largest step allows.
    still = 2 * astype(xp.count_nonzero(steps, axis=0), block.dtype) <= step_count
    unit = xp.where(still | (typical == 0), largest / 2, typical / _MEAN_STEP)
    local = _running_median(block)
    radius = _OUTLIER * unit + 0 * largest  # NaN for an infinite step, which clipping would hide
    values = _between(block - local, -radius, radius)
    values += local - local[:1, :]
    unit = xp.maximum(unit, xp.maximum(xp.max(values, axis=0), -xp.min(values, axis=0)) / _SPAN)
    unit = xp.where(unit == 0, 1.0, unit)
    values /= unit
    return Standardized(values, unit)


def _running_median(block: Array) -> Array:
    """The median of five neighbours, which keeps steps sharp. The ends repeat the nearest one."""
    xp = namespace(block)
    low, high = (pick(block[:-1, :], block[1:, :]) for pick in (xp.minimum, xp.maximum))
    # Of the two pairs around a point, the least and the greatest value cannot be the median.
    a, b = xp.maximum(low[:-3, :], low[3:, :]), xp.minimum(high[:-3, :], high[3:, :])
    middle = _between(block[2:-2, :], xp.minimum(a, b), xp.maximum(a, b))
    first, last = middle[:1, :], middle[-1:, :]
    return xp.concat([first, first, middle, last, last], axis=0)


def _between(x: Array, low: Array, high: Array) -> Array:
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, low), high)  # `clip` waits for the device on CuPy
