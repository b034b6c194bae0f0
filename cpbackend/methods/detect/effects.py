"""The last pass: each series' part in each change."""

from cpbackend.backend import (
    Array,
    ColumnSource,
    astype,
    engine,
    map_columns,
    namespace,
    needs_scratch,
    replaced,
    stop_gradient,
    to_device,
    tree_map,
    with_derivative,
)
from cpbackend.findings import Changes
from cpbackend.fits.decomposition import Effects, Layout, effects_of
from cpbackend.methods.detect.screening import fused_kernels, repays_numba
from cpbackend.model.factors import net_of
from cpbackend.stats.segments import discounted, rows_of, segment_of_rows


def with_effects(
    changes: Changes,
    Y: Array | ColumnSource,
    layout: Layout,
    slots: Array,
    signal: Array = None,
    *,
    gaps: bool,
) -> Changes:
    """``changes`` with their effects in ``Y``. They are in these ``slots`` of the ``layout``.

    The series are ranked net of a shared ``signal``, ``(..., n, k)``. These three are on the host,
    unless ``Y`` is traced.
    """
    xp, used = namespace(changes.points), changes.points[..., None] > 0
    effects = _effects(Y, layout, slots, signal, gaps)
    sizes = tree_map(lambda x: xp.where(used, x, 0.0), effects)._asdict()
    gains = sizes.pop("gains")
    total = xp.sum(gains, axis=-1, keepdims=True)
    return replaced(changes, **sizes, contributions=gains / xp.where(total > 0, total, 1.0))


def _effects(
    Y: Array | ColumnSource, layout: Layout, slots: Array, signal: Array, gaps: bool
) -> Effects:
    """All but the gains are linear in ``Y``, once its outliers and its backgrounds are known."""
    smoother = layout.may_need_smoother()
    options = {"gaps": gaps, "smoother": smoother, "fused": repays_numba(Y, gaps=gaps)}
    if isinstance(Y, ColumnSource):
        layout, slots, signal = to_device((layout, slots, signal), Y.prototype)
        return map_columns(_of_block, Y, layout, slots, signal, **options)
    if (
        fused_kernels(Y)
        and layout.weights is None
        and not (smoother or gaps or (layout.durations > 1).any())
    ):
        return _fused(Y, layout, slots)
    if engine(slots) is not engine(Y):
        layout, slots, signal = to_device((layout, slots, signal), stop_gradient(Y))

    def linear(Y: Array, layout: Layout, slots: Array) -> list[Array]:
        return list(map_columns(effects_of, Y, layout, slots, **options)[:-1])

    *sizes, gains = map_columns(_of_block, stop_gradient(Y), layout, slots, signal, **options)
    levels, jumps, slopes = with_derivative(sizes, linear, Y, layout, slots)
    return Effects(levels, jumps, slopes, gains)


@needs_scratch(copies=32)
def _of_block(
    block: Array, layout: Layout, slots: Array, signal: Array, **options: bool
) -> Effects:
    effects = effects_of(block, layout, slots, **options)
    if signal is None:
        return effects
    net = net_of(block, astype(signal, block.dtype))
    return effects._replace(gains=effects_of(net, layout, slots, **options).gains)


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
