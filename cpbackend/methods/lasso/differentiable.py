"""The total variation fit of a panel, and its derivative through the optimality conditions."""

from functools import partial
from math import prod

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    cond,
    custom_gradient,
    map_columns,
    namespace,
    widen,
)
from cpbackend.methods.lasso.batch import fit_each
from cpbackend.methods.lasso.fusion import WorkingSet, levels, pooled
from cpbackend.methods.lasso.newton import directions_of, radial_correction
from cpbackend.methods.lasso.working_set import (
    attainable,
    on_working_set,
    solve,
    taut_string,
    unit_of,
)
from cpbackend.solvers.narrowing import narrowed, one_pass


@compiled
def denoised(
    Y: Array, lam: Array, weights: Array, *, tol: float, max_iter: int
) -> tuple[Array, Array]:
    """The fit, shaped like ``Y``, and whether it converged, for ``lam`` of shape ``(...)``."""
    xp, problems = namespace(Y), prod(Y.shape[:-2])

    def forward(Y: Array, radii: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        solution = solve(narrowed(one_pass(Y), Y)[0], radii, tol=tol, max_iter=max_iter)
        z, penalised = solution.multipliers, xp.any(radii != 0)
        fit = cond(penalised, lambda: _fit(Y, z), lambda: xp.asarray(Y, copy=True))
        return (fit, solution.converged), (Y, z, penalised)

    def one(Y: Array, lam: Array, weights: Array) -> tuple[Array, Array]:
        if (fit := taut_string(Y, lam, weights, problems)) is not None:
            return astype(fit, Y.dtype)[:, None], xp.asarray(True)
        return custom_gradient(forward, partial(_backward, tol), Y, lam / weights)

    return fit_each(one, Y, lam, weights, tol=tol, max_iter=max_iter)


def _fit(Y: Array, multipliers: Array) -> Array:
    """Given the multipliers, the fit is linear in the data, and the same map for each column."""
    xp, (n, d) = namespace(Y), Y.shape

    def segment_levels(Y: Array, places: WorkingSet) -> Array:
        data = pooled(Y, places)
        return levels(data, places, places.solve(places.gather(multipliers), data.steps))

    def fit(places: WorkingSet) -> Array:
        if d <= n:
            unit = unit_of(widen(Y))
            heights = astype(unit * segment_levels(widen(Y) / unit, places), Y.dtype)
        else:
            index = arange(0, n, Y)
            smoother = segment_levels(astype(index[:, None] == index, multipliers.dtype), places)
            heights = map_columns(_smooth, Y, astype(smoother, Y.dtype))
        return xp.take(heights, places.segment, axis=0)

    return on_working_set(multipliers > 0, multipliers, fit)


def _smooth(block: Array, smoother: Array) -> Array:
    first = block[:1, :]
    return first + smoother @ (block - first)


def _backward(
    tol: float, saved: tuple[Array, ...], cotangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Gradients in the data and the radii.

    With the changes held fixed, the fit's Jacobian in the data is symmetric. It smooths as `_fit`
    does, except that each dual may only turn and not stretch; the force that holds its length is
    the gradient in its radius.
    """
    Y, multipliers, penalised = saved
    xp, cotangent = namespace(Y), cotangents[0]

    def pull_back(places: WorkingSet) -> tuple[Array, Array]:
        z, wide = places.gather(multipliers), widen(Y)
        directions = directions_of(places.solve(z, pooled(wide / unit_of(wide), places).steps))
        data = pooled(widen(cotangent), places)
        duals = places.solve(z, data.steps)
        stretch = xp.vecdot(directions, duals)
        force, pull = radial_correction(places, z, directions, stretch, attainable(tol, z) / 100)
        smoothed = xp.take(levels(data, places, duals - pull), places.segment, axis=0)
        return astype(smoothed, Y.dtype), places.scatter(-force)

    in_data, in_radii = on_working_set(multipliers > 0, multipliers, pull_back)
    return xp.where(penalised, in_data, cotangent), in_radii
