"""What the estimators that follow a path of fits have in common."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cpbackend.backend import UNKNOWN_WIDTH, Array, compiled, namespace, replaced
from cpbackend.inputs.arguments import integer, require_memory
from cpbackend.inputs.gate import Panel
from cpbackend.inputs.weighting import Weights, resolve_weights
from cpbackend.result import NO_CHANGE, Changes, Flag, Segmentation, segmentation
from cpbackend.solvers.bellman import Path
from cpbackend.solvers.narrowing import narrowed, one_pass
from cpbackend.stats.cusum import squared_sums
from cpbackend.stats.summary import Summary, prefers_gram

BLURRED = Flag(
    "blurred",
    "The residuals are so small beside the jumps that rounding in the summary may have moved or "
    "hidden small changes. Pass the data itself.",
)


class Problem(NamedTuple):
    """A panel as the group fused LASSO and LARS take it."""

    values: Array  #: at most a few times n columns, in the widest float
    weights: Array
    squares: Array  #: the `squared_sums`
    blur: Array
    valid: Array
    fell_back: Array


def posed(panel: Panel, weights: Weights, what: str, remedy: str) -> tuple[Problem, Any]:
    """The problem and its `one_pass`. ``what`` and ``remedy`` are for one that is too large."""
    if prefers_gram(panel.values):
        require_memory(48.0 * panel.n**2, f"The summary of {panel.n:,} time points", remedy)
    else:  # the values and their running sums, in float64
        panel.require_room(16, what, remedy)
    source = one_pass(panel.values)
    squares = squared_sums(source)
    xp, valid = namespace(squares), panel.check_squares(squares)
    w, fell_back = resolve_weights(weights, panel, source)
    w = xp.broadcast_to(w, squares.shape)
    values, blur = narrowed(source, panel.values)
    return Problem(values, w, squares, blur, valid, fell_back), source


def change_count(n_changes: Any, panel: Panel, min_size: int = 1) -> int:
    """``n_changes``, if that many fit."""
    if n_changes is None:
        raise TypeError("n_changes must be an integer. To choose it from the data, call detect.")
    count, most = integer(n_changes, "n_changes"), panel.n // min_size - 1
    if count > most:
        spaced = f" with min_size={min_size}" * (min_size > 1)
        raise ValueError(
            f"n_changes is {count}, but {panel.n} time points hold at most {most}{spaced}. Ask "
            f"for fewer{', lower min_size' * (min_size > 1)}, or call detect to choose the number."
        )
    return count


def table_remedy(panel: Panel) -> str:
    """What to do about a panel that is too long for an n x n matrix."""
    if panel.d == UNKNOWN_WIDTH and not isinstance(panel.values, Summary):
        return "If the stream has fewer panels than time points, tell it n_panels."
    return "Average neighbouring time points, or call locate for one change."


def path_result(
    method: str,
    panel: Panel,
    path: Path,
    *,
    valid: Array,
    flags: Mapping[Flag, Array],
    statistics: Array = None,
    offset: Array | float = 0.0,
    **details: Any,
) -> Segmentation:
    """The last fit of a path, with all of them as its ``path``. The ``flags`` are of the last.

    ``statistics``, if given, has the shape of the path's points. ``offset`` is added to each cost,
    once rounding below zero is undone.
    """
    changes, rss = _flattened(Changes(path.points, statistics), path.cost, offset, n=panel.n)
    whole = segmentation(method, panel, changes, valid=valid, rss=rss, **details)
    fits = tuple(
        replaced(whole, _changes=changes, rss=rss)
        for changes, rss in _each_fit(whole._changes, whole.rss)
    )
    return replaced(fits[-1], path=fits, _flags=dict(flags))


@compiled
def _flattened(changes: Changes, cost: Array, offset: Array, *, n: int) -> tuple[Changes, Array]:
    xp, (*batch, fits, slots) = namespace(cost), changes.points.shape
    points = xp.where(changes.points < n, changes.points, NO_CHANGE)
    shape = (*batch, fits * slots)
    statistics = None if changes.statistics is None else xp.reshape(changes.statistics, shape)
    return Changes(xp.reshape(points, shape), statistics), xp.where(cost < 0, 0.0, cost) + offset


@compiled
def _each_fit(changes: Changes, rss: Array) -> list[tuple[Changes, Array]]:
    count = rss.shape[-1] - 1

    def row(slots: Array, k: int) -> Array:
        return None if slots is None else slots[..., k * count : k * count + k]

    return [
        (Changes(row(changes.points, k), row(changes.statistics, k)), cost)
        for k, cost in enumerate(namespace(rss).unstack(rss, axis=-1))
    ]
