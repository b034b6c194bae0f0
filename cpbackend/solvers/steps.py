"""The centred step design D̄ of Torgovitski (2015), equation 5.2, which is never formed.

Column i of D is 0 before change point i and ``w[i - 1]`` from there on. Products with its
transpose are running sums, and the Gram matrix of any set of its columns,
``w_i w_j min(i, j) (n - max(i, j)) / n``, has a tridiagonal inverse.

A set of columns is given by ``points``: change points in time order, padded at the end with n.
"""

from cpbackend.backend import Array, arange, astype, namespace, pad
from cpbackend.stats.cusum import centred_sums


def correlations(residual: Array, weights: Array) -> Array:
    """``D̄.T @ residual``, which is minus the weighted CUSUM vectors: ``(..., n - 1, d)``."""
    return -weights[..., None] * centred_sums(residual)


def segment_lengths(points: Array, n: int) -> Array:
    """The lengths of the K + 1 segments that K ``points`` make; 0 for those of the padding."""
    return pad(points, after=1, value=n) - pad(points, before=1)


def interpolate(values: Array, points: Array, n: int) -> Array:
    """The broken line through ``values`` that is 0 at 0 and n, at 1, ..., n - 1: ``(n - 1, d)``.

    For unit weights and the columns A at ``points`` this is
    ``D̄.T @ D̄_A @ inv(D̄_A.T @ D̄_A) @ values``, without a running sum's rounding.
    """
    xp = namespace(values)
    places = arange(1, n, points, points.dtype)
    segment = xp.searchsorted(points, places, side="right")
    offsets = astype(places - xp.take(pad(points, before=1), segment), values.dtype)
    knots = pad(xp.where((points < n)[:, None], values, 0.0), 1, 1, axis=0)
    lengths = astype(xp.maximum(segment_lengths(points, n), 1), values.dtype)
    slopes = (knots[1:, :] - knots[:-1, :]) / lengths[:, None]
    return xp.take(knots, segment, axis=0) + offsets[:, None] * xp.take(slopes, segment, axis=0)
