"""The group fused LASSO of one ``(n, d)`` panel, in the terms of `fusion`.

A round takes the present changes and the peaks of ``||V|| / r`` above 1 as its working set, screens
them by accelerated proximal steps on the dual, and finishes by Newton's method. If that fails to
improve the dual objective, the round is undone and repeated with more proximal steps.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from cpbackend.backend import (
    Array,
    cond,
    engine,
    fori_loop,
    full,
    kernel_choice,
    namespace,
    pad,
    record,
    to_numpy,
    while_loop,
    zeros,
)
from cpbackend.methods.lasso.fusion import Pooled, WorkingSet, all_duals, pooled, working_set
from cpbackend.methods.lasso.newton import directions_of, newton_finish
from cpbackend.solvers.proximal import accelerated_step, at_rest, row_norms, shrink_rows

R = TypeVar("R")

#: Proximal steps in a round. Each setback multiplies them by the same number.
_PROXIMAL_STEPS = 4
_MAX_SETBACKS = 4
#: From this length, a second compilation for working sets a sixteenth as long repays itself.
_LONG = 4096


@record
class Solution:
    """A fit, in the units of the data, with its certificate."""

    multipliers: Array  #: z, ``(n - 1,)``, positive exactly at the changes
    jump_sizes: Array  #: ``(n - 1,)``
    rss: Array
    gap: Array  #: the duality gap over the objective
    converged: Array
    rounds: Array


@record
class _Fit:
    multipliers: Array
    norms: Array  #: of the duals at all n - 1 places
    rss: Array
    rounding: Array  #: how far rounding may have moved a norm


@record
class _Progress:
    fit: _Fit
    errors: Array  #: `_errors` of the fit
    worst_before: Array
    setbacks: Array
    rounds: Array


def attainable(tol: float, x: Array) -> float:
    """``tol``, or the least relative gap that the dtype of ``x`` can certify if that is more."""
    return max(tol, 100 * float(namespace(x).finfo(x.dtype).eps))


def unit_of(Y: Array) -> Array:
    """A power of two near the range of ``Y``. In these units no square leaves the floats."""
    xp = namespace(Y)
    spread = xp.max(xp.abs(Y - Y[:1, :]))
    return 2.0 ** xp.floor(xp.log2(xp.where(spread > 0, spread, 1.0)))


def solve(Y: Array, radii: Array, start: Array = None, *, tol: float, max_iter: int) -> Solution:
    """Minimise ``||Y - U||² / 2 + sum(radii * ||diff(U)||)``, from the multipliers ``start``."""
    xp, tol = namespace(Y), attainable(tol, Y)
    info, unit = xp.finfo(Y.dtype), unit_of(Y)
    # Outside these bounds a radius is as good as 0 or infinity, and inside them z is finite.
    least = float(info.smallest_normal) ** (1 / 3)
    Y, penalised = Y / unit, xp.any(radii > 0)
    radii = xp.minimum(xp.maximum(radii / unit, least), 1 / least)

    def going(now: _Progress) -> Array:
        worst = xp.max(now.errors)
        stalled = (worst < info.eps**0.5) & (worst >= now.worst_before)
        spent = (now.rounds >= max_iter) | (now.setbacks > _MAX_SETBACKS)
        return (worst > 0) & ~stalled & ~spent

    fit = _fit_of(Y, _first_multipliers(Y, radii, start))
    count = zeros((), Y, xp.int32)
    first = _Progress(fit, _errors(fit, radii, tol), full((), xp.inf, Y), count, count)
    last = while_loop(going, partial(_round, Y, radii, tol), first)
    fit = last.fit
    gap = relative_gap(fit.multipliers, fit.norms, fit.rss, radii)
    return Solution(
        multipliers=fit.multipliers,
        jump_sizes=unit * (fit.multipliers * fit.norms),
        rss=xp.where(penalised, unit * (unit * fit.rss), 0.0),
        gap=gap,
        # One huge jump can dwarf all else in the objective, so a small gap alone proves little.
        converged=(gap <= tol) & (xp.max(last.errors) <= tol**0.5),
        rounds=last.rounds,
    )


def on_working_set(chosen: Array, beside: Array, function: Callable[[WorkingSet], R]) -> R:
    """``function`` of the working set that ``chosen`` marks."""
    return in_fewest_slots(chosen, lambda slots: function(working_set(chosen, slots, beside)))


def in_fewest_slots(chosen: Array, run: Callable[[int], R]) -> R:
    """``run(slots)``, with as few as the library can have for each mask in a batch of them."""
    xp, places = namespace(chosen), chosen.shape[-1]
    count = xp.max(xp.count_nonzero(chosen, axis=-1, keepdims=True))
    if not engine(chosen).compiles:
        return run(max(int(to_numpy(count)), 1))
    if places < _LONG:
        return run(places)
    return cond(count <= places // 16, partial(run, places // 16), partial(run, places))


def taut_string(Y: Array, lam: Array | float, weights: Array, among: int = 1) -> Array | None:
    """The exact fit, ``(n,)``, of one series, if the Numba kernel can be had and is quick.

    ``among`` is the number of problems that share the cost of loading it.
    """
    fast = kernel_choice.for_taut_string(Y, among)
    return None if fast is None else fast.denoise(Y[:, 0], lam, weights)


def _first_multipliers(Y: Array, radii: Array, start: Array) -> Array:
    xp = namespace(Y)
    if (fit := taut_string(Y, 1.0, 1 / radii)) is not None:
        return xp.abs(fit[1:] - fit[:-1]) / radii
    # No duals within their radii can close a step longer than this.
    around = pad(radii, 1, 1)
    closable = around[:-2] + 2 * radii + around[2:]
    certain = xp.maximum(row_norms(Y[1:, :] - Y[:-1, :]) - closable, 0.0) / radii
    return certain if start is None else xp.maximum(certain, start)


def _fit_of(Y: Array, multipliers: Array) -> _Fit:
    def evaluate(places: WorkingSet) -> _Fit:
        data, z = pooled(Y, places), places.gather(multipliers)
        return _extended(data, places, z, places.solve(z, data.steps))

    return on_working_set(multipliers > 0, Y, evaluate)


def _extended(data: Pooled, places: WorkingSet, multipliers: Array, duals: Array) -> _Fit:
    """A fit on the working set, as seen from all n - 1 places."""
    xp = namespace(duals)
    everywhere = all_duals(data, places, duals)
    inner = everywhere[1:, :] - everywhere[:-1, :]
    rss = xp.sum(xp.vecdot(inner, inner)) + xp.sum(everywhere[0, :] ** 2 + everywhere[-1, :] ** 2)
    size = xp.sqrt(xp.max(xp.vecdot(data.sums, data.sums)))
    return _Fit(
        places.scatter(multipliers),
        places.scatter(row_norms(duals), row_norms(everywhere)),
        rss,
        4 * xp.finfo(duals.dtype).eps * size,
    )


def _errors(fit: _Fit, radii: Array, tol: float) -> Array:
    """The relative violation of each place's optimality condition, or 0 if it is tolerable.

    The relative duality gap is at most twice the largest violation.
    """
    xp = namespace(radii)
    excess = fit.norms / radii - 1
    changes = fit.multipliers > 0
    errors = xp.where(changes, xp.abs(excess), excess)
    tolerable = xp.where(changes, tol / 2, xp.maximum(fit.rounding / radii, tol / 2))
    return xp.where(errors <= tolerable, 0.0, errors)


def _round(Y: Array, radii: Array, tol: float, now: _Progress) -> _Progress:
    xp = namespace(Y)
    changes, worst = now.fit.multipliers > 0, xp.max(now.errors)
    outside = xp.where(changes, 0.0, now.errors)
    around = pad(outside, 1, 1)
    peaks = (outside > 0) & (outside >= around[:-2]) & (outside >= around[2:])
    # While the working set still grows, solving on it exactly would be wasted.
    rough = xp.any(peaks) & (now.setbacks == 0)
    accuracy = xp.maximum(xp.where(rough, xp.minimum(worst, 1.0) / 10, 0.0), tol / 4)
    count = _PROXIMAL_STEPS ** (now.setbacks + 1)
    if not engine(Y).compiles:
        count = int(to_numpy(count))

    def improve(places: WorkingSet) -> tuple[_Fit, Array]:
        data, r = pooled(Y, places), places.gather(radii, padding=1.0)
        old = places.gather(now.fit.multipliers)
        old_duals = places.solve(old, data.steps)
        screened = _proximal_steps(places, data.steps, r, old_duals, count)
        new, duals = newton_finish(places, data.steps, r, *screened, accuracy)
        # Twice the gain in the Lagrangian dual of the dual, in a form that does not cancel.
        better = xp.vecdot(new - old, xp.vecdot(duals, old_duals) - r**2) > 0
        new, duals = xp.where(better, new, old), xp.where(better, duals, old_duals)
        return _extended(data, places, new, duals), better

    fit, better = on_working_set(changes | peaks, Y, improve)
    setbacks = xp.where(better, 0, now.setbacks + 1)
    return _Progress(fit, _errors(fit, radii, tol), worst, setbacks, now.rounds + 1)


def _proximal_steps(
    places: WorkingSet, steps: Array, radii: Array, duals: Array, count: int
) -> tuple[Array, Array]:
    """Multipliers and directions after ``count`` steps on ``tr(V.T T V) / 2 - tr(B.T V)``."""
    xp = namespace(steps)
    step_size = 0.5 / places.diagonal[:, None]  # T is diagonally dominant
    limits = xp.where(places.used, radii, 0.0)

    def gradient(V: Array) -> Array:
        rates = places.rates(V)
        return rates[:-1, :] - rates[1:, :] - steps

    def project(V: Array) -> Array:
        return V * (limits / xp.maximum(row_norms(V), radii))[:, None]

    duals = fori_loop(
        count - 1,
        lambda _, state: accelerated_step(state, gradient, project, step_size),
        at_rest(project(duals)),
    ).lookahead
    # What the last projection would cut off is the jump, by Moreau's identity.
    jumps = shrink_rows(duals - step_size * gradient(duals), radii[:, None]) / step_size
    return xp.where(places.used, row_norms(jumps) / radii, 0.0), directions_of(jumps)


def relative_gap(multipliers: Array, norms: Array, rss: Array, radii: Array) -> Array:
    """The gap to the better of two feasible duals: all rows scaled alike, or each cut short."""
    xp = namespace(radii)
    jumps = multipliers * norms
    scale = 1 / xp.maximum(xp.max(norms / radii, axis=-1), 1.0)
    slack = xp.abs(radii - scale[..., None] * norms)
    scaled = (1 - scale) ** 2 * rss / 2 + xp.vecdot(jumps, slack)
    over, under = xp.maximum(norms - radii, 0.0), xp.maximum(radii - norms, 0.0)
    cut = 2 * xp.vecdot(over, over) + xp.vecdot(jumps, under)
    objective = rss / 2 + xp.vecdot(jumps, radii)
    return xp.minimum(scaled, cut) / xp.where(objective == 0, 1.0, objective)
