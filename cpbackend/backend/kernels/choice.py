"""The door to the optional Numba kernels."""

import importlib
import importlib.util
import os
from functools import cache
from types import ModuleType

import numpy as np

from cpbackend.backend.types import Array


def fast_kernels(name: str, x: Array) -> ModuleType | None:
    """The module ``kernels.<name>`` if ``x`` is a NumPy array and Numba is at hand, else None.

    Loading Numba takes most of a second, so ask only for work large enough to repay it.
    ``CPBACKEND_FAST=0`` in the environment turns the kernels off.
    """
    if not isinstance(x, np.ndarray) or os.environ.get("CPBACKEND_FAST") == "0":
        return None
    return _load(name)


@cache
def _load(name: str) -> ModuleType | None:
    if importlib.util.find_spec("numba") is None:
        return None
    return importlib.import_module(f"cpbackend.backend.kernels.{name}")
