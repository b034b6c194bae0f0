"""The ``lam=``, ``tol=`` and ``max_iter=`` arguments of the total variation methods."""

from typing import Any, TypedDict

import numpy as np

from cpbackend.backend import Array, is_differentiated, is_traced, namespace, to_numpy, wide_float
from cpbackend.inputs.arguments import integer, number
from cpbackend.inputs.gate import Panel, as_floating


class Stopping(TypedDict):
    tol: float
    max_iter: int


def stopping(tol: float, max_iter: int) -> Stopping:
    """The solver's checked options."""
    return {
        "tol": number(tol, "tol", 0, 1, strict=True),
        "max_iter": integer(max_iter, "max_iter", 1, 2**31 - 1),
    }


def penalties(lam: Any, panel: Panel, *, several: bool = False) -> Array:
    """Checked penalties beside the data: ``(...)``, or ``(..., L)`` if there are ``several``.

    Under a trace, a bad penalty becomes NaN.
    """
    name = "lams" if several else "lam"
    if lam is None or isinstance(lam, bool | np.bool_):
        raise TypeError(f"{name} must hold real numbers, not {lam}.")
    lam = as_floating(lam, name)
    own = tuple(lam.shape[-1:]) if several else ()
    if tuple(lam.shape) not in (own, panel.batch + own) or (several and own in ((), (0,))):
        what = "a non-empty sequence" if several else "a number"
        each = f", or one for each problem of the batch {panel.batch}" if panel.batch else ""
        hint = "" if several else " For several penalties call group_fused_lasso_path."
        raise ValueError(f"{name} must be {what}{each}, but its shape is {tuple(lam.shape)}.{hint}")
    xp = namespace(panel.prototype)
    if not is_traced(lam):
        host = to_numpy(lam)
        if (bad := ~(np.isfinite(host) & (host >= 0))).any():
            raise ValueError(f"{name} must be finite and not negative, not {host[bad][0]}.")
        # Any penalty too large for the dtype is above lambda_max.
        if not is_differentiated(lam):
            largest = float(xp.finfo(wide_float(panel.prototype)).max)
            lam = np.minimum(host.astype(np.float64), largest)
    lam = panel.beside(lam, name)
    if is_traced(lam):
        lam = xp.where(xp.isfinite(lam) & (lam >= 0), lam, xp.nan)
    return xp.broadcast_to(lam, panel.batch + own)
