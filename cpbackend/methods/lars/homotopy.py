"""Group fused LARS (Bleakley and Vert 2011), followed in the penalty λ.

An active place holds the running sums of the residual to λ times a fixed vector, as long as that
place's radius ``1 / weight``. Between active places the sums are then ``rest + λ * pull``: those of
the least-squares residual, and the broken line through the fixed vectors. The next place to enter
is the one where they first outgrow λ times its radius. Nothing is carried from step to step but
the fixed vectors, so rounding does not build up.

For one series with equal weights no change ever leaves the path of the LASSO, so this is its exact
homotopy (Harchaoui and Lévy-Leduc 2010).
"""

from functools import partial
from math import inf
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    each_problem,
    fori_loop,
    full,
    kernel_choice,
    namespace,
    pad,
    zeros,
)
from cpbackend.backend.ranges import Index
from cpbackend.solvers.steps import interpolate
from cpbackend.stats.cusum import centred_sums


class Entries(NamedTuple):
    """The changes in the order of their entry: ``(..., K)``."""

    points: Array  #: n once the fit is perfect
    penalties: Array  #: the λ at which each entered


def lars(Y: Array, weights: Array, *, count: int) -> Entries:
    """The first ``count`` changes of ``Y``, ``(..., n, d)``, with ``(..., n - 1)`` weights."""
    if kernels := kernel_choice.for_lars(Y, count):
        return Entries(*kernels.entries(Y, 1 / weights, count, _tie(Y)))
    return _each_path(Y, weights, count=count)


def _tie(Y: Array) -> float:
    """The relative difference under which two penalties are taken for equal."""
    return max(1e-12, 8 * float(namespace(Y).finfo(Y.dtype).eps))


@compiled
def _each_path(Y: Array, weights: Array, *, count: int) -> Entries:
    return each_problem(partial(_path, count=count), tuple(Y.shape[:-2]), Y, 1 / weights)


def _path(Y: Array, radii: Array, *, count: int) -> Entries:
    xp, (n, d), tie = namespace(Y), Y.shape, _tie(Y)
    sums, places, slots = centred_sums(Y), arange(1, n, Y), arange(0, count, Y)
    moving = astype(xp.any(Y[1:, :] != Y[:-1, :], axis=1), places.dtype)
    moves = xp.cumulative_sum(moving, include_initial=True)

    def step(slot: Index, state: tuple[Entries, Array]) -> tuple[Entries, Array]:
        entries, vectors = state
        order = xp.argsort(entries.points)
        active = xp.take(entries.points, order)
        held = xp.take(sums, xp.where(active < n, active - 1, 0), axis=0)
        rest = sums - interpolate(held, active, n)
        pull = interpolate(xp.take(vectors, order, axis=0), active, n)
        squares = xp.vecdot(rest, rest)
        lam = _entry(squares, xp.vecdot(rest, pull), xp.vecdot(pull, pull), radii**2, tie)
        # A constant segment is fitted perfectly, whatever rounding has left in its sums.
        firsts, lasts = pad(xp.minimum(active, n - 1), 1), pad(active, after=1, value=n) - 1
        varies = xp.take(moves, lasts) > xp.take(moves, firsts)
        lam = xp.where(xp.take(varies, xp.searchsorted(active, places)), lam, 0.0)
        lam = xp.minimum(lam, xp.min(entries.penalties))
        best = _first_to_enter(lam, squares, tie)
        lam, rest, pull, radius = (xp.take(x, best, axis=0) for x in (lam, rest, pull, radii))
        reached = rest + lam * pull
        vector = radius * reached / xp.linalg.vector_norm(reached)
        here = slots == slot
        return Entries(
            xp.where(here & (lam > 0), best + 1, entries.points),
            xp.where(here, lam, entries.penalties),
        ), xp.where(here[:, None] & (lam > 0), vector, vectors)

    empty = Entries(full(count, n, places), full(count, inf, Y))
    return fori_loop(count, step, (empty, zeros((count, d), Y)))[0] if count else empty


def _entry(rest: Array, cross: Array, pull: Array, radius: Array, tie: float) -> Array:
    """The least positive root of ``rest + 2 λ cross + λ² pull = λ² radius``, or 0 if none."""
    xp, room = namespace(rest), radius - pull
    # With the root of `rest` taken out, nothing is larger than a square of the data.
    size = xp.sqrt(rest)
    along = cross / size
    root = xp.sqrt(xp.maximum(along**2 + room, 0.0))
    outward = xp.where(room > tie * radius, (along + root) / room, 0.0)
    return xp.where(rest > 0, size * xp.where(along > 0, outward, 1 / (root - along)), 0.0)


def _first_to_enter(lam: Array, squares: Array, tie: float) -> Array:
    """The index of the largest penalty: ``(1,)``.

    Of tied places it takes the first with the largest residual. Those between it and an active
    place may then never need a jump.
    """
    xp = namespace(lam)
    score = xp.where(lam >= (1 - tie) * xp.max(lam), squares, -1.0)
    return xp.argmax(astype(score >= (1 - tie) * xp.max(score), xp.int8), keepdims=True)
