import json

import numpy as np
import pytest
from scipy.linalg import block_diag

import cpbackend as cpb
from bench.study_regression_noise import alarms, panel
from cpbackend.backend import to_numpy
from cpbackend.cli import main
from tests.test_regression import ols, rss
from tests.test_regression_exact import lagged_differences, partitions, spread

N, TRUTH = 60, [20, 42]
each_model = pytest.mark.parametrize("intercepts", ["fixed", "changing", None])
each_slopes = pytest.mark.parametrize("slopes", ["own", "common"])


def sample(d=8, shared=True, n=N, points=TRUTH, sigma=0.3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(1, size=(n, 1 if shared else d, 2))
    slopes = 2.0 * (np.searchsorted(points, np.arange(n), side="right") % 2) - 1
    Y = X.sum(axis=-1) * slopes[:, None] + sigma * rng.normal(size=(n, d))
    return X[:, 0] if shared else X, Y


def stacked(X, Y, points, slopes, intercepts):
    """One regression for the whole panel, with the slopes' columns first."""
    (n, d), ones = Y.shape, np.ones((len(Y), 1))
    X = np.broadcast_to(X[:, None] if X.ndim == 2 else X, (n, d, X.shape[-1]))
    parts = [spread(X[:, i], points) for i in range(d)]
    design = block_diag(*parts) if slopes == "own" else np.vstack(parts)
    if intercepts:
        levels = spread(ones, points if intercepts == "changing" else [])
        design = np.hstack([design, np.kron(np.eye(d), levels)])
    seen = ~np.isnan(Y.T.ravel())
    return design[seen], Y.T.ravel()[seen]


@each_model
@each_slopes
@pytest.mark.parametrize("kind", ["shared", "wide", "own", "gaps"])
def test_every_model_is_the_least_squares_of_brute_force(kind, slopes, intercepts):
    d = 19 if kind == "wide" else 3
    X, Y = sample(d, kind != "own", n=18, points=[8], sigma=3)
    Y += np.arange(d)
    if kind == "gaps":
        Y[[2, 9, 17], [0, 1, 1]] = np.nan
    model = {"slopes": slopes, "intercepts": intercepts}
    result = cpb.panel_breaks(X, Y, n_changes=1, min_size=6, **model)
    best = min(partitions(18, 1, 6), key=lambda points: rss(*stacked(X, Y, points, **model)))
    assert result.changepoints.tolist() == list(best)
    assert result.rss == pytest.approx(rss(*stacked(X, Y, best, **model)))
    beta, levels = ols(*stacked(X, Y, best, **model))[0], result.coefficients
    levels = levels.swapaxes(0, 1) if slopes == "own" else levels
    np.testing.assert_allclose(levels.ravel(), beta[: levels.size])
    if intercepts:
        expected = np.broadcast_to(beta[levels.size :].reshape(d, -1).T, (2, d))
        np.testing.assert_allclose(result.intercepts, expected)


@each_model
@each_slopes
@pytest.mark.parametrize("d", [8, 80])
def test_the_count_is_chosen(slopes, intercepts, d):
    result = cpb.panel_breaks(*sample(d), slopes=slopes, intercepts=intercepts)
    assert result.changepoints.tolist() == TRUTH
    assert (result.pvalues < 1e-4).all()
    np.testing.assert_allclose(result.intervals, np.transpose([TRUTH, TRUTH]), atol=1)
    np.testing.assert_allclose(result.contributions.sum(axis=1), 1)


@pytest.mark.backends("jax32", "strict", "cupy", "torch")
@pytest.mark.parametrize(("slopes", "shared"), [("own", True), ("common", False)])
def test_every_backend(xp, slopes, shared):
    X, Y = sample(70, shared)
    expected = cpb.panel_breaks(X, Y, slopes=slopes, n_changes=2)
    result = cpb.panel_breaks(xp.asarray(X), xp.asarray(Y), slopes=slopes, n_changes=2)
    xp.assert_equal(result.changepoints, TRUTH)
    for field in ("coefficients", "standard_errors", "intercepts", "statistics", "rss"):
        xp.assert_close(getattr(result, field), getattr(expected, field), 5e-3)


@each_slopes
@pytest.mark.backends("strict")
def test_a_large_panel_is_searched_on_its_device(xp, monkeypatch, slopes):
    monkeypatch.setattr("cpbackend.methods.regression.panel.SMALL", 0)
    X, Y = sample(4, shared=slopes == "own")
    result = cpb.panel_breaks(xp.asarray(X), xp.asarray(Y), slopes=slopes, n_changes=2)
    xp.assert_close(result.statistics, cpb.panel_breaks(X, Y, slopes=slopes).statistics)


@pytest.mark.slow
@pytest.mark.backends("jax32")
@each_slopes
def test_jit_gives_the_same_result(xp, slopes):
    import jax

    X, Y = sample(70, sigma=2)
    run = jax.jit(lambda X, Y: cpb.panel_breaks(X, Y, slopes=slopes, n_changes=2))
    result, expected = run(X, Y), cpb.panel_breaks(X, Y, slopes=slopes, n_changes=2)
    xp.assert_equal(result.intervals, expected.intervals)
    for field in ("coefficients", "standard_errors", "statistics", "contributions"):
        xp.assert_close(getattr(result, field), getattr(expected, field), 5e-3)
    assert not run(X, np.where(Y > 5, np.nan, Y)).valid
    with pytest.raises(TypeError, match="Pass n_changes"):
        jax.jit(cpb.panel_breaks)(X, Y)


def test_a_stream_with_gaps_is_the_array():
    X, Y = sample(90)
    Y[5:9, 70] = np.nan
    result = cpb.panel_breaks(X, cpb.stream(lambda: np.array_split(Y, 4, axis=1)))
    np.testing.assert_allclose(result.coefficients, cpb.panel_breaks(X, Y).coefficients)


def test_one_series_is_the_exact_method():
    X, Y = sample(1, sigma=1)
    result = cpb.panel_breaks(X, Y, intercepts="changing", noise="white")
    alone = cpb.regression_breaks(
        np.column_stack([X, np.ones(N)]), Y, method="exact", noise="white"
    )
    np.testing.assert_allclose(result.pvalues, alone.pvalues)
    np.testing.assert_allclose(result.standard_errors[:, 0], alone.standard_errors[:, :2])


@each_slopes
def test_standard_errors_are_the_spread_of_the_estimates(rng, slopes):
    samples = (panel(rng, "Both AR(0.5)", 10, True, "common", 0) for _ in range(100))
    results = [cpb.panel_breaks(*data, slopes=slopes, n_changes=0) for data in samples]
    scores = [(result.coefficients - 1) / result.standard_errors for result in results]
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("design", [(20, True, "own"), (20, False, "common")])
def test_a_factor_raises_few_false_alarms(rng, design):
    samples = [panel(rng, "Both AR(0.5)", *design, 0, n=100) for _ in range(25)]
    assert alarms([cpb.panel_breaks(*data, slopes=design[2]) for data in samples]) <= 16


def test_the_movers_are_judged_by_their_own_noise():
    X, Y = sample(30, points=[])
    Y[:, 3] += 1.5 * np.random.default_rng(1).normal(size=N)
    Y[30:, 7] += X[30:, 0]
    assert cpb.panel_breaks(X, Y, n_changes=1, min_size=30).movers(30)[0].panel == 7


@each_slopes
@pytest.mark.parametrize("d", [8, 80])
@pytest.mark.parametrize("points", [[], TRUTH])
def test_an_exact_fit(slopes, d, points):
    X, Y = sample(d, points=points, sigma=0)
    assert cpb.panel_breaks(X, Y, slopes=slopes).changepoints.tolist() == points
    assert cpb.panel_breaks(X, 0 * Y, slopes=slopes).n_changes == 0


def test_a_series_that_ends_early_has_no_standard_errors_after():
    X, Y = sample()
    Y[40:, 2] = Y[:, 5] = np.nan
    result = cpb.panel_breaks(X, Y)
    assert (result.changepoints.tolist(), result.flags["unidentified"]) == (TRUTH, True)
    lost = np.isnan(result.standard_errors).any(axis=-1)
    assert np.argwhere(lost).tolist() == [[0, 5], [1, 5], [2, 2], [2, 5]]


def test_covid_regions_as_in_xtbreak(shared_data):
    frame = pytest.importorskip("pandas").read_csv(shared_data / "covid_regions_weekly.csv.gz")
    wide = frame.pivot(index="date", columns="state")
    X, Y = lagged_differences(wide["cases"].to_numpy(), wide["deaths"].to_numpy())
    model = {"slopes": "common", "n_changes": 4, "min_size": 7}
    result = cpb.panel_breaks(X, Y, intercepts="changing", **model)
    assert result.changepoints.tolist() == [7, 14, 46, 53]
    assert result.rss == pytest.approx(13.88, abs=0.005)
    assert cpb.panel_breaks(X, Y, **model).rss <= 17.31


def test_frames_keep_their_names_in_print_plots_and_files(tmp_path):
    pd = pytest.importorskip("pandas")
    X, Y = sample(3, shared=False)
    Y[20:42, 1] += 3 * X[20:42, 1, 0]
    price, income, sales = (
        pd.DataFrame(x, pd.Index(range(1950, 2010), name="year"), list("abc"))
        for x in (X[..., 0], X[..., 1], Y)
    )
    predictors = {"price": price, "income": income}
    result = cpb.panel_breaks(predictors, sales)
    assert (result.labels, result.movers(20)[0].name) == ([1970, 1992], "b")
    assert result.predictors.tolist() == ["price", "income"]
    assert f"b       1970  {result.coefficients[1, 1, 0]:.4g} (" in repr(result)
    cpb.save(tmp_path / "sales.npz", result)
    assert repr(cpb.load(tmp_path / "sales.npz")) == repr(result)

    from tests.figures import chart, drawn

    figure = result.plot(sales, X=predictors)
    np.testing.assert_allclose(drawn(chart(figure, "panel 1"), "fit").get_ydata(), Y[:, 1], atol=1)
    path = drawn(chart(figure, "coefficient 0"), "coefficient").get_ydata()
    np.testing.assert_allclose(path[::2], [-1, 4, -1], atol=0.3)
    with pytest.raises(ValueError, match="different series: column 0 is 'c'"):
        cpb.panel_breaks({"price": price.iloc[:, ::-1]}, sales)
    with pytest.raises(ValueError, match="different time labels: row 0"):
        cpb.panel_breaks(predictors, sales.set_axis(range(1900, 1960)))


@pytest.mark.parametrize("response", ["y", "sales"])
@pytest.mark.parametrize("flags", ["", "--method panel_breaks --predictors price,income"])
def test_the_command_takes_a_long_file(tmp_path, capsys, response, flags):
    X, Y = sample(4, shared=False)
    rows = [f"f{i},{1950 + t},{X[t, i, 0]},{Y[t, i]},{X[t, i, 1]}" for t, i in np.ndindex(N, 4)]
    (path := tmp_path / "long.csv").write_text(
        "\n".join([f"firm,year,price,{response},income", *rows[1:]])
    )
    command = f"--response {response} --slopes common --json {flags}".split()
    assert main(["detect", str(path), "--plot", str(tmp_path / "long.png"), *command]) == 0
    found, Y[0, 0] = json.loads(capsys.readouterr().out), np.nan
    assert (found["labels"], found["predictors"]) == ([1970, 1992], ["price", "income"])
    expected = cpb.panel_breaks(X, Y, slopes="common").coefficients
    np.testing.assert_allclose(found["coefficients"], to_numpy(expected))


def test_a_regression_has_no_sizes_to_select_by(capsys):
    assert main(["detect", "never-read.csv", "--response", "y", "--direction", "up"]) == 2
    assert "--direction is for detect" in capsys.readouterr().err


def with_constant(X, series=slice(None)):
    X[:, series, 1] = 3
    return X


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda X, Y: (X[1:], Y), {}, r"X has shape \(59, 8, 2\), but Y calls for \(60, q\)"),
        (lambda X, Y: (X[:, 1:], Y), {}, r"or else \(60, 8, q\)"),
        (lambda X, Y: ({}, Y), {}, "no predictor"),
        (lambda X, Y: (X, X), {}, r"Y must have the shape \(n, d\)"),
        (lambda X, Y: (X[:7], Y[:7]), {}, "too short: they have 7 rows and need at least 8"),
        (lambda X, Y: (with_constant(X), Y), {}, "predictor 1 cannot be identified: .* constant"),
        (lambda X, Y: (with_constant(X), Y), {"slopes": "common"}, "predictor 1 cannot be"),
        (lambda X, Y: (with_constant(X, 4), Y), {}, "identified in series 4"),
        (lambda X, Y: (X[:, 0, [0, 0]], Y), {"intercepts": None}, "predictor 0, 1 .* collinear"),
        (lambda X, Y: (X, np.where(Y > 3, np.inf, Y)), {}, "Y has .* infinite"),
        (lambda X, Y: (np.where(X > 3, np.inf, X), Y), {}, "X has infinite"),
        (lambda X, Y: (X, np.where(Y > 3, np.nan, Y)), {"missing": "raise"}, "Y has .* missing"),
        (lambda X, Y: (X, np.nan * Y), {}, "too few values"),
        (lambda X, Y: (X, 1e200 * Y), {}, "too large"),
        (lambda X, Y: (X, Y), {"min_size": 2}, "min_size must be at least 4"),
        (lambda X, Y: (X, Y), {"n_changes": 9}, "hold at most 5"),
        (lambda X, Y: (X, Y), {"intercepts": "none"}, "unless None, must be one of"),
    ],
)
def test_bad_input(spoil, options, message):
    with pytest.raises(ValueError, match=message):
        cpb.panel_breaks(*spoil(*sample(shared=False)), **options)


def test_a_cube_of_predictors_is_matched_by_its_dimensions():
    xr = pytest.importorskip("xarray")
    X, Y = sample(3, shared=False)
    labels = {"time": range(1950, 2010), "firm": list("abc"), "predictor": ["price", "income"]}
    cube = xr.DataArray(X, labels, list(labels))
    result = cpb.panel_breaks(cube, cube.isel(predictor=0, drop=True).copy(data=Y))
    assert result.predictors.tolist() == ["price", "income"]
    np.testing.assert_allclose(result.coefficients, cpb.panel_breaks(X, Y).coefficients)
