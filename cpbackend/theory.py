"""What the weighted CUSUM converges to as panels are added: Torgovitski (2015), section 2.2.3.

These are functions of the model and not of data, and they compute on NumPy. Wherever it appears,
``noise`` is None for white noise, the autocovariances of stationary noise at lags 0, 1, ..., or
an n x n covariance matrix. The moving average (2.10) is ``[1 + φ², φ]``.
"""

import math
from typing import Any

import numpy as np

from cpbackend.backend.host import host_array
from cpbackend.inputs.arguments import choice, integer, number
from cpbackend.inputs.conditions import as_covariance, require
from cpbackend.stats.schemes import general_variance, stationary_variance, white_variance

__all__ = ["boundary", "critical_function", "cusum_variance", "is_perfect", "noise_bound"]


def cusum_variance(n: int, noise: Any = None) -> np.ndarray:
    """V², the variance of ``sum(e[:i] - mean(e))`` over ``n σ²``, for ``0 < i < n`` (2.32).

    Parameters
    ----------
    n : int
        The number of time points.
    noise : array_like, optional
        None for white noise, the autocovariances at lags 0, 1, ..., or an n x n covariance.

    Returns
    -------
    numpy.ndarray, shape (n - 1,)

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.theory.cusum_variance(4)
    array([0.1875, 0.25  , 0.1875])
    >>> cpb.theory.cusum_variance(4, noise=[2, -1])
    array([0.203125, 0.1875  , 0.203125])
    """
    n = integer(n, "n", 2)
    noise = host_array([1.0] if noise is None else noise, "noise").astype(float)
    if noise.shape == (n, n):
        variance = general_variance(as_covariance(noise, "noise")[0])
    elif noise.ndim == 1 and noise.size:
        require(np.isfinite(noise) & (noise[0] > 0), "noise must be finite, and positive at lag 0.")
        variance = stationary_variance(noise, n)
    else:
        raise ValueError(
            f"noise must be autocovariances at lags 0, 1, ... or a {n} x {n} covariance matrix, "
            f"but its shape is {noise.shape}."
        )
    require(variance > 0, "noise must give the CUSUM a positive variance at every place.")
    return variance


def critical_function(
    n: int, u: int, r: float, *, weights: Any = "standard", noise: Any = None
) -> np.ndarray:
    """``C(i) = w(i)² (V²(i) r + H²(i, u))``, the limit of ``cusum / (n² d Δ²)`` (2.13).

    With enough panels, `locate` returns its maximiser (Theorem 2.9).

    Parameters
    ----------
    n, u : int
        The number of time points, and the true change point.
    r : float
        The ratio of noise to change, ``σ² / (n Δ²)``, with Δ² the mean squared jump (2.14).
    weights : {"standard", "simple", "exact"} or array of shape (n - 1,)
        "exact" is ``1 / V`` for this noise.
    noise : array_like, optional
        None for white noise, the autocovariances at lags 0, 1, ..., or an n x n covariance.

    Returns
    -------
    numpy.ndarray, shape (n - 1,)
        Entry ``i - 1`` belongs to the change point i.

    Examples
    --------
    Under this dependence, least squares ends at the edge however many panels there are:

    >>> import cpbackend as cpb
    >>> for weights in ("standard", "exact"):
    ...     C = cpb.theory.critical_function(100, 70, 1.8, weights=weights, noise=[10, -3])
    ...     print(C.argmax() + 1)
    99
    70
    """
    variance = cusum_variance(n, noise)
    u, r = integer(u, "u", 1, n - 1), number(r, "r", 0)
    return _squared_weights(weights, variance) * (variance * r + _tent(n, u) ** 2)


def is_perfect(n: int, *, weights: Any = "exact", noise: Any = None) -> bool:
    """Whether enough panels find a change at any place, however strong the noise (2.20).

    That takes weights proportional to ``1 / V`` (Theorem 2.11), and ``V(i) / i`` strictly
    decreasing (2.22), counting i from either end.

    Parameters
    ----------
    n : int
        The number of time points.
    weights : {"exact", "standard", "simple"} or array of shape (n - 1,)
        "exact" is ``1 / V`` for this noise.
    noise : array_like, optional
        None for white noise, the autocovariances at lags 0, 1, ..., or an n x n covariance.

    Returns
    -------
    bool

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.theory.is_perfect(100, noise=[10, -3])
    True
    >>> cpb.theory.is_perfect(100, weights="standard", noise=[10, -3])
    False
    """
    variance = cusum_variance(n, noise)
    level = _squared_weights(weights, variance) * variance
    slopes = np.sqrt([variance, variance[::-1]]) / np.arange(1, n)
    # Weights that were rounded to float32 still count as exact.
    return bool(np.ptp(level) <= 1e-6 * level.max() and (np.diff(slopes) < 0).all())


def noise_bound(n: int, u: int, gamma: float) -> float:
    """R of (2.25): in white noise, ``weights.power(n, gamma)`` finds u if r < R, and not if r > R.

    It is infinite for a change in the middle, and for the standard weights, ``gamma=0.5``.

    Parameters
    ----------
    n, u : int
        The number of time points, and the true change point.
    gamma : float
        The exponent of `weights.power`, from 0 to 0.5.

    Returns
    -------
    float
        The bound on r, the ratio of noise to change in `critical_function`.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> round(cpb.theory.noise_bound(100, 70, 0), 3)
    0.321
    """
    n, gamma = integer(n, "n", 2), number(gamma, "gamma", 0, 0.5)
    u = max(integer(u, "u", 1, n - 1), n - u)
    rivals = slice((n + 1) // 2 - 1, u - 1)
    if gamma == 0.5 or rivals.start >= rivals.stop:
        return math.inf
    variance = white_variance(n, np.empty(0))
    noise, signal = variance ** (1 - 2 * gamma), variance ** (-2 * gamma) * _tent(n, u) ** 2
    return float(np.min((signal[u - 1] - signal[rivals]) / (noise[rivals] - noise[u - 1])))


def boundary(gamma: float) -> float:
    """B of (2.26): for ``1/2 < u / n <= B``, it is u's neighbour that sets `noise_bound`.

    Parameters
    ----------
    gamma : float
        The exponent of `weights.power`, from 0 to 0.5.

    Returns
    -------
    float

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.theory.boundary(0.25)
    0.75
    """
    # The paper's fraction, less the common factor that makes it 0 / 0 at 1/2.
    root = math.sqrt(number(gamma, "gamma", 0, 0.5))
    return (1 + root) / (1 + 2 * root)


def _tent(n: int, u: int) -> np.ndarray:
    """H(i, u), the shape of the CUSUM of a step at u."""
    i = np.arange(1, n)
    return np.minimum(i, u) / n * (1 - np.maximum(i, u) / n)


def _squared_weights(weights: Any, variance: np.ndarray) -> np.ndarray:
    if isinstance(weights, str):
        white = white_variance(variance.size + 1, variance)
        named = {"standard": white, "simple": np.ones_like(white), "exact": variance}
        return 1 / named[choice(weights, "weights", named)]
    weights = host_array(weights, "weights").astype(float)
    if weights.shape != variance.shape:
        raise ValueError(f"weights must have the shape {variance.shape}, not {weights.shape}.")
    require(np.isfinite(weights) & (weights > 0), "weights must be finite and positive.")
    return weights**2
