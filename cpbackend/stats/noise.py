"""Serial dependence of the noise, estimated from the variogram without knowing the changes.

The variogram at lag r is ``E |e[j + r] - e[j]|^2``, summed over panels. Differences ignore each
panel's level, and a change spoils only the r differences that straddle it. A strong change shows
at lag 1, and those differences are left out. Faint changes add a straight line, which is not
taken as evidence of dependence.
"""

from math import inf, pi
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    compiled,
    like,
    namespace,
    pad,
    prefix_sum,
    reduce_columns,
    widen,
)
from cpbackend.stats.summary import Summary

MAX_LAG = 24
#: A series is read in at most `_MAX_RUNS` evenly spread runs of about `_RUN` rows.
_RUN = 128
_MAX_RUNS = 32
#: Lags past the bandwidth that are averaged into the variogram's plateau.
_PLATEAU = 4
#: Standard errors by which lags 1, 2, ... must differ from the plateau to count as dependence.
#: The first lags are the likeliest to have some, and the cheapest to be wrong about.
_EVIDENCE = (2.75, 3.25, 3.75, 4.0)
#: The steepest rise per lag that is put down to changes, in standard deviations of a squared step:
#: that of one change in ten rows, each just small enough to go unseen.
_STEEPEST = 0.5
#: The least long-run variance, in standard errors of the variogram at lag 1.
_CLEARANCE = 2.0
#: Distances under this many roundings of the Gram matrix's largest entry count as zero.
_ROUNDINGS = 32


class _Variogram(NamedTuple):
    """Moments of the squared distances at lags 1, 2, ...: each ``(..., lags)``."""

    pairs: Array
    mean: Array
    scatter: Array  #: the sum of squares about the mean


def lag_count(n: int) -> int:
    """Lags to examine: a fifth of the series, or up to half of a very short one."""
    return max(1, min(MAX_LAG, n // 5), min(_PLATEAU, (n - 1) // 2))


def autocovariance(Y: Array | ColumnSource | Summary, *, bandwidth: int | None = None) -> Array:
    """The noise's autocovariance at lags 0, 1, ..., summed over panels and zero past a bandwidth.

    By default the bandwidth is the last lag with clear evidence of dependence, so white noise,
    and too little data, give zero at every lag but the first. Data that repeats its last row
    three times in four is taken for steps without noise.
    """
    n = Y.n if isinstance(Y, Summary) else Y.shape[-2]
    lags = lag_count(n) if bandwidth is None else min(n - 1, bandwidth + _PLATEAU)
    if isinstance(Y, Summary):
        eps = float(namespace(Y.gram).finfo(Y._prototype.dtype).eps)
        distances = gram_distances(Y.gram, lags=lags, eps=eps)
    else:
        distances = reduce_columns(_distances, Y, lags=lags)
    return banded_autocovariance(distances, bandwidth=bandwidth)


@compiled
def gram_distances(gram: Array, *, lags: int, eps: float | None = None) -> Array:
    """``|Y[j + r] - Y[j]|^2`` for ``0 < r <= lags`` and j in `sampled_runs`: ``(..., lags, j)``.

    An infinite distance parts one run from the next. ``eps`` is the precision that the products
    were taken in, if not that of ``gram``.
    """
    runs = [gram[..., run, run] for run in sampled_runs(gram.shape[-1], lags)]
    return _run_distances(namespace(gram).stack(runs, axis=-3), lags, eps)


@compiled
def banded_autocovariance(distances: Array, *, bandwidth: int | None = None) -> Array:
    """`autocovariance` from squared distances like those of `gram_distances`, at successive j."""
    xp, lags = namespace(distances), distances.shape[-2]
    fence = _fence(distances[..., 0, :])
    unit = xp.where(fence > 0, fence, 1.0)  # so that squaring these squares cannot overflow
    variogram = _between_changes(distances / unit[..., None], fence / unit)
    lag = arange(1, lags + 1, distances, distances.dtype)
    # Column h marks the lags just past h, whose mean is the sill if the bandwidth is h.
    window = like((lag[:, None] >= lag) & (lag[:, None] < lag + _PLATEAU), distances)
    plateaus = _ratio((variogram.pairs * variogram.mean) @ window, variogram.pairs @ window)
    if bandwidth is None:
        dependent = _departs(variogram, plateaus, window)
    else:
        dependent = (lag[:-1] <= bandwidth) & (variogram.pairs[..., 1:] > 0)
    band = xp.max(pad(xp.where(dependent, lag[:-1], 0.0), 1), axis=-1, keepdims=True)
    sill = xp.sum(xp.where(lag == band + 1, plateaus, 0.0), axis=-1, keepdims=True)
    covariances = xp.where(lag <= band, (sill - variogram.mean) / 2, 0.0)[..., :-1]
    variance = xp.maximum(sill / 2, _least_variance(covariances))
    if bandwidth is None:
        floor = xp.where(band > 0, _guarded_variance(covariances, variogram), 0.0)
        variance = xp.maximum(variance, floor)
    return unit * xp.concat([variance, covariances], axis=-1)


def mean_square_gain(autocovariance: Array, n: int) -> Array:
    """``v[L - 1] = E |e[0] + ... + e[L - 1]|^2 / L`` for ``L = 1, ..., n``: ``(..., n)``.

    This is what fitting a mean to L points of pure noise is expected to take off their sum of
    squares. It is the variance at every L for white noise, and tends to the long-run variance.
    """
    band = autocovariance[..., : min(n, autocovariance.shape[-1])]
    lags = band.shape[-1]
    twice = pad(2 * band[..., 1:], 1)
    total = band[..., :1] + prefix_sum(twice, axis=-1)
    moment = prefix_sum(twice * arange(0, lags, band, band.dtype), axis=-1)
    length = arange(1, n + 1, band, band.dtype)
    within = total - moment / length[:lags]
    if lags == n:
        return within
    beyond = total[..., -1:] - moment[..., -1:] / length[lags:]
    return namespace(band).concat([within, beyond], axis=-1)


def sampled_runs(n: int, lags: int) -> list[slice]:
    """The rows that the estimate reads: runs of one length that do not overlap."""
    longest = max(_RUN, 4 * lags)
    count = min(_MAX_RUNS, -(-n // longest))
    length = min(longest, n // count)
    starts = (k * (n - length) // max(1, count - 1) for k in range(count))
    return [slice(start, start + length) for start in starts]


def _distances(block: Array, *, lags: int) -> Array:
    # A small Gram matrix for each run is several times faster than a pass for each lag.
    runs = [block[..., run, :] for run in sampled_runs(block.shape[-2], lags)]
    offsets = widen(namespace(block).stack([run - run[..., :1, :] for run in runs], axis=-3))
    return _run_distances(offsets @ offsets.mT, lags, None)


def _run_distances(grams: Array, lags: int, eps: float | None) -> Array:
    """Pairs that would pass the end of a run stop at its last row, and are never used."""
    xp, length = namespace(grams), grams.shape[-1]
    starts = arange(0, length - 1, grams)
    ends = xp.minimum(starts + arange(1, lags + 1, grams)[:, None], length - 1)
    norms = xp.linalg.diagonal(grams)
    products = _gather(xp.reshape(grams, (*grams.shape[:-2], -1)), starts * length + ends)
    distances = norms[..., None, :-1] + _gather(norms, ends) - 2 * products
    rounding = _ROUNDINGS * (eps or xp.finfo(grams.dtype).eps) * xp.max(norms, axis=-1)
    distances = xp.where(distances < rounding[..., None, None], 0.0, distances)
    if grams.shape[-3] == 1:
        return distances[..., 0, :, :]
    return xp.concat(xp.unstack(pad(distances, after=1, value=inf), axis=-3), axis=-1)


def _fence(steps: Array) -> Array:
    """The squared step from one row to the next above which it is a change: ``(..., 1)``.

    This is Tukey's fence on a root scale, where noise is near normal for few panels or many.
    """
    xp = namespace(steps)
    ordered = xp.sort(steps, axis=-1, stable=False)
    least, last = ordered[..., :1], ordered.shape[-1] - 1
    low, high = (xp.sqrt(ordered[..., k : k + 1] - least) for k in (last // 10, 3 * last // 4))
    return least + (high + 2 * (high - low)) ** 2


def _between_changes(distances: Array, fence: Array) -> _Variogram:
    """The variogram of the pairs of rows with no step above ``fence`` between them."""
    xp, (lags, steps) = namespace(distances), distances.shape[-2:]
    cuts = astype(distances[..., 0, :] > fence, distances.dtype)
    piece = pad(pad(prefix_sum(cuts, axis=-1), 1), after=lags, value=-1)
    ends = arange(0, steps, cuts) + arange(1, lags + 1, cuts)[:, None]
    kept = _gather(piece, ends) == piece[..., None, :steps]
    pairs = astype(xp.count_nonzero(kept, axis=-1), distances.dtype)
    mean = _ratio(xp.sum(xp.where(kept, distances, 0.0), axis=-1), pairs)
    deviations = xp.where(kept, distances - mean[..., None], 0.0)
    return _Variogram(pairs, mean, xp.vecdot(deviations, deviations))


def _departs(variogram: _Variogram, plateaus: Array, window: Array) -> Array:
    """Whether each lag but the last clearly differs from the plateau of those after it."""
    xp, lags = namespace(plateaus), plateaus.shape[-1]
    pairs, mean, scatter = (moment[..., :-1] for moment in variogram)
    later = window[:, 1:]
    later_pairs = variogram.pairs @ later
    spread = xp.sqrt(_ratio(scatter + variogram.scatter @ later, pairs + later_pairs))
    # As in Student's t, a spread that comes from a handful of pairs needs a wider margin.
    error = spread * xp.sqrt(_ratio(later_pairs + 8, later_pairs * pairs))
    evidence = like((_EVIDENCE + _EVIDENCE[-1:] * lags)[: lags - 1], mean)
    rise = plateaus[..., 1:] - mean
    excused = _slope_of_changes(variogram) * (_PLATEAU + 1) / 2
    return (xp.maximum(rise - excused, -rise) > evidence * error) & (later_pairs >= _PLATEAU)


def _slope_of_changes(variogram: _Variogram) -> Array:
    """The rise per lag that faint changes may account for, read off the far lags: ``(..., 1)``."""
    xp, lags = namespace(variogram.mean), variogram.mean.shape[-1]
    pairs, mean = variogram.pairs[..., lags // 2 :], variogram.mean[..., lags // 2 :]

    def average(x: Array) -> Array:
        return _ratio(*(xp.sum(y, axis=-1, keepdims=True) for y in (pairs * x, pairs)))

    lag = arange(lags // 2, lags, mean, mean.dtype)
    lag = lag - average(lag)
    slope = _ratio(average(lag * (mean - average(mean))), average(lag * lag))
    steepest = _STEEPEST * xp.sqrt(_ratio(variogram.scatter[..., :1], variogram.pairs[..., :1]))
    return xp.minimum(xp.maximum(slope, 0.0), steepest)


def _least_variance(covariances: Array) -> Array:
    """The least variance that a series with these covariances at lags 1, 2, ... can have.

    Any less, and its spectrum would be negative at some frequency.
    """
    xp, lags = namespace(covariances), covariances.shape[-1]
    frequency = arange(0, 4 * lags + 1, covariances, covariances.dtype) * (pi / max(1, 4 * lags))
    waves = xp.cos(arange(1, lags + 1, covariances, covariances.dtype)[:, None] * frequency)
    return -2 * xp.min(covariances @ waves, axis=-1, keepdims=True)


def _guarded_variance(covariances: Array, variogram: _Variogram) -> Array:
    """The variance that keeps the long-run variance clear of zero by its sampling error.

    Too small a long-run variance flattens the weights, which draws changes to the middle. Adding
    variance moves them towards the standard weights instead, and less so the more data there is.
    """
    xp = namespace(covariances)
    error = _ratio(xp.sqrt(variogram.scatter[..., :1]), variogram.pairs[..., :1])
    return _CLEARANCE * error - 2 * xp.sum(covariances, axis=-1, keepdims=True)


def _gather(x: Array, index: Array) -> Array:
    """``x[..., index]``."""
    xp = namespace(x)
    return xp.reshape(xp.take(x, xp.reshape(index, (-1,)), axis=-1), (*x.shape[:-1], *index.shape))


def _ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, kept finite where there was nothing to count."""
    return top / namespace(bottom).where(bottom > 0, bottom, 1.0)
