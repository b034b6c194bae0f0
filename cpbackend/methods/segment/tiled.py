"""Exact partitions of a long panel, in memory linear in its length.

The table of costs is made one square tile at a time, each by one matrix product, and is used for
every number of changes while it is in the cache.
"""

from math import inf
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    fori_loop,
    full,
    namespace,
    pad,
    scan,
    tree_map,
    zeros,
)
from cpbackend.backend.ranges import Index
from cpbackend.methods.segment.dense import by_length
from cpbackend.solvers.bellman import Level, cheapest, shifted
from cpbackend.stats.costs import anchored_sums, gram_of_steps, segment_costs, squared_distances


class _Reach(NamedTuple):
    """How far the search for the starts of one tile's segments has gone back."""

    best: Level  #: ``(levels, side)``
    sums: Array  #: of the rows passed, less the tile's first row
    squares: Array


def tiled_levels(
    Y: Array, opening: Array, extra: Array | None, *, count: int, side: int, reach: int
) -> Level:
    """The levels with 2 to ``count`` segments of one ``(n, d)`` panel: ``(count - 1, n)``.

    ``opening`` is the level with one. A segment of length L costs ``extra[L - 1]`` more than its
    sum of squares, and that is 0 from ``L = reach`` on.
    """
    xp, (n, d) = namespace(Y), Y.shape
    size = -(-n // side)
    side = -(-n // size)
    tiles = xp.reshape(pad(Y, after=size * side - n, axis=0), (size, side, d))
    opening = pad(opening, after=size * side - n, value=inf)[None, :]
    rows, ones = arange(0, side, Y), full((side, 1), 1.0, Y)
    spans = rows[:, None] - rows + 1
    negated_spans = -astype(spans, Y.dtype)

    def with_extra(costs: Array, gap: Index) -> Array:
        """For segments that start ``gap`` tiles before the one they end in."""
        if extra is None or (isinstance(gap, int) and (gap - 1) * side + 2 >= reach):
            return costs
        return costs + by_length(extra, spans + gap * side)

    def from_earlier_tiles(index: Index, before: Array) -> Level:
        tile = tiles[index, ...]
        anchor = tile[:1, :]  # it lies in every one of these segments
        sums, squares = anchored_sums(tile, anchor)
        right = xp.concat([2 * sums, xp.vecdot(sums, sums)[:, None], ones], axis=1)

        def go_back(step: Index, state: _Reach) -> _Reach:
            source = index - 1 - step
            back, back_squares = anchored_sums(xp.flip(tiles[source, ...], axis=0), anchor)
            back = xp.flip(back, axis=0) + state.sums
            back_squares = xp.flip(back_squares) + state.squares
            left = xp.concat([back, ones, xp.vecdot(back, back)[:, None]], axis=1)
            # Minus |sum|² / length. The squares depend on one end alone, so they are added apart.
            costs = right @ left.mT
            costs /= negated_spans - (step + 1) * side
            costs = with_extra(costs, step + 1)
            priors = before[:, source, :] + back_squares
            found = scan(lambda _, prior: (None, cheapest(costs, prior)), None, priors)[1]
            found = Level(found.cost + squares, found.start + source * side)
            return _Reach(_better(found, state.best), back[0, :], back_squares[0])

        nothing = Level(full((count - 1, side), inf, Y), zeros((count - 1, side), rows))
        return fori_loop(index, go_back, _Reach(nothing, zeros(d, Y), zeros((), Y))).best

    def fill_tile(index: Index, levels: Level) -> Level:
        fewer = xp.concat([opening, xp.reshape(levels.cost[:-1, ...], (count - 2, size * side))])
        before = xp.reshape(shifted(fewer), (count - 1, size, side))
        distances = squared_distances(gram_of_steps(tiles[index, ...]))
        costs = with_extra(segment_costs(distances, ones[:, 0])[0], 0)

        def add_segment(inside: Array, known: tuple[Level, Array]) -> tuple[Array, Level]:
            earlier, entering = known
            found = cheapest(costs, xp.concat([entering, inside]))
            level = _better(earlier, Level(found.cost, found.start + index * side))
            return level.cost[:-1], level

        known = from_earlier_tiles(index, before), before[:, index, :1]
        filled = scan(add_segment, before[0, index, 1:], known)[1]
        here = (arange(0, size, Y) == index)[:, None]
        return tree_map(lambda new, old: xp.where(here, new[:, None, :], old), filled, levels)

    shape = (count - 1, size, side)
    levels = fori_loop(size, fill_tile, Level(full(shape, inf, Y), zeros(shape, rows)))
    return tree_map(lambda x: xp.reshape(x, (count - 1, -1))[:, :n], levels)


def _better(earlier: Level, later: Level) -> Level:
    xp, first = namespace(earlier.cost), earlier.cost <= later.cost
    return Level(*(xp.where(first, a, b) for a, b in zip(earlier, later, strict=True)))
