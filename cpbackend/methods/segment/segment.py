"""Several common changes, found exactly: a given number of them, or as many as repay a penalty."""

import warnings
from math import prod
from typing import Any, Literal

from cpbackend.backend import Array, is_array, is_traced, namespace, stop_gradient
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, number, require_memory
from cpbackend.inputs.conditions import as_covariance, require
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.sample_weights import read_weights
from cpbackend.methods.paths import BLURRED, change_count, path_result, table_remedy
from cpbackend.methods.segment.exact import exact_path, needs_table, prunes_functionally
from cpbackend.methods.segment.models import COSTS, Cost, Rbf
from cpbackend.methods.segment.models.cost import Summed
from cpbackend.methods.segment.models.mean import WeightedMean
from cpbackend.methods.segment.posing import Goal, NoiseOption, Setting
from cpbackend.methods.segment.refit import differentiable
from cpbackend.result import NO_CHANGE, Changes, Flag, Segmentation, segmentation
from cpbackend.solvers.bellman import Path
from cpbackend.stats.costs import summary_rounding
from cpbackend.stats.summary import Summary

SURPLUS = Flag(
    "surplus",
    "Fewer changes already fit the data exactly, so some of these are arbitrary. See the rss of "
    "the fits in path.",
)
SPIKED = Flag(
    "blurred",
    "Some rows lie so far from the others that rounding may have moved or hidden changes: a wide "
    "panel is seen only through products of its rows. Clip the wild values, or use float64.",
)

#: A summary is blurred if the residual of a row is under this many times its rounding.
_SHARP = 100
#: From this length, a bad value is looked for before the search rather than after it.
_LONG_ROWS = 10_000
#: From this length, a quadratic search takes a minute or more.
_SLOW_ROWS = 200_000


class _Unset(int):
    """The default ``min_size``: 1, except for a cost that needs more."""


_LEAST = _Unset(1)
_WEIGHTED = WeightedMean()


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def segment(
    Y: Any,
    n_changes: int | None = None,
    *,
    penalty: float | Literal["bic"] | None = None,
    cost: str = "mean",
    gamma: float | None = None,
    min_size: int = _LEAST,
    noise: NoiseOption = "white",
    sample_weight: Any = None,
) -> Segmentation:
    """The changes with the least total cost, for a given number or at a penalty for each.

    The search is exact. Among equal fits the last change is the earliest, then the one before it,
    and so on. For the mean of one series it takes near-linear time. Otherwise a long panel takes
    about n times the length of a segment with a penalty, and n² with a count, in linear memory.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are series.
    n_changes : int, optional
        The best fit for each smaller number is found on the way.
    penalty : float or "bic", optional
        In place of ``n_changes``: minimise the cost plus this much for each change. "bic" is
        Schwarz's criterion for independent noise, whose scale it estimates.
    cost : {"mean", "trend", "normal", "poisson", "rbf"}
        A segment's sum of squares about its means; the same about a line in each series;
        ``length * log(variance)`` for each series; the Poisson deviance of counts; or its scatter
        under the kernel ``exp(-gamma |x - y|²)``, which sees any change in distribution.
    gamma : float, optional
        For "rbf". By default, one over the median squared distance between rows.
    min_size : int
        The fewest rows in a segment. For "trend" and "normal" it is at least 2, also by default.
    noise : {"white", "auto"} or array of shape (n, n) or (..., n, n)
        For the mean with ``n_changes``. Serial dependence misleads least squares however many
        series there are. Unless the noise is "white", each segment's sum of squares is first rid
        of what noise is expected to put there. "auto" estimates stationary noise from the data.
        An array is the covariance over time of one series' noise, or its mean over the series, in
        the squared units of ``Y``.
    sample_weight : array of shape (n,), optional
        For the mean under white noise: a known precision for each row, such as one over its
        variance or the count behind an average. The cost is ``sum(w * (y - mean) ** 2)`` about the
        weighted mean.

    Returns
    -------
    Segmentation
        With the total cost as ``rss``, free of penalties and corrections for noise, and the flag
        ``blurred``. Given a count, it has the fits with 0, ..., ``n_changes`` changes as ``path``
        and the flag ``surplus``. Given a penalty, it has its value as ``lam``. Only ``rss``
        has its derivatives in ``Y``.

    Warns
    -----
    RuntimeWarning
        If the panel is so long that a search with a count will take minutes.

    References
    ----------
    Fisher (1958); Bellman (1961); Killick, Fearnhead and Eckley (2012); Maidstone, Hocking,
    Rigaill and Fearnhead (2017); Arlot, Celisse and Harchaoui (2019).

    Examples
    --------
    >>> import cpbackend as cpb
    >>> y = [0, 0, 0, 6, 6, 4, 4]
    >>> [(fit.changepoints.tolist(), round(float(fit.rss), 1)) for fit in cpb.segment(y, 2).path]
    [([], 46.9), ([3], 4.0), ([3, 5], 0.0)]
    >>> cpb.segment(y, penalty=5).changepoints
    array([3])
    >>> cpb.segment([0, 1, 2, 3, 9, 7, 5, 3], penalty=1, cost="trend").changepoints
    array([4])
    """
    model = COSTS[choice(cost, "cost", COSTS)]
    if isinstance(Y, Summary) and not model.takes_distances:
        raise TypeError(f"Y is a summary, but cost={cost!r} needs the data itself.")
    panel = as_panel(Y, needs="summary")
    min_size = _checked_min_size(min_size, model, panel)
    count, penalty = _count_or_penalty(n_changes, penalty, panel, min_size)
    noise, sound = _checked_noise(noise, panel)
    if not (isinstance(noise, str) and noise == "white") and (count is None or cost != "mean"):
        raise ValueError(
            'noise is only for cost="mean" with n_changes. To choose the number of changes under '
            "dependent noise, call detect."
        )
    goal = Goal(model, count, penalty, min_size, _checked_gamma(gamma, model), noise)
    if sample_weight is not None:
        goal = _weighted(goal, read_weights(sample_weight, panel), panel)
    _check_size(panel, goal)
    path, setting = exact_path(panel.values, goal)
    return _result(panel, goal, differentiable(path, panel.values, goal), setting, sound)


def _result(panel: Panel, goal: Goal, path: Path, setting: Setting, valid: Array) -> Segmentation:
    xp, costs = namespace(path.cost), path.cost
    if setting.refused is not None:
        complaint = f"cost={goal.cost.name!r} {goal.cost.domain}."
        valid = valid & require(setting.refused == 0, complaint)
    squares = costs
    if setting.witness is not None:  # a cost may be 0, but must be finite
        squares = setting.witness[..., None] + 0 * panel.output(costs)
    valid = valid & panel.check_squares(squares)
    flags = {BLURRED: xp.zeros_like(valid)}
    if setting.blurred is not None:
        flags = {SPIKED: setting.blurred}
    elif isinstance(panel.values, Summary):
        flags = {BLURRED: costs[..., -1] < _SHARP * panel.n * summary_rounding(panel.values)}
    offset = 0.0 if setting.offset is None else setting.offset[..., None]
    facts = {"valid": valid, "cost": goal.cost.name}
    if goal.n_changes is not None:
        flags = {SURPLUS: xp.any(costs[..., :-1] <= 0, axis=-1), **flags}
        return path_result("segment", panel, path, flags=flags, offset=offset, **facts)
    points, rss = path.points[..., 0, :], (xp.where(costs < 0, 0.0, costs) + offset)[..., 0]
    if not is_traced(points):
        points = points[..., : int(xp.max(xp.count_nonzero(points < panel.n, axis=-1)))]
    changes = Changes(xp.where(points < panel.n, points, NO_CHANGE))
    return segmentation(
        "segment", panel, changes, flags=flags, rss=rss, lam=setting.penalty, **facts
    )


def _checked_min_size(min_size: Any, cost: Cost, panel: Panel) -> int:
    size = integer(cost.least if min_size is _LEAST else min_size, "min_size", 1, panel.n)
    if size < cost.least:
        raise ValueError(
            f"min_size must be at least {cost.least} for cost={cost.name!r}, not {size}: fewer "
            "rows do not determine a segment's fit."
        )
    return size


def _count_or_penalty(n_changes: Any, penalty: Any, panel: Panel, min_size: int) -> tuple[Any, Any]:
    if n_changes is None and penalty is None:
        raise TypeError(
            'Pass n_changes, or a penalty such as "bic". To test each change instead, call detect.'
        )
    if penalty is None:
        return change_count(n_changes, panel, min_size), None
    if n_changes is not None:
        raise TypeError("Pass either n_changes or penalty, not both: each decides the number.")
    if not isinstance(penalty, str):
        return None, number(penalty, "penalty", 0)
    if penalty != "bic":
        raise ValueError(f"penalty must be a number or 'bic', not {penalty!r}.")
    return None, penalty


def _checked_gamma(gamma: Any, cost: Cost) -> float | None:
    if gamma is not None and not isinstance(cost, Rbf):
        raise ValueError(f"gamma is only for cost='rbf', not for cost={cost.name!r}.")
    return None if gamma is None else number(gamma, "gamma", 0, strict=True)


def _checked_noise(noise: Any, panel: Panel) -> tuple[NoiseOption, Array]:
    """A name or a covariance beside the data, and whether a traced one is sound."""
    if isinstance(noise, str) or noise is None:
        if noise not in ("white", "auto"):
            raise ValueError(
                f"noise must be 'white', 'auto' or an n x n covariance, not {noise!r}."
            )
        return noise, True
    cov, sound = as_covariance(noise, "noise")
    square = (panel.n, panel.n)
    if tuple(cov.shape) not in (square, (*panel.batch, *square)):
        raise ValueError(
            f"noise must be a covariance between the {panel.n} time points, of shape {square}, "
            f"but its shape is {tuple(cov.shape)}."
        )
    xp = namespace(cov)
    positive = xp.all(xp.linalg.diagonal(cov) >= 0, axis=-1)
    sound = sound & require(positive, "noise has a negative variance, so it is no covariance.")
    return panel.beside(cov, "noise"), not is_traced(sound) or sound


def _weighted(goal: Goal, weights: Array, panel: Panel) -> Goal:
    if goal.cost.name != "mean" or not (isinstance(goal.noise, str) and goal.noise == "white"):
        raise ValueError('sample_weight is only for cost="mean" with noise="white".')
    weights = stop_gradient(panel.beside(weights, "sample_weight"))
    xp = namespace(weights)  # a traced weight that is bad makes the result invalid
    return goal._replace(cost=_WEIGHTED, weights=xp.where(weights > 0, weights, xp.nan))


def _check_size(panel: Panel, goal: Goal) -> None:
    n, count = panel.n, goal.n_changes or 0
    if needs_table(panel.values, goal):
        require_memory(64.0 * n**2, f"The costs of {n:,} time points", table_remedy(panel))
    else:  # the values and their running sums, in float64
        panel.require_room(16, "segment", table_remedy(panel))
    require_memory(
        64.0 * prod(panel.batch) * count * (n + count),
        f"The search for {count:,} changes in {n:,} time points",
        "Ask for fewer, or pass a penalty in place of n_changes.",
    )
    if n >= _LONG_ROWS and is_array(panel.values):
        panel.check()
    is_pruned = prunes_functionally(panel.d, goal) and not is_traced(panel.values)
    is_linear = is_pruned or (count <= 1 and isinstance(goal.cost, Summed))
    if goal.n_changes is not None and n >= _SLOW_ROWS and not is_linear:
        warnings.warn(
            f"An exact search of {n:,} time points with a count may take many minutes. Otherwise "
            "pass a penalty, or call group_fused_lars with candidates.",
            RuntimeWarning,
            stacklevel=4,
        )
