"""The penalised solver against the explicit design of Shi, Wu and Jin's equation 8."""

import numpy as np
import pytest

from cpbackend.methods.regression.blocks import block_edges
from cpbackend.methods.regression.penalised import FusedRegression
from cpbackend.methods.regression.penalties import Lasso, Mcp, Scad


def problem(seed):
    """The solver, the design, y and scales. Short or collinear blocks make some singular."""
    rng = np.random.default_rng(seed)
    count, size, q = (int(rng.integers(*bounds)) for bounds in ((3, 16), (1, 9), (1, 5)))
    X = rng.normal(1, 1, (count, size, q))
    if seed % 3 == 0:
        X[..., -1] = X[..., 0]
    steps = 2 * rng.normal(size=(count, q)) * (rng.random((count, 1)) < 0.3)
    y = np.vecdot(X, steps.cumsum(axis=0)[:, None]) + rng.normal(size=(count, size))
    design = np.einsum("bmq,br->bmrq", X, np.tri(count)).reshape(count * size, -1)
    scale = rng.uniform(0.5, 2, (count, q))
    scale[0] = 0
    return FusedRegression(X.mT @ X, np.einsum("bmq,bm->bq", X, y)), design, y.ravel(), scale


def scad(x, lam, gamma=3.7):
    """Equation 15."""
    middle = (gamma * lam * x - (x**2 + lam**2) / 2) / (gamma - 1)
    return np.select([x <= lam, x <= gamma * lam], [lam * x, middle], lam**2 * (gamma + 1) / 2)


def mcp(x, lam, gamma=2.4):
    """Equation 16."""
    return np.where(x <= gamma * lam, lam * x - x**2 / (2 * gamma), gamma * lam**2 / 2)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("lam", [0.05, 2.0])
def test_the_lasso_agrees_with_cvxpy(seed, lam):
    cp = pytest.importorskip("cvxpy")
    solver, design, y, scale = problem(seed)
    solution = solver.solve(Lasso(lam, scale))
    theta = cp.Variable(scale.size)
    objective = cp.sum_squares(y - design @ theta) / 2 + lam * scale.ravel() @ cp.abs(theta)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert solution.converged
    np.testing.assert_allclose(design @ solution.theta.ravel(), design @ theta.value, atol=2e-3)
    theta.value = solution.theta.ravel()
    assert objective.value == pytest.approx(least, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(("penalty", "formula"), [(Scad, scad), (Mcp, mcp)])
def test_concave_solutions_are_stationary(seed, penalty, formula):
    solver, design, y, scale = problem(seed)
    solution = solver.solve(penalty(0.8, scale))
    theta, scale = solution.theta.ravel(), scale.ravel()
    pull = design.T @ (y - design @ theta)
    slope = (formula(scale * (abs(theta) + 1e-7), 0.8) - formula(scale * abs(theta), 0.8)) / 1e-7
    active = theta != 0
    assert solution.converged
    np.testing.assert_allclose(pull[active], (np.sign(theta) * slope)[active], atol=1e-5)
    assert (abs(pull) <= slope + 1e-5).all()


def test_a_heavy_penalty_leaves_one_regression():
    solver, design, y, scale = problem(1)
    theta = solver.solve(Lasso(1e6, scale)).theta
    assert not theta[1:].any()
    np.testing.assert_allclose(theta[0], np.linalg.lstsq(design[:, : scale.shape[1]], y)[0])


def test_running_out_of_steps_is_reported():
    solver, _, _, scale = problem(1)
    assert not solver.solve(Lasso(0.01, scale), max_steps=1).converged


def test_blocks_are_the_papers():
    assert block_edges(103, 6) == [0, 18, 35, 52, 69, 86, 103]
    assert block_edges(5000, 101) == [0, *range(100, 5001, 49)]


def test_blocks_cover_the_rows_and_the_first_is_never_huge():
    for count in range(2, 98):
        sizes = np.diff(block_edges(97, count))
        assert (len(sizes), sizes.sum()) == (count, 97)
        assert sizes.max() <= 3 * sizes.min()
