"""A panel of any size reduced, in two passes, to what a figure has room for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpbackend.backend import host_blocks, to_numpy
from cpbackend.findings import Findings
from cpbackend.inputs.gate import Panel

#: About the pixels of the heat map, across and down.
MAX_COLUMNS = 1000
MAX_ROWS = 360


class Overview(NamedTuple):
    order: np.ndarray  #: the panels, by falling contribution: ``(d,)``
    ranks: np.ndarray  #: row r of the heat map averages ``order[ranks[r] : ranks[r + 1]]``
    heat: np.ndarray  #: in standard deviations about each panel's mean, and NaN for a gap
    leaders: np.ndarray  #: the first panels of ``order`` at full length: ``(n, top)``
    bounds: np.ndarray  #: 0, the change points and n
    #: Whether the changes are in spread, so that all this is of the steps from row to row.
    of_steps: bool
    #: The result's own or, for changes in mean, `_split_gains`: ``(n - 1,)``.
    statistic: np.ndarray | None

    @property
    def is_pooled(self) -> bool:
        return len(self.heat) < len(self.order)

    @property
    def is_ranked(self) -> bool:
        return len(self.bounds) > 2


def overview(result: Findings, panel: Panel, top: int) -> Overview:
    bounds = np.array([0, *to_numpy(result.changepoints).tolist(), panel.n])
    of_steps = result.scales is not None

    def blocks() -> Iterator[np.ndarray]:
        return (_prepared(block, of_steps) for block in host_blocks(panel.values))

    gains, signs = _gains_and_signs(blocks(), bounds)
    if result.contributions is not None:
        gains = to_numpy(result.contributions).sum(axis=0)
        if len(gains) != len(signs):  # a stream tells its width only now
            raise ValueError(f"Y has {len(signs)} panels, but the result has {len(gains)}.")
    order = np.argsort(-gains, kind="stable")
    ranks = _rank_edges(len(order), favour_leaders=len(bounds) > 2)
    if of_steps or len(ranks) > len(order):
        signs = np.ones_like(signs)
    rank = np.argsort(order)
    rows, columns = np.searchsorted(ranks, rank, side="right") - 1, bin_edges(panel.n)

    totals, counts = np.zeros((2, len(ranks) - 1, len(columns) - 1))
    leaders, start = np.empty((panel.n, min(top, len(order)))), 0
    statistic = None if result.statistic is None else to_numpy(result.statistic)
    stand_in = statistic is None and result.coefficients is None and panel.n > 1
    for block in blocks():
        if stand_in:
            statistic = _split_gains(block, bounds) + (0 if statistic is None else statistic)
        here = slice(start, start := start + block.shape[1])
        leading = rank[here] < top
        leaders[:, rank[here][leading]] = block[:, leading]
        means = stretch_means(_standardised(np.abs(block) if of_steps else block), columns)
        seen = ~np.isnan(means)
        np.add.at(totals, rows[here], np.where(seen, means * signs[here], 0).T)
        np.add.at(counts, rows[here], seen.T.astype(float))
    return Overview(order, ranks, _ratio(totals, counts), leaders, bounds, of_steps, statistic)


def bin_edges(n: int) -> np.ndarray:
    """The bounds of at most `MAX_COLUMNS` stretches of rows, of nearly equal length."""
    count = min(n, MAX_COLUMNS)
    return np.arange(count + 1) * n // count


def stretch_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of the observed values in each ``values[edges[k] : edges[k + 1]]``, or NaN."""
    return values if len(edges) > len(values) else _ratio(*_sums_and_counts(values, edges))


def _prepared(block: np.ndarray, of_steps: bool) -> np.ndarray:
    values = np.where(np.isfinite(block), block, np.float64(np.nan))
    return np.diff(values, axis=0, prepend=np.nan) if of_steps else values


def _gains_and_signs(
    blocks: Iterator[np.ndarray], bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the changes take off each panel's sum of squares, and signs that make panels agree.

    Averaged as they are, panels that rise and panels that fall would cancel. So each is turned
    to rise at its largest jump, or to fall there if that change mostly undoes the one before.
    """
    gains, largest, directions = [], [], []
    agreement = np.zeros(len(bounds) - 2)
    for block in blocks:
        sums, counts = _sums_and_counts(_centred(block), bounds)
        means = _ratio(sums, counts)
        gains.append(np.nansum(sums * means, axis=0))
        jumps = np.nan_to_num(np.diff(means, axis=0, prepend=means[:1]))
        largest.append(np.abs(jumps).argmax(axis=0))
        directions.append(np.take_along_axis(jumps, largest[-1][None], axis=0)[0])
        size = np.abs(directions[-1])
        relative = jumps / np.where(size > 0, size, 1)
        agreement += np.vecdot(relative[1:], relative[:-1])
    turns = np.cumprod([1, *np.where(agreement < 0, -1, 1)])
    signs = np.where(np.concat(directions) < 0, -1, 1) * turns[np.concat(largest)]
    return np.concat(gains) * (len(bounds) > 2), signs


def _split_gains(block: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """What the nearest change would take off the sum of squares if it were at each place."""
    points, place = bounds[1:-1], np.arange(1, len(block))
    nearest = np.searchsorted((points[:-1] + points[1:]) / 2, place)
    start, stop = bounds[nearest], bounds[np.minimum(nearest + 2, len(bounds) - 1)]
    sums = np.cumulative_sum(np.nan_to_num(_centred(block)), axis=0, include_initial=True)
    share = (place - start) / (stop - start)
    bridge = sums[place] - sums[start] - share[:, None] * (sums[stop] - sums[start])
    return np.vecdot(bridge, bridge) / (share * (stop - place))


def _rank_edges(d: int, *, favour_leaders: bool) -> np.ndarray:
    """Rows that widen with rank show both a change in a few panels and a faint one in all."""
    if d <= MAX_ROWS:
        return np.arange(d + 1)
    if not favour_leaders:
        return np.arange(MAX_ROWS + 1) * d // MAX_ROWS
    return np.unique([0, *np.geomspace(1, d, MAX_ROWS // 3).round().astype(int)])


def _centred(values: np.ndarray) -> np.ndarray:
    offsets = values - np.fmax.reduce(values, axis=0)  # exactly zero for a constant panel
    return offsets - _ratio(*_sums_and_counts(offsets, np.array([0, len(values)])))


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = _centred(values)
    spread = np.sqrt(_ratio(*_sums_and_counts(centred**2, np.array([0, len(values)]))))
    return centred / np.where(spread > 0, spread, 1)


def _sums_and_counts(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, gaps = edges[:-1], np.isnan(values)
    if not gaps.any():
        return np.add.reduceat(values, starts), np.diff(edges)[:, None]
    sums = np.add.reduceat(np.where(gaps, 0, values), starts)
    return sums, np.add.reduceat(~gaps, starts, dtype=np.int64)


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.where(counts > 0, counts, np.nan)
