"""``cpbackend bench``."""

import json

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.cli import compare, main

SMALL = ("bench", "--n", "30", "--d", "130", "--repeats", "1")


def test_every_workload_finds_the_planted_changes():
    Y = compare._panel(30, 130, "float32")
    for name in compare.WORKLOADS.keys() - {"cusum", "covariance", "locate"}:
        assert compare.WORKLOADS[name](Y).tolist() == [7, 15, 24], name


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_json_has_every_backend_measured_or_skipped(capsys, dtype):
    assert main([*SMALL, "--workload", "covariance", "--dtype", dtype, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["format"] == 2
    measured = {row["backend"] for row in report["results"]}
    assert measured == set(cpb.available_backends())
    assert measured | report["skipped"].keys() == {"numpy", "jax", "cupy", "torch"}
    for row in report["results"]:
        assert row["difference"] < 100 * np.finfo(dtype).eps
        assert row["seconds"] > 0 <= row["compile_seconds"]


@pytest.mark.parametrize(
    ("fault", "sign"),
    [
        (lambda x: x * 1.001, "0.001"),
        (lambda x: x * np.nan, "NO"),
        (lambda x: x[1:], "NO"),
        (lambda x: x.missing, "cusum failed on jax cpu:0. AttributeError"),
    ],
)
def test_a_backend_that_disagrees_or_fails_is_shown(monkeypatch, capsys, fault, sign):
    pytest.importorskip("jax")
    faulty = {"cusum": lambda Y: Y if isinstance(Y, np.ndarray) else fault(Y)}
    monkeypatch.setattr(compare, "WORKLOADS", faulty)
    assert main([*SMALL, "--backend", "jax"]) == 1
    table = capsys.readouterr().out
    assert all(word in table for word in ("yes", "NO", sign))


def test_a_backend_that_is_asked_for_is_never_skipped(capsys):
    if "cupy" in cpb.available_backends():
        pytest.skip("CuPy is usable here")
    assert main([*SMALL, "--backend", "cupy"]) == 1
    assert "cupy" in capsys.readouterr().err.lower()
