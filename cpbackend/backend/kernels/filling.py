"""``stats.projection._filled`` on each series' own gaps, whose system is small."""

import numpy as np

from cpbackend.backend.kernels.cleaning import add, kernel, series_of


def filled(
    values: np.ndarray, seen: np.ndarray, precision: np.ndarray, anchor: float, rounds: int
) -> np.ndarray:
    """``values`` with the gaps moved toward the least ``x @ precision @ x``."""
    series, n = series_of(values), len(values)
    room = np.empty(n, np.uintp), np.empty(n * n), np.empty((4, n))
    _fill(
        series, np.array(seen.T, order="C"), np.array(precision, order="C"), anchor, rounds, *room
    )
    return series.T


@kernel
def _fill(
    series: np.ndarray,
    seen: np.ndarray,
    precision: np.ndarray,
    anchor: float,
    rounds: int,
    gaps: np.ndarray,
    system: np.ndarray,
    vectors: np.ndarray,
) -> None:
    n = series.shape[1]
    moves, slack, direction, curved = vectors[0], vectors[1], vectors[2], vectors[3]
    for j in range(len(series)):
        x, count, size = series[j], 0, 0.0
        for i in range(n):
            gaps[count] = i
            count += not seen[j, i]
        for a in range(count):
            row, cut = precision[gaps[a]], system[a * count :]
            for b in range(count):
                cut[b] = row[gaps[b]]
            cut[a] += anchor
            moves[a] = 0
            slack[a] = direction[a] = -_dot(row, x, n)
            size += slack[a] ** 2
        enough = 100 * np.finfo(np.float64).eps * size
        for _ in range(rounds):
            if not size > enough:
                break
            for a in range(count):
                curved[a] = _dot(system[a * count :], direction, count)
            curvature = _dot(direction, curved, count)
            length = size / curvature if curvature > 0 else 0.0
            for a in range(count):
                moves[a] += length * direction[a]
                slack[a] -= length * curved[a]
            before, size = size, _dot(slack, slack, count)
            for a in range(count):
                direction[a] = slack[a] + size / before * direction[a]
        for a in range(count):
            x[gaps[a]] += moves[a]


@kernel
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total = add(total, a[i] * b[i])
    return total
