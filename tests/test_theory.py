"""Against the closed forms of Torgovitski (2015), and brute force."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

import cpbackend as cpb
from cpbackend import theory


def finds(n, u, r, **model):
    C = theory.critical_function(n, u, r, **model)
    return (np.delete(C, u - 1) < C[u - 1]).all()


@pytest.mark.parametrize("n", [2, 3, 50])
@pytest.mark.parametrize("phi", [0, 0.7, -1, -3])
def test_variance_is_equation_2_11(n, phi):
    x = np.arange(1, n) / n
    np.testing.assert_allclose(theory.cusum_variance(n), x * (1 - x))  # equation 2.9
    expected = ((1 + phi**2 + 2 * phi + 2 * phi / n) * x * (1 - x) - 2 * phi / n) / (1 + phi**2)
    band = [1 + phi**2, phi]
    for noise in (band, toeplitz(np.pad(band, (0, n - 2)))):
        np.testing.assert_allclose(theory.cusum_variance(n, noise), expected)


@pytest.mark.parametrize("weights", ["simple", "standard"])
def test_the_critical_function_is_the_limit_of_the_cusum(weights):
    n, d, jump = 12, 200_000, 0.5
    statistic = cpb.cusum(cpb.simulate.panel(n, d, 8, jumps=jump, ma=-2), weights=weights)
    limit = theory.critical_function(n, 8, 5 / (n * jump**2), weights=weights, noise=[5, -2])
    np.testing.assert_allclose(statistic / (n**2 * d * jump**2), limit, rtol=0.015)


@pytest.mark.parametrize("n", [3, 20, 21])
@pytest.mark.parametrize("gamma", [0, 0.1, 0.25, 0.45, 0.5])
def test_the_bound_is_sharp(n, gamma):
    weights = cpb.weights.power(n, gamma)
    for u in range(1, n):
        bound = theory.noise_bound(n, u, gamma)
        assert finds(n, u, min(0.999 * bound, 1e6), weights=weights)
        assert bound == np.inf or not finds(n, u, 1.001 * bound, weights=weights)


@pytest.mark.parametrize(("gamma", "zeta"), [(0, 0.6), (0, 0.95), (0.1, 0.8), (0.4, 0.7)])
def test_the_bound_tends_to_equation_2_28(gamma, zeta):
    assert zeta <= theory.boundary(gamma)
    limit = zeta * (1 - zeta) * ((gamma - 1) / (2 * gamma - 1) - zeta) / (zeta - 0.5)
    assert theory.noise_bound(100_000, round(zeta * 100_000), gamma) == pytest.approx(limit, 1e-3)


@pytest.mark.parametrize("z", [0.6, 0.75, 0.8, 0.9, 0.99])
def test_the_bound_tends_to_equation_2_29(z):
    root = (1 - z) ** 0.5
    limit = z * (1 - z) * (1.5 - z) / (z - 0.5)
    if z > 0.75:
        limit = (z - 1) ** 2 * (z * (z + 1) + (z / 2 - 1) * root - 1) / (z * (z - 1) + z / 2 * root)
    assert theory.noise_bound(100_000, round(z * 100_000), 0.25) == pytest.approx(limit, 1e-3)


def test_the_boundary_is_equation_2_26():
    for g in np.linspace(0, 0.49, 8):
        top = 4 * g**2 + 6 * g**1.5 - 3 * g**0.5 - 1
        bottom = 8 * g**2 + 8 * g**1.5 - 4 * g**0.5 - 2 * g - 1
        assert theory.boundary(g) == pytest.approx(top / bottom)
    assert theory.boundary(0.5) == pytest.approx(2**-0.5)


def test_moving_averages_allow_perfect_estimation_with_exact_weights_alone():
    for phi in (-3, -1, -0.5, 0, 1):
        assert theory.is_perfect(40, noise=[1 + phi**2, phi])
        assert theory.is_perfect(40, weights="standard", noise=[1 + phi**2, phi]) == (phi == 0)
    assert not theory.is_perfect(40, weights="simple")


def test_perfection_matches_brute_force(rng):
    verdicts = set()
    for _ in range(60):
        cov = np.cov(rng.normal(size=(6, 8)))
        model = {"weights": cpb.weights.exact(cov), "noise": cov}
        verdict = all(finds(6, u, r, **model) for u in range(1, 6) for r in (0.01, 100))
        assert theory.is_perfect(6, **model) == verdict
        verdicts.add(verdict)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"noise": np.eye(3)}, "10 x 10"),
        ({"noise": [0, 1]}, "lag 0"),
        ({"noise": [1, -0.9]}, "positive variance"),
        ({"weights": "auto"}, "exact"),
        ({"weights": np.ones(10)}, "shape"),
        ({"weights": np.zeros(9)}, "positive"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        theory.critical_function(10, 5, 1, **model)
