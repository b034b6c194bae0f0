"""Panels in units of their own noise, with outliers clipped and gaps filled."""

from cpbackend.backend import Array, astype, cond, namespace, pad

#: A value is pulled to within this many noise units of the median of the five around it.
_OUTLIER = 3.0
_GAUSSIAN_OUTLIERS = 0.005
#: A gap gets the panel's mean, but no further than this from the last observed value.
_GAP = 2.5
#: No panel spans more units than this, or its square would drown the others in rounding.
_SPAN = 300.0
#: ``E|a - b|`` for independent standard normals.
_MEAN_STEP = 1.128


def standardized(block: Array, *, gaps: bool) -> Array:
    """The columns of ``block`` in noise units, from an arbitrary level; zero if constant.

    With ``gaps``, NaN is a missing value. Any other non-finite value spoils its column.
    """
    if not gaps:
        return _complete(block)
    xp = namespace(block)
    missing = xp.isnan(block)
    return cond(xp.any(missing), lambda: _incomplete(block, missing), lambda: _complete(block))


def outlier_rates(values: Array) -> Array:
    """The share of each standardised column that was clipped, beyond a Gaussian's."""
    xp = namespace(values)
    clipped = xp.abs(values - _running_median(values)) > 0.99 * _OUTLIER
    return xp.maximum(xp.mean(astype(clipped, values.dtype), axis=0) - _GAUSSIAN_OUTLIERS, 0.0)


def typical_size(sizes: Array, count: Array | float, rounds: int = 3) -> Array:
    """The mean of each non-negative column, with large values winsorised, over ``count`` rows."""
    xp = namespace(sizes)
    mean = xp.sum(sizes, axis=0) / count
    for _ in range(rounds):
        mean = xp.sum(xp.minimum(sizes, 3.5 * mean), axis=0) / count
    return mean


def _complete(block: Array) -> Array:
    return _scaled(block, block.shape[0] - 1.0)


def _incomplete(block: Array, missing: Array) -> Array:
    xp = namespace(block)
    seen = astype(~missing, block.dtype)
    count = xp.sum(seen, axis=0)
    held = xp.flip(_held(xp.flip(_held(block), axis=0)), axis=0)
    values = _scaled(xp.where(count > 0, held, 0.0), xp.maximum(count - 1, 1.0))
    # The mean adds no dependence, as a repeated value would; the limit keeps it near a large step.
    mean = xp.sum(seen * values, axis=0) / xp.maximum(count, 1.0)
    return xp.where(missing, _between(mean, values - _GAP, values + _GAP), values)


def _held(block: Array) -> Array:
    """Each NaN replaced by the last value before it, if there is one."""
    xp, shift = namespace(block), 1
    while shift < block.shape[0]:
        earlier = pad(block[:-shift, :], shift, axis=0, value=xp.nan)
        block, shift = xp.where(xp.isnan(block), earlier, block), 2 * shift
    return block


def _scaled(block: Array, step_count: Array | float) -> Array:
    xp = namespace(block)
    steps = xp.abs(block[1:, :] - block[:-1, :])
    largest = xp.max(steps, axis=0)
    # A panel that mostly stands still, such as rare counts, is as noisy as its largest step allows.
    still = 2 * astype(xp.count_nonzero(steps, axis=0), block.dtype) <= step_count
    unit = xp.where(still, largest / 2, typical_size(steps, step_count) / _MEAN_STEP)
    local = _running_median(block)
    radius = _OUTLIER * unit + 0 * largest  # NaN for an infinite step, which clipping would hide
    values = _between(block - local, -radius, radius)
    values += local - local[:1, :]
    unit = xp.maximum(unit, xp.max(xp.abs(values), axis=0) / _SPAN)
    values /= xp.where(unit == 0, 1.0, unit)
    return values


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
