"""The `xp` fixture, which runs a test on every backend."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.backends import BACKENDS, activate

# Compiling dominates the suite's time, and small arrays gain nothing from optimised code.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
)

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("backends")
        metafunc.parametrize("xp", marker.args if marker else BACKENDS, indirect=True)


@pytest.fixture
def xp(request):
    """A `tests.backends.Backend`. Narrow it with ``@pytest.mark.backends("jax32", ...)``."""
    with activate(request.param) as backend:
        yield backend


@pytest.fixture
def rng():
    return np.random.default_rng(20_260_101)


@pytest.fixture
def shared_data():
    """The folder of large public data sets, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the data sets in ../shared/data are absent")
    return SHARED_DATA
