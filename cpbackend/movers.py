"""Which panels moved, for the methods that give only the places of their changes."""

import numpy as np

from cpbackend.backend import replaced, to_numpy
from cpbackend.result import Segmentation


def with_movers(result: Segmentation, values: np.ndarray) -> Segmentation:
    """Add each panel's jump, and its share of the squared jumps, where the method gives neither."""
    points = to_numpy(result.changepoints)
    if result.contributions is not None or result.coefficients is not None or not len(points):
        return result
    if result.cost not in (None, "mean", "poisson"):  # the means need not be what moved
        return result
    edges = np.r_[0, points, len(values)]
    means = np.add.reduceat(values, edges[:-1], dtype=float) / np.diff(edges)[:, None]
    jumps = np.diff(means, axis=0)
    squares = jumps**2
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return replaced(result, _changes=replaced(result._changes, contributions=shares, jumps=jumps))
