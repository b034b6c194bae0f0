"""Group fused LARS, looking again only at the segment that the last change split."""

from collections.abc import Callable, Sequence
from math import prod

import numba
import numpy as np

from cpbackend.backend.kernels.taut_string import frozen
from cpbackend.backend.threads import each_slice

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
_strict = numba.njit(cache=True, error_model="numpy", fastmath=False)


def entries(Y: np.ndarray, radii: np.ndarray, count: int, tie: float) -> tuple[np.ndarray, ...]:
    """The changes in the order of their entry, and their penalties, as `lars.homotopy` has them."""
    *batch, n, _ = Y.shape
    points, penalties = np.full((*batch, count), n), np.zeros((*batch, count))
    _in_threads(_follow, batch, (Y, radii, points, penalties), tie)
    return points, penalties


def pieces(Y: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps between the means of the segments, and the sum of squares about them."""
    *batch, _, d = Y.shape
    steps, within = np.zeros((*points.shape, d)), np.zeros(batch)
    _in_threads(_average, batch, (Y, np.ascontiguousarray(points), steps, within))
    return steps, within


def _in_threads(
    kernel: Callable[..., None], batch: list[int], arrays: Sequence[np.ndarray], *args: float
) -> None:
    def run(Y: np.ndarray, given: np.ndarray, *outputs: np.ndarray) -> None:
        kernel(frozen(Y), np.array(given, order="C"), *outputs, *args)

    each_slice(run, *(x.reshape(prod(batch), *x.shape[len(batch) :]) for x in arrays))


@_kernel
def _follow(
    Y: np.ndarray, radii: np.ndarray, points: np.ndarray, penalties: np.ndarray, tie: float
) -> None:
    """A segment is known by the slot of the change before it, plus one; the first by 0."""
    problems, n, d = Y.shape
    count = points.shape[1]
    bounds, right = np.empty(count + 2, np.intp), np.empty(count + 1, np.intp)
    vectors, offers = np.zeros((count + 2, d)), np.empty((count + 1, d))
    places, lams, squares = np.empty(count + 1, np.intp), np.empty(count + 1), np.empty(count + 1)
    rows = np.empty((2, d))
    for p in range(problems):
        bounds[0], bounds[-1], right[0] = 0, n, count + 1
        lam, split = np.inf, 0
        for slot in range(count):
            for k in (split, slot):
                a, b = bounds[k], bounds[right[k]]
                ends = vectors[k], vectors[right[k]]
                place, lams[k], squares[k] = _offer(
                    Y[p, a:b], radii[p, a:], ends, lam, tie, rows, offers[k]
                )
                places[k] = a + place
                if slot == 0:
                    break
            split, k = 0, right[0]
            while k <= slot:  # in time order
                if _outbids(lams[k], squares[k], lams[split], squares[split], tie):
                    split = k
                k = right[k]
            if not lams[split] > 0:
                break
            lam = min(lam, lams[split])
            points[p, slot], penalties[p, slot] = places[split], lam
            if slot + 1 < count:
                bounds[slot + 1], right[slot + 1] = places[split], right[split]
                right[split] = slot + 1
                for j in range(d):
                    vectors[slot + 1, j] = offers[split, j]


@_kernel
def _offer(
    Y: np.ndarray,
    radii: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    ceiling: float,
    tie: float,
    rows: np.ndarray,
    vector: np.ndarray,
) -> tuple[int, float, float]:
    """One segment's first place to enter, its penalty and its squared sums; and its vector."""
    (n, d), (left, right) = Y.shape, ends
    mean, sums = rows[0], rows[1]
    _mean_offset(Y, mean)
    sums[:] = 0.0
    best, top, squares = 0, 0.0, 0.0
    for i in range(n - 1):
        rest = cross = pull = 0.0
        share = (i + 1) / n
        for j in range(d):
            total = sums[j] + (_offset(Y[i, j], Y[0, j]) - mean[j])
            line = left[j] + share * (right[j] - left[j])
            sums[j] = total
            rest += total * total
            cross += total * line
            pull += line * line
        lam = min(_entry(rest, cross, pull, radii[i] ** 2, tie), ceiling)
        if _outbids(lam, rest, top, squares, tie):
            best, top, squares = i, lam, rest
    if not top > 0:
        return 0, 0.0, 0.0
    _mean_offset(Y[: best + 1], sums)
    length, share = 0.0, (best + 1) / n
    for j in range(d):
        line = left[j] + share * (right[j] - left[j])
        vector[j] = (best + 1) * (sums[j] - mean[j]) + top * line
        length += vector[j] ** 2
    for j in range(d):
        vector[j] *= radii[best] / np.sqrt(length)
    return best + 1, top, squares


@_strict
def _outbids(lam: float, squares: float, top: float, top_squares: float, tie: float) -> bool:
    """Whether a later place enters before an earlier one."""
    near = 1 - tie
    return near * lam > top or (lam >= near * top and near * squares > top_squares)


@_strict
def _offset(value: float, anchor: float) -> float:
    """A subtraction that may not be reordered, since it is what removes a large level."""
    return value - anchor


@_strict
def _entry(rest: float, cross: float, pull: float, radius: float, tie: float) -> float:
    if not rest > 0:
        return 0.0
    size, room = np.sqrt(rest), radius - pull
    along = cross / size
    root = np.sqrt(max(along * along + room, 0.0))
    if along > 0:
        return size * (along + root) / room if room > tie * radius else 0.0
    return size / (root - along)


@_strict
def _mean_offset(Y: np.ndarray, mean: np.ndarray) -> None:
    """Write the mean of the rows less the first."""
    n, d = Y.shape
    mean[:] = 0.0
    for i in range(1, n):
        for j in range(d):
            mean[j] += Y[i, j] - Y[0, j]
    for j in range(d):
        mean[j] /= n


@_kernel
def _average(Y: np.ndarray, points: np.ndarray, steps: np.ndarray, within: np.ndarray) -> None:
    problems, n, d = Y.shape
    mean, last = np.empty(d), np.empty(d)
    for p in range(problems):
        before = start = 0
        for k in range(points.shape[1] + 1):
            stop = points[p, k] if k < points.shape[1] else n
            if stop <= start:
                break
            _mean_offset(Y[p, start:stop], mean)
            total = 0.0
            for i in range(start, stop):
                for j in range(d):
                    total += (_offset(Y[p, i, j], Y[p, start, j]) - mean[j]) ** 2
            within[p] += total
            if k:
                for j in range(d):
                    steps[p, k - 1, j] = (
                        _offset(Y[p, start, j], Y[p, before, j]) + mean[j] - last[j]
                    )
            mean, last, before, start = last, mean, start, stop
