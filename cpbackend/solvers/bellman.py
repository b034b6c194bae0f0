"""The recursion over the number of segments, and the way back through it."""

from typing import NamedTuple

from cpbackend.backend import Array, arange, namespace, pad, scan, zeros


class Level(NamedTuple):
    """The best way to cut the rows up to each last row into a given number of segments."""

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


def shifted(cost: Array) -> Array:
    """From the cost up to each row to the cost before each row. No segment is empty."""
    return pad(cost[..., :-1], before=1, value=float("inf"))


def best_path(costs: Array, count: int) -> Path:
    """The `Path` up to ``count`` changes, from the table of all costs."""

    def add_segment(cost: Array, _: Array) -> tuple[Array, Level]:
        level = cheapest(costs, shifted(cost))
        return level.cost, level

    opening = costs[..., 0]
    levels = scan(add_segment, opening, arange(1, count, costs))[1] if count > 1 else None
    return trace_back(opening, levels, costs[..., -1, :], count)


def trace_back(opening: Array, levels: Level | None, closing: Array, count: int) -> Path:
    """Add a last segment to each level, and follow the starts back. Ties go to the earliest.

    ``opening`` and ``closing``, ``(..., n)``, are the costs of the first segment by its last row
    and of the last by its first. ``levels``, ``(count - 1, ..., n)``, have 2 to ``count`` segments.
    """
    xp, (*batch, n) = namespace(opening), opening.shape
    changes = arange(0, count + 1, opening)
    if count == 0:
        return Path(zeros((*batch, 1, 0), changes), opening[..., -1:])
    costs = opening[None, ...] if levels is None else xp.concat([opening[None, ...], levels.cost])
    last = cheapest(shifted(xp.moveaxis(costs, 0, -2)), closing)
    point = pad(last.start, before=1)

    def step_back(point: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, slot = level
        earlier = xp.take_along_axis(starts, xp.where(point > 0, point - 1, 0), axis=-1)
        return xp.where(changes > slot, earlier, point), point

    if levels is None:
        slots = point[None, ...]
    else:
        backwards = xp.flip(levels.start, axis=0), xp.flip(changes[1:-1], axis=0)
        point, later = scan(step_back, point, backwards)
        slots = xp.concat([point[None, ...], xp.flip(later, axis=0)])
    points = xp.where(changes[:-1] < changes[:, None], xp.moveaxis(slots, 0, -1), n)
    return Path(points, xp.concat([opening[..., -1:], last.cost], axis=-1))


def total_cost(costs: Array, points: Array) -> Array:
    """The cost of each partition in ``points``, ``(..., m, K)`` and padded with n: ``(..., m)``."""
    xp, (*batch, n, _) = namespace(costs), costs.shape
    starts, stops = pad(points, before=1), pad(points, after=1, value=n)
    used = starts < stops
    cells = xp.reshape(xp.where(used, (stops - 1) * n + starts, 0), (*batch, -1))
    parts = xp.take_along_axis(xp.reshape(costs, (*batch, -1)), cells, axis=-1)
    return xp.sum(xp.where(used, xp.reshape(parts, used.shape), 0.0), axis=-1)
