"""Running sums along time on NumPy, whose own `cumsum` does not vectorise.

The three plans for `bridge_norms` give the same numbers, each fastest on one shape.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cpbackend.backend.threads import map_runs
from cpbackend.backend.types import DType

#: From this many elements in a row, adding whole rows beats `np.cumsum`.
LONG_ROW = 256
#: Below this many columns, NumPy's inner loops over a row are too short to be fast.
SHORT_ROW = 16
#: Running sums of more float32 terms than this are taken in float64.
_FLOAT32_TERMS = 1024
#: By the bytes in a float, the level that may stay in a sum, in multiples of the data's variation.
_HARMLESS_LEVEL = {4: 8.0, 8: 4096.0}
#: A long panel is cut in time into stretches of about this many values, which stay in the cache.
STRETCH = 2**17


def sum_dtype(x: np.ndarray, terms: int) -> DType:
    return np.float64 if x.dtype == np.float32 and terms > _FLOAT32_TERMS else x.dtype


def rows_are_contiguous(x: np.ndarray) -> bool:
    return x.strides[-1] == x.itemsize


def accumulate(x: np.ndarray, out: np.ndarray, axis: int) -> np.ndarray:
    """Write the running sums of ``x`` to ``out``, which may be ``x``."""
    n = x.shape[axis]
    dtype = sum_dtype(x, n)
    if dtype != x.dtype:  # given `out`, NumPy would first cast what it holds, and may warn of it
        out[...] = np.cumsum(x, axis=axis, dtype=dtype)
        return out
    across_rows = axis % x.ndim != x.ndim - 1 and rows_are_contiguous(x)
    if not (across_rows and x.size >= LONG_ROW * n > 0):
        in_pairs = dtype == np.float64 and x.shape[-1] % 2 == 0 and rows_are_contiguous(out)
        if across_rows and in_pairs:
            # Each addition waits for the last, and a complex one serves two columns.
            np.cumsum(x.view(np.complex128), axis=axis, out=out.view(np.complex128))
            return out
        return np.cumsum(x, axis=axis, out=out)
    rows, sums = x.swapaxes(axis, 0), out.swapaxes(axis, 0)
    sums[0] = rows[0]
    for before, row, after in zip(sums, rows[1:], sums[1:], strict=False):
        np.add(before, row, out=after)
    return out


def norms_at_once(block: np.ndarray) -> np.ndarray:
    """For any block that fits in the cache, in five passes over one copy."""
    n = block.shape[-2]
    dtype = sum_dtype(block, n)
    # With time first, a row spans the whole batch; long rows are then made contiguous.
    rows = block if block.ndim == 2 else np.moveaxis(block, -2, 0)
    by_rows = block.ndim > 2 or (block.shape[1] >= LONG_ROW and dtype == block.dtype)
    sums = np.subtract(rows, rows[0], order="C" if by_rows else "K")
    flat = sums.reshape(n, -1)
    flat -= np.full(n, 1 / n, dtype=dtype) @ flat
    accumulate(flat, flat, 0)
    if rows_are_contiguous(sums) and sums.shape[-1] >= SHORT_ROW:
        norms = np.vecdot(sums, sums)
    else:
        norms = np.einsum("...j,...j->...", sums, sums)
    return (norms if block.ndim == 2 else np.moveaxis(norms, 0, -1)).astype(np.float64, copy=False)


def level_is_harmless(block: np.ndarray) -> bool:
    """Whether `norms_by_rows` keeps its digits. One step of the data bounds its variation below."""
    first, step = block[0], block[-1] - block[0]
    return bool(first @ first <= _HARMLESS_LEVEL[block.itemsize] ** 2 * (step @ step) < np.inf)


def norms_by_rows(block: np.ndarray) -> np.ndarray:
    """For a wide block with a harmless level, in two reads and with no copy."""
    n = len(block)
    mean = np.full(n, 1 / n, dtype=block.dtype) @ block
    running, norms = np.zeros_like(mean), np.empty(n)
    for i, row in enumerate(block):
        running += row
        running -= mean
        norms[i] = running.dot(running)
    return norms


def norms_by_stretches(Y: np.ndarray) -> np.ndarray:
    """For a long panel, in float64. Once their totals are known, stretches are independent."""
    n, d = Y.shape
    length = STRETCH // d
    starts = range(0, n, length)
    totals, norms, ones = np.empty((len(starts), d)), np.empty(n), np.ones(max(length, d))

    def repeated(row: np.ndarray) -> np.ndarray:  # broadcasting a short row is slow
        return np.tile(row.astype(np.float64), (length, 1))

    def each_stretch(work: Callable[[int, np.ndarray], None], some: Sequence[int]) -> None:
        scratch = np.empty((length, d))
        for start in some:
            rows = Y[start : start + length]
            work(start, np.subtract(rows, first[: len(rows)], out=scratch[: len(rows)]))

    def fill_totals(start: int, offsets: np.ndarray) -> None:
        totals[start // length] = ones[: len(offsets)] @ offsets

    def fill_norms(start: int, sums: np.ndarray) -> None:
        sums -= mean[: len(sums)]
        if start:
            sums[0] += totals[start // length - 1]
        accumulate(sums, sums, 0)
        sums *= sums
        np.dot(sums, ones[:d], out=norms[start : start + length])

    first = repeated(Y[0])
    map_runs(partial(each_stretch, fill_totals), starts)
    mean = repeated(totals.sum(axis=0) / n)
    totals -= length * mean[0]
    np.cumsum(totals, axis=0, out=totals)
    map_runs(partial(each_stretch, fill_norms), starts)
    return norms
