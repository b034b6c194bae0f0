"""The changes that the channels found, merged so that each event is listed once."""

from collections.abc import Sequence
from typing import NamedTuple

from cpbackend.backend import Array, arange, between, namespace, pad, tree_map, while_loop, zeros
from cpbackend.backend.ragged import cells, marked, peaks, picked
from cpbackend.findings import STEP


class Events(NamedTuple):
    """Tables of slots, with a row for each channel or problem. An unused slot has the point n."""

    points: Array
    low: Array  #: the 95% interval
    high: Array
    first: Array  #: the widest range that is at all plausible
    last: Array
    ends: Array  #: the row at which it has settled
    reach: Array  #: the last row of its aftermath
    kinds: Array  #: `STEP` and `BEND`, added
    evidence: Array  #: by how much it exceeds its penalty
    worth: Array  #: the same in Gaussian noise, which measures how large it is
    channels: Array  #: which one saw it best


def merged(parts: Sequence[Events], problems: int, n: int, min_size: int) -> Events:
    """One table for each problem, in time order, from those of its channels."""
    xp, tables, taken = namespace(parts[0].points), [], 0
    for part in parts:
        renamed = part._replace(channels=part.channels + taken)
        tables.append(tree_map(lambda x: xp.reshape(x, (problems, -1)), renamed))
        taken += part.points.shape[0]
    events = _in_order(tree_map(lambda *x: pad(xp.concat(x, axis=1), 0, 1, value=n), *tables), n)

    def step(state: tuple[Array, Array, Events]) -> tuple[Array, Array, Events]:
        """Every other pair of neighbours may merge, so that none is in two."""
        turn, _, a = state
        b = tree_map(lambda x: pad(x[:, 1:], 0, 1, value=n), a)
        is_one, both = _as_one(a, b, min_size)
        is_one = is_one & (b.points < n)
        merges = is_one & ((arange(0, is_one.shape[1], turn) + turn) % 2 == 0)
        a = tree_map(lambda new, old: xp.where(merges, new, old), both, a)
        a = a._replace(points=xp.where(pad(merges[:, :-1], 1), n, a.points))
        return turn + 1, xp.any(is_one), _in_order(a, n)

    start = zeros((), events.points), xp.any(events.points < n), events
    events = while_loop(lambda state: state[1], step, start)[2]
    following = pad(events.points[:, 1:], 0, 1, value=n)
    return events._replace(ends=between(events.ends, events.points, following - 2))


def placed_by(support: Array, events: Events, min_size: int) -> Events:
    """With each abrupt step at the plausible row that has most ``support``, ``(P, n)``."""
    xp, points, (_, n) = namespace(support), events.points, support.shape
    cell, rows = cells(points, n), arange(0, n, points)
    # Each may use half of the room between it and its neighbours.
    before, after = pad(points[:, :-1], 1), pad(points[:, 1:], 0, 1, value=n)
    first = xp.maximum(events.first, (before + points + min_size + 1) // 2)
    last = xp.minimum(events.last, (after + points - min_size) // 2)
    is_open = (rows >= picked(first, cell)) & (rows <= picked(last, cell))
    top, best = peaks(support, xp.where(is_open, cell, points.shape[1]), points.shape[1])
    moves = (events.kinds == STEP) & (events.ends == points) & (top > picked(support, points))
    best = xp.where(moves, best, points)
    low, high = xp.minimum(events.low, best), xp.maximum(events.high, best)
    return events._replace(points=best, low=low, high=high, ends=events.ends + best - points)


def _in_order(events: Events, n: int) -> Events:
    xp, used = namespace(events.points), marked(events.points < n)
    points = xp.where(used < events.points.shape[1], picked(events.points, used), n)
    order = xp.argsort(points, axis=1)
    events = tree_map(lambda x: picked(x, picked(used, order)), events)
    return events._replace(points=picked(points, order))


def _as_one(a: Events, b: Events, min_size: int) -> tuple[Array, Events]:
    """Whether each of ``a`` and the later ``b`` are one event; and that event.

    They are if they could be at the same row, if they are too close, or if b comes while a is
    still under way and does not dwarf it. One channel knows its own changes apart.
    """
    xp, is_own = namespace(a.points), a.channels == b.channels
    near = xp.where(is_own, 1, 2)
    are_alike = 4 * xp.minimum(a.worth, b.worth) > xp.maximum(a.worth, b.worth)
    overlap = (a.last >= b.first) & (b.last >= a.first) & (~is_own | (a.kinds != b.kinds))
    is_close = b.points - a.points <= xp.maximum(near, min_size - 1)
    is_onset = (is_own & (b.points <= a.ends)) | (is_close & are_alike & ~overlap)
    leads = (a.worth >= b.worth) | is_onset
    continues = leads & (b.points <= a.reach + near)

    own = tree_map(lambda x, y: xp.where(leads, x, y), a, b)
    first = xp.where(overlap, xp.maximum(a.first, b.first), own.first)
    last = xp.where(overlap, xp.minimum(a.last, b.last), own.last)
    points, low, high = (between(x, first, last) for x in own[:3])
    ends = own.ends + points - own.points
    reach = xp.where(are_alike, xp.maximum(a.reach, b.reach), own.reach)
    kinds = xp.where((is_own | are_alike) & (a.ends == a.points), a.kinds | b.kinds, own.kinds)
    strength = xp.maximum(a.evidence, b.evidence), xp.maximum(a.worth, b.worth)
    both = Events(points, low, high, first, last, ends, reach, kinds, *strength, own.channels)
    return overlap | is_close | continues, both
