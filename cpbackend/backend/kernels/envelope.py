"""Exact segmentation of one series' mean by functional pruning.

The best cost so far, as a function of the last segment's mean, is the lower envelope of a parabola
for each start (Maidstone, Hocking, Rigaill and Fearnhead 2017). It has about log n pieces. Means are
kept relative to the latest value, so that neither a level nor a huge jump takes any digits.
"""

import numba
import numpy as np

from cpbackend.backend.kernels.recursion import each_run, segment_ends

__all__ = ["search", "segment_ends"]

#: A piece's right end, its start, and the length, mean and total cost from there.
_END, _START, _LENGTH, _MEAN, _TOTAL = range(5)
#: Pieces for which there is room at first. Only a smooth series with little noise needs more.
_ROOM = 256

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


def search(
    Y: np.ndarray, kind: str, min_size: int, levels: int, penalty: np.ndarray | None, gains: None
) -> tuple[np.ndarray, np.ndarray]:
    """What `TiledSearch` finds for each of ``(..., n, 1)``: costs and starts, ``(..., levels, n)``."""
    return each_run(_fill, Y, levels, penalty, min_size)


@_kernel
def _fill(
    Y: np.ndarray, penalty: np.ndarray, best: np.ndarray, starts: np.ndarray, min_size: int
) -> None:
    problems, levels, n = best.shape
    pieces = np.empty((2, _ROOM, 5))
    for p in range(problems):
        y, counted = Y[p].reshape(n), penalty[p] < 0
        recent = _windows(y, min_size - 1)
        for k in range(levels):
            before, added = best[p, max(k - 1, 0)], penalty[p]
            if counted:
                added = 0.0 if k else np.inf
            opening = np.inf if k else 0.0
            while not _sweep(
                y, recent, min_size - 1, opening, before, added, best[p, k], starts[p, k], pieces
            ):
                pieces = np.empty((2, 8 * pieces.shape[1], 5))


@_kernel
def _sweep(
    y: np.ndarray,
    recent: np.ndarray,
    lag: int,
    opening: float,
    before: np.ndarray,
    added: float,
    best: np.ndarray,
    starts: np.ndarray,
    pieces: np.ndarray,
) -> bool:
    """One level, if the ``pieces`` have room. A start costs ``added`` more than the row ``before``.

    The envelope stays ``lag`` rows behind, so that it holds only starts that are far enough back.
    """
    old, new, size = 0, 1, 0
    best[:lag], starts[:lag] = np.inf, 0
    for t in range(len(y) - lag):
        if 2 * size + 1 > pieces.shape[1]:
            return False
        level = before[t - 1] + added if t else opening
        step = y[t] - y[t - 1] if t else 0.0
        count, low, covered = 0, -np.inf, -np.inf
        least, where = np.inf, 0.0
        for i in range(size):
            high, start = pieces[old, i, _END], pieces[old, i, _START]
            length, mean = pieces[old, i, _LENGTH], pieces[old, i, _MEAN]
            total, left, right = pieces[old, i, _TOTAL], low, high
            low, slack = high, level - total
            if not length * max((left - mean) ** 2, (right - mean) ** 2) < slack:
                if not slack > 0 and not (slack == 0 and _is_first(pieces[old], size, i)):
                    continue
                radius = np.sqrt(slack / length)
                left, right = max(left, mean - radius), min(right, mean + radius)
                if left > right:
                    continue
                if left > covered:
                    _put(pieces, new, count, left - step, t, 1.0, 0.0, level)
                    count, covered = count + 1, left
            elif left > covered:
                _put(pieces, new, count, left - step, t, 1.0, 0.0, level)
                count += 1
            mean -= step
            moved = mean * (length / (length + 1))
            total += mean * moved
            _put(pieces, new, count, right - step, start, length + 1, moved, total)
            count, covered = count + 1, right
            if total < least or (total == least and start < where):
                least, where = total, start
        if covered < np.inf and level < np.inf:
            _put(pieces, new, count, np.inf, t, 1.0, 0.0, level)
            count += 1
        if level < least:
            least, where = level, t
        old, new, size = new, old, count
        if lag:
            least, where = _cheapest_with(pieces[old], size, lag, recent[t, 0], recent[t, 1])
        best[t + lag], starts[t + lag] = least, where
    return True


@numba.njit(inline="always")
def _put(
    pieces: np.ndarray,
    side: int,
    i: int,
    end: float,
    start: float,
    length: float,
    mean: float,
    total: float,
) -> None:
    pieces[side, i, _END], pieces[side, i, _START] = end, start
    pieces[side, i, _LENGTH], pieces[side, i, _MEAN], pieces[side, i, _TOTAL] = length, mean, total


@_kernel
def _is_first(pieces: np.ndarray, size: int, i: int) -> bool:
    """Of pieces that touch a level at one point, one stays, or constant data would keep them all."""
    for j in range(size):
        same = pieces[j, _TOTAL] == pieces[i, _TOTAL] and pieces[j, _MEAN] == pieces[i, _MEAN]
        if same and pieces[j, _START] < pieces[i, _START]:
            return False
    return True


@_kernel
def _cheapest_with(
    pieces: np.ndarray, size: int, lag: int, mean: float, squares: float
) -> tuple[float, float]:
    """The best total and its start, after ``lag`` more rows with this mean and sum of squares."""
    least, where = np.inf, 0.0
    for i in range(size):
        length, start = pieces[i, _LENGTH], pieces[i, _START]
        total = pieces[i, _TOTAL] + (pieces[i, _MEAN] - mean) ** 2 * (length * lag / (length + lag))
        if total < least or (total == least and start < where):
            least, where = total, start
    return least + squares, where


@_kernel
def _windows(y: np.ndarray, lag: int) -> np.ndarray:
    """For each t, the mean less ``y[t]`` and the sum of squares of the next ``lag`` values.

    Each window holds one multiple of ``lag``, and is summed outwards from the value there.
    """
    count = len(y) - lag if lag else 0
    out = np.empty((count, 2))
    for pivot in range(lag, count + lag, max(lag, 1)):
        total = squares = 0.0
        for t in range(pivot - 1, pivot - lag - 1, -1):
            offset = y[t + 1] - y[pivot]
            total, squares = total + offset, squares + offset * offset
            if t < count:
                out[t, 0], out[t, 1] = total, squares
        total = squares = 0.0
        for t in range(pivot - lag, min(pivot, count)):
            offset = y[t + lag] - y[pivot]
            total, squares = total + offset, squares + offset * offset
            mean = (out[t, 0] + total) / lag
            out[t, 0], out[t, 1] = (y[pivot] - y[t]) + mean, out[t, 1] + squares - lag * mean * mean
    return out
