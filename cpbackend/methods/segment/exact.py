"""The exact partitions of a panel, by the route that suits its shape and its library."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from math import inf, isqrt, prod
from types import ModuleType
from typing import Any

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    compiled,
    each_problem,
    engine,
    gathered,
    in_groups,
    is_traced,
    kernel_choice,
    namespace,
    stop_gradient,
    tree_map,
    zeros,
)
from cpbackend.backend.small import on_host_if_small, sequential
from cpbackend.backend.threads import single_threaded
from cpbackend.methods.segment.dense import dense_path
from cpbackend.methods.segment.models import Cost, Mean
from cpbackend.methods.segment.models.cost import Summed
from cpbackend.methods.segment.models.mean import WeightedMean
from cpbackend.methods.segment.posing import Goal, Setting, Source, as_series, as_table
from cpbackend.methods.segment.tiled import TiledSearch
from cpbackend.solvers.bellman import (
    Level,
    Path,
    follow_starts,
    penalised_path,
    segment_ends,
    trace_back,
)
from cpbackend.solvers.steps import segment_lengths
from cpbackend.stats.summary import Summary, prefers_gram

Answer = tuple[Path, Setting]

#: The side of a tile that stays in a core's cache, and of one that is worth a GPU's launch.
_CPU_TILE, _DEVICE_TILE = 128, 2048
#: A start's d means are updated once for each tile, which with many series would outweigh the
#: matrix product. So the side grows as the root of d over this many, up to so many times its size,
#: while there are still so many tiles.
_SERIES, _MOST_SIDES, _FEWEST_TILES = 5, 8, 8
#: A tile meets this many tiles' worth of starts at once.
_REACH = 4


def needs_table(Y: Source, goal: Goal) -> bool:
    """Whether the route is through n x n matrices, however large n is."""
    return prefers_gram(Y) or not isinstance(goal.noise, str)


def prunes_functionally(d: int, goal: Goal) -> bool:
    """Whether the search is near linear however few the changes are."""
    is_white = isinstance(goal.noise, str) and goal.noise == "white"
    return d == 1 and isinstance(goal.cost, Mean) and is_white


def exact_path(Y: Source, goal: Goal) -> Answer:
    """The best partitions with up to ``goal.n_changes`` changes, or the one best at a penalty."""
    dense = partial(_by_table, goal=goal)
    if isinstance(Y, ColumnSource | Summary):
        if needs_table(Y, goal):
            return dense(Y)
        Y = gathered(Y)
    Y = stop_gradient(Y)
    if not isinstance(goal.noise, str):
        return _in_slices(dense, Y, 1) if goal.noise.ndim == 2 else dense(Y)
    (n, d), side = Y.shape[-2:], _tile_side(Y, goal.cost)
    levels = 1 if goal.n_changes is None else goal.n_changes + 1
    is_linear = goal.n_changes in (0, 1) and isinstance(goal.cost, Summed)
    has_kernel = not is_linear and _kernel(Y, goal.cost, levels, goal.noise == "white")
    if not has_kernel and (prefers_gram(Y) or n <= side):
        if not (prefers_gram(Y) or isinstance(goal.cost, Mean)):
            dense = partial(_by_one_tile, goal=goal)
        depth = d if goal.cost.by_series and not prefers_gram(Y) else 1
        return in_groups(partial(_in_slices, dense, depth=depth), Y)
    series, gains, setting = as_series(Y, goal)
    options: dict[str, Any] = {
        "cost": goal.cost,
        "count": goal.n_changes,
        "min_size": goal.min_size,
    }
    if is_linear:
        return _without_gains(_one_change(series, gains, **options), gains), setting
    # Pruning leaves many small steps, which the host does best.
    is_pruned = goal.n_changes is None or prunes_functionally(d, goal)
    search = sequential(axes=2)(on_host_if_small(_by_tiles)) if is_pruned else compiled(_by_tiles)
    return _without_gains(search(series, gains, setting.penalty, **options), gains), setting


def _kernel(Y: Array, cost: Cost, levels: int, is_white: bool) -> ModuleType | None:
    """What stands in for `TiledSearch` on ``(..., n, d)``, if anything."""
    if isinstance(cost, WeightedMean):
        return None
    if isinstance(cost, Mean) and is_white and (kernels := kernel_choice.for_envelope(Y, levels)):
        return kernels
    return kernel_choice.for_partition(Y, cost.name)


def _tile_side(Y: Array, cost: Cost) -> int:
    launches, (n, d) = engine(Y).syncs_are_costly and not engine(Y).compiles, Y.shape[-2:]
    side = _DEVICE_TILE if launches else _CPU_TILE
    if cost.by_series:
        return max(4, isqrt(side * side // d))
    if isinstance(cost, Mean) and not launches:
        return side * max(1, min(isqrt(d // _SERIES), _MOST_SIDES, n // (_FEWEST_TILES * side)))
    return side


def _thread_limit(Y: Array) -> AbstractContextManager[None]:
    """BLAS's threads gain nothing on small products, and on a busy machine wait for each other."""
    return single_threaded() if Y.shape[-1] <= _CPU_TILE else nullcontext()


def _in_slices(solve: Callable[[Array], Answer], Y: Array, depth: int) -> Answer:
    """``solve(Y)`` on a few problems at a time, since ``depth`` tables can outweigh a panel."""
    xp, (*batch, n, d) = namespace(Y), Y.shape
    total, most = prod(batch), max(1, engine(Y).block_size // (8 * depth * n * n))
    with _thread_limit(Y):
        if total <= most or is_traced(Y):
            return solve(Y)
        Y = xp.reshape(Y, (total, n, d))
        answers = [solve(Y[i : min(i + most, total), ...]) for i in range(0, total, most)]
    return tree_map(lambda *x: xp.reshape(xp.concat(x), (*batch, *x[0].shape[1:])), *answers)


def _by_table(Y: Source, *, goal: Goal) -> Answer:
    costs, added, setting = stop_gradient(as_table(Y, goal))
    return _searched(costs, added, setting, goal), setting


def _by_one_tile(Y: Array, *, goal: Goal) -> Answer:
    series, _, setting = as_series(Y, goal)
    return _searched(_tile_costs(series, cost=goal.cost), None, setting, goal), setting


def _searched(costs: Array, added: Array | None, setting: Setting, goal: Goal) -> Path:
    """At a penalty the search takes a step for each row, and otherwise one for each change."""
    search = sequential(axes=2)(dense_path) if goal.n_changes is None else dense_path
    return search(costs, added, setting.penalty, count=goal.n_changes, min_size=goal.min_size)


@compiled
def _tile_costs(series: Array, *, cost: Cost) -> Array:
    return cost.tile(series).costs


@compiled
def _one_change(
    series: Array, gains: Array | None, *, cost: Summed, count: int, min_size: int
) -> Path:
    """At most one, from the costs of the first rows and of the last."""
    xp, extra = namespace(series), _extra_costs(series, gains, min_size)
    opening, closing = (cost.opening(x) + extra for x in (series, xp.flip(series, axis=-1)))
    return trace_back(opening, None, xp.flip(closing, axis=-1), count)


def _by_tiles(
    series: Array,
    gains: Array | None,
    penalty: Array | None,
    *,
    cost: Cost,
    count: int | None,
    min_size: int,
) -> Path:
    xp, Y, (*batch, _, n) = namespace(series), series.mT, series.shape
    levels, side = 1 if count is None else count + 1, _tile_side(Y, cost)

    def solve(series: Array, gains: Array | None, penalty: Array | None) -> Level:
        search = TiledSearch(cost, n, min_size, levels, penalty, gains, side, _REACH * side)
        return search.run(series)

    if kernels := _kernel(Y, cost, levels, gains is None):
        found = Level(*kernels.search(Y, cost.name, min_size, levels, penalty, gains))
    else:
        with _thread_limit(Y):
            found = each_problem(solve, tuple(batch), series, gains, penalty)
    if count is None:
        ends = (kernels.segment_ends if kernels else segment_ends)(
            found.start[..., 0, :], n // min_size
        )
        return penalised_path(found.cost[..., 0, :], ends, penalty)
    if count == 0:
        return Path(zeros((*batch, 1, 0), found.start), found.cost[..., -1])
    starts = xp.moveaxis(found.start[..., 1:-1, :], -2, 0) if count > 1 else None
    return Path(follow_starts(found.start[..., 1:, -1], starts, n), found.cost[..., -1])


def _extra_costs(series: Array, gains: Array | None, min_size: int) -> Array:
    """What is added to the cost of a segment of length 1, ..., n."""
    n = series.shape[-1]
    extra = zeros(n, series) if gains is None else gains
    return namespace(series).where(arange(1, n + 1, series) < min_size, inf, extra)


def _without_gains(path: Path, gains: Array | None) -> Path:
    """The path with plain sums of squares. An empty segment has the first gain, which is 0."""
    if gains is None:
        return path
    xp, lengths = namespace(gains), segment_lengths(path.points, gains.shape[-1])
    index = xp.reshape(xp.where(lengths > 0, lengths - 1, 0), (*gains.shape[:-1], -1))
    added = xp.reshape(xp.take_along_axis(gains, index, axis=-1), lengths.shape)
    return Path(path.points, path.cost - xp.sum(added, axis=-1))
