"""Weights for the CUSUM and the total variation penalty, one for each place ``0 < i < n``.

Under serial dependence only the exact weights find every change as panels are added
(Torgovitski 2015, Theorem 2.11). Functions of ``n`` return NumPy arrays, which every backend takes.
"""

from typing import Any, Literal

import numpy as np

from cpbackend.backend import Array, astype, namespace, widen
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, number
from cpbackend.inputs.conditions import as_covariance, blanked, require
from cpbackend.inputs.gate import as_floating, as_panel
from cpbackend.inputs.weighting import Weighting, noise_source
from cpbackend.solvers.convex import shaped_fit
from cpbackend.stats.cusum import squared_sums
from cpbackend.stats.noise import autocovariance
from cpbackend.stats.schemes import (
    exact_weights,
    general_variance,
    standard_weights,
    stationary_weights,
    white_variance,
)

__all__ = ["convex", "estimate", "exact", "power", "simple", "standard"]


def simple(n: int) -> np.ndarray:
    """Equal weights, which favour changes near the middle.

    Parameters
    ----------
    n : int
        The number of time points. There are n - 1 weights.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.simple(4)
    array([1., 1., 1.])
    """
    return power(n, 0)


def standard(n: int) -> np.ndarray:
    """``((i / n) (1 - i / n)) ** -0.5``: least squares, and exact for white noise.

    Parameters
    ----------
    n : int
        The number of time points. There are n - 1 weights.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.standard(4).round(2)
    array([2.31, 2.  , 2.31])
    """
    return power(n, 0.5)


def power(n: int, gamma: float) -> np.ndarray:
    """``((i / n) (1 - i / n)) ** -gamma``, from simple at 0 to standard at 1/2 (equation 2.6).

    Parameters
    ----------
    n : int
        The number of time points. There are n - 1 weights.
    gamma : float
        From 0 to 1/2. A larger one gives places near the ends more weight.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.power(4, 0.25).round(2)
    array([1.52, 1.41, 1.52])
    """
    return white_variance(integer(n, "n", 2), np.empty(0)) ** -number(gamma, "gamma", 0, 0.5)


@supports("batch", "jit", "vmap")
def exact(cov: Any) -> Array:
    """``1 / V``, where ``σ² V²(i)`` is the variance of the CUSUM of noise with covariance ``cov``.

    Parameters
    ----------
    cov : array_like, shape (..., n, n)
        The covariance between time points, known or from `covariance`. Its scale does not matter:
        σ² is its mean diagonal.

    Returns
    -------
    array, shape (..., n - 1)

    Warns
    -----
    RuntimeWarning
        If V² is not positive everywhere, as can happen with a banded estimate. The weights are
        then the standard ones. Under a trace, where nothing can warn, they are NaN.

    References
    ----------
    Torgovitski (2015), equations 2.21 and 2.30 to 2.32, and Remark 2.20.

    Examples
    --------
    >>> import cpbackend as cpb, numpy as np
    >>> cpb.weights.exact(np.eye(4)).round(2)
    array([2.31, 2.  , 2.31])
    """
    cov, valid = as_covariance(cov, "cov")
    weighting = Weighting(*exact_weights(general_variance(widen(cov))))
    weights = weighting.announced("The variance of the CUSUM under cov")
    return blanked(astype(weights, cov.dtype), valid)


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def estimate(Y: Any, *, bandwidth: int | None = None) -> Array:
    """Exact weights for the serial dependence in ``Y``; this is ``weights="auto"``.

    The dependence comes from the variogram, so it needs no training period, and ignores the
    panels' levels and the signs of their jumps. Where there is no clear dependence,
    the weights are the standard ones.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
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
    noise = autocovariance(source, bandwidth=bandwidth)
    weights = Weighting(*stationary_weights(noise, n=panel.n)).announced()
    return blanked(panel.output(weights), valid)


@supports("batch", "jit", "vmap")
def convex(w: Any, *, shape: Literal["auto", "convex", "concave"] = "auto") -> Array:
    """Smooth estimated weights by convex or concave least-squares regression.

    Parameters
    ----------
    w : array_like, shape (..., n - 1)
        Positive weights, such as ``exact(covariance(Y))``.
    shape : {"auto", "convex", "concave"}
        "auto" takes whichever fits better. Exact weights are convex for most noise, but concave
        under strong negative dependence.

    Returns
    -------
    array, shape (..., n - 1)

    Warns
    -----
    RuntimeWarning
        If the fit is not positive everywhere. The weights are then as `exact` describes.

    References
    ----------
    Torgovitski (2015), section 3.4.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.weights.convex([5, 1, 4, 1, 5]).round(2)
    array([5., 2., 2., 2., 5.])
    """
    choice(shape, "shape", ("auto", "convex", "concave"))
    w = as_floating(w, "w")
    if w.ndim == 0 or 0 in w.shape:
        raise ValueError(f"w must have the shape (..., n - 1), not {tuple(w.shape)}.")
    xp = namespace(w)
    valid = require(xp.all(xp.isfinite(w) & (w > 0), axis=-1), "w must be finite and positive.")
    fit, converged = shaped_fit(widen(w), shape=shape)
    valid = valid & require(converged, "The regression of w did not converge. Try float64.")
    positive = xp.all(fit > 0, axis=-1)
    weights = xp.where(positive[..., None], fit, standard_weights(w.shape[-1] + 1, fit))
    return blanked(astype(Weighting(weights, ~positive).announced("The fit to w"), w.dtype), valid)
