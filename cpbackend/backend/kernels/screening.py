"""The first pass of `detect`, a series at a time, in the manner of ``cleaning.py``.

``model/cleaning.py``, ``seasons.py`` and ``methods/detect/screening.py`` state the mathematics.
Until the end, a series' ``counts[j]`` usable values are packed at the front of its row.
"""

from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend.kernels.cleaning import (
    add,
    between,
    clip,
    greater,
    kernel,
    lesser,
    mark_usable,
    median_of,
    noise_of,
    rank,
    series_of,
    size_of,
    stabilise,
    winsorised_mean,
)


class Block(NamedTuple):
    series: np.ndarray
    seen: np.ndarray
    counts: np.ndarray
    units: np.ndarray  #: 0 for a constant series, and NaN for one with a bad value
    least: np.ndarray  #: the least units, once a season is taken out
    spare: np.ndarray  #: four rows of room


def cleaned(block: np.ndarray, season: Any, limits: Any, *, gaps: bool) -> tuple[np.ndarray, ...]:
    """The fields of ``model.cleaning.Cleaned``."""
    (*batch, n, d), series = block.shape, series_of(block)
    counts, is_held = np.empty(len(series), int), np.empty(len(series), bool)
    units, least = np.zeros((2, len(series)))
    work = Block(series, np.empty(series.shape, bool), counts, units, least, np.zeros((4, n + 1)))
    _stabilise(work, gaps, limits, is_held)
    if season.lags:
        _remove_season(work, season, limits)
    rows, varies = np.zeros((len(series) // d, 3, n)), np.empty(len(series), block.dtype)
    _clip(work, limits, rows, varies)
    values = series.reshape(*batch, d, n).mT.astype(block.dtype, copy=False)
    return values, rows.reshape(*batch, 3, n), varies.reshape(*batch, d), is_held.reshape(*batch, d)


def suspicion(values: np.ndarray, windows: np.ndarray, scoring: Any) -> np.ndarray:
    """Each series' largest gain, in one step or over the ``(3, count)`` ``windows``."""
    (*batch, n, d), (left, right) = values.shape, np.diff(windows, axis=0)
    root = np.sqrt(left * right / (left + right))
    weights = np.stack([root / left, root / right, root * (left + right) / 2])
    time = (np.arange(n) - (n - 1) / 2) / (n * (n * n - 1) / 12)
    series = values.mT.reshape(-1, n) if values.mT.flags.c_contiguous else series_of(values)
    scores, room = np.empty(len(series)), (np.zeros(n + 1), np.empty(n))
    _suspicion(series, windows.astype(np.uintp), weights, time, scoring, scores, *room)
    return scores.reshape(*batch, d).astype(values.dtype)


def _remove_season(work: Block, season: Any, limits: Any) -> None:
    waves, solver = (np.asarray(x, np.float64) for x in (season.waves, season.solver))
    (count, n), echoes = work.series.shape, np.array(season.echoes, int)
    patterns, chosen = np.zeros((count, n)), np.arange(count)
    for done in range(limits.rounds):
        steps = np.empty((len(chosen), n - 1))
        _usual_steps(work, patterns, chosen, echoes[0], limits, steps)
        patterns[chosen if done else slice(None)] += steps @ solver.T @ waves.T
        chosen = np.flatnonzero(work.counts < n)
    _subtract(work, patterns, echoes, np.array(season.lags), limits)


@kernel
def _stabilise(work: Block, gaps: bool, limits: Any, is_held: np.ndarray) -> None:
    for j in range(len(work.series)):
        x, seen = work.series[j], work.seen[j]
        count, is_held[j] = mark_usable(x, gaps, limits, seen)
        work.counts[j], place = count, 0
        for i in range(len(x) if count < len(x) else 0):
            x[np.uintp(place)] = x[i]
            place += seen[i]
        if count > 5:
            units, is_still = stabilise(x[:count], limits, work.spare[0], work.spare[1])
            work.units[j], work.least[j] = units, units if is_still else units / limits.longest
        else:
            for i in range(count):
                work.units[j] += 0 * x[i]


@kernel
def _clip(work: Block, limits: Any, rows: np.ndarray, varies: np.ndarray) -> None:
    n, excess = work.series.shape[1], work.spare[1]
    for j in range(len(work.series)):
        x, seen, count, units = work.series[j], work.seen[j], work.counts[j], work.units[j]
        tally, size = rows[j // (len(work.series) // len(rows))], 0
        if units > 0:
            clip(x[:count], units, limits, work.spare[0], excess)
            for i in range(count):
                size = max(size, rank(x[i]))
        varies[j] = (size > 0) + 0 * (units + size_of(size))
        for i in range(n):
            tally[1, i] += 1.0 if seen[i] else 0.0
        if size == 0:
            x[:] = 0 * units
            continue
        for i in range(n - 1 if count < n else -1, -1, -1):
            count -= seen[i]
            place = np.uintp(count)
            x[i], excess[i] = (x[place], excess[place]) if seen[i] else (np.nan, 0.0)
        for i in range(n):
            tally[0, i] += 1.0 if excess[i] > 0 else 0.0
        for i in range(n):
            tally[2, i] += 1.0 if seen[i] else 0.0


@kernel
def _steps_less(work: Block, j: int, pattern: np.ndarray, steps: np.ndarray) -> None:
    """The steps of a series less its ``pattern``, with a straight line through each gap."""
    x, seen, last, place = work.series[j], work.seen[j], -1, 0
    if work.counts[j] == len(x):
        for i in range(len(x) - 1):
            steps[i] = (x[i + 1] - x[i]) - (pattern[i + 1] - pattern[i])
        return
    steps[:] = 0
    for i in range(len(x)):
        if seen[i]:
            if place:
                step = ((x[place] - x[place - 1]) - (pattern[i] - pattern[last])) / (i - last)
                for k in range(last, i):
                    steps[k] = step
            last, place = i, place + 1


@kernel
def _usual_steps(
    work: Block, patterns: Any, chosen: Any, echoes: np.ndarray, limits: Any, out: np.ndarray
) -> None:
    count = out.shape[1]
    steps, sizes = work.spare[0, :count], work.spare[1, :count]
    for k in range(len(chosen)):
        usual = out[k]
        _steps_less(work, chosen[k], patterns[chosen[k]], steps)
        for i in range(count):
            after = echoes[0, i] if echoes[0, i] >= 0 else echoes[3, i]
            before = echoes[1, i] if echoes[1, i] >= 0 else echoes[2, i]
            a, b = np.uintp(after if after >= 0 else i), np.uintp(before if before >= 0 else i)
            usual[i] = median_of(steps[i], steps[a], steps[b])
        for i in range(count):
            steps[i] -= usual[i]
        _tame(steps, 0.5, limits, sizes)
        for i in range(count):
            usual[i] += steps[i]


@kernel
def _subtract(work: Block, patterns: Any, echoes: Any, lags: np.ndarray, limits: Any) -> None:
    """Each pattern gains what is `_moving` in it, and is taken from its series."""
    n = patterns.shape[1]
    steps, echo, sums = work.spare[0, : n - 1], work.spare[1, : n - 1], work.spare[2]
    for j in range(len(patterns)):
        x, pattern, moved = work.series[j], patterns[j], work.spare[3, :n]
        if not work.units[j] > 0:
            continue
        for period in range(len(lags)):
            _steps_less(work, j, pattern, steps)
            mean = xy = xx = yy = 0.0
            for i in range(n - 1):
                mean = add(mean, steps[i])
            for i in range(n - 1):
                steps[i] = (steps[i] - mean / (n - 1)) / work.units[j]
            _tame(steps, 1.0, limits, echo)
            _less_local_means(steps, lags[period] // 2, sums)
            for i in range(n - 1):
                total = weights = 0.0
                for k in range(6):
                    row = echoes[period, k, i]
                    weight = 3.0 - k // 2 if row >= 0 else 0.0
                    total, weights = total + weight * steps[row], weights + weight
                echo[i] = own = total / greater(weights, 1.0)
                xy, xx, yy = xy + steps[i] * own, xx + own * own, yy + steps[i] * steps[i]
            if xy > 0 and xy * xy * (n - 1) > limits.clear * xx * yy:
                moved[0], share = 0.0, lesser(xy / xx, 1.0) * work.units[j]
                for i in range(n - 1):
                    moved[i + 1] = moved[i] + share * echo[i]
                _less_local_means(moved, lags[period] // 2, sums)
                for i in range(n):
                    pattern[i] += moved[i]
        place, first = 0, x[0]
        for i in range(n):
            if work.seen[j, i]:
                x[place] = (x[place] - first) - pattern[i]
                place += 1
        units, _ = noise_of(x[: work.counts[j]], limits, echo)
        work.units[j] = greater(work.least[j], units)


@kernel
def _tame(x: np.ndarray, share: float, limits: Any, sizes: np.ndarray) -> None:
    largest, at = 0, limits.winsor
    for i in range(len(x)):
        sizes[i], largest = abs(x[i]), max(largest, rank(x[i]))
    limit = at * winsorised_mean(sizes, share * len(x), size_of(largest), limits.taming, at)
    for i in range(len(x)):
        x[i] = between(x[i], -limit, limit)


@kernel
def _less_local_means(x: np.ndarray, reach: int, sums: np.ndarray) -> None:
    n, length = len(x), min(2 * reach + 1, len(x))
    sums[0] = total = 0.0
    for i in range(n):
        total += x[i]
        sums[i + 1] = total
    for i in range(n):
        start = min(max(i - reach, 0), n - length)
        x[i] -= (sums[np.uintp(start + length)] - sums[np.uintp(start)]) / length


@kernel
def _suspicion(
    series: np.ndarray,
    windows: np.ndarray,
    weights: np.ndarray,
    time: np.ndarray,
    scoring: Any,
    scores: np.ndarray,
    sums: np.ndarray,
    spare: np.ndarray,
) -> None:
    n = series.shape[1]
    lag = min(scoring.shortest, n // 4)
    moves = spare[: (n - lag + 1) // 2]
    for j in range(len(series)):
        x, later = series[j], series[j, lag:]
        slope = total = moved = plain = detrended = 0.0
        step = 0
        for i in range(n):
            slope = add(slope, time[i] * x[i])
        for i in range(n - 2):
            step = max(step, rank((x[i + 2] - x[i + 1]) - (x[i + 1] - x[i])))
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
        wander = winsorised_mean(moves, float(len(moves)), moved / len(moves), 1, scoring.winsor)
        discount = greater(wander / scoring.calm, 1.0) ** (-2 * np.log(n / 3))
        gain = lesser(plain, 2 * detrended) ** 2 * discount
        scores[j] = greater(gain, size_of(step) ** 2 / scoring.bend_variance)
