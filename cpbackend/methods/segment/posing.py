"""From a panel to what a search takes: series prepared for their cost, or a table of costs."""

from functools import partial
from math import log, prod
from typing import Literal, NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    astype,
    compiled,
    engine,
    full,
    namespace,
    pad,
    reduce_columns,
    scan,
    widen,
    zeros,
)
from cpbackend.methods.segment.dense import by_length, lengths
from cpbackend.methods.segment.models import Cost, Mean, Rbf
from cpbackend.methods.segment.models.cost import Roughness
from cpbackend.methods.segment.models.mean import WeightedMean
from cpbackend.methods.segment.models.rbf import gamma_of_series, gamma_of_table, without_rounding
from cpbackend.stats.costs import second_differences, squared_distances, step_gram, summary_rounding
from cpbackend.stats.noise import (
    autocovariance,
    banded_autocovariance,
    gram_distances,
    lag_count,
    mean_square_gain,
)
from cpbackend.stats.summary import Summary, prefers_gram

Source = Array | ColumnSource | Summary
#: A name, or the covariance over time of one panel's noise.
NoiseOption = Literal["white", "auto"] | Array

#: The arrays that `Summed.tile` holds at once, each with a value for every series and segment.
_TILE_ARRAYS = 16


class Goal(NamedTuple):
    """The checked arguments of `segment`. One of ``n_changes`` and ``penalty`` is None."""

    cost: Cost
    n_changes: int | None
    penalty: float | Literal["bic"] | None
    min_size: int
    gamma: float | None
    noise: NoiseOption
    weights: Array = None  #: of the rows, for a `WeightedMean`


class Setting(NamedTuple):
    """What posing a problem has found out, each ``(...)`` or None."""

    penalty: Array = None
    gamma: Array = None
    offset: Array = None  #: to add to the total cost
    refused: Array = None  #: how often the cost refused the data
    #: The sum of the squared steps. NaN, overflow and underflow show in it, if not in the costs.
    witness: Array = None
    blurred: Array = None


def as_series(Y: Array, goal: Goal) -> tuple[Array, Array | None, Setting]:
    """The ``(..., d, n)`` series to search, and what is added to a segment's cost by its length."""
    Y = widen(Y)
    xp, (*batch, n, d), gains = namespace(Y), Y.shape, None
    if goal.noise == "auto":
        gains = _excess_gains(autocovariance(Y), n=n)
    series, setting = Y.mT, Setting()
    if goal.n_changes is None or not isinstance(goal.cost, Mean):  # else its path is a witness
        series, setting = _prepared(series, cost=goal.cost)
    if isinstance(goal.cost, Rbf):
        gamma = gamma_of_series(series) if goal.gamma is None else full(tuple(batch), goal.gamma, Y)
        series, setting = series * xp.sqrt(gamma)[..., None, None], setting._replace(gamma=gamma)
    penalty = _penalty(goal, partial(_roughness, series), full(tuple(batch), d, Y), n)
    if goal.weights is not None:
        series = xp.concat([series, xp.broadcast_to(goal.weights, (*batch, 1, n))], axis=-2)
    return series, gains, setting._replace(penalty=penalty)


def as_table(Y: Source, goal: Goal) -> tuple[Array, Array | None, Setting]:
    """The table of costs and the table of what is added to them, from one pass over ``Y``."""
    cost = goal.cost
    if not cost.takes_distances:
        costs, rough, d, setting = reduce_columns(_table_of_block, Y, cost=cost)
        penalty = _penalty(goal, rough.__getitem__, d, costs.shape[-1])
        return costs, None, setting._replace(penalty=penalty)
    is_mean = isinstance(cost, Mean)
    steps, d = step_gram(Y, precise=not (is_mean and prefers_gram(Y)))
    xp, distances = namespace(steps), compiled(squared_distances)(steps)
    setting = Setting(witness=xp.sum(xp.linalg.diagonal(steps), axis=-1))
    if isinstance(cost, Rbf):
        floor = summary_rounding(Y) if isinstance(Y, Summary) else xp.zeros_like(d)
        distances, rounding = without_rounding(distances, floor)
        gamma = gamma_of_table(distances) if goal.gamma is None else xp.full_like(d, goal.gamma)
        distances, rounding = (x * gamma[..., None, None] for x in (distances, rounding))
        setting = setting._replace(gamma=gamma, blurred=cost.is_blurred(distances, rounding))
    penalty = _penalty(goal, partial(_roughness_of_table, distances), d, distances.shape[-1])
    if isinstance(cost, WeightedMean):
        return cost.table(distances, goal.weights), None, setting._replace(penalty=penalty)
    costs = _from_distances(distances, cost=cost)
    return costs, _less_noise(distances, d, goal), setting._replace(penalty=penalty)


def _penalty(goal: Goal, roughness: Roughness, d: Array, n: int) -> Array | None:
    if goal.penalty == "bic" and (w := goal.weights) is not None:
        # A step has the variance of both its rows.
        return log(n) * goal.cost.bic(lambda _: 2 * roughness(1) / (1 / w[1:] + 1 / w[:-1]), d)
    if goal.penalty == "bic":
        return log(n) * goal.cost.bic(roughness, d)
    if goal.penalty is None:
        return None
    xp = namespace(d)
    return xp.full_like(d, min(goal.penalty, float(xp.finfo(d.dtype).max)))


def _roughness(series: Array, order: int) -> Array:
    xp = namespace(series)
    return xp.sum(xp.diff(series, n=order, axis=-1) ** 2, axis=-2)


def _roughness_of_table(distances: Array, order: int) -> Array:
    steps, skips = (namespace(distances).linalg.diagonal(distances, offset=-k) for k in (1, 2))
    return steps if order == 1 else abs(2 * (steps[..., 1:] + steps[..., :-1]) - skips)


@compiled
def _prepared(series: Array, *, cost: Cost) -> tuple[Array, Setting]:
    xp, steps = namespace(series), series[..., 1:] - series[..., :-1]
    witness = xp.sum(steps * steps, axis=(-2, -1))  # a dot product would wake the threads of BLAS
    ready, offset = cost.prepare(series)
    refused = astype(cost.refuses(series), series.dtype)
    return ready, Setting(offset=offset, refused=refused, witness=witness)


def _table_of_block(block: Array, *, cost: Cost) -> tuple[Array, dict, Array, Setting]:
    """A few series at a time. Those of zeros that fill up the last group cost nothing."""
    xp, (*batch, n, d) = namespace(block), block.shape
    series, setting = _prepared(widen(block).mT, cost=cost)
    most = max(1, engine(block).block_size // (_TILE_ARRAYS * prod(batch) * n * n))
    count = -(-d // most)
    size = -(-d // count)
    groups = xp.reshape(pad(series, after=count * size - d, axis=-2), (*batch, count, size, n))
    costs = scan(
        lambda total, group: (total + cost.tile(group).costs, None),
        zeros((*batch, n, n), series),
        xp.moveaxis(groups, -3, 0),
    )[0]
    rough = {order: _roughness(series, order) for order in (1, 2)}
    return costs, rough, full(tuple(batch), d, costs), setting


@compiled
def _from_distances(distances: Array, *, cost: Cost) -> Array:
    return cost.from_distances(distances)


def _less_noise(distances: Array, d: Array, goal: Goal) -> Array | None:
    """What rids each segment's sum of squares of what noise is expected to put there."""
    n = distances.shape[-1]
    if not isinstance(goal.noise, str):
        covariance = goal.noise * d[..., None, None]
        expected = compiled(squared_distances)(second_differences(covariance))
        return -_from_distances(expected, cost=goal.cost)
    if goal.noise == "white":
        return None
    # Up to each row's own norm, which cancels, a Gram matrix is minus half the distances.
    lagged = gram_distances(distances.mT / -2, lags=lag_count(n))
    return by_length(_excess_gains(banded_autocovariance(lagged), n=n), lengths(distances))


@compiled
def _excess_gains(autocovariance: Array, *, n: int) -> Array:
    """What fitting a mean to L points takes off this noise, beyond what it takes off white."""
    return mean_square_gain(autocovariance, n) - autocovariance[..., :1]
