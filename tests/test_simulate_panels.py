import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import kstest

from cpbackend.simulate.panels import panel


def test_moving_average_noise_has_the_covariances_of_equation_2_10():
    phi, theta = -3.0, 0.5
    Y = panel(4, 200_000, sigma=2, ma=phi, cross_ma=theta)
    in_time = 4 * toeplitz([1 + phi**2, phi, 0, 0])
    np.testing.assert_allclose(np.cov(Y), (1 + theta**2) * in_time, atol=0.7)
    np.testing.assert_allclose(Y[:, 1:] @ Y[:, :-1].T / 200_000, theta * in_time, atol=0.7)


def test_autoregressive_noise_is_stationary_from_the_first_row():
    expected = toeplitz(0.8 ** np.arange(4)) / (1 - 0.8**2)
    np.testing.assert_allclose(np.cov(panel(4, 200_000, ar=0.8)), expected, rtol=0.02)


def test_student_shocks_keep_their_standard_deviation():
    shocks = panel(100, 500, df=5, sigma=2).ravel()
    assert kstest(shocks / (2 * 0.6**0.5), "t", args=(5,)).pvalue > 0.01


def test_factors_add_noise_of_their_rank():
    assert np.linalg.matrix_rank(panel(20, 30, factors=3) - panel(20, 30)) == 3
    fading = panel(20_000, 4, sigma=3, factors="fading") - panel(20_000, 4, sigma=3)
    np.testing.assert_allclose(fading.std(axis=0), 3 / np.sqrt([1, 2, 3, 4]), rtol=0.02)


def test_a_panel_is_its_means_plus_its_noise():
    means = {"changepoints": [5, 12], "signs": True, "jitter": 1, "levels": 3}
    noise = {"ma": 0.4, "ar": 0.3, "df": 4, "factors": 2}
    whole = panel(20, 9, **means, **noise, rng=4)
    parts = panel(20, 9, **means, sigma=0, rng=4) + panel(20, 9, **noise, rng=4)
    np.testing.assert_allclose(whole, parts, atol=1e-12)


def test_jittered_changes_fall_either_side_with_either_sign():
    steps = np.diff(panel(20, 1000, 10, jitter=2, signs=True, sigma=0), axis=0)
    assert np.flatnonzero(steps.any(axis=1)).tolist() == [7, 11]
    assert (np.abs(steps).sum(axis=0) == 1).all()
    assert all(200 < np.sum(steps[row] == sign) < 300 for row in (7, 11) for sign in (-1, 1))


def test_jumps_by_change_and_panel(rng):
    jumps = rng.normal(size=(2, 5))
    steps = np.diff(panel(9, 5, [2, 7], jumps=jumps, sigma=0), axis=0)
    np.testing.assert_allclose(steps[[1, 6]], jumps)


def test_levels_and_units():
    assert panel(2, 5000, sigma=0, levels=7)[0].std() == pytest.approx(7, rel=0.05)
    exponents = np.log10(panel(3, 5000, units=3) / panel(3, 5000))
    np.testing.assert_allclose(np.quantile(exponents, [0, 0.5, 1]), [-3, 0, 3], atol=0.15)


def test_seeds_repeat_and_generators_move_on(rng):
    np.testing.assert_array_equal(panel(5, 5), panel(5, 5, rng=0))
    assert (panel(5, 5, rng=rng) != panel(5, 5, rng=rng)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changepoints": 10}, "from 1 to 9"),
        ({"changepoints": [5, 3]}, "increasing"),
        ({"changepoints": 2, "jitter": 2}, "jitter of 2"),
        ({"changepoints": 2, "jumps": [1, 2]}, r"shape \(1,\) or \(1, 4\)"),
        ({"changepoints": 2, "jumps": np.nan}, "finite"),
        ({"movers": 5}, "movers"),
        ({"ar": 1}, "ar must"),
        ({"df": 2}, "df must"),
        ({"factors": "many"}, "fading"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        panel(10, 4, **options)
