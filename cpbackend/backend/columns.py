"""One pass over the columns of a panel, block by block.

Threads, GPU-sized blocks, files, clusters and shards are all this one reduction.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cpbackend.backend.engines.dispatch import engine, is_array
from cpbackend.backend.kernels.choice import unless_numba_fails
from cpbackend.backend.progress import next_pass, progress
from cpbackend.backend.trees import tree_add
from cpbackend.backend.types import Array, Kernel, Merge, Tree

K = TypeVar("K")
R = TypeVar("R")

#: The width of a source that cannot know it before a pass: as wide as may be.
UNKNOWN_WIDTH = sys.maxsize
_HOST_BLOCK = 2**21
#: A pass over fewer values than this is a few blocks, and not worth a bar of its own.
_LONG_PASS = 2**22


class ColumnSource(ABC):
    """A panel that is not in memory, and can be seen only through `sweep`."""

    #: ``(n, d)``, where ``d`` may be `UNKNOWN_WIDTH`.
    shape: tuple[int, ...]
    #: An array with the library, device and floating dtype of the blocks.
    prototype: Array
    #: What `find_bad_values` would find, if a source that may not be read again has noted it.
    bad_values: Tree = None
    #: Likewise, what `find_variation` would find.
    varies: bool | None = None

    @abstractmethod
    def sweep(self, kernel: Kernel, args: Sequence[Tree], merge: Merge) -> tuple[Tree, Tree]:
        """Do what `sweep` does for an array."""

    @abstractmethod
    def host_blocks(self) -> Iterator[np.ndarray]:
        """Do what `host_blocks` does for an array."""

    def problem(self, index: tuple[int, ...]) -> "ColumnSource":
        """One problem of a batch. Only a source that can hold a batch need say how."""
        raise NotImplementedError


def sweep(
    kernel: Kernel, Y: Array | ColumnSource, *args: Tree, merge: Merge = tree_add, **options: Any
) -> tuple[Tree, Tree]:
    """Run ``total, columns = kernel(block, *args, **options)`` on each block of columns of ``Y``.

    Totals are joined by ``merge``, and ``columns`` are concatenated along their last axis. The
    outcome must not depend on where the blocks are cut. Every leaf keeps the batch axes of ``Y``
    first. Totals should be in the widest float. ``kernel`` and ``merge`` are module-level
    functions and ``options`` are hashable, so that they can be compiled once or sent to a worker.
    """
    return _sweep(_Bound(kernel, tuple(options.items())), Y, args, merge)


def reduce_columns(
    kernel: Callable[..., R],
    Y: Array | ColumnSource,
    *args: Tree,
    merge: Merge = tree_add,
    **options: Any,
) -> R:
    """`sweep` for a kernel that returns a total alone."""
    return _sweep(_Total(kernel, tuple(options.items())), Y, args, merge)[0]


def map_columns(
    kernel: Callable[..., R], Y: Array | ColumnSource, *args: Tree, **options: Any
) -> R:
    """`sweep` for a kernel that returns columns alone."""
    return _sweep(_Columns(kernel, tuple(options.items())), Y, args, tree_add)[1]


def needs_scratch(*, copies: int) -> Callable[[K], K]:
    """Say of a kernel that it holds this many copies of its block, so that a GPU cuts finer."""

    def mark(kernel: K) -> K:
        vars(kernel)["copies"] = copies
        return kernel

    return mark


def gathered(Y: Array | ColumnSource) -> Array:
    """The panel in memory. A source is read in one pass."""
    return map_columns(_identity, Y) if isinstance(Y, ColumnSource) else Y


def problem_of(Y: Array | ColumnSource, index: tuple[int, ...]) -> Array | ColumnSource:
    """The problem of a batch that is at ``index``."""
    return Y.problem(index) if isinstance(Y, ColumnSource) else Y[(*index, ...)]


def in_groups(function: Callable[[Array], R], Y: Array | ColumnSource) -> R:
    """``function(Y)``, which keeps the problems of a batch apart and their axes first.

    NumPy gives groups of problems to threads, so that each group's work stays in the cache.
    """
    return engine(Y).in_groups(function, Y) if is_array(Y) else function(Y)


def host_blocks(Y: Array | ColumnSource) -> Iterator[np.ndarray]:
    """An ``(n, d)`` panel on the host in consecutive blocks, for work that needs their order."""
    if isinstance(Y, ColumnSource):
        return Y.host_blocks()
    (n, d), to_numpy = Y.shape, engine(Y).to_numpy
    width = max(1, _HOST_BLOCK // n)
    return (to_numpy(Y[:, start : min(start + width, d)]) for start in range(0, d, width))


def bridge_norms(Y: Array | ColumnSource, *, fused: bool = False) -> Array:
    """Squared row norms of the running sums of time-centred ``Y``: ``(..., n)``, widest float.

    This is a primitive because fusing its steps is what brings the CUSUM to memory speed.
    ``fused`` says that the whole panel is large enough to repay loading a Numba kernel.
    """
    if isinstance(Y, ColumnSource):
        return reduce_columns(bridge_norms, Y, fused=fused)
    return engine(Y).bridge_norms(Y, fused)


def _identity(block: Array) -> Array:
    return block


def _sweep(
    kernel: Kernel, Y: Array | ColumnSource, args: Sequence[Tree], merge: Merge
) -> tuple[Tree, Tree]:
    if isinstance(Y, ColumnSource):
        return Y.sweep(kernel, args, merge)
    runner = engine(Y)
    # Only on the host is a block done when its kernel returns.
    if isinstance(Y, np.ndarray) and Y.size > _LONG_PASS and (description := next_pass()):
        with progress(description, Y.size, "") as advance:
            return runner.sweep(partial(_counted, kernel, advance), Y, args, merge)
    return runner.sweep(kernel, Y, args, merge)


def _counted(kernel: Kernel, advance: Callable[[int], None], block: Array, *args: Tree) -> Any:
    outcome = kernel(block, *args)
    advance(block.size)
    return outcome


@dataclass(frozen=True)
class _Bound:
    """A kernel with its options. Unlike a closure it pickles, and compares by value."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]

    @property
    def copies(self) -> int:
        return getattr(self.function, "copies", 1)

    def __call__(self, block: Array, *args: Tree) -> Any:
        with unless_numba_fails():  # here too, since a Dask worker has a Numba of its own
            return self.function(block, *args, **dict(self.options))
        return self.function(block, *args, **dict(self.options))


class _Total(_Bound):
    def __call__(self, block: Array, *args: Tree) -> tuple[Tree, None]:
        return super().__call__(block, *args), None


class _Columns(_Bound):
    def __call__(self, block: Array, *args: Tree) -> tuple[None, Tree]:
        return None, super().__call__(block, *args)
