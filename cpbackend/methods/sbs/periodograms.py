"""Haar periodograms and sign-corrected cross-periodograms, known through p x p products.

With w the wavelet coefficients at one scale, the sequences are ``w[:, j] ** 2`` and, for j < l,
``(w[:, j] - sign[j, l] * w[:, l]) ** 2``: equation 13 of Cho and Fryzlewicz (2015).
"""

from cpbackend.backend import (
    Array,
    arange,
    compiled,
    fori_loop,
    is_traced,
    namespace,
    zeros,
)
from cpbackend.backend.ranges import Index, add_products, window
from cpbackend.backend.threads import single_threaded
from cpbackend.methods.sbs.sequences import (
    GAUSSIAN_DISPERSION,
    Sequences,
    column_shares,
    dispersion_of_zeros,
    mean_squared_level,
)
from cpbackend.stats.windows import local_means, running_sums

#: Autocorrelations are summed to this lag, or over the wavelet's length if that is more.
_LAGS = 8
#: Guards for `without_jumps`. A jump's square is this many times those of the steps within this
#: many rows, which an outlier's is not; and it is this share of all, which a heavy tail's is not.
_JUMP, _NEARBY, _SHARE = 50.0, 8, 0.1


class Periodograms(Sequences):
    """The p (p + 1) / 2 sequences of a multivariate series at one scale, 1 being the finest."""

    paired = True

    def __init__(self, X: Array, scale: int) -> None:
        half = 2 ** (scale - 1)
        self.values = haar_coefficients(without_jumps(X), scale)
        self.span = (half, X.shape[0] - half + 1)
        self._length = 2 * half

    def means(self, start: int, stop: int, sign: Array = None) -> tuple[Array, Array]:
        with single_threaded():  # see `add_products`
            if sign is None:
                return _signs_and_means(self.values, start, stop)
            return sign, pair_products(self.values, sign, start, stop, 0)

    def dispersions(self, start: int, stop: int, sign: Array, mean: Array) -> Array:
        lags = max(1, min(max(_LAGS, self._length), (stop - start) // 4))
        return _dispersions(self.values, sign, mean, start, stop, lags, self._length)


@compiled
def in_own_units(X: Array) -> Array:
    """Each series over its root mean square step, so that neither of a pair drowns the other."""
    xp, X = namespace(X), X / 2 - X[:1, :] / 2
    widest = xp.max(xp.abs(X), axis=0)
    X = X / xp.where(widest > 0, widest, 1.0)  # so that no square overflows or vanishes
    squares = xp.mean(xp.diff(without_jumps(X), axis=0) ** 2, axis=0)
    return X / xp.sqrt(xp.where(squares > 0, squares, 1.0))


@compiled
def without_jumps(X: Array) -> Array:
    """``X`` less those steps in level whose squares would drown every change in variance."""
    xp, steps = namespace(X), X[1:, :] - X[:-1, :]
    shares = column_shares(steps * steps)
    means, rows = local_means(shares, _NEARBY)
    is_lone = shares * (rows - 1) > _JUMP * (means * rows - shares)
    return X - running_sums(xp.where(is_lone & (shares > _SHARE), steps, 0.0))


@compiled
def haar_coefficients(X: Array, scale: Index) -> Array:
    """Row t is ``(sum(X[t : t + h]) - sum(X[t - h : t])) / sqrt(2 h)``.

    Here ``h = 2 ** (scale - 1)``. Rows for which the wavelet would overhang an end are zero.
    """
    xp, n = namespace(X), X.shape[0]
    t, half = arange(0, n, X), 2 ** (scale - 1)

    def rows(x: Array, offset: Index) -> Array:
        return xp.take(x, (t + offset) % n, axis=0)

    # Differences come first, so that the level of a series costs no digits.
    steps = X - rows(X, -half)
    sums = fori_loop(scale - 1, lambda k, sums: sums + rows(sums, 2**k), steps)
    return xp.where(((t >= half) & (t <= n - half))[:, None], sums / (2 * half) ** 0.5, 0.0)


@compiled
def pair_products(x: Array, sign: Array, start: Index, stop: Index, lag: Index) -> Array:
    """The autocovariance about zero of each ``x[:, j] - sign[j, l] * x[:, l]`` on a segment."""
    return _of_pairs(_products(x, start, stop, lag), sign)


def _products(x: Array, start: Index, stop: Index, lag: Index) -> Array:
    """``x[start : stop - lag].T @ x[start + lag : stop]`` over the length of the segment."""
    n, p = x.shape
    if not is_traced(start):
        return x[start : stop - lag, :].T @ x[start + lag : stop, :] / (stop - start)
    size = min(n, max(96, n // 12))

    def add_window(k: Index, total: Array) -> Array:
        first = start + k * size
        return total + window(x, first, stop - lag, size).T @ window(x, first + lag, stop, size)

    count = (stop - lag - start + size - 1) // size
    return fori_loop(count, add_window, zeros((p, p), x)) / (stop - start)


def _of_pairs(products: Array, sign: Array) -> Array:
    xp = namespace(products)
    own = xp.linalg.diagonal(products)
    return own[:, None] + sign * (sign * own - (products + products.T))


@compiled
def _signs_and_means(w: Array, start: Index, stop: Index) -> tuple[Array, Array]:
    xp, (n, p) = namespace(w), w.shape
    products = _products(w, start, stop, 0)
    centre = xp.sum(window(w, start, stop, n), axis=0) / (stop - start)
    index, own = arange(0, p, w), xp.linalg.diagonal(products)
    above, alone = index[:, None] < index, index[:, None] == index
    unit = xp.astype(above, w.dtype)
    sign = xp.where(products < centre[:, None] * centre, -unit, unit)
    mean = _of_pairs(products, sign)
    # A pair with a constant series would only repeat the other, and duplicates leave rounding.
    varies = (own[:, None] > 0) & (own > 0)
    distinct = mean > xp.finfo(w.dtype).eps ** 0.5 * (own[:, None] + own)
    return sign, xp.where((above | alone) & varies & distinct, mean, 0.0)


@compiled
def _dispersions(
    w: Array, sign: Array, mean: Array, start: Index, stop: Index, lags: Index, length: Index
) -> Array:
    """``2 * sum(rho(h) ** 2)`` over all lags h, exact for Gaussian series, and a term for tails."""
    xp = namespace(w)
    variance = xp.where(mean > 0, mean, xp.inf)

    def both_lags(k: Index) -> Array:
        return 2 * (pair_products(w, sign, start, stop, k + 1) / variance) ** 2

    dependence = add_products(both_lags, lags, xp.ones_like(mean))
    rows, n = window(w, start, stop, w.shape[0]), stop - start
    excess = _excess_kurtosis(rows, n, lags, xp.linalg.diagonal(dependence))
    # The coefficients that one outlier moves: 1 for the steps of a walk, ``length`` in white noise.
    reach = xp.maximum(dependence, xp.where(dependence**2 < length, dependence**2, length * 1.0))
    dispersion = GAUSSIAN_DISPERSION * dependence + xp.maximum(excess[:, None], excess) * reach
    least = dispersion_of_zeros(rows, n)
    return xp.maximum(dispersion, xp.minimum(least[:, None], least) * reach)


def _excess_kurtosis(rows: Array, n: Index, lag: Index, dependence: Array) -> Array:
    """Each series' excess kurtosis less one standard error, or zero. Changes hardly add to it."""
    xp, shares = namespace(rows), column_shares(rows * rows)
    kurtosis = xp.sum(shares * shares, axis=0) / n / mean_squared_level(shares, n, lag - 1, lag)
    excess = kurtosis - 3 - xp.sqrt(24 * dependence / n)
    return xp.where(excess > 0, excess, 0.0)
