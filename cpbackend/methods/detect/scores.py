"""How well a fit explains the data, for a choice between backgrounds."""

import math
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    full,
    namespace,
    prefix_sum,
    replaced,
    slots_in_use,
)
from cpbackend.backend.cosines import from_cosines, to_cosines
from cpbackend.backend.threads import side_by_side
from cpbackend.methods.detect import fitted_constants as fitted
from cpbackend.methods.detect.drifting import gls
from cpbackend.methods.detect.drifting.gls import Problem, Shapes, Solved
from cpbackend.methods.detect.drifting.ratios import gains_of, unrest_of
from cpbackend.methods.detect.drifting.scan import additions, trials
from cpbackend.methods.detect.drifting.spectrum import SHORT, WANDERING, deviance
from cpbackend.methods.detect.tails import BIAS, by_dimension, chance_gain
from cpbackend.stats.projection import Spectrum
from cpbackend.stats.windows import residuals_of_means

#: A guard for time: the most values in the whitened design of a flat fit, beyond which its means
#: are taken as known.
_DESIGN = 2**20
#: A guard for data without noise: a spectrum below this, in noise units, has no parts.
_SILENT = 1e-6
#: So many weak changes are no sign of a staircase that follows a drift.
_FEW = 2
#: Standard deviations of a ratio of variances that are put down to chance.
_CHANCE = 2.5


class Score(NamedTuple):
    """By channel, and for one series."""

    deviance: Array
    gains: Array  #: of each change: ``(K, C)``
    count: Array  #: of the changes
    unlisted: Array  #: how many of those are not in ``gains``
    n: int

    def cost(self, dimension: Array, *, strict: bool = False) -> Array:
        """The deviance of so many series, with a charge for each change that a channel uses.

        If ``strict``, all but the `_FEW` pay in full, whether the channel uses them or not, and for
        their size in each further series.
        """
        xp, dimension = namespace(dimension), trusted(dimension, self.n)
        # K places are one of n choose K sets, so each costs less the more there are.
        places = self.n / xp.maximum(self.count / math.e, 1.0)
        # In many series, a change is charged what it needs to be found at the usual level.
        tests = by_dimension(fitted.CHANGE_CHARGE, fitted.WINDOWS_MANY / 0.05, dimension)
        charge = chance_gain(dimension, xp.log(tests * places))
        used = xp.minimum(dimension * xp.maximum(self.gains - 1, 0.0), charge)
        charges = xp.sum(used, axis=0) + self.unlisted * charge
        listed = xp.maximum(self.count - self.unlisted, 1.0)
        sizes = xp.sum(xp.log(xp.maximum(self.gains, 1.0)), axis=0) / listed  # Occam's factor
        whole = charge + xp.maximum(dimension - 1, 0.0) * sizes
        least = (self.count - _FEW) * whole if strict else charges
        return dimension * self.deviance + xp.maximum(charges, least)


class Description(NamedTuple):
    """Of the bulk's background."""

    spectrum: Spectrum
    unevenness: Array  #: the largest ratio, beyond chance, of its variance after a row and before


def trusted(dimension: Array, n: int) -> Array:
    """A number of series, less what the `BIAS` of their units takes off its worth."""
    return 1 / (1 / dimension + (BIAS / n) ** 2 / 2)


def score_of(problem: Problem, fit: Solved, unlisted: Array | float = 0.0) -> Score:
    """``unlisted`` counts further changes, which were taken out of the data beforehand."""
    xp, power = namespace(fit.sizes), problem.channels.pooled(fit.residuals**2).mT
    # Each shape takes one off the deviance of noise, which is given back.
    taken = xp.sum(fit.basis**2, axis=(1, 2)) + unlisted
    count = astype(xp.count_nonzero(fit.changes.points < problem.n), power.dtype)
    whole = deviance(fit.spectra, power, problem.season.kept) + taken
    return Score(whole, gains_of(problem, fit), count + unlisted, 0 * count + unlisted, problem.n)


class Stepped(NamedTuple):
    """What given steps leave unexplained."""

    flat: Score
    description: Description
    sloped: Score  #: with a trend beside the steps
    bend: Array  #: the rough evidence for the best further bend, unless some steps are unlisted


def with_steps(problem: Problem, points: Array, most: int) -> Stepped:
    xp, n = namespace(points), problem.n
    count, channels = xp.count_nonzero(points < n), problem.channels.dimension.shape[0]
    most = min(most, points.shape[0], max(1, _DESIGN // (n * channels)))
    is_listed = count <= most
    most = min(most, slots_in_use(is_listed & (points < n)))
    cosines = cond(
        is_listed,
        lambda: problem.cosines,
        lambda: to_cosines(residuals_of_means(from_cosines(problem.cosines), points)),
    )
    unlisted = astype(xp.where(is_listed, 0, count), cosines.dtype)
    points = xp.where(is_listed, points[:most], n)
    problem = replaced(problem, cosines=cosines)
    level = gls.without_trend(problem)
    fit = gls.first_fit(level, Shapes(points, points < 0))

    def best_bend(sloped: Solved) -> Array:
        tried = trials(problem, sloped, ramps=())
        return xp.max(additions(problem, unrest_of(problem, sloped), tried)[1, :])

    def with_trend() -> tuple[Score, Array]:
        sloped = gls.refitted(problem, fit.changes, fit.sizes)
        bend = cond(is_listed, lambda: best_bend(sloped), lambda: full((), -xp.inf, unlisted))
        return score_of(problem, sloped, unlisted), bend

    flat, sloped = side_by_side(
        cosines, lambda: (score_of(level, fit, unlisted), described(level, fit)), with_trend
    )
    return Stepped(*flat, *sloped)


def described(problem: Problem, fit: Solved) -> Description:
    xp, total, terms = namespace(fit.sizes), fit.spectra[0, :], problem.parts * fit.sizes[0, :]
    moving = terms[:, -WANDERING:], terms[:, SHORT:-WANDERING]
    is_noisy = total > _SILENT * problem.channels.active
    spectrum = Spectrum(
        total, *(xp.where(is_noisy, xp.sum(x, axis=1) / total, 0.0) for x in moving)
    )
    return Description(spectrum, _unevenness(problem, fit))


def _unevenness(problem: Problem, fit: Solved) -> Array:
    xp, channels, n = namespace(fit.sizes), problem.channels, problem.n
    bulk = fit.residuals[:, : channels.bulk_width]
    squares = xp.sum(from_cosines(bulk / xp.sqrt(fit.spectra[0, :])[:, None]) ** 2, axis=1)
    sums, before = prefix_sum(squares + 1e-3, 0), arange(1, n, bulk, bulk.dtype)
    contrast = xp.log((sums[-1] - sums[:-1] + 1e-3) / (n - before) / (sums[:-1] / before))
    chance = _CHANCE * xp.sqrt(2 * n / (channels.dimension[0] * before * (n - before)))
    is_inside = (5 * before >= n) & (5 * before <= 4 * n)
    return xp.exp(xp.max(xp.where(is_inside, xp.abs(contrast) - chance, 0.0)))
