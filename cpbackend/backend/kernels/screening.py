"""The first pass of `detect`, a series at a time, in the manner of ``cleaning.py``.

``methods/detect/standardize.py`` and ``screening.py`` state the mathematics.
"""

from typing import Any

import numpy as np

from cpbackend.backend.kernels.cleaning import (
    GROSS,
    Noisiness,
    Work,
    add,
    between,
    first_seen,
    greater,
    kernel,
    lesser,
    noisiness,
    note_gaps,
    rank,
    remove_pattern,
    running_median,
    series_of,
    size_of,
    winsorised_mean,
    work_for,
)

_OUTLIER, _NEARBY, _GAP, _LONGEST_STEP = 3.0, 16, 2.5, 300.0
_GROWTH, _LEAST_GROWTH, _FAINT = 3.5, 0.1, 0.02
_SHORTEST_SCREEN, _CALM, _STEP_VARIANCE = 8, 1.4, 3.0


def standardized(block: np.ndarray, season: Any, *, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values, and by row the numbers of those that were far out and that were observed."""
    series, (n, d) = series_of(block), block.shape
    by_row = np.zeros((2, n))
    by_row[1] = 0 if gaps else d
    _standardize(series, work_for(n, season, gaps), *by_row)
    return series.T.astype(block.dtype, copy=False), by_row


def suspicion(values: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Each series' largest gain, in one step or over the ``(3, count)`` ``windows``."""
    (n, d), (left, right) = values.shape, np.diff(windows, axis=0)
    root = np.sqrt(left * right / (left + right))
    weights = np.stack([root / left, root / right, root * (left + right) / 2])
    time = (np.arange(n) - (n - 1) / 2) / (n * (n * n - 1) / 12)
    series = values.T if values.flags.f_contiguous else series_of(values)
    scores, room = np.empty(d), (np.zeros(n + 1), np.empty(n))
    _suspicion(series, windows.astype(np.uintp), weights, time, scores, *room)
    return scores.astype(values.dtype)


@kernel
def _standardize(series: np.ndarray, work: Work, gross: np.ndarray, observed: np.ndarray) -> None:
    n, seen, raw = series.shape[1], work.seen, work.spare
    for j in range(len(series)):
        x = series[j]
        if work.gaps:
            note_gaps(x, seen)
            for i in range(n):
                observed[i] += seen[i]
        noise = noisiness(x, work)
        if np.isnan(noise.units):
            x[:] = np.nan
            continue
        for takes_logs in (False, True):
            if not _grows(x, noise, work):
                break
            if not takes_logs:
                for i in range(n):
                    raw[i] = x[i]
            _steady(raw, takes_logs, x)
            noise = noisiness(x, work)
        units = noise.units
        if work.lag:
            least = units if noise.is_still else units / _LONGEST_STEP
            remove_pattern(x, work, x)
            noise = noisiness(x, work)
            units = greater(least, noise.units)
        _clip(x, 1.0 if units == 0 else units, noise.slack, work, gross)
        if work.gaps:
            _fill(x, seen)


@kernel
def _grows(x: np.ndarray, noise: Noisiness, work: Work) -> bool:
    n, bends, levels, is_whole = len(x), work.bends, work.local, not work.gaps
    net = total = 0.0
    for i in range(n):
        net, total = add(net, x[i]), add(total, abs(x[i]))
    if not abs(net) > 0.9 * total:
        return False
    count = all_levels = all_sizes = xy = xx = yy = 0.0
    for i in range(n - 2):
        level, size = abs(x[i + 1] * 2 + x[i + 2] + x[i]), lesser(bends[i], noise.cap)
        weight = 1.0 if is_whole | (size > 0) else 0.0
        count, all_sizes = add(count, weight), add(all_sizes, size)
        levels[i], all_levels = level, add(all_levels, weight * level)
    count = greater(count, 1.0)
    per_level = 1 / (all_levels / count) if all_levels > 0 else 1.0
    per_size = 1 / (all_sizes / count) if all_sizes > 0 else 1.0
    for i in range(n - 2):
        size = lesser(bends[i], noise.cap)
        weight = 1.0 if is_whole | (size > 0) else 0.0
        a, b = weight * (levels[i] * per_level - 1), weight * (size * per_size - 1)
        xy, xx, yy = add(xy, a * b), add(xx, a * a), add(yy, b * b)
    rises = xy > _LEAST_GROWTH * xx and xy * xy * count / 2 > _GROWTH**2 * xx * yy
    return rises and all_sizes > _FAINT * count * noise.units


@kernel
def _steady(raw: np.ndarray, takes_logs: bool, out: np.ndarray) -> None:
    grain, above, below = rank(np.inf), 0, 0
    for i in range(len(raw)):
        grain = min(grain, rank(raw[i] if raw[i] != 0 else np.inf))
        above, below = above + (raw[i] > 0), below + (raw[i] < 0)
    unit = size_of(grain) / (_LONGEST_STEP if max(above, below) == len(raw) else 1.0)
    if takes_logs:
        for i in range(len(raw)):
            out[i] = np.copysign(np.log1p(abs(raw[i]) / unit), raw[i])
    else:
        for i in range(len(raw)):
            out[i] = np.copysign(np.sqrt(abs(raw[i]) / unit + 3 / 8) - np.sqrt(3 / 8), raw[i])


@kernel
def _clip(x: np.ndarray, units: float, slack: float, work: Work, gross: np.ndarray) -> None:
    n, seen, local, offsets = len(x), work.seen, work.local, work.bends
    running_median(x, local)
    first, furthest, slack = local[0], 0, slack / units
    for i in range(n):
        offset = (x[i] - local[i]) / units
        gross[i] += 1.0 if seen[i] & (abs(offset) > GROSS + slack) else 0.0
        offsets[i] = between(offset, -_OUTLIER - slack, _OUTLIER + slack)
    for i in range(n):
        level = (local[i] - first) / units
        x[i], furthest = level + offsets[i], max(furthest, rank(level))
    if size_of(furthest) > _LONGEST_STEP / 2:
        level = 0.0
        for i in range(n - 1):
            level += between((local[i + 1] - local[i]) / units, -_LONGEST_STEP, _LONGEST_STEP)
            x[i + 1] = level + offsets[i + 1]


@kernel
def _fill(x: np.ndarray, seen: np.ndarray) -> None:
    """Each gap gets the mean around the last observed row, or else around the first."""
    n, last, centre, nearby = len(x), first_seen(seen), -1, 0.0
    for i in range(n):
        if seen[i]:
            last = i
            continue
        if centre != last:
            centre, total, count = last, 0.0, 0.0
            for k in range(max(last - _NEARBY, 0), min(last + _NEARBY + 1, n)):
                weight = 1.0 if seen[np.uintp(k)] else 0.0
                total, count = add(total, weight * x[np.uintp(k)]), add(count, weight)
            nearby = total / count
        x[i] = between(nearby, x[i] - _GAP, x[i] + _GAP)


@kernel
def _suspicion(
    series: np.ndarray,
    windows: np.ndarray,
    weights: np.ndarray,
    time: np.ndarray,
    scores: np.ndarray,
    sums: np.ndarray,
    spare: np.ndarray,
) -> None:
    n = series.shape[1]
    lag = min(_SHORTEST_SCREEN, n // 4)
    moves = spare[: (n - lag + 1) // 2]
    for j in range(len(series)):
        x, later = series[j], series[j, lag:]
        slope = total = moved = plain = detrended = 0.0
        step = 0
        for i in range(n):
            slope = add(slope, time[i] * x[i])
        for i in range(n - 1):
            step = max(step, rank(x[i + 1] - x[i]))
        for i in range(n):
            total += x[i]
            sums[i + 1] = total
        for k in range(windows.shape[1]):
            start, split, stop = sums[windows[0, k]], sums[windows[1, k]], sums[windows[2, k]]
            contrast = (stop - split) * weights[1, k] - (split - start) * weights[0, k]
            plain = greater(plain, abs(contrast))
            detrended = greater(detrended, abs(contrast - weights[2, k] * slope))
        for k in range(len(moves)):
            moves[k] = abs(later[2 * k] - x[2 * k] - lag * slope)
            moved = add(moved, moves[k])
        wander = winsorised_mean(moves, float(len(moves)), moved / len(moves), 1) / _CALM
        gain = lesser(plain, 2 * detrended) ** 2 / greater(wander, 1.0) ** 4
        scores[j] = greater(gain, size_of(step) ** 2 / _STEP_VARIANCE)
