"""Any change in distribution: the scatter of the rows in the space of a Gaussian kernel.

Two rows lie ``2 - 2 exp(-gamma |x - y|²)`` apart there, squared, and a segment costs the sum of
that over its pairs, over its length. This cost sees series that are scaled so that gamma is 1.
"""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    compiled,
    full,
    like,
    median,
    namespace,
    pad,
    prefix_sum,
    scan,
    zeros,
)
from cpbackend.methods.segment.models.cost import Cost, Roughness, Tile, typical
from cpbackend.stats.costs import segment_costs

#: The median heuristic looks at all pairs of at most this many rows.
SAMPLE = 1024
#: For more series than this, it takes its distances from a matrix product.
_FEW_SERIES = 16
#: A distance under this many roundings of the norms that cancel in it counts as zero.
_ROUNDINGS = 32
#: A value of the kernel, which is at most 1, is blurred if it is less sure than this.
_SHARP = 0.05


class Pairs(NamedTuple):
    length: Array
    row: Array  #: a head's first, or a tail's last
    #: The sum over its pairs. That of a tail also has its pairs with the heads' rows so far.
    total: Array


class Rbf(Cost):
    name = "rbf"
    takes_distances = True
    needs_every_row = True
    by_series = False

    def bic(self, roughness: Roughness, d: Array) -> Array:
        """As for the mean of one series: the noise might all lie in one direction of the space."""
        return typical(_in_kernel_space(roughness(1)))

    def from_distances(self, distances: Array) -> Array:
        ones = full(distances.shape[-1], 1.0, distances)
        return segment_costs(_in_kernel_space(distances), ones)[0]

    def is_blurred(self, distances: Array, rounding: Array) -> Array:
        """Whether this much ``rounding`` in a table of distances could show in the kernel."""
        xp = namespace(distances)
        doubt = xp.exp(-xp.maximum(distances - rounding, 0.0)) - xp.exp(-distances - rounding)
        return xp.any(doubt > _SHARP, axis=(-2, -1))

    def tile(self, Y: Array) -> Tile:
        xp, length = namespace(Y), arange(1, Y.shape[-1] + 1, Y, Y.dtype)
        costs = self.from_distances(xp.tril(_distances(Y, Y)))
        tails = Pairs(length, Y, costs[..., 0] * length)
        return Tile(costs, tails, Pairs(xp.flip(length), Y, costs[..., -1, :] * xp.flip(length)))

    def across(self, heads: Pairs, tails: Pairs) -> tuple[Array, Pairs, Pairs]:
        xp = namespace(heads.row)
        apart = _in_kernel_space(_distances(tails.row, xp.flip(heads.row, axis=-1)))
        shared = xp.flip(prefix_sum(prefix_sum(apart, axis=-1)), axis=-1) + tails.total[:, None]
        total, length = shared + heads.total, tails.length[:, None] + heads.length
        extended = Pairs(heads.length + tails.length[-1], heads.row, shared[-1, :] + heads.total)
        return total / length, extended, tails._replace(total=shared[:, 0])


@compiled
def gamma_of_series(Y: Array) -> Array:
    """The median heuristic for ``(..., d, n)``."""
    xp = namespace(Y)
    Y = xp.take(Y, _sample(Y), axis=-1)
    if Y.shape[-2] <= _FEW_SERIES:
        return _over_median(_distances(Y, Y))
    Y = Y - median(Y)[..., None]
    norms = xp.sum(Y * Y, axis=-2)
    norms = norms[..., None] + norms[..., None, :]
    distances = norms - 2 * (Y.mT @ Y)
    rounding = _ROUNDINGS * xp.finfo(Y.dtype).eps * norms
    return _over_median(xp.where(distances < rounding, 0.0, distances))


@compiled
def gamma_of_table(distances: Array) -> Array:
    """The median heuristic for a table of squared distances."""
    xp, rows = namespace(distances), _sample(distances)
    lower = xp.take(xp.take(distances, rows, axis=-1), rows, axis=-2)
    return _over_median(lower + lower.mT)


@compiled
def without_rounding(distances: Array, floor: Array) -> tuple[Array, Array]:
    """A table of distances that is 0 for equal rows, and the rounding that it may still hold.

    A distance was summed from the steps between its rows, and those cancel where a row returns.
    In float64 there is room to allow for roundings that all fall the same way.
    """
    xp, n = namespace(distances), distances.shape[-1]
    steps = pad(xp.linalg.diagonal(distances, offset=-1), before=1)
    walked = prefix_sum(xp.tril(xp.broadcast_to(steps[..., None], distances.shape), k=-1))
    share = max(_ROUNDINGS * float(xp.finfo(distances.dtype).eps), n * 2.0**-52)
    rounding = share * walked + floor[..., None, None]
    return xp.where(distances < rounding, 0.0, distances), rounding


def _sample(x: Array) -> Array:
    """One row from each of `SAMPLE` equal stretches, at places that follow no period."""
    n, golden = x.shape[-1], (5**0.5 - 1) / 2
    rows = arange(0, min(n, SAMPLE), x)
    if n <= SAMPLE:
        return rows
    edges = [k * n // SAMPLE for k in range(SAMPLE + 1)]
    places = [edges[k] + int(k * golden % 1 * (edges[k + 1] - edges[k])) for k in range(SAMPLE)]
    return like(places, rows)


def _over_median(distances: Array) -> Array:
    """One over the median distance between rows; if that is 0, between those that differ."""
    xp, (*batch, n, _) = namespace(distances), distances.shape
    ordered = xp.sort(xp.reshape(distances, (*batch, n * n)), axis=-1, stable=False)
    equal = xp.count_nonzero(ordered == 0, axis=-1, keepdims=True)
    skipped = xp.where(equal - n > n * (n - 1) // 2, xp.minimum(equal, n * n - 1), n)
    middle = xp.concat([(skipped + n * n - 1) // 2, (skipped + n * n) // 2], axis=-1)
    centre = xp.mean(xp.take_along_axis(ordered, middle, axis=-1), axis=-1)
    return 1 / xp.where(centre > 0, centre, 1.0)


def _distances(a: Array, b: Array) -> Array:
    """From differences, since in a matrix product one wild row would blur the others."""
    xp = namespace(a)

    def add_series(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        steps = pair[0][..., None] - pair[1][..., None, :]
        steps *= steps
        steps += total
        return steps, None

    nothing = zeros((*a.shape[:-2], a.shape[-1], b.shape[-1]), a)
    return scan(add_series, nothing, (xp.moveaxis(a, -2, 0), xp.moveaxis(b, -2, 0)))[0]


def _in_kernel_space(distances: Array) -> Array:
    return -2 * namespace(distances).expm1(-distances)
