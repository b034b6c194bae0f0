"""``model/trends.py`` and ``fits/decomposition.py``, which state the mathematics."""

import math
from typing import Any

import numpy as np

from cpbackend.backend.kernels.cleaning import (
    between,
    greater,
    kernel,
    noise_of,
    running_median,
    series_of,
)

#: The most series that are filtered side by side, and the most values that their tile holds.
#: A stride that is a power of two would collide in the cache.
_LANES, _TILE = 48, 2**16
#: Where each quantity of the lanes starts. Fixed offsets in one array let the loops vectorise.
H, W, V, Y, STEP, BEND, A, P, Q, E, F, B, R, SUM, LOG, DET = range(0, 16 * _LANES, _LANES)
#: A guard against underflow: so many precisions are multiplied before their logarithm is taken.
_FACTORS = 16


def smoothed(
    values: np.ndarray,
    spacing: np.ndarray,
    noises: np.ndarray,
    free: np.ndarray,
    points: np.ndarray,
    penalties: np.ndarray,
    ladder: np.ndarray,
    vague: tuple[float, float],
) -> tuple[np.ndarray, ...]:
    """``trends._smoothed``, for C problems: ``values`` is ``(C, n, w)``."""
    count, n, w = values.shape
    series = series_of(values)
    scale = np.empty((1, count * w))
    scores = np.zeros((5, points.shape[1], count * w))
    width = max(1, min(_LANES, _TILE // n, count * w))
    room = np.empty(DET + _LANES), np.empty((3, n, width)), np.empty((n, 6, width))
    tables = (np.array(x, np.float64, order="C") for x in ((spacing, noises), penalties, ladder))
    marks = np.array(free, np.int8, order="C"), np.array(points, np.intp, order="C")
    choices = np.empty((2, width))
    _smooth(series, w, *marks, *tables, vague, scale[0], scores, *room, choices)
    others = (np.moveaxis(x.reshape(-1, count, w), 1, 0) for x in (scale, *scores))
    return series.reshape(count, w, n).mT, *others


@kernel
def _smooth(
    series: np.ndarray,
    w: int,
    free: np.ndarray,
    points: np.ndarray,
    rows: np.ndarray,
    penalties: np.ndarray,
    ladder: np.ndarray,
    vague: tuple[float, float],
    scale: np.ndarray,
    scores: np.ndarray,
    s: np.ndarray,
    tile: np.ndarray,
    saved: np.ndarray,
    choices: np.ndarray,
) -> None:
    (total, n), least, chosen = series.shape, choices[0], choices[1]
    for left in range(0, total, len(least)):
        width = min(len(least), total - left)
        for j in range(width):
            marks, least[j], chosen[j], scale[left + j] = free[(left + j) // w], np.inf, 0, -1
            for t in range(n):
                tile[0, t, j] = y = series[left + j, t]
                tile[1, t, j], tile[2, t, j] = vague[0] * (marks[t] & 1), vague[1] * (marks[t] >> 1)
                scale[left + j] += y == y
        for rung in range(len(ladder) + 1):
            is_last, is_tried = rung == len(ladder), False
            for j in range(width):
                own = int(chosen[j]) if is_last else rung
                s[H + j], s[W + j], s[V + j] = ladder[own, 0], ladder[own, 1], ladder[own, 2]
                s[P + j], s[R + j] = vague[0], ladder[own, 3]
                is_tried |= penalties[(left + j) // w, own] < np.inf
            if is_tried:
                _filter(tile, rows, width, s, saved, is_last)
            for j in range(width * (is_tried and not is_last)):
                deviance = scale[left + j] * math.log(s[SUM + j] + 1e-12) - s[LOG + j]
                if (deviance := deviance + penalties[(left + j) // w, rung]) < least[j]:
                    least[j], chosen[j] = deviance, rung
        for j in range(width):
            scale[left + j] = s[SUM + j] / max(scale[left + j], 1.0)
        _smooth_back(rows, width, s, saved)
        for j in range(width):
            for t in range(n):
                series[left + j, t] = saved[t, 0, j]
            for k, point in enumerate(points[(left + j) // w]):
                for part in range(5):
                    scores[part, k, left + j] = saved[min(point - (part == 4), n - 1), 1 + part, j]


@kernel
def _filter(
    tile: np.ndarray, rows: np.ndarray, width: int, s: np.ndarray, saved: np.ndarray, saves: bool
) -> None:
    """The level and slope are A and B, with covariance [[P, Q], [Q, R]]. F is E's precision."""
    n = tile.shape[1]
    for j in range(width):
        s[A + j], s[B + j], s[Q + j], s[SUM + j], s[LOG + j], s[DET + j] = 0, 0, 0, 0, 0, 1
    for t in range(n):
        gap, noise = rows[0, min(t + 1, n - 1)], rows[1, t]
        for j in range(width):
            bend, y = s[V + j] + tile[2, t, j], tile[0, t, j]
            p, q, r = s[P + j] + s[W + j] + tile[1, t, j] + bend, s[Q + j] + bend, s[R + j] + bend
            f = 1 / (p + noise * s[H + j])
            s[DET + j] *= f if y == y else 1.0
            e, f, kept = (y - s[A + j], f, noise * s[H + j] * f) if y == y else (0.0, 0.0, 1.0)
            s[Y + j], s[STEP + j], s[BEND + j], s[E + j], s[F + j] = s[A + j], p, q, e, f
            s[SUM + j] += e * e * f
            s[B + j] += q * f * e
            s[A + j] += p * f * e + gap * s[B + j]
            p, q, r = p * kept, q * kept, r - q * q * f
            s[P + j], s[Q + j], s[R + j] = p + gap * (2 * q + gap * r), q + gap * r, r
        if saves:
            for part, start in enumerate((Y, STEP, BEND, E, F, R)):
                for j in range(width):
                    saved[t, part, j] = s[start + j]
        elif t % _FACTORS == 0 or t == n - 1:
            for j in range(width):
                s[LOG + j], s[DET + j] = s[LOG + j] + math.log(s[DET + j]), 1


@kernel
def _smooth_back(rows: np.ndarray, width: int, s: np.ndarray, saved: np.ndarray) -> None:
    """A and B become the scores of level and slope, and [[P, Q], [Q, R]] their information."""
    n = len(saved)
    s[A : R + _LANES] = 0
    for t in range(n - 1, -1, -1):
        gap, noise = rows[0, min(t + 1, n - 1)], rows[1, t]
        for j in range(width):
            s[Y + j], s[STEP + j], s[BEND + j] = saved[t, 0, j], saved[t, 1, j], saved[t, 2, j]
            s[E + j], s[F + j] = saved[t, 3, j], saved[t, 4, j]
        for j in range(width):
            level, p, q, e, f = s[Y + j], s[STEP + j], s[BEND + j], s[E + j], s[F + j]
            b = s[B + j] + gap * s[A + j]
            a = s[A + j] + f * (e - p * s[A + j] - q * b)
            aa, ab = s[P + j], s[Q + j] + gap * s[P + j]
            bb = s[R + j] + gap * (s[Q + j] + ab)
            kept, gain = noise * s[H + j] * f if f > 0 else 1.0, q * f
            aa, ab = f + kept * (kept * aa - 2 * gain * ab) + gain**2 * bb, kept * ab - gain * bb
            s[A + j], s[B + j], s[P + j], s[Q + j], s[R + j] = a, b, aa, ab, bb
            s[Y + j], s[STEP + j], s[BEND + j] = level + p * a + q * b, a + b, aa + 2 * ab + bb
        for part, start in enumerate((Y, A, P, STEP, BEND)):
            for j in range(width):
                saved[t, part, j] = s[start + j]


def without_outliers(
    block: np.ndarray, shocks: np.ndarray, protected: np.ndarray, limits: Any
) -> tuple[np.ndarray, ...]:
    """``decomposition._without_outliers``."""
    (*batch, n, d), series = block.shape, series_of(block)
    marks = np.where(protected, np.int8(-1), shocks[..., None])
    marks, found = np.array(marks.mT, order="C").reshape(-1, n), np.zeros((2, len(series)))
    _replace(series, marks, limits, found[0], found[1], np.zeros((3, n)))
    return tuple(
        x.reshape(*batch, d, -1).mT.astype(block.dtype, copy=False) for x in (series, *found)
    )


@kernel
def _replace(series: Any, marks: Any, limits: Any, origin: Any, units: Any, room: Any) -> None:
    """``marks`` is 1 for a shock and -1 for a protected row, by problem or by series."""
    n, packed, local, limit = series.shape[1], room[0], room[1], room[2]
    for j in range(len(series)):
        x, own, count, first = series[j], marks[j // (len(series) // len(marks))], 0, 0
        for i in range(n):
            count += x[i] == x[i]
        y, place = x if count == n else packed[:count], 0
        for i in range(n if count < n else 0):
            packed[np.uintp(place)], place = x[i], place + (x[i] == x[i])
            first += place == 0
        unit = noise_of(y, limits, local)[0] if count > 5 else 0.0
        units[j] = unit = unit if unit > 0 else 1.0
        if count > 5:
            running_median(y, local)
            near, far = limits.clip * unit, (limits.clip + limits.longest) * unit
            for i in range(count - 4):
                reach = greater(abs(local[i + 4] - local[i + 2]), abs(local[i + 2] - local[i]))
                limit[i + 2] = near + between(2 * reach, near, far)
            limit[:2], limit[count - 2 : count] = limit[2], limit[count - 3]
        for i in range(n - 1 if count < n else -1, -1, -1):
            place -= x[i] == x[i]
            local[i], limit[i] = local[np.uintp(place)], limit[np.uintp(place)]
        for i in range(n):
            is_out = (own[i] > 0) | ((own[i] == 0) & (abs(x[i] - local[i]) > limit[i]))
            local[i] = local[i] if is_out & (x[i] == x[i]) else x[i]
        origin[j] = start = local[first] if count else 0.0
        for i in range(n):
            x[i] = local[i] - start
