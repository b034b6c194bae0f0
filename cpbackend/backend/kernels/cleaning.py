"""``model/units.py`` and ``gaps.py`` for one series at a time, which stays in the cache.

The portable functions of the same names state the mathematics, and ``limits`` holds their
constants. The loops vectorise along time, in float64, so one compilation serves every input.
"""

from typing import Any

import numpy as np
from numba import njit

#: A transposition takes this many rows and columns at a time.
_ROWS, _COLUMNS = 8, 512

#: Kernels allocate nothing, and counting references to their arrays would double their time.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
kernel = njit(**_OPTIONS)


def series_of(block: np.ndarray) -> np.ndarray:
    """A copy of ``block``, ``(..., n, d)``, in float64, with a row for each series."""
    n, d = block.shape[-2:]
    if block.size > n * d or d == 1 or abs(block.strides[-2]) <= abs(block.strides[-1]):
        return np.array(block.mT, np.float64, order="C").reshape(-1, n)
    series = np.empty((d, n))
    _transpose(block.reshape(n, d), series)
    return series


@kernel
def _transpose(block: np.ndarray, series: np.ndarray) -> None:
    n, d = block.shape
    whole = n - n % _ROWS
    for left in range(0, d, _COLUMNS):
        part, out = block[:, left : left + _COLUMNS], series[left : left + _COLUMNS]
        for top in range(0, whole, _ROWS):
            for j in range(len(out)):
                for i in range(_ROWS):
                    out[j, np.uintp(top + i)] = part[np.uintp(top + i), j]
        for i in range(whole, n):
            for j in range(len(out)):
                out[j, i] = part[i, j]


@njit(cache=True, fastmath={"reassoc"})
def add(total: float, term: float) -> float:
    """Lets one sum vectorise. Reordering all would undo the exact differences of neighbours."""
    return total + term


@kernel
def rank(x: float) -> Any:
    """An integer that rises with ``|x|``, and is greatest for NaN. Its maximum vectorises."""
    return np.float64(abs(x)).view(np.int64)


@kernel
def size_of(rank: int) -> Any:
    return np.int64(rank).view(np.float64)


@kernel
def lesser(a: float, b: float) -> float:
    return a if a < b else b


@kernel
def greater(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def between(x: float, low: float, high: float) -> float:
    return lesser(high, greater(low, x))  # in this order, an x that is NaN stays so


@kernel
def median_of(x: float, a: float, b: float) -> float:
    return between(x, lesser(a, b), greater(a, b))


@njit("f8(f8[::1], f8, f8, i8, f8)", **_OPTIONS)  # or each constant would get its own compilation
def winsorised_mean(sizes: np.ndarray, count: float, guess: float, rounds: int, at: float) -> float:
    for _ in range(rounds):
        total, cap = 0.0, at * guess
        for i in range(len(sizes)):
            total = add(total, lesser(sizes[i], cap))
        guess = total / count
    return guess


@kernel
def mark_usable(x: np.ndarray, gaps: bool, limits: Any, seen: np.ndarray) -> tuple[int, bool]:
    """How many values are neither gaps nor `repeats`, and whether ``x`` is held."""
    n, same, known = len(x), 0, 0
    for i in range(n - 1):
        same += x[i + 1] == x[i]
    for i in range(n):
        seen[i] = (x[i] == x[i]) | (not gaps)
        known += x[i] == x[i]
    count, new = known if gaps else n, known - same
    if same < new or new < limits.updates:
        return count, False
    returns, last, earlier = 0, np.nan, np.nan
    for i in range(n):
        if x[i] == x[i] and (i == 0 or x[i] != x[i - 1]):
            returns, earlier, last = returns + (x[i] == earlier), last, x[i]
    if 3 * returns >= new:
        return count, False
    wait, age = 3 * known // (2 * new) + 1, 0
    for i in range(1, n):
        age = age + 1 if x[i] == x[i - 1] else 0
        if age % wait:
            seen[i], count = False, count - 1
    return count, True


@kernel
def noise_of(x: np.ndarray, limits: Any, bends: np.ndarray) -> tuple[float, bool]:
    """The units of six values or more, and whether they are still. It fills ``bends``."""
    n, longest, moves, pace, guess = len(x), 0, 0, 0.0, 0.0
    for i in range(n - 1):
        size = rank(x[i + 1] - x[i])
        longest, moves = max(longest, size), moves + (size != 0)
    for i in range(n - 3):
        pace = add(pace, lesser(abs(x[i + 3] - x[i + 2]), abs(x[i + 1] - x[i])))
    for i in range(n - 2):
        bends[i] = abs((x[i + 2] - x[i + 1]) - (x[i + 1] - x[i]))
    for i in range(n - 5):
        guess = add(guess, lesser(bends[i + 3], bends[i]))
    guess = guess / (n - 5) * (1 + 0.5**0.5)
    typical = winsorised_mean(bends[: n - 2], n - 2.0, guess, 2, limits.winsor)
    for i in range(n - 2):
        bends[i] = lesser(bends[i], limits.winsor * typical)
    units = greater(typical * (np.pi / 12) ** 0.5, pace / (n - 3) * (limits.clip / limits.longest))
    largest, is_still = size_of(longest), 2 * moves < n
    return (largest / 2 if is_still or units == 0 else units) + 0 * largest, is_still


@kernel
def stabilise(x: np.ndarray, limits: Any, raw: np.ndarray, bends: np.ndarray) -> tuple[float, bool]:
    """`stabilised`, in place, and its `noise_of`."""
    units, is_still = noise_of(x, limits, bends)
    for takes_logs in (False, True):
        if not (units > 0 and _grows(x, units, limits, bends)):
            break
        if not takes_logs:
            for i in range(len(x)):
                raw[i] = x[i]
        _transform(raw[: len(x)], takes_logs, limits, x)
        units, is_still = noise_of(x, limits, bends)
    return units, is_still


@kernel
def _grows(x: np.ndarray, units: float, limits: Any, bends: np.ndarray) -> bool:
    count = len(x) - 2
    net = signed = levels = sizes = xy = xx = yy = 0.0
    for i in range(count):
        level = x[i + 1] * 2 + x[i + 2] + x[i]
        net, signed = add(net, 1.0 * (level > 0) - (level < 0)), add(signed, 1.0 * (level != 0))
        levels, sizes = add(levels, abs(level)), add(sizes, bends[i])
    is_rough = sizes / count > units * (2 * limits.clip / limits.longest)
    if not (is_rough and abs(net) > (1 - 2 * limits.slight) * signed):
        return False
    per_level, per_size = count / levels, count / sizes
    for i in range(count):
        a, b = abs(x[i + 1] * 2 + x[i + 2] + x[i]) * per_level - 1, bends[i] * per_size - 1
        xy, xx, yy = add(xy, a * b), add(xx, a * a), add(yy, b * b)
    return xy > limits.slight * xx and xy * xy * count / 2 > limits.winsor**2 * xx * yy


@kernel
def _transform(raw: np.ndarray, takes_logs: bool, limits: Any, out: np.ndarray) -> None:
    grain, above, below = rank(np.inf), 0, 0
    for i in range(len(raw)):
        grain = min(grain, rank(raw[i] if raw[i] != 0 else np.inf))
        above, below = above + (raw[i] > 0), below + (raw[i] < 0)
    unit = size_of(grain) / (limits.longest if max(above, below) == len(raw) else 1.0)
    if takes_logs:
        for i in range(len(raw)):
            out[i] = np.copysign(np.log1p(abs(raw[i]) / unit), raw[i])
    else:
        for i in range(len(raw)):
            out[i] = np.copysign(np.sqrt(abs(raw[i]) / unit + 3 / 8) - np.sqrt(3 / 8), raw[i])


@kernel
def running_median(x: np.ndarray, out: np.ndarray) -> None:
    n = len(x)
    for i in range(n - 4):
        a, b, c, d = x[i], x[i + 1], x[i + 3], x[i + 4]
        low, high = greater(lesser(a, b), lesser(c, d)), lesser(greater(a, b), greater(c, d))
        out[i + 2] = median_of(x[i + 2], low, high)
    out[0] = out[1] = out[2]
    out[n - 1] = out[n - 2] = out[n - 3]


@kernel
def clip(x: np.ndarray, units: float, limits: Any, local: np.ndarray, excess: np.ndarray) -> None:
    """`clipped`, in place. ``excess`` becomes positive at the outliers."""
    n, scale, furthest = len(x), 1 / units, 0
    running_median(x, local)
    for i in range(n - 4):
        excess[i + 2] = greater(abs(local[i + 4] - local[i + 2]), abs(local[i + 2] - local[i]))
    excess[0] = excess[1] = excess[2]
    excess[n - 1] = excess[n - 2] = excess[n - 3]
    first, near, longest = local[0], limits.clip, limits.longest
    for i in range(n):
        offset = (x[i] - local[i]) * scale
        limit = near + between(2 * excess[i] * scale - near, 0.0, longest)
        x[i], excess[i] = between(offset, -limit, limit), abs(offset) - (near + limit)
    for i in range(n):
        furthest = max(furthest, rank(local[i] - first))
    if size_of(furthest) * scale <= longest / 2:  # so no step is cut, and no running sum is needed
        for i in range(n):
            x[i] += (local[i] - first) * scale
        return
    level = 0.0
    for i in range(n - 1):
        level += between((local[i + 1] - local[i]) * scale, -longest, longest)
        x[i + 1] += level
