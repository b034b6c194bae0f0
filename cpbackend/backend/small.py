"""Long, branching work on small arrays, which the host does best."""

from collections.abc import Callable
from functools import wraps
from math import prod
from typing import Any, ParamSpec, TypeVar

import numpy as np

from cpbackend.backend.basics import is_differentiated, is_traced, to_device, to_numpy
from cpbackend.backend.control import compiled
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Tree
from cpbackend.backend.workplace import working_beside

P = ParamSpec("P")
R = TypeVar("R")

#: Arguments with more values than this stay on their device.
SMALL = 2**22


def on_host_if_small(function: Callable[..., R]) -> Callable[..., R]:
    """`compiled`, except that small arguments whose values are known are worked on by NumPy.

    Thousands of small steps take JAX many seconds to compile, and a GPU a launch each.
    """

    def widely(*args: Tree, **options: Any) -> R:
        wide = {"f": np.float64, "i": np.intp}
        return function(
            *tree_map(lambda x: x.astype(wide.get(x.dtype.kind, x.dtype)), args), **options
        )

    @wraps(function)
    def call(*args: Tree, **options: Any) -> R:
        leaves = tree_leaves(args)
        size = sum(prod(leaf.shape) for leaf in leaves)
        stays = isinstance(leaves[0], np.ndarray | np.generic) or size > SMALL or is_traced(args)
        return (compiled(function) if stays else via_host(widely))(*args, **options)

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
