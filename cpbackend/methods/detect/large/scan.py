"""Steps that show in the gain of all series over a short window.

Short windows are many, so each is judged against the others of its reach. That needs no model of
the noise, and holds on a walk as on a flat background.
"""

import math
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, full, median, namespace, pad
from cpbackend.methods.detect import fitted_constants as fitted
from cpbackend.methods.detect.channels import effective_dimensions
from cpbackend.methods.detect.large.found import Found
from cpbackend.methods.detect.large.sums import OVERLAP, Scale, sampled, scanned_reaches
from cpbackend.methods.detect.tails import surprise
from cpbackend.stats.cleaning import between
from cpbackend.stats.summary import gram_factor
from cpbackend.stats.windows import local_means, running_sums

#: Rows on either side that tell the usual size of the noise there.
_SURROUNDINGS = 32
#: The other cycles of a season that tell the usual gain at a phase.
_CYCLES = 8
#: Standard deviations of a local variance, or of a spread, that are put down to chance.
_CHANCE = 1.5
#: A guard: the fewest windows apart, clear of changes, by which the others are judged.
_LEAST_WINDOWS = 8
#: A peak with this much less evidence than it needs is kept out of the estimate of the noise.
_GENEROSITY = 6.0
#: A guard for data without noise: a gain below this, in noise units, is rounding.
_SILENT = 1e-3


class Usual(NamedTuple):
    """The bulk's gain in noise, at one reach."""

    gain: float
    dimension: float


def scanned(
    scales: list[Scale], panels: Array, needed: float, lag: int
) -> tuple[list[Found], list[Usual]]:
    """The steps, from short windows first, so that no window holds two; and the noise by reach.

    A season repeats after ``lag`` rows, unless that is 0.
    """
    panels = namespace(panels).maximum(panels, 1.0)
    steps = scales[0].gains + _SILENT * panels
    xp, n = namespace(steps), steps.shape[0] + 1
    found: list[Found] = []
    usual: list[Usual] = []
    taken = full(n + 1, 0.0, steps)
    for reach, scale in zip(scanned_reaches(n), scales, strict=True):
        side = min(reach, OVERLAP)
        splits = reach + arange(0, scale.gains.shape[0], steps) * (reach // side)
        held = running_sums(taken)
        is_free = held[splits + reach] == held[splits - reach + 1]
        loudness = _loudness(steps, splits, reach, usual[0].dimension if usual else float(panels))
        ratios = (scale.gains + _SILENT * panels) / loudness
        ratios = ratios / _seasonal(ratios, lag * side / reach) if lag else ratios
        tests = fitted.WINDOWS_MANY * math.log2(n) * n / math.sqrt(1 + reach / 16)

        evidence, noise, is_calm = full(splits.shape, -math.inf, steps), None, is_free
        for _ in range(3):
            count = int(xp.count_nonzero(is_calm)) / (2 * side)
            if count < _LEAST_WINDOWS:
                break
            centre, dimension, thinning = _noise(ratios, scale.gram, is_calm, reach, panels)
            sure = surprise(ratios / centre, 2 / dimension, thinning, count * dimension)
            evidence = xp.where(is_free, sure - math.log(tests), -math.inf)
            noise = Usual(float(centre * median(steps)), float(dimension))
            peaks = _peaks(evidence, side) & (evidence > needed - _GENEROSITY)
            if not xp.any(peaks & is_calm):
                break
            is_calm = (
                is_free & (local_means(astype(peaks, steps.dtype)[:, None], side)[0] == 0)[:, 0]
            )
        usual.append(noise or (usual[-1] if usual else Usual(float(median(steps)), float(panels))))
        peaks = _peaks(evidence, side) & (evidence > needed)
        for point, strength in zip(splits[peaks].tolist(), evidence[peaks].tolist(), strict=True):
            taken[point - reach // 4 : point + reach // 4 + 1] = 1
            found.append(
                Found(point, point - reach // 2, point + reach // 2, strength, reach=reach)
            )
    return sorted(found), usual


def _loudness(steps: Array, splits: Array, reach: int, dimension: float) -> Array:
    """The gain of a step around each split: that in its window, if that differs beyond chance.

    The step at the split is left out, so a change is not its own excuse, but a shock is: its
    other step is beside the split, and in the shortest windows counts in full.
    """
    xp, rows = namespace(steps), max(reach - 1, 1)
    sums = running_sums(xp.concat([steps[1:2], steps, steps[-2:-1]]))
    before, after = sums[splits] - sums[splits - rows], sums[splits + 1 + rows] - sums[splits + 1]
    inside = xp.maximum(before, after) if rows == 1 else (before + after) / (2 * rows)
    # A few large changes must not make their surroundings loud.
    padded = pad(steps, 1, 1, value=math.inf)
    calm = xp.minimum(steps, 2 * xp.minimum(padded[2:], padded[:-2]))
    wide = local_means(calm[:, None], max(_SURROUNDINGS, reach))[0][splits - 1, 0]
    chance = 1 + _CHANCE * math.sqrt(3 / (dimension * (2 * rows - 1)))
    return between(wide, inside / chance, inside * chance)


def _seasonal(ratios: Array, period: float) -> Array:
    """How far the same window stands out in other cycles, which are ``period`` windows apart.

    The sketch shows only a pattern's larger harmonics, and nothing of a rhythm in the noise. What
    it missed comes back in every cycle, and a change does not.
    """
    xp, count = namespace(ratios), ratios.shape[0]
    own, cycles = arange(0, count, ratios), min(_CYCLES, int(count / max(period, 1.0)) - 1)
    if period < 2 * OVERLAP or cycles < 2:  # a window spans the cycle, or has too few others
        return xp.ones_like(ratios)
    first = xp.minimum(xp.floor(own / period), cycles // 2)
    first = xp.maximum(first, cycles - xp.floor((count - 1 - own) / period))
    turns = arange(0, cycles, ratios) - first[:, None]
    places = own[:, None] + xp.round(xp.where(turns < 0, turns, turns + 1) * period)
    others = ratios[astype(between(places, 0.0, count - 1.0), own.dtype)]
    return xp.maximum(median(others) / median(ratios), 1.0)


def _noise(
    ratios: Array, gram: Array, is_calm: Array, reach: int, panels: Array
) -> tuple[Array, Array, Array]:
    """The mean of the calm ``ratios``, their effective dimension, and its thinning."""
    xp, kept = namespace(ratios), is_calm[sampled(ratios.shape[0], reach)]
    lengths = xp.sqrt(xp.maximum(xp.linalg.diagonal(gram), _SILENT * panels))
    index = arange(0, kept.shape[0], gram)
    apart = astype((xp.abs(index - index[:, None]) > 1) & kept & kept[:, None], gram.dtype)
    directions = gram_factor(gram / lengths / lengths[:, None])
    dimension, skew = effective_dimensions(directions, apart, panels)

    # A cube root is about normal, of variance 2 / (9 dimension). Changes spoil its upper half.
    roots = xp.sort(ratios[is_calm]) ** (1 / 3)
    middle, count = median(roots), roots.shape[0]
    spread = (1 - roots[int(0.16 * count)] / middle) / (
        1 + _CHANCE * math.sqrt(2 * min(reach, OVERLAP) / count)
    )
    least = xp.maximum(xp.minimum(dimension, 2 / (9 * spread**2 + 1e-12)), 1.0)
    return (middle / (1 - 2 / (9 * least))) ** 3, least, skew / dimension


def _peaks(values: Array, radius: int) -> Array:
    """Where a value is the first of the largest within ``radius``."""
    padded, count = pad(values, radius, radius, value=-math.inf), values.shape[0]
    peaks = values > -math.inf
    for shift in range(1, radius + 1):
        before, after = (padded[radius + x : radius + x + count] for x in (-shift, shift))
        peaks = peaks & (values > before) & (values >= after)
    return peaks
