"""Tests of the best split of a regression. They work on a few numbers, on the host."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from cpbackend.methods.regression.sample import Split

#: Nodes of the midpoint rule in `search_tail`.
_NODES = 8


class Verdict(NamedTuple):
    statistic: float
    pvalue: float


SplitTest = Callable[[Split], Verdict]

_NO_EVIDENCE = Verdict(0.0, 1.0)


def cusum_test(split: Split, *, margin: int) -> Verdict:
    """``T / σ̂²`` of Shi, Wu and Jin's appendix A.1, with a p-value for the window's true size.

    At each place the share of the RSS that a split explains has a beta distribution, which
    Bartlett's correction of the likelihood ratio takes to χ².
    """
    share = _share(split)
    if share == 0:
        return _NO_EVIDENCE
    ratio = -(split.size - 1.5 * split.rank - 1) * math.log(max(1 - share, 1e-16))
    return Verdict(split.size * share, search_tail(ratio, split.size, split.rank, margin))


def cusum_limit_test(split: Split, statistic: float) -> Verdict:
    """The paper's own p-value for that statistic, from its Gumbel limit."""
    if statistic == 0:
        return _NO_EVIDENCE
    a, b = limit_constants(split.size, split.rank)
    x = (statistic - (b / a) ** 2) / (b / a**2)
    return Verdict(statistic, -math.expm1(-2 * math.exp(min(-x / 2, 700))))


def limit_constants(size: int, q: int) -> tuple[float, float]:
    """The a and b of equation A.2. The limit means nothing unless b is positive."""
    loglog = math.log(math.log(size))
    return math.sqrt(2 * loglog), 2 * loglog + q / 2 * math.log(loglog) - math.lgamma(q / 2)


def chi2_test(split: Split, *, margin: int, variance: float) -> Verdict:
    """Wald's statistic for equal coefficients on both sides, with Bonferroni over the places."""
    if _share(split) == 0:
        return _NO_EVIDENCE
    statistic, places = split.gain / variance, split.size - 2 * margin + 1
    return Verdict(statistic, min(1.0, places * chi2_tail(statistic, split.rank)))


@lru_cache(maxsize=1024)  # a search judges most windows several times
def search_tail(level: float, size: int, q: float, margin: int) -> float:
    """The chance that a χ² statistic with q degrees of freedom exceeds ``level`` at some split.

    This is the approximation of James, James and Siegmund (1992), with Siegmund's ν for the
    overshoot of a discrete process.
    """
    c = max(level, q + math.sqrt(2 * q))  # below its mode the formula would fall again
    density = math.exp(q / 2 * math.log(c / 2) - c / 2 - math.lgamma(q / 2))
    step = math.log((size - margin + 0.5) / (margin - 0.5)) / _NODES  # in logit(k / size)
    slope = 2 * (1 - q / c) * math.sqrt(c / size)
    length = 2 * step * sum(_nu(slope * math.cosh((i + 0.5) * step / 2)) for i in range(_NODES))
    single = chi2_tail(level, q)
    return min(1.0, single + density * (1 - q / c) * length, (size - 2 * margin + 1) * single)


@lru_cache(maxsize=64)
def critical_level(alpha: float, size: int, q: int, margin: int) -> float:
    """The level at which `search_tail` is ``alpha``."""
    low, high = 0.0, chi2_quantile(alpha / size, q)
    for _ in range(16):
        middle = (low + high) / 2
        too_low = search_tail(middle, size, q, margin) > alpha
        low, high = (middle, high) if too_low else (low, middle)
    return high


def chi2_tail(level: float, q: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(q, level))


def chi2_quantile(tail: float, q: float) -> float:
    from scipy.special import chdtri

    return float(chdtri(q, tail))


def _share(split: Split) -> float:
    testable = split.gain > 0 and split.rss > 0 and split.size > 2 * split.rank
    return min(split.gain / split.rss, 1.0) if testable else 0.0


def _nu(x: float) -> float:
    """Siegmund's ν, in the closed form of Siegmund and Yakir (2007)."""
    half = x / 2
    central = math.erf(half / math.sqrt(2)) / 2
    density = math.exp(-(half**2) / 2) / math.sqrt(2 * math.pi)
    return central / half / (half * (central + 0.5) + density)
