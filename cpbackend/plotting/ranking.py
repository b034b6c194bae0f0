"""Which series matter most, and which way up they are averaged."""

from collections.abc import Iterable

import numpy as np

from cpbackend.plotting.averages import centred, line_moments, ratio, sums_and_counts, tamed
from cpbackend.plotting.shading import Shading


def gains(block: np.ndarray, bounds: np.ndarray, *, lines: bool) -> np.ndarray:
    """What the changes take off each series' sum of squares about its means, or its lines."""
    values = centred(block)
    sums, counts = sums_and_counts(values, bounds)
    gain = np.nansum(ratio(sums**2, counts), axis=0)
    if lines:
        for edges, sign in ((bounds, 1), (bounds[[0, -1]], -1)):
            products, squares = line_moments(values, np.arange(len(block)), edges)
            gain += sign * np.nansum(ratio(products**2, squares), axis=0)
    return gain


def suspicion(scores: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """How near each standardised series comes to a change, or how far it strays in a shock.

    Both are in standard deviations: the first is the largest CUSUM, without the wild values.
    A series counts for less the more of it is missing.
    """
    values = centred(tamed(scores))
    sums, before = np.nancumsum(values, axis=0), np.cumsum(~np.isnan(values), axis=0)
    squares = ratio(sums**2 * before[-1], before * (before[-1] - before))
    largest = np.fmax.reduce(np.concat([squares, scores[shocks] ** 2]), axis=0, initial=0)
    return np.sqrt(largest) * np.mean(~np.isnan(scores), axis=0)


def turning_edges(shading: Shading, kinds: list[str] | None) -> np.ndarray:
    """Where the shades change. In the slope, a step is a stripe with two edges."""
    if shading.kind != "slope":
        return shading.bounds
    points, half = shading.bounds[1:-1], (shading.reach + 1) // 2
    is_bend = np.array(kinds or ["both"] * len(points)) == "slope"
    edges = [shading.bounds[[0, -1]], points[is_bend], *(points[~is_bend] + [[-half], [half]])]
    return np.unique(np.clip(np.concat(edges), 0, shading.bounds[-1]))


def turns(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place and size of each series' largest jump, and how jumps agree with the ones before."""
    means = ratio(*sums_and_counts(centred(values), edges))
    jumps = np.nan_to_num(np.diff(means, axis=0, prepend=means[:1]))
    largest = np.abs(jumps).argmax(axis=0)
    size = np.take_along_axis(jumps, largest[None], axis=0)[0]
    relative = jumps / np.where(size != 0, np.abs(size), 1)
    return largest, size, np.vecdot(relative[1:], relative[:-1])


def aligning_signs(blocks: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    """Signs that make series agree, from the `turns` of each block.

    Averaged as they are, series that rise and series that fall would cancel. So each is turned
    to rise at its largest jump, or to fall there if that change mostly undoes the one before.
    """
    largest, sizes, agreements = zip(*blocks, strict=True)
    ways = np.cumprod([1, *np.where(np.sum(agreements, axis=0) < 0, -1, 1)])
    return np.where(np.concat(sizes) < 0, -1, 1) * ways[np.concat(largest)]
