import csv
import gzip
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.cli import loading, main
from cpbackend.cli.flags import TUNING
from cpbackend.cli.methods import takers
from tests.files import CHANGE, DAYS, VALUES, as_csv, table


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return Ran(code, *capsys.readouterr())

    return run


@pytest.fixture
def save(tmp_path):
    def save(rows, name="panel.csv"):
        (tmp_path / name).write_text(as_csv(rows), encoding="utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def file(save):
    return save(table("down"))


def dated(names, values):
    days = np.datetime64("2020-01-01") + np.arange(len(values))
    return [["date", *names], *([day, *row] for day, row in zip(days, values, strict=True))]


def test_the_table_has_the_date_interval_p_value_and_movers(run, file):
    code, out, err = run("detect", file, "--top", 1)
    assert (code, out.splitlines()[0]) == (0, "1 change found by detect.")
    day = str(DAYS[CHANGE])
    assert out.splitlines()[3].split()[:3] == [day, str(CHANGE), day]
    assert all(word in out for word in ("95% interval", "p-value", "New York, NY"))
    assert "time down the rows" in err
    assert run("detect", file, "--quiet").err == ""


@pytest.mark.parametrize(
    "flags",
    [
        "detect",
        "locate",
        "segment --n-changes 1",
        "segment --penalty bic",
        "group-fused-lasso --n-changes 1",
        "group_fused_lars --n-changes 1",
        "ls-tv --n-changes 1 --columns Zürich",
        "tv-denoise --lam 20 --columns S*",
    ],
)
def test_each_method_for_means_finds_the_change(run, file, flags):
    found = run("detect", file, "--json", "--method", *flags.split()).json
    assert (found["changepoints"], found["labels"]) == ([CHANGE], [str(DAYS[CHANGE])])


@pytest.mark.parametrize(("method", "power"), [("sbs", 2), ("sbs-mvts", 1)])
def test_the_methods_for_variance_agree_with_the_library(run, save, rng, method, power):
    X = (rng.normal(size=(256, 2)) * np.repeat([1, 6], 128)[:, None]) ** power
    expected = getattr(cpb, method.replace("-", "_"))(X).changepoints.tolist()
    assert expected
    path = save(dated("ab", X))
    assert run("detect", path, "--method", method, "--json").json["changepoints"] == expected
    assert run("detect", path, "--method", method).code == 0


def test_a_regression_names_its_response_and_predictors(run, save, rng):
    x, z, noise = rng.normal(size=(3, 120))
    y = 1 + np.repeat([2, -2], 60) * x + noise / 20
    path = save(dated("xyz", np.column_stack([x, y, z])))
    command = "detect", path, "--method", "regression-breaks", "--response", "y"
    found = run(*command, "--predictors", "x", "--json").json
    assert (found["changepoints"], found["predictors"]) == ([60], ["(intercept)", "x"])
    np.testing.assert_allclose(found["coefficients"], [[1, 2], [1, -2]], atol=0.05)
    assert run(*command, "--no-intercept", "--json").json["predictors"] == ["x", "z"]
    assert "2020-03-01" in run(*command, "--plot", "fit.svg").out.split("Coefficients")[1]
    assert "<svg" in path.with_name("fit.svg").read_text("utf-8")


def test_segment_takes_a_cost_and_says_which(run, file):
    flags = [
        "detect",
        file,
        *["--method", "segment", "--penalty", "1", "--cost", "rbf", "--gamma", "0.01"],
    ]
    found, fit = run(*flags, "--json").json, cpb.segment(VALUES, penalty=1, cost="rbf", gamma=0.01)
    assert found["changepoints"] == fit.changepoints.tolist()
    assert (found["cost"], found["lam"]) == ("rbf", 1)
    assert found["rss"] == pytest.approx(fit.rss)
    assert "Total rbf cost" in run(*flags).out


def test_every_tuning_flag_reaches_some_method():
    assert [name for name in TUNING if not takers(name)] == []


@pytest.mark.parametrize(
    ("transform", "inverse"),
    [("diff", np.cumsum), ("log-return", lambda x: np.exp(np.cumsum(x))), ("log", np.exp)],
)
def test_a_transform_keeps_the_date_of_the_change(run, save, transform, inverse):
    path = save(dated("a", inverse(VALUES[:, 1])[:, None]))
    found = run("detect", path, "--method", "locate", "--transform", transform, "--json").json
    assert found["labels"] == ["2020-01-13"]


@pytest.mark.parametrize(
    "flags",
    ["", "--method locate", "--method locate --missing drop-rows", "--missing drop-panels"],
)
def test_gaps_are_counted_and_survived(run, save, flags):
    values = VALUES.copy()
    values[[2, 15], 1] = np.nan
    ran = run("detect", save(table("long", values=values)), "--json", *flags.split())
    assert (ran.json["labels"], ran.json["missing"]) == ([str(DAYS[CHANGE])], 2)
    assert "2 missing values" in ran.err


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("absent.csv", 1, "absent.csv: No such file"),
        (". ", 1, "is a folder"),
        ("panel.csv --method segment", 2, "needs --n-changes"),
        ("panel.csv --method segment --n-changes 1 --penalty 3", 2, "not both"),
        ("panel.csv --method segment --penalty aic", 2, 'neither a number nor "bic"'),
        ("panel.csv --method segment --penalty 3 --gamma 1", 1, "only for --cost 'rbf'"),
        ("panel.csv --n-changes 2", 2, "which is for segment"),
        ("panel.csv --method group-fused-lasso", 2, "either --lam or --n-changes"),
        ("panel.csv --method regression-breaks", 2, "--response"),
        ("panel.csv --method locate --missing skip", 2, "cannot skip"),
        ("panel.csv --method segment --n-changes 99", 1, "--n-changes"),
        ("panel.csv --alpha 7", 1, "alpha"),
        ("panel.csv --transform log", 1, "positive values"),
        ("panel.csv --columns Zurich", 1, "--columns 'Zurich' matches no name"),
        ("panel.csv --max-bytes 100", 1, "--max-bytes N"),
        ("panel.csv --encoding klingon", 1, "no text encoding"),
        ("panel.csv --device gpu", 1, "gpu"),
        ("panel.csv --plot a.txt", 2, ".png"),
        ("panel.csv -o nowhere/a.csv", 2, "does not exist"),
        ("panel.csv --method magic", 2, "invalid choice"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(run, file, flags, code, message):
    ran = run("detect", *flags.split())
    assert (ran.code, ran.out) == (code, "")
    assert message in ran.err


def test_messages_of_the_library_name_flags(run, save):
    path = save([["date", "a"], *([f"01/0{k}/2024", k % 2] for k in range(1, 5))])
    assert "--date-order dmy or --date-order mdy" in run("detect", path).err


def test_names_stay_text_in_the_terminal_and_in_a_spreadsheet(run, save):
    path = save(dated(["=1+1", "a\x1b]0;title\x07", "b;@SUM(1)"], VALUES))
    ran = run("detect", path)
    assert "\x1b" not in ran.out + ran.err
    assert "\\x1b" in ran.out
    text = run("detect", path, "--csv").out
    assert "1+1" in text
    for delimiter in ",;":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        texts = [cell for cell in cells if not re.fullmatch(r"-[\d.]+", cell)]
        assert not [cell for cell in texts if cell.strip().startswith(tuple("=+-@"))]


def test_the_output_file_takes_its_format_from_its_name(run, file, tmp_path):
    for name in ("out.json", "out.csv"):
        assert run("detect", file, "-o", name)[:2] == (0, "")
    assert json.loads((tmp_path / "out.json").read_text())["changepoints"] == [CHANGE]
    (row,) = csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text("utf-8-sig")))
    assert (row["changepoint"], row["label"]) == (str(CHANGE), str(DAYS[CHANGE]))


def test_the_input_is_never_written_over(run, file, tmp_path):
    before = file.read_bytes()
    (tmp_path / "soft.png").symlink_to(file)
    (tmp_path / "hard.csv").hardlink_to(file)
    for flags in (["-o", "./panel.csv"], ["--plot", "soft.png"], ["-o", "hard.csv"]):
        ran = run("detect", file, *flags)
        assert (ran.code, "is the input" in ran.err) == (2, True)
    assert file.read_bytes() == before


@pytest.mark.parametrize("name", ["res.xlsx", "res.parquet", "my res.NPZ"])
def test_text_is_not_written_under_the_name_of_another_format(run, file, tmp_path, name):
    ran = run("detect", file, "-o", name)
    assert (ran.code, list(tmp_path.iterdir())) == (2, [file])
    advice = shlex.split(ran.err.partition("Pass ")[2].partition(",")[0])
    assert run("detect", file, *advice).code == 0
    assert str(DAYS[CHANGE]) in (tmp_path / advice[1]).read_text("utf-8-sig")


def test_a_read_only_file_is_not_replaced(run, file, tmp_path):
    for flag, name in (("-o", "out.csv"), ("--plot", "out.png")):
        (target := tmp_path / name).write_text("old")
        target.chmod(0o444)
        ran = run("detect", file, flag, name)
        assert (ran.code, "read-only" in ran.err, target.read_text()) == (2, True, "old")
    with pytest.raises(PermissionError, match="read-only"):
        cpb.save(target, cpb.locate(VALUES))


def test_nearly_all_missing_is_not_called_all(run, save):
    values = np.where(np.eye(200), 1.5, np.nan)
    ran = run("detect", save(dated([f"s{j}" for j in range(200)], values)), "--missing", "error")
    assert "39,800 missing values (over 99%)" in ran.err


def test_a_failed_write_leaves_the_old_output(run, file, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    ran = run("detect", file, "-o", "out.csv")
    assert (ran.code, "out.csv: No space" in ran.err) == (1, True)
    assert (tmp_path / "out.csv").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"panel.csv", "out.csv"}


def test_a_plot_is_written(run, file, tmp_path):
    assert run("detect", file, "--plot", "out.png").code == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["Y.npy", "Y.zarr"])
@pytest.mark.parametrize("gaps", [0, 1])
def test_a_large_array_is_streamed_to_the_same_answer(run, tmp_path, monkeypatch, name, gaps):
    import zarr

    values = VALUES.copy()
    values[3, :gaps] = np.nan
    (np.save if name.endswith("npy") else zarr.save_array)(tmp_path / name, values)
    whole = run("detect", name, "--json")
    monkeypatch.setattr(loading, "STREAM_BYTES", 100)
    streamed = run("detect", name, "--json")
    assert ("Streaming" in whole.err, "Streaming" in streamed.err) == (False, True)
    for found in (whole.json, streamed.json):
        assert (found["changepoints"], found["missing"]) == ([CHANGE], gaps)
    if gaps and name == "Y.npy":
        assert "Streaming" in run("detect", name, "--plot", "Y.png").err
        assert (tmp_path / "Y.png").exists()
    assert "Streaming" not in run("detect", name, "--transform", "diff").err


def test_help_and_backends(run):
    for command in ([], ["detect"], ["backends"], ["bench"]):
        ran = run(*command, "--help")
        assert (ran.code, ran.out[:16]) == (0, "usage: cpbackend")
    found = run("backends", "--json").json
    assert {name for name in found if found[name]["available"]} == set(cpb.available_backends())


BASE_INSTALL = """
import runpy
from importlib.machinery import PathFinder
extras = "pandas polars pyarrow openpyxl matplotlib xarray jax cupy numba dask zarr h5py"
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *more: None if name in extras.split() else find(name, *more)
runpy.run_module("cpbackend", run_name="__main__")
"""


def test_the_base_install_reads_gzip_from_standard_input():
    def run(*arguments, **options):
        command = [sys.executable, "-c", BASE_INSTALL, *arguments]
        return subprocess.run(command, capture_output=True, check=True, **options).stdout

    content = gzip.compress(as_csv(table("across")).encode())
    assert json.loads(run("detect", "-", "--json", input=content))["changepoints"] == [CHANGE]
    assert not json.loads(run("backends", "--json"))["jax"]["available"]


INTERRUPT = """
import signal, sys
def interrupt(event, details):
    if event == {event!r} and {name!r} in str(details[0]):
        signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the exit codes are those of POSIX")
@pytest.mark.parametrize(
    ("start", "event", "name", "code"),
    [
        (["-m", "cpbackend"], "import", "numpy", -2),
        (["bin/cpbackend"], "import", "numpy", -2),
        (["bin/cpbackend"], "os.rename", ".cpbackend-", 130),
    ],
)
def test_ctrl_c_leaves_no_traceback_and_no_draft(file, tmp_path, start, event, name, code):
    (folder := tmp_path / "bin").mkdir()
    (folder / "sitecustomize.py").write_text(INTERRUPT.format(event=event, name=name))
    (folder / "cpbackend").write_text("from cpbackend.cli import main\nraise SystemExit(main())")
    paths = {"PYTHONPATH": os.pathsep.join([str(folder), str(Path(cpb.__file__).parents[1])])}
    command = [sys.executable, *start, "detect", file, "-q", "--method", "locate", "-o", "out.csv"]
    ran = subprocess.run(command, capture_output=True, cwd=tmp_path, env=os.environ | paths)
    assert (ran.returncode, ran.stderr) == (code, b"")
    assert set(tmp_path.iterdir()) == {file, folder}


def test_the_public_data_sets(run, shared_data):
    counties = shared_data / "us_county_unemployment_annual.csv"
    found = run("detect", counties, "--method", "segment", "--n-changes", 2, "--json").json
    assert found["labels"] == [2009, 2014]
    ran = run("detect", shared_data / "worldbank_gdp_growth_raw.csv")
    assert (ran.code, "across the header" in ran.err) == (0, True)


def test_the_background_is_printed_and_can_be_chosen(run, tmp_path):
    t = np.arange(96)
    y = 0.5 * t + 6 * np.sin(t * np.pi / 6) + 9 * (t >= 50) + 30 * (t == 20)
    np.save(path := tmp_path / "y.npy", y + np.random.default_rng(0).normal(scale=0.5, size=96))
    assert "Background: a trend, with a season of 12 rows." in run("detect", path).out
    found = json.loads(run("detect", path, "--json", "--trend", "--season", "12").out)
    assert (found["background"], found["periods"], found["outliers"]) == ("trend", [12], [20])
    (change,) = found["changes"]
    assert [change["before"], change["after"]] == pytest.approx([24.5, 33.5], abs=0.5)
    assert run("detect", path, "--csv").out.split()[0].endswith("after,slope_change,duration")
    flat = json.loads(run("detect", path, "--json", "--no-trend", "--season", "none").out)
    assert (flat["background"], flat["periods"]) == ("flat", [])
    assert "fits badly" in flat["notes"][0]
