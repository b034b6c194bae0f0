"""Many small problems on NumPy, searched together.

Those whose arrays have the same shapes, which the rows and the seasons set, share every call.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from math import prod
from operator import itemgetter
from typing import TypeVar

from cpbackend.backend import Array, namespace, progress, tree_map
from cpbackend.backend.lanes import in_lockstep
from cpbackend.backend.threads import map_ahead, thread_count
from cpbackend.inputs.gate import Panel
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.effects import with_effects
from cpbackend.methods.detect.passes import (
    Analysis,
    Calendar,
    Options,
    Setting,
    calendar_of,
    concluded,
    first_digest,
    settled,
)
from cpbackend.methods.detect.periods import screen_cycles

T = TypeVar("T")

#: The values that are searched together: enough to hide the cost of a call, and few enough to
#: stay near the cache.
_VALUES = 2**18
#: Fewer problems than this are faster one by one, since a call in lockstep costs more.
_FEWEST = 3

#: The numbers of some problems, and their analyses along a first axis.
Part = tuple[list[int], Analysis]


def suits_lockstep(panel: Panel) -> bool:
    return prod(panel.batch) >= _FEWEST and _FEWEST * panel.n * panel.d <= _VALUES


def in_parts(problems: Array, panel: Panel, options: Options) -> Iterator[Part]:
    """The analyses of ``problems``, ``(count, n, d)``, in any order."""
    count, threads = len(problems), thread_count()
    rounds = -(-problems.size // (_VALUES * threads))
    size = max(-(-count // (rounds * threads)), min(count, _VALUES // 8 // problems[0].size))

    def chunk(start: int) -> list[Part]:
        parts = _chunk(problems[start : start + size], panel, options)
        return [([start + member for member in members], found) for members, found in parts]

    with progress("detect", count, "problems" if panel.d > 1 else "series") as advance:
        for parts in map_ahead(chunk, range(0, count, size), threads):
            advance(sum(len(members) for members, _ in parts))
            yield from parts


def _chunk(problems: Array, panel: Panel, options: Options) -> Iterator[Part]:
    first = in_lockstep(partial(first_digest, panel=panel, options=options), problems)
    panel.check(first.rounding[(None,) * len(panel.batch)])
    cycles, is_plain = screen_cycles(first.values, options.clock, options.periods)
    is_plain &= (first.seen == panel.d).all(axis=1)
    groups: dict[Setting, list[tuple[int, Digest, Setting]]] = defaultdict(list)
    for index in (~is_plain).nonzero()[0].tolist():
        own, setting = settled(problems[index], tree_map(itemgetter(index), first), panel, options)
        rows = None if setting.rows is None else len(setting.rows)
        groups[setting._replace(rows=rows)].append((index, own, setting))

    if plain := is_plain.nonzero()[0].tolist():
        reduced = tree_map(itemgetter(is_plain), first)
        yield from _group(plain, problems, reduced, [Setting(gaps=False, cycles=cycles)], options)
    for key, group in groups.items():
        members, digests, settings = map(list, zip(*group, strict=True))
        settings = settings[:1] if key.rows is None else settings
        yield from _group(members, problems, _stacked(digests), settings, options)


def _group(
    members: list[int], problems: Array, reduced: Digest, settings: list[Setting], options: Options
) -> Iterator[Part]:
    """The ``settings`` differ only in their rows. If the rows are the same, one serves for all."""
    calendars = [calendar_of(setting, options.clock, problems) for setting in settings]

    def analysis(Y: Array, reduced: Digest, calendar: Calendar) -> Analysis:
        found, plan = concluded(Y, reduced, calendar, settings[0], options)
        return found._replace(changes=with_effects(found.changes, Y, [plan]))

    if len(members) >= _FEWEST:
        yield members, in_lockstep(analysis, problems[members], reduced, _stacked(calendars))
        return
    for place, (member, calendar) in enumerate(zip(members, cycle(calendars))):
        found = analysis(problems[member], tree_map(itemgetter(place), reduced), calendar)
        yield [member], _stacked([found])


def _stacked(trees: list[T]) -> T:
    return tree_map(lambda *leaves: namespace(leaves[0]).stack(leaves), *trees)
