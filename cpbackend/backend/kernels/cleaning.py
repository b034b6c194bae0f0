"""``stats/cleaning.py`` for one series at a time, which stays in the cache from loop to loop.

The portable functions of the same names state the mathematics and explain the constants. The loops
vectorise along time, in float64, so one compilation serves every shape, layout and dtype.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

GROSS, WINSOR, _MEAN_BEND, _LESSER, _STEEPEST = 6.0, 3.5, 1.954, 1.707, 0.01
#: A transposition takes this many rows and columns at a time.
_ROWS, _COLUMNS = 8, 512

#: Kernels allocate nothing, and counting references to their arrays would double their time.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "_nrt": False}
kernel = njit(**_OPTIONS)


class Noisiness(NamedTuple):
    units: float
    slack: float
    cap: float  #: on the sizes of the second differences
    is_still: bool


class Work(NamedTuple):
    """What the series of a block have in common, and room to work on one."""

    gaps: bool
    lag: int
    waves: np.ndarray  #: ``(H, n)``
    solver: np.ndarray
    seen: np.ndarray
    bends: np.ndarray
    local: np.ndarray
    spare: np.ndarray
    rest: np.ndarray
    padded: np.ndarray  #: NaN for two cycles on either side of the steps


def work_for(n: int, season: Any, gaps: bool) -> Work:
    waves, solver = (np.array(x, np.float64, order="C") for x in (season.waves.T, season.solver))
    padded = np.full(n - 1 + 4 * season.lag if season.lag else 0, np.nan)
    scratch = (np.empty(n), np.empty(n), np.empty(n), np.empty(n))
    return Work(gaps, season.lag, waves, solver, np.ones(n, bool), *scratch, padded)


def series_of(block: np.ndarray) -> np.ndarray:
    """A copy of ``block`` in float64, with a row for each series."""
    if block.shape[1] == 1 or abs(block.strides[0]) <= abs(block.strides[1]):
        return np.array(block.T, np.float64, order="C")
    series = np.empty(block.shape[::-1])
    _transpose(block, series)
    return series


def without_outliers(
    block: np.ndarray, season: Any, shocks: np.ndarray, protected: np.ndarray, *, gaps: bool
) -> tuple[np.ndarray, ...]:
    """``stats.decomposition._cleaned``: the values less their first row, that row, the units."""
    series, (n, d) = series_of(block), block.shape
    origin, units = np.empty(d), np.ones(d)
    marks = np.empty(0) if shocks is None else np.where(protected, -1.0, shocks)
    _without_outliers(series, work_for(n, season, gaps), marks, origin, units)
    return tuple(x.astype(block.dtype, copy=False) for x in (series.T, origin[None], units))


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


@kernel
def _without_outliers(
    series: np.ndarray, work: Work, marks: np.ndarray, origin: np.ndarray, units: np.ndarray
) -> None:
    """``marks`` is 1 for a shock and -1 for a protected row, or empty to replace nothing."""
    n, local, pattern = series.shape[1], work.local, work.spare
    pattern[:] = 0
    for j in range(len(series)):
        x = rest = series[j]
        if work.gaps:
            note_gaps(x, work.seen)
        if len(marks):
            if work.lag:
                rest = work.rest
                remove_pattern(x, work, rest)
            noise = noisiness(rest, work)
            running_median(rest, local)
            units[j], limit = noise.units, GROSS * noise.units + noise.slack
            for i in range(n):
                is_out = (marks[i] > 0) | ((abs(rest[i] - local[i]) > limit) & (marks[i] == 0))
                local[i] = local[i] + pattern[i] if is_out else x[i]
            origin[j] = first = local[0]
            for i in range(n):
                x[i] = local[i] - first
        else:
            origin[j] = first = x[0]
            for i in range(n):
                x[i] -= first


@kernel
def noisiness(x: np.ndarray, work: Work) -> Noisiness:
    """It leaves the sizes of the second differences in ``work.bends``."""
    n, seen, bends = len(x), work.seen, work.bends[:-2]
    longest, moves, pace = 0, 0, 0.0
    for i in range(n - 1):
        size = rank(x[i + 1] - x[i])
        longest, moves = max(longest, size), moves + (size != 0)
    largest = size_of(longest)
    for i in range(n - 3):
        pace = add(pace, lesser(abs(x[i + 3] - x[i + 2]), abs(x[i + 1] - x[i])))
    for i in range(n - 2):
        bends[i] = abs((x[i + 2] - x[i + 1]) - (x[i + 1] - x[i]))
    if work.gaps:
        chances, count = -2, 0
        for i in range(n):
            chances += seen[i]
        for i in range(n - 2):
            count += seen[i] & seen[i + 1] & seen[i + 2]
        if 4 * count <= chances:
            count = chances
        else:
            for i in range(n - 2):
                bends[i] *= seen[i] & seen[i + 1] & seen[i + 2]
        typical = winsorised_mean(bends, max(count, 1.0), largest, 16)
    else:
        chances, guess = n - 2, 0.0
        for i in range(n - 5):
            guess = add(guess, lesser(bends[i + 3], bends[i]))
        typical = winsorised_mean(bends, n - 2.0, _LESSER * guess / (n - 5), 2)
    is_still, pace = 2 * moves <= chances + 1, pace / (n - 3)
    units = largest / 2 if is_still else greater(typical / _MEAN_BEND, _STEEPEST * pace)
    units = (largest / 2 if units == 0 else units) + 0 * largest
    return Noisiness(units, 2 * greater(pace - units, 0.0), WINSOR * typical, is_still)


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
def _median_of(x: float, a: float, b: float) -> float:
    return between(x, lesser(a, b), greater(a, b))


@njit("f8(f8[::1], f8, f8, i8)", **_OPTIONS)  # or each constant would get its own compilation
def winsorised_mean(sizes: np.ndarray, count: float, guess: float, rounds: int) -> float:
    for _ in range(rounds):
        total, cap = 0.0, WINSOR * guess
        for i in range(len(sizes)):
            total = add(total, lesser(sizes[i], cap))
        if total / count == guess:
            break
        guess = total / count
    return guess


@kernel
def running_median(x: np.ndarray, out: np.ndarray) -> None:
    n = len(x)
    for i in range(n - 4):
        a, b, c, d = x[i], x[i + 1], x[i + 3], x[i + 4]
        low, high = greater(lesser(a, b), lesser(c, d)), lesser(greater(a, b), greater(c, d))
        out[i + 2] = _median_of(x[i + 2], low, high)
    for row, edge, inner in ((0, 2, 3), (1, 2, 3), (n - 2, n - 3, n - 4), (n - 1, n - 3, n - 4)):
        out[row] = _median_of(x[row], out[edge], out[edge] + 2 * (out[edge] - out[inner]))


@kernel
def note_gaps(x: np.ndarray, seen: np.ndarray) -> None:
    """Fill ``seen``, and bridge ``x``."""
    for i in range(len(x)):
        seen[i] = x[i] == x[i]
    _bridge(x, seen)


@kernel
def first_seen(seen: np.ndarray) -> int:
    """The first observed row, or -1."""
    for i in range(len(seen)):
        if seen[i]:
            return i
    return -1


@kernel
def _bridge(x: np.ndarray, seen: np.ndarray) -> None:
    first = first_seen(seen)
    x[0] = x[first] if first >= 0 else 0.0
    source = np.uintp(0)
    for i in range(len(x)):
        source = np.uintp(i) if seen[i] else source
        x[i] = x[source]


@kernel
def remove_pattern(x: np.ndarray, work: Work, rest: np.ndarray) -> None:
    """``rest`` becomes ``x`` less its `rough_pattern`, bridged, and ``work.spare`` that pattern."""
    n, lag, seen, padded = len(x), work.lag, work.seen, work.padded
    early, before, steps, after, late = (
        padded, padded[lag:], padded[2 * lag :], padded[3 * lag :], padded[4 * lag :]
    )  # fmt: skip
    usual, sizes, pattern = work.local, work.bends[:-1], work.spare
    observed, largest, total = 0, 0, 0.0
    for i in range(n - 1):
        steps[i] = x[i + 1] - x[i] if seen[i] & seen[i + 1] else np.nan
        observed += seen[i] & seen[i + 1]
    for i in range(n - 1):
        step = steps[i]
        a, b = _known(before[i], _known(late[i], step)), _known(after[i], _known(early[i], step))
        usual[i] = _median_of(step, a, b)
    for i in range(n - 1):
        sizes[i] = _known(abs(steps[i] - usual[i]), 0.0)
        largest = max(largest, rank(sizes[i]))
    count = max(observed, 1.0)
    cap = WINSOR * winsorised_mean(sizes, count / 2, size_of(largest), 8)
    for i in range(n - 1):
        usual[i] += between(steps[i] - usual[i], -cap, cap)
        total = add(total, _known(usual[i], 0.0))
    mean = total / count
    for i in range(n - 1):
        usual[i] = _known(usual[i] - mean, 0.0)
    sums = work.bends
    sums[0] = total = 0.0
    for i in range(n - 1):
        total += usual[i]
        sums[i + 1] = total
    pattern[:] = 0
    for k in range(len(work.waves)):
        size = 0.0
        for i in range(n):
            size = add(size, work.solver[k, i] * sums[i])
        size *= (n - 1) / count
        for i in range(n):
            pattern[i] += size * work.waves[k, i]
    for i in range(n):
        rest[i] = x[i] - pattern[i]
    if work.gaps:
        _bridge(rest, seen)


@kernel
def _known(x: float, otherwise: float) -> float:
    return x if x == x else otherwise
