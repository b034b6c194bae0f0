"""Whatever a user may pass gives the right answer, or an error that names the cause."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import cpbackend as cpb
from cpbackend.backend import to_numpy
from cpbackend.inputs import arguments

FUNCTIONS = [cpb.cusum, cpb.panel_cusums, cpb.covariance, cpb.summarize, cpb.locate]
STEP = [[1, 0], [1, 0], [1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize(
    "data",
    [
        STEP,
        tuple(map(tuple, STEP)),
        [np.array(row) for row in STEP],
        [[Decimal(value) for value in row] for row in STEP],
        np.ma.masked_array(STEP, mask=False),
        np.array(STEP).view(np.matrix),
        *(np.array(STEP, dtype) for dtype in ("?", "u1", "i8", ">f8", ">i4", "g", object)),
        np.array(STEP, "u8") + np.uint64(2**40),
    ],
)
def test_any_container_of_real_numbers(data):
    statistic = cpb.cusum(data, weights="simple")
    assert type(statistic) is np.ndarray
    np.testing.assert_allclose(statistic, 2 * np.array([0.4, 0.8, 1.2, 0.6]) ** 2)


@pytest.mark.backends("numpy", "jax32", "cupy")
def test_half_precision_is_computed_in_float32(xp):
    statistic = cpb.cusum(xp.asarray(300 * np.array(STEP), np.float16), weights="simple")
    assert statistic.dtype == np.float32
    xp.assert_close(statistic, 2 * np.array([120, 240, 360, 180]) ** 2)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "Y is empty"),
        (np.zeros((5, 0)), "Y is empty"),
        (3.0, "single number"),
        (None, "not None"),
        ([[1.0, 2.0, 3.0]], "too short.*transposed"),
        ([[1, 2], [3]], "ragged"),
        ([[1, 2], [3, None]], "missing"),
        ([[1j, 2], [3, 4]], "complex"),
        (np.ma.masked_equal(STEP, 0), "5 masked"),
        (list(np.ma.masked_equal(STEP, 0)), "5 masked"),
        ([["1", "2"], ["3", "4"]], "not text"),
        ("panel.csv", "not 'panel.csv'.*read_panel"),
        (Path("panel.csv"), "read_panel"),
        (np.arange(4).astype("M8[D]"), "not dates"),
        (iter(STEP), "real numbers"),
        (sparse.csr_array(STEP), "toarray"),
        (2**62 + np.array(STEP), "lose its signal"),
        (1e200 * np.array(STEP) + [[1e308], [-1e308], [0], [0], [0]], "too large"),
    ],
)
def test_bad_input_is_named(function, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(data)


@pytest.mark.backends("numpy-readonly", "jax32", "strict", "cupy")
@pytest.mark.parametrize("function", FUNCTIONS)
def test_bad_values_are_counted_and_placed(xp, rng, function):
    Y = rng.normal(size=(9, 12))
    Y[7, 2] = -np.inf
    with pytest.raises(ValueError, match="1 infinite value, at row 7 of panel 2"):
        function(xp.asarray(Y))
    Y[[4, 4, 8], [11, 5, 0]] = np.nan
    with pytest.raises(ValueError, match=r"3 missing .* the first at row 4 of panel 5.*skip"):
        function(xp.asarray(Y))
    with pytest.raises(TypeError, match="complex"):
        function(xp.asarray(Y + 1j))


def test_a_bad_value_is_placed_by_its_labels_and_its_problem():
    labelled = cpb.LabelledPanel([[1, 2], [3, np.nan]], ["May", "June"], ["Iowa", "Ohio"])
    with pytest.raises(ValueError, match=r"row 1 \(June\) of panel 'Ohio'"):
        cpb.locate(labelled)
    batch = np.zeros((400, 30, 100))
    batch[333, 5, 6] = np.nan
    with pytest.raises(ValueError, match=r"row 5 of panel 6 in problem \[333\]"):
        cpb.locate(batch)
    with pytest.raises(ValueError, match="3 time labels"):
        cpb.locate(cpb.LabelledPanel([1, 2], times="abc"))


@pytest.mark.parametrize("function", [cpb.cusum, cpb.covariance, cpb.locate])
@pytest.mark.parametrize(
    ("dtype", "units", "how"),
    [("f4", 1e-30, "small"), ("f4", 1e30, "large"), ("f8", 1e-170, "small")],
)
def test_units_whose_squares_leave_the_float_are_refused(function, dtype, units, how):
    with pytest.raises(ValueError, match=f"too {how}.*Rescale"):
        function((units * np.array(STEP)).astype(dtype))


@pytest.mark.parametrize("shape", [(100, 3), (100, 20_000), (70_000, 2)])
@pytest.mark.parametrize(
    ("dtype", "level", "units"),
    [("f8", 1e9, 1), ("f4", 1e4, 1), *((t, 0, u) for t in ("f4", "f8") for u in (1e-12, 1e12))],
)
def test_offsets_and_units_do_not_move_the_change(rng, shape, dtype, level, units):
    n = shape[0]
    signal = rng.normal(size=shape) / 5 + (np.arange(n) >= 0.7 * n)[:, None]
    Y = (level + units * signal).astype(dtype)
    for weights in ("auto", "standard"):
        assert cpb.locate(Y, weights=weights).changepoints == [0.7 * n]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("best", "one of 'simple', 'standard', 'auto'"),
        ([1, 1, 1], "n - 1 = 4"),
        ([1, 0, 1, 1], r"positive, but weights\[1\] is 0"),
        ([1, 1, np.nan, 1], r"weights\[2\] is nan"),
        ([1j, 1, 1, 1], "weights is complex"),
    ],
)
def test_bad_weights_are_named(weights, message):
    for function in (cpb.cusum, cpb.panel_cusums, cpb.locate):
        with pytest.raises((ValueError, TypeError), match=message):
            function(STEP, weights=weights)


@pytest.mark.backends("jax32")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_under_a_trace_a_bad_problem_is_visibly_invalid_and_its_neighbour_is_not(xp, value):
    import jax

    batch = np.array([STEP, STEP], float)
    batch[0, 4, 1] = value
    found = jax.vmap(cpb.locate)(xp.asarray(batch))
    xp.assert_equal(found.changepoints, [[-1], [3]])
    xp.assert_equal(found.valid, [False, True])
    for function in (cpb.cusum, cpb.covariance):
        finite = np.isfinite(to_numpy(jax.vmap(function)(xp.asarray(batch))))
        assert (finite[0].any(), finite[1].all()) == (False, True)
    weighted = jax.jit(lambda Y, w: cpb.locate(Y, weights=w))
    assert not weighted(xp.asarray(batch[1]), xp.asarray([1.0, -1, 1, 1])).valid


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda: arguments.integer(True, "k"), "k must be an integer"),
        (lambda: arguments.integer(2.0, "k"), "k must be an integer"),
        (lambda: arguments.integer(9, "k", 1, 5), "from 1 to 5, not 9"),
        (lambda: arguments.number("0.1", "a"), "a must be a number"),
        (lambda: arguments.number(np.nan, "a"), "not nan"),
        (lambda: arguments.number(10**400, "a"), "not inf"),
        (lambda: arguments.number(1, "a", 0, 1, strict=True), r"in \(0, 1\)"),
        (lambda: arguments.choice(["x"], "c", ("x",)), "one of 'x'"),
        (lambda: arguments.generator(-1), "rng must be"),
    ],
)
def test_scalar_arguments(check, message):
    with pytest.raises((ValueError, TypeError), match=message):
        check()


def test_a_bad_value_is_dated_without_a_time_of_day():
    days = np.arange("2024-01-01", "2024-01-04", dtype="M8[D]").astype("M8[ns]")
    with pytest.raises(ValueError, match=r"row 1 \(2024-01-02\)"):
        cpb.locate(cpb.LabelledPanel(np.array([0, np.nan, 1]), times=days))
