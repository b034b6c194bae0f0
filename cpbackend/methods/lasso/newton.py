"""Newton's method on the optimality conditions of `fusion`, on a working set.

With M = T + diag(z) and the unit directions N of the duals, linearising ``||V[i]|| = r[i]`` leaves
one equation for each jump, whose matrix is ``H = inv(M) * (N @ N.T)``, entry by entry. The step
is exact for one change, and for one panel. The same system gives the solution's derivative.
"""

from collections.abc import Callable

from cpbackend.backend import (
    Array,
    arange,
    astype,
    engine,
    namespace,
    pad,
    prefix_sum,
    record,
    while_loop,
    zeros,
)
from cpbackend.backend.tridiagonal import inverse_diagonal
from cpbackend.methods.lasso.fusion import WorkingSet
from cpbackend.solvers.proximal import row_norms

_MAX_NEWTON_STEPS = 30
_MAX_CG_STEPS = 200
#: A Newton step needs its linear system solved only to this relative residual.
_STEP_ACCURACY = 1e-3
#: Up to this many points, one dense solve beats the many small calls of conjugate gradients.
_DENSE_POINTS, _DENSE_POINTS_ON_DEVICE = 96, 1024


@record
class _Iterate:
    multipliers: Array
    directions: Array
    duals: Array
    unsettled: Array
    count: Array


def directions_of(rows: Array) -> Array:
    """``rows`` at unit length, except that zero rows stay zero."""
    norms = row_norms(rows)
    return rows / namespace(rows).where(norms > 0, norms, 1.0)[:, None]


def newton_finish(
    places: WorkingSet,
    steps: Array,
    radii: Array,
    multipliers: Array,
    directions: Array,
    accuracy: Array,
) -> tuple[Array, Array]:
    """Multipliers and duals with ``||V|| / r`` within ``accuracy`` of 1 wherever the fit jumps.

    A jump that a step would reverse is dropped, and only a later working set can bring it back.
    """
    xp = namespace(steps)
    # A smaller multiplier moves its dual by rounding alone: it is a tie, not a change.
    negligible = 16 * xp.finfo(steps.dtype).eps * places.diagonal

    def step(now: _Iterate) -> _Iterate:
        active = now.multipliers > 0
        excess = xp.vecdot(now.directions, now.duals) - radii
        growth, pull = radial_correction(
            places, now.multipliers, now.directions, excess, _STEP_ACCURACY
        )
        grown = now.multipliers + growth / radii
        kept = active & (grown > negligible)
        multipliers = xp.where(kept, grown, 0.0)
        duals = places.solve(multipliers, steps)
        wrong = xp.where(kept, xp.abs(row_norms(duals) / radii - 1) > accuracy, active)
        directions = directions_of(now.duals - pull)
        return _Iterate(multipliers, directions, duals, xp.any(wrong), now.count + 1)

    start = _Iterate(
        multipliers,
        directions,
        places.solve(multipliers, steps),
        xp.any(multipliers > 0),
        zeros((), places.points),
    )
    end = while_loop(
        lambda now: now.unsettled & (now.count < _MAX_NEWTON_STEPS), step, start, check_every=2
    )
    return end.multipliers, end.duals


def radial_correction(
    places: WorkingSet, multipliers: Array, directions: Array, excess: Array, accuracy: float
) -> tuple[Array, Array]:
    """Solve ``H @ growth = excess`` where the multipliers are positive; elsewhere growth is 0.

    Also returns ``inv(M) @ (growth * N)``, by which that growth of the jumps pulls the duals in.
    """
    xp, size, runner = namespace(excess), excess.shape[0], engine(excess)
    active = multipliers > 0
    excess = xp.where(active, excess, 0.0)
    dense_limit = _DENSE_POINTS_ON_DEVICE if runner.syncs_are_costly else _DENSE_POINTS
    if size <= dense_limit and not runner.compiles:
        index = arange(0, size, excess)
        identity = astype(index[:, None] == index, excess.dtype)
        inverse = places.solve(multipliers, identity)
        hessian = xp.where(active[:, None] & active, inverse * (directions @ directions.mT), 0.0)
        # Rounding on the diagonal keeps the matrix regular whatever the directions are.
        ridge = xp.where(active, xp.finfo(excess.dtype).eps * xp.linalg.diagonal(inverse), 1.0)
        growth = xp.linalg.solve(hessian + ridge * identity, excess[:, None])
        return growth[:, 0], inverse @ (growth * directions)

    def pull(growth: Array) -> Array:
        return places.solve(multipliers, growth[:, None] * directions)

    growth = _conjugate_gradients(
        lambda x: xp.where(active, xp.vecdot(directions, pull(x)), 0.0),
        _markov_preconditioner(places, multipliers, directions),
        excess,
        accuracy,
    )
    return growth, pull(growth)


def _markov_preconditioner(
    places: WorkingSet, multipliers: Array, directions: Array
) -> Callable[[Array], Array]:
    """The precision of the Markov chain whose variances and neighbours' covariances are H's.

    inv(M) is the covariance of such a chain, so this is exact for one panel, and close whenever
    the directions turn like a random walk.
    """
    xp, eps = namespace(multipliers), namespace(multipliers).finfo(multipliers.dtype).eps
    active = multipliers > 0
    deviations = xp.sqrt(inverse_diagonal(places.links, places.ground + multipliers))
    # Each 2 x 2 block of inv(M) inverts to a matrix with the same link, which fixes its corner.
    tie = 2 * places.links * deviations[:-1] * deviations[1:]
    decay = xp.log(xp.maximum(tie / (1 + xp.sqrt(1 + tie**2)), eps))

    # Correlations multiply across the points that have been dropped.
    seen = xp.cumulative_sum(xp.astype(active, places.points.dtype))
    ranks = arange(1, active.shape[0] + 1, seen, seen.dtype)
    order = xp.minimum(xp.searchsorted(seen, ranks), active.shape[0] - 1)
    reach = xp.take(pad(prefix_sum(decay, axis=0), before=1), order)
    turned = xp.take(directions, order, axis=0)
    correlation = xp.exp(reach[1:] - reach[:-1]) * xp.vecdot(turned[1:, :], turned[:-1, :])
    correlation = xp.where(ranks[1:] <= seen[-1], correlation, 0.0)
    innovation = pad(xp.maximum(1 - correlation**2, eps), before=1, value=1.0)

    def apply(residual: Array) -> Array:
        x = xp.take(residual / deviations, order)
        shocks = (x - pad(correlation * x[:-1], before=1)) / innovation
        x = shocks - pad(correlation * shocks[1:], after=1)
        return xp.where(active, xp.take(x, xp.maximum(seen - 1, 0)) / deviations, 0.0)

    return apply


def _conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    accuracy: float,
) -> Array:
    xp = namespace(rhs)
    scale = xp.max(xp.abs(rhs))
    rhs = rhs / xp.where(scale > 0, scale, 1.0)
    first = precondition(rhs)
    initial = xp.vecdot(rhs, first)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, energy, count = state
        image = product(direction)
        length = energy / xp.vecdot(direction, image)
        residual = residual - length * image
        guess = precondition(residual)
        left = xp.vecdot(residual, guess)
        return x + length * direction, residual, guess + left / energy * direction, left, count + 1

    def going(state: tuple[Array, ...]) -> Array:
        *_, energy, count = state
        return (energy > accuracy**2 * initial) & (count < _MAX_CG_STEPS)

    start = (xp.zeros_like(rhs), rhs, first, initial, zeros((), rhs))
    return scale * while_loop(going, step, start, check_every=4)[0]
