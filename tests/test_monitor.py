"""The monitor, against a plain filter, planted changes and itself."""

import copy
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpbackend as cpb
from bench.study_monitor import KINDS, first_alarm, unchanged
from cpbackend.backend import kernel_choice, to_numpy, tree_leaves, tree_map
from cpbackend.methods.monitor.calibration import _quantile

N = 300


@pytest.fixture(scope="module")
def rich():
    """A monitor of 11 series with a season, a factor, slopes, memory and gaps; and later rows."""
    rng, time = np.random.default_rng(1), np.arange(N + 60)[:, None]
    Y = unchanged("AR(0.5)", rng, N + 60, 11)
    Y /= Y.std(axis=0)
    Y += 2 * rng.normal(size=(N + 60, 1)) + 3 * rng.normal(size=(7, 11))[time[:, 0] % 7] + time / 20
    Y[:, 10] += rng.normal(size=N + 60).cumsum()
    Y[N + 10, 4] += 90
    Y[N + 15] += 9
    Y[N + 30 :, 2] += 25
    Y[rng.random(Y.shape) < 0.03] = np.nan
    Y[N + 20] = np.nan
    watch = cpb.monitor(Y[:N])
    assert len(watch.state.season)
    assert len(watch.state.loadings)
    return watch, Y[N:]


@pytest.fixture(scope="module")
def white():
    return cpb.monitor(np.random.default_rng(2).normal(size=(1000, 20)), patience=1e5)


@pytest.fixture
def plain(white):
    return copy.deepcopy(white)


def stepped(state, rows):
    signals = []
    for t in range(rows.shape[0]):
        state, signal = cpb.monitor_step(state, rows[t, :])
        signals.append(signal)
    return state, tree_map(lambda *x: np.array(list(map(to_numpy, x))), *signals)


def frame(values, start="2024-01-01", freq="D"):
    index = pd.date_range(start, periods=len(values), freq=freq)
    return pd.DataFrame(values, index, list("abcdefgh"[: values.shape[1]]))


def test_innovations_are_those_of_the_covariance_matrix(white, rng):
    """Of a walk, a slope and ARMA noise, by Cholesky's factor."""
    n, (h, ar, ma, walk, bend) = 12, (0.7, 0.6, 0.3, 0.1, 0.02)
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    noise = np.where(lags > 0, (ar + ma) * ar ** (lags - 1.0), lags == 0)
    steps, ramps = 1.0 * (lags >= 0), np.maximum(lags + 1, 0)
    covariance = h * noise @ noise.T + walk * steps @ steps.T + bend * ramps @ ramps.T
    z, zero = rng.uniform(-1, 1, (n, 20)), np.zeros(20)
    state = white.state._replace(
        background=np.array([h, ar, ma, walk, bend])[:, None] + zero,
        mean=np.zeros((3, 20)),
        covariance=np.zeros((3, 3, 20)),
        scale=zero + 1,
        **dict.fromkeys(("origin", "rate", "least_rate"), zero),
    )
    signals = stepped(state, np.linalg.cholesky(covariance) @ z)[1]
    np.testing.assert_allclose(signals.innovations, z, atol=1e-10)


@pytest.mark.parametrize("count", [1, 20, 2000, 10**6])
def test_the_dense_threshold_is_a_quantile_of_chi_square(count):
    chances = np.array([1e-3, 1e-7])
    np.testing.assert_allclose(
        stats.chi2.sf(_quantile(count, 0, chances), count), chances, rtol=0.4
    )


@pytest.mark.parametrize("fast", [False, True])
def test_update_and_its_kernel_are_the_step(rich, fast, monkeypatch):
    if fast:
        pytest.importorskip("numba")
    monkeypatch.setenv("CPBACKEND_FAST", str(int(fast)))
    watch, rows = copy.deepcopy(rich)
    assert (kernel_choice.for_monitor(rows) is not None) == fast
    state, signals = stepped(watch.state, rows)
    (alarm,) = watch.update(rows)
    assert np.flatnonzero(signals.alarm).tolist() == [alarm.row - N]
    assert (alarm.changepoint, alarm.movers[0].panel) == (N + 30, 2)
    np.testing.assert_allclose(watch.evidence, signals.evidence, atol=1e-8)
    for ours, theirs in zip(tree_leaves(watch.state), tree_leaves(state), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("good_rows", [0, 20])
def test_update_goes_on_where_numba_fails(rich, good_rows, monkeypatch):
    numba = pytest.importorskip("numba")
    monkeypatch.setenv("CPBACKEND_FAST", "1")
    monkeypatch.setattr(kernel_choice, "_failed", threading.Lock())
    (watch, rows), whole = copy.deepcopy(rich), copy.deepcopy(rich[0])
    expected = whole.update(rows)
    watch.update(rows[:good_rows])
    monkeypatch.setattr(kernel_choice.for_monitor(rows), "_run", numba.njit(lambda *_: object()))
    with pytest.warns(RuntimeWarning, match="cannot use Numba"):
        found = watch.update(rows[good_rows:40]) + watch.update(rows[40:])
    assert [x.row for x in found] == [x.row for x in expected] != []
    np.testing.assert_allclose(watch.evidence, whole.evidence, atol=1e-8)


def test_the_alarms_do_not_depend_on_cuts_or_on_saving(rich, rng, tmp_path):
    whole, rows = copy.deepcopy(rich)
    expected = whole.update(rows)
    for cuts in (range(1, 60), np.sort(rng.integers(60, size=9))):
        watch, found = copy.deepcopy(rich[0]), []
        for block in np.split(rows, cuts):
            found += watch.update(block[0] if len(block) == 1 else block)
            cpb.save(tmp_path / "state.npz", watch)
            watch = pickle.loads(pickle.dumps(cpb.load(tmp_path / "state.npz")))
        assert [(x.row, x.interval) for x in found] == [(x.row, x.interval) for x in expected]
        np.testing.assert_allclose(watch.evidence, whole.evidence, atol=1e-8)


def test_every_backend_keeps_the_state_on_its_device(xp, rich):
    watch, rows = rich
    expected = stepped(watch.state, rows[25:36])[1]
    state, signals = stepped(tree_map(xp.asarray, watch.state), xp.asarray(rows[25:36]))
    assert signals.alarm.any()
    np.testing.assert_allclose(signals.evidence, expected.evidence, atol=1e-2, rtol=1e-2)
    for leaf in tree_leaves(state):
        xp.assert_owns(leaf)


def test_a_monitor_lives_where_its_history_does(xp, rng, tmp_path):
    Y = rng.normal(size=(46, 2)) + [0, 30] * (np.arange(46) >= 42)[:, None]
    watch = cpb.monitor(xp.asarray(Y[:40]), season=False, trend=False)
    (alarm,) = watch.update(xp.asarray(Y[40:]))
    assert (alarm.row, alarm.changepoint, alarm.movers[0].panel) == (43, 42, 1)
    cpb.save(tmp_path / "state.npz", watch)
    xp.assert_owns(watch.state.mean)
    if xp.library != "strict":
        loaded = cpb.load(tmp_path / "state.npz", backend=xp.library)
        xp.assert_owns(loaded.state.mean)
        assert loaded.update(Y[-1]) == []


def scanned_on_four_devices(state, rows):
    import jax

    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.sharding.Mesh(jax.devices("cpu"), ("series",))
    placed = jax.device_put(rows, jax.NamedSharding(mesh, jax.P(None, None, "series")))
    run = jax.jit(jax.vmap(lambda x: jax.lax.scan(cpb.monitor_step, state, x)))
    last, signals = run(placed)
    watch = cpb.monitor(placed[0], season=False)
    widths = [x.sharding.shard_shape(x.shape)[-1] for x in (last.series.values, last.covariance)]
    return np.array(signals.evidence), widths, watch.update(placed[0, -2:])


@pytest.mark.slow
def test_scan_vmap_and_shards(rng, white):
    pytest.importorskip("jax")
    rows = rng.normal(size=(2, 20, 20)) + 3 * (np.arange(20) >= 10)[:, None]
    expected = np.array([stepped(white.state, x)[1].evidence for x in rows])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        evidence, widths, alarms = pool.submit(scanned_on_four_devices, white.state, rows).result()
    assert ((evidence > 1).sum(), widths, alarms) == (2, [5, 5], [])
    np.testing.assert_allclose(evidence, expected, atol=1e-9)


def on_explicit_axes(Y):
    import jax

    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh(
        (4,), ("series",), (jax.sharding.AxisType.Explicit,), devices=jax.devices("cpu")
    )
    history, rows = jax.device_put(
        [Y[:100], Y[100:]], jax.NamedSharding(mesh, jax.P(None, "series"))
    )
    with jax.set_mesh(mesh):
        watch = cpb.monitor(history, season=False)
        signals = jax.lax.scan(cpb.monitor_step, watch.state, rows)[1]
        return (100 + np.flatnonzero(signals.alarm)).tolist(), [x.row for x in watch.update(rows)]


@pytest.mark.slow
def test_a_mesh_with_explicit_axes(rng):
    pytest.importorskip("jax")
    Y = rng.normal(size=(120, 8))
    Y[110:, 2] += 20
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(on_explicit_axes, Y).result() == ([111], [111])


@pytest.mark.parametrize(("moved", "size"), [(1, 3), (1, -1e7), (3, -2), (20, 0.7), (20, 40)])
def test_one_step_is_one_alarm(plain, rng, moved, size):
    rows = rng.normal(size=(400, 20))
    rows[50:, :moved] += size
    (alarm,) = plain.update(rows)
    assert alarm.interval[0] <= 1050 <= alarm.interval[1] <= alarm.row < 1065
    assert max(x.panel for x in alarm.movers) < moved
    if abs(size) >= 3:
        assert len(alarm.movers) == moved
        assert alarm.movers[0].jump == pytest.approx(size, abs=2)


@pytest.mark.parametrize("slope", [0.02, -0.5, 30])
def test_one_bend_is_one_alarm(plain, rng, slope):
    rows = rng.normal(size=(600, 20))
    rows[:, 7] += slope * np.maximum(np.arange(600) - 49, 0)
    (alarm,) = plain.update(rows)
    assert 1050 <= alarm.row < 1054 + 2 / abs(slope)
    assert (alarm.movers[0].panel, np.sign(alarm.movers[0].jump)) == (7, np.sign(slope))


@pytest.mark.parametrize("series", [3, slice(None)])
def test_lone_spikes_are_no_change_and_hide_none(plain, rng, series):
    rows = rng.normal(size=(420, 20))
    rows[10:410:20, series] += np.geomspace(2, 1e200, 20)[(..., *[None] * (series != 3))]
    rows[20:400:20, series] -= np.linspace(2, 9, 19)[(..., *[None] * (series != 3))]
    rows[400:, 3] += 5
    assert [alarm.changepoint for alarm in plain.update(rows)] == [1400]


def test_changes_and_gaps_in_the_history_leave_it_sharp(rng):
    Y = rng.normal(size=(900, 8))
    Y[200:, :3] += 20
    Y[450:, 4] += 0.2 * np.arange(450)
    Y[800:, [0, 4]] += 2
    Y[rng.random(Y.shape) < 0.1], Y[:100, 5], Y[300, 6] = np.nan, np.nan, 1e9
    (alarm,) = cpb.monitor(Y[:700]).update(Y[700:])
    assert 800 < alarm.row < 815


@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_units_do_not_matter(rng, factor):
    Y = rng.normal(size=(130, 3)) + 5 * (np.arange(130) >= 120)[:, None]
    found = [cpb.monitor(x[:100]).update(x[100:]) for x in (Y, Y * [1, factor, 1])]
    assert [x.row for x in found[0]] == [x.row for x in found[1]] != []


def test_constant_and_empty_series(rng):
    Y = np.c_[rng.normal(size=140), np.zeros(140), np.full(140, np.nan)]
    Y[110, 1], Y[120:, 1], Y[100:, 2] = 3, 1, 7
    with pytest.warns(UserWarning, match="Not watching 1 series.*such as 2"):
        watch = cpb.monitor(Y[:100])
    (alarm,) = watch.update(Y[100:])
    assert (alarm.row, alarm.changepoint) == (121, 120)
    assert alarm.movers[0][:3] == (1, 1, pytest.approx(1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_false_alarms_are_about_as_rare_as_asked(kind, rng):
    pytest.importorskip("numba")
    panels = [unchanged(kind, rng, 2200, 20) for _ in range(10)]
    runs = [first_alarm(cpb.monitor(Y[:1000], patience=200).state, [Y[1000:]]) for Y in panels]
    rows, alarms = np.sum(runs, axis=0)
    assert rows > 100 * alarms
    assert kind != "white" or rows < 600 * alarms


LATE = pytest.mark.xfail(reason="A row at 4σ confirms only 4.4σ of the next one's 19σ.")


@pytest.mark.parametrize("latest", [pytest.param("2020-03-28", marks=LATE), "2020-04-04"])
def test_the_first_wave_of_deaths(shared_data, latest):
    deaths = pd.read_csv(shared_data / "us_weekly_deaths.csv", index_col=0, parse_dates=True)
    first = cpb.monitor(deaths[:"2019-06-30"], patience=1000).update(deaths["2019-07-01":])[0]
    assert np.datetime64("2020-03-01") <= first.label <= np.datetime64(latest)
    assert first.movers[0].name == "NY"


@pytest.fixture(scope="module")
def dated():
    data = frame(np.random.default_rng(3).normal(size=(120, 3)) + np.array([0, 10, 20]))
    data.iloc[110:, 1] += 9
    return cpb.monitor(data[:100]), data[100:]


@pytest.mark.parametrize(
    "pieces",
    [
        lambda data: [data[["c", "a", "b"]]],
        lambda data: [data.reset_index()],
        lambda data: [row[::-1] for _, row in data.iterrows()],
        lambda data: [data[:0], *data[["b", "c", "a"]].to_dict("records")],
        lambda data: data[["b", "c", "a"]].itertuples(index=False),
        lambda data: [row.mask(row < -1) for _, row in data.astype("Float64").iterrows()],
        lambda data: [row for _, row in data.round().astype(int).iterrows()],
        lambda data: [data.to_numpy()[:5].tolist(), data[5:]],
    ],
)
def test_rows_come_in_many_forms(dated, pieces):
    watch, data = copy.deepcopy(dated)
    (alarm,) = [alarm for piece in pieces(data) for alarm in watch.update(piece)]
    assert (alarm.changepoint, alarm.movers[0].name) == (110, "b")
    assert alarm.changepoint_label in (data.index[10], 110)


def test_a_single_series_takes_its_frame_by_rows_or_by_its_column(dated):
    data = dated[1][["b"]]
    history = frame(np.random.default_rng(3).normal(10, size=(100, 2)))[["b"]]
    for pieces in ([row for _, row in data.iterrows()], [data["b"][:1], data["b"][1:]]):
        watch = cpb.monitor(history)
        (alarm,) = [alarm for piece in pieces for alarm in watch.update(piece)]
        assert alarm.changepoint_label == data.index[10]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: np.zeros(4), r"shape \(3,\) or \(n, 3\)"),
        (lambda data: np.zeros((2, 5, 3)), "shape"),
        (lambda data: np.array([0, np.inf, 0]), "1 infinite value"),
        (lambda data: data.mask(data == data.iloc[-1, 2], -np.inf), "row 19.*'c'"),
        (lambda data: data.to_dict("list"), "A dict is one row"),
        (lambda data: next(data.reset_index(drop=True).itertuples()), "has the series 'Index'"),
        (lambda data: data[["a", "b"]], "lacks the series 'c'"),
        (lambda data: data.assign(z=1), "has the series 'z'"),
        (lambda data: data.shift(-1, freq="D"), "2024-04-09.* is not later"),
        (lambda data: cpb.LabelledPanel(data.values[:2], data.index[[1, 0]]), "not later"),
        (lambda data: data.set_axis(range(5, 25)), "the time 5, unlike"),
    ],
)
def test_bad_rows_leave_the_monitor_as_it_was(dated, spoil, message):
    watch, data = copy.deepcopy(dated)
    with pytest.raises(ValueError, match=message):
        watch.update(spoil(data))
    untouched = copy.deepcopy(dated[0])
    assert watch.update(data) == untouched.update(data)
    np.testing.assert_array_equal(watch.evidence, untouched.evidence)


def test_bad_arguments_are_named(rng, white):
    with pytest.raises(ValueError, match="patience must be"):
        cpb.monitor(rng.normal(size=50), patience=0)
    with pytest.raises(ValueError, match="history is too short"):
        cpb.monitor([1, 2, 3])
    with pytest.raises(ValueError, match="at least 12 values"):
        cpb.monitor(np.r_[rng.normal(size=8), [np.nan] * 20])
    with pytest.raises(ValueError, match="1 missing"):
        cpb.monitor(rng.normal(size=50), missing="raise").update(np.nan)
    with pytest.raises(ValueError, match=r"shape \(20,\)"):
        cpb.monitor_step(white.state, [1.0])
    with pytest.raises(ValueError, match="spacing must be a finite"):
        cpb.monitor_step(white.state, np.zeros(20), np.nan)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-20", periods=400, freq="h", tz="Europe/Paris").to_numpy(),
        pd.date_range("2020-01-01", periods=400, freq="B").to_numpy(),
        np.arange("1990-01", "2023-05", dtype="M8[M]"),
        [date(2020, 1, 1) + timedelta(k) for k in range(400)],
        np.arange(400) * np.timedelta64(5, "m"),
        np.arange(400) / 4,
    ],
)
def test_skipped_times_keep_the_season_and_the_slope(times, rng):
    hours = np.array([getattr(time, "hour", row) for row, time in enumerate(times)])
    y = rng.normal(size=400) + 30 * rng.normal(size=6)[hours % 6] + np.arange(400) / 8
    watch = cpb.monitor(cpb.LabelledPanel(y[:200], times[:200]), season=6, patience=1e5)
    y[380:] += 9
    kept = np.r_[201:240, 247:300, 331:400]
    alarms = watch.update(cpb.LabelledPanel(y[kept], np.asarray(times)[kept]))
    assert [alarm.changepoint_label for alarm in alarms] == [times[380]]


def test_dates_as_text_cannot_go_back(rng):
    days = np.arange("2024-01-01", "2024-03-01", dtype="M8[D]").astype(str).tolist()
    watch = cpb.monitor(cpb.LabelledPanel(rng.normal(size=50), days[:50]))
    assert watch.update(cpb.LabelledPanel([0.0], days[52:53])) == []
    with pytest.raises(ValueError, match="2024-02-21 is not later"):
        watch.update(cpb.LabelledPanel([0.0], days[51:52]))


def test_memory_does_not_grow(rng):
    pytest.importorskip("numba")
    watch, sizes = cpb.monitor(rng.normal(size=(200, 2)), patience=1e9), []
    for _ in range(2):
        watch.update(rng.normal(size=(5000, 2)))
        sizes.append(len(pickle.dumps(watch)))
    assert sizes[0] == sizes[1]


def test_the_plot_marks_the_alarm(dated):
    watch, data = copy.deepcopy(dated)
    with pytest.raises(ValueError, match="nothing to draw"):
        watch.plot()
    (alarm,) = watch.update(data)
    (axes,) = watch.plot().axes
    evidence, threshold, alarms = axes.lines
    np.testing.assert_array_equal(evidence.get_ydata()[:10], watch.evidence[:10])
    assert (threshold.get_ydata()[0], *alarms.get_xdata()) == (1, alarm.row - 100)
    assert str(alarm.label)[:10] in axes.get_title(loc="left")
