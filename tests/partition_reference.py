"""Slow, literal versions of least-squares segmentation and LARS, to test against."""

from itertools import combinations, pairwise

import numpy as np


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
