"""Each segment's coefficients and standard errors, once the changes are known. On the host."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from cpbackend.backend import Array, like, namespace, pad, prefix_sum
from cpbackend.methods.regression.least_squares import Fits
from cpbackend.methods.regression.penalised import FusedRegression
from cpbackend.methods.regression.penalties import Lasso
from cpbackend.methods.regression.sample import Sample


@dataclass(frozen=True)
class Model:
    coefficients: Array  #: (K + 1, q)
    standard_errors: Array  #: (K + 1, q); NaN where the data give none
    rss: float
    converged: bool = True


def separate_fits(data: Sample, points: Sequence[int]) -> Model:
    """Ordinary least squares in each segment, with the segment's own residual variance."""
    fits, freedom = _segments(data, points)
    xp = namespace(freedom)
    variances = (fits.rss / freedom)[:, None] * xp.sum(fits.inverse_root**2, axis=-1)
    known = fits.identified & (freedom > 0)[:, None]
    errors = xp.where(known, xp.sqrt(variances), xp.nan)
    return Model(fits.coefficients, errors, float(xp.sum(fits.rss)))


def sparse_fit(data: Sample, points: Sequence[int]) -> Model:
    """Least squares on the coefficients and steps that Shi, Wu and Jin's (14) selects.

    The segments are the blocks, the first estimates are theirs, and BIC chooses λ = γ.
    """
    fits, freedom = _segments(data, points)
    xp = namespace(freedom)
    rss = float(xp.sum(fits.rss))
    variance = max(rss, float(xp.sum(fits.rounding))) / max(float(xp.sum(freedom)), 1) or 1.0
    sigma, price = math.sqrt(variance), math.log(data.n)

    # In units of the first estimates the weights are all one, and λ is a threshold on t².
    grams, levels = fits.root.mT @ fits.root, fits.coefficients / sigma
    first = levels - pad(levels, 1, axis=0)[:-1, :]
    problem = FusedRegression(grams, (grams @ levels[..., None])[..., 0])
    weights = 1 / xp.maximum(xp.abs(first), 1e-3 / math.sqrt(data.n))

    def excess_rss(theta: Array) -> float:
        return float(xp.sum((fits.root @ (prefix_sum(theta, 0) - levels)[..., None]) ** 2))

    path = [problem.solve(Lasso(price * 2.0**k, weights), problem.at(first)) for k in range(-4, 4)]
    refits = (problem.least_squares(solution.theta != 0).theta for solution in path)
    theta = min(refits, key=lambda t: excess_rss(t) + price * int(xp.count_nonzero(t)))

    rss += variance * excess_rss(theta)
    unit_errors, rank = _unit_errors(fits, theta != 0)
    errors = unit_errors * (math.sqrt(rss / (data.n - rank)) if data.n > rank else math.nan)
    return Model(sigma * prefix_sum(theta, 0), errors, rss, all(s.converged for s in path))


def _segments(data: Sample, points: Sequence[int]) -> tuple[Fits, Array]:
    """The fits, and their residual degrees of freedom."""
    segments = list(pairwise([0, *points, data.n]))
    fits = data.fit(segments)
    return fits, like([stop - start for start, stop in segments], fits.rss) - fits.rank


def _unit_errors(fits: Fits, support: Array) -> tuple[Array, int]:
    """The standard errors, for noise of variance one, of the fit on ``support``, and its rank."""
    xp = namespace(support)
    count, q = support.shape
    segment, predictor = xp.nonzero(support)
    if segment.shape[0] == 0:
        return xp.zeros((count, q)), 0
    # Which of the selected steps add up to each segment's coefficient: (K + 1, q, selected).
    sums = (xp.arange(count)[:, None, None] >= segment) & (xp.arange(q)[:, None] == predictor)
    design = xp.reshape(fits.root @ sums, (count * q, -1))
    norms = xp.linalg.vector_norm(design, axis=0)
    norms = xp.where(norms > 0, norms, 1.0)  # a predictor may be zero after its step
    _, singular, Vt = xp.linalg.svd(design / norms, full_matrices=False)
    kept = singular > 1e-10
    loadings = (sums / norms) @ Vt.mT
    errors = xp.linalg.vector_norm(loadings[..., kept] / singular[kept], axis=-1)
    lost = xp.sum(loadings[..., ~kept] ** 2, axis=-1) > 1e-10 * xp.sum(loadings**2, axis=-1)
    return xp.where(lost, xp.nan, errors), int(xp.count_nonzero(kept))
