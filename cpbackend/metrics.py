"""How near estimated change points are to the true ones.

Each function takes the truth and then the estimate. Either may be a `Segmentation` of one problem
or a sequence of change points, which does not end in n.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.backend.host import host_array
from cpbackend.inputs.arguments import integer, number
from cpbackend.result import NO_CHANGE, Segmentation

__all__ = ["Distances", "covering", "distances", "f1", "hausdorff", "precision_recall"]


class Distances(NamedTuple):
    """The two one-sided distances between sets of change points, in rows.

    Attributes
    ----------
    missed : float
        The farthest that a true change is from every estimate.
    spurious : float
        The farthest that an estimate is from every true change.
    """

    missed: float
    spurious: float


def distances(true: Any, estimated: Any) -> Distances:
    """Both one-sided distances. That from no points is 0, and that to no points is infinite.

    Parameters
    ----------
    true, estimated : Segmentation or sequence of int
        The true change points and the estimated ones, without 0 and n.

    Returns
    -------
    Distances
        ``missed`` is the paper's E(estimated ‖ true), and ``spurious`` its E(true ‖ estimated).

    References
    ----------
    Harchaoui and Lévy-Leduc (2010), equation 21.

    Examples
    --------
    >>> distances([20, 50], [21, 48, 90])
    Distances(missed=2.0, spurious=40.0)
    """
    true, estimated = _both(true, estimated)
    return Distances(_farthest(true, estimated), _farthest(estimated, true))


def hausdorff(true: Any, estimated: Any) -> float:
    """The larger of the two `distances`.

    Parameters
    ----------
    true, estimated : Segmentation or sequence of int
        The true change points and the estimated ones, without 0 and n.

    Returns
    -------
    float
        In rows.

    Examples
    --------
    >>> hausdorff([20, 50], [21, 48, 90])
    40.0
    """
    return max(distances(true, estimated))


def precision_recall(true: Any, estimated: Any, *, margin: float = 5) -> tuple[float, float]:
    """The shares of the estimates, and of the true changes, that can be paired one to one.

    Parameters
    ----------
    true, estimated : Segmentation or sequence of int
        The true change points and the estimated ones, without 0 and n.
    margin : float
        The most rows by which a pair may differ, inclusive.

    Returns
    -------
    precision, recall : float
        The share of an empty set is 1.

    Examples
    --------
    >>> precision_recall([20, 50], [19, 21, 48, 90], margin=2)
    (0.5, 1.0)
    """
    (true, estimated), margin = _both(true, estimated), number(margin, "margin", 0)
    pairs = free = 0
    for point in true:  # on a line, taking the earliest free partner pairs the most
        free = max(free, int(np.searchsorted(estimated, point - margin)))
        if free < len(estimated) and estimated[free] <= point + margin:
            pairs, free = pairs + 1, free + 1
    precision, recall = (
        pairs / len(points) if len(points) else 1.0 for points in (estimated, true)
    )
    return precision, recall


def f1(true: Any, estimated: Any, *, margin: float = 5) -> float:
    """The harmonic mean of `precision_recall`: 1 if both sets are empty, and 0 if one is.

    Parameters
    ----------
    true, estimated : Segmentation or sequence of int
        The true change points and the estimated ones, without 0 and n.
    margin : float
        The most rows by which a pair may differ, inclusive.

    Returns
    -------
    float

    Examples
    --------
    >>> f1([20, 50], [21, 48, 90], margin=2)
    0.8
    """
    precision, recall = precision_recall(true, estimated, margin=margin)
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def covering(true: Any, estimated: Any, n: int | None = None) -> float:
    """How well the estimated segments cover the true ones, from 0 to 1.

    It is ``sum_A |A| / n * max_B |A ∩ B| / |A ∪ B|``, over true segments A and estimated ones B.

    Parameters
    ----------
    true, estimated : Segmentation or sequence of int
        The true change points and the estimated ones, without 0 and n.
    n : int, optional
        The number of time points. A `Segmentation` knows it.

    Returns
    -------
    float

    References
    ----------
    Arbeláez, Maire, Fowlkes and Malik (2011); van den Burg and Williams (2020).

    Examples
    --------
    >>> covering([50], [], 100)
    0.5
    """
    n = _length(true, estimated, n)
    if n is None:
        raise TypeError("covering needs n, the number of time points, or a Segmentation.")
    ours, theirs = (np.r_[0, points, n] for points in _both(true, estimated, n))
    # Each stretch between neighbouring edges is the overlap of one segment from either side.
    edges = np.union1d(ours, theirs)
    a, b = (np.searchsorted(side, edges[:-1], side="right") - 1 for side in (ours, theirs))
    sizes, overlaps = np.diff(ours), np.diff(edges)
    best = np.zeros(len(sizes))
    np.maximum.at(best, a, overlaps / (sizes[a] + np.diff(theirs)[b] - overlaps))
    return float(sizes @ best / n)


def _farthest(points: np.ndarray, targets: np.ndarray) -> float:
    fenced = np.r_[-inf, targets, inf]
    after = np.searchsorted(fenced, points)
    return float(np.minimum(fenced[after] - points, points - fenced[after - 1]).max(initial=0))


def _length(true: Any, estimated: Any, n: int | None) -> int | None:
    known = {result.n for result in (true, estimated) if isinstance(result, Segmentation)}
    if n is not None:
        known.add(integer(n, "n", 1))
    if len(known) > 1:
        raise ValueError(f"The arguments disagree on the number of time points: {sorted(known)}.")
    return known.pop() if known else None


def _both(true: Any, estimated: Any, n: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    n = _length(true, estimated, n)
    return _points(true, "true", n), _points(estimated, "estimated", n)


def _points(given: Any, name: str, n: int | None) -> np.ndarray:
    """Sorted, distinct change points, without the empty slots of a batch."""
    if isinstance(given, Segmentation):
        if not to_numpy(given.valid).all():
            raise ValueError(f"{name} is an invalid result: its traced input held bad values.")
        given = given.changepoints
    points = np.atleast_1d(host_array(list(given) if isinstance(given, set) else given, name))
    if points.ndim > 1:
        raise ValueError(f"{name} has shape {points.shape}. Score a batch one row at a time.")
    if points.dtype == bool:
        raise TypeError(f"{name} is a mask. Pass the change points themselves.")
    if not (np.isfinite(points) & (points == np.floor(points))).all():
        raise ValueError(f"{name} must hold whole numbers of rows, not {points.tolist()}.")
    points = np.unique(points.astype(np.int64))
    points = points[points != NO_CHANGE]
    if len(outside := points[(points < 1) | (points >= (inf if n is None else n))]):
        raise ValueError(
            f"{name} holds {outside[0]}, but a change point is from 1 to "
            f"{'n - 1' if n is None else n - 1}. Leave out the two ends of the series."
        )
    return points
