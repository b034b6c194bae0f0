"""The group fused LASSO as the paper states it, with dense matrices and none of the library."""

import numpy as np
import pytest


def standard_weights(n):
    share = np.arange(1, n) / n
    return (share * (1 - share)) ** -0.5


def design(weights):
    """D̄ of equation 5.2."""
    n = len(weights) + 1
    steps = np.tri(n, n - 1, k=-1) * weights
    return steps - steps.mean(axis=0)


def entry_penalties(Y, weights):
    """The t of Proposition 5.1."""
    return np.linalg.norm(design(weights).T @ (Y - Y.mean(axis=0)), axis=1)


def changes_of(fit):
    """Equation 2.3."""
    return np.flatnonzero(np.diff(fit, axis=0).reshape(len(fit) - 1, -1).any(axis=1)) + 1


def objective(Y, fit, lam, weights):
    """Equation 2.1."""
    variation = np.linalg.norm(np.diff(fit, axis=0), axis=1) / weights
    return np.sum((Y - fit) ** 2) / 2 + lam * variation.sum()


def kkt_violation(Y, fit, lam, weights):
    """By how much ``fit`` misses the conditions (5.3) and a free intercept, relative to lam."""
    Y, fit = (np.asarray(x, np.float64).reshape(len(Y), -1) for x in (Y, fit))
    residual, jumps = Y - fit, np.diff(fit, axis=0)
    G = -weights[:, None] * np.cumsum(residual - residual.mean(axis=0), axis=0)[:-1] / lam
    sizes = np.linalg.norm(jumps, axis=1)
    jumping = sizes > 0
    turned = np.linalg.norm(G[jumping] - jumps[jumping] / sizes[jumping, None], axis=1)
    outside = np.linalg.norm(G[~jumping], axis=1) - 1
    intercept = np.linalg.norm(residual.mean(axis=0)) / lam
    return max(turned.max(initial=0), outside.max(initial=0), intercept)


def cvxpy_fit(Y, lam, weights):
    cp = pytest.importorskip("cvxpy")
    fit = cp.Variable(Y.shape)
    variation = cp.norm(fit[1:] - fit[:-1], axis=1) @ (1 / weights)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Y - fit) / 2 + lam * variation))
    problem.solve(solver="CLARABEL")
    return fit.value


def staircase_panel(rng, n, d, points, noise=1.0):
    levels = rng.normal(size=(len(points) + 1, d))
    return levels[np.searchsorted(points, np.arange(n), "right")] + noise * rng.normal(size=(n, d))


def hard_problem(rng, n, d):
    """Data with ties, trends, low rank or wild scales; a penalty of any size; and weights."""
    time, points = np.linspace(0, 1, n)[:, None], np.sort(rng.integers(1, n, 3))
    kinds = [
        lambda: staircase_panel(rng, n, d, points, noise=rng.choice([0, 1e-6, 0.5])),
        lambda: staircase_panel(rng, n, d, points, noise=0),
        lambda: rng.integers(0, 2, (n, d)).astype(float),
        lambda: rng.normal(size=(n, d)).cumsum(axis=0),
        lambda: rng.standard_cauchy((n, d)),
        lambda: rng.normal(size=(n, 1)) * rng.normal(size=d),
        lambda: time * rng.normal(size=d),
        lambda: np.sin(9 * time * rng.random(d) + rng.random(d)),
    ]
    Y = rng.choice(kinds)()
    weights = [np.ones(n - 1), standard_weights(n), np.exp(rng.normal(size=n - 1))][rng.integers(3)]
    largest = entry_penalties(Y, weights).max() or 1.0
    return Y, rng.choice([0.99, 0.5, 0.1, 1e-2, 1e-3, 1e-6]) * largest, weights
