"""Exact segmentation of one series' mean by functional pruning.

The best cost so far, as a function of the last segment's mean, is the lower envelope of a parabola
for each start (Maidstone, Hocking, Rigaill and Fearnhead 2017). It has about log n pieces. Means
are kept relative to the latest value, so that neither a level nor a huge jump takes any digits.
"""

import numpy as np

from cpbackend.backend.kernels.cost_rows import inlined, kernel
from cpbackend.backend.kernels.recursion import each_run, segment_ends

__all__ = ["search", "segment_ends"]

#: Pieces for which there is room at first. Only a smooth series with little noise needs more.
_ROOM = 256


def search(
    Y: np.ndarray, kind: str, min_size: int, levels: int, penalty: np.ndarray | None, gains: None
) -> tuple[np.ndarray, np.ndarray]:
    """What `TiledSearch` finds for each of ``(..., n, 1)``: costs, starts ``(..., levels, n)``."""
    return each_run(_fill, Y, levels, penalty, min_size)


@kernel
def _fill(
    Y: np.ndarray, penalty: np.ndarray, best: np.ndarray, starts: np.ndarray, min_size: int
) -> None:
    problems, levels, n = best.shape
    room = _ROOM
    for p in range(problems):
        y = Y[p].reshape(n)
        ahead = _windows(y, min_size - 1)
        for k in range(levels):
            entry = (np.inf, 0.0) if k else (0.0, np.inf if penalty[p] < 0 else penalty[p])
            before = best[p, max(k - 1, 0)]
            while not _sweep(y, ahead, entry, before, best[p, k], starts[p, k], min_size - 1, room):
                room *= 8


@kernel
def _sweep(
    y: np.ndarray,
    ahead: np.ndarray,
    entry: tuple[float, float],
    before: np.ndarray,
    best: np.ndarray,
    starts: np.ndarray,
    lag: int,
    room: int,
) -> bool:
    """One level, if there is ``room`` for its pieces.

    To start at row 0 costs ``entry[0]``, and at another row ``entry[1]`` more than ``before`` it.
    The envelope stays ``lag`` rows behind, so that it holds only starts that are far enough back.
    """
    pieces, spare = np.empty(4 * room), np.empty(4 * room)
    low = high = room // 2  # the envelope is pieces[low:high], and grows at both ends
    best[:lag], starts[:lag] = np.inf, 0
    level = entry[0]
    for t in range(len(y) - lag):
        if level < np.inf:
            # Nearly always a new start wins only the two tails, beyond the joints below its level.
            # It does not if a piece out there dips below, or a joint between rises above.
            first, last, broken = low, high - 1, 0
            while first < last and not _joint(pieces, first) < level:
                end, _, mean, total = _get(pieces, first)
                broken += (mean <= end) & (total <= level)
                first += 1
            while first < last and not _joint(pieces, last - 1) < level:
                _, _, mean, total = _get(pieces, last)
                broken += (mean >= _get(pieces, last - 1)[0]) & (total <= level)
                last -= 1
            for i in range(first + 1, last - 1):
                broken += _joint(pieces, i) >= level
            if first < last and not broken and first > 0 and last + 2 < room:
                end, length, mean, total = _get(pieces, first)
                opens = min(end, mean - np.sqrt((level - total) / length))
                _put(pieces, first - 1, opens, 0.0, 0.0, level)
                end, length, mean, total = _get(pieces, last)
                # Its joint is below the level by its neighbour's rounding, maybe not by its own.
                closes = mean + np.sqrt(max(level - total, 0.0) / length)
                _put(pieces, last, closes, length, mean, total)
                _put(pieces, last + 1, np.inf, 0.0, 0.0, level)
                low, high = first - 1, last + 2
            else:
                if 2 * (high - low) + 5 > room:
                    return False
                size = _capped(pieces, low, high, level, spare)
                low = (room - size) // 2
                high = low + size
                for i in range(size):
                    end, length, mean, total = _get(spare, i)
                    _put(pieces, low + i, end, length, mean, total)
        step = y[t] - y[max(t - 1, 0)]
        least, longest = np.inf, 0.0
        for i in range(low, high):
            end, length, mean, total = _get(pieces, i)
            mean -= step
            moved = mean * (length / (length + 1))
            total += mean * moved
            _put(pieces, i, end - step, length + 1, moved, total)
            if lag:
                total += (moved - ahead[t, 0]) ** 2 * ((length + 1) * lag / (length + 1 + lag))
            longest = (
                length if (total < least) | ((total == least) & (length > longest)) else longest
            )
            least = min(least, total)
        best[t + lag] = least + ahead[t, 1] if lag else least
        starts[t + lag] = t - int(longest)
        level = before[t] + entry[1]
    return True


@kernel
def _capped(pieces: np.ndarray, low: int, high: int, level: float, out: np.ndarray) -> int:
    """Write the envelope with a new start wherever it is above ``level``, and count its pieces."""
    count, left, covered = 0, -np.inf, -np.inf
    for i in range(low, high):
        end, length, mean, total = _get(pieces, i)
        radius = np.sqrt((level - total) / length)
        opens, closes, left = max(left, mean - radius), min(end, mean + radius), end
        if opens <= closes and (
            total < level or (total == level and _is_oldest(pieces, low, high, i))
        ):
            if opens > covered:
                _put(out, count, opens, 0.0, 0.0, level)
                count += 1
            _put(out, count, closes, length, mean, total)
            count, covered = count + 1, closes
    _put(out, count, np.inf, 0.0, 0.0, level)
    return count + 1


@inlined
def _is_oldest(pieces: np.ndarray, low: int, high: int, i: int) -> bool:
    """Of pieces that touch a level at one point, one stays, or constant data would keep all."""
    _, length, mean, total = _get(pieces, i)
    older = 0
    for j in range(low, high):
        other = _get(pieces, j)
        older += other[1] > length and other[2] == mean and other[3] == total
    return older == 0


@inlined
def _joint(pieces: np.ndarray, i: int) -> float:
    """The envelope's value where piece i ends."""
    end, length, mean, total = _get(pieces, i)
    return total + length * (end - mean) ** 2


@inlined
def _get(pieces: np.ndarray, i: int) -> tuple[float, float, float, float]:
    """The mean at which a piece ends, and the length, mean and total cost of its segment."""
    at = np.uintp(4 * i)  # unsigned, which spares a test for wrapping
    return pieces[at], pieces[at + np.uintp(1)], pieces[at + np.uintp(2)], pieces[at + np.uintp(3)]


@inlined
def _put(pieces: np.ndarray, i: int, end: float, length: float, mean: float, total: float) -> None:
    at = np.uintp(4 * i)
    pieces[at], pieces[at + np.uintp(1)] = end, length
    pieces[at + np.uintp(2)], pieces[at + np.uintp(3)] = mean, total


@kernel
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
