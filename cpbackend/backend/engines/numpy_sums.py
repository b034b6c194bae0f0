"""Running sums along time on NumPy, whose own `cumsum` does not vectorise.

The CUSUM's norms have three plans here, which ``bench.speed_cusum`` times. A wide panel goes by
rows if its level allows, in half the time of the portable code. Otherwise it is cut into tiles,
which also serve a batch, and sum a long float32 panel in float64. A long panel takes
`offset_totals` and then `walk`, in stretches of rows that threads share, again in half the time.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from cpbackend.backend.types import DType

#: From this many elements in a row, adding whole rows beats `np.cumsum`.
LONG_ROW = 256
#: Below this many columns, NumPy's inner loops over a row are too short to be fast.
SHORT_ROW = 16
#: Running sums of more float32 terms than this are taken in float64.
_FLOAT32_TERMS = 1024
#: By the bytes in a float, the level that may stay in a sum, in multiples of the data's variation.
_HARMLESS_LEVEL = {4: 8.0, 8: 4096.0}
#: The values in a stretch of rows or a tile of columns, which stay in the cache.
_STRETCH = 2**19
#: The columns in a block: enough that a call on one row repays a thread's wait for the GIL.
_WIDTH = 2**16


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


def block_width(Y: np.ndarray) -> int:
    """The columns that `bridge_norms` is best given at once."""
    return _WIDTH if rows_are_contiguous(Y) else max(2 * LONG_ROW, _STRETCH // len(Y))


def bridge_norms(block: np.ndarray, dtype: DType) -> np.ndarray:
    """The norms in float64, from running sums kept in ``dtype``. Each tile is one stretch."""
    if block.ndim > 2:  # with time first, a row spans the whole batch
        return np.moveaxis(_norms_of_tile(np.moveaxis(block, -2, 0), dtype), 0, -1)
    if block.size <= _STRETCH:
        return _norms_of_tile(block, dtype)
    if dtype == block.dtype and _suits_rows(block):
        return _norms_by_rows(block)
    n, d = block.shape
    width = max(_STRETCH // n, 4 * LONG_ROW if rows_are_contiguous(block) else SHORT_ROW)
    tiles = (block[:, start : start + width] for start in range(0, d, width))
    return reduce(np.add, (_norms_of_tile(tile, dtype) for tile in tiles))


def offset_totals(Y: np.ndarray, rows: slice) -> np.ndarray:
    """The sum of ``Y[rows] - Y[0]`` over time, in float64."""
    return reduce(np.add, (np.ones(len(offsets)) @ offsets for _, offsets in _stretches(Y, rows)))


def walk(
    Y: np.ndarray, rows: slice, mean: np.ndarray, running: np.ndarray, norms: np.ndarray
) -> None:
    """Fill ``norms[rows]``, given the ``mean`` offset and the ``running`` sum before ``rows``."""
    means = None
    for at, offsets in _stretches(Y, rows):
        means = _repeated(mean, offsets) if means is None else means
        offsets -= means[: len(offsets)]
        offsets[0] += running
        running = accumulate(offsets, offsets, 0)[-1].copy()
        norms[at] = _squared_rows(offsets)


def _norms_of_tile(tile: np.ndarray, dtype: DType) -> np.ndarray:
    n = len(tile)
    by_rows = tile.ndim > 2 or tile.shape[1] >= LONG_ROW
    offsets = np.subtract(tile, tile[0], dtype=dtype, order="C" if by_rows else "K")
    flat = offsets.reshape(n, -1)
    flat -= np.full(n, 1 / n, dtype=flat.dtype) @ flat
    accumulate(flat, flat, 0)
    return _squared_rows(offsets).astype(np.float64, copy=False)


def _squared_rows(sums: np.ndarray) -> np.ndarray:
    """The squared norms along the last axis. ``sums`` is spoilt."""
    if not rows_are_contiguous(sums):
        return np.einsum("...j,...j->...", sums, sums)
    if sums.shape[-1] >= 2 * SHORT_ROW:
        return np.vecdot(sums, sums)
    sums *= sums
    rows = sums.reshape(-1, sums.shape[-1])
    return np.dot(rows, np.ones(sums.shape[-1], sums.dtype)).reshape(sums.shape[:-1])


def _stretches(Y: np.ndarray, rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
    """Consecutive stretches of ``rows``, and ``Y - Y[0]`` there, each written over the last."""
    length = max(1, _STRETCH // 2 // Y.shape[1])  # a repeated row may take the other half
    scratch = np.empty_like(Y[rows][:length], np.float64)
    first = _repeated(Y[0], scratch)
    for start in range(rows.start, rows.stop, length):
        size = min(length, rows.stop - start)
        at = slice(start, start + size)
        yield at, np.subtract(Y[at], first[:size], out=scratch[:size])


def _repeated(row: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """``row``, to broadcast against a stretch. NumPy does that slowly if the row is short."""
    rows = row.astype(stretch.dtype)[None]
    is_slow = 1 < len(row) < LONG_ROW and rows_are_contiguous(stretch)
    return np.repeat(rows, len(stretch), axis=0) if is_slow else rows


def _suits_rows(block: np.ndarray) -> bool:
    """Whether `_norms_by_rows` is fast, and keeps its digits."""
    if block.shape[1] < 4 * LONG_ROW or not rows_are_contiguous(block):
        return False
    first, step = block[0], block[-1] - block[0]  # one step bounds the data's variation below
    return bool(first @ first <= _HARMLESS_LEVEL[block.itemsize] ** 2 * (step @ step) < np.inf)


def _norms_by_rows(block: np.ndarray) -> np.ndarray:
    """For a wide block with a harmless level, in two reads and with no copy.

    Tiles take about half as long again.
    """
    n = len(block)
    mean = np.full(n, 1 / n, dtype=block.dtype) @ block
    running, norms = np.zeros_like(mean), np.empty(n)
    for i, row in enumerate(block):
        running += row
        running -= mean
        norms[i] = running.dot(running)
    return norms
