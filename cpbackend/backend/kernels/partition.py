"""The recursion of exact segmentation, with the costs made on the way and never stored."""

from collections.abc import Sequence
from math import prod

import numba
import numpy as np

from cpbackend.backend.kernels.taut_string import frozen
from cpbackend.backend.threads import map_runs

#: Last rows that are taken together, so that each value is loaded once for all of them.
_ROWS = 4
#: First rows in a stretch, whose distances to those last rows stay in the nearest cache.
_STRETCH = 512

#: Sums may be reordered, but infinity and NaN keep their meaning.
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


def levels(Y: np.ndarray, extra: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """What `trace_back` takes: the opening and closing costs, and the levels' costs and starts.

    ``Y`` is ``(..., n, d)``, and a segment of length L costs ``extra[..., L - 1]`` more.
    """
    *batch, n, d = Y.shape
    total = prod(batch)
    Y, extra = Y.reshape(total, n, d), extra.reshape(total, n)
    best, starts = np.empty((total, count, n)), np.zeros((total, count, n), np.intp)
    closing = np.empty((total, n))

    def run(problems: Sequence[int]) -> None:
        some = slice(problems[0], problems[-1] + 1)
        _fill(frozen(Y[some]), frozen(extra[some, ::-1]), best[some], starts[some], closing[some])

    map_runs(run, range(total))
    cost, start = (x.swapaxes(0, 1).reshape(count, *batch, n) for x in (best, starts))
    return cost[0], closing.reshape(*batch, n), cost[1:], start[1:]


@_kernel
def _fill(
    Y: np.ndarray, extra: np.ndarray, best: np.ndarray, starts: np.ndarray, closing: np.ndarray
) -> None:
    """``extra`` runs from length n down to 1, so it is read forwards as the first row moves."""
    problems, n, d = Y.shape
    columns = np.zeros((d + -d % 2, n + _ROWS))
    distances, pairs = np.empty((_ROWS, n + _ROWS)), np.empty(n)
    shares = 1.0 / np.arange(n, 0, -1)
    for p in range(problems):
        for i in range(n):
            for j in range(d):
                columns[j, i] = Y[p, i, j]
        pairs[:] = 0.0
        costs, more, level, start = closing[p], extra[p], best[p], starts[p]
        for last in range(n):
            if last % _ROWS == 0:
                _measure(columns, last, distances)
            _extend(pairs, distances[last % _ROWS], last)
            share, added = shares[n - 1 - last :], more[n - 1 - last :]
            for first in range(last + 1):
                costs[first] = pairs[first] * share[first] + added[first]
            level[0, last] = costs[0]
            for k in range(1, len(level)):
                level[k, last], start[k, last] = _cheapest(level[k - 1], costs[1:], last)


@_kernel
def _measure(columns: np.ndarray, row: int, out: np.ndarray) -> None:
    """Squared distances from the `_ROWS` rows that begin at ``row`` to all up to their end."""
    for low in range(0, row + _ROWS, _STRETCH):
        high = min(low + _STRETCH, row + _ROWS)
        a, b, c, d = out[0, low:high], out[1, low:high], out[2, low:high], out[3, low:high]
        a[:] = b[:] = c[:] = d[:] = 0.0
        for j in range(0, len(columns), 2):
            xs, ys = columns[j, low:high], columns[j + 1, low:high]
            xa, xb = columns[j, row], columns[j, row + 1]
            xc, xd = columns[j, row + 2], columns[j, row + 3]
            ya, yb = columns[j + 1, row], columns[j + 1, row + 1]
            yc, yd = columns[j + 1, row + 2], columns[j + 1, row + 3]
            for i in range(high - low):
                x, y = xs[i], ys[i]
                a[i] += (x - xa) ** 2 + (y - ya) ** 2
                b[i] += (x - xb) ** 2 + (y - yb) ** 2
                c[i] += (x - xc) ** 2 + (y - yc) ** 2
                d[i] += (x - xd) ** 2 + (y - yd) ** 2


@_kernel
def _extend(pairs: np.ndarray, distances: np.ndarray, last: int) -> None:
    """Add row ``last`` to the sum of distances within the segment from each first row."""
    total = 0.0
    for back in range(last):
        first = np.uintp(last - 1 - back)  # unsigned, which spares a test for wrapping
        total += distances[first]
        pairs[first] += total


@_kernel
def _cheapest(before: np.ndarray, costs: np.ndarray, size: int) -> tuple[float, int]:
    """The least ``before[i] + costs[i]`` for ``i < size``, and one more than its first i."""
    least, where = np.inf, 0
    for i in range(size):
        total = before[i] + costs[i]
        if total < least:
            least, where = total, i + 1
    return least, where
