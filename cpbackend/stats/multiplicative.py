"""Panels of sequences of the form level times squared noise, as binary segmentation sees them."""

from abc import ABC, abstractmethod
from math import isqrt

from cpbackend.backend import (
    Array,
    astype,
    compiled,
    map_columns,
    namespace,
    pad,
    prefix_sum,
    wide_float,
    widen,
)
from cpbackend.backend.windows import Index, window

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


class Sequences(ABC):
    """A grid of non-negative sequences; see `cpbackend.stats.sparsified`."""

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

    def degrees_of_freedom(self, n: int) -> float | None:
        """Those of `dispersions` on n rows, unless its error is small enough to ignore."""
        return None


class Columns(Sequences):
    """The columns of a non-negative panel."""

    paired = False

    def __init__(self, Y: Array) -> None:
        self.values, self.span = Y, (0, Y.shape[0])

    def means(self, start: int, stop: int, sign: Array = None) -> tuple[Array, Array]:
        return map_columns(_column_means, self.values, start, stop)

    def dispersions(self, start: int, stop: int, sign: Array, mean: Array) -> Array:
        return map_columns(_block_dispersions, self.values, start, stop, _block(stop - start))

    def degrees_of_freedom(self, n: int) -> float:
        return 1.5 * n / _block(n) - 2  # those of the overlapping Allan variance


def _block(n: int) -> int:
    return max(1, isqrt(n) // 2)


@compiled
def _column_means(Y: Array, start: Index, stop: Index) -> tuple[Array, Array]:
    xp = namespace(Y)
    rows = window(Y, start, stop, Y.shape[0])
    mean = astype(
        xp.sum(rows, axis=0, keepdims=True, dtype=wide_float(Y)) / (stop - start), Y.dtype
    )
    return xp.zeros_like(mean), mean


@compiled
def _block_dispersions(Y: Array, start: Index, stop: Index, block: Index) -> Array:
    """From ``r = (A - B) / (A + B)`` for the sums A and B of adjacent blocks of m rows.

    If these are gamma with relative variance ``v / m``, the mean of r² is ``v / (v + 2 m)``. As r
    is free of the level and at most 1, a change of any size spoils only the blocks around it.
    """
    xp = namespace(Y)
    rows = window(Y, start, stop, Y.shape[0])
    sums = pad(prefix_sum(widen(rows)), before=1, axis=0)
    count = stop - start - 2 * block + 1
    low, middle, high = (window(sums, k * block, k * block + count, Y.shape[0]) for k in range(3))
    used = high > low
    contrast = xp.where(
        used, ((middle - low) - (high - middle)) / xp.where(used, high - low, 1.0), 0.0
    )
    squares = xp.sum(contrast * contrast, axis=0, keepdims=True)
    rest = xp.sum(xp.astype(used, sums.dtype), axis=0, keepdims=True) - squares
    dispersion = astype(2 * block * squares / xp.where(rest > 1, rest, 1.0), Y.dtype)
    return xp.maximum(dispersion, dispersion_of_zeros(rows, stop - start))
