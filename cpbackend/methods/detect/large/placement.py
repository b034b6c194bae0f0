"""The pass that places steps to the row, by the gain of all series at each place they could have.

The gain is that of `flat.location`: generalised least squares for AR(1) noise.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    full,
    namespace,
    needs_scratch,
    widen,
)
from cpbackend.methods.detect.large.found import Found
from cpbackend.methods.detect.large.scan import Usual
from cpbackend.methods.detect.large.sums import Reading, contrasts, read, swept
from cpbackend.methods.detect.screening import Screen
from cpbackend.methods.detect.tails import INTERVAL_DROP
from cpbackend.stats.windows import Windows, running_sums

#: Noise wanders if its gain still grows by this factor from one reach to the next. A walk's is 4.
_WANDERS = 1.4
#: A factor helps to place a change by as much as its gain exceeds this, which noise seldom does.
_LUCKY = 10.0


def placed_steps(
    Y: Array | ColumnSource,
    reading: Reading,
    steps: Sequence[Found],
    others: Sequence[int],
    factors: Array,
    usual: Sequence[Usual],
    *,
    gaps: bool,
) -> list[tuple[Found, Array, Array]]:
    """Each of the ``steps`` at its likeliest place; the places tried; and the evidence at those.

    ``others`` are the points of all changes, at which windows stop.
    """
    xp, n = namespace(factors), factors.shape[0]
    slides = len(usual) > 1 and usual[-1].gain > _WANDERS * usual[-2].gain
    plans = [_plan(step, others, usual, n, slides, factors) for step in steps]
    windows = Windows(*(xp.concat(part) for part in zip(*(x[0] for x in plans), strict=True)))
    stiffness = xp.concat([full(x.split.shape, value, factors) for x, _, value in plans])[:, None]
    whole = swept(_summed, Y, reading, windows, stiffness, gaps=gaps)
    parts = _gains(factors, windows, stiffness)
    bulk = whole - xp.sum(parts, axis=1)
    noise = [xp.mean(shifts**2, axis=0) / (2 * reach) for reach, shifts in contrasts(factors)]

    ends, results = accumulate((x[0].split.shape[0] for x in plans), initial=0), []
    for step, (own, level, _), (a, b) in zip(steps, plans, pairwise(ends), strict=True):
        gains = xp.concat([bulk[a:b, None], parts[a:b, :]], axis=1)
        expected = xp.concat([full(1, usual[level].gain, gains), noise[level]]) + 1e-30
        is_bulk = arange(0, gains.shape[1], gains) == 0
        chance = xp.where(is_bulk, 1.0, _LUCKY) * expected
        signal = 1 - chance / xp.maximum(xp.max(gains, axis=0), chance)
        profile = gains @ (signal * xp.where(is_bulk, usual[level].dimension, 1.0) / expected)
        drop = xp.max(profile) - profile
        plausible = own.split[drop <= INTERVAL_DROP].tolist()
        point = int(own.split[xp.argmin(drop)]) if xp.any(signal > 0) else step.point
        step = step._replace(point=point, low=plausible[0], high=plausible[-1])
        results.append((step, own.split, step.evidence - drop / 2))
    return results


def _plan(
    step: Found, others: Sequence[int], usual: Sequence[Usual], n: int, slides: bool, host: Array
) -> tuple[Windows, int, float]:
    """A window for each place of a step, the scale that tells their noise, and its stiffness.

    In noise that wanders, the gain depends on the lengths of the sides, so the window ``slides``.
    """
    xp, point = namespace(host), step.point
    start = max((x for x in others if x < point), default=0)
    stop = min((x for x in others if x > point), default=n)
    low = max(step.low, (start + point) // 2 + 1 if start else 1)
    high = min(step.high, (stop + point) // 2 if stop < n else n - 1)
    splits = arange(low, high + 1, host)
    if slides:
        left = right = min(step.reach or 2 ** (len(usual) - 1), low - start, stop - high)
        windows = Windows(splits - left, splits, splits + right)
    else:
        left, right = point - start, stop - point
        windows = Windows(xp.full_like(splits, start), splits, xp.full_like(splits, stop))
    level = min(round(math.log2(2 * left * right / (left + right))), len(usual) - 1)
    return windows, level, 0.4 * max(usual[level].gain / usual[0].gain - 1, 0.0)


@needs_scratch(copies=16)
def _summed(
    block: Array, reading: Reading, windows: Windows, stiffness: Array, *, screen: Screen
) -> Array:
    level = read(block, reading, screen)[1]
    return namespace(block).sum(_gains(widen(level), windows, stiffness), axis=1)


def _gains(values: Array, windows: Windows, stiffness: Array) -> Array:
    """By window and column, scaled so that noise gains about as much as by least squares."""
    xp, (left, right) = namespace(values), windows.sides(values)
    size = left * right / (left + right)
    step = xp.take(values, windows.split, axis=0) - xp.take(values, windows.split - 1, axis=0)
    score = size * windows.shifts(running_sums(values)) + stiffness * step
    return score * score / (size + stiffness)
