"""Serial dependence of the noise, estimated from the variogram without knowing the changes.

The variogram at lag r is ``E |e[j + r] - e[j]|^2``, summed over panels. Differences ignore each
panel's level, and a change spoils only the r differences that straddle it.
"""

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    compiled,
    like,
    median,
    namespace,
    pad,
    prefix_sum,
    reduce_columns,
    widen,
)
from cpbackend.stats.summary import Summary

MAX_LAG = 24
#: A longer series is sampled at this many evenly spaced starting points.
_MAX_STARTS = 4096
#: Lags past the bandwidth that are averaged into the variogram's plateau.
_PLATEAU = 4
#: Standard errors by which a lag must differ from the plateau to count as dependence.
_EVIDENCE = 4.0
#: Distances further than this many median absolute deviations from the median are clipped.
_CLIP = 4.0


def lag_count(n: int) -> int:
    """Lags to examine. At most a quarter of the pairs then straddle any one change."""
    return max(1, min(MAX_LAG, n // 5))


def autocovariance(Y: Array | ColumnSource | Summary, *, bandwidth: int | None = None) -> Array:
    """The noise's autocovariance at lags 0, 1, ..., summed over panels and zero past a bandwidth.

    By default the bandwidth is the last lag with clear evidence of dependence, so white noise,
    and too little data, give zero at every lag but the first.
    """
    n = Y.n if isinstance(Y, Summary) else Y.shape[-2]
    lags = lag_count(n) if bandwidth is None else min(n - 1, bandwidth + _PLATEAU)
    if isinstance(Y, Summary):
        distances = gram_distances(Y.gram, lags=lags)
    else:
        distances = reduce_columns(_distances, Y, lags=lags)
    return banded_autocovariance(distances, bandwidth=bandwidth)


@compiled
def gram_distances(gram: Array, *, lags: int) -> Array:
    """``|Y[j + r] - Y[j]|^2`` for ``r = 1, ..., lags`` and ``j < n - lags``: ``(..., lags, j)``."""
    xp, n = namespace(gram), gram.shape[-1]
    starts = arange(0, n - lags, gram)
    ends = starts + arange(1, lags + 1, gram)[:, None]
    flat = xp.reshape(gram, (*gram.shape[:-2], n * n))

    def entries(index: Array) -> Array:
        picked = xp.take(flat, xp.reshape(index, (-1,)), axis=-1)
        return xp.reshape(picked, (*gram.shape[:-2], *index.shape))

    return (
        entries(starts[None, :] * (n + 1))
        + entries(ends * (n + 1))
        - 2 * entries(starts * n + ends)
    )


@compiled
def banded_autocovariance(distances: Array, *, bandwidth: int | None = None) -> Array:
    """`autocovariance` from the squared distances of `gram_distances`."""
    xp, lags = namespace(distances), distances.shape[-2]
    variogram, error = _clipped_mean(distances)
    lag = arange(1, lags + 1, distances)
    # Row h averages the lags just past h, so plateaus[h] is the sill if the bandwidth is h.
    window = like((lag > lag[:, None] - 1) & (lag < lag[:, None] + _PLATEAU), distances)
    plateaus = variogram @ (window / xp.sum(window, axis=-1, keepdims=True)).mT
    if bandwidth is None:
        departs = xp.abs(variogram[..., :-1] - plateaus[..., 1:]) > _EVIDENCE * error[..., :-1]
        band = xp.max(pad(xp.where(departs, lag[:-1], 0), 1), axis=-1, keepdims=True)
    else:
        band = like(bandwidth, lag)
    sill = xp.sum(xp.where(lag == band + 1, plateaus, 0.0), axis=-1, keepdims=True)
    covariances = xp.where(lag <= band, (sill - variogram) / 2, 0.0)[..., :-1]
    # No noise has a negative long-run variance; an estimate that does is raised to zero.
    variance = xp.maximum(sill / 2, -2 * xp.sum(covariances, axis=-1, keepdims=True))
    return xp.concat([variance, covariances], axis=-1)


def mean_square_gain(autocovariance: Array, n: int) -> Array:
    """``v[L - 1] = E |e[0] + ... + e[L - 1]|^2 / L`` for ``L = 1, ..., n``: ``(..., n)``.

    This is what fitting a mean to L points of pure noise is expected to take off their sum of
    squares. It is the variance at every L for white noise, and tends to the long-run variance.
    """
    band = autocovariance[..., : min(n, autocovariance.shape[-1])]
    lags = band.shape[-1]
    twice = pad(2 * band[..., 1:], 1)
    total = band[..., :1] + prefix_sum(twice, axis=-1)
    moment = prefix_sum(twice * arange(0, lags, band, band.dtype), axis=-1)
    length = arange(1, n + 1, band, band.dtype)
    within = total - moment / length[:lags]
    if lags == n:
        return within
    beyond = total[..., -1:] - moment[..., -1:] / length[lags:]
    return namespace(band).concat([within, beyond], axis=-1)


def _distances(block: Array, *, lags: int) -> Array:
    xp, starts = namespace(block), block.shape[-2] - lags
    stride = -(-starts // _MAX_STARTS)
    steps = (
        block[..., r : r + starts : stride, :] - block[..., :starts:stride, :]
        for r in range(1, lags + 1)
    )
    return widen(xp.stack([xp.sum(step * step, axis=-1) for step in steps], axis=-2))


def _clipped_mean(values: Array) -> tuple[Array, Array]:
    """A mean along the last axis that a few large values cannot move, and its standard error."""
    xp = namespace(values)
    middle = median(values)[..., None]
    reach = _CLIP * median(xp.abs(values - middle))[..., None]
    # In units of the reach, so that squaring these squares cannot overflow.
    unit = xp.where(reach > 0, reach, 1.0)
    clipped = xp.minimum(xp.maximum(values - middle, -reach), reach) / unit
    error = xp.std(clipped, axis=-1) / values.shape[-1] ** 0.5
    return middle[..., 0] + unit[..., 0] * xp.mean(clipped, axis=-1), unit[..., 0] * error
