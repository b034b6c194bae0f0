"""Panels of sequences of the form level times squared noise, as binary segmentation sees them."""

from abc import ABC, abstractmethod
from math import isqrt

from cpbackend.backend import (
    Array,
    astype,
    between,
    compiled,
    map_columns,
    namespace,
    prefix_sum,
    wide_float,
)
from cpbackend.backend.ranges import Index, window

#: The relative variance of a squared Gaussian. Serial dependence can only add to it.
GAUSSIAN_DISPERSION = 2.0


def dispersion_of_zeros(rows: Array, n: Index) -> Array:
    """The least dispersion at which chance runs of zeros pass for no change, for each column.

    With a share s of zeros, a run of u has probability ``s ** u``. At the Gaussian quantile z it
    exceeds a threshold once ``u > z ** 2 * dispersion / 9``, and should be as rare as
    ``exp(-z ** 2 / 2)`` by then. ``rows`` are n rows, possibly followed by zeros.
    """
    xp = namespace(rows)
    share = 1 - xp.sum(xp.astype(rows != 0, rows.dtype), axis=0) / n
    mixed = (share > 0) & (share < 1)
    return xp.where(mixed, -4.5 / xp.log(xp.where(mixed, share, 0.5)), 0.0)


def column_shares(rows: Array) -> Array:
    """Each column over its sum, so that its squares neither overflow nor vanish."""
    xp = namespace(rows)
    total = xp.sum(rows, axis=0)
    return rows / xp.where(total > 0, total, 1.0)


def mean_squared_level(shares: Array, n: Index, gap: Index, width: Index) -> Array:
    """Each column's mean squared level, for n rows possibly followed by zeros. It is positive.

    A row is multiplied by the mean of ``width`` rows that start after a ``gap``. Unlike the squared
    mean this follows a change of level, and unlike the mean square it ignores an outlier.
    """
    xp, size, count = namespace(shares), shares.shape[0], n - gap - width
    sums = prefix_sum(shares)
    low, high = (window(sums, k, k + count, size) for k in (gap, gap + width))
    products = xp.sum(shares[: low.shape[0], :] * (high - low), axis=0) / width / count
    least = xp.sum(shares * shares, axis=0) / n / n
    return xp.maximum(products, least) + xp.finfo(shares.dtype).smallest_normal


class Sequences(ABC):
    """A grid of non-negative sequences; see `cpbackend.methods.sbs.sparsified`."""

    #: ``(n, p)``. Row t belongs to time t.
    values: Array
    #: The half-open range of the rows that hold data.
    span: tuple[int, int]
    #: Whether the sequences are squared contrasts of pairs of columns, rather than the columns.
    paired: bool

    @property
    def count(self) -> int:
        """The number of sequences."""
        p = self.values.shape[1]
        return p * (p + 1) // 2 if self.paired else p

    @abstractmethod
    def means(self, start: int, stop: int, sign: Array = None) -> tuple[Array, Array]:
        """Each sequence's sign, unless it is given, and its mean on a segment.

        Without a ``sign``, the mean of a sequence that should be left out is zero.
        """

    @abstractmethod
    def dispersions(self, start: int, stop: int, sign: Array, mean: Array) -> Array:
        """Each sequence's long-run variance over its squared mean, little moved by changes."""


class Columns(Sequences):
    """The columns of a non-negative panel."""

    paired = False

    def __init__(self, Y: Array) -> None:
        self.values, self.span = Y, (0, Y.shape[0])

    def means(self, start: int, stop: int, sign: Array = None) -> tuple[Array, Array]:
        return map_columns(_column_means, self.values, start, stop)

    def dispersions(self, start: int, stop: int, sign: Array, mean: Array) -> Array:
        return map_columns(_column_dispersions, self.values, start, stop, isqrt(stop - start))


@compiled
def _column_means(Y: Array, start: Index, stop: Index) -> tuple[Array, Array]:
    xp = namespace(Y)
    rows = window(Y, start, stop, Y.shape[0])
    mean = astype(
        xp.sum(rows, axis=0, keepdims=True, dtype=wide_float(Y)) / (stop - start), Y.dtype
    )
    return xp.zeros_like(mean), mean


@compiled
def _column_dispersions(Y: Array, start: Index, stop: Index, width: Index) -> Array:
    """The relative variance times the sum of the autocorrelations, geometric from lag 2 on."""
    xp, n = namespace(Y), stop - start
    rows = window(Y, start, stop, Y.shape[0])
    shares = column_shares(rows)
    squared_level = mean_squared_level(shares, n, width // 2, width)

    def covariance(lag: int) -> Array:
        products = xp.sum(shares[: shares.shape[0] - lag, :] * shares[lag:, :], axis=0)
        return products / n / squared_level - 1

    variance = xp.maximum(covariance(0), GAUSSIAN_DISPERSION)
    first, second = (between(covariance(lag) / variance, 0.0, 0.98) for lag in (1, 2))
    dependence = 1 + 2 * first + 2 * second / (1 - xp.sqrt(second))
    return xp.maximum(variance * dependence, dispersion_of_zeros(rows, n))[None, :]
