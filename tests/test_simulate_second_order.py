"""The models of Cho and Fryzlewicz, by their moments."""

import numpy as np
import pytest

from cpbackend.simulate import second_order


def autocorrelations(X, lag):
    return (X[lag:] * X[:-lag]).mean(0) / (X * X).mean(0)


@pytest.mark.parametrize("model", ["M1.1", "M1.2", "M2.1", "M2.2", "M3", "M4", "A", "B"])
@pytest.mark.parametrize("p", [1, 7])
def test_samples_repeat_unless_the_seed_differs(model, p):
    X = second_order(model, p, sparsity=1)
    assert X.shape == (1024, p)
    np.testing.assert_array_equal(X, second_order(model, p, sparsity=1))
    assert (second_order(model, p, sparsity=1, rng=1) != X).all()


@pytest.mark.parametrize(
    ("model", "point", "before", "after"),
    [("M4", 100, -0.645, 0.545), ("A", 512, 0.95, 0.3), ("B", 100, 0.3, -0.75)],
)
def test_the_first_series_switch_their_coefficient(model, point, before, after):
    X = second_order(model, 400, sparsity=0.5)
    early, late = autocorrelations(X[:point], 1), autocorrelations(X[point:], 1)
    np.testing.assert_allclose([early[:200].mean(), late[:200].mean()], [before, after], atol=0.03)
    assert abs((early - late)[200:].mean()) < 0.03


def test_m3_changes_nothing_before_lag_two():
    early, late = np.split(second_order("M3", 400, sparsity=1), 2)
    assert early.var() == pytest.approx(late.var(), rel=0.03)
    first, second = (autocorrelations(early, h) - autocorrelations(late, h) for h in (1, 2))
    assert abs(first).mean() < 0.08
    assert second.mean() > 0.25


@pytest.mark.parametrize("model", ["M1.1", "M1.2", "M2.1", "M2.2"])
def test_covariances_change_only_if_some_series_take_part(model):
    def distance(sparsity):
        steps = np.diff(second_order(model, 40, sparsity=sparsity), axis=0)
        early, late = np.cov(steps[:340].T), np.cov(steps[341:613].T)
        ratios = np.linalg.eigvals(np.linalg.solve(early, late)).real
        return abs(np.log(ratios)).max()

    assert distance(0) < 1.6 < distance(0.5)


@pytest.mark.parametrize("bad", [{"model": "M5"}, {"p": 0}, {"sparsity": 1.5}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        second_order(**{"model": "M3", **bad})
