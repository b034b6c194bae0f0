"""The normalised CUSUM of many non-negative sequences, thresholded and aggregated.

For the n values of a sequence on a segment, equation 3 of Cho and Fryzlewicz (2015) is

    C(u) = sqrt(n / (u (n - u))) |sum(y[:u] / mean(y) - 1)|.

The sequences form a grid. The columns of a panel are a grid of one row; the pairs of columns
``(x[:, j] - sign[j, l] x[:, l]) ** 2`` are the upper triangle of a square one, and are made a
tile at a time.

Where the shorter side of a split has few rows, the sum inside the bars has a long tail if that side
is the higher and a short one if it is the lower. So a sequence exceeds its threshold when

    |signed C(u) - shift| > level + shift ** 2 / (3 level),    shift = slope * skew(u),

which is Wilson and Hilferty's pair of gamma quantiles. A slope of zero leaves ``C(u) > level``.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    compiled,
    engine,
    kernel_choice,
    namespace,
    pad,
    prefix_sum,
    zeros,
)
from cpbackend.backend.ranges import Index, scan_windows, tile_shape, window
from cpbackend.backend.threads import map_runs

AGGREGATES = ("threshold", "average", "max")


class Terms(NamedTuple):
    """What the statistic needs of each sequence on one segment. Each field is a grid."""

    sign: Array  #: of the second series of a pair; zero for a series alone
    mean: Array
    gain: Array  #: ``1 / mean``, or zero to leave the sequence out
    level: Array  #: the threshold at the middle of the segment; positive
    slope: Array  #: how fast the threshold moves with the skewness


class Curves(NamedTuple):
    """Aggregates over the sequences. Entry ``u - 1`` is for the split after u rows."""

    sparse: Array  #: the sum of the CUSUMs that exceed their thresholds, equation 5
    dense: Array  #: the sum of them all for "average", and the largest for "max"; else zero
    bar: Array  #: for "average", the sum of the thresholds of the sequences that ever exceed


def split_factors(u: Array, n: Index) -> tuple[Array, Array]:
    """The CUSUM's weight at the floating splits ``u``, and the shape of its skewness there.

    Near an end the CUSUM is a sum of few terms, and keeps their long tail. Both factors are zero
    from ``u = n`` on.
    """
    xp = namespace(u)
    weight = xp.where(u < n, xp.sqrt(n / (u * xp.where(u < n, n - u, 1.0))), 0.0)
    return weight, weight * (1 - 2 * u / n)


def aggregated_cusums(
    x: Array, terms: Terms, start: int, stop: int, *, paired: bool, aggregate: str
) -> Curves:
    """The `Curves` of rows ``start:stop`` of ``x``, possibly followed by zeros."""
    height, width = terms.mean.shape
    if fast := kernel_choice.for_sbs(x, height * width):
        factors = split_factors(arange(1, stop - start + 1, x, x.dtype), stop - start)
        fields = fast.aggregated_cusums(
            x[start:stop], terms, *factors, paired=paired, aggregate=aggregate
        )
        return Curves(*fields)

    shape = tile_shape(x, height, width)
    corners = [(j, k) for j in range(0, height, shape[1]) for k in range(j, width, shape[2])]
    tile = partial(_tile, shape=shape, paired=paired, aggregate=aggregate)
    join = partial(_joined, aggregate=aggregate)

    def work(some: Sequence[tuple[int, int]]) -> Curves:
        return reduce(join, (tile(x, terms, start, stop, *corner) for corner in some))

    # A device that is costly to wait for has a queue, and threads of its own.
    return work(corners) if engine(x).syncs_are_costly else reduce(join, map_runs(work, corners))


@compiled
def _tile(
    x: Array,
    terms: Terms,
    start: Index,
    stop: Index,
    top: Index,
    left: Index,
    *,
    shape: tuple[int, int, int],
    paired: bool,
    aggregate: str,
) -> Curves:
    xp = namespace(x)
    size, rows, columns = shape
    height, width = terms.mean.shape
    tiles = [window(window(t, top, height, rows), left, width, columns, 1) for t in terms]
    sign = tiles[0]
    mean, gain, level, slope = (xp.reshape(tile, (-1,)) for tile in tiles[1:])
    bend = _bend(level, slope)
    firsts, seconds = window(x, top, height, rows, 1), window(x, left, width, columns, 1)

    def step(state: tuple[Array, Array], first: Index) -> tuple[tuple[Array, Array], tuple]:
        running, peak = state
        y = window(seconds, first, stop, size)
        if paired:
            y = sign * y[:, None, :]
            y -= window(firsts, first, stop, size)[:, :, None]
            y *= y
            y = xp.reshape(y, (y.shape[0], -1))
            y -= mean
        else:
            y = y - mean
        y *= gain
        sums = prefix_sum(y)
        sums += running
        u = arange(1, y.shape[0] + 1, x, x.dtype) + (first - start)
        weight, skew = split_factors(u[:, None], stop - start)
        signed = sums * weight
        centred = slope * -skew
        centred += signed
        limits = bend * skew**2
        limits += level
        cusums = xp.abs(signed)
        exceeds = xp.astype(xp.abs(centred) > limits, x.dtype)
        sparse = xp.vecdot(cusums, exceeds)
        if aggregate == "average":
            dense = xp.sum(cusums, axis=-1)
            peak = xp.maximum(peak, xp.max(cusums * exceeds, axis=0))
        else:
            dense = xp.max(cusums, axis=-1) if aggregate == "max" else xp.zeros_like(sparse)
        return (sums[-1, :], peak), (sparse, dense)

    state = zeros(mean.shape, x), zeros(mean.shape, x)
    state, (sparse, dense) = scan_windows(step, state, start, stop, size=size, longest=x.shape[0])
    # A sequence can exceed below its level, on the side of the short tail.
    return Curves(sparse, dense, bar=xp.sum(xp.minimum(level, state[1])))


def _bend(level: Array, slope: Array) -> Array:
    # The level is zero in the padding of a tile.
    return slope * slope / (3 * namespace(level).where(level > 0, level, 1.0))


@compiled
def _joined(a: Curves, b: Curves, *, aggregate: str) -> Curves:
    dense = (
        namespace(a.dense).maximum(a.dense, b.dense) if aggregate == "max" else a.dense + b.dense
    )
    return Curves(a.sparse + b.sparse, dense, a.bar + b.bar)


@compiled
def best_split(curves: Curves, *, count: int, radius: int, aggregate: str) -> tuple[Array, Array]:
    """Steps 2.1 to 2.3: the split to make, or 0 for none, and the curve that it maximises.

    A split needs some sequence above its threshold at every place within ``radius`` of it.
    """
    xp = namespace(curves.sparse)
    curve = curves.sparse if aggregate == "threshold" else curves.dense
    allowed = _throughout(curves.sparse > 0, radius)
    if aggregate == "average":
        allowed = xp.any(allowed) & _throughout(curve > curves.bar, radius)
        curve = curve / count
    split = xp.argmax(xp.where(allowed, curve, 0.0)) + 1
    return xp.where(xp.any(allowed), split, 0), curve


def _throughout(holds: Array, radius: int) -> Array:
    """Where ``holds`` is true at every place within ``radius``, none of them past an end."""
    xp = namespace(holds)
    padded = pad(xp.astype(holds, xp.int32), radius + 1, radius)
    counts = xp.cumulative_sum(padded, dtype=xp.int32)
    return counts[2 * radius + 1 :] - counts[: holds.shape[0]] == 2 * radius + 1


@compiled
def cusums_at(terms: Terms, left_mean: Array, u: Index, n: Index) -> tuple[Array, Array]:
    """Each sequence's CUSUM and threshold at one split, from its mean on the u rows before."""
    xp = namespace(left_mean)
    weight, skew = split_factors(zeros((), left_mean) + u, n)
    signed = (left_mean - terms.mean) * terms.gain * (u * weight)
    shift = xp.sign(signed) * terms.slope * skew
    return xp.abs(signed), terms.level + shift + _bend(terms.level, terms.slope) * skew**2
