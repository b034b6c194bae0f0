"""Total variation denoising of a panel."""

import warnings
from dataclasses import replace
from math import prod
from typing import Any

from cpbackend.backend import (
    UNKNOWN_WIDTH,
    Array,
    ColumnSource,
    gathered,
    is_traced,
    namespace,
    to_numpy,
)
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.penalty import penalties, stopping
from cpbackend.inputs.weighting import Weights, resolve_weights
from cpbackend.methods.lasso.differentiable import denoised


@supports("batch", "jit", "vmap", "grad", "stream", "dask")
def tv_denoise(
    Y: Any,
    lam: float | Array,
    *,
    weights: Weights = "standard",
    tol: float = 1e-8,
    max_iter: int = 200,
) -> Array:
    """The piecewise constant fit whose panels all jump at the same times.

    This is the minimiser over U of::

        ||Y - U||² / 2 + lam * sum_i ||U[i + 1] - U[i]|| / weights[i]

    Under JAX and PyTorch it has reverse-mode gradients in ``Y``, ``lam`` and an array of
    ``weights``. A second derivative raises an error.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels. The fit is as large as the data, so a stream or a
        Dask array is read into memory; `group_fused_lasso` finds the changes without that.
    lam : float, or array of shape (...)
        The penalty, in the units of ``Y``. 0 returns ``Y``; from `lambda_max` on, its mean.
    weights : {"standard", "simple", "auto"} or array of shape (n - 1,)
        "simple" is the unweighted total variation of signal processing. Gradients treat the
        "auto" weights as constants.
    tol, max_iter
        As for `group_fused_lasso`.

    Returns
    -------
    array, shaped like ``Y``
        The rows of a segment are exactly equal. Under a trace, where nothing can be raised, a
        problem with bad input or an unconverged fit is all NaN.

    Warns
    -----
    RuntimeWarning
        If the solver did not converge.

    References
    ----------
    Torgovitski (2015), equations 2.1 and 2.2.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.tv_denoise([0, 1, 8, 9], 2, weights="simple")
    array([1.5, 1.5, 7.5, 7.5])
    """
    panel, options = as_panel(Y, needs="columns"), stopping(tol, max_iter)
    lam, panel = penalties(lam, panel), _in_memory(panel)
    valid = panel.check()
    w = resolve_weights(weights, panel).weights
    xp = namespace(w)
    w = xp.broadcast_to(w, (*panel.batch, panel.n - 1))
    fit, converged = denoised(panel.values, lam, w, **options)
    if is_traced(fit):
        # A product, unlike a choice, carries the NaN into the gradient too.
        fit = fit * panel.output(xp.where(valid & converged, 1.0, xp.nan))[..., None, None]
    elif not to_numpy(converged).all():
        message = "tv_denoise did not converge. Raise max_iter or tol, or use float64."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return fit[:, 0] if panel.is_1d else fit


def _in_memory(panel: Panel) -> Panel:
    bits = namespace(panel.prototype).finfo(panel.prototype.dtype).bits
    remedy = "Call group_fused_lasso, which finds the changes from a summary."
    if not isinstance(panel.values, ColumnSource):
        panel.require_room(bits / 8, "tv_denoise", remedy)  # the fit
        return panel
    if panel.d != UNKNOWN_WIDTH:
        # The data, the blocks of the fit, and the fit.
        require_memory(3 * prod(panel.values.shape) * bits / 8, "The fit of tv_denoise", remedy)
    values = gathered(panel.values)
    return replace(panel, values=values, d=values.shape[-1])
