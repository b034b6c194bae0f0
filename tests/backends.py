"""The backends under test, and assertions that also check where a result lives."""

from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np
import pytest

from cpbackend.backend import to_numpy

#: These run under ``pytest --devices``, and the others without it.
DEVICES = ("cupy", "torch")
BACKENDS = ("numpy", "numpy-readonly", "jax32", "jax64", "strict", *DEVICES)


@dataclass
class Backend:
    name: str
    module: Any
    device: Any = None

    @property
    def bits(self):
        """The width of this backend's default float."""
        return 32 if self.name == "jax32" else 64

    @property
    def library(self):
        """The name that `cpbackend.asarray` knows this backend by."""
        return self.name.split("-")[0].rstrip("2346")

    def asarray(self, data, dtype=None):
        """A copy of ``data`` on this backend; ``dtype`` is NumPy's."""
        host = np.array(data, dtype=dtype)
        host.flags.writeable = self.name != "numpy-readonly"
        if self.device is None:
            return self.module.asarray(host)
        return self.module.asarray(host, device=self.device)

    def assert_owns(self, array):
        ours = self.asarray([0.0])
        assert array_api_compat.array_namespace(array) is array_api_compat.array_namespace(ours)
        assert array_api_compat.device(array) == array_api_compat.device(ours)

    def assert_equal(self, actual, expected):
        self.assert_owns(actual)
        assert tuple(actual.shape) == np.shape(expected)
        np.testing.assert_array_equal(to_numpy(actual), expected)

    def assert_close(self, actual, expected, tol=None):
        """Agreement to ``tol`` times the largest expected value; by default, to rounding."""
        self.assert_owns(actual)
        actual, expected = to_numpy(actual), np.asarray(expected)
        assert actual.shape == expected.shape
        if tol is None:
            tol = 1e-4 if actual.dtype == np.float32 else 1e-10
        scale = np.abs(expected).max(initial=0)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * scale, equal_nan=False)


@contextmanager
def activate(name):
    if name.startswith("numpy"):
        yield Backend(name, np)
    elif name.startswith("jax"):
        jax = pytest.importorskip("jax")
        with jax.enable_x64(name == "jax64"):
            yield Backend(name, jax.numpy)
    elif name == "strict":
        # Like a GPU, this refuses a forgotten device=, and shapes that depend on the data.
        strict = pytest.importorskip("array_api_strict")
        with strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
            yield Backend(name, strict, strict.Device("device1"))
    elif name == "torch":
        import array_api_compat.torch as torch

        yield Backend(name, torch, torch.device("cuda:0" if torch.cuda.is_available() else "cpu"))
    else:
        import cupy

        yield Backend(name, cupy)
