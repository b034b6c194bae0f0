"""The last pass: each series' part in each change."""

from cpbackend.backend import (
    Array,
    ColumnSource,
    engine,
    map_columns,
    namespace,
    replaced,
    stop_gradient,
    to_device,
    tree_map,
    with_derivative,
)
from cpbackend.findings import Changes
from cpbackend.methods.detect.screening import fused_kernels, repays_numba
from cpbackend.model.decomposition import Effects, Layout, effects_of
from cpbackend.stats.segments import discounted, rows_of, segment_of_rows


def with_effects(
    changes: Changes, Y: Array | ColumnSource, layout: Layout, slots: Array, *, gaps: bool
) -> Changes:
    """``changes`` with their effects in ``Y``. They are in these ``slots`` of the ``layout``.

    The layout and the slots are on the host, unless ``Y`` is traced.
    """
    xp, used = namespace(changes.points), changes.points[..., None] > 0
    sizes = tree_map(lambda x: xp.where(used, x, 0.0), _effects(Y, layout, slots, gaps))._asdict()
    gains = sizes.pop("gains")
    total = xp.sum(gains, axis=-1, keepdims=True)
    return replaced(changes, **sizes, contributions=gains / xp.where(total > 0, total, 1.0))


def _effects(Y: Array | ColumnSource, layout: Layout, slots: Array, gaps: bool) -> Effects:
    """All but the gains are linear in ``Y``, once its outliers and its backgrounds are known."""
    smoother = layout.may_need_smoother()
    options = {"gaps": gaps, "smoother": smoother, "fused": repays_numba(Y, gaps=gaps)}
    if isinstance(Y, ColumnSource):
        return map_columns(effects_of, Y, layout, slots, **options)
    if fused_kernels(Y) and not (smoother or gaps or namespace(slots).any(layout.durations > 1)):
        return _fused(Y, layout, slots)
    if engine(slots) is not engine(Y):
        layout, slots = to_device((layout, slots), Y)

    def linear(Y: Array, layout: Layout, slots: Array) -> list[Array]:
        return list(map_columns(effects_of, Y, layout, slots, **options)[:-1])

    *sizes, gains = map_columns(effects_of, stop_gradient(Y), layout, slots, **options)
    levels, jumps, slopes = with_derivative(sizes, linear, Y, layout, slots)
    return Effects(levels, jumps, slopes, gains)


def _fused(Y: Array, layout: Layout, slots: Array) -> Effects:
    """Segments' means by ``backend/kernels/cuda/cleaning.cu``, for a whole batch at once."""
    kernels, host, count, n = fused_kernels(Y), namespace(slots), slots.shape[-1], Y.shape[-2]
    starts, stops = layout.settled()
    middles = host.where(stops - starts > 1, (starts + stops) // 2, stops)
    halves = host.stack([starts, middles, stops], axis=-1)
    pairs = host.stack([starts[..., :-1], layout.points, stops[..., 1:]], axis=-1)
    windows = rows_of(pairs, slots), rows_of(halves, slots), rows_of(halves, slots + 1)
    is_short = rows_of(stops[..., None] - starts[..., None] <= 2, segment_of_rows(layout.points, n))
    found = kernels.mean_effects(Y, host.concat(windows, axis=-2), layout.shocks, is_short[..., 0])
    levels, jumps = (x[..., :count, :] for x in found[:2])
    gains = discounted(*(found[2][..., k * count : (k + 1) * count, :] for k in range(3)))
    return Effects(levels, jumps, namespace(Y).zeros_like(jumps), gains)
