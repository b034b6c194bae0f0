"""The thresholds of Sparsified Binary Segmentation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from cpbackend.backend import Array, between, compiled, like, namespace
from cpbackend.methods.sbs.null import COEFFICIENT_ANGLES, critical_value
from cpbackend.methods.sbs.periodograms import pair_products
from cpbackend.methods.sbs.sequences import GAUSSIAN_DISPERSION, Sequences
from cpbackend.stats.cusum import centred

#: From ``start, stop, sign, mean`` of a segment to the ``level, slope`` of its `Terms`.
Threshold: TypeAlias = Callable[[int, int, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Fixed:
    """One threshold for every sequence, segment and place."""

    value: float

    def __call__(self, start: int, stop: int, sign: Array, mean: Array) -> tuple[Array, Array]:
        return _flat(mean, self.value)


@dataclass(frozen=True)
class FamilyWise:
    """Thresholds that some sequence without a change exceeds with probability about ``alpha``.

    Each sequence has an equal share of ``alpha``, and each segment a share by its length.
    """

    sequences: Sequences
    alpha: float
    radius: int

    def __call__(self, start: int, stop: int, sign: Array, mean: Array) -> tuple[Array, Array]:
        n, (first, last) = stop - start, self.sequences.span
        share = self.alpha * n / (last - first) / self.sequences.count
        z = critical_value(share, n, self.radius)
        return _gamma_quantile(self.sequences.dispersions(start, stop, sign, mean), z)


class Simulated:
    """Section 3.3: a quantile of the largest CUSUM of an AR(1) series like each pair's."""

    def __init__(self, X: Array, quantiles: Sequence[float]) -> None:
        """``quantiles`` are those of `ar1_quantiles` at the scale in question."""
        self._series, self._table = centred(X), like(quantiles, X)

    def __call__(self, start: int, stop: int, sign: Array, mean: Array) -> tuple[Array, Array]:
        return _interpolated(self._series, sign, self._table)


@compiled
def _flat(mean: Array, value: float) -> tuple[Array, Array]:
    nothing = namespace(mean).zeros_like(mean)
    return nothing + value, nothing


@compiled
def _gamma_quantile(dispersion: Array, z: float) -> tuple[Array, Array]:
    """The level and slope for the CUSUM of gamma variables, at the Gaussian quantile z."""
    xp = namespace(dispersion)
    variance = xp.maximum(dispersion, GAUSSIAN_DISPERSION)
    return z * xp.sqrt(variance), (z * z - 1) / 3 * variance


@compiled
def _interpolated(X: Array, sign: Array, table: Array) -> tuple[Array, Array]:
    xp, n = namespace(X), X.shape[0]
    variance, covariance = (pair_products(X, sign, 0, n, lag) for lag in (0, 1))
    coefficient = covariance / xp.where(variance > 0, variance, xp.inf)
    widest, knots = COEFFICIENT_ANGLES[-1], len(COEFFICIENT_ANGLES)
    angle = xp.asin(between(coefficient, -math.sin(widest), math.sin(widest)))
    place = xp.reshape((angle + widest) / (2 * widest) * (knots - 1), (-1,))
    knot = between(xp.floor(place), 0.0, knots - 2.0)
    below, above = (xp.take(table, xp.astype(knot + k, xp.int32)) for k in (0, 1))
    level = xp.reshape(below + (place - knot) * (above - below), sign.shape)
    return level, xp.zeros_like(level)
