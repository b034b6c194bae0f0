"""Accelerated proximal gradient descent: a state, a step, and the usual proximal operators.

The caller owns the loop and the stopping rule::

    while_loop(going, lambda s: accelerated_step(s, gradient, prox, 1 / lipschitz), at_rest(x))
"""

from collections.abc import Callable

from cpbackend.backend import Array, full, namespace, record


@record
class Descent:
    """The state of FISTA (Beck and Teboulle 2009) on one problem."""

    point: Array  #: the estimate, which is an output of the proximal operator
    lookahead: Array  #: where the next gradient is taken
    momentum: Array  #: the paper's t, a scalar


def at_rest(point: Array) -> Descent:
    """A descent that starts from ``point``."""
    return Descent(point, point, full((), 1.0, point))


def accelerated_step(
    state: Descent,
    gradient: Callable[[Array], Array],
    prox: Callable[[Array], Array],
    step_size: Array | float,
) -> Descent:
    """One step on ``f + g``, with the adaptive restart of O'Donoghue and Candès (2015).

    ``gradient`` is that of f, and ``prox`` the proximal operator of ``step_size * g``.
    ``diag(1 / step_size)`` must bound the Hessian of f; it may be an array that broadcasts.
    """
    xp = namespace(state.point)
    point = prox(state.lookahead - step_size * gradient(state.lookahead))
    move = point - state.point
    uphill = xp.sum((state.lookahead - point) * move / step_size) > 0
    before = xp.where(uphill, 1.0, state.momentum)
    momentum = (1 + xp.sqrt(1 + 4 * before**2)) / 2
    return Descent(point, point + (before - 1) / momentum * move, momentum)


def row_norms(rows: Array) -> Array:
    """The Euclidean norms along the last axis."""
    xp = namespace(rows)
    return xp.sqrt(xp.vecdot(rows, rows))


def shrink_rows(rows: Array, radius: Array | float) -> Array:
    """Proximal operator of ``sum_i radius[i] * ||rows[i]||``; ``radius`` broadcasts to rows."""
    xp = namespace(rows)
    norms = row_norms(rows)[..., None]
    outside = norms > radius
    return rows * xp.where(outside, 1 - radius / xp.where(outside, norms, 1.0), 0.0)


def soft_threshold(x: Array, radius: Array | float) -> Array:
    """Proximal operator of ``sum(radius * abs(x))``."""
    xp = namespace(x)
    return xp.sign(x) * xp.maximum(xp.abs(x) - radius, 0.0)
