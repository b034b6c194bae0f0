"""Several changes by least angle regression, optionally pruned by least squares."""

from math import prod
from typing import Any

from cpbackend.backend import Array, namespace, stop_gradient, with_derivative
from cpbackend.backend.small import sequential
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import integer, require_memory
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.weighting import Weights
from cpbackend.methods.lars.homotopy import Entries, lars
from cpbackend.methods.lars.reduced import plain_rss, reduced_path
from cpbackend.methods.paths import BLURRED, change_count, path_result, posed, table_remedy
from cpbackend.result import STANDARD_WEIGHTS, Flag, Segmentation
from cpbackend.solvers.bellman import Path

PERFECT_FIT = Flag("perfect_fit", "Fewer changes than were asked for fit the data exactly.")


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def group_fused_lars(
    Y: Any, n_changes: int, *, weights: Weights = "standard", candidates: int | None = None
) -> Segmentation:
    """Add changes one by one, along a piecewise linear stand-in for the LASSO's path.

    The first change is the maximum of `cusum`. A change is never dropped, as it can be by
    `group_fused_lasso`. A wide panel costs one matrix product, and a long one ``O(n d)`` for each
    change, in linear memory.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
    n_changes : int
        There are fewer only if fewer fit the data exactly.
    weights : {"standard", "simple", "auto"} or array of shape (n - 1,)
        The weight of each place, as for `cusum`.
    candidates : int, optional
        Find this many changes, or all n - 1, and keep the ``n_changes`` of them with the least
        residual sum of squares. LARS often spends several changes on one jump, so about three
        times ``n_changes`` is much more accurate than none.

    Returns
    -------
    Segmentation
        With the penalty at which each change entered as ``statistics``, the ``rss`` about the
        segments' means, ``weights``, and the fits with 0, ..., ``n_changes`` changes as ``path``.
        The flags are ``perfect_fit``, ``blurred`` and ``standard_weights``. Only ``rss`` has
        derivatives in ``Y``, with the changes held fixed.

    References
    ----------
    Bleakley and Vert (2011), Algorithm 2; Harchaoui and Lévy-Leduc (2010), equation 23.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> Y = cpb.simulate.panel(500, 20, [100, 150, 400], jumps=[1, -2, 1])
    >>> cpb.group_fused_lars(Y, 3, candidates=10).changepoints
    array([100, 150, 400])
    """
    return _fit("group_fused_lars", as_panel(Y, needs="summary"), n_changes, weights, candidates)


@supports("batch", "jit", "vmap")
def ls_tv(y: Any, n_changes: int, *, candidates: int | None = None) -> Segmentation:
    """The first changes on the exact path of total variation denoising of one series.

    As ``lam`` falls, the minimiser of ``||y - u||² / 2 + lam * sum(abs(diff(u)))`` gains jumps one
    at a time, and never loses one. The paper's penalty is ``2 * lam / n``.

    Parameters
    ----------
    y : array_like, shape (n,) or (..., n, 1)
        One series, or a batch of single series.
    n_changes : int
        There are fewer only if fewer fit the data exactly.
    candidates : int, optional
        K_max of LS-TV*: follow the path to this many changes, or all n - 1, and keep the
        ``n_changes`` of them with the least residual sum of squares.

    Returns
    -------
    Segmentation
        As for `group_fused_lars`. ``statistics`` holds the ``lam`` below which each change is in
        the fit.

    References
    ----------
    Harchaoui and Lévy-Leduc (2010), sections 2 and 5.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> fit = cpb.ls_tv([0, 0, 0, 9, 9, 6], 2)
    >>> fit.changepoints, fit.statistics.round(3)
    (array([3, 5]), array([12. ,  1.5]))
    """
    panel = as_panel(y, name="y")
    if panel.d != 1:
        raise ValueError(
            f"y must be one series, but it has {panel.d} columns. For common changes call "
            "group_fused_lars; for a batch of series pass shape (..., n, 1)."
        )
    return _fit("ls_tv", panel, n_changes, "simple", candidates)


def _fit(
    method: str, panel: Panel, n_changes: int, weights: Weights, candidates: int | None
) -> Segmentation:
    count = steps = change_count(n_changes, panel)
    if candidates is not None:
        if (steps := integer(candidates, "candidates")) < count:
            raise ValueError(f"candidates must be at least n_changes, {count}, not {steps}.")
        steps = min(steps, panel.n - 1)
    require_memory(
        96.0 * prod(panel.batch) * steps**2,
        f"The fits with up to {steps:,} changes",
        "Ask for fewer, or call group_fused_lasso with a penalty.",
    )
    problem, source = posed(panel, weights, "The path", table_remedy(panel))
    values, w, _, blur, valid, fell_back = problem
    xp, (values, blur) = namespace(w), stop_gradient((values, blur))
    entries, path, penalties = _solve(
        values, stop_gradient(w), steps=steps, count=count, prune=candidates is not None
    )
    path = Path(path.points, with_derivative(path.cost, plain_rss, source, path.points))
    least = blur * xp.max(w, axis=-1)
    flags = {
        PERFECT_FIT: xp.any(path.points[..., -1, :] == panel.n, axis=-1),
        BLURRED: xp.any(entries.penalties < least[..., None], axis=-1),
        STANDARD_WEIGHTS: fell_back,
    }
    valid = valid & xp.all(xp.isfinite(w), axis=-1) & panel.check(panel.output(path.cost))
    return path_result(
        method, panel, path, valid=valid, flags=flags, statistics=penalties, weights=w
    )


@sequential(axes=2)
def _solve(
    Y: Array, weights: Array, *, steps: int, count: int, prune: bool
) -> tuple[Entries, Path, Array]:
    entries = lars(Y, weights, count=steps)
    return entries, *reduced_path(Y, *entries, count=count, prune=prune)
