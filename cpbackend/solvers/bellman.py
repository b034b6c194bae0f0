"""The recursions for a given number of segments or a penalty on each, and the ways back."""

from collections.abc import Callable
from math import inf, isqrt
from typing import NamedTuple

from cpbackend.backend import Array, arange, full, namespace, pad, scan, while_loop, zeros


class Level(NamedTuple):
    """The best way to cut the rows up to each last row: into so many segments, or at a penalty."""

    cost: Array  #: infinite where they do not fit
    start: Array  #: the first row of the last segment


class Path(NamedTuple):
    """The best partitions with 0, 1, ..., K changes."""

    points: Array  #: ``(..., K + 1, K)``; row k holds k change points, and then n
    cost: Array  #: ``(..., K + 1)``


def cheapest(costs: Array, before: Array) -> Level:
    """The best last segment in a table of ``costs``, given what the rows ``before`` each cost."""
    xp, totals = namespace(costs), costs + before[..., None, :]
    start = xp.argmin(totals, axis=-1)
    return Level(xp.take_along_axis(totals, start[..., None], axis=-1)[..., 0], start)


def better(earlier: Level, later: Level) -> Level:
    """The cheaper of two ways for each row. Ties go to the ``earlier`` last segment."""
    xp, first = namespace(earlier.cost), earlier.cost <= later.cost
    return Level(*(xp.where(first, a, b) for a, b in zip(earlier, later, strict=True)))


def shifted(cost: Array) -> Array:
    """From the cost up to each row to the cost before each row. No segment is empty."""
    return pad(cost[..., :-1], before=1, value=inf)


def best_path(costs: Array, count: int) -> Path:
    """The `Path` up to ``count`` changes, from the table of all costs."""

    def add_segment(cost: Array, _: Array) -> tuple[Array, Level]:
        level = cheapest(costs, shifted(cost))
        return level.cost, level

    opening = costs[..., 0]
    levels = scan(add_segment, opening, arange(1, count, costs))[1] if count > 1 else None
    return trace_back(opening, levels, costs[..., -1, :], count)


def tiled_path(
    costs: Callable[[slice, slice], Array], n: int, count: int, min_size: int, cells: int
) -> Path:
    """`best_path` in linear memory, from tables of about so many ``cells``.

    ``costs(stops, starts)`` is the table of the segments ``start:stop``, for two ranges of rows.
    """
    opening, closing = (
        costs(slice(1, n + 1), slice(0, 1))[:, 0],
        costs(slice(n, n + 1), slice(0, n)),
    )
    xp, rows, stop = namespace(opening), arange(0, n + 1, opening), 2 * min_size
    opening = xp.where(rows[1:] < min_size, inf, opening)
    closing = xp.where(n - rows[:-1] < min_size, inf, closing[0, :])
    levels = [Level(full(stop - 1, inf, opening), zeros(stop - 1, rows))] * (count - 1)
    while levels and (first := stop) <= n - min_size:  # a last segment must follow
        height = max(cells // (first - 2 * min_size + isqrt(cells) + 1), 1)
        stop = min(first + height, n - min_size + 1)
        starts = slice(min_size, stop - min_size)
        too_short = rows[starts] > rows[first:stop, None] - min_size
        table, before = xp.where(too_short, inf, costs(slice(first, stop), starts)), opening
        for k, known in enumerate(levels):
            skip = min(k * min_size, table.shape[1] - 1)  # rows that the earlier segments need
            new = cheapest(table[:, skip:], before[min_size + skip - 1 : starts.stop - 1])
            before = xp.concat([known.cost, new.cost])
            levels[k] = Level(before, xp.concat([known.start, new.start + min_size + skip]))
    if not levels:
        return trace_back(opening, None, closing, count)
    cost, start = (xp.stack(part) for part in zip(*levels, strict=True))
    last = Level(pad(cost, after=min_size, value=inf), pad(start, after=min_size))
    return trace_back(opening, last, closing, count)


def trace_back(opening: Array, levels: Level | None, closing: Array, count: int) -> Path:
    """Add a last segment to each level, and follow the starts back. Ties go to the earliest.

    ``opening`` and ``closing``, ``(..., n)``, are the costs of the first segment by its last row
    and of the last by its first. ``levels``, ``(count - 1, ..., n)``, have 2 to ``count`` segments.
    """
    xp, (*batch, n) = namespace(opening), opening.shape
    if count == 0:
        return Path(zeros((*batch, 1, 0), arange(0, 0, opening)), opening[..., -1:])
    costs = opening[None, ...] if levels is None else xp.concat([opening[None, ...], levels.cost])
    last = cheapest(shifted(xp.moveaxis(costs, 0, -2)), closing)
    points = follow_starts(last.start, None if levels is None else levels.start, n)
    return Path(points, xp.concat([opening[..., -1:], last.cost], axis=-1))


def follow_starts(last: Array, starts: Array | None, n: int) -> Array:
    """The points of a `Path`, from the ``last`` change of the fits with 1 to K: ``(..., K)``.

    ``starts``, ``(K - 1, ..., n)``, are those of the levels with 2 to K segments.
    """
    xp, point = namespace(last), pad(last, before=1)
    changes = arange(0, point.shape[-1], last)

    def step_back(point: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, slot = level
        earlier = xp.take_along_axis(starts, xp.where(point > 0, point - 1, 0), axis=-1)
        return xp.where(changes > slot, earlier, point), point

    if starts is None:
        slots = point[None, ...]
    else:
        backwards = xp.flip(starts, axis=0), xp.flip(changes[1:-1], axis=0)
        point, later = scan(step_back, point, backwards)
        slots = xp.concat([point[None, ...], xp.flip(later, axis=0)])
    return xp.where(changes[:-1] < changes[:, None], xp.moveaxis(slots, 0, -1), n)


def penalised_level(costs: Array, entering: Array, known: Level, penalty: Array) -> Level:
    """The best partitions at a ``penalty`` for each change, from a table of ``costs``.

    ``entering``, ``(..., 1)``, is the cost before its first row, and ``known`` the best by segments
    that start earlier still. Each round allows one more change, until that no longer helps.
    """
    xp = namespace(costs)

    def allow_another(state: tuple[Level, Array]) -> tuple[Level, Array]:
        cost = state[0].cost
        before = xp.concat([entering, cost[..., :-1] + penalty[..., None]], axis=-1)
        level = better(known, cheapest(costs, before))
        return level, xp.any(level.cost < cost)

    return while_loop(lambda state: state[1], allow_another, allow_another((known, None)))[0]


def segment_ends(starts: Array, most: int) -> Array:
    """n, then each change from last to first, then 0s, for a `penalised_level`'s ``starts``.

    There are at ``most`` so many segments. The stride doubles, so this takes log n steps.
    """
    xp, jump = namespace(starts), pad(starts, before=1)
    ends = xp.full_like(starts[..., :1], starts.shape[-1])
    while ends.shape[-1] <= most:
        ends = xp.concat([ends, xp.take_along_axis(jump, ends, axis=-1)], axis=-1)
        jump = xp.take_along_axis(jump, jump, axis=-1)
    return ends[..., : most + 1]


def penalised_path(cost: Array, ends: Array, penalty: Array) -> Path:
    """The one fit with these `segment_ends` as a `Path`, and its ``cost`` less the penalties."""
    xp, n = namespace(cost), cost.shape[-1]
    reached = xp.take_along_axis(cost, xp.where(ends > 0, ends - 1, 0), axis=-1)
    before = xp.where(ends[..., 1:] > 0, reached[..., 1:] + penalty[..., None], 0.0)
    parts = xp.where(ends[..., :-1] > 0, reached[..., :-1] - before, 0.0)
    points = xp.sort(xp.where(ends > 0, ends, n)[..., 1:-1], axis=-1)
    return Path(points[..., None, :], xp.sum(parts, axis=-1, keepdims=True))


def total_cost(costs: Array, points: Array) -> Array:
    """The cost of each partition in ``points``, ``(..., m, K)`` and padded with n: ``(..., m)``."""
    xp, (*batch, n, _) = namespace(costs), costs.shape
    starts, stops = pad(points, before=1), pad(points, after=1, value=n)
    used = starts < stops
    cells = xp.reshape(xp.where(used, (stops - 1) * n + starts, 0), (*batch, -1))
    parts = xp.take_along_axis(xp.reshape(costs, (*batch, -1)), cells, axis=-1)
    return xp.sum(xp.where(used, xp.reshape(parts, used.shape), 0.0), axis=-1)
