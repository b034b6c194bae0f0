import numpy as np
import pytest
import xarray as xr

import cpbackend as cpb
from cpbackend import functional
from cpbackend.backend import to_numpy

GRID = np.linspace(0, 1, 12) ** 2


def test_quadrature_is_the_trapezoid_rule(xp, rng):
    other, f = np.array([-1, 0.5, 2]), rng.normal(size=(12, 3))
    weights = functional.quadrature(xp.asarray(GRID), other)
    xp.assert_owns(weights)
    expected = np.trapezoid(np.trapezoid(f, other), GRID)
    assert np.sum(to_numpy(weights) * f) == pytest.approx(expected, rel=1e-5)


def test_the_cusum_of_a_mixed_panel_sums_norms_in_each_space(xp, rng):
    curves, vectors, series = (rng.normal(size=(20, *axes)) for axes in ((4, 12), (3,), ()))
    S, T, U = (np.cumsum(x - x.mean(axis=0), axis=0)[:-1] ** 2 for x in (curves, vectors, series))
    expected = np.trapezoid(S, GRID).sum(axis=1) + T.sum(axis=1) + U  # equation 2.36
    embedded = functional.panel(xp.asarray(curves), functional.quadrature(GRID))
    mixed = functional.mix(embedded, xp.asarray(vectors), series)
    xp.assert_close(cpb.cusum(mixed, weights="simple"), expected)


def test_scores_match_the_eigenfunctions_of_the_differences(xp, rng):
    curves, weights = rng.normal(size=(2, 40, 12)).cumsum(axis=-1), functional.quadrature(GRID)
    expected = []
    for Z in curves * weights**0.5:
        steps = np.diff(Z, axis=0)
        variances, basis = np.linalg.eigh(steps.T @ steps / (2 * 39))
        basis *= np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(12)])
        expected.append(((Z - Z.mean(axis=0)) @ basis / variances**0.5)[:, :-4:-1])
    xp.assert_close(functional.scores(xp.asarray(curves), 3, weights=weights), expected)


def test_scores_of_brownian_motion_are_its_sine_coefficients(rng):
    grid = np.arange(1, 101) / 100
    paths = rng.normal(size=(5000, 100)).cumsum(axis=1) / 10
    frequency = (np.arange(3) + 0.5) * np.pi
    known = paths @ (2**0.5 * np.sin(grid[:, None] * frequency)) / 100 * frequency
    found = functional.scores(paths, 3, weights=functional.quadrature(grid))
    np.testing.assert_allclose(np.abs(found.T @ known) / 5000, np.eye(3), atol=0.1)


def test_labels_reach_the_result(rng):
    curves = rng.normal(size=(30, 12)) + 9 * (np.arange(30) >= 11)[:, None]
    labelled = cpb.LabelledPanel(curves, range(1990, 2020), list("abcdefghijkl"))
    embedded = functional.panel(labelled, functional.quadrature(GRID))
    for Y in (embedded, functional.mix(curves[:, 0], embedded), functional.scores(labelled, 2)):
        assert cpb.locate(Y).labels == [2001]
    assert functional.mix(embedded, labelled).names == 2 * labelled.names
    with pytest.raises(ValueError, match="same time labels"):
        functional.mix(labelled, cpb.LabelledPanel(curves, range(30)))


@pytest.mark.parametrize("time", ["t", "time"])
@pytest.mark.parametrize("grid", [(4,), (3, 4), (12,)])
def test_an_xarray_cube_keeps_the_axes_of_its_grid(rng, time, grid):
    curves, weights = rng.normal(size=(30, 3, 4)), rng.uniform(size=grid)
    cube = xr.DataArray(curves, {time: range(1990, 2020)}, (time, "site", "depth"))
    embedded = functional.panel(cube, weights)
    expected = curves.reshape(30, -1, *grid) * np.sqrt(weights)
    np.testing.assert_allclose(embedded.values, expected.reshape(30, 12))
    assert embedded.times[0] == 1990


@pytest.mark.backends("jax32")
def test_everything_traces_and_bad_input_is_nan(xp, rng):
    import jax

    def pipeline(curves, grid):
        weights = functional.quadrature(grid)
        scores = functional.scores(curves, 2, weights=weights)
        return functional.mix(functional.panel(curves, weights), scores)

    curves = rng.normal(size=(4, 20, 12))
    curves[2, 3, 4], curves[3] = np.nan, 1
    grids = [GRID, GRID[::-1], GRID, GRID]
    traced = jax.jit(jax.vmap(pipeline))(xp.asarray(curves), xp.asarray(grids))
    xp.assert_close(traced[0], pipeline(curves[0], GRID))
    assert np.isnan(traced[1:, :, -2:]).all()


@pytest.mark.backends("jax32")
def test_the_gradient_of_the_squared_norm_is_the_weighted_curve(xp, rng):
    import jax

    curves, weights = rng.normal(size=(5, 12)), functional.quadrature(GRID)
    gradient = jax.grad(lambda Y: (functional.mix(functional.panel(Y, weights)) ** 2).sum())
    xp.assert_close(gradient(xp.asarray(curves)), 2 * weights * curves)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: functional.quadrature([0, 2, 1]), "increasing"),
        (lambda: functional.quadrature([0]), "two points"),
        (lambda: functional.panel(np.ones((5, 3)), np.ones(5)), "shaped like"),
        (lambda: functional.panel(np.ones(3), np.ones(3)), "shaped like"),
        (lambda: functional.panel(np.ones((5, 2)), [1, -1]), "negative"),
        (lambda: functional.panel(np.ones((0, 2)), [1, 1]), "empty"),
        (lambda: functional.mix(np.ones(5), np.ones(6)), "last axis"),
        (lambda: functional.scores(np.eye(5), 5), "from 1 to 4"),
        (lambda: functional.scores(np.outer(GRID, GRID), 2), "fewer"),
        (lambda: functional.scores(np.diag([1, np.nan, 1]), 1), "missing"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
