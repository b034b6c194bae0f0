"""The `xp` fixture, which runs a test on every backend."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests import emulation
from tests.backends import BACKENDS, DEVICES, activate

# Compiling dominates the suite's time, and small arrays gain nothing from optimised code.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
)

DEVICE_TESTS = Path(__file__).parent / "devices"
SHARED_DATA = Path(os.environ.get("CPBACKEND_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption("--devices", action="store_true", help="run the tests of CuPy and PyTorch")


def pytest_configure(config):
    if config.getoption("devices") and not emulation.has_gpu():
        emulation.install()


def pytest_report_header(config):
    if config.getoption("devices"):
        return f"CuPy: {'emulated on the CPU' if emulation.is_active() else 'on a GPU'}"
    return None


def pytest_ignore_collect(collection_path, config):
    return (collection_path == DEVICE_TESTS and not config.getoption("devices")) or None


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("backends")
        names = marker.args if marker else BACKENDS
        if "strict" in names and "cupy" in names:  # then it holds for any device
            names = dict.fromkeys((*names, *DEVICES))
        metafunc.parametrize("xp", list(names), indirect=True)


def pytest_collection_modifyitems(config, items):
    def needs_devices(item):
        backend = item.callspec.params.get("xp") if hasattr(item, "callspec") else None
        return backend in DEVICES or item.path.parent == DEVICE_TESTS

    wanted = config.getoption("devices")
    config.hook.pytest_deselected(items=[item for item in items if needs_devices(item) != wanted])
    items[:] = [item for item in items if needs_devices(item) == wanted]


@pytest.fixture
def xp(request):
    """A `tests.backends.Backend`. Narrow it with ``@pytest.mark.backends("jax32", ...)``."""
    with activate(request.param) as backend:
        yield backend
    if emulation.is_active():
        from tests.emulation.driver import FAILURES

        failures, FAILURES[:] = FAILURES[:], []
        assert not failures, failures[0]


@pytest.fixture
def rng():
    return np.random.default_rng(20_260_101)


@pytest.fixture
def shared_data():
    """The folder of large public data sets, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data sets are absent; CPBACKEND_DATA names their folder")
    return SHARED_DATA
