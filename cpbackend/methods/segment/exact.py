"""The exact partitions of a panel, by the route that suits its shape and its library."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from math import inf, prod
from typing import Literal

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    compiled,
    each_problem,
    engine,
    in_groups,
    is_traced,
    kernel_choice,
    namespace,
    stop_gradient,
    tree_map,
    widen,
    zeros,
)
from cpbackend.backend.threads import single_threaded
from cpbackend.methods.segment.dense import dense_path
from cpbackend.methods.segment.tiled import tiled_levels
from cpbackend.solvers.bellman import Level, Path, trace_back
from cpbackend.solvers.steps import segment_lengths
from cpbackend.stats.costs import opening_costs, squared_distances, step_gram
from cpbackend.stats.noise import (
    autocovariance,
    banded_autocovariance,
    gram_distances,
    lag_count,
    mean_square_gain,
)
from cpbackend.stats.summary import Summary, compressed, prefers_gram

Source = Array | ColumnSource | Summary
#: A name, or the covariance over time of one panel's noise.
NoiseOption = Literal["white", "auto"] | Array

#: The side of a tile that stays in a core's cache, and of one that is worth a GPU's launch.
_CPU_TILE, _DEVICE_TILE = 192, 2048


def needs_table(Y: Source, noise: NoiseOption) -> bool:
    """Whether the route is through n x n matrices, however large n is."""
    return prefers_gram(Y) or not isinstance(noise, str)


def exact_path(Y: Source, noise: NoiseOption, *, count: int, min_size: int) -> Path:
    """The best partitions with up to ``count`` changes, and their residual sums of squares."""
    dense = partial(_by_table, noise=noise, count=count, min_size=min_size)
    if isinstance(Y, ColumnSource | Summary):
        if needs_table(Y, noise):
            return dense(Y)
        Y = compressed(Y)
    n = Y.shape[-2]
    if not isinstance(noise, str):
        return _in_slices(dense, Y) if noise.ndim == 2 else dense(Y)
    kernels = kernel_choice.for_partition(Y, count)
    if kernels is None and (prefers_gram(Y) or n <= _tile_side(Y)):
        return in_groups(partial(_in_slices, dense), Y)
    Y = stop_gradient(Y)
    gains = _excess_gains(autocovariance(Y), n=n) if noise == "auto" else None
    if kernels is None:
        with _thread_limit(Y):
            return _by_tiles(Y, gains, count=count, min_size=min_size, side=_tile_side(Y))
    extra = _extra_costs(Y, gains, min_size)
    opening, closing, *levels = kernels.levels(Y, extra, count)
    return _without_gains(trace_back(opening, Level(*levels), closing, count), gains)


def _tile_side(Y: Array) -> int:
    launches = engine(Y).syncs_are_costly and not engine(Y).compiles_shapes
    return _DEVICE_TILE if launches else _CPU_TILE


def _thread_limit(Y: Array) -> AbstractContextManager[None]:
    """BLAS's threads gain nothing on small products, and on a busy machine wait for each other."""
    return single_threaded() if Y.shape[-1] <= _CPU_TILE else nullcontext()


def _in_slices(solve: Callable[[Array], Path], Y: Array) -> Path:
    """``solve(Y)`` on a few problems at a time, since a table can be far larger than its panel."""
    xp, (*batch, n, d) = namespace(Y), Y.shape
    total, most = prod(batch), max(1, engine(Y).block_size // (8 * n * n))
    with _thread_limit(Y):
        if total <= most or is_traced(Y):
            return solve(Y)
        Y = xp.reshape(Y, (total, n, d))
        paths = [solve(Y[i : min(i + most, total), ...]) for i in range(0, total, most)]
    return tree_map(lambda *x: xp.reshape(xp.concat(x), (*batch, *x[0].shape[1:])), *paths)


def _by_table(Y: Source, *, noise: NoiseOption, count: int, min_size: int) -> Path:
    steps, n_panels = stop_gradient(step_gram(Y))
    distances = compiled(squared_distances)(steps)
    n, gains, covariance = distances.shape[-1], None, None
    if not isinstance(noise, str):
        covariance = stop_gradient(noise) * n_panels[..., None, None]
    elif noise == "auto":
        # Up to each row's own norm, which cancels, a Gram matrix is minus half the distances.
        lagged = gram_distances(distances.mT / -2, lags=lag_count(n))
        gains = _excess_gains(banded_autocovariance(lagged), n=n)
    return dense_path(distances, gains, covariance, count=count, min_size=min_size)


@compiled
def _by_tiles(Y: Array, gains: Array | None, *, count: int, min_size: int, side: int) -> Path:
    xp, n = namespace(Y), Y.shape[-2]

    def solve(Y: Array, gains: Array | None) -> Path:
        extra = _extra_costs(Y, gains, min_size)
        opening = opening_costs(Y) + extra
        closing = xp.flip(opening_costs(xp.flip(Y, axis=0)) + extra)
        reach = min_size if gains is None else n + 1
        levels = None
        if count > 1:
            extra = extra if reach > 1 else None
            levels = tiled_levels(Y, opening, extra, count=count, side=side, reach=reach)
        return trace_back(opening, levels, closing, count)

    return _without_gains(each_problem(solve, tuple(Y.shape[:-2]), widen(Y), gains), gains)


@compiled
def _excess_gains(autocovariance: Array, *, n: int) -> Array:
    """What fitting a mean to L points takes off this noise, beyond what it takes off white."""
    return mean_square_gain(autocovariance, n) - autocovariance[..., :1]


def _extra_costs(Y: Array, gains: Array | None, min_size: int) -> Array:
    """What is added to the sum of squares of a segment of length 1, ..., n."""
    extra = widen(zeros(tuple(Y.shape[:-1]), Y)) if gains is None else gains
    return namespace(Y).where(arange(1, Y.shape[-2] + 1, Y) < min_size, inf, extra)


def _without_gains(path: Path, gains: Array | None) -> Path:
    """The path with plain sums of squares. An empty segment has the first gain, which is 0."""
    if gains is None:
        return path
    xp, lengths = namespace(gains), segment_lengths(path.points, gains.shape[-1])
    index = xp.reshape(xp.where(lengths > 0, lengths - 1, 0), (*gains.shape[:-1], -1))
    added = xp.reshape(xp.take_along_axis(gains, index, axis=-1), lengths.shape)
    return Path(path.points, path.cost - xp.sum(added, axis=-1))
