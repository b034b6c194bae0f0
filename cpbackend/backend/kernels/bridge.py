"""The steps of `bridge_norms`, as `engines.numpy_sums` has them, each fused into one loop.

That halves the time, of a wide panel and of a long one.
"""

import numpy as np
from numba import njit, uint64
from numpy.lib.stride_tricks import as_strided

#: Columns in a tile: enough for its rows to be prefetched, while its running sums stay in L1.
_TILE = 512
#: With fewer columns than this, a row does not fill the vector registers.
_SHORT_ROW = 16
#: The rows that are walked down one column after another, and stay in the cache meanwhile.
_DEPTH = 512
#: Values in a block: about a millisecond's work, which hides the cost of a call.
_BLOCK = 2**21


def suits(block: np.ndarray) -> bool:
    """Whether the kernels can walk through the memory of ``block``."""
    forward = block.flags.aligned and min(block.strides) >= 0
    return forward and block.ndim <= 3 and block.itemsize in block.strides[-2:]


def block_width(Y: np.ndarray) -> int:
    return max(8 * _TILE, _BLOCK // len(Y))


def bridge_norms(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Both steps on one tile after another, so that the second is served by the cache."""
    problems = block if block.ndim == 3 else block[None]
    norms, scratch = np.zeros(problems.shape[:2]), np.empty((2, _TILE), dtype)
    _by_tiles(*_flat(problems), block.shape[-1], scratch, norms)
    return norms.reshape(block.shape[:-1])


def offset_totals(Y: np.ndarray, rows: slice) -> np.ndarray:
    totals = np.zeros(Y.shape[1])
    _add_offsets(*_flat(Y), rows.start, rows.stop, totals)
    return totals


def walk(
    Y: np.ndarray, rows: slice, mean: np.ndarray, running: np.ndarray, norms: np.ndarray
) -> None:
    norms[rows] = 0  # fresh pages of zeros would each fault twice, on reading and on writing
    _walk(*_flat(Y), rows.start, rows.stop, mean, running, norms)


def _flat(x: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Numba vectorises only over arrays that are contiguous as a whole, which a block is not."""
    steps = tuple(stride // x.itemsize for stride in x.strides)
    span = 1 + sum((size - 1) * step for size, step in zip(x.shape, steps, strict=True))
    return as_strided(x, (span,), (x.itemsize,), writeable=False), steps


@njit(cache=True, nogil=True)
def _by_tiles(
    memory: np.ndarray, steps: tuple[int, ...], width: int, scratch: np.ndarray, norms: np.ndarray
) -> None:
    n = norms.shape[1]
    # Columns that lie one after another are best read a few at a time.
    most = _TILE if steps[2] == 1 else _SHORT_ROW
    for problem in range(len(norms)):
        for start in range(0, width, most):
            size = min(most, width - start)
            tile = memory[problem * steps[0] + start * steps[2] :]
            mean, running = scratch[0, :size], scratch[1, :size]
            scratch[:, :size] = 0
            _add_offsets(tile, steps[1:], np.intp(0), n, mean)
            for j in range(size):
                mean[j] /= n
            _walk(tile, steps[1:], np.intp(0), n, mean, running, norms[problem])


@njit(cache=True, nogil=True)
def _add_offsets(
    tile: np.ndarray, steps: tuple[int, ...], start: int, stop: int, totals: np.ndarray
) -> None:
    (down, across), width, real = steps, len(totals), totals.dtype.type
    if across != 1 or width < _SHORT_ROW:
        for top in range(start, stop, _DEPTH):
            for j in range(width):
                column, first = tile[top * down + j * across :], np.float64(tile[j * across])
                totals[j] += _column_total(column, down, min(_DEPTH, stop - top), first)
        return

    def row(i: int) -> np.ndarray:  # past the end, the first row stands in and adds zero
        return tile[i * (i < stop) * down :]

    # Eight rows at once keep more reads in flight.
    for i in range(start, stop, 8):
        a, b, c, d = row(i), row(i + 1), row(i + 2), row(i + 3)
        e, f, g, h = row(i + 4), row(i + 5), row(i + 6), row(i + 7)
        for j in range(width):
            origin = real(tile[j])
            upper = (a[j] - origin) + (b[j] - origin) + ((c[j] - origin) + (d[j] - origin))
            lower = (e[j] - origin) + (f[j] - origin) + ((g[j] - origin) + (h[j] - origin))
            totals[j] += upper + lower


@njit(cache=True, nogil=True, inline="always")
def _column_total(column: np.ndarray, down: int, count: int, first: float) -> float:
    """Four sums at once, written out: to vectorise them would take slow gathers."""
    a = b = c = d = 0.0
    for i in range(0, count - 3, 4):
        a += column[uint64(i * down)] - first
        b += column[uint64((i + 1) * down)] - first
        c += column[uint64((i + 2) * down)] - first
        d += column[uint64((i + 3) * down)] - first
    for i in range(count - count % 4, count):
        a += column[uint64(i * down)] - first
    return (a + b) + (c + d)


@njit(cache=True, nogil=True)
def _walk(
    tile: np.ndarray,
    steps: tuple[int, ...],
    start: int,
    stop: int,
    mean: np.ndarray,
    running: np.ndarray,
    norms: np.ndarray,
) -> None:
    (down, across), width, real = steps, len(mean), mean.dtype.type
    if across != 1 or width < _SHORT_ROW:
        for top in range(start, stop, _DEPTH):
            out = norms[top : min(top + _DEPTH, stop)]
            for j in range(width):
                column, first = tile[top * down + j * across :], np.float64(tile[j * across])
                value, drift = np.float64(running[j]), mean[j]
                for i in range(len(out)):
                    value += (column[uint64(i * down)] - first) - drift
                    out[i] += value * value
                running[j] = value
        return

    def row(i: int) -> np.ndarray:  # past the end, what is summed is not kept
        return tile[min(i, stop - 1) * down :]

    # Four rows at once share their loads and stores of the sums.
    for i in range(start, stop, 4):
        a, b, c, d = row(i), row(i + 1), row(i + 2), row(i + 3)
        p = q = r = s = real(0)
        for j in range(width):
            origin, centre = real(tile[j]), mean[j]
            w = running[j] + ((a[j] - origin) - centre)
            x = w + ((b[j] - origin) - centre)
            y = x + ((c[j] - origin) - centre)
            z = running[j] = y + ((d[j] - origin) - centre)
            p, q = _add_in_any_order(p, w * w), _add_in_any_order(q, x * x)
            r, s = _add_in_any_order(r, y * y), _add_in_any_order(s, z * z)
        for k, square in enumerate((p, q, r, s)):
            if i + k < stop:
                norms[i + k] += square


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _add_in_any_order(total: float, term: float) -> float:
    """Lets one sum vectorise. Reordering all would undo the exact subtraction of the first row."""
    return total + term
