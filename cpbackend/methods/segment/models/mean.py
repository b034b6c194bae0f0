"""A constant in each segment: the sum of squares about the segment's mean."""

from math import inf
from typing import NamedTuple

from cpbackend.backend import Array, arange, full, namespace, prefix_sum
from cpbackend.methods.segment.models.cost import Roughness, Summed, Tile, typical
from cpbackend.stats.costs import (
    gram_of_steps,
    opening_costs,
    pair_sums,
    segment_costs,
    squared_distances,
)


class Scatter(NamedTuple):
    """A mean is kept as an offset from the segment's last value, so a level takes no digits."""

    length: Array
    last: Array
    offset: Array
    squares: Array  #: about the mean

    def gap(self, later: "Scatter") -> Array:
        """This mean less that of a ``later`` segment."""
        return (self.last - later.last) + (self.offset - later.offset)


class Scattered(Summed):
    """The sums of a cost that needs only means and variances (Chan, Golub and LeVeque)."""

    def single(self, y: Array, one: Array) -> Scatter:
        zero = namespace(y).zeros_like(y)
        return Scatter(one, y, zero, zero)

    def join(self, a: Scatter, b: Scatter) -> Scatter:
        length, gap = a.length + b.length, a.gap(b)
        shift = gap * (a.length / length)
        last = namespace(gap).broadcast_to(b.last, gap.shape)
        return Scatter(
            length, last, b.offset + shift, a.squares + b.squares + shift * gap * b.length
        )


class Mean(Scattered):
    """`tile`, `across` and `opening` only do by matrix products what `Summed` would do."""

    name = "mean"
    takes_distances = True
    by_series = False

    def evaluate(self, sums: Scatter) -> Array:
        return sums.squares

    def bic(self, roughness: Roughness, d: Array) -> Array:
        return super().bic(roughness, d) * typical(roughness(1)) / (2 * d)

    def from_distances(self, distances: Array) -> Array:
        return segment_costs(distances, full(distances.shape[-1], 1.0, distances))[0]

    def dominated(self, heads: Scatter, totals: Array) -> Array | None:
        """Functional pruning of one series (Maidstone, Hocking, Rigaill and Fearnhead 2017).

        With the mean μ, a head would reach ``total + length * (μ - mean)²``. Rows to come add the
        same to all, so a head that is the least at no μ is never the best. It beats a later one
        on an interval. It is dominated if these intervals share no point, or only points at which
        one earlier head is as good.
        """
        if heads.last.shape[0] > 1:
            return None
        xp, (length, last, offset, _) = namespace(totals), (x[0, :] for x in heads)
        mean = (last - last[-1]) + offset
        apart, gap = length[:, None] - length, mean[:, None] - mean  # [earlier, later]
        ordered, shift = apart > 0, gap * length / apart
        slack = totals[:, None, :] - totals[:, :, None] + shift * gap * length[:, None]
        radius = xp.where(slack >= 0, xp.sqrt(xp.abs(slack / apart)), -inf)
        centre = mean[:, None] + shift
        low, high = centre - radius, centre + radius
        lowest = xp.max(xp.where(ordered, low, -inf), axis=-1)[:, None, :]
        highest = xp.min(xp.where(ordered, high, inf), axis=-1)[:, None, :]
        covered = xp.any(ordered & (low <= lowest) & (highest <= high), axis=-2)
        return covered | (lowest > highest)[:, 0, :]

    def tile(self, Y: Array) -> Tile:
        costs = self.from_distances(squared_distances(gram_of_steps(Y.mT)))
        return _tile(Y, full((1, Y.shape[-1]), 1.0, Y), costs)

    def across(self, heads: Scatter, tails: Scatter) -> tuple[Array, Scatter, Scatter]:
        """A cost is both squares plus ``|gap|² / (1 / length + 1 / length)``: of low rank above."""
        xp, anchor = namespace(tails.last), tails.last[:, :1]  # it lies in all these segments

        def factors(part: Scatter) -> tuple[Array, Array, Array, Array]:
            mean, share = part.last - anchor, 1 / part.length
            mean += part.offset
            own = xp.sum(mean * mean, axis=0, keepdims=True) + part.squares * share
            return mean, share, own, xp.ones_like(own)

        (a, a_share, a_own, a_one), (b, b_share, b_own, b_one) = factors(heads), factors(tails)
        left = xp.concat([-2 * b, b_one, b_own, b_share, tails.squares])
        costs = left.mT @ xp.concat([a, a_own, a_one, heads.squares, a_share])
        costs /= b_share.mT + a_share
        whole, gap = Scatter(*(x[:, -1:] for x in tails)), a - b[:, -1:]
        gained = xp.sum(gap * gap, axis=0, keepdims=True) / (a_share + b_share[:, -1:])
        length, last = heads.length + whole.length, xp.broadcast_to(whole.last, gap.shape)
        gap *= heads.length / length
        gap += whole.offset
        return costs, Scatter(length, last, gap, heads.squares + whole.squares + gained), tails

    def opening(self, Y: Array) -> Array:
        return opening_costs(Y.mT)


class WeightedMean(Mean):
    """A row of weight w counts as w equal rows. The weights come as one more series, the last."""

    opening = Summed.opening

    def singles(self, Y: Array) -> Scatter:
        weights = Y[..., -1:, :]  # the rows that pad a tile have none
        return self.single(Y[..., :-1, :], namespace(Y).where(weights == 0, 1.0, weights))

    def table(self, distances: Array, weights: Array) -> Array:
        """`from_distances`. No length is a difference of sums, which would lose a light row."""
        xp, rows = namespace(distances), arange(0, distances.shape[-1], distances)
        inside, column = rows[:, None] >= rows, weights[..., None]
        lengths = xp.where(inside, prefix_sum(xp.where(inside, column, 0.0)), 1.0)
        return xp.where(inside, pair_sums(distances * column * column.mT) / lengths, inf)

    def tile(self, Y: Array) -> Tile:
        weights, Y, _, _ = self.singles(Y)
        costs = self.table(squared_distances(gram_of_steps(Y.mT)), weights[..., 0, :])
        return _tile(Y, weights, costs)


def _tile(Y: Array, weights: Array, costs: Array) -> Tile:
    xp, opening, closing = namespace(Y), Y - Y[..., :1], Y - Y[..., -1:]
    length = prefix_sum(weights, axis=-1)
    offset = prefix_sum(opening * weights, axis=-1) / length - opening
    tails = Scatter(length, Y, offset, costs[..., None, :, 0])
    length, sums = (
        xp.flip(prefix_sum(xp.flip(x, axis=-1), axis=-1), axis=-1)
        for x in (weights, closing * weights)
    )
    last = xp.broadcast_to(Y[..., -1:], Y.shape)
    return Tile(costs, tails, Scatter(length, last, sums / length, costs[..., -1:, :]))
