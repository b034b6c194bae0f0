"""What is searched apart: the bulk of a panel, its factors, and its suspects.

A *channel* is m columns that share a background, and are worth D independent series.
"""

from collections.abc import Callable
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, like, median, namespace, pad, zeros
from cpbackend.backend.ragged import greatest, marked, picked, quantiles
from cpbackend.methods.detect.thresholds import RISE_PAYS, relief
from cpbackend.model.background import Background, Kind, background_at, grid
from cpbackend.model.gaps import packing
from cpbackend.stats.windows import running_sums

MIN_ROWS = 6
#: A guard for data without noise: the least σ² of a column, in noise units.
FLOOR = 1e-7


class Rules(NamedTuple):
    trend: bool | None
    min_size: int
    is_rough: bool = False  #: whether only the plain changes are wanted


class Setting(NamedTuple):
    """What the channels of a panel share."""

    ticks: Array
    weights: Array  #: each row's precision, where the noise's mean variance is 1
    lost: int  #: the values that the season takes of each series
    needed: float  #: the evidence that a change needs
    rules: Rules


class Channels(NamedTuple):
    """C channels of equal width, each with its observed rows moved to the front."""

    columns: Array  #: ``(C, n, m)``
    seen: Array  #: ``(C, n)``; all False for a channel that is not searched
    spacing: Array  #: Δ
    precision: Array  #: p
    rows: Array  #: where each row came from
    spikes: Array  #: a mask of the rows that may be shocks
    outliers: Array  #: the share of each row's values that were clipped as such
    start: Array  #: by row, the kinds of change that the search starts from
    discounts: Array  #: by row, what a change is let off
    count: Array  #: ``(C,)``: of the observed rows
    freedom: Array  #: f
    dimension: Array  #: D
    is_still: Array  #: whether most rows repeat the one before
    least_scale: Array  #: a floor for σ²
    penalty: Array  #: ``log(rows × tests / alpha)``
    price: Array  #: what a step pays in the search: that, less the relief of `thresholds`
    relief: Array  #: what the first change is let off besides, on a flat background
    entry: Array  #: the part of the penalty that only the first change pays during the search
    grid: Background
    doubt: Array  #: ``(C, 5)``: what each family, and a trend, loses of its log prior
    point: Array  #: the coordinates of the background that the search starts from
    only_steps: Array  #: whether only steps and shocks are tried


def channels_of(
    columns: Array,
    seen: Array,
    dimension: Array,
    tests: Array | float,
    setting: Setting,
    entry: Array | float = 0.0,
) -> Channels:
    """Each gets one part in ``tests`` of alpha."""
    xp, (size, n, m), gaps = namespace(columns), columns.shape, packing(seen[..., None])
    columns, rows, place = gaps.packed(columns), gaps.rows[..., 0], arange(0, n, seen)
    columns, last, D = columns - columns[:, :1, :], gaps.count[..., 0] - 1, dimension[:, None]
    is_live = (last >= MIN_ROWS - 1) & xp.any(columns != 0, axis=(1, 2))[:, None]
    seen, count = is_live & (place <= last), astype(xp.maximum(last[:, 0] + 1, 4), columns.dtype)
    times, precision = (picked(x + 0 * D, rows) for x in (setting.ticks, setting.weights))
    usual = xp.maximum(times[:, -1] - times[:, 0], 1e-9) / (count - 1)

    # Unlike a step, a spike is a long move and then much the same move back. A step cannot hide
    # what spikes say of the noise, so they also give σ² its floor.
    steps = xp.diff(columns, axis=1)
    steps = steps * xp.sqrt(2 / (1 / precision[:, 1:] + 1 / precision[:, :-1]))[..., None]
    moves, returns = xp.vecdot(steps, steps), -xp.vecdot(steps[:, 1:, :], steps[:, :-1, :])
    typical = quantiles(moves, seen[:, 1:], 0.5)
    highest = xp.sort(returns, axis=1, stable=False)[:, -3:]
    spikes = returns > xp.where(typical > 0, typical * (1 + D**-0.5) / 2, 2 * highest[:, :1])
    spikes = pad(spikes & (3 * returns > xp.maximum(moves[:, 1:], moves[:, :-1])), 1, 1)
    least = xp.maximum(0.6 * (xp.sum(returns, axis=1) - highest[:, -1]) / count, FLOOR * m)
    penalty, (every, first) = xp.log(count * tests) + setting.needed, relief(count, dimension)
    channels = Channels(
        columns + median(steps[:, :3, :].mT)[:, None, :],  # so that a line starts a row before
        seen,
        spacing=pad(xp.diff(times, axis=1), 1) / usual[:, None],
        precision=precision,
        rows=rows,
        spikes=spikes | (place == 0) | (place == last),
        outliers=0 * times,
        start=0 * rows,
        discounts=0 * times,
        count=count,
        freedom=xp.maximum(count - 1 - setting.lost, count / 2),
        dimension=dimension,
        is_still=typical[:, 0] == 0,
        least_scale=least,
        penalty=penalty,
        price=penalty - every - entry,
        relief=first - every,
        entry=entry + 0 * count,
        grid=background_at(grid(count), count[:, None]),
        # Many series can see a walk so faint that it would only stand in for a weak step.
        doubt=xp.log(D) * like([0, 0, 1, 1, 0], D),
        point=zeros((size, 4), columns),
        only_steps=count < 0,
    )
    return channels._replace(start=astype(_scanned(channels), rows.dtype) * int(Kind.STEP))


def shifts_of(channels: Channels) -> Callable[[int], Array]:
    """At each row, the gain in squares of a step between the ``length`` rows on either side."""
    xp, weights = namespace(channels.count), channels.precision[..., None]
    sums, totals = running_sums(channels.columns * weights), running_sums(weights)

    def at(length: int) -> Array:
        inside = totals[:, length:, :] - totals[:, :-length, :]
        means = (sums[:, length:, :] - sums[:, :-length, :]) / inside
        shifts = means[:, length:, :] - means[:, :-length, :]
        spread = 1 / inside[:, length:, 0] + 1 / inside[:, :-length, 0]
        return pad(xp.vecdot(shifts, shifts) / spread, length, length - 1)

    return at


def _scanned(channels: Channels) -> Array:
    """A mask of the rows where a window shows a step, judged by the other windows of its length.

    The search starts from these, since the two ends of a short segment only pay together.
    """
    xp, n, shifts = namespace(channels.count), channels.seen.shape[1], shifts_of(channels)
    rows, found, spikes = arange(0, n, channels.rows), channels.seen & False, channels.spikes
    count, D = channels.count[:, None], channels.dimension[:, None]
    for length in (3**k for k in range(6) if k == 0 or 5 * 3**k <= n):
        squares, margin, stride = shifts(length), max(length, 2), -(-length // 3)
        is_known = (rows >= margin) & (rows <= count - margin)
        # The mean of a chi-square from its median, by Wilson and Hilferty's cube.
        mean = quantiles(squares[:, ::stride], is_known[:, ::stride], 0.5) / (1 - 2 / (9 * D)) ** 3
        ratios = xp.maximum(squares / xp.maximum(mean, channels.least_scale[:, None]), 1.0)
        is_clear = D / 2 * (ratios - 1 - xp.log(ratios)) > xp.log(count / length) + 2
        is_clear = is_clear & is_known & ((length == 1) | ~channels.is_still[:, None])
        is_taken = found | spikes | pad(spikes[:, :-1], 1) if length == 1 else found
        top = running_max(xp.where(is_taken, xp.inf, ratios), length)
        found = found | (is_clear & (ratios == top))
    return found


def running_max(x: Array, length: int) -> Array:
    """The greatest of zero and of ``x`` within the last power of two that is in ``length``."""
    xp = namespace(x)
    for step in (2**k for k in range(length.bit_length() - 1)):
        x = xp.maximum(x, xp.maximum(pad(x[:, step:], 0, step), pad(x[:, :-step], step)))
    return x


def following(channels: Channels, shapes: Array) -> Channels:
    """The channels, told the `Kind` that another channel has found at each row of the panel.

    There a change is free, so that no channel places it again by itself.
    """
    xp, n, points = namespace(shapes), shapes.shape[1], marked(shapes > 0)
    is_row = greatest(astype(channels.seen, points.dtype), channels.rows, n, 0)
    places = picked(xp.cumulative_sum(is_row, axis=1, include_initial=True), points)
    kinds = picked(shapes, points)
    margin = xp.where(kinds == Kind.SHOCK, 0, 3)
    fits = (points < n) & (places >= margin) & (places < channels.count[:, None] - margin)
    start = greatest(kinds, xp.where(fits, places, n), n, 0)
    # That covers the dearest kind. A shock still pays for its size.
    discounts = channels.price[:, None] + xp.where(start == Kind.SHOCK, -2.0, RISE_PAYS + 0.1)
    return channels._replace(
        start=xp.where(start > 0, start, channels.start),
        discounts=xp.where(start > 0, discounts, 0.0),
        spikes=channels.spikes | (start == Kind.SHOCK),
    )
