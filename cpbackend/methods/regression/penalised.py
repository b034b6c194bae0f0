"""Penalised regression whose coefficients may step between blocks of rows.

``theta``, ``(B, q)``, holds the first block's coefficients and then each step. The loss is
``½ sum_b ||y_b - X_b @ sum(theta[: b + 1])||²``, known through the blocks' XᵀX and Xᵀy alone.

The design's condition number grows as B², and gradient steps in proportion to B. So the proximal
gradient only picks the support and measures optimality. Newton's method, whose system is banded,
does the descent, at O(B q³) a step. Its elimination is sequential, so the arrays are the host's.
"""

from dataclasses import dataclass

from cpbackend.backend import Array, namespace, pad, prefix_sum, zeros
from cpbackend.backend.linalg import solve_banded
from cpbackend.methods.regression.penalties import Penalty
from cpbackend.solvers.proximal import soft_threshold

#: Damping, relative to XᵀX, that lets Newton's method cross a singular support.
_DAMPING = 1e-12
#: The share of the gradient at zero that is taken for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Estimate:
    theta: Array
    pull: Array  #: minus the gradient of the loss at ``theta``
    converged: bool = True


class FusedRegression:
    """The problem with XᵀX of each block in ``grams``, ``(B, q, q)``, and Xᵀy in ``cross``."""

    def __init__(self, grams: Array, cross: Array) -> None:
        self.xp = xp = namespace(grams)
        self.grams, self.cross = grams, cross
        self.origin = self.at(xp.zeros_like(cross))
        self._rounding = _ROUNDING * float(xp.max(xp.sum(xp.abs(cross), axis=0)))
        diagonal = xp.sum(xp.linalg.diagonal(grams), axis=0)
        self._damping = _DAMPING * xp.where(diagonal > 0, diagonal, 1.0)
        self._bands = _fixed_bands(grams)

    def at(self, theta: Array) -> Estimate:
        slack = self.cross - (self.grams @ prefix_sum(theta, 0)[..., None])[..., 0]
        return Estimate(theta, prefix_sum(slack[::-1, :], 0)[::-1, :])

    def loss_change(self, old: Estimate, new: Estimate) -> float:
        """The loss at ``new`` less that at ``old``, with no cancellation between the two."""
        return -float(self.xp.sum((old.pull + new.pull) * (new.theta - old.theta))) / 2

    def least_squares(self, support: Array) -> Estimate:
        """The unpenalised fit that is zero off the mask ``support``."""
        zero = self.origin.theta
        theta = self._newton(zero, support, zero)
        return self.at(self._newton(theta, support, zero))  # which undoes the damping

    def solve(
        self,
        penalty: Penalty,
        start: Estimate | None = None,
        *,
        tol: float = 1e-8,
        max_steps: int = 1000,
    ) -> Estimate:
        """The minimum for a convex penalty, and a stationary point for the others.

        A concave penalty is replaced by its tangent, again and again (Zou and Li 2008). At the
        end a proximal gradient step moves nothing by more than ``tol`` times the largest slope.
        """
        xp, current = self.xp, start or self.origin
        limit = tol * float(xp.max(penalty.slope(self.origin.theta))) + self._rounding
        weights = penalty.slope(xp.abs(current.theta))
        for _ in range(max_steps):
            violation = self._violation(current, weights)
            if float(xp.max(violation)) <= limit:
                weights = penalty.slope(xp.abs(current.theta))
                violation = self._violation(current, weights)
                if float(xp.max(violation)) <= limit:
                    return current
            wanted = xp.where((current.theta == 0) & (violation > limit), violation, 0.0)
            current = self._leap(current, weights, wanted) or self._walk(current, weights, wanted)
        return Estimate(current.theta, current.pull, converged=False)

    def _violation(self, current: Estimate, weights: Array) -> Array:
        return self.xp.abs(soft_threshold(current.theta + current.pull, weights) - current.theta)

    def _leap(self, current: Estimate, weights: Array, wanted: Array) -> Estimate | None:
        """Add each peak of ``wanted`` and drop whatever changes sign. None if that is uphill."""
        xp = self.xp
        around = pad(wanted, 1, 1, axis=0)
        peaks = (wanted > around[:-2, :]) & (wanted >= around[2:, :])
        signs, support = self._face(current, weights, peaks)
        while True:
            theta = self._newton(current.theta, support, weights * signs)
            flipped = theta * signs < 0
            if not xp.any(flipped):
                break
            support = support & ~flipped
        new = self.at(theta)
        growth = float(xp.sum(weights * (xp.abs(theta) - xp.abs(current.theta))))
        moved = bool(xp.any((theta == 0) != (current.theta == 0)))
        return new if moved and self.loss_change(current, new) + growth < 0 else None

    def _walk(self, current: Estimate, weights: Array, wanted: Array) -> Estimate:
        """Add the most wanted, and stop at each change of sign, which always goes downhill."""
        xp, theta = self.xp, current.theta
        signs, support = self._face(current, weights, (wanted == xp.max(wanted)) & (wanted > 0))
        while True:
            target = self._newton(theta, support, weights * signs)
            flipped = target * signs < 0
            if not xp.any(flipped):
                return self.at(target)
            reach = xp.where(flipped, theta / xp.where(flipped, theta - target, 1.0), xp.inf)
            first = xp.min(reach)
            support = support & (reach > first)
            theta = xp.where(support, theta + first * (target - theta), 0.0)

    def _face(self, current: Estimate, weights: Array, entering: Array) -> tuple[Array, Array]:
        """The signs to keep, zero where there is no penalty, and the support."""
        xp = self.xp
        signs = xp.sign(xp.where(entering, current.pull, current.theta)) * xp.sign(weights)
        return signs, (signs != 0) | (weights == 0)

    def _newton(self, theta: Array, support: Array, target: Array) -> Array:
        """The point near ``theta`` whose pull is ``target`` on the support, and zero off it.

        The unknowns are each block's pull u and coefficients β, in turn. They obey
        ``XᵀX β[b] + u[b] - u[b + 1] = Xᵀy``, and either ``u[b] = target`` or ``β[b] = β[b - 1]``.
        """
        xp, bands = self.xp, self._bands
        count, q = theta.shape
        on_step = xp.where(support, -self._damping, 1.0)
        bands[q, :, :q] = support
        bands[0, :, q:] = on_step
        bands[-1, :-1, q:] = -on_step[1:, :]
        right = xp.concat([support * (target - self._damping * theta), self.cross], axis=-1)
        unknowns = solve_banded(xp.reshape(bands, (2 * q + 1, -1)), xp.reshape(right, (-1,)))
        levels = xp.reshape(unknowns, (count, 2 * q))[:, q:]
        return xp.where(support, xp.concat([levels[:1, :], levels[1:, :] - levels[:-1, :]]), 0.0)


def _fixed_bands(grams: Array) -> Array:
    """The part of Newton's system that no support changes: ``(2q + 1, B, 2q)``."""
    count, q, _ = grams.shape
    bands = zeros((2 * q + 1, count, 2 * q), grams)
    bands[0, :, :q], bands[-1, :, :q] = -1.0, 1.0
    for j in range(q):
        bands[q - j : 2 * q - j, :, q + j] = grams[:, :, j].mT
    return bands
