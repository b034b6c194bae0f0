"""Where jumps are a channel's habit, a change must stand out from the other jumps.

Its squared contrast is referred to an F law that is fitted to the others: over the rows that the
model averages, and over long blocks. It need only stand out in one of the two.
"""

import math

from cpbackend.backend import Array, arange, like, namespace
from cpbackend.backend.ragged import greatest, picked
from cpbackend.methods.detect.channels import FLOOR, Channels, running_max, shifts_of
from cpbackend.methods.detect.criterion import Fit
from cpbackend.model.background import RATES, Kind
from cpbackend.model.tails import f_surprise, tail_law


def beyond_habit(fit: Fit, channels: Channels, places: Array, follows: Array) -> Array:
    """By how much the surprise of each change exceeds its penalty.

    A change that ``follows`` another in an episode is no jump of its own.
    """
    surprise = namespace(places).maximum(
        _among_jumps(fit, channels, places, follows), _among_blocks(fit, channels, places)
    )
    return surprise - channels.penalty[:, None]


def _among_jumps(fit: Fit, channels: Channels, places: Array, follows: Array) -> Array:
    """A mean of r rows has r times the ν of one. A calm stretch is not taken for calm."""
    xp, trial, (_, n, m) = namespace(places), fit.trial, channels.columns.shape
    kinds, variance = picked(trial.kinds, places), picked(trial.variance, places)
    onsets = like([[1, 1, 1, 1, *(1 - rate for rate in RATES)]], variance) + 0 * variance[:, :1]
    rows = xp.maximum(picked(fit.information, places) * variance / picked(onsets, kinds) ** 2, 1.0)
    rows = xp.where(kinds == Kind.BEND, rows ** (1 / 3), rows)
    ratios = picked(fit.ratios, places) * xp.minimum(variance, 1.0)
    jumps = greatest(xp.where(follows, 0.0, ratios / rows), places, n, 0.0)
    # An outlier's size is gone. In one series it counts as twice all the noise, so that among many
    # of them only a change that the eye would see passes here. Many series average them out.
    weight = 2 * channels.count / channels.dimension**2
    squares = xp.maximum(fit.squares, jumps) + weight[:, None] * channels.outliers
    usual, nu, mean = tail_law(
        squares, channels.seen & (arange(0, n, places) > 1), channels.dimension
    )
    scale = xp.maximum(xp.maximum(usual, 1 - 2 / nu) ** (1 / rows), mean)
    # Rare events have too few values to fit a tail to, and get Cauchy's.
    has_events = (channels.least_scale[:, None] > 2 * FLOOR * m) | (mean > 1)
    nu = xp.where(channels.is_still[:, None] & has_events, 1.0, nu)
    return f_surprise(xp.maximum(ratios / scale - 1, 0.0), channels.dimension[:, None], nu * rows)


def _among_blocks(fit: Fit, channels: Channels, places: Array) -> Array:
    """In the means of 64 blocks brief excursions cancel, and a lasting shift does not."""
    xp, n = namespace(places), channels.seen.shape[1]
    length, rows = max(n // 64, 4), arange(0, n, places)
    if n < 24 * length:
        return 0 * picked(channels.spacing, places)
    squares = shifts_of(channels)(length)
    is_known = (rows >= length) & (rows <= channels.count[:, None] - length)
    usual, nu, mean = tail_law(squares[:, ::length], is_known[:, ::length], channels.dimension)
    ratios = picked(xp.where(is_known, squares, 0.0), places) / xp.maximum(usual, mean)
    # So few blocks cannot show that a tail is light. The windows that differ are a quarter apart.
    nu = xp.minimum(nu, 10.0) * math.sqrt(length) / 2
    surprise = f_surprise(xp.maximum(ratios - 1, 0.0), channels.dimension[:, None], nu)
    has_blocks = (channels.count >= 24 * length) & ~channels.is_still
    # Of the changes that share a window, only the largest may claim its shift.
    worth = xp.where(fit.trial.kinds > Kind.SHOCK, fit.worth, 0.0)
    is_largest = picked(worth == running_max(worth, length), places)
    return xp.where(has_blocks[:, None] & is_largest, surprise + math.log(length / 4), 0.0)
