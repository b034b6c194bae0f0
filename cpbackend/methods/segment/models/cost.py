"""What the searches ask of a cost, and the part of it that most costs share.

A cost is never negative, is 0 for a perfect fit, and does not rise when a segment is split. The
last is what pruning rests on.

Costs see series as ``(..., d, n)``, with time last. A table over segments is indexed
``[last row, first row]``, and is infinite above its diagonal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from cpbackend.backend import Array, arange, namespace, tree_map, zeros

#: A named tuple of arrays that describe segments, one along each last axis.
Sums = Any
#: For 1 or 2, the squared norms of the rows' differences of that order: ``(..., n - order)``.
Roughness = Callable[[int], Array]


class Tile(NamedTuple):
    """A stretch of rows, ready to be joined to segments that began before it."""

    costs: Array  #: the table of the segments inside it
    tails: Sums  #: the segments from its first row to each row
    heads: Sums  #: the segments from each row to its last


class Cost(ABC):
    """A stateless description of how well one model fits a segment."""

    #: What ``cost=`` calls it.
    name: str
    #: The fewest rows that determine the model.
    least = 1
    #: The model's parameters for each series.
    parameters = 1
    #: Why `refuses` refuses.
    domain = ""
    #: Whether `from_distances` is defined, so that a summary of the panel is enough.
    takes_distances = False
    #: Whether `across` needs a head for every row, so that only the earliest can be dropped.
    needs_every_row = False
    #: Whether `tile` and `across` hold a value for each series and segment at once.
    by_series = True

    def refuses(self, Y: Array) -> Array:
        """Which problems hold values that the model cannot describe: ``(...)``."""
        return zeros(Y.shape[:-2], Y, namespace(Y).bool)

    def prepare(self, Y: Array) -> tuple[Array, Array]:
        """The series to search, and what to add to the total cost of any partition of them."""
        return Y, zeros(Y.shape[:-2], Y)

    def bic(self, roughness: Roughness, d: Array) -> Array:
        """The penalty of Schwarz's criterion over log n. A change's place is a parameter too."""
        return self.parameters * d + 1

    @abstractmethod
    def tile(self, Y: Array) -> Tile:
        """All the segments of a short stretch."""

    @abstractmethod
    def across(self, heads: Sums, tails: Sums) -> tuple[Array, Sums, Sums]:
        """The cost of each of m heads followed by each of a tile's tails, ``(tails, m)``.

        Then the heads, extended to the tile's end, and the tails, fit for the heads before these.
        """

    def from_distances(self, distances: Array) -> Array:
        """The table of costs from the table of squared distances between rows."""
        raise NotImplementedError

    def dominated(self, heads: Sums, totals: Array) -> Array | None:
        """Which heads, that reach these ``totals``, others beat whatever rows follow; if known."""
        return None


class Summed(Cost):
    """A cost that is a sum over the series, of something that a few sums of a segment give.

    The three abstract methods work element by element. Each field that `join` returns has the
    shape to which that field of its arguments broadcasts.
    """

    @abstractmethod
    def single(self, y: Array, one: Array) -> Sums:
        """The sums of segments that hold the one value ``y``. ``one`` is their length."""

    @abstractmethod
    def join(self, a: Sums, b: Sums) -> Sums:
        """The sums of segment ``a`` followed by segment ``b``."""

    @abstractmethod
    def evaluate(self, sums: Sums) -> Array:
        """One series' cost."""

    def tile(self, Y: Array) -> Tile:
        xp, n = namespace(Y), Y.shape[-1]
        # Entry [k, first] is the segment of k + 1 rows. Those that wrap round are never used.
        band = tree_map(lambda x: x[..., None, :], self.singles(Y))
        for size in _doublings(n):
            longest = _cut(band, slice(size - 1, size), axis=-2)
            rest = _cut(band, slice(0, min(size, n - size)), axis=-2)
            rest = tree_map(lambda x, size=size: xp.roll(x, -size, axis=-1), rest)
            band = tree_map(lambda *x: xp.concat(x, axis=-2), band, self.join(longest, rest))
        first = arange(0, n, Y)
        span = first[:, None] - first
        costs = _entries(xp.sum(self.evaluate(band), axis=-3), xp.abs(span) * n + first)
        tails = tree_map(lambda x: x[..., 0], band)
        heads = tree_map(lambda x: _entries(x, (n - 1 - first) * n + first), band)
        return Tile(xp.where(span < 0, inf, costs), tails, heads)

    def across(self, heads: Sums, tails: Sums) -> tuple[Array, Sums, Sums]:
        joined = self.join(
            tree_map(lambda x: x[..., None, :], heads), tree_map(lambda x: x[..., None], tails)
        )
        costs = self.evaluate(joined)
        xp = namespace(costs)
        return xp.sum(costs, axis=0), tree_map(lambda x: x[..., -1, :], joined), tails

    def opening(self, Y: Array) -> Array:
        """The costs of the first 1, ..., n rows: ``(..., n)``."""
        xp, n, sums = namespace(Y), Y.shape[-1], self.singles(Y)
        for size in _doublings(n):
            longer = self.join(_cut(sums, slice(0, n - size)), _cut(sums, slice(size, n)))
            sums = tree_map(lambda *x: xp.concat(x, axis=-1), _cut(sums, slice(0, size)), longer)
        return xp.sum(self.evaluate(sums), axis=-2)

    def singles(self, Y: Array) -> Sums:
        """The sums of each value on its own."""
        return self.single(Y, zeros((1,) * (Y.ndim - 1) + (Y.shape[-1],), Y) + 1)


def typical(squares: Array) -> Array:
    """The mean of squared differences along the last axis, without those that changes inflate.

    Normal noise exceeds 36 times its median square, 4 standard deviations, once in 19,000. If
    most differences are 0, noise cannot be told from changes, and all count.
    """
    xp, size = namespace(squares), squares.shape[-1]
    if size == 0:
        return zeros(squares.shape[:-1], squares)
    fence = 36 * xp.sort(squares, axis=-1, stable=False)[..., (size - 1) // 2, None]
    kept = (squares <= fence) | (fence == 0)
    count = xp.astype(xp.count_nonzero(kept, axis=-1), squares.dtype)
    return xp.sum(xp.where(kept, squares, 0.0), axis=-1) / count


def _doublings(n: int) -> list[int]:
    return [2**k for k in range((n - 1).bit_length())]


def _cut(sums: Sums, part: slice, axis: int = -1) -> Sums:
    return tree_map(lambda x: x[(..., part) + (slice(None),) * (-1 - axis)], sums)


def _entries(table: Array, index: Array) -> Array:
    """The entries of tables at a flat ``index``."""
    xp, batch = namespace(table), table.shape[:-2]
    taken = xp.take(xp.reshape(table, (*batch, -1)), xp.reshape(index, (-1,)), axis=-1)
    return xp.reshape(taken, (*batch, *index.shape))
