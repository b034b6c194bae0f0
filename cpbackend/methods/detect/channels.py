"""What is searched apart: the bulk of a panel, its factors, and its suspects.

A *channel* is m columns that share a background, and are worth D independent series.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, full, like, median, namespace, pad, zeros
from cpbackend.backend.ragged import greatest, marked, picked, quantiles
from cpbackend.methods.detect.thresholds import relief
from cpbackend.model.background import Kind
from cpbackend.model.gaps import packing, running_sums

MIN_ROWS = 6
#: A guard for data without noise: the least σ² of a column, in noise units.
FLOOR = 1e-7


class Channels(NamedTuple):
    """C channels of equal width, each with its observed rows moved to the front."""

    columns: Array  #: ``(C, n, m)``
    seen: Array  #: ``(C, n)``; all False for a channel that is not searched
    rows: Array  #: where each row came from
    spacing: Array  #: Δ
    spikes: Array  #: a mask of the rows that may be shocks
    outliers: Array  #: the share of each row's values that were clipped as such
    start: Array  #: by row, the kinds of change that the search starts from
    discounts: Array  #: by row, what a change is let off
    count: Array  #: ``(C,)``: of the observed rows
    freedom: Array  #: f
    dimension: Array  #: D
    is_still: Array  #: whether most rows repeat the one before
    least_scale: Array  #: a floor for σ²
    penalty: Array  #: of a step, before its relief
    relief: Array  #: ``(C, 2)``, as in `thresholds`
    entry: Array  #: the part of the penalty that only the first change pays during the search
    doubt: Array  #: ``(C, 5)``: what each family, and a trend, loses of its log prior
    point: Array  #: the coordinates of the background that the search starts from
    only_steps: Array  #: whether only steps and shocks are tried


def channels_of(
    columns: Array, seen: Array, ticks: Array, dimension: Array, charge: Array, lost: int
) -> Channels:
    """``charge`` is ``log(channels / alpha)``; and a season has taken ``lost`` values."""
    xp, (size, n, m), gaps = namespace(columns), columns.shape, packing(seen[..., None])
    columns, rows, place = gaps.packed(columns), gaps.rows[..., 0], arange(0, n, seen)
    columns, last = columns - columns[:, :1, :], gaps.count[..., 0] - 1
    is_live = (last >= MIN_ROWS - 1) & xp.any(columns != 0, axis=(1, 2))[:, None]
    seen, count = is_live & (place <= last), astype(xp.maximum(last[:, 0] + 1, 4), columns.dtype)
    times = xp.reshape(xp.take(ticks, xp.reshape(rows, (-1,))), rows.shape)
    usual = xp.maximum(times[:, -1] - times[:, 0], 1e-9) / (count - 1)

    # Unlike a step, a spike is a long move and then much the same move back. A step cannot hide
    # what spikes say of the noise, so they also give σ² its floor.
    steps = xp.diff(columns, axis=1)
    moves, returns = xp.vecdot(steps, steps), -xp.vecdot(steps[:, 1:, :], steps[:, :-1, :])
    typical = quantiles(moves, seen[:, 1:], 0.5)
    highest = xp.sort(returns, axis=1, stable=False)[:, -3:]
    D = dimension[:, None]
    spikes = returns > xp.where(typical > 0, typical * (1 + D**-0.5) / 2, 2 * highest[:, :1])
    spikes = pad(spikes & (3 * returns > xp.maximum(moves[:, 1:], moves[:, :-1])), 1, 1)
    least = xp.maximum(0.6 * (xp.sum(returns, axis=1) - highest[:, -1]) / count, FLOOR * m)
    is_step = _scanned(columns, count, D, least, spikes, typical == 0)
    return Channels(
        columns + median(steps[:, :3, :].mT)[:, None, :],  # so that a line starts a row before
        seen,
        rows,
        pad(xp.diff(times, axis=1), 1) / usual[:, None],
        spikes | (place == 0) | (place == last),
        0 * times,
        astype(is_step, rows.dtype) * int(Kind.STEP),
        0 * times,
        count,
        xp.maximum(count - 1 - lost, count / 2),
        dimension,
        typical[:, 0] == 0,
        least,
        xp.log(count) + charge,
        relief(count, dimension),
        0 * count,
        # Many series can see a walk so faint that it would only stand in for a weak step.
        xp.log(D) * like([0, 0, 1, 1, 0], D),
        zeros((size, 4), columns),
        full(size, False, seen),
    )


def shifts_of(sums: Array, length: int) -> Array:
    """At each row, the squared difference of the sums of ``length`` rows on either side."""
    shifts = sums[:, 2 * length :, :] - 2 * sums[:, length:-length, :] + sums[:, : -2 * length, :]
    return pad(namespace(sums).vecdot(shifts, shifts), length, length - 1)


def _scanned(
    columns: Array, count: Array, D: Array, least: Array, spikes: Array, is_still: Array
) -> Array:
    """A mask of the rows where a window shows a step, judged by the other windows of its length.

    The search starts from these, since the two ends of a short segment only pay together.
    """
    xp, n, sums = namespace(columns), columns.shape[1], running_sums(columns)
    rows, found = arange(0, n, spikes), spikes & False
    for length in (3**k for k in range(6) if k == 0 or 5 * 3**k <= n):
        squares, margin = shifts_of(sums, length), max(length, 2)
        is_known = (rows >= margin) & (rows <= count[:, None] - margin)
        typical = (
            quantiles(squares[:, :: -(-length // 3)], is_known[:, :: -(-length // 3)], 0.5)
            / (1 - 2 / (9 * D)) ** 3
        )
        ratios = xp.maximum(squares / xp.maximum(typical, 2 * length * least[:, None]), 1.0)
        is_clear = is_known & (
            D / 2 * (ratios - 1 - xp.log(ratios)) > xp.log(count / length)[:, None] + 2
        )
        is_clear = is_clear & ((length == 1) | ~is_still)
        is_taken = found | spikes | pad(spikes[:, :-1], 1) if length == 1 else found
        top = xp.where(is_taken, xp.inf, ratios)
        for step in (2**k for k in range(length.bit_length() - 1)):
            top = xp.maximum(
                top, xp.maximum(pad(top[:, step:], 0, step), pad(top[:, :-step], step))
            )
        found = found | (is_clear & (ratios == top))
    return found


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
    # The dearest kind pays 2 more than a step. A shock still pays for its size.
    step = (channels.penalty - channels.relief[:, 0])[:, None]
    discounts = xp.where(start == Kind.SHOCK, step - 2, step + 2.1)
    return channels._replace(
        start=xp.where(start > 0, start, channels.start),
        discounts=xp.where(start > 0, discounts, 0.0),
        spikes=channels.spikes | (start == Kind.SHOCK),
    )
