"""Propose changes generously, then prune them to what the noise allows."""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    fori_loop,
    full,
    namespace,
    pad,
    while_loop,
)
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import first_noise, fitted_noise
from cpbackend.methods.detect.flat.fit import Fit, assess, evidence_curve, in_order, without_weakest
from cpbackend.methods.detect.flat.placement import placed
from cpbackend.methods.detect.flat.proposals import propose, slot_count
from cpbackend.methods.detect.tails import INTERVAL_DROP
from cpbackend.methods.detect.verdict import Verdict

#: A change is proposed with this much less evidence than it needs to stay.
_GENEROSITY = 3.0
#: The rounds. The second proposes what the first, with its rough noise, could not see. The third
#: takes out the marginal changes and lets their neighbours move, since two can prop each other up
#: where one between them would do. If any moved, the fourth proposes only what is still needed.
#: The last measures the intervals.
_FIRST, _SECOND, _DOUBT, _STRICT, _LAST = range(5)
_MAX_PRUNINGS = 100


class _State(NamedTuple):
    fit: Fit  #: the last whose noise was estimated
    points: Array  #: to be tried next
    spans: Array
    has_moved: Array  #: whether this round has moved a change


def flat_verdict(channels: Channels, needed: Array, *, min_size: int) -> Verdict:
    """The changes that each have the ``needed`` evidence, given the others."""
    xp, n, slots = namespace(needed), channels.n, slot_count(channels.n, min_size)
    none = in_order(full(slots, n, arange(0, 0, needed)), n)
    empty = Fit(none, full(none.shape, -xp.inf, needed), none, first_noise(channels))
    fit, _, spans, _ = fori_loop(
        _LAST + 1,
        lambda index, state: _round(channels, state, full((), index, none), needed, min_size),
        _State(empty, none, xp.stack([none, none], axis=1), none[0] < n),
    )
    points, evidence, spans = (
        pad(x, 0, slots - x.shape[0], axis=0, value=blank)
        for x, blank in ((fit.points, n), (fit.evidence, -xp.inf), (spans, n))
    )
    used, curve = points < n, evidence_curve(channels, fit, min_size=min_size)
    return Verdict(points, used, used & False, evidence, spans, curve, xp.all(used))


def _round(channels: Channels, last: _State, index: Array, needed: Array, min_size: int) -> _State:
    """Propose; then place, re-estimate the noise and prune, until every change passes.

    All rounds share this body and skip what they do not need, as a compiler copies each call.
    """
    xp, n = namespace(needed), channels.n
    settles = (index != _DOUBT) & (index != _LAST)
    drop = astype(index == _LAST, needed.dtype) * INTERVAL_DROP

    def proposed() -> Array:
        bar = xp.where(index == _STRICT, needed, needed - _GENEROSITY)
        return propose(channels, last.fit.noise, last.points, bar, min_size)

    def firm() -> Array:
        return without_weakest(
            last.fit, xp.where(index == _DOUBT, needed + _GENEROSITY, -xp.inf), n
        )

    def going(loop: tuple[_State, Array]) -> Array:
        (fit, points, _, _), count = loop
        is_due = (count == 0) & ((index == _FIRST) | (index == _LAST))
        may_go = (count == 0) | (settles & (count < _MAX_PRUNINGS))
        return is_due | (may_go & _differ(points, fit.points, n))

    def step(loop: tuple[_State, Array]) -> tuple[_State, Array]:
        (fit, points, _, _), count = loop
        moved, spans = cond(
            points[0] < n,
            lambda: placed(channels, assess(channels, fit.noise, points, min_size), drop, min_size),
            lambda: (points, xp.stack([points, points], axis=1)),
        )

        def judged() -> tuple[Fit, Array]:
            refit = assess(channels, fitted_noise(channels, moved), moved, min_size)
            return refit, without_weakest(refit, needed, n)

        outcome = cond(settles, judged, lambda: (fit, moved))
        return _State(*outcome, spans, xp.any(moved != points)), count + 1

    points = cond((index < _DOUBT) | ((index == _STRICT) & last.has_moved), proposed, firm)
    start = last._replace(points=points, has_moved=index < 0)
    return while_loop(going, step, (start, 0 * index))[0]


def _differ(points: Array, others: Array, n: int) -> Array:
    xp, slots = namespace(points), max(points.shape[0], others.shape[0])
    a, b = (pad(x, 0, slots - x.shape[0], value=n) for x in (points, others))
    return xp.any(a != b)
