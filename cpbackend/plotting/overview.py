"""A panel of any size reduced, in two passes, to what a figure has room for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpbackend.backend import host_blocks, to_numpy
from cpbackend.findings import Findings
from cpbackend.inputs.gate import Panel
from cpbackend.plotting import ranking
from cpbackend.plotting.averages import bin_edges, ratio, stretch_means
from cpbackend.plotting.shading import Shading, bounded, shades, shading_for
from cpbackend.plotting.splits import split_gains

#: About the pixels down the heat map.
MAX_ROWS = 360
#: Costs whose changes a sum of squares need not show.
_OF_DISTRIBUTIONS = ("normal", "rbf")


class Overview(NamedTuple):
    #: The panels, by falling contribution or, with no change, `ranking.suspicion`: ``(d,)``
    order: np.ndarray
    ranks: np.ndarray  #: row r of the heat map averages ``order[ranks[r] : ranks[r + 1]]``
    heat: np.ndarray  #: the `shades`, and NaN for a gap
    leaders: np.ndarray  #: the first panels of ``order`` at full length: ``(n, top)``
    shading: Shading
    #: The result's own or, for changes in means or lines, `split_gains`: ``(n - 1,)``.
    statistic: np.ndarray | None

    @property
    def bounds(self) -> np.ndarray:
        """0, the change points and n."""
        return self.shading.bounds

    @property
    def of_steps(self) -> bool:
        """Whether the changes are in spread, so that all this is of the steps from row to row."""
        return self.shading.kind == "spread"

    @property
    def has_changes(self) -> bool:
        return len(self.bounds) > 2

    @property
    def is_pooled(self) -> bool:
        return len(self.heat) < len(self.order)

    @property
    def is_aligned(self) -> bool:
        return self.is_pooled and self.has_changes and not self.of_steps


def overview(result: Findings, panel: Panel, top: int) -> Overview:
    shading = shading_for(result)
    order, signs = _order_and_signs(result, panel, shading)
    ranks, rank = _rank_edges(len(order)), np.argsort(order)
    rows, columns = np.searchsorted(ranks, rank, side="right") - 1, bin_edges(panel.n)

    totals, counts = np.zeros((2, len(ranks) - 1, len(columns) - 1))
    leaders, start = np.empty((panel.n, min(top, len(order)))), 0
    statistic = None if result.statistic is None else to_numpy(result.statistic)
    is_of_squares = result.coefficients is None and result.cost not in _OF_DISTRIBUTIONS
    stand_in = statistic is None and is_of_squares and panel.n > 1
    for block in _blocks(panel, shading):
        if stand_in:
            gains = split_gains(block, shading.bounds, lines=result.cost == "trend")
            statistic = gains + (0 if statistic is None else statistic)
        here = slice(start, start := start + block.shape[1])
        leading = rank[here] < top
        leaders[:, rank[here][leading]] = block[:, leading]
        means = stretch_means(bounded(shades(result, shading, block)), columns)
        seen = ~np.isnan(means)
        np.add.at(totals, rows[here], np.where(seen, means * signs[here], 0).T)
        np.add.at(counts, rows[here], seen.T.astype(float))
    return Overview(order, ranks, ratio(totals, counts), leaders, shading, statistic)


def _blocks(panel: Panel, shading: Shading) -> Iterator[np.ndarray]:
    for block in host_blocks(panel.values):
        if block.shape[1]:
            values = np.where(np.isfinite(block), block, np.float64(np.nan))
            yield np.diff(values, axis=0, prepend=np.nan) if shading.kind == "spread" else values


def _order_and_signs(
    result: Findings, panel: Panel, shading: Shading
) -> tuple[np.ndarray, np.ndarray]:
    has_changes = len(shading.bounds) > 2
    may_align = has_changes and shading.kind != "spread" and panel.d > MAX_ROWS
    is_plain = shading.kind == "level" and not shading.periods
    edges, scores, turns = ranking.turning_edges(shading, result.kinds), [], []
    for block in _blocks(panel, shading):
        if has_changes:
            scores.append(ranking.gains(block, shading.bounds, lines=result.cost == "trend"))
        else:
            scores.append(ranking.suspicion(shades(result, shading, block), shading.shocks))
        if may_align:
            values = block if is_plain else shades(result, shading, block)
            turns.append(ranking.turns(values, edges))
    weight = np.concat(scores)
    if result.contributions is not None:
        shares = to_numpy(result.contributions).sum(axis=0)
        if len(shares) != len(weight):  # a stream tells its width only now
            raise ValueError(f"Y has {len(weight)} panels, but the result has {len(shares)}.")
        weight = shares if has_changes else weight
    aligns = may_align and len(weight) > MAX_ROWS
    signs = ranking.aligning_signs(turns) if aligns else np.ones(len(weight))
    return np.argsort(-weight, kind="stable"), signs


def _rank_edges(d: int) -> np.ndarray:
    """Rows that widen with rank show both a change in a few panels and a faint one in all."""
    if d <= MAX_ROWS:
        return np.arange(d + 1)
    return np.unique([0, *np.geomspace(1, d, MAX_ROWS // 3).round().astype(int)])
