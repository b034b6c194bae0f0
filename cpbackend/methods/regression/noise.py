"""The variance of a weighted sum of a regression's errors, when they need not be white.

The robust estimate takes the errors as an autoregression ``A(L) e = u``, whose innovations may have
any variance at each row and any covariance across series. Then ``Σ h[t] e[t] = Σ g[t] u[t]``, with
g the weights h filtered backwards by ``1 / A``, and the terms are uncorrelated (West 1997).
"""

import math
from itertools import pairwise
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, between, cond, namespace, pad, prefix_sum
from cpbackend.methods.regression.design import Fit, span

#: The t² that admits each lag: a test at 10% for the first, and about Schwarz's for the others.
_ADMITTED = (2.7, 6.0, 6.0, 6.0)
#: The most factors that have an autoregression apart from the rest of a panel.
_FACTORS = 3
#: A guard against a unit root, as in Andrews and Monahan (1992).
MOST_PERSISTENT = 0.97


class Autoregression(NamedTuple):
    innovations: Array  #: ``(g, n, r)``
    polynomial: Array  #: the coefficients of A
    uncertainty: Array  #: the variance of the log of the long-run variance, from estimating A

    def weights(self, h: Array) -> Array:
        """g for each column of h."""
        xp, n = namespace(h), h.shape[1]
        size = 2 ** (n + 256).bit_length()  # room for the filter to die out before it wraps round

        def filtered() -> Array:
            response = xp.conj(xp.fft.rfft(self.polynomial, n=size))[:, None]
            return xp.fft.irfft(xp.fft.rfft(h, n=size, axis=1) / response, n=size, axis=1)[:, :n, :]

        return cond(self.uncertainty > 0, filtered, lambda: h)


def autoregression(errors: Array, seen: Array) -> Autoregression:
    """One autoregression for all series, by Burg's recursion on the lags that are significant."""
    xp = namespace(errors)
    forward, backward, uncertainty = errors, errors, 0.0
    polynomial, tiny = xp.ones_like(errors[0, :1, 0]), float(xp.finfo(errors.dtype).smallest_normal)
    seen_before = _lagged(seen)
    for admitted in _ADMITTED:
        backward = _lagged(backward) * seen
        products = xp.sum(xp.vecdot(forward, backward), axis=0)
        squares = xp.vecdot(forward, forward) * seen_before[..., 0] + xp.vecdot(backward, backward)
        total, scale = xp.sum(products), xp.sum(squares) / 2 + tiny
        partial = between(total / scale, -MOST_PERSISTENT, MOST_PERSISTENT)
        variance = xp.sum(((products - partial * xp.sum(squares, axis=0) / 2) / scale) ** 2)
        is_admitted = astype(partial**2 > admitted * variance, errors.dtype)
        partial = partial * is_admitted
        uncertainty = uncertainty + is_admitted * 4 * variance / (1 - partial) ** 2
        forward, backward = forward - partial * backward, backward - partial * forward
        polynomial = pad(polynomial, after=1)
        polynomial = polynomial - partial * xp.flip(polynomial)
    return Autoregression(forward, polynomial, uncertainty)


def _lagged(x: Array) -> Array:
    return pad(x[:, :-1, :], before=1, axis=1)


def by_row(x: Array) -> Array:
    """``(g, n, ...)`` as a matrix with a row for each time."""
    xp = namespace(x)
    return xp.reshape(xp.moveaxis(x, 1, 0), (x.shape[1], -1))


class Sums(NamedTuple):
    """The sums ``hᵀ e`` for m columns of weights h: of each series, or pooled over all."""

    terms: Array  #: ``(n, sums)``, uncorrelated from row to row
    variances: Array  #: ``(n, m)``, what each row adds to each column's sums
    expected: Array  #: ``(n,)``, what the predictors lead one to expect of each row's total
    inflation: Array  #: of the variance, by serial correlation alone


class RobustNoise:
    """The errors of a fit as a sum of autoregressions: of a panel's factors, and of the rest."""

    def __init__(self, fit: Fit) -> None:
        self.xp = xp = namespace(fit.residuals)
        errors, seen = fit.residuals, fit.design.seen
        self.parts = [autoregression(errors, seen)]
        g, n, r = errors.shape
        if count := min(_FACTORS, g * r // 2, n):
            # Factors of the innovations, since those of the errors are persistent by selection.
            rows = by_row(self.parts[0].innovations)
            largest = xp.argsort(xp.vecdot(rows, rows))[-count:]
            loadings = xp.take(rows, largest, axis=0).mT
            for _ in range(3):  # subspace iteration
                loadings = xp.linalg.qr(rows.mT @ (rows @ loadings))[0]
            factors = xp.reshape(by_row(errors) @ loadings @ loadings.mT, (n, g, r))
            factors = xp.moveaxis(factors, 0, 1) * seen
            self.parts = [autoregression(part, seen) for part in (factors, errors - factors)]
        self._fit = fit

    def sums(self, h: Array, pooled: bool) -> Sums:
        xp, terms, hidden, expected, steady = self.xp, 0.0, 0.0, 0.0, 0.0
        leverage = self._fit.leverage
        for part in self.parts:
            g, u = part.weights(h) * self._fit.design.seen, part.innovations
            terms = terms + g[..., None] * u[..., None, :]
            usual, extra = self._variances(xp.vecdot(u, u)[..., None])
            # What fitting takes from the square of a residual is made up from the model.
            hidden = hidden + xp.sum(g**2 * (leverage * (usual + (2 - leverage) * extra)), axis=0)
            expected = expected + xp.sum(g**2 * (usual + extra), axis=(0, 2))
            steady = steady + xp.sum(g**2) * xp.sum(u**2)
        terms = xp.sum(terms, axis=0, keepdims=True) if pooled else terms
        variances = xp.sum(xp.vecdot(terms, terms), axis=0) + hidden
        white = xp.sum(h**2) * (self._fit.rss + self._fit.design.rounding)
        return Sums(by_row(terms), variances, expected, steady / xp.maximum(white, 1e-30))

    def _variances(self, squares: Array) -> tuple[Array, Array]:
        """Each group's mean variance, and what is added at rows whose predictors are extreme."""
        xp, seen, far = self.xp, self._fit.design.seen, self._fit.unbroken.leverage

        def ratio(a: Array, b: Array, floor: float) -> Array:
            return xp.sum(a, axis=1, keepdims=True) / (xp.sum(b, axis=1, keepdims=True) + floor)

        far = far - seen * ratio(far, seen, 1e-9)
        slope = xp.maximum(ratio(squares * far, far**2, 1e-9), 0.0)
        return ratio(squares, seen - self._fit.leverage, 1e-3), slope * xp.maximum(far, 0.0)

    def uncertainty(self) -> Array:
        """`Autoregression.uncertainty` of the sum, whose parts count by their long-run variance."""
        xp = self.xp
        sizes = [xp.sum(p.innovations**2) / xp.sum(p.polynomial) ** 2 for p in self.parts]
        total = sum(sizes) + float(xp.finfo(sizes[0].dtype).smallest_normal)
        return sum(p.uncertainty * (s / total) ** 2 for p, s in zip(self.parts, sizes, strict=True))


def looks_white(residuals: Array, basis: Array) -> bool:
    """Whether one series of errors, ``(1, n, 1)``, shows no serial correlation or uneven variance.

    The squares are tested, each at about 1%, for their kurtosis, for their dependence on the
    leverage and on the span of ``basis``, ``(1, n, q)``, and by their CUSUM for a change over time.
    """
    xp, (_, n, q) = namespace(residuals), basis.shape
    if float(autoregression(residuals, xp.ones_like(residuals)).uncertainty) > 0:
        return False
    squares = residuals[0, :, 0] ** 2
    excess = (squares / xp.mean(squares) - 1) / math.sqrt(2)  # of variance one, if they are normal
    leverage = xp.vecdot(basis, basis)[0, :] - xp.sum(basis**2) / n
    return not (
        float(xp.mean(excess**2)) > 1 + 3 * math.sqrt(6 / n)
        or float(excess @ leverage) ** 2 > 6.63 * float(leverage @ leverage) + 1e-9
        or float(xp.sum((excess @ basis) ** 2)) > q + 3.5 * math.sqrt(2 * q)
        or float(xp.max(xp.abs(prefix_sum(excess, 0)))) > 1.628 * math.sqrt(n)
    )


def hac(fit: Fit, h: Array, prewhiten: bool) -> Array:
    """The covariance of ``hᵀ e``, for h of shape ``(n, m)``, as in Bai and Perron (2003).

    Each segment has Andrews' (1991) quadratic spectral kernel, with his bandwidth for an AR(1),
    after Andrews and Monahan's VAR(1) if it has four rows for each coefficient of that.
    """
    xp, design, total = namespace(h), fit.design, 0.0
    X = xp.concat([design.fixed, design.own], axis=-1)
    for start, stop in pairwise(fit.edges):
        basis = span(X[:, start:stop, :], design.eps).basis[0, ...]
        basis, e = basis[:, xp.any(basis != 0, axis=0)], fit.residuals[0, start:stop, :]
        n, q = basis.shape
        scores, mixing = basis * e, basis.mT @ h[start:stop, :]
        if prewhiten and n > 4 * q:
            slopes = xp.linalg.pinv(scores[:-1, :]) @ scores[1:, :]
            scores = scores[1:, :] - scores[:-1, :] @ slopes
            mixing = xp.linalg.pinv(xp.eye(q) - slopes) @ mixing
        # The scores of the constant set the bandwidth, which is then free of the predictors' units.
        lead, rows = scores @ xp.sum(basis, axis=0), scores.shape[0]
        rho = float(lead[1:] @ lead[:-1]) / (float(lead[:-1] @ lead[:-1]) or 1.0)
        bandwidth = 1.3221 * (4 * rho**2 / (1 - min(rho, MOST_PERSISTENT)) ** 4 * rows) ** 0.2
        x = 6 * math.pi / 5 * arange(1, rows, h, h.dtype) / max(bandwidth, 1e-3)
        kernel = pad(3 * (xp.sin(x) / x - xp.cos(x)) / x**2, before=1, value=0.5)
        spectrum = xp.fft.rfft(scores, n=2 * rows, axis=0)
        spectrum = spectrum * xp.fft.rfft(kernel, n=2 * rows)[:, None]
        half = mixing.mT @ scores.mT @ xp.fft.irfft(spectrum, axis=0)[:rows, :] @ mixing
        total = total + (half + half.mT) * n / max(rows - q, 1)
    return total
