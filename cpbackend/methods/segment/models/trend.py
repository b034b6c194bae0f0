"""A line in each segment and series: the sum of squares about it. The lines need not meet."""

from math import inf
from typing import NamedTuple

from cpbackend.backend import Array, arange, namespace, prefix_sum
from cpbackend.methods.segment.models.cost import Roughness, Summed, typical
from cpbackend.stats.costs import pair_sums

#: A cost under this many roundings of the terms that cancel in it counts as zero.
_ROUNDINGS = 64


class Line(NamedTuple):
    length: Array
    last: Array
    offset: Array  #: the mean, less the last value
    slope: Array
    squares: Array  #: about the line


class Trend(Summed):
    name = "trend"
    least = 2
    parameters = 2
    takes_distances = True

    def single(self, y: Array, one: Array) -> Line:
        zero = namespace(y).zeros_like(y)
        return Line(one, y, zero, zero, zero)

    def join(self, a: Line, b: Line) -> Line:
        """The slope is a weighted mean of three: each part's, and that between their centres.

        Their scatter is what the join adds to the squares, so a steep trend cancels in no sum.
        """
        length, gap = a.length + b.length, (b.last - a.last) + (b.offset - a.offset)
        between = gap * (2 / length)
        a_weight, b_weight = _spread(a.length), _spread(b.length)
        weight = a.length * b.length * length / 4
        a_off, b_off = a.slope - between, b.slope - between
        shift = (a_weight * a_off + b_weight * b_off) / (a_weight + b_weight + weight)
        added = a_weight * (a_off - shift) ** 2 + b_weight * (b_off - shift) ** 2
        squares = a.squares + b.squares + added + weight * shift**2
        last = namespace(gap).broadcast_to(b.last, gap.shape)
        return Line(length, last, b.offset - gap * (a.length / length), between + shift, squares)

    def evaluate(self, sums: Line) -> Array:
        return sums.squares

    def bic(self, roughness: Roughness, d: Array) -> Array:
        """A second difference has six times the noise's variance. Rounding counts as noise."""
        xp = namespace(d)
        noise = xp.maximum(typical(roughness(2)) / 6, xp.finfo(d.dtype).eps * typical(roughness(1)))
        return super().bic(roughness, d) * noise / d

    def from_distances(self, distances: Array) -> Array:
        """For centred times w, ``|Σ w y|² = -Σ w[i] w[j] distances[j, i]`` over the pairs.

        Each further running sum weights a pair by how far it is from one end of the segment.
        """
        xp, pairs = namespace(distances), pair_sums(distances)
        rows = arange(0, pairs.shape[-1], pairs, pairs.dtype)
        length = rows[:, None] - rows + 1
        half = (length - 1) / 2
        from_first = xp.flip(prefix_sum(xp.flip(pairs, axis=-1), axis=-1), axis=-1) - pairs
        from_last, from_both = prefix_sum(pairs) - pairs, prefix_sum(from_first) - from_first
        explained = from_both + half * (half * pairs - from_first - from_last)
        divisor = xp.maximum(length, 2.0)  # a 0 would put NaN in the derivative, even if unused
        flat = pairs / divisor
        costs = flat - explained / _spread(divisor)
        exact = (length < 3) | (costs < _ROUNDINGS * xp.finfo(costs.dtype).eps * flat)
        return xp.where(length > 0, xp.where(exact, 0.0, costs), inf)


def _spread(length: Array) -> Array:
    """The sum of squares of so many successive times about their mean."""
    return length * (length * length - 1) / 12
