"""The test of a change in a window.

A channel's gain over its expected gain is about F-distributed under no change. *Evidence* is minus
the logarithm of the number of windows and channels in which noise alone would do as well.
"""

import math
from typing import NamedTuple

from cpbackend.backend import Array, namespace
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.dependence import Noise, stationary_gain
from cpbackend.methods.detect.effects import Observed
from cpbackend.methods.detect.windows import Windows

#: Overlapping windows act as this many independent tests for each row and each doubling of their
#: length: in one panel, and in very many, whose summed squares overlap less. Set by simulation.
_TESTS_PER_ROW = (0.55, 1.3)
#: Estimated units bias the expected gain by up to about this over n, which no d averages away.
_BIAS = 1.0
#: A drift is excused this many times its expected gain.
_DRIFT_ALLOWANCE = 25.0
#: One panel alone needs this many rows on either side, since its outliers can come in pairs.
_LONE_SIDE = 4
#: Rows beyond a window that help to tell how volatile it is.
_SURROUNDINGS = 6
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
    expected += noise.trend * windows.lever(gain)

    # A suspect was picked for its luck, so it is held to the dependence of the bulk at least.
    typical = calm[:, :1] / xp.maximum(noise.step[0], channels.rounding)
    lone = xp.where(channels.is_suspect, xp.maximum(noise.step, 1.0), 0.0)
    expected = xp.maximum(expected, typical * lone)

    wandering = xp.maximum(expected[:, channels.drifts] - ordinary_drift(channels, expected), 0.0)
    excused = xp.minimum(gain[:, channels.drifts], _DRIFT_ALLOWANCE * wandering)
    if channels.drifts.stop < gain.shape[1]:
        # A run of outliers in one panel must not carry the bulk.
        excused = xp.concat([excused, _unearned(channels, gain, expected, left, right)], axis=1)
    leaked = gain[:, channels.factors] * channels.leaks
    return Comparison(_added_to_bulk(gain, -excused), _added_to_bulk(expected, leaked), left, right)


def ordinary_drift(channels: Channels, expected: Array) -> Array:
    """The expected gain that the bulk's own spread allows to any one direction, by window."""
    dimension = channels.dimension[0]
    return (2 + namespace(expected).sqrt(dimension) / 3) * expected[:, :1] / dimension


def evidence(channels: Channels, noise: Noise, seen: Comparison) -> Array:
    """The evidence for a change in each window, by channel."""
    xp, (gain, expected, left, right) = namespace(channels.values), seen
    size, is_suspect = seen.size, channels.is_suspect

    spread = 2 / channels.dimension + 2 * noise.excess_kurtosis * _unevenness(left, right)
    freedom = 2 / (spread + (_BIAS / channels.n) ** 2)
    # A chi-square with fewer degrees of freedom, shifted, has the same spread and the right skew.
    thinning = xp.maximum(channels.thinning, xp.minimum(1 / freedom, 1.0))
    excess = xp.maximum(gain / expected - 1, 0.0) / xp.sqrt(thinning)

    # How well the expected gain is known: a short window rests on few lags.
    sample = noise.rows * xp.where(is_suspect, 2.0, channels.dimension)
    known = xp.maximum(sample * thinning / (1 + 2 * xp.minimum(noise.memory, size - 0.5)), 0.5)
    one, many = _TESTS_PER_ROW
    per_row = (many - (many - one) / channels.dimension) * math.log2(channels.n)
    tests = per_row * channels.n / xp.sqrt(1 + size / 8)
    found = f_surprise(excess, freedom * thinning, known)
    found = xp.minimum(found, _most_surprise(channels, left, right))
    found -= xp.log(tests) + xp.log(channels.multiplicity)
    return xp.where(is_suspect & (xp.minimum(left, right) < _LONE_SIDE), -xp.inf, found)


def f_surprise(excess: Array, top: Array, bottom: Array) -> Array:
    """``-log P(F > 1 + excess)`` for F with these degrees of freedom, by the saddlepoint."""
    xp = namespace(excess)
    both = top + bottom
    share = top * excess / both
    half_deviance = (both * xp.log1p(share) - top * xp.log1p(excess)) / 2
    score = excess / (1 + share) * xp.sqrt(top * bottom / (2 * both))
    return half_deviance + xp.log(2 + 2.3 * score)


def observed_evidence(
    channels: Channels, noise: Noise, windows: Windows, observed: Observed, coverage: Array
) -> Array:
    """The evidence of the observed values alone in given windows, with no allowance for search."""
    xp = namespace(channels.values)
    expected = xp.maximum(stationary_gain(noise, windows), channels.rounding)
    active = xp.maximum(channels.active, 1.0)
    one_panel = xp.sum(expected[:, : channels.factors.stop], axis=1) / (active * coverage)
    panels = xp.maximum(observed.panels, 1.0)
    freedom = xp.maximum(channels.dimension[0] * channels.thinning[0] * panels / active, 1.0)
    many, one = (
        xp.maximum(gain / one_panel - 1, 0.0)
        for gain in (observed.total / panels, observed.largest)
    )
    rows = xp.maximum(noise.rows, 1.0)
    return xp.maximum(
        f_surprise(many, freedom, rows * freedom),
        f_surprise(one, xp.ones_like(one), rows) - xp.log(panels),
    )


def _most_surprise(channels: Channels, left: Array, right: Array) -> Array:
    """Minus the log of the chance that outliers fill most of the shorter side, and so survive."""
    xp = namespace(left)
    rarity = -xp.log(xp.minimum(4 * channels.outlier_rate, 0.7))
    return (xp.minimum(left, right) / 2 + 1) * rarity + math.log(16)


def _unearned(channels: Channels, gain: Array, expected: Array, left: Array, right: Array) -> Array:
    """The suspects' gain beyond `_most_surprise`. Where they are most of the bulk, only one's."""
    xp = namespace(gain)
    beyond = gain - 2 * _most_surprise(channels, left, right) * expected
    beyond = xp.maximum(beyond[:, channels.drifts.stop :], 0.0)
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
    wider = Windows(
        xp.maximum(windows.start - _SURROUNDINGS, 0),
        windows.split,
        xp.minimum(windows.stop + _SURROUNDINGS, channels.n),
    )
    (before, after), (rows_before, rows_after) = wider.totals(noise.volatility), wider.sides(left)
    early, late = right / (left + right), left / (left + right)  # the sides' shares of a gain
    excess = before * (early / rows_before) + after * (late / rows_after)
    chance = xp.sqrt(early**2 / rows_before + late**2 / rows_after) * xp.sqrt(
        3 / channels.dimension
    )
    return 1 + xp.maximum(excess - _CHANCE * chance, 0.0)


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
