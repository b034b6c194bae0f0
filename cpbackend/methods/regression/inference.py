"""What is said of a fit's changes: tests, intervals for their dates, and standard errors."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cpbackend.backend import Array, arange, between, namespace
from cpbackend.methods.regression.costs import split_profile
from cpbackend.methods.regression.design import Fit, Span, span
from cpbackend.methods.regression.noise import RobustNoise, autoregression, hac

NOISES = ("auto", "white", "robust", "hac")
#: Nodes of the midpoint rule in `Test.pvalue`.
_NODES = 8
#: The 97.5% point of Bai's (1997) law, as a cubic in the log of the chance that the date errs to
#: that side. ``tests/test_regression_inference.py`` holds it to his formula.
_REACH = (11.963, 0.1455, -1.9624, -0.3082)
#: What the variance of the other rows counts for, in rows: see ``bench.study_regression_noise``.
_PRIOR_ROWS = 6
#: The greater of two exponential heights of mean 2 is below this with a chance of 95%.
_ACCEPTED = -2 * math.log(1 - math.sqrt(0.95))


class Test(NamedTuple):
    """A test of given changes against none."""

    statistic: Array  #: Wald's, whose mean is the number of steps in coefficients if there are none
    level: Array  #: the value of a χ² variable that is as rare
    freedom: Array  #: of that variable
    signal: Array  #: the share of the statistic that is not its mean

    def pvalue(self, n: int, margin: int) -> Array:
        """`search_tail` in arrays, with Stirling's formula and the Mills ratio of the χ² law."""
        xp, a = namespace(self.level), self.freedom / 2
        mode = a + xp.sqrt(a)
        x = xp.maximum(self.level / 2, mode)
        density = xp.exp(a * xp.log(x / a) - (x - a) - 1 / (12 * a)) * xp.sqrt(a / (2 * math.pi))
        step = math.log((n - margin + 0.5) / (margin - 0.5)) / _NODES
        nodes = xp.cosh((arange(0, _NODES, a, a.dtype) + 0.5) * step / 2)
        overshoot = 2 * (1 - a / x) * xp.sqrt(2 * x / n) * nodes
        length = 2 * step * xp.sum(1 / (1 + 0.583 * overshoot + overshoot**2 / 4))
        tail = density * (1 / (x - a + 1) + (1 - a / x) * length)
        return xp.where(x > mode, xp.minimum(tail, 1.0), 1.0)


@dataclass(frozen=True)
class Noise:
    """What is assumed of the errors: "white", "robust" or "hac"."""

    kind: str
    prewhiten: bool = True
    is_checked: bool = False  #: whether "white" is what "auto" found, and not what was asked for

    @property
    def allowance(self) -> float:
        """A factor on p-values, since a date that was chosen to fit the noise hides some of it from
        the robust estimate. ``bench.study_regression_noise`` checks it.
        """
        return 1.5 if self.kind == "robust" else 1.0

    def test(self, fit: Fit) -> Test:
        xp, design = namespace(fit.rss), fit.design
        gain = xp.maximum(fit.unbroken.rss - fit.rss - design.rounding, 0.0)
        count = xp.maximum(fit.unbroken.freedom - fit.freedom, 1.0)
        freedom = xp.maximum(fit.freedom, 1.0)
        mean = count * xp.maximum(fit.rss, design.rounding) / freedom
        shape, shift = count, 0.0
        if self.kind == "robust":
            mean, shape, shift, freedom = _robust_law(fit, count)
        statistic = count * gain / mean
        if self.kind == "hac" and fit.rss > design.rounding:
            later = fit.spread(design.own)[..., design.own.shape[-1] :]
            h = span(later, design.eps, after=fit.unbroken.spans[0]).basis[0, ...]
            scores = h.mT @ fit.unbroken.residuals[0, :, 0]
            wald = scores @ xp.linalg.pinv(hac(fit, h, self.prewhiten)) @ scores
            statistic = level = wald * freedom / design.n
        else:
            f = xp.maximum(statistic / count - shift, 1e-3) / (1 - shift)
            level = _as_chi2(f, shape, freedom)
        return Test(statistic, level, shape, 1 - count / xp.maximum(statistic, 1.1 * count))

    def interval(self, fit: Fit, test: Test | None = None) -> Array:
        """The 95% interval of the one change of ``fit``.

        As the date moves, the RSS is a random walk with a drift on each side. Bai's (1997) interval
        takes the drift as steady and known, and is for one series under the noise of his papers.
        The other spans the dates that a likelihood ratio test accepts (Eo and Morley 2015).
        """
        xp, (_, point, n) = namespace(fit.rss), fit.edges
        drift, height = self._walk(fit)
        is_plain = fit.design.is_single and self.kind != "robust"
        if is_plain and not self.is_checked:
            log_chance = xp.log(xp.maximum(height / xp.sum(height), 0.025))
            quantile = sum(c * log_chance**k for k, c in enumerate(_REACH))
            early, late = xp.ceil(xp.minimum(quantile * height / drift, n))
            return between(xp.asarray([point - int(late), point + int(early)]), 1, n - 1)
        rss, places = split_profile(fit), arange(1, n, height)
        signal = 1 if is_plain else (test or self.test(fit)).signal
        allowance = _ACCEPTED * xp.max(height) / signal
        accepted = rss <= xp.sum(xp.where(places == point, rss, 0.0)) + allowance
        dates = xp.where(accepted, places, point)
        return xp.stack([xp.min(dates), xp.max(dates)])

    def _walk(self, fit: Fit) -> tuple[Array, Array]:
        """On each side, the drift of the RSS for a row, and a quarter of its variance over that."""
        xp, design = namespace(fit.rss), fit.design
        step: Array = 0.0
        for block, levels in zip((design.own, design.common), coefficients(fit), strict=False):
            q, size = block.shape[-1], levels.shape[1]
            step = step + block @ (levels[:, size - q :, :] - levels[:, size - 2 * q : size - q, :])
        sides = fit.segments * xp.max(design.seen, axis=0)
        rows, tiny = xp.maximum(xp.sum(sides, axis=0), 1.0), design.rounding / design.n
        drift = xp.sum(step**2, axis=(0, 2)) @ sides / rows + tiny
        if self.kind == "white":
            squares = xp.sum(fit.residuals**2, axis=(0, 2)) @ sides
            spread = drift * squares / (xp.sum(design.seen, axis=0)[:, 0] @ sides + tiny)
            spread = spread * design.seen.shape[0] / design.d
        elif self.kind == "hac":
            spread = xp.linalg.diagonal(hac(fit, step[0, ...] * sides, self.prewhiten)) / rows
        else:
            terms = xp.sum(step * fit.residuals, axis=(0, 2))[None, :, None]
            u, polynomial, uncertainty = autoregression(terms, xp.sum(sides, axis=1)[None, :, None])
            spread = u[0, :, 0] ** 2 @ sides / rows / xp.sum(polynomial) ** 2 * (1 + uncertainty)
        return drift, spread / drift + tiny

    def errors(self, fit: Fit, block: Span, h: Array) -> Array:
        """The standard errors of the sums ``hᵀ e`` of one series or of a pooled span: ``(m,)``."""
        xp, design = namespace(h), fit.design
        if self.kind == "hac":
            return xp.sqrt(xp.linalg.diagonal(hac(fit, h[0, ...], self.prewhiten)))
        if self.kind == "robust":
            return xp.sqrt(xp.sum(RobustNoise(fit).sums(h, block.pooled).variances, axis=0))
        squares = xp.sum(fit.residuals**2, axis=(0, 2)) @ fit.segments
        spare = xp.mean(fit.spare, axis=0) * design.d
        variances = fit.segments @ (squares / xp.maximum(spare, 1e-3))
        return xp.sqrt(variances @ xp.sum(h**2, axis=0))


def _as_chi2(f: Array, shape: Array, freedom: Array) -> Array:
    """The value of ``χ²(shape)`` with the deviance that f has under ``F(shape, freedom)``."""
    xp, total = namespace(f), shape + freedom
    above = xp.maximum(f, 1.0)
    deviance = total / shape * xp.log1p(shape * (above - 1) / total) - xp.log(above)
    deviance = xp.maximum(deviance, 1e-12) * freedom / (freedom + 1)  # Bartlett's correction
    x = xp.sqrt(2 * deviance) + 2 * deviance / 3  # to solve x - log(1 + x) = deviance
    x = x + (deviance - x + xp.log1p(x)) * (1 + x) / x
    return shape * xp.minimum(1 + x, f)


def _robust_law(fit: Fit, count: Array) -> tuple[Array, ...]:
    """The law of the gain with no change, as ``mean * (shift + (1 - shift) * F(shape, freedom))``.

    The gain is the squared norm of a sum of independent terms. Its cumulants are traces of the
    powers of their covariance, which the products of distinct terms estimate without bias.
    """
    xp, noise, design, steps = namespace(count), RobustNoise(fit), fit.design, fit.steps()
    sums = [noise.sums(step.basis, step.pooled) for step in steps]
    parts, variances, models, inflations = zip(*sums, strict=True)
    rows, expected = xp.sum(xp.concat(variances, axis=1), axis=1), sum(models)
    tiny = design.rounding / design.n
    mean, terms = xp.maximum(xp.sum(rows), count * tiny), xp.concat(parts, axis=1)
    terms = terms / xp.sqrt(xp.sum(terms**2) + tiny)
    norms, is_long = xp.vecdot(terms, terms), terms.shape[0] > terms.shape[1]
    gram = terms.mT @ terms if is_long else terms @ terms.mT
    paired = xp.vecdot(terms @ gram, terms) if is_long else xp.vecdot(gram, gram)
    distinct = xp.maximum(1 - xp.sum(norms**2), 0.5)
    second = xp.maximum(xp.sum(paired - norms**2) / distinct, 1 / count)
    third = xp.sum(gram @ gram * gram) - 3 * norms @ paired + 2 * xp.sum(norms**3)
    scale = between(third / distinct**3 / second, second, xp.sqrt(second))

    # The mean is an estimate too. If a few rows carry it, they say little of their own variance.
    modelled = xp.sum(expected) + tiny
    crowding = xp.maximum(xp.sum((rows / mean) ** 2) / 3, xp.sum((expected / modelled) ** 2))
    prior = _PRIOR_ROWS * crowding
    mean = mean + xp.maximum(modelled - mean, 0.0) * prior / (1 + prior)
    columns = sum(step.basis.shape[-1] for step in steps)
    sampling = 2 * crowding / (1 + prior) * xp.minimum(second * columns, 1.0)
    # Fitting takes a share of the rows, and more of the variance of persistent errors. It is also
    # a floor to the uncertainty, or the least flaw in the model would alarm a very wide panel.
    times = xp.maximum(xp.sum(xp.max(design.seen, axis=0)), 1.0)
    fitted = (1 + sum(block.basis.shape[-1] for block in fit.spans)) / times
    bias, share = 2 * fitted * xp.maximum(xp.max(xp.stack(inflations)) - 1, 0.0), second / scale
    uncertainty = (sampling + noise.uncertainty() + (fitted + bias / 2) ** 2 / 4) / share**2
    freedom = between(2 / uncertainty, 1.0, xp.maximum(fit.freedom, 1.0))
    return mean * (1 + bias), share / scale, 1 - share, freedom


def coefficients(fit: Fit) -> list[Array]:
    """Those of each span, ``(g, P, r)``: the fixed ones, and then each segment's."""
    own, *pooled = fit.spans
    common = [block.products(block.influence, fit.design.Y) for block in pooled]
    Y = fit.design.Y - sum(fit.spread(fit.design.common) @ beta for beta in common)
    return [own.products(own.influence, Y), *common]
