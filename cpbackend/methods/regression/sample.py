"""A regression's data, which stays on its device and answers questions about windows of rows.

Only a few numbers for each window come to the host, where the search for changes is steered.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from cpbackend.backend import Array, arange, engine, like, namespace, to_numpy, tree_map
from cpbackend.backend.types import Tree
from cpbackend.methods.regression.least_squares import Fits, Splits, fit_windows, split_windows

#: The rows ``start:stop``.
Window = tuple[int, int]

#: Windows are batched at the widths n, n / 4, n / 16, ..., down to this one.
_NARROWEST = 128


class Split(NamedTuple):
    """One window's entry of `Splits`, with the window's length and first row."""

    point: int
    gain: float
    rss: float
    rank: int
    size: int
    start: int


class Sample:
    """Fits and splits of windows of ``series``, ``(q + 1, n)``, the last on the others.

    ``eps`` is the precision of the data, and ``margin`` the fewest rows on a side of a split.
    """

    def __init__(self, series: Array, *, eps: float, margin: int) -> None:
        self.n, self.q = series.shape[1], series.shape[0] - 1
        self.margin = margin
        self._series, self._eps = series, eps
        self._integers = arange(0, 1, series)
        self._fits: dict[tuple[Window, ...], Fits] = {}
        self._splits: dict[Window, Split] = {}

    def fit(self, windows: Sequence[Window]) -> Fits:
        """The regression of each window, on the host in float64."""
        key = tuple(windows)
        if key not in self._fits:
            self._fits[key] = self._each(windows, self._fit)
        return self._fits[key]

    def split(self, windows: Sequence[Window]) -> list[Split]:
        """The best split of each window. No window is searched twice."""
        if new := sorted(set(windows) - self._splits.keys()):
            found = self._each(new, lambda *bounds: self._split(*bounds)[0])
            self._remember(new, found)
        return [self._splits[window] for window in windows]

    def profile(self) -> tuple[Split, Array]:
        """The best split of all the rows, and on the device the gain of each: ``(n - 1,)``."""
        whole = (0, self.n)
        found, gains = self._split(self._indices([0]), self._indices([self.n]), self.n)
        self._remember([whole], tree_map(to_numpy, found))
        return self._splits[whole], gains[0, :-1]

    def _fit(self, starts: Array, stops: Array, width: int) -> Fits:
        return fit_windows(self._series, starts, stops, width=width, eps=self._eps)

    def _split(self, starts: Array, stops: Array, width: int) -> tuple[Splits, Array]:
        margin = self._indices(self.margin)
        return split_windows(self._series, starts, stops, margin, width=width, eps=self._eps)

    def _remember(self, windows: Sequence[Window], found: Splits) -> None:
        fields = (x.tolist() for x in (found.point, found.gain, found.rss, found.rank))
        for (start, stop), point, gain, rss, rank in zip(windows, *fields, strict=True):
            self._splits[start, stop] = Split(point, gain, rss, int(rank), stop - start, start)

    def _each(self, windows: Sequence[Window], kernel: Callable[[Array, Array, int], Tree]) -> Tree:
        """Run a kernel on batches of windows, and join its answers on the host in their order."""
        order: list[int] = []
        parts = []
        for members, count, width in self._batches([stop - start for start, stop in windows]):
            batch = [windows[i] for i in members] + [(0, 0)] * (count - len(members))
            starts, stops = (self._indices(ends) for ends in zip(*batch, strict=True))
            parts.append(kernel(starts, stops, width))
            order += members + [len(windows)] * (count - len(members))
        back = sorted(range(len(order)), key=order.__getitem__)[: len(windows)]

        def join(*leaves: Array) -> Array:
            pieces = [to_numpy(leaf) for leaf in leaves]
            joined = namespace(pieces[0]).concat(pieces)[back]
            return joined.astype(float) if joined.dtype.kind == "f" else joined

        return tree_map(join, *parts)

    def _batches(self, sizes: Sequence[int]) -> Iterator[tuple[list[int], int, int]]:
        """Windows of like size, with the number and the width to pad them to."""
        runner = engine(self._series)
        capacity = runner.block_size // (16 * (self.q + 1))  # rows in a batch

        def ceiling(i: int) -> int:
            width = self.n
            while width // 4 >= max(sizes[i], self.q, _NARROWEST):
                width //= 4
            return width

        for width, group in groupby(sorted(range(len(sizes)), key=sizes.__getitem__), ceiling):
            members = list(group)
            count = max(1, (min(capacity, self.n) if runner.compiles else capacity) // width)
            for first in range(0, len(members), count):
                batch = members[first : first + count]
                if runner.compiles:
                    yield batch, count, width
                else:
                    yield batch, len(batch), max(sizes[batch[-1]], self.q, 2)

    def _indices(self, values: int | Sequence[int]) -> Array:
        return like(values, self._integers)
