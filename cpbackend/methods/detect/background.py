"""Search on each background, and keep the simplest that the data allow."""

import math
from functools import partial
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    fori_loop,
    is_compiling,
    namespace,
    pad,
    replaced,
    zeros,
)
from cpbackend.backend.cosines import to_cosines
from cpbackend.backend.small import on_host_if_small
from cpbackend.backend.threads import side_by_side
from cpbackend.fits import TRACED_SHAPES
from cpbackend.methods.detect import fitted_constants as fitted
from cpbackend.methods.detect.channels import Channels, split_channels
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.drifting import gls
from cpbackend.methods.detect.drifting.gls import Problem, Solved
from cpbackend.methods.detect.drifting.pursuit import narrowed, pursue
from cpbackend.methods.detect.drifting.ratios import kurtosis_of, unrest_of
from cpbackend.methods.detect.drifting.summing_up import verdict_of
from cpbackend.methods.detect.flat.search import flat_verdict, slot_count
from cpbackend.methods.detect.scores import (
    Description,
    Score,
    described,
    score_of,
    trusted,
    with_steps,
)
from cpbackend.methods.detect.shocks import shocks
from cpbackend.methods.detect.tails import chance_gain
from cpbackend.methods.detect.verdict import Verdict
from cpbackend.stats.projection import Spectrum
from cpbackend.stats.seasons import Season

#: A guard for time: the share of its charge that a trend must earn before any search.
_PROMISE = 0.3
#: Guards for time and memory: the most shapes in a fit; and the most under a trace or in long data.
_SHAPES, _FEW_SHAPES = 128, TRACED_SHAPES
#: Long data has more than this over the shapes, in rows times channels squared.
_DESIGN = 2**23
#: Steps that are on average fewer rows apart than this may be a staircase that follows a drift.
_STAIR = 16
#: So may steps of which one gains less than this, since a walk's swings do.
_SWING = 120.0
_SHOCK_ROUNDS = 3


class Answer(NamedTuple):
    verdict: Verdict
    description: Description
    has_trend: Array
    wants_trend: Array  #: whether the data call for one, allowed or not
    shocks: Array


def no_answer(ticks: Array, min_size: int) -> Answer:
    """Arrays in the shapes of an answer, from which a traced loop can start."""
    slots = slot_count(ticks.shape[0], min_size)
    points, curve, zero = arange(0, slots, ticks), ticks[1:], ticks[0]
    spans, none = namespace(ticks).stack([points, points], axis=1), points < 0
    verdict = Verdict(points, none, none, zeros(slots, ticks), spans, curve, zero > 0)
    description = Description(Spectrum(curve, curve, curve), zero)
    return Answer(verdict, description, zero > 0, zero > 0, ticks < 0)


def shape_count(n: int, beside: Array, channels: int = 1) -> int:
    """The most steps and bends that a search on a drifting background can hold."""
    most = 0 if is_compiling(beside) else min(_SHAPES, _DESIGN // (n * channels**2))
    return max(3, min(n // 3, max(_FEW_SHAPES, most)))


@on_host_if_small
def answer(
    reduced: Digest,
    season: Season,
    ticks: Array,
    needed: Array,
    *,
    trend: bool | None,
    min_size: int,
) -> Answer:
    """The changes and their background. With ``trend=None`` the data say whether there is one."""
    xp, channels = namespace(needed), split_channels(reduced)
    n, is_shock = channels.n, shocks(channels, reduced.gross)

    def bare_fit() -> tuple[Problem, Solved]:
        return _without_shocks(gls.posed(channels, season, ticks), is_shock)

    def unchanged() -> tuple[Problem, Solved, Array, Score]:
        problem, fit = bare_fit()
        return problem, fit, kurtosis_of(problem, fit), score_of(problem, fit)

    def searched(problem: Problem, empty: Solved) -> tuple[Verdict, Problem, Solved]:
        problem, start = narrowed(problem, empty, needed)
        most = shape_count(n, needed, problem.channels.dimension.shape[0])
        problem, fit = pursue(problem, start, needed, slots=most, min_size=min_size)
        slots = slot_count(n, min_size)
        return (
            verdict_of(problem, fit, needed, slots=slots, most=most, min_size=min_size),
            problem,
            fit,
        )

    if trend:
        verdict, problem, fit = searched(*bare_fit())
        always = needed > -xp.inf
        return Answer(verdict, described(problem, fit), always, always, is_shock)
    if season.lag:
        drifting, bare, kurtosis, smooth = unchanged()
        level = gls.without_trend(drifting)
        steps = searched(level, gls.first_fit(level, bare.changes))[0]
    else:
        stepped = partial(flat_verdict, channels, needed, min_size=min_size)
        (drifting, bare, kurtosis, smooth), steps = side_by_side(channels.sums, unchanged, stepped)
    flat, description, sloped, bend = with_steps(drifting, steps.points, shape_count(n, needed))

    def charge(dimension: Array, tests: Array) -> Array:
        return chance_gain(
            trusted(xp.maximum(dimension, 1.0), n), math.log(fitted.TREND_CHARGE) + xp.log(tests)
        )

    dimension = _worth(channels.dimension, kurtosis, channels)
    # What a trend saves instead of the steps, or beside them, as a share of its charge.
    own, instead = flat.cost(dimension), smooth.cost(dimension)
    beside = own - trusted(dimension, n) * (flat.deviance - sloped.deviance)
    due = charge(dimension, channels.multiplicity)
    # No other channel can do without steps that the bulk needs.
    instead = instead + pad(xp.maximum(instead - own, 0.0)[:1] + 0 * own[1:], 1)
    shares = (own - xp.minimum(instead, beside)) / due
    shares = xp.where(channels.is_suspect & (shares < 1), 0.0, shares)  # they were picked for luck
    share = xp.where(flat.unlisted > 0, shares[0], xp.max(shares))
    # Steps on noise that is itself persistent are likelier to be the swings of a walk.
    doubt = (
        fitted.FLAT_DOUBT * _persistence(description.spectrum.total) * xp.minimum(dimension[0], 1.0)
    )
    is_doubtful = own[0] - instead[0] + doubt > due[0]
    wants = (share > 1) | (is_doubtful & (flat.count > 0))
    simple = Answer(steps, description, wants & False, wants, is_shock)
    if trend is False:
        return simple

    def better() -> Answer:
        verdict, problem, fit = searched(drifting, bare)
        unrest = unrest_of(problem, fit)
        slow = _worth(unrest.dimensions[0, :], unrest.kurtosis, problem.channels)[:1]
        score = score_of(problem, fit)
        saving = flat.cost(slow, strict=True)[0] - score.cost(slow, strict=True)[0]
        saving = saving + xp.where(score.count < flat.count, doubt, 0.0)
        wins = saving > charge(slow, channels.multiplicity[:1])[0]
        wins = wins | wants | ((flat.count == 0) & (score.count > 0))
        return cond(
            wins,
            lambda: Answer(verdict, described(problem, fit), wins, wins, is_shock),
            lambda: simple,
        )

    weakest = xp.min(xp.where(flat.gains[:, 0] > 0, flat.gains[:, 0], xp.inf)) * dimension[0]
    is_staircase = (flat.unlisted == 0) & (
        (bend > needed)
        | (flat.count > max(3, n / _STAIR))
        | ((flat.count > 1) & (weakest < _SWING))
    )
    return cond((share > _PROMISE) | is_doubtful | is_staircase, better, lambda: simple)


def _worth(dimension: Array, kurtosis: Array, channels: Channels) -> Array:
    """So many series, less what heavy tails take off the worth of a Gaussian likelihood."""
    return 1 / (1 / dimension + (kurtosis + channels.skewness**2) / 2)


def _persistence(spectrum: Array) -> Array:
    """The log of how much stronger cycles of about 64 rows are than those of 8, if they are."""
    xp, count = namespace(spectrum), spectrum.shape[0]
    return xp.maximum(xp.log(spectrum[count // 32] / spectrum[count // 4]), 0.0)


def _without_shocks(problem: Problem, is_shock: Array) -> tuple[Problem, Solved]:
    """The problem with its shocks replaced by what the other rows predict, and its bare fit."""
    xp = namespace(is_shock)
    slots = shape_count(problem.n, is_shock) if is_compiling(is_shock) else 1
    fit = gls.first_fit(problem, gls.no_changes(problem, slots))

    def step(_: int, state: tuple[Array, Solved]) -> tuple[Array, Solved]:
        values = gls.without_rows(replaced(problem, cosines=state[0]), state[1], is_shock)
        cosines = to_cosines(problem.season.removed(values))
        return cosines, gls.refitted(
            replaced(problem, cosines=cosines), fit.changes, state[1].sizes
        )

    start, is_any = (problem.cosines, fit), xp.any(is_shock)
    cosines, fit = cond(is_any, lambda: fori_loop(_SHOCK_ROUNDS, step, start), lambda: start)
    rate = xp.mean(astype(is_shock, cosines.dtype))
    return replaced(problem, cosines=cosines, shock_rate=rate), fit
