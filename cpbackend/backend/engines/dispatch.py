"""From an array to the engine for its library."""

import sys
from functools import cache

import array_api_compat
import numpy as np

from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.trees import RECORDS, tree_leaves
from cpbackend.backend.types import Namespace, Tree

#: The engine for each type of array that has been seen.
ENGINES: dict[type, Engine] = {}


def engine(tree: Tree) -> Engine:
    """The engine for an array, or for the first array in a tree; NumPy's if there is none."""
    known = ENGINES.get(type(tree))
    if known is not None:
        return known
    if isinstance(tree, tuple | list | dict) or type(tree) in RECORDS:
        arrays = filter(is_array, tree_leaves(tree))
        return engine(next(arrays, None))
    if not is_array(tree):
        return engine(np.empty(0))
    found = ENGINES[type(tree)] = _engine_for(array_api_compat.array_namespace(tree))
    return found


def is_array(x: object) -> bool:
    """Whether ``x`` is an array of any library that follows the standard, and holds its values."""
    return type(x) in ENGINES or (array_api_compat.is_array_api_obj(x) and not is_dask(x))


def is_dask(x: object) -> bool:
    """Whether ``x`` is a Dask array. Dask is not imported to find out."""
    return array_api_compat.is_dask_array(x)


@cache
def _engine_for(xp: Namespace) -> Engine:
    if array_api_compat.is_numpy_namespace(xp):
        from cpbackend.backend.engines.numpy_engine import NumpyEngine

        return NumpyEngine(xp)
    if array_api_compat.is_jax_namespace(xp):
        from cpbackend.backend.engines.jax_engine import JaxEngine

        return JaxEngine(xp)
    if array_api_compat.is_cupy_namespace(xp):
        from cpbackend.backend.engines.cupy_engine import CupyEngine

        return CupyEngine(xp)
    if array_api_compat.is_torch_namespace(xp):
        from cpbackend.backend.engines.torch_engine import TorchEngine

        return TorchEngine(xp)
    return Engine(xp)


if "jax" in sys.modules:  # so that results made on NumPy are pytrees too
    import cpbackend.backend.engines.jax_engine  # noqa: F401
