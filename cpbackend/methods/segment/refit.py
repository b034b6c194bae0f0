"""The cost of partitions that are already known, in a form that can be differentiated.

The best partition stays the best under a small change in the data, unless it is tied. So the least
cost has the derivative of that one partition's cost, and the search need not be differentiated.
"""

from functools import partial

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    full,
    namespace,
    pad,
    scan,
    tree_map,
    with_derivative,
    zeros,
)
from cpbackend.methods.segment.models.cost import Summed, Sums
from cpbackend.methods.segment.posing import Goal, Source, as_series, as_table
from cpbackend.solvers.bellman import Path, total_cost
from cpbackend.stats.summary import prefers_gram


def differentiable(path: Path, Y: Source, goal: Goal) -> Path:
    """``path``, whose costs now have their derivatives in ``Y``."""
    if isinstance(Y, ColumnSource):
        return path
    plain = partial(_costs, goal=goal._replace(n_changes=None, penalty=None, noise="white"))
    return Path(path.points, with_derivative(path.cost, plain, Y, path.points))


def _costs(Y: Source, points: Array, *, goal: Goal) -> Array:
    """Of each partition in ``points``, ``(..., m, K)`` and padded with n: ``(..., m)``."""
    cost = goal.cost
    if isinstance(cost, Summed) and not (cost.takes_distances and prefers_gram(Y)):
        series, _, setting = as_series(Y, goal)
        totals = _row_by_row(series, points, cost)
    else:
        table, _, setting = as_table(Y, goal)
        totals = total_cost(table, points)
    return totals if setting.offset is None else totals + setting.offset[..., None]


def _row_by_row(series: Array, points: Array, cost: Summed) -> Array:
    """In memory linear in the input. Each partition keeps the sums of its open segment."""
    xp, singles = namespace(series), cost.singles(series)
    (d, n), fits = xp.broadcast_arrays(*singles)[0].shape[-2:], points.shape[:-1]
    points, one = pad(points, after=1, value=n), full((*fits, d), 1.0, series)

    def add_row(
        state: tuple[Sums, Array, Array], given: tuple[Array, Sums]
    ) -> tuple[tuple[Sums, Array, Array], None]:
        (sums, closed, slot), (row, single) = state, given
        opens = xp.take_along_axis(points, slot, axis=-1) == row
        single = tree_map(lambda x: x[..., None, :] * one, single)
        closed = closed + xp.where(opens, cost.evaluate(sums), 0.0)
        sums = tree_map(partial(xp.where, opens), single, cost.join(sums, single))
        return (sums, closed, slot + astype(opens, slot.dtype)), None

    first = (
        tree_map(lambda x: x[..., None, :, 0] * one, singles),
        0 * one,
        zeros((*fits, 1), points),
    )
    rows = arange(1, n, points), tree_map(lambda x: xp.moveaxis(x[..., 1:], -1, 0), singles)
    sums, closed, _ = scan(add_row, first, rows)[0]
    return xp.sum(closed + cost.evaluate(sums), axis=-1)
