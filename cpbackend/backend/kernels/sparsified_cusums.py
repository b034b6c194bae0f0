"""The aggregated CUSUM of Sparsified Binary Segmentation, with no sequence ever stored."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from numba import njit, uintp

from cpbackend.backend.threads import map_runs, thread_count

#: The most values in a call of the kernel, which Ctrl-C cannot stop.
_PIECE = 2**27
_AGGREGATES = ("threshold", "average", "max")
_AVERAGE, _MAX = 1, 2
#: Sequences that advance together. Their running sums and terms stay in the first-level cache.
_LANES = 512
#: Less work than this, in values, does not repay starting threads.
_THREADED = 2_000_000


def aggregated_cusums(
    rows: np.ndarray,
    terms: Sequence[np.ndarray],
    weight: np.ndarray,
    skew: np.ndarray,
    *,
    paired: bool,
    aggregate: str,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `cpbackend.methods.sbs.sparsified.Curves` for the ``rows`` of one segment.

    ``terms`` are the fields of `Terms`. Pairs are visited by their distance round a circle,
    ``(j, j + shift mod p)``, which unlike the rows of a triangle gives runs of one length.
    """
    p = rows.shape[1]
    runs = np.array(
        [
            (shift, first, min(_LANES, count - first))
            for shift in range(p // 2 + 1 if paired else 1)
            for count in [shift if 2 * shift == p else p]
            for first in range(0, count, _LANES)
        ]
    )
    circle = np.concat([rows, rows[:, : p // 2]], axis=1) if paired else rows
    arrays = [np.ascontiguousarray(x) for x in (circle, *terms, weight, skew)]
    mode = _AGGREGATES.index(aggregate)

    def work(some: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray, float]]:
        return [_scan(piece, paired, mode, *arrays) for piece in some]

    values = len(rows) * int(runs[:, 2].sum())
    count = thread_count() * (1 + values // _PIECE) if values >= _THREADED else 1
    pieces = np.array_split(runs, min(count, len(runs)))
    sparse, dense, bar = zip(*chain(*map_runs(work, pieces)), strict=True)
    join = np.max if aggregate == "max" else np.sum
    return np.sum(sparse, axis=0), join(dense, axis=0), np.sum(bar, dtype=rows.dtype)


@njit(cache=True, nogil=True, fastmath=True)
def _scan(
    runs: np.ndarray,
    paired: bool,
    mode: int,
    circle: np.ndarray,
    signs: np.ndarray,
    means: np.ndarray,
    gains: np.ndarray,
    levels: np.ndarray,
    slopes: np.ndarray,
    weight: np.ndarray,
    skew: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    n, p, dtype = len(circle), means.shape[1], circle.dtype
    zero = dtype.type(0)
    sparse, dense, bar = np.zeros(n, dtype), np.zeros(n, dtype), 0.0
    sign, mean, gain = np.empty(_LANES, dtype), np.empty(_LANES, dtype), np.empty(_LANES, dtype)
    level, slope, bend = np.empty(_LANES, dtype), np.empty(_LANES, dtype), np.empty(_LANES, dtype)
    running, peak = np.empty(_LANES, dtype), np.empty(_LANES, dtype)

    for run in range(len(runs)):
        shift, first, count = runs[run]
        for k in range(count):
            one, other = first + k, (first + k + shift) % p
            at = (min(one, other), max(one, other)) if paired else (0, one)
            sign[k], mean[k], gain[k] = signs[at], means[at], gains[at]
            level[k], slope[k] = levels[at], slopes[at]
            bend[k] = slope[k] ** 2 / (3 * level[k])
            running[k] = peak[k] = 0

        # Unsigned indices need no test for wrapping, which would keep the loops from vectorising.
        left, right, lanes = uintp(first), uintp(first + shift), uintp(count)
        for t in range(n):
            w, g, total = weight[t], skew[t], zero
            for k in range(lanes):
                y = circle[t, left + k]
                if paired:
                    y -= sign[k] * circle[t, right + k]
                    y *= y
                running[k] += (y - mean[k]) * gain[k]
                signed = running[k] * w
                exceeds = abs(signed - slope[k] * g) > level[k] + bend[k] * g * g
                total += abs(signed) if exceeds else zero
            sparse[t] += total

            if mode == _AVERAGE:
                total = zero
                for k in range(lanes):
                    signed = running[k] * w
                    total += abs(signed)
                    exceeds = abs(signed - slope[k] * g) > level[k] + bend[k] * g * g
                    peak[k] = max(peak[k], abs(signed) if exceeds else zero)
                dense[t] += total
            elif mode == _MAX:
                total = zero
                for k in range(lanes):
                    total = max(total, abs(running[k]))
                dense[t] = max(dense[t], total * w)

        for k in range(count):
            bar += min(level[k], peak[k])
    return sparse, dense, bar
