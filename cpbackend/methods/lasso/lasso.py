"""Several common changes, by the group fused LASSO."""

import warnings
from collections.abc import Sequence
from typing import Any

from cpbackend.backend import Array, arange, compiled, is_traced, namespace, stop_gradient, to_numpy
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import integer
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.penalty import penalties, stopping
from cpbackend.inputs.weighting import Weights, is_auto, noise_source, resolve_weights
from cpbackend.methods.lasso.path import solve_for_count, solve_path
from cpbackend.methods.lasso.working_set import Solution
from cpbackend.methods.paths import Problem, posed
from cpbackend.result import NO_CHANGE, STANDARD_WEIGHTS, Changes, Flag, Segmentation, segmentation
from cpbackend.stats.cusum import squared_sums

NOT_CONVERGED = Flag(
    "not_converged",
    "The group fused LASSO did not converge, so its changes may be wrong. Raise max_iter or tol, "
    "or use float64.",
)
COUNT_MISSED = Flag(
    "count_missed",
    "No penalty was found that gives exactly n_changes: changes enter together, or the data have "
    "too few. The nearest fit is returned. For a set number of changes call segment.",
)
BLURRED = Flag(
    "blurred",
    "The penalty is so small that rounding in the summary may add or hide changes. Pass the data "
    "as an array in memory.",
)

#: The default path: this many penalties, from lambda_max down to this share of it.
_PATH_LENGTH, _PATH_END = 20, 0.01


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def group_fused_lasso(
    Y: Any,
    lam: float | Array | None = None,
    *,
    n_changes: int | None = None,
    weights: Weights = "standard",
    tol: float = 1e-8,
    max_iter: int = 200,
) -> Segmentation:
    """The times at which the fit of `tv_denoise` jumps.

    The fit minimises ``||Y - U||² / 2 + lam * sum_i ||U[i + 1] - U[i]|| / weights[i]``.
    Give either ``lam`` or ``n_changes``.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
    lam : float, or array of shape (...), optional
        The penalty, in the units of ``Y``. From `lambda_max` on there is no change.
    n_changes : int, optional
        Search down from `lambda_max` for a penalty that gives this many changes. There may be
        none; the result then has the fewest changes above that number, or else all there are.
    weights : {"standard", "simple", "auto"} or array of shape (n - 1,)
        A larger weight makes a change at that place cheaper.
    tol : float
        The duality gap to reach, relative to the objective. It is raised to 100 roundings of the
        widest float at hand, which is 1.2e-5 for JAX in its 32-bit mode.
    max_iter : int
        The most working sets to try for one penalty. About ten are usual.

    Returns
    -------
    Segmentation
        With ``lam``, ``duality_gap``, ``converged``, ``iterations``, ``weights``, the ``rss`` of
        the penalised fit, and the length of its jump at each place as ``statistic``. The flags
        are ``not_converged``, ``count_missed``, ``blurred`` and ``standard_weights``.

    Warns
    -----
    RuntimeWarning
        Outside a trace, with each of the first three flags.

    References
    ----------
    Bleakley and Vert (2011); Torgovitski (2015), equations 2.1 to 2.3.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> Y = [[0, 5], [0, 5], [4, 1], [4, 1], [4, 1], [9, 9]]
    >>> cpb.group_fused_lasso(Y, 1.0).changepoints
    array([2, 5])
    >>> cpb.group_fused_lasso(Y, n_changes=1).changepoints
    array([5])
    """
    if (lam is None) == (n_changes is None):
        raise ValueError(
            "Pass exactly one of lam and n_changes. To choose the number of changes from the "
            "data, call detect."
        )
    panel, options = as_panel(Y, needs="summary"), stopping(tol, max_iter)
    if n_changes is not None and (n_changes := integer(n_changes, "n_changes")) >= panel.n:
        raise ValueError(
            f"n_changes is {n_changes}, but {panel.n} time points hold at most {panel.n - 1} "
            "changes. Ask for fewer, or pass lam."
        )
    penalty: Array = stop_gradient(penalties(lam, panel)) if n_changes is None else None
    problem = _problem(panel, weights)
    if n_changes is None:
        (solution,) = solve_path(problem.values, problem.weights, penalty[..., None], **options)
    else:
        penalty, solution = solve_for_count(
            problem.values, problem.weights, count=n_changes, **options
        )
    result = _result(panel, problem, penalty, solution, n_changes)
    _warn([result])
    return result


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def group_fused_lasso_path(
    Y: Any,
    lams: Sequence[float] | Array | None = None,
    *,
    weights: Weights = "standard",
    tol: float = 1e-8,
    max_iter: int = 200,
) -> tuple[Segmentation, ...]:
    """`group_fused_lasso` at several penalties, reading the data once.

    Each fit starts from the one before, so decreasing penalties are fastest. With more than one
    panel a change can leave the path as well as enter it.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are series.
    lams : array_like, shape (L,) or (..., L), optional
        By default 20 penalties in geometric progression, from `lambda_max` to a hundredth of it.
    weights, tol, max_iter
        As for `group_fused_lasso`.

    Returns
    -------
    tuple of Segmentation
        One for each penalty, in their order.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> path = cpb.group_fused_lasso_path([0, 0, 0, 9, 9, 7], [30, 10, 1])
    >>> [fit.changepoints.tolist() for fit in path]
    [[], [3], [3, 5]]
    """
    panel, options = as_panel(Y, needs="summary"), stopping(tol, max_iter)
    if lams is not None:
        lams = penalties(lams, panel, several=True)
    problem = _problem(panel, weights)
    if lams is None:
        progress = arange(0, _PATH_LENGTH, problem.values, problem.values.dtype)
        largest = _lambda_max(panel, problem.weights, problem.squares)
        lams = largest[..., None] * _PATH_END ** (progress / (_PATH_LENGTH - 1))
    lams = stop_gradient(lams)
    solutions = solve_path(problem.values, problem.weights, lams, **options)
    path = tuple(_result(panel, problem, lams[..., i], fit) for i, fit in enumerate(solutions))
    _warn(path)
    return path


@supports("batch", "jit", "vmap", "grad", "summary", "stream", "dask")
def lambda_max(Y: Any, *, weights: Weights = "standard") -> Array:
    """The least penalty at which the group fused LASSO finds no change.

    It is the square root of the largest value of `cusum` with the same weights.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are series.
    weights : {"standard", "simple", "auto"} or array of shape (n - 1,)
        As for `group_fused_lasso`.

    Returns
    -------
    array, shape (...)

    References
    ----------
    Torgovitski (2015), Proposition 5.1.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> float(cpb.lambda_max([0, 0, 3, 3], weights="simple"))
    3.0
    """
    panel = as_panel(Y, needs="summary")
    source = noise_source(panel) if is_auto(weights) else panel.values
    w, squares = resolve_weights(weights, panel, source).weights, squared_sums(source)
    valid = panel.check_squares(squares)
    return namespace(w).where(valid, panel.output(_lambda_max(panel, w, squares)), float("nan"))


def _lambda_max(panel: Panel, weights: Array, squares: Array) -> Array:
    xp = namespace(weights)
    # float32 is rounded up, or the solver, which works in float64, could still find a change.
    margin = 1e-5 if panel.prototype.dtype == xp.float32 else 0.0
    varies = squares > 0  # the root of 0 has no gradient
    entries = xp.where(varies, weights * xp.sqrt(xp.where(varies, squares, 1.0)), weights * 0)
    return (1 + margin) * xp.max(entries, axis=-1)


def _problem(panel: Panel, weights: Weights) -> Problem:
    remedy = "Average neighbouring time points, or call locate for one change."
    return stop_gradient(posed(panel, weights, "The group fused LASSO", remedy)[0])


def _result(
    panel: Panel, problem: Problem, lam: Array, solution: Solution, count: int | None = None
) -> Segmentation:
    points, valid, raised = _findings(problem, lam, solution, count=count)
    return segmentation(
        "group_fused_lasso",
        panel,
        Changes(points),
        valid=valid,
        flags=dict(
            zip((NOT_CONVERGED, COUNT_MISSED, BLURRED, STANDARD_WEIGHTS), raised, strict=True)
        ),
        statistic=solution.jump_sizes,
        weights=problem.weights,
        rss=solution.rss,
        lam=lam,
        duality_gap=solution.gap,
        converged=solution.converged,
        iterations=solution.rounds,
    )


@compiled
def _findings(
    problem: Problem, lam: Array, solution: Solution, *, count: int | None
) -> tuple[Array, Array, tuple[Array, ...]]:
    xp, changes = namespace(lam), solution.multipliers > 0
    n = changes.shape[-1] + 1
    points = xp.sort(xp.where(changes, arange(1, n, lam), n), axis=-1, stable=False)
    valid = problem.valid & xp.isfinite(lam) & xp.all(xp.isfinite(problem.weights), axis=-1)
    missed = xp.zeros_like(valid) if count is None else xp.count_nonzero(changes, axis=-1) != count
    blurred = lam < problem.blur * xp.max(problem.weights, axis=-1)
    raised = (~solution.converged, missed, blurred, problem.fell_back)
    return xp.where(points < n, points, NO_CHANGE), valid, raised


def _warn(results: Sequence[Segmentation]) -> None:
    xp, flags = namespace(results[0].valid), (NOT_CONVERGED, COUNT_MISSED, BLURRED)
    raised = xp.stack([xp.stack([fit.flags[flag.name] for fit in results]) for flag in flags])
    if not is_traced(raised):
        for flag, where in zip(flags, to_numpy(raised), strict=True):
            if where.any():
                warnings.warn(flag.note, RuntimeWarning, stacklevel=4)
