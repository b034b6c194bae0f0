"""The problems of a batch: how many are worked on together, and where."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from math import prod
from operator import itemgetter

from cpbackend.backend import (
    Array,
    ColumnSource,
    each_problem,
    engine,
    is_traced,
    like,
    namespace,
    pad,
    problem_of,
    progress,
    replaced,
    tree_map,
)
from cpbackend.backend.small import suits_host, via_host
from cpbackend.backend.threads import map_ahead, thread_count
from cpbackend.findings import BLANKS, Changes
from cpbackend.inputs.gate import Panel
from cpbackend.methods.detect.digest import is_large
from cpbackend.methods.detect.passes import Analysis, Options, Part, analyses

#: A problem this many times smaller than the host takes goes there whole: NumPy is through its
#: passes in about the time that their several hundred launches would take.
_HOST_SHARE = 16
#: The values that are searched together: enough to hide the cost of a call, and few enough to
#: stay near the cache.
_TOGETHER = 2**17


def analysed(panel: Panel, options: Options) -> tuple[Analysis, Array]:
    """The analysis of every problem in a panel, and which of them are valid."""
    Y, whole = panel.values, partial(_whole, panel=panel, options=options)
    if isinstance(Y, ColumnSource):
        found = whole(Y)
    elif is_traced(Y):
        found = each_problem(partial(_one, panel=panel, options=options), panel.batch, Y)
    else:
        found = (via_host(whole) if suits_host(Y, _HOST_SHARE * panel.n * panel.d) else whole)(Y)
    return found, panel.check(found.witness)


def in_slots(changes: Changes, slots: int) -> Changes:
    """The changes of a flat batch, cut or padded to so many slots."""

    def fitted(x: Array, blank: int) -> Array:
        return pad(x, 0, max(0, slots - x.shape[1]), axis=1, value=blank)[:, :slots, ...]

    held = {name: x for name, x in vars(changes).items() if x is not None}
    return Changes(**{name: fitted(x, BLANKS.get(name, 0)) for name, x in held.items()})


def _one(Y: Array | ColumnSource, *, panel: Panel, options: Options) -> Analysis:
    return next(analyses(Y, panel, options))[1]


def _whole(Y: Array | ColumnSource, *, panel: Panel, options: Options) -> Analysis:
    if not panel.batch:
        return _one(Y, panel=panel, options=options)
    if not (isinstance(Y, ColumnSource) or is_large(Y)):
        return _joined(list(_in_parts(Y, panel, options)), panel)
    problems = (problem_of(Y, index) for index in product(*map(range, panel.batch)))
    found = (_one(problem, panel=panel, options=options) for problem in problems)
    stacks = (tree_map(itemgetter((None, ...)), one) for one in found)
    return _joined([([index], stack) for index, stack in enumerate(stacks)], panel)


def _in_parts(Y: Array, panel: Panel, options: Options) -> Iterator[Part]:
    """A device takes all the problems at once, and the host's threads a few at a time."""
    count, problems = prod(panel.batch), namespace(Y).reshape(Y, (-1, panel.n, panel.d))
    if engine(Y) is not engine(None):
        yield from analyses(problems, panel, options)
        return
    size = max(1, _TOGETHER // (panel.n * panel.d))

    def some(start: int) -> list[Part]:
        parts = analyses(problems[start : start + size], panel, options)
        return [([start + member for member in members], found) for members, found in parts]

    with progress("detect", count, "problems" if panel.d > 1 else "series") as advance:
        for parts in map_ahead(some, range(0, count, size), thread_count()):
            advance(sum(len(members) for members, _ in parts))
            yield from parts


def _joined(parts: list[Part], panel: Panel) -> Analysis:
    """The parts in order and in the shape of the batch, with the slots that any problem needs."""
    xp, beside = namespace(parts[0][1].curve), parts[0][1].changes.points
    slots = max(part.changes.points.shape[1] for _, part in parts)
    listed = [(member, part.background.cycles[0]) for members, part in parts for member in members]
    order = sorted(range(len(listed)), key=lambda place: listed[place][0])
    cycles, places = tuple(listed[place][1] for place in order), like(order, beside)

    def padded(part: Analysis) -> Analysis:
        changes = in_slots(part.changes, slots)
        return part._replace(changes=changes, background=replaced(part.background, cycles=cycles))

    def join(*leaves: Array) -> Array:
        ordered = xp.take(xp.concat(leaves), places, axis=0)
        return xp.reshape(ordered, (*panel.batch, *ordered.shape[1:]))

    return tree_map(join, *(padded(part) for _, part in parts))
