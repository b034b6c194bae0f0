"""The search for a regression's changes: propose from blocks, refine, test, choose the blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise

from cpbackend.solvers.regression.blocks import Blocks, noise_variance, peaks, short_block_count
from cpbackend.solvers.regression.split_tests import (
    SplitTest,
    Verdict,
    chi2_test,
    critical_level,
    cusum_test,
)
from cpbackend.solvers.regression.windows import Split, Windows


@dataclass(frozen=True)
class Breaks:
    points: list[int]
    verdicts: list[Verdict] | None  #: None if the changes were not tested
    converged: bool


class BreakSearch:
    """One of Shi, Wu and Jin's algorithms, on one set of data."""

    def __init__(self, data: Windows, method: str, test: str, alpha: float) -> None:
        self.data, self.method, self.test, self.alpha = data, method, test, alpha
        self.variance = noise_variance(data)
        self._cusum: SplitTest = partial(cusum_test, margin=data.margin)
        self._chi2: SplitTest = partial(chi2_test, margin=data.margin, variance=self.variance)

    def with_blocks(self, count: int) -> Breaks:
        """The changes found with ``count`` blocks."""
        blocks = Blocks.of(self.data, count, self.variance)
        if self.method == "least_squares":
            windows = [blocks.window(b - 1, b + 1) for b in self._suspects(blocks)]
            converged = True
        else:
            fit = blocks.adaptive_lasso(self.alpha)
            if self.method != "adaptive_lasso":
                fit = blocks.concave(self.method, fit)
            steps, converged = blocks.steps(fit), fit.converged
            if self.test == "none":
                return Breaks(list(compress(blocks.edges, steps)), None, converged)
            windows = [blocks.window(b - 1, b) for b in peaks(steps, 0)]

        # A change near an end moves its block's coefficients too little to be proposed.
        ends = self.data.split([blocks.window(0, 1), blocks.window(count - 2, count - 1)])
        splits = self.data.split(windows) + [s for s in ends if self._cusum(s).pvalue <= self.alpha]
        return Breaks(*self._settle([s.point for s in splits if s.gain > 0]), converged)

    def with_best_blocks(self) -> Breaks:
        """The best of several numbers of blocks: section 4.3, with a price on each change."""
        n, q = self.data.n, self.data.q
        if self.test == "none":  # with no refinement, only very short blocks can place a change
            return min((self.with_blocks(max(n // m, 2)) for m in (4, 3, 2)), key=self._cost)

        finest = max(short_block_count(n, q), 2)
        found = [self.with_blocks(finest)]
        for count in (finest // 4, finest // 16):
            if count > 2 * len(found[0].points) + 1:  # else it cannot part the changes known
                found.insert(0, self.with_blocks(count))
        # Crowded blocks may hide more changes.
        while 8 * len(found[-1].points) > finest and finest < (most := n // self.data.margin):
            finest = min(4 * finest, most)
            found.append(self.with_blocks(finest))
        return min(found, key=self._cost)

    def _suspects(self, blocks: Blocks) -> list[int]:
        if self.test == "chi2":
            return blocks.suspects(self.alpha)
        triples = [blocks.window(b - 1, b + 1) for b in range(len(blocks.edges) - 1)]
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
        """Test and place each change between its neighbours, until none is dropped or moves.

        Neighbours never act in the same round, so each move lowers the RSS.
        """
        points, seen = sorted(set(proposed)), set()
        while True:
            edges = [0, *points, self.data.n]
            splits = self.data.split(list(zip(edges, edges[2:], strict=False)))
            verdicts = [self._judge(split) for split in splits]
            weak = [v.pvalue > self.alpha for v in verdicts]
            if not any(weak) and tuple(points) in seen:  # at rest, or circling among ties
                return points, verdicts
            seen.add(tuple(points))

            acted: dict[int, int | None] = {}
            for i in sorted(range(len(points)), key=lambda i: (not weak[i], splits[i].gain)):
                if (weak[i] or splits[i].point != points[i]) and not {i - 1, i + 1} & acted.keys():
                    acted[i] = None if weak[i] else splits[i].point
            points = [p for i, old in enumerate(points) if (p := acted.get(i, old)) is not None]

    def _judge(self, split: Split) -> Verdict:
        """The test of a window, allowing for the search that chose the window.

        At each scale ``n / 2**j`` there are about ``2 * 2**j`` windows that overlap by half.
        Giving each ``1 / (4 * 4**j)`` of the level spends all of it, over all scales.
        """
        statistic, pvalue = (self._chi2 if self.test == "chi2" else self._cusum)(split)
        return Verdict(statistic, min(1.0, pvalue * 4 * (self.data.n / split.size) ** 2))
