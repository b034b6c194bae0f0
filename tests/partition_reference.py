"""Slow, literal versions of exact segmentation and LARS, to test against."""

from itertools import combinations, pairwise

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.special import xlogy


def rss(Y, points, cov=None):
    """The residual sum of squares, less what noise of covariance ``cov`` is expected to add."""
    Y = np.reshape(Y, (len(Y), -1)).astype(float)
    total = 0.0
    for a, b in pairwise([0, *points, len(Y)]):
        offsets = Y[a:b] - Y[a]
        total += ((offsets - offsets.mean(axis=0)) ** 2).sum()
        if cov is not None:
            total -= Y.shape[1] * (np.trace(cov[a:b, a:b]) - cov[a:b, a:b].sum() / (b - a))
    return total


def brute_force(Y, count, *, min_size=1, cov=None, among=None):
    n = len(Y)
    choices = combinations(range(1, n) if among is None else among, count)
    allowed = (points for points in choices if np.diff([0, *points, n]).min() >= min_size)
    return list(min(allowed, key=lambda points: rss(Y, points, cov)))


def noise_variance(y):
    """Half the mean squared step, without steps of over six times the median's size."""
    squares = np.diff(y) ** 2
    middle = np.sort(squares)[(len(squares) - 1) // 2]
    return (squares[squares <= 36 * middle] if middle else squares).mean() / 2


def cost_table(Y, cost, gamma=None):
    """``table[a, b]`` is the cost of ``Y[a:b]``, straight from its definition."""
    Y = np.reshape(Y, (len(Y), -1)).astype(float)
    floors = np.array([1e-6 * (noise_variance(y) or 1) for y in Y.T])
    if cost == "rbf" and gamma is None:
        apart = pdist(Y, "sqeuclidean")
        gamma = 1 / (np.median(apart) or (np.median(apart[apart > 0]) if apart.any() else 1))

    def of(rows):
        size, offsets = len(rows), rows - rows[0]
        if cost == "mean":
            return size * offsets.var(axis=0).sum()
        if cost == "trend":
            if size <= 2:  # the line is exact, but lstsq would leave its rounding
                return 0.0
            design = np.vander(np.arange(size), 2)
            return ((offsets - design @ np.linalg.lstsq(design, offsets)[0]) ** 2).sum()
        if cost == "normal":
            return size * np.log(offsets.var(axis=0) + floors).sum()
        if cost == "poisson":
            return 2 * xlogy(rows, rows / np.maximum(rows.mean(axis=0), 1e-300)).sum()
        return size - np.exp(-gamma * cdist(rows, rows, "sqeuclidean")).sum() / size

    table = np.full((len(Y) + 1,) * 2, np.inf)
    for a, b in combinations(range(len(Y) + 1), 2):
        table[a, b] = of(Y[a:b])
    return table


def total(table, points, min_size=1):
    """The cost of a partition, which is infinite if a segment is too short."""
    edges = pairwise([0, *points, len(table) - 1])
    return sum(table[a, b] if b - a >= min_size else np.inf for a, b in edges)


def least_by_enumeration(table, min_size):
    """The least cost with 0, 1, ... changes, over every partition."""
    places = range(1, len(table) - 1)
    return np.array(
        [
            min(total(table, points, min_size) for points in combinations(places, count))
            for count in range(len(places) + 1)
        ]
    )


def least_by_recursion(table, min_size):
    """The same by Bellman's recursion, with no pruning."""
    rows = np.arange(len(table))
    table = np.where(rows - rows[:, None] >= min_size, table, np.inf)
    levels = [table[0]]
    for _ in rows[2:]:
        levels.append((levels[-1][:, None] + table).min(axis=0))
    return np.array(levels)[:, -1]


def lars(Y, count, weights):
    """Bleakley and Vert's Algorithm 2 on the explicit design: the entries and their penalties."""
    n = len(Y)
    design = np.tri(n, n - 1, -1) * weights
    design -= design.mean(axis=0)
    c = design.T @ Y
    active = [int(np.argmax((c**2).sum(axis=1)))]
    penalties = [np.linalg.norm(c[active[0]])]
    while len(active) < count:
        chosen, common = design[:, active], penalties[-1] ** 2
        a = design.T @ chosen @ np.linalg.solve(chosen.T @ chosen, c[active])
        steps = np.full(n - 1, np.inf)
        for i in set(range(n - 1)) - set(active):
            roots = np.roots(
                [a[i] @ a[i] - common, 2 * (common - a[i] @ c[i]), c[i] @ c[i] - common]
            )
            steps[i] = min(root.real for root in roots if root.real > 0)
        active.append(int(np.argmin(steps)))
        c -= steps.min() * a
        penalties.append(penalties[-1] * (1 - steps.min()))
    return np.array(active) + 1, np.array(penalties)
