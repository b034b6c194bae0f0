"""Reading and working through the rows of long tables.

NumPy's inner loops follow the layout, so a long table of few columns is best kept by columns, and a
chain of steps on it is best run a stretch of rows at a time. Other libraries need neither.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from array_api_compat import is_jax_array

from cpbackend.backend.basics import arange, like, namespace
from cpbackend.backend.slots import slots_in_use
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array

R = TypeVar("R")

#: The values in a stretch, and the most rows: a few such arrays stay in a core's cache.
_STRETCH_VALUES, _STRETCH_ROWS = 2**16, 2**14


def by_columns(table: Array) -> Array:
    """``table``, in the layout that suits `rows_at` and sums across its columns."""
    return np.asfortranarray(table) if isinstance(table, np.ndarray) else table


def rows_at(table: Array, index: Array) -> Array:
    """``table[index]`` for a vector of valid, non-negative rows, in the layout of ``table``."""
    if not (isinstance(table, np.ndarray) or is_jax_array(table)):
        return namespace(table).take(table, index, axis=0)
    if isinstance(table, np.ndarray) and table.flags.f_contiguous:  # or it would all be copied
        return table.T.take(index, axis=-1, mode="clip").T
    return table.take(index, axis=0, mode="clip")  # which leaves no checks to compile


def rows_from(table: Array, start: Array | int, count: int) -> Array:
    """``table[start : start + count]``, even if ``start`` is traced."""
    if isinstance(start, int):
        return table[start : start + count, ...]
    return rows_at(table, start + arange(0, count, start))


def entry(numbers: Sequence[int], index: Array | int) -> Array | int:
    """``numbers[index]`` for the index of a `fori_loop`."""
    return numbers[index] if isinstance(index, int) else like(numbers, index)[index]


def marked_rows(mask: Array) -> Array:
    """The rows that ``mask`` marks, in `slots_in_use` slots. An unused one holds its length."""
    if isinstance(mask, np.ndarray) and mask.any():
        return np.flatnonzero(mask)
    xp, count = namespace(mask), mask.shape[0]
    rows = xp.where(mask, arange(0, count, mask), count)
    return xp.sort(rows, stable=False)[: slots_in_use(mask)]


def in_stretches(function: Callable[[slice], R], count: int, table: Array) -> R:
    """``function(slice(0, count))``, where it gives arrays that may be joined along the first axis.

    Each of the ``count`` items costs about as much as a row of ``table``.
    """
    length = max(1, min(_STRETCH_VALUES // table.shape[1], _STRETCH_ROWS))
    if not isinstance(table, np.ndarray) or count < 2 * length:
        return function(slice(0, count))
    parts = (slice(start, min(start + length, count)) for start in range(0, count, length))
    return tree_map(lambda *pieces: np.concat(pieces), *map(function, parts))
