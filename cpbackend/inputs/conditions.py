"""Conditions on the values of arrays that are not panels. Under a trace they cannot raise."""

from typing import Any

from cpbackend.backend import Array, is_traced, namespace, to_numpy
from cpbackend.inputs.gate import as_floating


def require(holds: Array, message: str) -> Array:
    """Raise unless ``holds`` is true throughout; under a trace, hand it on for `blanked`."""
    if not is_traced(holds) and not to_numpy(holds).all():
        raise ValueError(message)
    return holds


def blanked(x: Array, valid: Array) -> Array:
    """``x`` with NaN for each problem, along its leading axes, that is not ``valid``."""
    if not is_traced(valid):
        return x
    xp = namespace(valid)
    return xp.where(xp.reshape(valid, (*valid.shape, *(1,) * (x.ndim - valid.ndim))), x, xp.nan)


def as_covariance(cov: Any, name: str) -> tuple[Array, Array]:
    """``cov`` as floating ``(..., n, n)`` matrices, and which are finite and symmetric."""
    cov = as_floating(cov, name)
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or cov.shape[-1] < 2:
        raise ValueError(
            f"{name} must be an n x n covariance between n >= 2 time points, but its shape is "
            f"{tuple(cov.shape)}. To estimate one from data, call covariance."
        )
    xp = namespace(cov)
    size = xp.max(xp.abs(cov), axis=(-2, -1))
    finite = require(xp.isfinite(size), f"{name} must be finite, but holds NaN or infinity.")
    symmetric = xp.max(xp.abs(cov - cov.mT), axis=(-2, -1)) <= 1e-4 * size
    return cov, finite & require(symmetric, f"{name} is not symmetric, so it is no covariance.")
