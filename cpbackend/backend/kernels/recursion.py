"""What the kernels of exact segmentation share: their batches, and the way back."""

from collections.abc import Callable
from math import prod
from typing import Any

import numba
import numpy as np

from cpbackend.backend.kernels.taut_string import frozen
from cpbackend.backend.threads import each_slice


def each_run(
    fill: Callable[..., None], Y: np.ndarray, levels: int, penalty: np.ndarray | None, *more: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The ``best`` and ``starts`` that ``fill(Y, penalty, best, starts, *more)`` writes.

    It gets a run of problems at a time, with that run's part of any array in ``more``. With a
    count, the penalty is -1.
    """
    *batch, n, d = Y.shape
    total = prod(batch)
    Y = Y.reshape(total, n, d)
    penalties = np.broadcast_to(-1.0 if penalty is None else penalty, batch).reshape(total)
    best, starts = np.empty((total, levels, n)), np.empty((total, levels, n), np.intp)

    def run(problems: range) -> None:
        some = slice(problems.start, problems.stop)
        own = (frozen(x[some]) if isinstance(x, np.ndarray) else x for x in more)
        fill(frozen(Y[some]), frozen(penalties[some]), best[some], starts[some], *own)

    each_slice(run, range(total))
    return best.reshape(*batch, levels, n), starts.reshape(*batch, levels, n)


def segment_ends(starts: np.ndarray, most: int) -> np.ndarray:
    """As in `solvers.bellman`, but only as long as the longest partition needs."""
    ends = np.zeros((prod(starts.shape[:-1]), most + 1), np.intp)
    longest = _walk_back(starts.reshape(len(ends), -1), ends)
    return ends[:, : longest + 1].reshape(*starts.shape[:-1], -1)


@numba.njit(cache=True, nogil=True)
def _walk_back(starts: np.ndarray, ends: np.ndarray) -> int:
    longest = 0
    for p in range(len(starts)):
        count, end = 0, starts.shape[1]
        while end > 0 and count < ends.shape[1] - 1:
            ends[p, count], count, end = end, count + 1, starts[p, end - 1]
        longest = max(longest, count)
    return longest
