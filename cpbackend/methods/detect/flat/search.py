"""Propose changes generously, then prune them to what the noise allows."""

from cpbackend.backend import (
    Array,
    arange,
    cond,
    engine,
    fori_loop,
    full,
    namespace,
    pad,
    while_loop,
)
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise, first_noise, fitted_noise
from cpbackend.methods.detect.flat.fit import Fit, assess, evidence_curve, without_weakest
from cpbackend.methods.detect.flat.placement import intervals, relocate
from cpbackend.methods.detect.flat.proposals import propose
from cpbackend.methods.detect.verdict import Verdict

#: A change is proposed with this much less evidence than it needs to stay.
_GENEROSITY = 3.0
#: The second round proposes what the first, with its rough noise, could not see. The last takes out
#: the marginal changes and lets their neighbours move, since two can prop each other up where one
#: between them would do; it proposes only what is then still needed.
_ROUNDS = 3
_MAX_PRUNINGS = 100


def slot_count(n: int, min_size: int) -> int:
    """The most changes that the search can hold."""
    return max(2, min(n // min_size, max(256, n // 8)))


def flat_verdict(channels: Channels, needed: Array, *, min_size: int) -> Verdict:
    xp, fit = namespace(needed), _search(channels, needed, min_size)
    used = fit.points < channels.n
    spans, curve = (f(channels, fit, min_size=min_size) for f in (intervals, evidence_curve))
    return Verdict(fit.points, used, used & False, fit.evidence, spans, curve, xp.all(used))


def _search(channels: Channels, needed: Array, min_size: int) -> Fit:
    """The changes that each have the ``needed`` evidence, given the others."""
    xp, n, beside = namespace(needed), channels.n, channels.values
    none = full(slot_count(n, min_size), n, arange(0, 0, beside))

    def one_round(index: int, fit: Fit) -> Fit:
        strictness = _GENEROSITY * (index // (_ROUNDS - 1))
        firm = without_weakest(fit.points, fit.evidence, needed + strictness, n)

        def extend(points: Array) -> Fit:
            bar = needed - _GENEROSITY + strictness
            points = propose(channels, fit.noise, points, bar, min_size)
            return cond(
                xp.any(points != fit.points) | (index == 0),
                lambda: _settle(channels, fit.noise, points, needed, min_size),
                lambda: fit,
            )

        doubted = xp.any(firm != fit.points)
        kept = cond(doubted, lambda: relocate(channels, fit.noise, firm, min_size), lambda: firm)
        return cond(xp.any(kept != firm) | (strictness == 0), lambda: extend(kept), lambda: fit)

    start = Fit(none, full(none.shape, 0.0, beside), none, first_noise(channels))
    return fori_loop(_ROUNDS, one_round, start)


def _settle(channels: Channels, noise: Noise, points: Array, needed: Array, min_size: int) -> Fit:
    """Place, re-estimate the noise, test and prune, until every change passes."""
    xp, n = namespace(points), channels.n

    def failing(fit: Fit) -> Array:
        return (fit.points < n) & (fit.evidence < needed)

    def going(state: tuple[Fit, Array]) -> Array:
        fit, count = state
        return (count == 0) | (xp.any(failing(fit)) & (count < _MAX_PRUNINGS))

    def step(state: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, count = state
        pruned = without_weakest(fit.points, fit.evidence, needed, n)
        points = relocate(channels, fit.noise, xp.where(count == 0, fit.points, pruned), min_size)
        return assess(channels, fitted_noise(channels, points), points, min_size), count + 1

    slots, runner = points.shape[0], engine(points)
    if not (runner.compiles_shapes or runner.syncs_are_costly):  # unused slots are only a cost
        points = points[: max(2, int(xp.count_nonzero(points < n)))]
    start = Fit(points, full(points.shape, 0.0, channels.values), points, noise)
    fit, _ = while_loop(going, step, (start, full((), 0, points)))
    spare = slots - points.shape[0]
    return Fit(
        pad(fit.points, 0, spare, value=n),
        pad(fit.evidence, 0, spare, value=-xp.inf),
        pad(fit.reach, 0, spare, value=n),
        fit.noise,
    )
