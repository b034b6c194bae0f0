"""The problems of a batch, each of which has periods and passes of its own, and where they run."""

from functools import partial
from itertools import product
from operator import itemgetter

from cpbackend.backend import (
    Array,
    ColumnSource,
    each_problem,
    is_differentiated,
    is_traced,
    like,
    namespace,
    pad,
    problem_of,
    replaced,
    slots_in_use,
    to_device,
    to_numpy,
    tree_map,
)
from cpbackend.backend.small import suits_host, via_host
from cpbackend.backend.sources.remote import Remote
from cpbackend.backend.workplace import working_beside
from cpbackend.findings import NO_CHANGE, Changes
from cpbackend.fits import placed, placed_season
from cpbackend.inputs.gate import Panel
from cpbackend.methods.detect.digest import digest, fused_kernels
from cpbackend.methods.detect.effects import with_effects
from cpbackend.methods.detect.lockstep import Part, in_parts, suits_lockstep
from cpbackend.methods.detect.passes import Analysis, Options, analysis_of, explained

#: A problem this many times smaller than the host takes goes there whole: NumPy is through its
#: passes in about the time that their several hundred launches would take.
_HOST_SHARE = 16
#: What an unused slot holds, where that is not zero.
_BLANKS = {"points": NO_CHANGE, "intervals": NO_CHANGE, "pvalues": 1}


def analysed(panel: Panel, options: Options) -> tuple[Analysis, Array]:
    """The analysis of every problem in a panel, and which of them are valid."""
    Y, n, d = panel.values, panel.n, panel.d
    one_by_one = partial(_one_by_one, panel=panel, options=options)
    if isinstance(Y, ColumnSource):
        found = one_by_one(Y)
    elif is_traced(Y):
        found = each_problem(partial(analysis_of, panel=panel, options=options), panel.batch, Y)
    elif suits_lockstep(panel) and not is_differentiated(Y):
        found = _in_lockstep(Y, panel, options)
    elif suits_host(Y, _HOST_SHARE * n * d):
        found = via_host(one_by_one)(Y)
    elif suits_host(Y, n * min(n, d)) and fused_kernels(Y) and not panel.gaps:
        found = _together(Y, panel, options)
    else:
        found = one_by_one(Y)
    return found, panel.check(found.witness)


def in_slots(changes: Changes, slots: int) -> Changes:
    """The changes of a flat batch, cut or padded to so many slots."""

    def fitted(x: Array, blank: int) -> Array:
        return pad(x, 0, max(0, slots - x.shape[1]), axis=1, value=blank)[:, :slots, ...]

    held = {name: x for name, x in vars(changes).items() if x is not None}
    return Changes(**{name: fitted(x, _BLANKS.get(name, 0)) for name, x in held.items()})


def _one_by_one(Y: Array | ColumnSource, *, panel: Panel, options: Options) -> Analysis:
    if not panel.batch:
        return analysis_of(Y, panel=panel, options=options)
    found = [analysis_of(problem_of(Y, i), panel=panel, options=options) for i in _indices(panel)]
    return _stacked(found, panel)


def _in_lockstep(Y: Array, panel: Panel, options: Options) -> Analysis:
    with working_beside(None):
        parts = in_parts(to_numpy(Y).reshape(-1, panel.n, panel.d), panel, options)
        found = _joined(list(parts), panel)
    return tree_map(lambda x: placed(x, Y), found)


def _together(Y: Array, panel: Panel, options: Options) -> Analysis:
    """One first pass and one last pass for all problems, and between them the host."""
    first = digest(Y, None, placed_season(options.clock, (), Y), None, gaps=False)
    first = tree_map(to_numpy, first)
    with working_beside(None):
        each = [
            explained(Remote(Y[index]), tree_map(itemgetter((*index, ...)), first), panel, options)
            for index in _indices(panel)
        ]
    found = to_device(_stacked([analysis for analysis, _ in each], panel), Y)
    return found._replace(changes=with_effects(found.changes, Y, [plan for _, plan in each]))


def _indices(panel: Panel) -> list[tuple[int, ...]]:
    return list(product(*map(range, panel.batch)))


def _stacked(found: list[Analysis], panel: Panel) -> Analysis:
    parts = [([index], tree_map(itemgetter((None, ...)), one)) for index, one in enumerate(found)]
    return _joined(parts, panel)


def _joined(parts: list[Part], panel: Panel) -> Analysis:
    """The parts in order and in the shape of the batch, with the slots that any problem needs."""
    xp, beside = namespace(parts[0][1].curve), parts[0][1].changes.points
    slots = max(slots_in_use(xp.any(part.changes.points > 0, axis=0)) for _, part in parts)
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
