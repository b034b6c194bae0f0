"""The group fused LASSO of problems with few changes, by Newton's method on a working set.

The notation is that of `cpbackend.methods.lasso.fusion`. Nothing here guards against a bad step: a
problem either meets the optimality conditions or is given up, and left to the portable solver.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from cpbackend.backend.kernels.taut_string import frozen
from cpbackend.backend.threads import each_slice

#: A Newton step is cubic in the working set, and past this size the portable solver is the faster.
_MAX_POINTS = 128
_MAX_ROUNDS = _MAX_NEWTON_STEPS = 30
#: Between radii of this size and its reciprocal, no square that matters leaves the floats.
_LEAST_RADIUS = 1e-100
_EPS = np.finfo(np.float64).eps

_compiled = njit(cache=True, nogil=True, error_model="numpy")


class Attempts(NamedTuple):
    """An entry for each problem, which means nothing unless the problem is ``solved``."""

    solved: np.ndarray
    multipliers: np.ndarray
    norms: np.ndarray
    rss: np.ndarray
    rounds: np.ndarray
    fits: np.ndarray  #: with no rows, unless they were asked for


def attempt(
    Y: np.ndarray, radii: np.ndarray, start: np.ndarray, *, tol: float, max_iter: int, fits: bool
) -> Attempts:
    """Try each problem of ``Y``, ``(B, n, d)``, from the multipliers ``start``, ``(B, n - 1)``."""
    count, n, d = Y.shape
    out = Attempts(
        solved=np.zeros(count, bool),
        multipliers=np.array(start, order="C"),
        norms=np.zeros((count, n - 1)),
        rss=np.zeros(count),
        rounds=np.zeros(count, np.int32),
        fits=np.empty((count, n if fits else 0, d)),
    )

    def run(Y: np.ndarray, radii: np.ndarray, *out: np.ndarray) -> None:
        _attempt_each(frozen(Y), frozen(radii), tol, min(max_iter, _MAX_ROUNDS), *out)

    each_slice(run, Y, radii, *out)
    return out


@_compiled
def _attempt_each(
    Y: np.ndarray,
    radii: np.ndarray,
    tol: float,
    max_rounds: int,
    solved: np.ndarray,
    multipliers: np.ndarray,
    norms: np.ndarray,
    rss: np.ndarray,
    rounds: np.ndarray,
    fits: np.ndarray,
) -> None:
    for b in range(len(Y)):
        r, z = radii[b], multipliers[b]
        if r.min() < _LEAST_RADIUS or r.max() > 1 / _LEAST_RADIUS:
            continue
        edges, count = _working_set(z, norms[b], r, tol)
        while count <= _MAX_POINTS and rounds[b] <= max_rounds:
            means, steps = _pooled(Y[b], edges)
            duals, settled = _newton(edges, steps, r, z, tol)
            rss[b] = _extend(Y[b], edges, means, duals, z, norms[b], fits[b])
            if not (settled and np.isfinite(rss[b])):
                break
            edges, count = _working_set(z, norms[b], r, tol)
            if count == np.count_nonzero(z):
                solved[b] = True
                break
            rounds[b] += 1


@_compiled
def _working_set(
    z: np.ndarray, norms: np.ndarray, radii: np.ndarray, tol: float
) -> tuple[np.ndarray, int]:
    """The changes, and the worst of each run of violations, between 0 and n; and their count."""
    n = len(z) + 1
    edges, count, worst = np.zeros(n + 1, np.intp), 0, 0.0
    for u in range(1, n):
        ratio = norms[u - 1] / radii[u - 1]
        if z[u - 1] > 0:
            count, worst = count + 1, 0.0
            edges[count] = u
        elif ratio <= 1 + tol / 2:
            worst = 0.0
        elif ratio > worst:
            count, worst = count + (worst == 0), ratio
            edges[count] = u
    edges[count + 1] = n
    return edges[: count + 2], count


@_compiled
def _pooled(Y: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's mean less its first row, and the steps B between the means."""
    d = Y.shape[1]
    means, steps = np.zeros((len(edges) - 1, d)), np.empty((len(edges) - 2, d))
    for k in range(len(means)):
        for i in range(edges[k] + 1, edges[k + 1]):
            for j in range(d):
                means[k, j] += Y[i, j] - Y[edges[k], j]
        for j in range(d):
            means[k, j] /= edges[k + 1] - edges[k]
    for k in range(len(steps)):
        for j in range(d):
            steps[k, j] = (Y[edges[k + 1], j] - Y[edges[k], j]) + (means[k + 1, j] - means[k, j])
    return means, steps


@_compiled
def _newton(
    edges: np.ndarray, steps: np.ndarray, radii: np.ndarray, z: np.ndarray, tol: float
) -> tuple[np.ndarray, bool]:
    """Move ``z`` until each dual has its radius or its jump is dropped. Return the duals."""
    size, d = steps.shape
    places, active = edges[1:-1] - 1, np.ones(size, np.bool_)
    duals, excess = _chain_solve(edges, z, steps), np.empty(size)
    directions = duals.copy()
    for _ in range(_MAX_NEWTON_STEPS):
        settled = True
        for k in range(size):
            radius, length = radii[places[k]], np.sqrt(_dot(directions[k], directions[k]))
            if not 0 < length < np.inf:
                return duals, False
            for j in range(d):
                directions[k, j] /= length
            excess[k] = _dot(directions[k], duals[k]) - radius if active[k] else 0.0
            error = abs(np.sqrt(_dot(duals[k], duals[k])) / radius - 1)
            settled &= not active[k] or error <= tol / 4
        if settled:
            return duals, True
        growth = _growth(_chain_solve(edges, z, np.eye(size)), directions, active, excess)
        for k in range(size):
            for j in range(d):
                directions[k, j] *= growth[k]
        pull = _chain_solve(edges, z, directions)
        for k in range(size):
            for j in range(d):
                directions[k, j] = duals[k, j] - pull[k, j]
            grown = z[places[k]] + growth[k] / radii[places[k]]
            diagonal = 1 / (edges[k + 1] - edges[k]) + 1 / (edges[k + 2] - edges[k + 1])
            active[k] &= grown > 16 * _EPS * diagonal
            z[places[k]] = grown if active[k] else 0.0
        duals = _chain_solve(edges, z, steps)
    return duals, False


@_compiled
def _growth(
    inverse: np.ndarray, directions: np.ndarray, active: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Solve ``(inverse * (N @ N.T)) @ growth = excess`` among the active, by Cholesky's method."""
    size = len(excess)
    lower, x = np.eye(size), excess.copy()
    for k in range(size):
        if active[k]:
            for m in range(k + 1):
                if active[m]:
                    entry = inverse[k, m] * _dot(directions[k], directions[m])
                    entry -= _dot(lower[k, :m], lower[m, :m])
                    lower[k, m] = np.sqrt(entry) if m == k else entry / lower[m, m]
        x[k] = (x[k] - _dot(lower[k, :k], x[:k])) / lower[k, k]
    for k in range(size - 1, -1, -1):
        x[k] /= lower[k, k]
        for m in range(k):
            x[m] -= lower[k, m] * x[k]
    return x


@_compiled
def _chain_solve(edges: np.ndarray, z: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """``inv(T + diag(z)) @ rhs``."""
    size, width = rhs.shape
    x, shares = np.zeros((size + 2, width)), np.zeros(size + 1)
    for k in range(1, size + 1):
        before, after = 1 / (edges[k] - edges[k - 1]), 1 / (edges[k + 1] - edges[k])
        scale = 1 / (before * (1 - shares[k - 1]) + after + z[edges[k] - 1])
        shares[k] = after * scale
        for j in range(width):
            x[k, j] = (rhs[k - 1, j] + before * x[k - 1, j]) * scale
    for k in range(size - 1, 0, -1):
        for j in range(width):
            x[k, j] += shares[k] * x[k + 1, j]
    return x[1:-1]


@_compiled
def _extend(
    Y: np.ndarray,
    edges: np.ndarray,
    means: np.ndarray,
    duals: np.ndarray,
    z: np.ndarray,
    norms: np.ndarray,
    fit: np.ndarray,
) -> float:
    """Fill in the duals' norms at all places, and the fit if it has rows. Return its rss."""
    d, last = Y.shape[1], len(duals)
    dual, level, residual, height, rss = np.zeros(d), np.empty(d), np.empty(d), np.empty(d), 0.0
    for k in range(last + 1):
        start, stop = edges[k], edges[k + 1]
        # A dropped point must leave the rows on its two sides exactly equal.
        jumps = k == 0 or z[start - 1] > 0
        for j in range(d):
            level[j] = means[k, j] + ((duals[k, j] if k < last else 0.0) - dual[j]) / (stop - start)
            height[j] = Y[start, j] + level[j] if jumps else height[j]
        for i in range(start, stop):
            for j in range(d):
                residual[j] = level[j] - (Y[i, j] - Y[start, j])
                dual[j] += residual[j]
            rss += _dot(residual, residual)
            if i < stop - 1:
                norms[i] = np.sqrt(_dot(dual, dual))
            if len(fit):
                for j in range(d):
                    fit[i, j] = height[j]
        if k < last:
            for j in range(d):
                dual[j] = duals[k, j]
            norms[stop - 1] = np.sqrt(_dot(dual, dual))
    return rss


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    """For rows too short to repay a call to BLAS."""
    total = 0.0
    for j in range(len(x)):
        total += x[j] * y[j]
    return total
