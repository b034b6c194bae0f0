"""Two adjacent stretches of time, and what separating them gains."""

from collections.abc import Callable
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, namespace, pad, prefix_sum
from cpbackend.backend.rows import rows_at

#: Up to this many rows, a product with an n-column matrix beats running sums.
_SHORT = 512


class Windows(NamedTuple):
    """Comparisons of rows ``[start, split)`` with ``[split, stop)``: three integer vectors."""

    start: Array
    split: Array
    stop: Array

    def holds(self, rows: int) -> Array:
        """Whether both sides have at least this many rows."""
        return (self.split - self.start >= rows) & (self.stop - self.split >= rows)

    def within(self, reach: Array | int) -> "Windows":
        """The windows cut to ``reach`` rows on either side."""
        xp, split = namespace(self.split), self.split
        return Windows(
            xp.maximum(split - reach, self.start), split, xp.minimum(split + reach, self.stop)
        )

    def at(self, index: Array) -> "Windows":
        """The windows with these numbers."""
        return Windows(*(rows_at(rows, index) for rows in self))

    def sides(self, beside: Array) -> tuple[Array, Array]:
        """The two lengths as floating columns. An empty side counts as one row."""
        xp = namespace(beside)
        left, right = self.split - self.start, self.stop - self.split
        return (
            astype(xp.maximum(left, 1), beside.dtype)[:, None],
            astype(xp.maximum(right, 1), beside.dtype)[:, None],
        )

    def totals(self, sums: Array) -> tuple[Array, Array]:
        """The sums over each side, from the `running_sums` of some columns."""
        start, split, stop = (rows_at(sums, index) for index in self)
        return split - start, stop - split

    def shifts(self, sums: Array) -> Array:
        """Each column's mean on the later side less its mean on the earlier one."""
        (left, right), (before, after) = self.sides(sums), self.totals(sums)
        return after / right - before / left

    def contrasts(self, sums: Array) -> Array:
        """The `shifts`, scaled to have the variance of one value of white noise."""
        (left, right), (before, after) = self.sides(sums), self.totals(sums)
        weight = namespace(sums).sqrt(left * right / (left + right))
        return after * (weight / right) - before * (weight / left)

    def gains(self, sums: Array) -> Array:
        """The fall in each column's sum of squares when the sides get their own means."""
        contrasts = self.contrasts(sums)
        return contrasts * contrasts


def of_running_sums(linear: Callable[[Array], Array], values: Array) -> Array:
    """``linear(running_sums(values))``: for many short columns, as one matrix product."""
    n, width = values.shape
    if n > min(_SHORT, width // 2):
        return linear(running_sums(values))
    earlier = arange(0, n, values) < arange(0, n + 1, values)[:, None]
    return linear(astype(earlier, values.dtype)) @ values


def running_sums(values: Array) -> Array:
    """Row i is ``sum(values[:i])``, for ``i = 0, ..., n``."""
    return pad(prefix_sum(values, 0), 1, axis=0)


def local_means(values: Array, reach: int) -> tuple[Array, Array]:
    """Means over the rows within ``reach`` of each row, and the numbers of those rows."""
    xp, n = namespace(values), values.shape[0]
    rows, sums = arange(0, n, values), running_sums(values)
    start, stop = xp.maximum(rows - reach, 0), xp.minimum(rows + (reach + 1), n)
    counts = astype(stop - start, values.dtype)[:, None]
    return (rows_at(sums, stop) - rows_at(sums, start)) / counts, counts


def reaches(shortest: int, n: int) -> list[int]:
    """Lengths for the sides of a window, doubling until one spans the series."""
    lengths = [shortest]
    while lengths[-1] < n:
        lengths.append(2 * lengths[-1])
    return lengths


def stride(reach: int, n: int) -> int:
    """A spacing of splits at which windows of this ``reach`` miss little between them."""
    return max(1, min(reach // 4, n // 16))


def between_neighbours(points: Array, n: int) -> Windows:
    """For each change, the two segments that it separates."""
    bounds = bounds_of(points, n)
    return Windows(bounds[:-2], points, bounds[2:])


def inside_segments(splits: Array, points: Array, n: int) -> Windows:
    """For each of ``splits``, the two parts of the segment that it would cut."""
    xp, bounds = namespace(points), bounds_of(points, n)
    segment = xp.searchsorted(points, splits, side="right")
    return Windows(rows_at(bounds, segment), splits, rows_at(bounds[1:], segment))


def segment_of_rows(points: Array, n: int) -> Array:
    """For each row, the number of the sorted change ``points`` at or before it."""
    return namespace(points).searchsorted(points, arange(0, n, points), side="right")


def residuals_of_means(values: Array, points: Array) -> Array:
    """``values`` less the mean of each segment."""
    xp, n = namespace(points), values.shape[0]
    bounds = bounds_of(points, n)
    sums = xp.diff(rows_at(running_sums(values), bounds), axis=0)
    means = sums / astype(xp.maximum(xp.diff(bounds), 1), sums.dtype)[:, None]
    return values - xp.take(means, segment_of_rows(points, n), axis=0)


def bounds_of(points: Array, n: int) -> Array:
    """``0, *points, n``. Unused slots of ``points`` hold n, and so make empty segments."""
    return pad(pad(points, 1), 0, 1, value=n)
