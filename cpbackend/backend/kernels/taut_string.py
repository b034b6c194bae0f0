"""Weighted total variation denoising of one series, by pulling a string taut through a tube."""

import numba
import numpy as np

#: Visits to each point after which the portable solver would have been the faster.
_PATIENCE = 100
#: A jump below this share of the terms that make it up is rounding, left by a tie.
_TIE = 16 * np.finfo(np.float64).eps


def denoise(y: np.ndarray, lam: float, weights: np.ndarray) -> np.ndarray | None:
    """The minimiser of ``||y - u||² / 2 + lam * sum(abs(diff(u)) / weights)``, in float64.

    A point is usually visited about twice, but a smooth trend under a heavy penalty takes
    quadratic time. The answer is then None.
    """
    fit = np.empty(len(y))
    return fit if _pull_taut(frozen(y), float(lam), frozen(weights), fit) else None


def frozen(x: np.ndarray) -> np.ndarray:
    """One type for all input, so that there is one compilation."""
    view = np.ascontiguousarray(x, np.float64).view()
    view.flags.writeable = False
    return view


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _pull_taut(y: np.ndarray, lam: float, weights: np.ndarray, fit: np.ndarray) -> bool:
    """Grow each segment until no level keeps all its duals within their radii.

    It then ends where the bound that was crossed was set. Levels are measured from the segment's
    first value, so that neither an offset nor a jump costs digits.
    """
    n = len(y)
    start, dual, budget = 0, 0.0, _PATIENCE * n
    last_anchor = last_level = np.nan
    while start < n:
        anchor, total, length = y[start], -dual, 0.0
        floor, ceiling = -np.inf, np.inf
        floor_at = ceiling_at = start
        end, level, side = n - 1, np.nan, 0.0
        for i in range(start, n):
            total += y[i] - anchor
            length += 1.0
            radius = lam / weights[i] if i < n - 1 else 0.0
            share = 1.0 / length
            low, high = (total - radius) * share, (total + radius) * share
            if low > ceiling:
                end, level, side = ceiling_at, ceiling, 1.0
                break
            if high < floor:
                end, level, side = floor_at, floor, -1.0
                break
            floor_at = i if low >= floor else floor_at
            ceiling_at = i if high <= ceiling else ceiling_at
            floor, ceiling, level = max(floor, low), min(ceiling, high), low
        budget -= i - start
        if budget < 0:
            return False
        jump = (anchor - last_anchor) + (level - last_level)
        tied = abs(jump) <= _TIE * (abs(level) + abs(last_level) + abs(dual))
        if not tied:
            last_anchor, last_level = anchor, level
        for j in range(start, end + 1):
            fit[j] = last_anchor + last_level
        if end < n - 1:
            dual = side * lam / weights[end]
        start = end + 1
    return True
