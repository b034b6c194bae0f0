"""The normalised CUSUM when there is no change. None of this sees data, so it runs on the host."""

import math
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist, quantiles
from typing import Any

from cpbackend.backend import Array, arange, namespace, prefix_sum
from cpbackend.methods.sbs.periodograms import haar_coefficients
from cpbackend.methods.sbs.sparsified import split_factors

#: The AR(1) coefficients simulated are the sines of these, which crowd where thresholds bend.
COEFFICIENT_ANGLES = tuple(k / 10 * math.asin(0.999) for k in range(-10, 11))

_PERCENTILE = 99
_RUNS = 1000
#: Values simulated at once.
_BATCH = 2**18
#: Nodes of the midpoint rule over the places of a split.
_NODES = 16
_density = NormalDist().pdf


@lru_cache(maxsize=4096)
def critical_value(probability: float, n: int, radius: int) -> float:
    """The z that a standardised Gaussian CUSUM on n rows stays above for ``2 radius + 1`` places.

    In the time ``s = logit(u / n)`` the CUSUM is an Ornstein-Uhlenbeck process, and near a high
    level z it is a Brownian motion with drift ``-z / 2``. Its excursions above z that last for L
    come at the rate ``phi(z) (phi(a) - a Phi(-a)) / sqrt(L)``, with ``a = z sqrt(L) / 2``.
    Short ones come in clumps, at the rate ``phi(z) z / 2``. This solves for the z at which the
    expected number, of either sign, is ``probability``.
    """
    end = math.log(max((n - radius - 1) / (radius + 1), 2))
    times = [end * (k + 0.5) / _NODES for k in range(_NODES)]
    roots = [math.sqrt((2 * radius + 1) * (2 + 2 * math.cosh(s)) / n) for s in times]

    def expected(z: float) -> float:
        rates = (min(z / 2, _mean_excess(z * root / 2) / root) for root in roots)
        return 4 * end * _density(z) * sum(rates) / _NODES

    low, high = 1.0, 40.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (middle, high) if expected(middle) > probability else (low, middle)
    return high


def _mean_excess(a: float) -> float:
    return _density(a) - a * math.erfc(a / math.sqrt(2)) / 2


@lru_cache(maxsize=64)
def ar1_quantiles(
    n: int, scale: int, seed: int, generator: Callable[[int], Any]
) -> tuple[float, ...]:
    """The 99% quantile of the largest CUSUM of an AR(1) series' periodogram, by coefficient.

    All coefficients share their innovations, so that the table is smooth. These come from
    ``generator(seed)``, which unlike a generator itself can be the key of a cache.
    """
    from scipy.signal import lfilter

    half = 2 ** (scale - 1)
    length = n - 2 * half + 1

    def largest(shocks: Array, coefficient: float) -> list[float]:
        xp = namespace(shocks)
        started = xp.concat([shocks[:1, :] / math.sqrt(1 - coefficient**2), shocks[1:, :]])
        series = lfilter([1], [1, -coefficient], started, axis=0)
        y = haar_coefficients(series, scale)[half : half + length, :] ** 2
        weight, _ = split_factors(arange(1, length + 1, y, y.dtype)[:, None], length)
        return list(xp.max(weight * xp.abs(prefix_sum(y / xp.mean(y, axis=0) - 1)), axis=0))

    rng, width = generator(seed), max(1, _BATCH // n)
    maxima: dict[float, list[float]] = {angle: [] for angle in COEFFICIENT_ANGLES}
    for done in range(0, _RUNS, width):
        shocks = rng.standard_normal((n, min(width, _RUNS - done)))
        for angle, found in maxima.items():
            found += largest(shocks, math.sin(angle))
    return tuple(quantiles(found, n=100)[_PERCENTILE - 1] for found in maxima.values())
