"""Each channel's noise, estimated inside the segments of a fit.

The model is the simplest that explains the variogram: free autocovariances up to some lag, then a
geometric tail or none. That spans white noise, moving averages, AR(1) and the random walk, alone
or under added noise. A long-run variance cannot be read off a few lags without such a model.
"""

import math
from functools import partial
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    fori_loop,
    full,
    like,
    namespace,
    pad,
    slots_in_use,
    zeros,
)
from cpbackend.backend.rows import by_columns, entry, in_stretches, rows_at, rows_from
from cpbackend.methods.detect.channels import Channels
from cpbackend.stats.noise import banded_autocovariance, mean_square_gain
from cpbackend.stats.windows import Windows, running_sums, segment_of_rows

_FREE_LAGS = 12
_LAGS = (*range(1, _FREE_LAGS + 1), 16, 24, 32, 48, 64)
_DECAYS = 48
#: The fall in chi-square that a model must bring for each further parameter.
_PENALTY = 4.0
#: Rows that the first estimate samples.
_FIRST_ROWS = 2048


class Noise(NamedTuple):
    """What the test needs to know of the noise. The last axis of every field is the channel."""

    gains: Array  #: `mean_square_gain` for the lengths 0, ..., n, where 0 counts as 1
    variogram: Array  #: half the mean squared move over 0, 1, ... rows, as modelled, until level
    step: Array  #: half the mean squared step, as observed
    memory: Array  #: the number of lags whose estimates add to the error of ``gains``
    excess_kurtosis: Array  #: the squared spread of the squared steps, beyond a Gaussian's
    roughness: Array  #: the mean of the channel's spikes in noise
    volatility: Array  #: `running_sums` of each row's half squared step over ``step``, less one
    rows: Array  #: the rows that went into the estimate, a scalar

    def among(self, channels: slice) -> "Noise":
        return Noise._make([*(x[..., channels] for x in self[:-1]), self.rows])


def first_noise(channels: Channels) -> Noise:
    """An estimate that needs no fit and errs low, for proposing changes generously.

    It looks no further than lag two, because changes look like dependence at longer lags.
    """
    values, xp, n = channels.values, namespace(channels.values), channels.n
    stride = -(-n // _FIRST_ROWS)
    moves = (values[r : n - 2 + r : stride, :] - values[: n - 2 : stride, :] for r in (1, 2))
    distances = xp.stack([channels.pooled(move * move).mT for move in moves], axis=1)
    autocovariance = banded_autocovariance(distances, bandwidth=1)
    step = autocovariance[:, 0] - autocovariance[:, 1]
    none = xp.zeros_like(step)
    calm = zeros((step.shape[0], n + 1), step).mT
    # No later lag is in use, but where shapes are fixed they must be those of a fitted estimate.
    autocovariance = pad(autocovariance, 0, slots_in_use(arange(2, n, step) < 0))
    return Noise(*_tables(autocovariance, n), step, none, none, step, calm, full((), n, step))


def fitted_noise(channels: Channels, points: Array) -> Noise:
    """The estimate from the pairs of rows that no change in ``points`` separates."""
    values, xp, n = channels.values, namespace(channels.values), channels.n
    segment = segment_of_rows(points, n)
    lags = [lag for lag in _LAGS if lag <= max(2, n // 4)]

    inside = astype(segment[1:] == segment[:-1], values.dtype)
    squares = channels.pooled((values[1:, :] - values[:-1, :]) ** 2)
    step = inside @ squares / (2 * xp.maximum(xp.sum(inside), 1.0))
    excess = inside[:, None] * xp.where(step > 0, squares / (2 * step) - 1, 0.0)
    loudness = 1 + (pad(excess, 1, axis=0) + pad(excess, 0, 1, axis=0)) / 2
    variogram, pairs = _half_variogram(channels, segment, loudness, lags)
    kurtosis = _excess_kurtosis(excess, pairs[0], channels.dimension)
    autocovariance, memory = _best_model(variogram, pairs, lags, channels.dimension, n)
    return Noise(
        *_tables(autocovariance, n),
        step,
        memory,
        kurtosis,
        2 * step - xp.where(pairs[1] > 0, variogram[:, 1], step),
        running_sums(pad(excess, 1, axis=0)),
        pairs[0] - (n - 1 - pairs[0]),  # each change costs a mean and a location
    )


def _half_variogram(
    channels: Channels, segment: Array, loudness: Array, lags: list[int]
) -> tuple[Array, Array]:
    """By channel and lag, half the mean squared move inside a segment; and the pairs at each lag.

    Long lags come from the long segments, which may be calmer than the rest. So each pair counts
    for the ``loudness`` of its two rows.
    """
    values, xp, (n, width) = channels.values, namespace(channels.values), loudness.shape

    def totals(part: slice) -> Array:
        count, stop = part.stop - part.start, min(part.stop + lags[-1], n)
        block, labels, loud = (
            pad(x[part.start : stop, ...], 0, part.stop + lags[-1] - stop, axis=0, value=-1)
            for x in (values, segment, loudness)
        )

        def at_lag(index: int, table: Array) -> Array:
            later = partial(rows_from, start=entry(lags, index), count=count)
            inside = astype(later(labels) == labels[:count], values.dtype)
            move = later(block) - block[:count, :]
            exposure = inside @ loud[:count, :] + inside @ later(loud)
            row = [channels.pooled(inside @ (move * move)), exposure, xp.sum(inside)[None]]
            return xp.concat([table[1:, :], xp.concat(row)[None, :]])

        return fori_loop(len(lags), at_lag, zeros((len(lags), 2 * width + 1), values))[None, ...]

    table = xp.sum(in_stretches(totals, n, values), axis=0)
    return (table[:, :width] / xp.maximum(table[:, width:-1], 1.0)).mT, table[:, -1]


def stationary_gain(noise: Noise, windows: Windows) -> Array:
    """The expected gain of each window and channel, were the noise the same throughout."""
    xp = namespace(noise.gains)
    left, right, both = (
        rows_at(noise.gains, length)
        for length in (
            windows.split - windows.start,
            windows.stop - windows.split,
            windows.stop - windows.start,
        )
    )
    is_step = (windows.stop - windows.start == 2)[:, None]  # which needs no model
    return xp.where(is_step, noise.step, left + right - both)


def _tables(autocovariance: Array, n: int) -> tuple[Array, Array]:
    xp, gains = namespace(autocovariance), mean_square_gain(autocovariance, n)
    variogram = autocovariance[:, :1] - pad(autocovariance, 0, 1)
    return by_columns(xp.concat([gains[:, :1], gains], axis=1).mT), by_columns(variogram.mT)


def _excess_kurtosis(excess: Array, count: Array, dimension: Array) -> Array:
    xp, gaussian = namespace(excess), 2 / dimension
    bounded = xp.minimum(excess, xp.maximum(6 * xp.sqrt(gaussian), 1.0))
    return xp.maximum(xp.sum(bounded * bounded, axis=0) / xp.maximum(count, 1.0) - gaussian, 0.0)


def _best_model(
    variogram: Array, pairs: Array, lags: list[int], dimension: Array, n: int
) -> tuple[Array, Array]:
    """Each channel's autocovariance until it dies out, and its memory, from half its variogram.

    From the lag q on, a model says that the half variogram is ``nugget + size (1 - decay^lag)``.
    With q = 0 there is no nugget, which is AR(1). All (q, decay) are fitted by least squares.
    """
    xp = namespace(variogram)
    unit = variogram @ pairs / xp.maximum(xp.sum(pairs), 1.0)
    data = variogram / xp.where(unit > 0, unit, 1.0)[:, None]  # (channel, lag)

    lag = like(lags, data)
    q = arange(0, min(len(lags), _FREE_LAGS + 1), data, data.dtype)[:, None]
    root = 1 - arange(0, _DECAYS, data, data.dtype) * ((1 - n**-0.5) / (_DECAYS - 1))
    decay = 1 - root * root
    shape = 1 - decay[:, None] ** lag  # (decay, lag)

    weight = xp.where(lag >= q, pairs, 0.0)  # (q, lag)
    centring = xp.where(q > 0, weight / xp.maximum(xp.sum(weight, axis=1, keepdims=True), 1.0), 0.0)
    data_mean, shape_mean = centring @ data.mT, centring @ shape.mT
    y = data - data_mean[..., None]  # (q, channel, lag)
    x = shape - shape_mean[..., None]  # (q, decay, lag)
    weighted = weight[:, None, :] * y
    xy = xp.maximum(weighted @ x.mT, 0.0)  # (q, channel, decay)
    xx = xp.sum(weight[:, None, :] * x * x, axis=-1)[:, None, :]
    size = xp.where(xx > 1e-4, xy / xx, 0.0)
    misfit = xp.sum(weighted * y, axis=-1, keepdims=True) - size * xy
    parameters = q[..., None] + 2 * astype((q[..., None] > 0) & (size > 0), data.dtype)
    # A model must have lags to spare, or nothing tests where its variogram levels off.
    testable = (xp.sum(weight, axis=1) >= pairs[0] / 2)[:, None, None] | (q[..., None] == 0)
    # Under positive dependence the errors at nearby lags move together, and so count for less.
    correlation = xp.minimum(xp.maximum(1 - data[:, :1], 0.0), 0.6)
    precision = dimension[:, None] * (1 - correlation) / (1 + correlation)
    score = xp.where(testable, precision * misfit + _PENALTY * parameters, xp.inf)

    def flat(table: Array) -> Array:
        by_channel = xp.permute_dims(xp.broadcast_to(table, size.shape), (1, 0, 2))
        return xp.reshape(by_channel, (data.shape[0], -1))

    best = xp.argmin(flat(score), axis=1, keepdims=True)
    nugget = data_mean[..., None] - size * shape_mean[:, None, :]
    q, decay, nugget, size = (
        xp.take_along_axis(flat(table), best, axis=1)
        for table in (q[..., None], decay, nugget, size)
    )

    every, free = arange(0, n, data, data.dtype), min(len(lags), _FREE_LAGS) + 1
    rate = xp.log(xp.maximum(decay, 1e-30))
    slowest = xp.max(xp.where(size > 0, rate, math.log(1e-30)))
    every = every[: max(free, slots_in_use(slowest * every > math.log(xp.finfo(data.dtype).eps)))]
    tail = size * xp.exp(rate * every)
    # A line through a convex variogram, as of a smooth series, would start below zero.
    tail = xp.where(
        nugget < 0, xp.minimum(tail, xp.maximum(nugget + size - data[:, :1], 0.0)), tail
    )
    head = xp.where(every[:free] < q, nugget + size - pad(data, 1)[:, :free], tail[:, :free])
    autocovariance = xp.concat([head, tail[:, free:]], axis=1)

    # Negative dependence cancels the variance, and leaves an error that is large beside the rest.
    variance = autocovariance[:, :1]
    long_run = 2 * xp.sum(autocovariance, axis=1, keepdims=True) - variance
    error = xp.sqrt(q / xp.maximum(pairs[0] * dimension[:, None], 1.0))
    margin = xp.maximum(-long_run, 0.0) + 2 * error * xp.maximum(variance - long_run, 0.0)
    autocovariance = xp.concat([variance + margin, autocovariance[:, 1:]], axis=1)
    memory = xp.maximum(q - 1, 1.0) + xp.where(size > 0, decay / (1 - decay), 0.0) / 2
    return unit[:, None] * autocovariance, memory[:, 0]
