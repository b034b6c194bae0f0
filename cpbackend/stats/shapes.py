"""Changes as shapes in time, and their generalised least squares in terms of cosines.

The *step* at u is 1 from row u on. The *bend* at u is 1, 2, 3, ... from row u on.
"""

from cpbackend.backend import Array, arange, astype, device, namespace, prefix_sum
from cpbackend.backend.positive import inverse_factor


def shapes(points: Array, is_bend: Array, ticks: Array) -> Array:
    """The line through ``ticks`` and each change's shape, ``(n, 1 + K)``; zero for a point at n."""
    xp, n = namespace(ticks), ticks.shape[0]
    bends = astype(xp.maximum(arange(1, n + 1, points) - points[:, None], 0), ticks.dtype)
    return xp.concat([ticks[None, :], xp.where(is_bend[:, None], bends, xp.minimum(bends, 1.0))]).mT


def against_steps(values: Array) -> Array:
    """Row u is the product of ``values`` with the step at u. Applied twice, with the bend."""
    xp = namespace(values)
    return xp.flip(prefix_sum(xp.flip(values, axis=0), 0), axis=0)


def inverse_root(normal: Array) -> Array:
    """R with ``R.mT @ R`` the inverse of ``normal``, ``(..., K, K)``, and zero where unused."""
    xp, size = namespace(normal), normal.shape[-1]
    diagonal = xp.linalg.diagonal(normal)
    used = diagonal > 0
    scale = xp.where(used, 1 / xp.sqrt(xp.where(used, diagonal, 1.0)), 0.0)
    # The ridge keeps shapes that rounding cannot tell apart from failing the factorisation.
    ridge = xp.where(used, 4 * size * float(xp.finfo(normal.dtype).eps), 1 + scale)
    eye = xp.eye(size, dtype=normal.dtype, device=device(normal))
    system = scale[..., None] * normal * scale[..., None, :] + eye * ridge[..., None, :]
    return inverse_factor(system) * scale[..., None, :]
