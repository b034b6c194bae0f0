"""The search of the n x n table of costs, for a wide panel or a short one."""

from math import inf

from cpbackend.backend import Array, arange, compiled, full, namespace, zeros
from cpbackend.solvers.bellman import (
    Level,
    Path,
    best_path,
    penalised_level,
    penalised_path,
    segment_ends,
    total_cost,
)


@compiled
def dense_path(
    costs: Array, added: Array | None, penalty: Array | None, *, count: int | None, min_size: int
) -> Path:
    """The best partitions by ``costs + added``, with their plain ``costs``."""
    xp, (*batch, n, _) = namespace(costs), costs.shape
    criteria = costs if added is None else costs + added
    if min_size > 1 or added is not None:
        criteria = xp.where(lengths(costs) < min_size, inf, criteria)
    if count is None:
        nothing = Level(full((*batch, n), inf, costs), zeros((*batch, n), arange(0, 0, costs)))
        level = penalised_level(criteria, zeros((*batch, 1), costs), nothing, penalty)
        return penalised_path(level.cost, segment_ends(level.start, n // min_size), penalty)
    path = best_path(criteria, count)
    return path if added is None else Path(path.points, total_cost(costs, path.points))


def lengths(table: Array) -> Array:
    """The number of rows in each segment of a table."""
    rows = arange(0, table.shape[-1], table)
    return rows[:, None] - rows + 1


def by_length(values: Array, lengths: Array) -> Array:
    """``values[..., lengths - 1]``, and the first value for a length that is out of range."""
    xp = namespace(values)
    index = xp.where((lengths > 0) & (lengths <= values.shape[-1]), lengths - 1, 0)
    taken = xp.take(values, xp.reshape(index, (-1,)), axis=-1)
    return xp.reshape(taken, (*values.shape[:-1], *lengths.shape))
