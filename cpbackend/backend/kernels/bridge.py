"""`bridge_norms` in one read of the data, whose second visit is served by the cache."""

import numpy as np
from numba import njit
from numpy.lib.stride_tricks import as_strided

#: Columns in a tile: enough for its rows to be prefetched, while its running sums stay in L1.
_TILE = 512


def suits(block: np.ndarray) -> bool:
    """Whether `bridge_norms` can walk through the memory of ``block``."""
    forward = block.flags.aligned and min(block.strides) >= 0
    return forward and block.ndim <= 3 and block.itemsize in block.strides[-2:]


def bridge_norms(block: np.ndarray, sum_dtype: np.dtype) -> np.ndarray:
    """The norms in float64, from running sums kept in ``sum_dtype``."""
    problems = block if block.ndim == 3 else block[None]
    steps = tuple(stride // block.itemsize for stride in problems.strides)
    span = 1 + sum((size - 1) * step for size, step in zip(problems.shape, steps, strict=True))
    # Numba vectorises only over arrays that are contiguous as a whole, which a block is not.
    memory = as_strided(block, (span,), (block.itemsize,), writeable=False)
    norms, width = np.zeros(problems.shape[:2]), block.shape[-1]
    if steps[1] == 1:
        _down_columns(memory, steps[0], steps[2], width, norms)
    else:
        _along_rows(memory, steps[0], steps[1], width, norms, np.empty((2, _TILE), sum_dtype))
    return norms.reshape(block.shape[:-1])


@njit(cache=True, nogil=True)
def _along_rows(
    memory: np.ndarray,
    problem_step: int,
    row_step: int,
    width: int,
    norms: np.ndarray,
    scratch: np.ndarray,
) -> None:
    n = norms.shape[1]
    for problem in range(len(norms)):
        for start in range(0, width, _TILE):
            size = min(_TILE, width - start)
            tile = memory[problem * problem_step + start :]
            mean, running = scratch[0, :size], scratch[1, :size]
            scratch[:, :size] = 0
            # Four rows at once keep more reads in flight. Past the end, the first row adds zero.
            for i in range(1, n, 4):
                a = tile[i * row_step :]
                b = tile[(i + 1) * (i + 1 < n) * row_step :]
                c = tile[(i + 2) * (i + 2 < n) * row_step :]
                d = tile[(i + 3) * (i + 3 < n) * row_step :]
                for j in range(size):
                    first = tile[j]
                    mean[j] += (a[j] - first) + (b[j] - first) + ((c[j] - first) + (d[j] - first))
            for j in range(size):
                mean[j] /= n
            for i in range(n):
                row, total = tile[i * row_step :], scratch.dtype.type(0)
                for j in range(size):
                    value = running[j] + ((row[j] - tile[j]) - mean[j])
                    running[j] = value
                    total = _add_in_any_order(total, value * value)
                norms[problem, i] += total


@njit(cache=True, nogil=True)
def _down_columns(
    memory: np.ndarray, problem_step: int, column_step: int, width: int, norms: np.ndarray
) -> None:
    n = norms.shape[1]
    for problem in range(len(norms)):
        out = norms[problem]
        for j in range(width):
            column = memory[problem * problem_step + j * column_step :]
            first, total = column[0], 0.0
            for i in range(n):
                total = _add_in_any_order(total, column[i] - first)
            mean, running = total / n, 0.0
            for i in range(n):
                running += (column[i] - first) - mean
                out[i] += running * running


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _add_in_any_order(total: float, term: float) -> float:
    """Lets one sum vectorise. Reordering all would undo the exact subtraction of the first row."""
    return total + term
