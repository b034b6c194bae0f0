"""Work on a range of rows whose ends vary, without a compilation for each range.

An eager library slices. Under a trace the ends are traced too, so the range is covered by
windows of one fixed size, filled with zeros past its end.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from cpbackend.backend.basics import arange, is_traced, namespace
from cpbackend.backend.control import cond, fori_loop, scan
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.threads import map_runs, single_threaded
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array, Tree

S = TypeVar("S")

#: A Python int, or what it becomes as a positional argument of a compiled function.
Index = Any

#: Products with fewer entries than this do not repay starting threads.
_THREADED = 2**14


def tile_shape(x: Array, height: int, width: int) -> tuple[int, int, int]:
    """The rows of ``x``, and the rows and columns of a grid of sequences, to take at once."""
    if not engine(x).on_cpu(x):
        values, sequences, longest = engine(x).block_size // 4, 2**16, 512
    elif engine(x).compiles:  # every tile is full size, so short rows waste less
        values, sequences, longest = 2**18 // x.dtype.itemsize, 2**11, 64
    else:  # NumPy broadcasts a row of thousands twice as fast as a shorter one
        values, sequences, longest = 2**17, 2**13, 512
    columns = min(width, longest if height > 1 else sequences)
    rows = min(-(-height // 4), sequences // columns)
    return min(x.shape[0], values // (rows * columns)), rows, columns


def add_products(term: Callable[[Index], Array], count: Index, total: Array) -> Array:
    """``total + term(0) + ... + term(count - 1)``, where each term takes a matrix product.

    NumPy gives whole terms to threads. BLAS's own threads wait for each other in every product,
    which on a busy machine takes ten times as long as the product.
    """
    if not isinstance(total, np.ndarray):
        return fori_loop(count, lambda k, total: total + term(k), total)

    def work(some: Sequence[int]) -> Array:
        with single_threaded():
            return sum(map(term, some))

    terms = range(count)
    return sum(map_runs(work, terms) if total.size >= _THREADED else [work(terms)], total)


def window(x: Array, start: Index, stop: Index, size: int, axis: int = 0) -> Array:
    """Up to ``size`` entries along an axis, from ``start`` and before ``stop``.

    If ``start`` is traced there are exactly ``size``, and those from ``stop`` on are zero.
    """
    if not is_traced(start):
        return x[(slice(None),) * axis + (slice(start, min(start + size, stop)), ...)]
    xp = namespace(x)
    index = start + arange(0, size, x)
    inside = xp.reshape(index < stop, (size,) + (1,) * (x.ndim - axis - 1))
    return xp.where(inside, xp.take(x, index, axis=axis, mode="clip"), 0)


def scan_windows(
    step: Callable[[S, Index], tuple[S, Tree]],
    state: S,
    start: Index,
    stop: Index,
    *,
    size: int,
    longest: int,
) -> tuple[S, Tree]:
    """Fold ``step(state, first_row)`` over the windows of a range of at most ``longest`` rows.

    What the steps emit, an entry for each row, is concatenated. Under a trace zeros follow it up
    to a length that depends on ``longest`` alone, and the windows past ``stop`` cost nothing.
    """
    if not is_traced(start):
        pieces = []
        for first in range(start, stop, size):
            state, piece = step(state, first)
            pieces.append(piece)
        return state, tree_map(lambda *parts: namespace(parts[0]).concat(parts), *pieces)

    xp = namespace(start)
    # Only the shapes of this step are used, so the compiler drops its work.
    nothing = tree_map(xp.zeros_like, step(state, start)[1])

    def step_or_skip(state: S, first: Index) -> tuple[S, Tree]:
        return cond(first < stop, lambda: step(state, first), lambda: (state, nothing))

    state, stacked = scan(step_or_skip, state, start + xp.arange(0, longest, size))
    return state, tree_map(lambda x: xp.reshape(x, (-1, *x.shape[2:])), stacked)
