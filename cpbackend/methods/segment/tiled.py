"""The search of a long panel, in memory linear in its length.

It takes the rows a tile at a time. Each tile meets the earlier rows at which a segment may still
start, and then the recursion runs within it. A start is pruned once another is sure to be better
whatever follows: by the test of Killick, Fearnhead and Eckley (2012), or by the cost's own.

With a count there is a level for each number of segments, and with a penalty there is one.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    cond,
    full,
    is_traced,
    namespace,
    pad,
    scan,
    tree_map,
    zeros,
)
from cpbackend.backend.ranges import Index
from cpbackend.methods.segment.dense import by_length
from cpbackend.methods.segment.models.cost import Cost, Sums, Tile
from cpbackend.solvers.bellman import Level, better, cheapest, penalised_level


class _Starts(NamedTuple):
    """Rows at which the last segment may start, in order along each last axis."""

    row: Array
    before: Array  #: the cost of the rows before, on each level
    heads: Sums  #: of the segments from there to the end of the last tile
    cost: Array  #: of those segments
    expiry: Array  #: the first last row for which it is known not to be the best start


class _Meeting(NamedTuple):
    """What a tile has found among the starts that it has met, latest first."""

    tails: Sums
    best: Level  #: ``(levels, side)``


@dataclass(frozen=True)
class TiledSearch:
    cost: Cost
    n: int
    min_size: int
    levels: int
    penalty: Array | None
    #: What is added to a segment's cost, by its length. It rules pruning out.
    gains: Array | None
    #: The rows in a tile, and the starts that it meets at once.
    side: int
    width: int

    def run(self, Y: Array) -> Level:
        """The levels of one ``(d, n)`` panel: ``(levels, n)``.

        With a count, the last level holds only at the last row.
        """
        entering = pad(zeros(1, Y), after=self.levels - 1, value=inf)[:, None]
        return (self._in_place if is_traced(Y) else self._compacting)(Y, entering)

    def _compacting(self, Y: Array, entering: Array) -> Level:
        """Keeps only the starts that are left, so the time follows their number."""
        xp, n = namespace(Y), Y.shape[-1]
        live, filled = None, []
        for first in range(0, n, self.side):
            stop = min(first + self.side, n)
            tile = self.cost.tile(Y[:, first:stop])
            meeting, parts = self._unmet(tile), []
            for high in range(0 if live is None else live.row.shape[0], 0, -self.width):
                some = _between(live, max(0, high - self.width), high)
                meeting, some = self._meet(first, meeting, some)
                parts.append(some)
            level, entering, born = self._fill(first, tile, meeting.best, entering)
            live = tree_map(lambda *x: xp.concat(x, axis=-1), *reversed(parts), born)
            live = self._survivors(live, entering, stop)
            filled.append(level)
        return tree_map(lambda *x: xp.concat(x, axis=-1), *filled)

    def _in_place(self, Y: Array, entering: Array) -> Level:
        """Keeps every shape fixed for a trace, and skips the tiles before the first live start."""
        xp, (d, n), side = namespace(Y), Y.shape, self.side
        size = -(-n // side)
        tiles = xp.moveaxis(xp.reshape(pad(Y, after=size * side - n), (d, size, side)), 1, 0)
        latest_first = xp.flip(arange(0, size, Y))

        def step(state: tuple[_Starts, Array], given: tuple[Array, Array]) -> tuple[tuple, Level]:
            (live, entering), (index, rows) = state, given
            first, tile = index * side, self.cost.tile(rows)
            oldest = xp.min(xp.where(xp.any(live.expiry > first, axis=-1), latest_first, size))

            def visit(meeting: _Meeting, source: tuple[Array, _Starts]) -> tuple[_Meeting, _Starts]:
                needed, some = source
                return cond(
                    needed, lambda: self._meet(first, meeting, some), lambda: (meeting, some)
                )

            needed = (oldest <= latest_first) & (latest_first < index)
            meeting, live = scan(visit, self._unmet(tile), (needed, live))
            level, entering, born = self._fill(first, tile, meeting.best, entering)
            here = latest_first == index
            live = tree_map(
                lambda new, old: xp.where(xp.reshape(here, (-1,) + (1,) * new.ndim), new, old),
                born,
                live,
            )
            return (
                self._expiring(live, self._beaten(live, entering), first + side),
                entering,
            ), level

        # Only the shapes of this first tile are used, so the compiler drops its work.
        tile = self.cost.tile(tiles[0, ...])
        born = self._fill(0, tile, self._unmet(tile).best, entering)[2]
        unborn = tree_map(lambda x: zeros((size, *x.shape), x), born)
        filled = scan(step, (unborn, entering), (xp.flip(latest_first), tiles))[1]
        return tree_map(
            lambda x: xp.reshape(xp.moveaxis(x, 0, 1), (self.levels, -1))[:, :n], filled
        )

    def _unmet(self, tile: Tile) -> _Meeting:
        shape, index = (self.levels, tile.costs.shape[-1]), arange(0, 0, tile.costs)
        return _Meeting(tile.tails, Level(full(shape, inf, tile.costs), zeros(shape, index)))

    def _meet(self, first: Index, meeting: _Meeting, some: _Starts) -> tuple[_Meeting, _Starts]:
        """Try ``some`` starts for each row of the tile that begins at row ``first``."""
        xp = namespace(some.cost)
        costs, heads, tails = self.cost.across(some.heads, meeting.tails)
        found = self._on_each_level(self._criteria(costs, first, some.row), some.before, first)
        start = xp.reshape(xp.take(some.row, xp.reshape(found.start, (-1,))), found.start.shape)
        heads, cost = tree_map(lambda x: xp.asarray(x, copy=True), (heads, costs[-1, :]))
        best = better(Level(found.cost, start), meeting.best)
        return _Meeting(tails, best), some._replace(heads=heads, cost=cost)

    def _on_each_level(self, criteria: Array, before: Array, first: Index) -> Level:
        """`cheapest`. Of several levels, the first has one start and the last has one end."""
        xp, side = namespace(before), criteria.shape[0]
        full_levels = before if self.levels < 3 else before[1:-1, :]
        found = scan(lambda _, prior: (None, cheapest(criteria, prior)), None, full_levels)[1]
        if self.levels < 3:
            return found
        end = xp.minimum(arange(self.n - 1, self.n, before) - first, side - 1)
        opening = cheapest(criteria[None, :, :1], before[:1, :1])
        closing = cheapest(xp.take(criteria, end, axis=0)[None, ...], before[-1:, :])
        closing = tree_map(lambda x: xp.broadcast_to(x, (1, side)), closing)
        return tree_map(lambda *x: xp.concat(x), opening, found, closing)

    def _fill(
        self, first: Index, tile: Tile, known: Level, entering: Array
    ) -> tuple[Level, Array, _Starts]:
        """The tile's levels, the cost of entering the next tile, and its rows as starts."""
        xp, side = namespace(entering), tile.costs.shape[-1]
        rows = first + arange(0, side, entering)
        costs, known = (
            self._criteria(tile.costs, first, rows),
            Level(known.cost, known.start - first),
        )

        def add_segment(fewer: Array, given: tuple[Level, Array]) -> tuple[Array, Level]:
            level = better(given[0], cheapest(costs, xp.concat([given[1], fewer[:-1]])))
            return level.cost, level

        if self.penalty is None:
            level = scan(add_segment, full(side, inf, costs), (known, entering))[1]
            after = pad(level.cost[:-1, :], before=1, axis=0, value=inf)
        else:
            level = penalised_level(costs, entering, known, self.penalty)
            after = level.cost + self.penalty
        before = xp.concat([entering, after[:, :-1]], axis=-1)
        born = _Starts(rows, before, tile.heads, tile.costs[-1, :], xp.full_like(rows, self.n))
        return Level(level.cost, level.start + first), after[:, -1:], born

    def _criteria(self, costs: Array, first: Index, starts: Array) -> Array:
        """The ``costs`` of segments that end from row ``first`` on, with what their lengths add."""
        if self.gains is None and self.min_size == 1:
            return costs
        stops = (first + arange(1, costs.shape[0] + 1, costs))[:, None]
        if self.gains is not None:
            costs = costs + by_length(self.gains, stops - starts)
        return namespace(costs).where(starts > stops - self.min_size, inf, costs)

    def _beaten(self, starts: _Starts, entering: Array) -> Array:
        """Whether it is better, on each level, to start anew after the tile than to go on."""
        hopeless = starts.before == inf
        if self.gains is not None:
            return hopeless
        return hopeless | (starts.before + starts.cost[..., None, :] > entering)

    def _expiring(self, starts: _Starts, beaten: Array, stop: Index) -> _Starts:
        """What beats a start cannot take over until its own segment is long enough."""
        xp, soon = namespace(beaten), stop + self.min_size - 1
        is_news = xp.all(beaten, axis=-2) & (starts.expiry > soon)
        return starts._replace(expiry=xp.where(is_news, soon, starts.expiry))

    def _survivors(self, starts: _Starts, entering: Array, stop: int) -> _Starts:
        xp, size = namespace(entering), starts.row.shape[0]
        beaten = self._beaten(starts, entering)
        if self.gains is None:
            old = max(0, size - 3 * self.side)  # the test is quadratic, so it takes the latest
            recent = _between(starts, old, size)
            dominated = self.cost.dominated(recent.heads, recent.before + recent.cost)
            if dominated is not None:
                beaten = beaten | pad(dominated, before=old, value=False)
        starts = self._expiring(starts, beaten, stop)
        alive = starts.expiry > stop
        if self.cost.needs_every_row:
            return _between(starts, int(xp.argmax(xp.astype(alive, xp.int8))), size)
        kept = xp.argsort(xp.astype(~alive, xp.int8))[: int(xp.count_nonzero(alive))]
        return tree_map(lambda x: xp.take(x, kept, axis=-1), starts)


def _between(starts: _Starts | None, low: int, high: int) -> _Starts:
    return tree_map(lambda x: x[..., low:high], starts)
