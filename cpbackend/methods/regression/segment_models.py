"""Each segment's coefficients and standard errors, once the changes are known. On the host."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from cpbackend.backend import Array, like, namespace, pad, prefix_sum, replaced
from cpbackend.methods.regression.design import Design, Fit
from cpbackend.methods.regression.inference import Noise, coefficients
from cpbackend.methods.regression.penalised import FusedRegression
from cpbackend.methods.regression.penalties import Lasso
from cpbackend.methods.regression.sample import Sample


@dataclass(frozen=True)
class Model:
    coefficients: Array  #: (K + 1, q)
    standard_errors: Array  #: (K + 1, q); NaN where the data give none
    rss: float
    converged: bool = True


def model_of(fit: Fit, noise: Noise, layout: Array = None) -> Model:
    """The sums of the fit's coefficients that ``layout``, by default `Fit.layout`, lists."""
    xp, (block,) = namespace(fit.rss), fit.spans
    layout = fit.layout() if layout is None else layout
    sums = xp.reshape(layout, (layout.shape[0] * layout.shape[1], -1))
    errors = noise.errors(fit, block, block.influence @ sums.mT)
    errors = xp.reshape(xp.where(block.is_lost(sums), xp.nan, errors), layout.shape[:2])
    errors = xp.where(fit.spare[0, :, None] > 0.5, errors, xp.nan)
    return Model(layout @ coefficients(fit)[0][0, :, 0], errors, float(fit.rss))


def separate_fits(segments: Sequence[Fit], noise: Noise) -> Model:
    """Least squares in each segment, with the segment's own noise."""
    fits = [model_of(segment, noise) for segment in segments]
    parts = zip(*((fit.coefficients, fit.standard_errors) for fit in fits), strict=True)
    levels, errors = map(namespace(segments[0].rss).concat, parts)
    return Model(levels, errors, sum(fit.rss for fit in fits))


def sparse_fit(data: Sample, design: Design, points: Sequence[int], noise: Noise) -> Model:
    """Least squares on the coefficients and steps that Shi, Wu and Jin's (14) selects.

    The segments are the blocks, the first estimates are theirs, and BIC chooses λ = γ.
    """
    edges = [0, *points, data.n]
    fits = data.fit(list(pairwise(edges)))
    xp, freedom = namespace(fits.rss), max(data.n - float(fits.rank.sum()), 1)
    variance = float(max(fits.rss.sum(), fits.rounding.sum())) / freedom or 1.0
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

    segment, predictor = xp.nonzero(theta)
    steps = design.own[..., predictor] * (xp.arange(data.n)[:, None] >= xp.asarray(edges)[segment])
    # Which of the selected steps add up to each segment's coefficient: (K + 1, q, selected).
    later = xp.arange(len(points) + 1)[:, None, None] >= segment
    layout = like(later & (xp.arange(data.q)[:, None] == predictor), theta)
    model = model_of(Fit(replaced(design, fixed=steps, own=steps[..., :0]), []), noise, layout)
    return replace(model, converged=all(solution.converged for solution in path))
