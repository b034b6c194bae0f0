"""The test of a step in a window: its gain, against what the noise there would give."""

import math
from typing import NamedTuple

from cpbackend.backend import Array, namespace
from cpbackend.methods.detect import fitted_constants as fitted
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise, stationary_gain
from cpbackend.methods.detect.tails import BIAS, by_dimension, least_ratio, run_surprise, surprise
from cpbackend.stats.windows import Windows

#: One panel alone needs this many rows on either side, since its outliers can come in pairs.
_LONE_SIDE = 4
#: Rows beyond a window that help to tell how volatile it is: in a burst, and for a long time.
_SURROUNDINGS = (6, 32)
#: Standard deviations of a local variance that are put down to chance.
_CHANCE = 1.25


class Comparison(NamedTuple):
    """What was seen, and what noise would give, by window and channel."""

    gain: Array
    expected: Array
    left: Array
    right: Array

    @property
    def size(self) -> Array:
        """The number of rows whose mean would be as precise as the difference of the sides'."""
        return self.left * self.right / (self.left + self.right)


def compare(channels: Channels, noise: Noise, windows: Windows) -> Comparison:
    xp = namespace(channels.values)
    gain = channels.pooled(windows.gains(channels.sums))
    left, right = windows.sides(gain)
    calm = xp.maximum(stationary_gain(noise, windows), channels.rounding)
    expected = xp.maximum(
        calm * _volatility(channels, noise, windows, left, right),
        calm + _outliers(channels, noise, windows, left, right),
    )

    # A suspect was picked for its luck, so it is held to the dependence of the bulk at least.
    typical = calm[:, :1] / xp.maximum(noise.step[0], channels.rounding)
    lone = xp.where(channels.is_suspect, xp.maximum(noise.step, 1.0), 0.0)
    expected = xp.maximum(expected, typical * lone)

    if channels.factors.stop < gain.shape[1]:
        # A run of outliers in one panel must not carry the bulk.
        gain = _added_to_bulk(gain, -_unearned(channels, gain, expected, left, right))
    leaked = gain[:, channels.factors] * channels.leaks
    return Comparison(gain, _added_to_bulk(expected, leaked), left, right)


def evidence(channels: Channels, noise: Noise, seen: Comparison) -> Array:
    """The evidence for a change in each window, by channel."""
    xp, (gain, expected, left, right) = namespace(channels.values), seen
    size, is_suspect = seen.size, channels.is_suspect

    spread = 2 / channels.dimension + 2 * noise.excess_kurtosis * _unevenness(left, right)
    # How well the expected gain is known: a short window rests on few lags.
    sample = noise.rows * xp.where(is_suspect, 2.0, channels.dimension)
    sample = sample / (1 + 2 * xp.minimum(noise.memory, size - 0.5))
    # Skewed noise, such as rare events, has a longer tail in a lopsided window (Bernstein).
    lopsidedness = xp.abs(right - left) / xp.sqrt(left * right * (left + right))
    ratio = gain / expected
    ratio = ratio / (1 + channels.skewness / 3 * lopsidedness * xp.sqrt(xp.maximum(ratio, 0.0)))
    found = surprise(ratio, spread + (BIAS / channels.n) ** 2, channels.thinning, sample)
    found = xp.minimum(found, _most_surprise(channels, left, right))
    found -= _log_tests(channels, size)
    return xp.where(is_suspect & (xp.minimum(left, right) < _LONE_SIDE), -xp.inf, found)


def least_ratios(channels: Channels, reach: Array, needed: Array) -> Array:
    """By ``reach``, a column, and channel: the gain over the stationary one that evidence takes.

    Every correction lowers the evidence, so a window with no more than this cannot top ``needed``.
    """
    ratios = least_ratio(needed + _log_tests(channels, reach / 2), channels.dimension)
    xp = namespace(ratios)
    return xp.where(channels.is_suspect & (reach < _LONE_SIDE), xp.inf, ratios)


def _log_tests(channels: Channels, size: Array) -> Array:
    """The log of the number of tests that a window of this `Comparison.size` stands for."""
    xp, n = namespace(size), channels.n
    per_row = by_dimension(fitted.WINDOWS_ONE, fitted.WINDOWS_MANY, channels.dimension)
    return xp.log(per_row * (n * math.log2(n)) * channels.multiplicity) - xp.log(1 + size / 8) / 2


def _most_surprise(channels: Channels, left: Array, right: Array) -> Array:
    """Outliers that fill most of the shorter side survive clipping."""
    return run_surprise(namespace(left).minimum(left, right), channels.outlier_rate)


def _unearned(channels: Channels, gain: Array, expected: Array, left: Array, right: Array) -> Array:
    """The suspects' gain beyond `_most_surprise`. Where they are most of the bulk, only one's."""
    xp = namespace(gain)
    beyond = gain - 2 * _most_surprise(channels, left, right) * expected
    beyond = xp.maximum(beyond[:, channels.factors.stop :], 0.0)
    most = xp.where(channels.active > 1, xp.max(beyond, axis=1), 0.0)
    return xp.where(channels.active > 2 * beyond.shape[1], xp.sum(beyond, axis=1), most)[:, None]


def _unevenness(left: Array, right: Array) -> Array:
    """The sum of the fourth powers of a window's unit contrast: small if many rows share it."""
    return (right * right / left + left * left / right) / (left + right) ** 2


def _volatility(
    channels: Channels, noise: Noise, windows: Windows, left: Array, right: Array
) -> Array:
    """How much noisier than usual each window's surroundings are, beyond chance; at least 1."""
    xp = namespace(left)
    early, late = right / (left + right), left / (left + right)  # the sides' shares of a gain
    error = _CHANCE * xp.sqrt(3 / channels.dimension)

    def excess(rows: int) -> Array:
        start, stop = (
            xp.maximum(windows.start - rows, 0),
            xp.minimum(windows.stop + rows, channels.n),
        )
        wider = Windows(start, windows.split, stop)
        (before, after), (rows_before, rows_after) = (
            wider.totals(noise.volatility),
            wider.sides(left),
        )
        chance = xp.sqrt(early**2 / rows_before + late**2 / rows_after) * error
        return before * (early / rows_before) + after * (late / rows_after) - chance

    return 1 + xp.maximum(xp.maximum(*map(excess, _SURROUNDINGS)), 0.0)


def _outliers(
    channels: Channels, noise: Noise, windows: Windows, left: Array, right: Array
) -> Array:
    """What the outlying rows in each window add to its expected gain, beyond chance."""
    xp = namespace(left)
    before, after = windows.totals(channels.spikes)
    local = before * (right / left / (left + right)) + after * (left / right / (left + right))
    chance = xp.sqrt(_unevenness(left, right)) * (noise.step * xp.sqrt(7 / channels.dimension))
    return xp.maximum(local - noise.roughness - _CHANCE * chance, 0.0)


def _added_to_bulk(table: Array, terms: Array) -> Array:
    if terms.shape[1] == 0:
        return table
    xp = namespace(table)
    return xp.concat([table[:, :1] + xp.sum(terms, axis=1, keepdims=True), table[:, 1:]], axis=1)
