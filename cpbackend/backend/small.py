"""Long, branching work on small arrays, which the host does best."""

from collections.abc import Callable
from functools import wraps
from math import prod
from typing import ParamSpec, TypeVar

import numpy as np

from cpbackend.backend.basics import (
    arange,
    is_differentiated,
    is_traced,
    like,
    namespace,
    to_device,
    to_numpy,
    wide_float,
)
from cpbackend.backend.control import compiled
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, Tree
from cpbackend.backend.workplace import working_beside

P = ParamSpec("P")
R = TypeVar("R")

#: Arguments with more values than this stay on their device.
SMALL = 2**22


def on_host_if_small(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, except that small arguments whose values are known are worked on by NumPy.

    Thousands of small steps take JAX many seconds to compile, and a GPU a launch each. The
    result goes back to the device, in its widest float and its default integer.
    """
    on_device = compiled(function)

    @wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        leaves = tree_leaves(args)
        home = leaves[0]
        size = sum(prod(leaf.shape) for leaf in leaves)
        if isinstance(home, np.ndarray | np.generic) or size > SMALL or is_traced(args):
            return on_device(*args, **options)
        copies = tree_map(_to_host, args)
        with working_beside(None):
            result = function(*copies, **options)
        dtypes = {"f": wide_float(home), "i": arange(0, 0, home).dtype, "b": namespace(home).bool}
        return tree_map(lambda x: like(np.asarray(x), home, dtypes[x.dtype.kind]), result)

    return call


def sequential(*, axes: int) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Mark a solver of many steps, so that CuPy and PyTorch leave small problems to NumPy.

    The first array has ``axes`` axes after those of the batch. Size is counted for one problem,
    so a batch makes one trip, and not a loop of launches.
    """

    def mark(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def call(*args: P.args, **options: P.kwargs) -> R:
            first = tree_leaves(args)[0]
            size = prod(first.shape[first.ndim - axes :])
            return (via_host(function) if suits_host(args, size) else function)(*args, **options)

        return call

    return mark


def suits_host(arrays: Tree, size: int) -> bool:
    """Whether steps on ``size`` values would be bound by launches, and may leave the device."""
    return engine(arrays).steps_are_costly and size <= SMALL and not is_differentiated(arrays)


def via_host(function: Callable[P, R]) -> Callable[P, R]:
    """``function`` run by NumPy on its positional arguments, with the result on their device."""

    def call(*args: P.args, **options: P.kwargs) -> R:
        home, copies = tree_leaves(args)[0], tree_map(to_numpy, args)
        with working_beside(None):
            result = function(*copies, **options)
        return to_device(result, home)

    return call


def _to_host(x: Array) -> np.ndarray:
    host = to_numpy(x)
    return host.astype({"f": np.float64, "i": np.intp}.get(host.dtype.kind, host.dtype))
