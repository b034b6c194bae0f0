"""Weighting schemes for the CUSUM and the total variation penalty."""

from cpbackend.backend import Array, arange, compiled, namespace, prefix_sum
from cpbackend.stats.noise import mean_square_gain
from cpbackend.stats.summary import double_centred


def white_variance(n: int, beside: Array) -> Array:
    """``(i / n) (1 - i / n)`` for ``i = 1, ..., n - 1``, which is V² for white noise (2.9)."""
    i = arange(1, n, beside, beside.dtype)
    return i * (n - i) / float(n) ** 2


def standard_weights(n: int, beside: Array) -> Array:
    """The weights of least squares, (2.5), in the library and dtype of ``beside``."""
    return 1 / namespace(beside).sqrt(white_variance(n, beside))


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
    centred = double_centred(cov / xp.where(variance > 0, variance, xp.inf)[..., None])

    def leading_blocks(matrix: Array) -> Array:
        return xp.linalg.diagonal(prefix_sum(prefix_sum(matrix), axis=-1))[..., :-1]

    # The trailing block has the same sum, and the smaller block has the less rounding.
    trailing = xp.flip(leading_blocks(xp.flip(centred, axis=(-2, -1))), axis=-1)
    sums = xp.where(arange(1, n, cov) <= n // 2, leading_blocks(centred), trailing)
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
    return exact_weights(stationary_variance(autocovariance, n))
