"""The passes over the data, and the search between them.

A pass runs where the data is. Unless that is traced, the search runs on the host.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    engine,
    is_traced,
    like,
    namespace,
    pad,
    replaced,
    stop_gradient,
    to_numpy,
    tree_map,
)
from cpbackend.backend.ragged import greatest, marked, picked
from cpbackend.findings import BEND, NO_CHANGE, STEP, Background, Changes, Flag
from cpbackend.fits import placed, placed_season
from cpbackend.fits.decomposition import Layout
from cpbackend.inputs.clock import Clock
from cpbackend.inputs.gate import Panel
from cpbackend.methods.detect.caveats import flags_of
from cpbackend.methods.detect.channels import Rules, Setting
from cpbackend.methods.detect.digest import Digest, digest
from cpbackend.methods.detect.effects import with_effects
from cpbackend.methods.detect.events import Events
from cpbackend.methods.detect.panel import bulk_of, completed, outlying
from cpbackend.methods.detect.turns import turns_of
from cpbackend.model.background import Kind
from cpbackend.model.periods import choose_cycles, cycles_of
from cpbackend.model.seasons import Cycles
from cpbackend.model.trends import Filling


class Options(NamedTuple):
    needed: float  #: the evidence that a change needs
    trend: bool | None
    periods: tuple[float, ...] | None
    min_size: int
    slots: int
    clock: Clock
    weights: Array | None  #: each row's precision, such that the mean variance is 1


class Analysis(NamedTuple):
    changes: Changes
    background: Background
    curve: Array
    flags: dict[Flag, Array]
    witness: Array  #: not finite if the input was not


#: The numbers of some problems, and their analysis.
Part = tuple[list[int], Analysis]


def analyses(Y: Array | ColumnSource, panel: Panel, options: Options) -> Iterator[Part]:
    """Of one problem, or a stack of them. Those with the same seasons are worked on together."""
    first = _digested(Y, None, panel=panel, clock=options.clock, cycles=())
    if is_traced(first):
        seasons = [choose_cycles(None, options.clock, options.periods)]
    else:
        panel.check(first.witness.sum()[(None,) * len(panel.batch)])
        if not (panel.batch or first.seen.any()):
            raise ValueError("Y has no observed value: all of it is missing.")
        seasons = cycles_of(first.values, first.seen > 0, options.clock, options.periods)
    groups = defaultdict(list)
    for index, season in enumerate(seasons):
        groups[season].append(index)
    for (cycles, leaves_cycle), members in groups.items():
        some, reduced = Y, first
        if len(groups) > 1:
            some = namespace(Y).take(Y, like(members, Y, arange(0, 0, Y).dtype), axis=0)
            reduced = tree_map(itemgetter(members), first)
        with engine(first).scope(first.seen):
            found = _analysis(some, reduced, cycles, leaves_cycle, panel, options)
        yield members, found


def _analysis(
    Y: Array | ColumnSource,
    reduced: Digest,
    cycles: Cycles,
    leaves_cycle: bool,
    panel: Panel,
    options: Options,
) -> Analysis:
    digested = partial(_digested, Y, panel=panel, clock=options.clock, cycles=cycles)
    reduced, here = digested(None) if cycles else reduced, reduced.seen
    xp, n, is_known = namespace(here), here.shape[1], not is_traced(here)
    season, ticks = placed_season(options.clock, cycles, here), placed(options.clock.ticks, here)
    rules = Rules(options.trend, options.min_size)
    weights = tree_map(lambda x: placed(x, here), options.weights)
    precision = 0 * ticks + 1 if weights is None else weights
    setting = Setting(ticks, precision, season.waves.shape[1], options.needed, rules)
    gaps = panel.gaps and (not is_known or bool(xp.any(here < reduced.panels[:, None])))
    if gaps and panel.d > 1:
        # The gaps were filled as if nothing had changed. Only a strong change leaves false ones at
        # their edges, and a weak one would be confirmed by its own filling.
        rough = bulk_of(reduced, setting._replace(rules=rules._replace(is_rough=True)))
        events = rough.verdict.events
        if not is_known or xp.any(events.points < n):
            free = _by_row(events, xp.where(events.worth > 50, events.points, n), n)
            reduced = digested(Filling(free, rough.background()))
    events, verdict, signal = completed(bulk_of(reduced, setting), reduced, setting)

    is_used = events.points < n
    # A row is also a shock if a quarter of its values are outliers.
    is_gross = 4 * outlying(reduced, setting) >= 1
    shocks = xp.where(verdict.shapes > 0, verdict.shapes == Kind.SHOCK, is_gross)
    slopes = xp.any(is_used & (events.kinds >= BEND), axis=1) | bool(options.trend)
    kind = xp.maximum(verdict.background, astype(slopes, events.kinds.dtype))
    kind = kind * (options.trend is not False)
    durations = xp.where(is_used, events.ends - events.points + 1, 1)
    changes, slots = _reported(events, durations, n, options)
    total = xp.count_nonzero(is_used, axis=1)
    flags = flags_of(verdict, shocks, reduced, total, options.slots, leaves_cycle, options.clock)
    background = Background(kind, shocks, cycles=(cycles,))
    witness = reduced.witness + 0 * xp.sum(xp.log(precision))  # traced weights are not yet checked
    found = Analysis(changes, background, _curve(verdict.curve, events, options), flags, witness)
    layout = events.points, events.kinds * is_used, durations, shocks, kind
    if len(Y.shape) == 2:
        found, layout, slots, signal = tree_map(
            itemgetter((0, ...)), (found, layout, slots, signal)
        )
    if is_known and not panel.batch:
        points = events.points[is_used].tolist()
        turns = turns_of(reduced.values[0], points) if kind[0] == 2 else slots[:0]
        found = found._replace(background=replaced(found.background, turns=turns))
    found = tree_map(lambda x: placed(x, _beside(Y)), found)
    changes = with_effects(
        found.changes, Y, Layout(*layout, season, ticks, weights), slots, signal, gaps=gaps
    )
    return found._replace(changes=changes)


def _digested(
    Y: Array | ColumnSource, filling: Filling | None, *, panel: Panel, clock: Clock, cycles: Cycles
) -> Digest:
    """With the problem first, in the widest float, and on the host unless it is traced."""
    data, is_one = Y if isinstance(Y, ColumnSource) else stop_gradient(Y), len(Y.shape) == 2
    beside = _beside(data)
    filling = tree_map(lambda x: placed(x[0, ...] if is_one else x, beside), filling)
    season, ticks = placed_season(clock, cycles, beside), placed(clock.ticks, beside)
    reduced = digest(data, season, ticks, filling, gaps=panel.gaps)
    reduced = tree_map(itemgetter((None, ...)), reduced) if is_one else reduced
    if is_traced(reduced):
        return tree_map(lambda x: astype(x, reduced.values.dtype), reduced)
    return tree_map(lambda x: to_numpy(x).astype(float, copy=False), reduced)


def _beside(Y: Array | ColumnSource) -> Array:
    return Y.prototype if isinstance(Y, ColumnSource) else Y


def _by_row(events: Events, points: Array, n: int) -> Array:
    """The kind of the change that begins at each row, or of the step that is under way there."""
    xp, steps = namespace(points), events.kinds & STEP
    latest = xp.cumulative_sum(greatest(0 * steps + 1, points, n, 0), axis=1)
    ends = picked(pad(picked(events.ends * steps, marked(points < n)), 1, value=-1), latest)
    return greatest(events.kinds, points, n, 0) | astype(arange(0, n, ends) <= ends, ends.dtype)


def _reported(events: Events, durations: Array, n: int, options: Options) -> tuple[Changes, Array]:
    """The strongest changes, and their slots among the events."""
    xp, is_used = namespace(durations), events.points < n
    rank = xp.argsort(xp.argsort(-xp.where(is_used, events.evidence, -xp.inf), axis=1), axis=1)
    slots = marked(is_used & (rank < options.slots))[:, : options.slots]

    def shown(x: Array, blank: float) -> Array:
        return xp.where(slots < x.shape[1], picked(x, slots), blank)

    changes = Changes(
        shown(events.points, NO_CHANGE),
        pvalues=shown(_pvalues(events.evidence + options.needed), 1.0),
        intervals=xp.stack([shown(x, NO_CHANGE) for x in (events.low, events.high)], axis=-1),
        kinds=shown(events.kinds, 0),
        durations=shown(durations, 0),
    )
    return changes, xp.minimum(slots, durations.shape[1] - 1)


def _curve(curve: Array, events: Events, options: Options) -> Array:
    """``-log10`` of the p-value at each place. Past an evidence of 20 that is proportional."""
    xp, peaks = namespace(curve), greatest(events.evidence, events.points, curve.shape[1], 0.0)
    curve = xp.where(peaks > 0, peaks, curve)[:, 1:] + options.needed
    return xp.where(curve > 20, curve, xp.abs(xp.log(_pvalues(curve)))) / math.log(10)


def _pvalues(evidence: Array) -> Array:
    xp = namespace(evidence)
    return -xp.expm1(-xp.exp(-xp.maximum(evidence, -20.0)))
