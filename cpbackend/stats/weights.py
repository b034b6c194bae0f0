"""Weighting schemes for the CUSUM and the total variation penalty."""

from cpbackend.backend import Array, arange, compiled, namespace
from cpbackend.stats.noise import mean_square_gain


def white_variance(n: int, beside: Array) -> Array:
    """``(i / n) (1 - i / n)`` for ``i = 1, ..., n - 1``, which is V² for white noise (2.9)."""
    i = arange(1, n, beside, beside.dtype)
    return i * (n - i) / float(n) ** 2


def standard_weights(n: int, beside: Array) -> Array:
    """The weights of least squares, (2.5), in the library and dtype of ``beside``."""
    return 1 / namespace(beside).sqrt(white_variance(n, beside))


@compiled
def stationary_weights(autocovariance: Array, *, n: int) -> tuple[Array, Array]:
    """The exact weights ``1 / V`` for stationary noise, and whether they fell back to standard.

    ``V²(i)`` is the white-noise value times the gain expected of a split at i in pure noise.
    """
    xp = namespace(autocovariance)
    v = mean_square_gain(autocovariance, n)
    gain = v[..., :-1] + xp.flip(v[..., :-1], axis=-1) - v[..., -1:]
    noisy = autocovariance[..., :1] > 0
    inflation = xp.where(noisy, gain / xp.where(noisy, autocovariance[..., :1], 1.0), 1.0)
    positive = xp.all(inflation > 0, axis=-1, keepdims=True)
    weights = standard_weights(n, v) / xp.sqrt(xp.where(positive, inflation, 1.0))
    return weights, ~positive[..., 0]
