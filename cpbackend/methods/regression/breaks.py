"""The search for a regression's changes: propose from blocks, refine, test, choose the blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, pairwise

from cpbackend.methods.regression.blocks import Blocks, noise_variance, peaks, short_block_count
from cpbackend.methods.regression.sample import Sample, Split
from cpbackend.methods.regression.split_tests import (
    SplitTest,
    Verdict,
    chi2_test,
    critical_level,
    cusum_test,
)


@dataclass(frozen=True)
class Breaks:
    points: list[int]
    verdicts: list[Verdict] | None  #: None if the changes were not tested
    converged: bool


class BreakSearch:
    """One of Shi, Wu and Jin's algorithms, on one set of data."""

    def __init__(self, data: Sample, method: str, test: str, alpha: float) -> None:
        self.data, self.method, self.test, self.alpha = data, method, test, alpha
        self.variance, self._caution = noise_variance(data), 8
        self._cusum: SplitTest = partial(cusum_test, margin=data.margin)
        self._chi2: SplitTest = partial(chi2_test, margin=data.margin, variance=self.variance)

    def with_blocks(self, count: int) -> Breaks:
        """The changes found with ``count`` blocks."""
        blocks = Blocks.of(self.data, count, self.variance)
        window = partial(blocks.window, margin=self.data.margin)
        if self.method == "least_squares":
            windows, converged = [window(b - 1, b + 1) for b in self._suspects(blocks)], True
        else:
            fit = blocks.adaptive_lasso(self.alpha)
            if self.method != "adaptive_lasso":
                fit = blocks.concave(self.method, fit)
            if self.test == "none":
                return Breaks(list(compress(blocks.edges, blocks.steps(fit))), None, fit.converged)
            windows = [window(b - 1, b) for b in blocks.leading_steps(fit)]
            converged = fit.converged

        # A change near an end moves its block's coefficients too little to be proposed.
        *splits, first, last = self.data.split([*windows, window(0, 1), window(count - 2, count)])
        splits += [end for end in (first, last) if self._cusum(end).pvalue <= self.alpha]
        return Breaks(*self._settle([s.point for s in splits if s.gain > 0]), converged)

    def with_best_blocks(self) -> Breaks:
        """The best of several numbers of blocks: section 4.3, with a price on each change."""
        n, q = self.data.n, self.data.q
        if self.test == "none":  # with no refinement, only very short blocks can place a change
            return min((self.with_blocks(max(n // m, 2)) for m in (4, 3, 2)), key=self._cost)

        count, most = max(short_block_count(n, q), 2), n // max(self.data.margin, q + 1)
        best = self.with_blocks(count)
        crowded = 8 * len(best.points) > count
        if best.points and not crowded and not self._overlooked(best):
            return best
        # Long blocks show faint changes, provided that they can part the changes known.
        for fewer in (count // 4, count // 16):
            if fewer > 2 * len(best.points) + 1:
                best = min(best, self.with_blocks(fewer), key=self._cost)
        # Short blocks part changes that are close.
        finer = crowded or bool(self._overlooked(best))
        while finer and count < most:
            count = min(4 * count, most)
            best = min(best, self.with_blocks(count), key=self._cost)
            finer = 8 * len(best.points) > count
        return self._completed(best)

    def retested(self, breaks: Breaks, test: SplitTest) -> Breaks:
        """Those changes that pass another ``test``, which from now on is the only one.

        A change is dropped only after its weaker neighbours, so that it is judged on enough rows.
        """
        self._cusum = self._chi2 = cache(test)
        self._caution = 2
        points = breaks.points
        while True:
            edges = [0, *points, self.data.n]
            splits = self.data.split(list(zip(edges, edges[2:], strict=False)))
            gains = [s.gain if self._judge(s).pvalue > self.alpha else math.inf for s in splits]
            if min(gains, default=math.inf) == math.inf:
                return self._completed(Breaks(*self._settle(points), breaks.converged))
            points = [
                point
                for i, point in enumerate(points)
                if gains[i] == math.inf or gains[i] > min(gains[max(i - 1, 0) : i + 2])
            ]

    def _completed(self, breaks: Breaks) -> Breaks:
        """Add what no blocks proposed, for as long as that lowers the cost."""
        while more := self._overlooked(breaks):
            fuller = Breaks(*self._settle(breaks.points + more), breaks.converged)
            if self._cost(fuller) >= self._cost(breaks):
                break
            breaks = fuller
        return breaks

    def _overlooked(self, breaks: Breaks) -> list[int]:
        """The best split of each segment that fails the CUSUM test at its share of the level."""
        n = self.data.n
        splits = self.data.split(list(pairwise([0, *breaks.points, n])))
        return [s.point for s in splits if self._cusum(s).pvalue <= self.alpha * s.size / n]

    def _suspects(self, blocks: Blocks) -> list[int]:
        if self.test == "chi2":
            return blocks.suspects(self.alpha)
        count, margin = len(blocks.edges) - 1, self.data.margin
        triples = [blocks.window(b - 1, b + 1, margin) for b in range(count)]
        verdicts = map(self._cusum, self.data.split(triples))
        return peaks([v.statistic * (v.pvalue <= self.alpha) for v in verdicts], 0)

    def _cost(self, breaks: Breaks) -> float:
        """Minus twice the log likelihood, plus for each change the test's critical value."""
        n = self.data.n
        fits = self.data.fit(list(pairwise([0, *breaks.points, n])))
        rss = max(fits.rss.sum(), fits.rounding.sum(), math.ulp(0))
        price = critical_level(self.alpha, n, self.data.q, self.data.margin)
        return n * math.log(rss) + price * len(breaks.points)

    def _settle(self, proposed: Sequence[int]) -> tuple[list[int], list[Verdict]]:
        """Test and place each change between its neighbours, until none is dropped or moves."""
        points, seen = sorted(set(proposed)), set()
        while True:
            edges = [0, *points, self.data.n]
            splits = self.data.split(list(zip(edges, edges[2:], strict=False)))
            verdicts = [self._judge(split) for split in splits]
            weak = [v.pvalue > self.alpha for v in verdicts]
            if not any(weak) and tuple(points) in seen:  # at rest, or circling among ties
                return points, verdicts
            seen.add(tuple(points))
            points = self._revised(edges, splits, weak)

    def _revised(self, edges: list[int], splits: list[Split], weak: list[bool]) -> list[int]:
        """The inner edges after one round, in which the weakest act first.

        A drop or a long move makes the neighbours' splits stale, so they wait for the next round.
        """
        places: list[int | None] = list(edges[1:-1])
        waiting: set[int] = set()
        for i in sorted(range(len(splits)), key=lambda i: (not weak[i], splits[i].gain)):
            if i in waiting:
                continue
            before, old, after = edges[i : i + 3]
            places[i] = None if weak[i] else splits[i].point
            room = min(old - before, after - old) - self.data.margin
            if weak[i] or 8 * abs(splits[i].point - old) > max(room, 0):
                waiting |= {i - 1, i + 1}
        return sorted({place for place in places if place is not None})

    def _judge(self, split: Split) -> Verdict:
        """The test of a window, allowing for the search that chose the window.

        At each scale ``n / 2**j`` there are about ``2 * 2**j`` windows that overlap by half.
        Giving each ``1 / (8 * 4**j)`` of the level spends half of it, over all scales. The rest
        allows for neighbours that were placed to suit each other, around a burst of noise. A test
        that allows for such bursts itself needs less caution: ``bench.study_regression_noise``.
        """
        statistic, pvalue = (self._chi2 if self.test == "chi2" else self._cusum)(split)
        return Verdict(
            statistic, min(1.0, pvalue * self._caution * (self.data.n / split.size) ** 2)
        )
