"""The pruned recursion of exact segmentation, with the costs made on the way and never stored."""

import numpy as np

from cpbackend.backend.kernels import cost_rows
from cpbackend.backend.kernels.cost_rows import ROWS, inlined, kernel
from cpbackend.backend.kernels.recursion import each_run, segment_ends

__all__ = ["search", "segment_ends"]

_KINDS = ("mean", "rbf", "normal", "trend", "poisson")
_MEAN, _RBF, _NORMAL, _TREND, _POISSON = range(len(_KINDS))
#: Starts that are compared with the best so far at once.
_BLOCK = 128


def search(
    Y: np.ndarray,
    kind: str,
    min_size: int,
    levels: int,
    penalty: np.ndarray | None,
    gains: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """What `TiledSearch` finds for each of ``(..., n, d)``: costs and starts, ``(..., levels, n)``.

    With a count, the last level is filled only at the last row.
    """
    n = Y.shape[-2]
    falling = np.empty((Y[..., 0, 0].size, 0)) if gains is None else gains.reshape(-1, n)[:, ::-1]
    return each_run(_fill, Y, levels, penalty, falling, _KINDS.index(kind), min_size)


@kernel
def _fill(
    Y: np.ndarray,
    penalty: np.ndarray,
    best: np.ndarray,
    starts: np.ndarray,
    gains: np.ndarray,
    kind: int,
    min_size: int,
) -> None:
    """``gains`` and ``shares`` run from length n down to 1, to be read forwards by start."""
    (problems, n, d), levels = Y.shape, best.shape[1]
    columns = np.zeros((d + d % 2, n + ROWS))
    distances, sums = np.empty((ROWS, n + ROWS)), np.empty((1 + 2 * d * (kind > _RBF), n))
    shares, costs = 1.0 / np.arange(n, 0, -1), np.empty(n)
    before = np.empty((levels, n + 1))
    # On each level: the first start that is left, the first that will be, and from which row.
    low, beaten, due = (
        np.empty(levels, np.intp),
        np.empty(levels, np.intp),
        np.empty(levels, np.intp),
    )
    for p in range(problems):
        for i in range(n):
            for j in range(d):
                columns[j, i] = Y[p, i, j]
        sums[:], before[:], best[p], starts[p] = 0.0, np.inf, np.inf, 0
        low[:] = beaten[:] = due[:] = 0
        before[0, 0], counted, oldest = 0.0, penalty[p] < 0, 0
        for last in range(n):
            if last % ROWS == 0 and not counted:
                oldest = low[0]
            share = shares[n - 1 - last + oldest :]
            _extend(
                kind, columns, d, oldest, last, share, distances, sums, costs[oldest : last + 1]
            )
            if gains.size:
                _add(gains[p, n - 1 - last :], costs[: last + 1])
            for k in range(levels - (counted and last < n - 1)):
                high = min(last + 2 - min_size, 1 if counted and k == 0 else n)
                guess = starts[p, k, max(last - 1, 0)]
                least, starts[p, k, last] = _cheapest(before[k], costs, low[k], high, guess)
                best[p, k, last] = least
                if not counted:
                    before[0, last + 1] = least + penalty[p]
                elif k + 1 < levels:
                    before[k + 1, last + 1] = least
                if last >= due[k] and not gains.size:
                    # A start that is beaten here stays until the one that beat it is allowed.
                    first = low[k] = beaten[k]
                    while first <= last and before[k, first] + costs[first] > before[k, last + 1]:
                        first += 1
                    beaten[k], due[k] = first, last + min_size


@kernel
def _extend(
    kind: int,
    columns: np.ndarray,
    d: int,
    oldest: int,
    last: int,
    shares: np.ndarray,
    distances: np.ndarray,
    sums: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Add row ``last`` to the ``sums`` of the segments from ``oldest`` on, and write the costs."""
    totals = sums[0, oldest : last + 1]
    if kind <= _RBF:
        if last % ROWS == 0:
            cost_rows.measure(columns, oldest, last, distances)
        apart = distances[last % ROWS, oldest : last + 1]
        if kind == _RBF:
            cost_rows.to_kernel_space(apart)
        cost_rows.add_pairs(apart, shares, totals, costs)
        return
    costs[:] = 0.0
    for j in range(d):
        one, other = sums[2 * j + 1, oldest:], sums[2 * j + 2, oldest:]
        step = columns[j, last] - columns[j, max(last - 1, 0)]
        if kind == _NORMAL:
            cost_rows.add_normal(step, shares, one, other, costs)
        elif kind == _TREND:
            cost_rows.add_trend(step, shares, one, other, totals)
        else:
            cost_rows.add_poisson(columns[j, last], shares, one, totals)
    if kind != _NORMAL:
        _add(totals, costs)


@kernel
def _add(terms: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += terms[i]


@inlined
def _cheapest(
    before: np.ndarray, costs: np.ndarray, low: int, high: int, guess: int
) -> tuple[float, int]:
    """The least ``before[i] + costs[i]`` for i from ``low`` to ``high``, and its first i.

    A search does not vectorise but a count does, so blocks that cannot beat a guess are skipped.
    """
    least, where = np.inf, 0
    if low <= guess < high:
        least, where = before[guess] + costs[guess], guess
    for first in range(low, high, _BLOCK):
        block = range(np.uintp(first), np.uintp(min(first + _BLOCK, high)))
        hits = 0
        for i in block:
            hits += (before[i] + costs[i] <= least) & (i != np.uintp(where))
        if hits:
            for i in block:
                total = before[i] + costs[i]
                if total <= least and (total < least or np.intp(i) < where):
                    least, where = total, int(np.intp(i))
    return least, where
