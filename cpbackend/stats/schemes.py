"""Weighting schemes for the CUSUM and the total variation penalty."""

from cpbackend.backend import Array, arange, compiled, like, namespace
from cpbackend.backend.stretches import tabulated
from cpbackend.stats.cusum import summed_blocks
from cpbackend.stats.noise import mean_square_gain
from cpbackend.stats.summary import double_centred

#: From this many rows, `stationary_weights` takes fewer passes by treating the two ends apart.
_LONG = 2**12


def white_variance(n: int, beside: Array) -> Array:
    """``(i / n) (1 - i / n)`` for ``i = 1, ..., n - 1``, which is V² for white noise (2.9)."""
    return tabulated(lambda i: _white_at(i, n), 1, n, beside)


def standard_weights(n: int, beside: Array) -> Array:
    """The weights of least squares, (2.5), in the library and dtype of ``beside``."""
    return tabulated(lambda i: 1 / namespace(i).sqrt(_white_at(i, n)), 1, n, beside)


def stationary_variance(autocovariance: Array, n: int) -> Array:
    """V² for stationary noise: ``(..., n - 1)``. No noise at all counts as white.

    It is the white-noise value times the gain expected of a split at i in pure noise.
    """
    xp, variance = namespace(autocovariance), autocovariance[..., :1]
    v = mean_square_gain(autocovariance, n)
    gain = v[..., :-1] + xp.flip(v[..., :-1], axis=-1) - v[..., -1:]
    noisy = variance > 0
    return white_variance(n, v) * xp.where(noisy, gain / xp.where(noisy, variance, 1.0), 1.0)


@compiled
def general_variance(cov: Array) -> Array:
    """V² of (2.32) for any covariance matrix, with σ² its mean diagonal: ``(..., n - 1)``.

    What is within rounding of zero is zero, as is everything if σ² is not positive.
    """
    xp, n = namespace(cov), cov.shape[-1]
    variance = xp.mean(xp.linalg.diagonal(cov), axis=-1, keepdims=True)
    scaled = cov / xp.where(variance > 0, variance, xp.inf)[..., None]
    sums = summed_blocks(double_centred((scaled + scaled.mT) / 2))
    rounding = 4 * n * xp.finfo(cov.dtype).eps * white_variance(n, cov)
    return xp.where(xp.abs(sums) > rounding, sums / n, 0.0)


@compiled
def exact_weights(variance: Array) -> tuple[Array, Array]:
    """``1 / V`` from V², and where it was not positive and the standard weights stand in."""
    xp = namespace(variance)
    positive = xp.all(variance > 0, axis=-1, keepdims=True)
    usable = xp.where(positive, variance, white_variance(variance.shape[-1] + 1, variance))
    return 1 / xp.sqrt(usable), ~positive[..., 0]


@compiled
def stationary_weights(autocovariance: Array, *, n: int) -> tuple[Array, Array]:
    """`exact_weights` for stationary noise."""
    xp, lags = namespace(autocovariance), autocovariance.shape[-1]
    if n < max(_LONG, 4 * lags):
        return exact_weights(stationary_variance(autocovariance, n))
    lag, variance = arange(0, lags, autocovariance, autocovariance.dtype), autocovariance[..., :1]
    white = like(lag == 0, lag)
    band = xp.where(variance > 0, autocovariance / xp.where(variance > 0, variance, 1.0), white)
    # Past the last lag the gain of L points is total - moment / L. So between the two ends, which
    # mirror each other, V² is a straight line in its value for white noise.
    total = 2 * xp.sum(band, axis=-1, keepdims=True) - 1
    moment = 2 * xp.sum(lag * band, axis=-1, keepdims=True)
    slope, offset, near = total + moment / n, moment / n, _white_at(lag + 1, n)
    end = near * (mean_square_gain(band, lags) - offset * (lag + 1) / (n - 1 - lag))
    positive = xp.all(end > 0, axis=-1, keepdims=True) & (slope * _white_at(n // 2, n) > offset)
    slope, offset = xp.where(positive, slope, 1.0), xp.where(positive, offset, 0.0)

    def between(i: Array) -> Array:
        return 1 / xp.sqrt(slope * _white_at(i, n) - offset)

    end = 1 / xp.sqrt(xp.where(positive, end, near))
    parts = [end, tabulated(between, lags + 1, n - lags, end), xp.flip(end, axis=-1)]
    return xp.concat(parts, axis=-1), ~positive[..., 0]


def _white_at(i: Array, n: int) -> Array:
    return i * (n - i) / float(n) ** 2
