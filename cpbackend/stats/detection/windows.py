"""Two adjacent stretches of time, and what separating them gains."""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, namespace, pad, prefix_sum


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

    def sides(self, beside: Array) -> tuple[Array, Array]:
        """The two lengths as floating columns. An empty side counts as one row."""
        xp = namespace(beside)
        left, right = self.split - self.start, self.stop - self.split
        return (
            astype(xp.maximum(left, 1), beside.dtype)[:, None],
            astype(xp.maximum(right, 1), beside.dtype)[:, None],
        )

    def lever(self, beside: Array) -> Array:
        """The gain that a line of slope one would bring, as a column."""
        left, right = self.sides(beside)
        return left * right * (left + right) / 4

    def totals(self, sums: Array) -> tuple[Array, Array]:
        """The sums over each side, from the `running_sums` of some columns."""
        start, split, stop = (namespace(sums).take(sums, index, axis=0) for index in self)
        return split - start, stop - split

    def shifts(self, sums: Array) -> Array:
        """Each column's mean on the later side less its mean on the earlier one."""
        (left, right), (before, after) = self.sides(sums), self.totals(sums)
        return after / right - before / left

    def gains(self, sums: Array) -> Array:
        """The fall in each column's sum of squares when the sides get their own means."""
        (left, right), (before, after) = self.sides(sums), self.totals(sums)
        weight = namespace(sums).sqrt(left * right / (left + right))
        contrast = after * (weight / right) - before * (weight / left)
        return contrast * contrast


def running_sums(values: Array) -> Array:
    """Row i is ``sum(values[:i])``, for ``i = 0, ..., n``."""
    return pad(prefix_sum(values, 0), 1, axis=0)


def reaches(shortest: int, n: int) -> list[int]:
    """Lengths for the sides of a window, doubling until one spans the series."""
    lengths = [shortest]
    while lengths[-1] < n:
        lengths.append(2 * lengths[-1])
    return lengths


def grid(reach: int, n: int, beside: Array) -> Array:
    """Splits close enough that windows of this ``reach`` miss little between them."""
    stride = max(1, min(reach // 4, n // 16))
    return stride * arange(1, -(-n // stride), beside)


def between_neighbours(points: Array, n: int) -> Windows:
    """For each change, the two segments that it separates."""
    bounds = bounds_of(points, n)
    return Windows(bounds[:-2], points, bounds[2:])


def inside_segments(splits: Array, points: Array, n: int) -> Windows:
    """For each of ``splits``, the two parts of the segment that it would cut."""
    xp, bounds = namespace(points), bounds_of(points, n)
    segment = xp.searchsorted(points, splits, side="right")
    return Windows(xp.take(bounds, segment), splits, xp.take(bounds, segment + 1))


def segment_of_rows(points: Array, n: int) -> Array:
    """For each row, the number of the sorted change ``points`` at or before it."""
    return namespace(points).searchsorted(points, arange(0, n, points), side="right")


def bounds_of(points: Array, n: int) -> Array:
    """``0, *points, n``. Unused slots of ``points`` hold n, and so make empty segments."""
    return pad(pad(points, 1), 0, 1, value=n)
