"""Ways to send a small panel down the route of `segment` that a larger one would take."""

import pytest

from cpbackend.backend import to_numpy
from cpbackend.backend.kernels.choice import LEAST_WORK
from cpbackend.methods.segment import exact


def route_fixture():
    @pytest.fixture(params=["table", "tiles", "kernel"])
    def route(request, monkeypatch):
        if request.param == "tiles":
            use_tiles(monkeypatch)
        elif request.param == "kernel":
            use_kernels(monkeypatch)
        return request.param

    return route


def use_tiles(monkeypatch):
    monkeypatch.setattr(exact, "_CPU_TILE", 4)
    monkeypatch.setattr(exact, "_DEVICE_TILE", 4)


def use_kernels(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setitem(LEAST_WORK, "partition cells", 0)
    monkeypatch.setitem(LEAST_WORK, "envelope rows", 0)


def points(fit):
    return to_numpy(fit.changepoints).tolist()
