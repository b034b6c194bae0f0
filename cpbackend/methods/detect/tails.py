"""How surprising a gain is.

Under no change, a channel's gain over its expected gain is about F-distributed. *Evidence* is minus
the logarithm of the number of places and channels in which noise alone would do as well.
"""

import math

from cpbackend.backend import Array, namespace

#: A guard: estimated units bias an expected gain by up to this over n, which no d averages away.
BIAS = 1.0
#: The 95% point of the likelihood ratio for a location (Siegmund 1988).
INTERVAL_DROP = 7.35
#: The slope of a line for Mills' ratio that is exact at 0, and within 5% up to a score of 5.
_MILLS = 2.3


def surprise(ratio: Array, spread: Array, thinning: Array, sample: Array) -> Array:
    """``-log P(R > ratio)`` for an R of mean one and variance ``spread``.

    Its numerator is as skewed as a chi-square with ``thinning`` times the degrees of freedom that
    give this spread, and its denominator is known from ``sample`` independent squares.
    """
    xp, freedom = namespace(ratio), 2 / spread
    thinning = xp.maximum(thinning, xp.minimum(1 / freedom, 1.0))
    excess = xp.maximum(ratio - 1, 0.0) / xp.sqrt(thinning)
    return f_surprise(excess, freedom * thinning, xp.maximum(sample * thinning, 0.5))


def f_surprise(excess: Array, top: Array, bottom: Array) -> Array:
    """``-log P(F > 1 + excess)`` for F with these degrees of freedom, by the saddlepoint."""
    xp = namespace(excess)
    both = top + bottom
    share = top * excess / both
    half_deviance = (both * xp.log1p(share) - top * xp.log1p(excess)) / 2
    score = excess / (1 + share) * xp.sqrt(top * bottom / (2 * both))
    return half_deviance + xp.log(2 + _MILLS * score)


def least_ratio(found: Array, freedom: Array) -> Array:
    """A ratio up to which no `surprise` with a spread of at least ``2 / freedom`` tops ``found``.

    The surprise at ``1 + x`` is at most that of a plain chi-square, which is
    ``freedom (x - log(1 + x)) / 2`` and Mills' term. That term is taken where x is too large, and
    the rest is inverted from below.
    """
    xp = namespace(found)
    too_large = chance_gain(freedom, xp.maximum(found, 0.0)) / xp.sqrt(2 * freedom)
    deviance = (found - xp.log(2 + _MILLS * too_large)) * 2 / freedom
    ratio = 1 + deviance + xp.log1p(xp.sqrt(2 * xp.maximum(deviance, 0.0)))
    return xp.where(found == xp.inf, xp.inf, xp.where(deviance > 0, ratio, -xp.inf))


def chance_gain(dimension: Array, log_tests: Array | float) -> Array:
    """What the best of so many chi-squares may exceed its mean by (Laurent and Massart 2000)."""
    return 2 * namespace(dimension).sqrt(dimension * log_tests) + 2 * log_tests


def run_surprise(rows: Array, rate: Array) -> Array:
    """Minus the log of the chance that outliers, at this rate, fill most of so many rows."""
    xp = namespace(rows)
    return (rows / 2 + 1) * -xp.log(xp.minimum(4 * rate, 0.7)) + math.log(16)


def by_dimension(one: float, many: float, dimension: Array) -> Array:
    """A constant that is known for one series and for very many, at a dimension between."""
    return many - (many - one) / namespace(dimension).maximum(dimension, 1.0)
