"""The last pass: each series' part in each change."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    engine,
    map_columns,
    namespace,
    pad,
    replaced,
    stop_gradient,
    to_device,
    to_numpy,
    tree_map,
    with_derivative,
)
from cpbackend.findings import Changes
from cpbackend.methods.detect.screening import fused_kernels, repays_numba
from cpbackend.stats.decomposition import Effects, Model, effects_of
from cpbackend.stats.windows import between_neighbours


class Plan(NamedTuple):
    """What the pass needs to know of one problem. It may be on the host."""

    model: Model
    slots: Array  #: where the reported changes are in the model
    gaps: bool


def with_effects(changes: Changes, Y: Array | ColumnSource, plans: Sequence[Plan]) -> Changes:
    """``changes`` with their effects in ``Y``, which has a plan for each of its problems."""
    xp, count, used = namespace(changes.points), changes.points.shape[-1], changes.points > 0
    if isinstance(Y, ColumnSource):
        effects = _of_one(Y, *plans[0])
    elif fused_kernels(Y) and all(p.model.projector is None and not p.gaps for p in plans):
        effects = _fused(Y, tree_map(to_numpy, [plan[:2] for plan in plans]), count)
    elif Y.ndim == 2:
        effects = _of_one(Y, *plans[0])
    else:
        problems = xp.reshape(Y, (-1, *Y.shape[-2:]))
        each = [_of_one(problem, *plan) for problem, plan in zip(problems, plans, strict=True)]
        each = tree_map(lambda x: pad(x, 0, count - x.shape[0], axis=0), each)
        effects = tree_map(lambda *x: xp.reshape(xp.stack(x), (*used.shape, -1)), *each)
    effects = tree_map(lambda x: xp.where(used[..., None], x, 0.0), effects)
    total = xp.sum(effects.gains, axis=-1, keepdims=True)
    return replaced(
        changes,
        contributions=effects.gains / xp.where(total > 0, total, 1.0),
        jumps=effects.jumps,
        levels=effects.levels,
        slope_changes=effects.slope_changes,
    )


def _of_one(Y: Array | ColumnSource, model: Model, slots: Array, gaps: bool) -> Effects:
    """All but the gains are linear in ``Y``, once its outliers and its background are known."""
    options = {"gaps": gaps, "fused": repays_numba(Y, gaps=gaps)}
    if isinstance(Y, ColumnSource):
        return map_columns(effects_of, Y, model, slots, **options)
    if engine(slots) is not engine(Y):
        model, slots = to_device((model, slots), Y)
    *linear, gains = map_columns(effects_of, stop_gradient(Y), model, slots, **options)
    levels, jumps, slopes = with_derivative(linear, partial(_linear, gaps), Y, model, slots)
    return Effects(levels, jumps, slopes, gains)


def _linear(gaps: bool, Y: Array, model: Model, slots: Array) -> list[Array]:
    return list(map_columns(effects_of, Y, model, slots, gaps=gaps)[:-1])


def _fused(Y: Array, plans: Sequence[tuple[Model, Array]], count: int) -> Effects:
    """Segments' means by ``backend/kernels/cuda/cleaning.cu``, for a whole batch at once."""
    kernels, (*batch, n, _), host = fused_kernels(Y), Y.shape, namespace(plans[0][1])
    assert kernels is not None

    def arguments(model: Model, slots: Array) -> tuple[Array, ...]:
        windows = host.stack(between_neighbours(model.points, n), axis=-1)[slots]
        return pad(windows, 0, count - slots.shape[0], axis=0), model.shocks, model.protected

    each = [arguments(*plan) for plan in plans]
    stacked = tree_map(lambda *x: host.reshape(host.stack(x), (*batch, *x[0].shape)), *each)
    levels, jumps, gains = kernels.mean_effects(Y, *stacked)
    return Effects(levels, jumps, 0 * jumps, gains)
