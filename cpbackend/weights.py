"""Weights for the CUSUM and the total variation penalty, one for each place ``0 < i < n``.

Under serial dependence only the exact weights find every change as panels are added
(Torgovitski 2015, Theorem 2.11). Functions of ``n`` return NumPy arrays, which every backend takes.
"""

from typing import Any

import numpy as np

from cpbackend.backend import Array, namespace
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import integer, number
from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.weighting import noise_source
from cpbackend.stats.cusum import squared_sums
from cpbackend.stats.noise import autocovariance
from cpbackend.stats.weights import stationary_weights, white_variance

__all__ = ["estimate", "power", "simple", "standard"]


def simple(n: int) -> np.ndarray:
    """Equal weights, which favour changes near the middle.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.simple(4)
    array([1., 1., 1.])
    """
    return power(n, 0)


def standard(n: int) -> np.ndarray:
    """``((i / n) (1 - i / n)) ** -0.5``: least squares, and exact for white noise.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.standard(4).round(2)
    array([2.31, 2.  , 2.31])
    """
    return power(n, 0.5)


def power(n: int, gamma: float) -> np.ndarray:
    """``((i / n) (1 - i / n)) ** -gamma``, from simple at 0 to standard at 1/2 (equation 2.6).

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.power(4, 0.25).round(2)
    array([1.52, 1.41, 1.52])
    """
    return white_variance(integer(n, "n", 2), np.empty(0)) ** -number(gamma, "gamma", 0, 0.5)


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def estimate(Y: Any, *, bandwidth: int | None = None) -> Array:
    """Exact weights for the serial dependence in ``Y``; this is ``weights="auto"``.

    The dependence comes from the variogram, so it needs no training period, and ignores the
    panels' levels and the signs of their jumps. Where there is no clear dependence, or the
    estimated variance is not positive, the weights are the standard ones.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
    bandwidth : int, optional
        The largest lag with dependence. By default it is chosen from the data.

    Returns
    -------
    array, shape (..., n - 1)

    Examples
    --------
    >>> import cpbackend as cpb, numpy as np
    >>> white = np.random.default_rng(0).normal(size=(50, 200))
    >>> np.allclose(cpb.weights.estimate(white), cpb.weights.standard(50))
    True
    """
    panel = as_panel(Y, needs="summary")
    if bandwidth is not None:
        bandwidth = integer(bandwidth, "bandwidth", 0, panel.n - 2)
    source = noise_source(panel)
    valid = panel.check_squares(squared_sums(source))
    weights, _ = stationary_weights(autocovariance(source, bandwidth=bandwidth), n=panel.n)
    return panel.output(namespace(weights).where(valid[..., None], weights, float("nan")))
