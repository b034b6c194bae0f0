"""Least squares on a few candidate changes: Harchaoui and Lévy-Leduc (2010), equation 23.

The candidates cut the panel into pieces, and a piece acts as its mean repeated.
"""

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    each_problem,
    kernel_choice,
    namespace,
    pad,
    prefix_sum,
    widen,
)
from cpbackend.solvers.bellman import Path, best_path, total_cost
from cpbackend.solvers.steps import segment_lengths
from cpbackend.stats.costs import segment_costs, squared_distances
from cpbackend.stats.cusum import centred
from cpbackend.stats.summary import Summary, gram_summary, prefers_gram


def reduced_path(
    Y: Array, points: Array, penalties: Array, *, count: int, prune: bool
) -> tuple[Path, Array]:
    """The fits with up to ``count`` of the ``points``, and the ``penalties`` of those they keep.

    ``points``, ``(..., m)``, end in n if there are too few. The fit with k changes has the first k
    of them or, to ``prune``, the best k.
    """
    ordered = namespace(Y).sort(points, axis=-1)
    if kernels := kernel_choice.for_pieces(Y):
        steps, within = kernels.pieces(Y, ordered)
    else:
        steps, within = _each_pieces(Y, ordered)
    return _fits(steps, within, points, penalties, n=Y.shape[-2], count=count, prune=prune)


def plain_rss(Y: Array | Summary, points: Array) -> Array:
    """The rss of each partition in ``points``, ``(..., m, K)``, in a form to differentiate."""
    xp, n = namespace(points), Y.n if isinstance(Y, Summary) else Y.shape[-2]
    bounds = pad(pad(points, before=1), after=1, value=n)

    def over_segments(sums: Array) -> Array:
        flat = xp.reshape(bounds, (*bounds.shape[:-2], -1, 1))
        ends = xp.reshape(xp.take_along_axis(sums, flat, axis=-2), (*bounds.shape, -1))
        return ends[..., 1:, :] - ends[..., :-1, :]

    if isinstance(Y, Summary) or prefers_gram(Y):
        gram, rows = gram_summary(Y).gram, arange(0, n, points)
        inside = (bounds[..., :-1, None] <= rows) & (rows < bounds[..., 1:, None])
        products = over_segments(pad(prefix_sum(gram), 1, axis=-2))
        total, squares = xp.linalg.trace(gram), xp.sum(xp.where(inside, products, 0.0), axis=-1)
    else:
        values = centred(widen(Y))
        sums = over_segments(pad(prefix_sum(values), 1, axis=-2))
        total, squares = xp.sum(values * values, axis=(-2, -1)), xp.vecdot(sums, sums)
    lengths = astype(xp.maximum(segment_lengths(points, n), 1), squares.dtype)
    return total[..., None] - xp.sum(squares / lengths, axis=-1)


@compiled
def _each_pieces(Y: Array, points: Array) -> tuple[Array, Array]:
    return each_problem(_pieces, tuple(Y.shape[:-2]), Y, points)


def _pieces(Y: Array, points: Array) -> tuple[Array, Array]:
    """The steps between the pieces' means, and the sum of squares about them."""
    xp, n = namespace(Y), Y.shape[0]
    piece = xp.searchsorted(points, arange(0, n, points, points.dtype), side="right")
    anchors = xp.take(Y, pad(xp.minimum(points, n - 1), before=1), axis=0)
    offsets = Y - xp.take(anchors, piece, axis=0)
    sums = pad(xp.take(prefix_sum(offsets), pad(points, after=1, value=n) - 1, axis=0), 1, axis=0)
    sizes = astype(xp.maximum(segment_lengths(points, n), 1), Y.dtype)
    means = (sums[1:, :] - sums[:-1, :]) / sizes[:, None]
    residuals = offsets - xp.take(means, piece, axis=0)
    steps = (anchors[1:, :] - anchors[:-1, :]) + (means[1:, :] - means[:-1, :])
    return steps, xp.sum(residuals * residuals)


@compiled
def _fits(
    steps: Array, within: Array, points: Array, penalties: Array, *, n: int, count: int, prune: bool
) -> tuple[Path, Array]:
    xp, (*batch, m) = namespace(steps), points.shape
    order = xp.argsort(points, axis=-1)
    ordered = xp.take_along_axis(points, order, axis=-1)
    sizes = astype(segment_lengths(ordered, n), steps.dtype)
    costs = segment_costs(squared_distances(steps @ steps.mT), sizes)[0]
    # A cut is the number of pieces before a change, and m + 1 for none.
    changes, none = arange(0, count + 1, order, order.dtype)[:, None], m + 1
    kept = (order[..., None, :] < changes) & (ordered[..., None, :] < n)
    cuts = xp.sort(xp.where(kept, arange(1, none, order, order.dtype), none), axis=-1)[..., :count]
    if prune:
        # Past the number of candidates found, the first k are all there are.
        best = best_path(costs, count)
        cuts = xp.where(xp.isfinite(best.cost)[..., None], best.points, cuts)

    def at_cuts(values: Array, filler: float) -> Array:
        index = xp.reshape(cuts - 1, (*batch, (count + 1) * count))
        taken = xp.take_along_axis(pad(values, after=1, value=filler), index, axis=-1)
        return xp.reshape(taken, cuts.shape)

    path = Path(at_cuts(ordered, n), within[..., None] + total_cost(costs, cuts))
    return path, at_cuts(xp.take_along_axis(penalties, order, axis=-1), 0.0)
