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


def analysis_of(Y: Array | ColumnSource, *, panel: Panel, options: Options) -> Analysis:
    """The analysis of one problem of ``panel``."""
    data = Y if isinstance(Y, ColumnSource) else stop_gradient(Y)
    beside = Y.prototype if isinstance(Y, ColumnSource) else data
    reduced = digest(data, None, placed_season(options.clock, (), beside), None, gaps=panel.gaps)
    found, plan = explained(data, reduced, panel, options)
    return found._replace(changes=with_effects(found.changes, Y, [plan]))


def explained(
    Y: Array | ColumnSource, reduced: Digest, panel: Panel, options: Options
) -> tuple[Analysis, Plan]:
    """All but the last pass, given the first. The results are where ``reduced`` is."""
    clock, gaps, rows = options.clock, panel.gaps, None
    if not is_traced(reduced):
        panel.check(reduced.rounding[(None,) * len(panel.batch)])
        gaps, rows = observed_rows(reduced, least=max(MIN_ROWS, 2 * options.min_size))
    needed = like(options.needed, reduced.rounding)
    found, cycles, leaves_cycle = _searched(Y, reduced, rows, needed, options, gaps)
    if rows is not None:
        found = on_all_rows(found, placed(rows, needed), n=panel.n)

    season, ticks = placed_season(clock, cycles, needed), placed(clock.ticks, needed)
    model, background = _model(found, season, ticks), _background(found)
    changes, slots, curve, is_cut = _report(found, needed, slots=_slots(found, options.slots))
    flags = flags_of(found, background.outliers, is_cut, leaves_cycle, clock)
    if model.projector is None and not panel.batch:
        background = replaced(background, spectrum=None)
    background = replaced(background, cycles=(cycles,))
    return Analysis(changes, background, curve, flags, reduced.rounding), Plan(model, slots, gaps)


def _searched(
    Y: Array | ColumnSource,
    reduced: Digest,
    rows: Array | None,
    needed: Array,
    options: Options,
    gaps: bool,
) -> tuple[Answer, Cycles, bool]:
    """The answer for the given ``rows`` or all, its cycles, and whether they leave one out."""
    clock = options.clock if rows is None else options.clock.at(rows)
    digested = partial(digest, Y, None if rows is None else placed(rows, needed), gaps=gaps)
    ticks, season = placed(clock.ticks, needed), placed_season(clock, (), needed)
    reduced = reduced if rows is None else digested(season, None)
    values = None if is_traced(reduced) else to_numpy(reduced.values)
    cycles, leaves_cycle = choose_cycles(values, clock, options.periods)
    if cycles:
        season = placed_season(clock, cycles, needed)
        reduced = digested(season, None)
    if values is not None:
        gaps = observed_rows(reduced, least=0)[0]

    search = partial(answer, trend=options.trend, min_size=options.min_size)

    def in_turn(index: int, state: tuple[Digest, Answer]) -> tuple[Digest, Answer]:
        found = search(state[0], season, ticks, needed)

        def refilled() -> Digest:
            return digested(season, _model(found, season, ticks)._replace(shocks=None))

        return cond(full((), index, needed) < _REFILLS, refilled, lambda: state[0]), found

    if not gaps:
        return search(reduced, season, ticks, needed), cycles, leaves_cycle
    start = reduced, no_answer(ticks, options.min_size)
    if values is None:  # a trace compiles the body once
        return fori_loop(1 + _REFILLS, in_turn, start)[1], cycles, leaves_cycle
    for index in range(1 + _REFILLS):
        start = in_turn(index, start)
    return start[1], cycles, leaves_cycle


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


def _model(found: Answer, season: Season, ticks: Array) -> Model:
    count = _slots(found, found.verdict.points.shape[0])
    points, kinds = found.verdict.points[:count], _kinds(found)[:count]
    return model_of(points, kinds, _background(found), season, ticks)


def _slots(found: Answer, most: int) -> int:
    """Outside a trace only those in use, since a row of effects is as wide as the data."""
    points, n = found.verdict.points, found.shocks.shape[0]
    return most if is_traced(points) else min(most, max(1, int((to_numpy(points) < n).sum())))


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
