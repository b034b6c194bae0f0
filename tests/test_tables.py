"""Frames go into every function, and results come out as frames."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import cpbackend as cpb
from cpbackend.tables import aligned, printable

N = 64
DAYS = pd.date_range("2020-01-01", periods=N, name="date")
NAMES = ["a", "b", "c"]
Y = np.random.default_rng(0).normal(size=(N, 3)) + np.outer(np.arange(N) >= 40, [0, 9, 4])

MAKERS = {
    "pandas": lambda Y: pd.DataFrame(Y, DAYS, NAMES[: Y.shape[1]]),
    "polars": lambda Y: pl.DataFrame(
        {"date": DAYS.to_numpy(), **dict(zip(NAMES, Y.T, strict=False))}
    ),
    "xarray": lambda Y: xr.DataArray(Y.T, {"site": NAMES[: Y.shape[1]], "date": DAYS}),
}
#: Each estimator, as a function of what wraps its arrays.
ESTIMATORS = {
    "detect": lambda wrap: cpb.detect(wrap(Y)),
    "locate": lambda wrap: cpb.locate(wrap(Y)),
    "segment": lambda wrap: cpb.segment(wrap(Y), 1),
    "group_fused_lasso": lambda wrap: cpb.group_fused_lasso(wrap(Y), n_changes=1),
    "group_fused_lars": lambda wrap: cpb.group_fused_lars(wrap(Y), 1),
    "ls_tv": lambda wrap: cpb.ls_tv(wrap(Y[:, 1:2]), 1),
    "sbs": lambda wrap: cpb.sbs(wrap(Y**2)),
    "sbs_mvts": lambda wrap: cpb.sbs_mvts(wrap(Y * np.repeat([1, 50], N // 2)[:, None])),
    "regression_breaks": lambda wrap: cpb.regression_breaks(
        wrap(np.column_stack([np.ones(N), Y[:, 0]])), wrap(Y[:, 1:2])
    ),
    "summarize": lambda wrap: cpb.segment(cpb.summarize(wrap(Y)), 1),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_frame_gives_the_changes_of_its_values_with_dates(estimator):
    expected = ESTIMATORS[estimator](np.asarray).changepoints.tolist()
    assert expected
    for wrap in MAKERS.values():
        result = ESTIMATORS[estimator](wrap)
        assert result.changepoints.tolist() == expected
        assert result.labels == result.to_frame()["label"].tolist() == list(DAYS[expected])
        assert estimator == "summarize" or result.names[0] == "a"


@pytest.mark.parametrize(
    "function", [cpb.cusum, cpb.panel_cusums, cpb.covariance, lambda Y: cpb.tv_denoise(Y, 5.0)]
)
def test_functions_of_arrays_take_frames(function):
    for wrap in MAKERS.values():
        np.testing.assert_allclose(function(wrap(Y)), function(Y), atol=1e-6)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_to_frame_names_the_panels_that_moved(library):
    frame = cpb.detect(MAKERS["pandas"](Y)).to_frame(library)
    assert type(frame).__module__.startswith(library)
    assert (list(frame["changepoint"]), frame["top_panels"][0][:4]) == ([40], "b, c")
    empty = cpb.detect(MAKERS["pandas"](Y[:, [0, 0, 0]])).to_frame(library)
    assert (len(empty), list(empty.columns)) == (0, list(frame.columns))


def test_the_repr_has_dates_no_finer_than_the_data():
    assert "labels=[2020-02-10]" in repr(cpb.locate(MAKERS["pandas"](Y)))


def test_tables_line_up_and_cannot_steer_a_terminal():
    assert aligned({"name": ["東京", "e\u0301"], "x": ["1", "2"]}) == [
        "name  x",
        "東京  1",
        "e\u0301     2",
    ]
    assert printable("é\x1b[2J\n\u202e") == "é\\x1b[2J\\n\\u202e"
