"""Add and move changes while that looks worth it, then keep the set that pays for itself."""

import math
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    fori_loop,
    full,
    like,
    namespace,
    pad,
    replaced,
    slots_in_use,
    while_loop,
    zeros,
)
from cpbackend.methods.detect.drifting.gls import (
    Problem,
    Shapes,
    Solved,
    neighbours,
    refitted,
    without_parts,
)
from cpbackend.methods.detect.drifting.ratios import Unrest, tested, unrest_of
from cpbackend.methods.detect.drifting.scan import (
    RAMPS,
    additions,
    clear_of_ends,
    profiles,
    promise,
    trials,
)
from cpbackend.methods.detect.drifting.spectrum import SLOPING
from cpbackend.methods.detect.tails import INTERVAL_DROP
from cpbackend.stats.windows import segment_of_rows

#: A change is tried with this much less evidence than it needs, since the background has soaked
#: up some of it.
_GENEROSITY = 4.5
#: Bends hide each other in a walk, so in the first steps they are tried with this much less again.
_BOLDNESS, _BOLD_STEPS = 2.5, 5
#: A change moves if that raises twice the log-likelihood by this much.
_WORTH_MOVING = 0.5
#: Guards for time: the steps of growth beside one for every eight changes, and the most changes
#: that are suspected of propping each other up.
_LEAST_STEPS, _PROPS = 8, 5
#: More bends than this may be a curve.
_CURVE = 6
#: Two near bends were looked for as one ramp, so they are spared this much evidence.
_RAMP_REBATE = 3.0
#: A guard for time: the most single series that are followed beside the bulk and the factors.
_SUSPECTS = 6


class State(NamedTuple):
    """What a fit is made from."""

    changes: Shapes
    sizes: Array


def pursue(
    problem: Problem, start: State, needed: Array, *, slots: int, min_size: int
) -> tuple[Problem, Solved]:
    """The changes that each have the ``needed`` evidence, and the problem that they are tested in.

    A slope that wanders would soak up any bend. So it is allowed only in the second round, and only
    if the first needed so many bends that they are a curve.
    """
    xp = namespace(needed)

    def one_round(index: int, loop: tuple[State, Array]) -> tuple[State, Array]:
        state = loop[0]
        banned = xp.where(xp.count_nonzero(state.changes.is_bend) > _CURVE, 0, loop[1])
        stage = without_parts(problem, banned)
        grown = _grown(stage, state, needed - _GENEROSITY / (1 + 2 * index), slots, min_size)
        return _pruned(stage, grown, needed, 1 + (_PROPS - 1) * index), banned

    state, banned = fori_loop(2, one_round, (start, full((), SLOPING, start.changes.points)))
    problem = without_parts(problem, banned)
    return problem, refitted(problem, *state)


def narrowed(problem: Problem, bare: Solved, needed: Array) -> tuple[Problem, State]:
    """The problem with only its true factors, and those few suspects that show any promise."""
    xp, channels = namespace(needed), problem.channels
    first = channels.factors.stop
    if channels.dimension.shape[0] == 1:
        return problem, State(bare.changes, bare.sizes)
    found = promise(problem, unrest_of(problem, bare), trials(problem, bare, RAMPS[:1]))[first:]
    best = xp.argsort(-found)[:_SUSPECTS]
    kept = xp.concat([arange(0, first, best), first + best])
    counts = xp.concat(
        [channels.multiplicity[:first] < xp.inf, xp.take(found, best) > needed - _GENEROSITY]
    )
    channels, kept, columns = channels.among(kept, counts)
    problem = replaced(
        problem, channels=channels, cosines=xp.take(problem.cosines, columns, axis=1)
    )
    return problem, State(bare.changes, xp.take(bare.sizes, kept, axis=0))


def _grown(problem: Problem, state: State, bar: Array, slots: int, min_size: int) -> State:
    """Each segment offers its best new shape, and each change its best move."""
    xp, n = namespace(bar), problem.n

    def step(loop: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        fit = refitted(problem, *loop[0])
        unrest, tried = unrest_of(problem, fit), trials(problem, fit)
        open_to_new, open_to_each = _open_places(fit.changes, n, min_size)
        found = xp.where(open_to_new[: len(tried), :], additions(problem, unrest, tried), -xp.inf)
        is_early = (loop[2] < _BOLD_STEPS) & (arange(0, len(tried), bar) == 1)[:, None]
        new, merit = _best_additions(
            fit.changes, found - bar + _BOLDNESS * astype(is_early, bar.dtype)
        )
        moved, gain = _best_moves(fit.changes, profiles(problem, fit, unrest, tried), open_to_each)

        room = (slots - xp.count_nonzero(fit.changes.points < n)) // 2
        merit = xp.where(xp.argsort(xp.argsort(-merit)) < room, merit, 0.0)
        offers = xp.reshape(xp.stack([merit, pad(gain - _WORTH_MOVING, 0, 1) / 2], axis=1), (-1,))
        taken = _peaks(offers)
        adds, moves = xp.concat([taken[::2], taken[::2]]), taken[1:-1:2]
        changes = Shapes(
            xp.concat(
                [xp.where(moves, moved.points, fit.changes.points), xp.where(adds, new.points, n)]
            ),
            xp.concat([xp.where(moves, moved.is_bend, fit.changes.is_bend), new.is_bend]),
        )
        return State(_arranged(changes, n, slots, min_size), fit.sizes), xp.any(taken), loop[2] + 1

    def going(loop: tuple[State, Array, Array]) -> Array:
        used = xp.count_nonzero(loop[0].changes.points < n)
        return loop[1] & (loop[2] < _LEAST_STEPS + used // 8)

    return while_loop(going, step, (state, bar == bar, full((), 0, state.changes.points)))[0]


def _peaks(offers: Array) -> Array:
    """The positive offers that beat the two on either side, which may have the same cause."""
    padded = pad(offers, 2, 2)
    return (
        (offers > 0)
        & (offers > padded[:-4])
        & (offers > padded[1:-3])
        & (offers >= padded[3:-1])
        & (offers >= padded[4:])
    )


def _open_places(changes: Shapes, n: int, min_size: int) -> tuple[Array, Array]:
    """Where each kind of shape may be added, ``(kinds, n)``, and each change go, ``(2, n, K)``."""
    xp, (points, is_bend) = namespace(changes.points), changes
    rows = arange(0, n, points)
    inside = clear_of_ends(n, min_size, points)
    near = (xp.abs(rows[:, None] - points) < _gaps(is_bend, points, min_size)) & (points < n)
    blocks = xp.stack([near & ~is_bend, near & is_bend])
    crowd = xp.count_nonzero(blocks, axis=2)
    step, bend = xp.unstack(inside & (crowd == 0))
    ramps = [bend & pad(bend[length:], 0, length)[:n] & (length >= min_size) for length in RAMPS]
    is_alone = crowd[..., None] == astype(blocks, crowd.dtype)
    earlier, later = neighbours(points, n)
    between = (rows[:, None] >= earlier) & (rows[:, None] <= later)
    return xp.stack([step, bend, *ramps]), is_alone & between & inside[..., None]


def _gaps(is_bend: Array, points: Array, min_size: int) -> Array:
    """How near its own kind may come to each shape. Nearer bends are a step, or an outlier."""
    return min_size + max(0, min(RAMPS) - min_size) * astype(is_bend, points.dtype)


def _best_additions(changes: Shapes, merits: Array) -> tuple[Shapes, Array]:
    """Each segment's best shape, then the second bends of those that are ramps; and the merits."""
    xp, n = namespace(merits), merits.shape[1]
    segment = segment_of_rows(changes.points, n)[:, None]
    is_own = segment == arange(0, changes.points.shape[0] + 1, segment)
    table = xp.where(is_own, xp.max(merits, axis=0)[:, None], 0.0)
    points = xp.argmax(table, axis=0)
    kinds = xp.take(xp.argmax(merits, axis=0), points)
    ends = xp.minimum(points + xp.take(like([n, n, *RAMPS], points), kinds), n)
    return Shapes(xp.concat([points, ends]), xp.concat([kinds, kinds]) > 0), xp.max(table, axis=0)


def _best_moves(changes: Shapes, profile: Array, is_open: Array) -> tuple[Shapes, Array]:
    """Each change as the best shape at the best place, and what that gains."""
    xp, (kinds, n, count), (points, is_bend) = namespace(profile), profile.shape, changes
    if kinds > 1:  # a bend that could be where a step is, is there
        has_step = xp.any((arange(0, n, points)[:, None] == points) & ~is_bend, axis=1)
        bonus = INTERVAL_DROP * astype(has_step[:, None] & is_bend, profile.dtype)
        profile = xp.stack([profile[0, ...], profile[1, ...] + bonus])
    table = xp.reshape(xp.where(is_open[:kinds, ...], profile, -xp.inf), (-1, count))
    here = xp.minimum(points, n - 1) + n * astype(is_bend, points.dtype)
    now = xp.take_along_axis(xp.reshape(profile, table.shape), here[None, :], axis=0)[0, :]
    best = xp.argmax(table, axis=0)
    return Shapes(best % n, best >= n), xp.where(points < n, xp.max(table, axis=0) - now, 0.0)


def _arranged(changes: Shapes, n: int, slots: int, min_size: int) -> Shapes:
    """In time order, without twins, and with each bend that is too near a step put at it.

    If that is too near an end, the bend goes: with the line and the end row it would fit anything.
    """
    xp, (points, is_bend) = namespace(changes.points), changes
    gaps = xp.where(is_bend | (points == n), n, xp.abs(points[:, None] - points))
    nearest = xp.take(points, xp.argmin(gaps, axis=1))
    may_bend = xp.take(pad(clear_of_ends(n, min_size, points)[1, :], 0, 1), nearest)
    nearest = xp.where(may_bend, nearest, n)
    points = xp.where(is_bend & (points < n) & (xp.min(gaps, axis=1) < min_size), nearest, points)
    slot = arange(0, points.shape[0], points)
    is_twin = (xp.abs(points[:, None] - points) < _gaps(is_bend, points, min_size)) & (
        is_bend[:, None] == is_bend
    )
    points = xp.where(xp.any(is_twin & (slot < slot[:, None]), axis=1), n, points)
    order = xp.argsort(points)[: min(slots, slots_in_use(points < n))]
    return Shapes(xp.take(points, order), xp.take(is_bend & (points < n), order))


def _is_half_a_ramp(changes: Shapes) -> Array:
    xp, (points, is_bend) = namespace(changes.points), changes
    gaps = xp.abs(points[:, None] - points)
    return is_bend & xp.any(is_bend & (gaps > 0) & (gaps <= max(RAMPS)), axis=1)


class _Pruning(NamedTuple):
    state: State
    best: State
    deficit: Array  #: by how much the evidence of ``state`` falls short of that of ``best``
    vain: Array  #: the steps since ``best``
    unrest: Unrest  #: beside ``best``, since changes that are left out would pass for it


def _pruned(problem: Problem, state: State, needed: Array, patience: int) -> State:
    """Take the changes out, the weakest first, and keep the best set on the way.

    To stop when all pass would keep changes that only prop each other up. So this goes on for
    ``patience`` steps that bring nothing.
    """
    xp, n = namespace(needed), problem.n

    def step(loop: _Pruning) -> _Pruning:
        fit = refitted(problem, *loop.state)
        unrest = cond(loop.vain == 0, lambda: unrest_of(problem, fit), lambda: loop.unrest)
        evidence = tested(problem, fit, unrest)
        is_weakest = arange(0, evidence.shape[0], evidence) == xp.argmin(evidence)
        goes = is_weakest | _peaks(needed - evidence)
        points = xp.where(goes, n, fit.changes.points)
        changes = _arranged(Shapes(points, fit.changes.is_bend), n, points.shape[0], 0)
        worth = evidence - needed
        worth = xp.where(_is_half_a_ramp(fit.changes) & (worth > 0), worth + _RAMP_REBATE, worth)
        deficit = loop.deficit + xp.sum(xp.where(goes, worth, 0.0))
        state = State(changes, fit.sizes)
        best = cond(deficit < 0, lambda: state, lambda: loop.best)
        return _Pruning(
            state, best, xp.maximum(deficit, 0.0), xp.where(deficit < 0, 0, loop.vain + 1), unrest
        )

    def going(loop: _Pruning) -> Array:
        # No change can make up more than the cost of looking for it.
        left = xp.minimum(xp.count_nonzero(loop.state.changes.points < n), patience - loop.vain)
        return (left > 0) & (loop.deficit <= astype(left, needed.dtype) * (needed + math.log(n)))

    count = state.sizes.shape[0]
    blank = Unrest(*(zeros(shape, needed) for shape in ((n, count), count, (2, count))))
    start = _Pruning(state, state, 0 * needed, full((), 0, state.changes.points), blank)
    return while_loop(going, step, start).best
