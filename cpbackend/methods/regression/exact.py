"""Bai and Perron's (2003) least squares: the best places for each number of changes."""

from functools import cache
from itertools import pairwise

from cpbackend.backend import (
    Array,
    astype,
    between,
    engine,
    full,
    namespace,
    pad,
    replaced,
    scan,
    to_numpy,
    while_loop,
    zeros,
)
from cpbackend.findings import NO_CHANGE, Changes, Flag
from cpbackend.methods.regression.costs import SegmentCosts, rss_with_another
from cpbackend.methods.regression.design import Design, Fit
from cpbackend.methods.regression.inference import Noise, Test
from cpbackend.solvers.bellman import tiled_path

TRIMMED = Flag(
    "trimmed",
    "A segment is as short as min_size allows, so a change may lie nearer to an end or to another "
    "change. Try a smaller min_size.",
)

#: The default trimming, and the count that is tried first. Both are Bai and Perron's.
TRIM, _FIRST_COUNT = 0.15, 5
#: A start with a p-value above this is not worth improving.
_HOPEFUL = 0.9


class ExactSearch:
    """The partitions of one design, whose segments have at least ``margin`` rows."""

    def __init__(self, design: Design, margin: int, count: int | None) -> None:
        self.xp, self.margin, self.given = namespace(design.Y), margin, count
        self.design = replaced(design, Y=Fit(design, []).residuals)
        # The fixed coefficients are free to change in the first, and are held in the second.
        held = [replaced(design, fixed=design.fixed[..., :0])] * bool(design.fixed.shape[-1])
        self._costs = [SegmentCosts(variant, self.design.Y) for variant in (design, *held)]
        self._room = design.n // margin - 1
        self._extend(min(_FIRST_COUNT, self._room) if count is None else count)
        self.points, self._test = cache(self._points), cache(self._tested)

    def count(self, noise: Noise, alpha: float) -> int:
        """The given count, or the largest at which every change is significant.

        Adding changes one by one can stop too soon, since those still to come pass for noise.
        "hac" does so all the same, as Bai and Perron do, since short segments would fool it.
        """
        if self.given is not None:
            return self.given
        if noise.kind == "hac":
            kept = (k for k in range(self.longest) if self.sequential(k, noise)[1] > alpha)
            count = next(kept, self.longest)
        else:
            count = next(
                k
                for k in range(self.longest, -1, -1)
                if self._passes(self._start(k), noise, max(alpha, _HOPEFUL))
                and self._passes(self.points(k), noise, alpha)
            )
        if count < self.longest or count == self._room:
            return count
        self._extend(min(2 * count, self._room))
        return self.count(noise, alpha)

    def changes(self, count: int, noise: Noise) -> Changes:
        """The best ``count`` changes, each tested and dated between its neighbours."""
        points = self.points(count)
        if count == 0:  # a result has a slot
            none = zeros(1, self.design.Y)
            return Changes(full(1, NO_CHANGE, points), none, none, zeros((1, 2), points))

        def judge(_: None, window: tuple[Array, ...]) -> tuple[None, tuple[Array, ...]]:
            start, point, stop = window
            fit = self.design.between(start, stop, point)
            test = noise.test(fit)
            ends = between(noise.interval(fit, test) + point - fit.edges[1], start + 1, stop - 1)
            return None, (test.statistic, self._pvalue(test, _windows(count, noise)), ends)

        edges = self._edges(points)
        return Changes(points, *scan(judge, None, (edges[:-2], points, edges[2:]))[1])

    def sequential(self, count: int, noise: Noise) -> tuple[float, float]:
        """supF(count + 1 | count) and its p-value: the strongest of each segment's best split."""
        found, windows = [(0.0, 1.0)], noise.allowance * (count + 1)
        for start, stop in pairwise(map(int, self._edges(self.points(count)))):
            if stop - start >= 2 * self.margin:
                rss = rss_with_another(self.design.between(start, stop), self.margin)
                test = self._test(noise, start, start + int(self.xp.argmin(rss)) + 1, stop)
                found.append((float(test.statistic), float(self._pvalue(test, windows))))
        return max(found)

    def is_trimmed(self, count: int) -> Array:
        edges = self._edges(self.points(count))
        return self.xp.any(edges[1:] - edges[:-1] == self.margin)

    def fit(self, count: int) -> Fit:
        return Fit(self.design, self.xp.unstack(self.points(count)))

    def _edges(self, points: Array) -> Array:
        return pad(pad(points, before=1), after=1, value=self.design.n)

    def _passes(self, points: Array, noise: Noise, level: float) -> bool:
        edges, windows = to_numpy(self._edges(points)).tolist(), _windows(points.shape[0], noise)
        tests = (self._test(noise, *own) for own in zip(edges, edges[1:], edges[2:], strict=False))
        return all(self._pvalue(test, windows) <= level for test in tests)

    def _tested(self, noise: Noise, start: int, point: int, stop: int) -> Test:
        return noise.test(self.design.between(start, stop, point))

    def _pvalue(self, test: Test, windows: float) -> Array:
        """The chance of such a test in any of so many windows, each trimmed as the whole is."""
        return self.xp.minimum(windows * test.pvalue(self.design.n, self.margin), 1.0)

    def _extend(self, count: int) -> None:
        cells = engine(self.design.Y).block_size // 12  # a tile's work then stays in the cache
        self.longest, n = count, self.design.n
        self._paths = [
            tiled_path(costs, n, count, self.margin, cells // costs.groups).points
            for costs in self._costs
        ]

    def _start(self, count: int) -> Array:
        """The programme's ``count`` changes, or the better of its two answers."""
        first, *others = (path[count, :count] for path in self._paths)
        for other in others:
            rss = [Fit(self.design, self.xp.unstack(points)).rss for points in (first, other)]
            first = self.xp.where(rss[0] <= rss[1], first, other)
        return first

    def _points(self, count: int) -> Array:
        """The best ``count`` changes.

        Fixed coefficients tie the segments together, so the programme gives only a start. From
        there each change in turn moves to its best row anywhere, until none can.
        """
        xp, design, start = self.xp, self.design, self._start(count)
        if len(self._paths) == 1 or count == 0:
            return start

        def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, least, unmoved = state
            rss = rss_with_another(Fit(design, xp.unstack(xp.sort(points[1:]))), self.margin)
            moves = xp.min(rss) < least - design.rounding
            point = xp.where(moves, astype(xp.argmin(rss), points.dtype) + 1, points[:1])
            least, unmoved = xp.minimum(xp.min(rss), least), xp.where(moves, 0, unmoved) + 1
            return xp.concat([points[1:], point]), least, unmoved

        state = start, Fit(design, xp.unstack(start)).rss, zeros((), start)
        return xp.sort(while_loop(lambda state: state[2] < count, move, state)[0])


def _windows(count: int, noise: Noise) -> float:
    """The tests among which the level is shared. Neighbours, too, were placed to fit the noise."""
    return noise.allowance * (count**2 if noise.kind == "robust" else count)
