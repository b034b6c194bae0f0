"""The passes over the data, and the searches between them."""

import math
from functools import partial
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    cond,
    fori_loop,
    full,
    is_traced,
    like,
    namespace,
    replaced,
    slots_in_use,
    stop_gradient,
    to_numpy,
)
from cpbackend.backend.small import on_host_if_small
from cpbackend.findings import BEND, NO_CHANGE, STEP, Background, Changes, Flag
from cpbackend.fits import model_of, placed, placed_season
from cpbackend.inputs.clock import Clock
from cpbackend.inputs.gate import Panel
from cpbackend.methods.detect.background import Answer, answer, no_answer
from cpbackend.methods.detect.caveats import flags_of
from cpbackend.methods.detect.digest import Digest, digest
from cpbackend.methods.detect.effects import Plan, with_effects
from cpbackend.methods.detect.empty_rows import observed_rows, on_all_rows
from cpbackend.methods.detect.periods import choose_cycles
from cpbackend.stats.decomposition import Model, protected_rows
from cpbackend.stats.seasons import Cycles, Season

MIN_ROWS = 6
#: Searches after the first, each on gaps that were filled from the one before.
_REFILLS = 2
#: A background wanders if that is this share of the noise at the third slowest cosine.
_WANDERS = 0.8


class Options(NamedTuple):
    needed: float  #: the evidence that a change needs
    trend: bool | None
    periods: tuple[float, ...] | None
    min_size: int
    slots: int
    clock: Clock


class Analysis(NamedTuple):
    changes: Changes
    background: Background
    curve: Array
    flags: dict[Flag, Array]
    witness: Array  #: not finite if the input was not


class Setting(NamedTuple):
    """What the host decides of a problem, since it sets the shapes of arrays."""

    gaps: bool
    rows: Array | None = None  #: those that are searched, unless all are
    refills: bool = False  #: whether they have gaps
    cycles: Cycles = ()
    leaves_cycle: bool = False


class Calendar(NamedTuple):
    """A `Setting` as arrays."""

    rows: Array | None
    searched: tuple[Season, Array]  #: the season and the ticks of those rows
    whole: tuple[Season, Array]


def analysis_of(Y: Array | ColumnSource, *, panel: Panel, options: Options) -> Analysis:
    """The analysis of one problem of ``panel``."""
    data = Y if isinstance(Y, ColumnSource) else stop_gradient(Y)
    found, plan = explained(data, first_digest(data, panel, options), panel, options)
    return found._replace(changes=with_effects(found.changes, Y, [plan]))


def first_digest(Y: Array | ColumnSource, panel: Panel, options: Options) -> Digest:
    beside = Y.prototype if isinstance(Y, ColumnSource) else Y
    return digest(Y, None, placed_season(options.clock, (), beside), None, gaps=panel.gaps)


def explained(
    Y: Array | ColumnSource, reduced: Digest, panel: Panel, options: Options
) -> tuple[Analysis, Plan]:
    """All but the last pass, given the first. The results are where ``reduced`` is."""
    reduced, setting = settled(Y, reduced, panel, options)
    calendar = calendar_of(setting, options.clock, reduced.rounding)
    found, plan = concluded(Y, reduced, calendar, setting, options)
    if plan.model.projector is None and not panel.batch:
        found = found._replace(background=replaced(found.background, spectrum=None))
    return found, plan


def settled(
    Y: Array | ColumnSource, reduced: Digest, panel: Panel, options: Options
) -> tuple[Digest, Setting]:
    """The digest of the rows to search, and their setting."""
    clock, beside = options.clock, reduced.rounding
    if is_traced(reduced):
        cycles, _ = choose_cycles(None, clock, options.periods)
        return reduced, Setting(panel.gaps, None, panel.gaps, cycles)
    panel.check(beside[(None,) * len(panel.batch)])
    gaps, rows = observed_rows(reduced, least=max(MIN_ROWS, 2 * options.min_size))
    if rows is not None:
        clock = clock.at(rows)
        reduced = digest(Y, placed(rows, beside), placed_season(clock, (), beside), None, gaps=gaps)
    cycles, leaves_cycle = choose_cycles(to_numpy(reduced.values), clock, options.periods)
    return reduced, Setting(gaps, rows, observed_rows(reduced, least=0)[0], cycles, leaves_cycle)


def calendar_of(setting: Setting, clock: Clock, beside: Array) -> Calendar:
    def timed(clock: Clock) -> tuple[Season, Array]:
        return placed_season(clock, setting.cycles, beside), placed(clock.ticks, beside)

    whole, rows = timed(clock), setting.rows
    if rows is None:
        return Calendar(None, whole, whole)
    return Calendar(placed(rows, beside), timed(clock.at(rows)), whole)


def concluded(
    Y: Array | ColumnSource, reduced: Digest, calendar: Calendar, setting: Setting, options: Options
) -> tuple[Analysis, Plan]:
    """The part of `explained` that reads no value on the host."""
    needed = like(options.needed, reduced.rounding)
    found = _searched(Y, reduced, calendar, needed, setting, options)
    if calendar.rows is not None:
        found = on_all_rows(found, calendar.rows, n=len(options.clock.ticks))
    background, slots = _background(found), min(options.slots, _slots(found))
    model = _model(found, background, *calendar.whole)
    changes, order, curve, is_cut = _report(found, needed, slots=slots)
    flags = flags_of(found, background.outliers, is_cut, setting.leaves_cycle, options.clock)
    background = replaced(background, cycles=(setting.cycles,))
    analysis = Analysis(changes, background, curve, flags, reduced.rounding)
    return analysis, Plan(model, order, setting.gaps)


def _searched(
    Y: Array | ColumnSource,
    reduced: Digest,
    calendar: Calendar,
    needed: Array,
    setting: Setting,
    options: Options,
) -> Answer:
    season, ticks = calendar.searched
    digested = partial(digest, Y, calendar.rows, season, gaps=setting.gaps)
    reduced = digested(None) if setting.cycles else reduced
    search = partial(answer, trend=options.trend, min_size=options.min_size)

    def in_turn(index: int, state: tuple[Digest, Answer]) -> tuple[Digest, Answer]:
        found = search(state[0], season, ticks, needed)

        def refilled() -> Digest:
            return digested(_model(found, _background(found), season, ticks)._replace(shocks=None))

        return cond(full((), index, needed) < _REFILLS, refilled, lambda: state[0]), found

    if not setting.refills:
        return search(reduced, season, ticks, needed)
    start = reduced, no_answer(ticks, options.min_size)
    if is_traced(reduced):  # a trace compiles the body once
        return fori_loop(1 + _REFILLS, in_turn, start)[1]
    for index in range(1 + _REFILLS):
        start = in_turn(index, start)
    return start[1]


@on_host_if_small
def _background(found: Answer) -> Background:
    xp, points, spectrum = namespace(found.shocks), found.verdict.points, found.description.spectrum
    wanders = found.has_trend & (spectrum.wandering[2] > _WANDERS)
    kind = astype(found.has_trend, points.dtype) + astype(wanders, points.dtype)
    protected = protected_rows(points, found.verdict.bends, n=found.shocks.shape[0])
    return Background(kind, found.shocks & ~protected, xp.stack(list(spectrum)))


def _kinds(found: Answer) -> Array:
    dtype = found.verdict.points.dtype
    return STEP * astype(found.verdict.steps, dtype) + BEND * astype(found.verdict.bends, dtype)


def _model(found: Answer, background: Background, season: Season, ticks: Array) -> Model:
    count = _slots(found)
    return model_of(found.verdict.points[:count], _kinds(found)[:count], background, season, ticks)


def _slots(found: Answer) -> int:
    """Only those in use, if that can be known, since a row of effects is as wide as the data."""
    return slots_in_use(found.verdict.points < found.shocks.shape[0])


@on_host_if_small
def _report(found: Answer, needed: Array, *, slots: int) -> tuple[Changes, Array, Array, Array]:
    """The strongest changes, their slots in the verdict, the curve, and whether any were cut."""
    xp, verdict, n = namespace(needed), found.verdict, found.shocks.shape[0]
    passed = verdict.points < n
    rank = xp.argsort(xp.argsort(-xp.where(passed, verdict.evidence, -xp.inf)))
    order = xp.argsort(xp.where(passed & (rank < slots), verdict.points, n))[:slots]
    used = arange(0, slots, order) < xp.count_nonzero(passed)

    def reported(x: Array, blank: float) -> Array:
        return xp.where(used if x.ndim == 1 else used[:, None], xp.take(x, order, axis=0), blank)

    def pvalues(evidence: Array) -> Array:
        return -xp.expm1(-xp.exp(-evidence))

    changes = Changes(
        reported(verdict.points, NO_CHANGE),
        pvalues=reported(pvalues(verdict.evidence), 1.0),
        intervals=reported(verdict.intervals, NO_CHANGE),
        kinds=reported(_kinds(found), 0),
    )
    curve = verdict.curve  # past 20, the p-value is exp(-evidence) to rounding
    curve = xp.where(curve > 20, curve, xp.abs(xp.log(pvalues(curve)))) / math.log(10)
    return changes, order, curve, xp.count_nonzero(passed) > slots
