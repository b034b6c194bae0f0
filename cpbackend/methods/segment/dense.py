"""Exact partitions from the n x n table of costs, for a wide panel or a short one."""

from math import inf

from cpbackend.backend import Array, arange, compiled, full, namespace
from cpbackend.solvers.bellman import Path, best_path, total_cost
from cpbackend.stats.costs import second_differences, segment_costs, squared_distances


@compiled
def dense_path(
    distances: Array, gains: Array | None, covariance: Array | None, *, count: int, min_size: int
) -> Path:
    """The best partitions and their residual sums of squares, from `squared_distances`.

    Each cost is first rid of what noise is expected to add to it: noise with a ``covariance``
    over time, or that whose segments have these ``gains``, by their length.
    """
    xp, n = namespace(distances), distances.shape[-1]
    ones = full(n, 1.0, distances)
    costs, lengths = segment_costs(distances, ones)
    criterion = costs
    if covariance is not None:
        expected = squared_distances(second_differences(covariance))
        criterion = segment_costs(distances - expected, ones)[0]
    if gains is not None:
        rows = arange(0, n, distances)
        criterion = criterion + by_length(gains, rows[:, None] - rows + 1)
    if min_size > 1:
        criterion = xp.where(lengths < min_size, inf, criterion)
    path = best_path(criterion, count)
    return path if criterion is costs else Path(path.points, total_cost(costs, path.points))


def by_length(values: Array, lengths: Array) -> Array:
    """``values[..., lengths - 1]``, and the first value for a length that is out of range."""
    xp = namespace(values)
    index = xp.where((lengths > 0) & (lengths <= values.shape[-1]), lengths - 1, 0)
    taken = xp.take(values, xp.reshape(index, (-1,)), axis=-1)
    return xp.reshape(taken, (*values.shape[:-1], *lengths.shape))
