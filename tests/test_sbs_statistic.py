"""The blocked statistic of Sparsified Binary Segmentation, against the paper's formulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from cpbackend.backend import to_numpy
from cpbackend.backend.kernels.choice import LEAST_WORK
from cpbackend.inputs.arguments import generator
from cpbackend.methods.sbs import sparsified
from cpbackend.methods.sbs.null import COEFFICIENT_ANGLES, ar1_quantiles, critical_value
from cpbackend.methods.sbs.periodograms import Periodograms, haar_coefficients
from cpbackend.methods.sbs.sequences import Columns
from cpbackend.methods.sbs.splitting import Search
from cpbackend.methods.sbs.thresholds import FamilyWise, Fixed, Simulated

NARROW = pytest.mark.backends("numpy-readonly", "jax32", "strict", "cupy")


def signed_cusums(y):
    """Equation 3, without its bars, for the splits 1 to n - 1."""
    n = len(y)
    return np.array(
        [
            np.sqrt((n - u) / (n * u)) * y[:u].sum(0) - np.sqrt(u / (n * (n - u))) * y[u:].sum(0)
            for u in range(1, n)
        ]
    ) / y.mean(0)


def haar(X, scale):
    """The wavelets that fit; the first is centred on row ``2 ** (scale - 1)``."""
    wavelet = np.repeat([1, -1], 2 ** (scale - 1)) / 2 ** (scale / 2)
    return np.stack([np.convolve(x, wavelet, "valid") for x in X.T], axis=1)


def periodograms(w):
    """Equation 13, in the order of `np.triu_indices`."""
    j, k = np.triu_indices(w.shape[1])
    signs = np.sign(np.corrcoef(w.T))[j, k] * (j != k)
    return (w[:, j] - signs * w[:, k]) ** 2


def sample(rng, n, p):
    X = rng.normal(size=(n, p)) @ rng.normal(size=(p, p))
    X[n // 2 :, : p // 2] *= 4
    return X


def check_curves(xp, data, y, start, stop, aggregate):
    """Thresholds that differ by sequence, place and side; ``y`` has the segment's sequences."""
    terms = Search(data, FamilyWise(data, 0.5, 2), aggregate, 2, 1, 0).terms(start, stop)
    used = np.triu_indices(terms.mean.shape[0], m=terms.mean.shape[1])
    level, slope = (to_numpy(x)[used] for x in (terms.level, terms.slope))
    n, signed = stop - start, signed_cusums(y)
    u = np.arange(1, n)[:, None]
    shift = slope * (n - 2 * u) / np.sqrt(n * u * (n - u))
    kept = abs(signed) * (abs(signed - shift) > level + shift**2 / (3 * level))
    assert kept.any()

    curves = sparsified.aggregated_cusums(
        data.values, terms, start, stop, paired=data.paired, aggregate=aggregate
    )
    xp.assert_close(curves.sparse[: n - 1], kept.sum(1))
    assert not to_numpy(curves.sparse)[n - 1 :].any()
    if aggregate == "max":
        xp.assert_close(curves.dense[: n - 1], abs(signed).max(1))
    if aggregate == "average":
        xp.assert_close(curves.dense[: n - 1], abs(signed).sum(1))
        assert float(curves.bar) == pytest.approx(np.minimum(level, kept.max(0)).sum(), rel=1e-4)


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_haar_coefficients_are_a_convolution(xp, rng, scale):
    X, half = sample(rng, 150, 7), 2 ** (scale - 1)
    expected = np.pad(haar(X, scale), ((half, half - 1), (0, 0)))
    xp.assert_close(haar_coefficients(xp.asarray(X), scale), expected)


@NARROW
@pytest.mark.parametrize("aggregate", sparsified.AGGREGATES)
def test_ragged_tiles_of_pairs_equal_the_direct_statistic(xp, rng, monkeypatch, aggregate):
    monkeypatch.setattr(sparsified, "tile_shape", lambda *_: (32, 2, 3))
    X = sample(rng, 150, 7)
    for scale, start, stop in [(1, 1, 150), (2, 11, 140)]:
        half = 2 ** (scale - 1)
        y = periodograms(haar(X, scale)[start - half : stop - half])
        check_curves(xp, Periodograms(xp.asarray(X), scale), y, start, stop, aggregate)


@NARROW
def test_ragged_tiles_of_columns_equal_the_direct_statistic(xp, rng, monkeypatch):
    monkeypatch.setattr(sparsified, "tile_shape", lambda *_: (32, 1, 3))
    Y = sample(rng, 150, 7) ** 2
    check_curves(xp, Columns(xp.asarray(Y)), Y[11:140], 11, 140, "average")


@pytest.mark.backends("numpy")
@pytest.mark.parametrize("aggregate", sparsified.AGGREGATES)
@pytest.mark.parametrize("p", [2, 7, 8])
def test_numba_equals_the_direct_statistic(xp, rng, monkeypatch, aggregate, p):
    pytest.importorskip("numba")
    monkeypatch.delenv("CPBACKEND_FAST", raising=False)
    monkeypatch.setitem(LEAST_WORK, "sbs values", 0)
    monkeypatch.setattr("cpbackend.backend.kernels.sparsified_cusums._THREADED", 0)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    X = sample(rng, 150, p)
    check_curves(xp, Periodograms(X, 1), periodograms(haar(X, 1)[10:139]), 11, 140, aggregate)
    Y = np.tile(X**2, 150)  # more columns than advance together
    check_curves(xp, Columns(Y), Y[11:140], 11, 140, aggregate)


@NARROW
def test_evidence_is_the_statistic_at_one_split(xp, rng):
    X = sample(rng, 150, 7)
    search = Search(Periodograms(xp.asarray(X), 1), Fixed(3.0), "threshold", 2, 4, 0)
    evidence = search.evidence(20, 75, 130)
    cusums = abs(signed_cusums(periodograms(haar(X, 1)[19:129])))[54]
    kept, pairs = cusums * (cusums > 3), np.transpose(np.triu_indices(7))
    xp.assert_close(evidence.statistic, kept.sum())
    xp.assert_close(evidence.margin, cusums.max() / 3)
    xp.assert_equal(evidence.drivers, pairs[np.argsort(-kept)[:4]])
    shares = np.bincount(pairs.ravel(), np.repeat(kept, 2)) / (2 * kept.sum())
    xp.assert_close(evidence.contributions, shares)


def test_a_spike_loses_to_a_lower_plateau(xp):
    def split(curve):
        curves = sparsified.Curves(*map(xp.asarray, (curve, 0 * curve, 0.0)))
        return int(sparsified.best_split(curves, count=1, radius=2, aggregate="threshold")[0])

    curve = np.zeros(30)
    curve[:4] = curve[8:12] = 9  # each one place too short
    assert split(curve) == 0
    curve[18:25] = [8, 5, 5, 5, 6, 5, 5]
    assert split(curve) == 23


@pytest.mark.parametrize("a", [0, 0.5, -0.7])
def test_dispersions_approach_those_of_an_autoregression(rng, a):
    X = lfilter([1], [1, -a], rng.normal(size=(100_000, 2)), axis=0)
    first = (a - 1) / 2  # the lag-one autocorrelation of the differences, which then decays as a
    for data, expected in [
        (Columns(X**2), 2 * (1 + a**2) / (1 - a**2)),
        (Periodograms(X, 1), 2 + 4 * first**2 / (1 - a**2)),
    ]:
        found = data.dispersions(*data.span, *data.means(*data.span))
        np.testing.assert_allclose(found[0], expected, rtol=0.1)


@pytest.mark.parametrize("u", [30, 100])
def test_thresholds_follow_both_tails_of_chi_squared(u):
    n, data = 100_000, Columns(np.ones((100_000, 1)))
    terms = Search(data, FamilyWise(data, 1e-4, 16), "threshold", 16, 1, 0).terms(0, n)
    tail = stats.norm.sf(critical_value(1e-4, n, 16))
    for quantile in stats.chi2.ppf([tail, 1 - tail], u):
        cusum, limit = sparsified.cusums_at(terms, terms.mean * quantile / u, u, n)
        assert limit.item() == pytest.approx(cusum.item(), rel=0.05)


@pytest.mark.parametrize("radius", [0, 8])
def test_the_critical_value_bounds_gaussian_excursions(rng, radius):
    n, u = 256, np.arange(1, 256)[:, None]
    steps = rng.normal(size=(n, 10_000))
    cusums = abs(np.cumsum(steps - steps.mean(0), 0)[:-1]) * np.sqrt(n / (u * (n - u)))
    above = cusums > critical_value(0.02, n, radius)
    lasting = np.lib.stride_tricks.sliding_window_view(above, 2 * radius + 1, axis=0).all(-1)
    assert 0.005 < lasting.any(0).mean() < 0.025


def test_simulated_thresholds_are_exceeded_once_in_a_hundred(rng):
    table = ar1_quantiles(128, 2, 0, generator)
    for knot in (4, 10, 16):
        a = np.sin(COEFFICIENT_ANGLES[knot])
        X = lfilter([1], [1, -a], rng.normal(size=(228, 3000)), axis=0)[100:]
        largest = abs(signed_cusums(haar(X, 2) ** 2)).max(0)
        assert 0.002 < np.mean(largest > table[knot]) < 0.025


@NARROW
def test_each_pair_reads_the_table_at_its_own_autocorrelation(xp, rng):
    X = lfilter([1], [1, -0.6], sample(rng, 150, 7), axis=0)
    table, data = np.linspace(5, 9, len(COEFFICIENT_ANGLES)), Periodograms(xp.asarray(X), 1)
    sign, mean = data.means(1, 150)
    level, _ = Simulated(xp.asarray(X), table.tolist())(1, 150, sign, mean)
    for j, k in [(0, 0), (1, 4), (2, 6)]:
        z = X[:, j] - to_numpy(sign)[j, k] * X[:, k]
        z -= z.mean()
        expected = np.interp(np.arcsin(z[1:] @ z[:-1] / (z @ z)), COEFFICIENT_ANGLES, table)
        assert float(level[j, k]) == pytest.approx(expected, rel=1e-4)
