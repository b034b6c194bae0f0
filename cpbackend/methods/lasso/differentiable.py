"""The total variation fit of a panel, and its derivative through the optimality conditions."""

from functools import partial
from math import prod

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    custom_gradient,
    each_problem,
    engine,
    is_traced,
    map_columns,
    namespace,
    to_numpy,
    widen,
)
from cpbackend.backend.small import sequential
from cpbackend.methods.lasso.batch import fit_each, solve_each
from cpbackend.methods.lasso.fusion import WorkingSet, levels, pooled, working_set
from cpbackend.methods.lasso.newton import directions_of, radial_correction
from cpbackend.methods.lasso.working_set import (
    attainable,
    in_fewest_slots,
    on_working_set,
    taut_string,
    unit_of,
)
from cpbackend.solvers.narrowing import narrowed, one_pass


@compiled
def denoised(
    Y: Array, lam: Array, weights: Array, *, tol: float, max_iter: int
) -> tuple[Array, Array]:
    """The fit, shaped like ``Y``, and whether it converged, for ``lam`` of shape ``(...)``."""
    problems = prod(Y.shape[:-2])

    def fit(Y: Array, lam: Array, weights: Array) -> tuple[Array, Array]:
        rules = partial(_forward, tol=tol, max_iter=max_iter), partial(_backward, tol=tol)
        return custom_gradient(*rules, Y, lam[..., None] / weights)

    def one(Y: Array, lam: Array, weights: Array) -> tuple[Array, Array]:
        if (series := taut_string(Y, lam, weights, problems)) is not None:
            return astype(series, Y.dtype)[:, None], namespace(Y).asarray(True)
        return fit(Y, lam, weights)

    if engine(Y).steps_are_costly:
        return fit(Y, lam, weights)
    return fit_each(one, Y, lam, weights, tol=tol, max_iter=max_iter)


def _forward(
    Y: Array, radii: Array, *, tol: float, max_iter: int
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    xp, (n, d) = namespace(Y), Y.shape[-2:]
    z, converged = _multipliers(narrowed(one_pass(Y), Y)[0], radii, tol=tol, max_iter=max_iter)
    fit = _long_fit(Y, z) if d <= n else in_fewest_slots(z > 0, partial(_wide_fit, Y, z))
    penalised = xp.any(radii != 0, axis=-1)
    if is_traced(penalised) or not to_numpy(penalised).all():
        fit = xp.where(penalised[..., None, None], fit, Y)
    return (fit, converged), (Y, z, penalised)


@sequential(axes=2)
def _multipliers(Y: Array, radii: Array, *, tol: float, max_iter: int) -> tuple[Array, Array]:
    solution = solve_each(Y, radii, namespace(radii).zeros_like(radii), tol=tol, max_iter=max_iter)
    return solution.multipliers, solution.converged


def _levels(Y: Array, multipliers: Array, places: WorkingSet) -> Array:
    """Given the multipliers, the fit is linear in the data, and the same map for each column."""
    data = pooled(Y, places)
    return levels(data, places, places.solve(places.gather(multipliers), data.steps))


@sequential(axes=2)
def _long_fit(Y: Array, multipliers: Array) -> Array:
    def fit(Y: Array, z: Array, places: WorkingSet) -> Array:
        unit = unit_of(widen(Y))
        heights = astype(unit * _levels(widen(Y) / unit, z, places), Y.dtype)
        return namespace(Y).take(heights, places.segment, axis=0)

    def one(Y: Array, z: Array) -> Array:
        return on_working_set(z > 0, z, partial(fit, Y, z))

    return each_problem(one, tuple(Y.shape[:-2]), Y, multipliers)


def _wide_fit(Y: Array, multipliers: Array, slots: int) -> Array:
    """The map is found on the identity, and applied to the whole batch by one product."""
    xp = namespace(Y)
    smoothers, rows = _smoothers(multipliers, slots=slots)
    heights = xp.reshape(map_columns(_smooth, Y, astype(smoothers, Y.dtype)), (-1, Y.shape[-1]))
    return xp.reshape(xp.take(heights, rows, axis=0), Y.shape)


@sequential(axes=1)
def _smoothers(multipliers: Array, *, slots: int) -> tuple[Array, Array]:
    """The maps to the levels, ``(..., slots + 1, n)``, and each row's place among all levels."""
    xp, (*batch, places) = namespace(multipliers), multipliers.shape
    index = arange(0, places + 1, multipliers)
    identity = astype(index[:, None] == index, multipliers.dtype)

    def one(z: Array) -> tuple[Array, Array]:
        chosen = working_set(z > 0, slots, z)
        return _levels(identity, z, chosen), chosen.segment

    smoothers, segments = each_problem(one, tuple(batch), multipliers)
    firsts = (slots + 1) * arange(0, prod(batch), segments)[:, None]
    return smoothers, xp.reshape(firsts + xp.reshape(segments, (-1, places + 1)), (-1,))


def _smooth(block: Array, smoother: Array) -> Array:
    first = block[..., :1, :]
    return first + smoother @ (block - first)


@sequential(axes=2)
def _backward(
    saved: tuple[Array, ...], cotangents: tuple[Array, Array], *, tol: float
) -> tuple[Array, Array]:
    batch = tuple(saved[0].shape[:-2])
    return each_problem(partial(_pulled_back, tol=tol), batch, *saved, cotangents[0])


def _pulled_back(
    Y: Array, multipliers: Array, penalised: Array, cotangent: Array, *, tol: float
) -> tuple[Array, Array]:
    """Gradients in the data and the radii.

    With the changes held fixed, the fit's Jacobian in the data is symmetric. It smooths as the
    fit does, except that each dual may only turn and not stretch; the force that holds its length
    is the gradient in its radius.
    """
    xp = namespace(Y)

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
