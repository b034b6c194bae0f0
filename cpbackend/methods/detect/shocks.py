"""Rows that stand out from both sides, across the panel."""

import math

from cpbackend.backend import Array, median, namespace, pad, where_needed
from cpbackend.methods.detect.channels import Channels, drift
from cpbackend.methods.detect.tails import f_surprise
from cpbackend.stats.cleaning import GROSS, winsorised_mean

#: A bound on the chance that Gaussian noise shows any shock.
_LEVEL = 0.05
#: A row is a shock if this share of its values are each far out.
_GROSS_SHARE = 0.25
#: A guard for panels whose rows differ in noise: a shock is this many median deviations out.
_DEVIATIONS = 7.0


def shocks(channels: Channels, gross: Array) -> Array:
    """A mask of the rows. ``gross`` is the share of each row's values that were far out."""
    xp, n, tested = namespace(gross), channels.n, channels.factors.stop
    columns = slice(0, channels.bulk_width + tested - 1)

    moves = channels.values[1:, :] - channels.values[:-1, :]
    moves = moves[:, columns] - drift(moves)[columns]
    steps = channels.pooled(moves * moves)
    # Unlike a step, a shock is a long move and then the same move back.
    before, after = moves[:-1, :], moves[1:, :]
    returns = before + after
    spikes = channels.pooled(-before * after - returns * returns / 2)
    typical = winsorised_mean(steps, n - 1, xp.mean(steps, axis=0), rounds=6) + channels.rounding
    dimension = channels.dimension[:tested]

    def stands_out(x: Array, among: Array, scale: Array, width: float) -> Array:
        """The tail is a chi-square's far out, and ``width`` times as wide near its centre."""
        centre = median(among.mT)
        spread = median(xp.abs(among - centre).mT)
        is_far = (x > centre + _DEVIATIONS * spread) & (spread > channels.rounding)

        def surprise(x: Array) -> Array:
            excess = xp.maximum(x - centre, 0.0) / scale
            return f_surprise(excess * (1 + excess) / (width + excess), dimension, n * dimension)

        found = where_needed(xp.any(is_far, axis=1), surprise, x, 0.0)
        return xp.any(is_far & (found > math.log(n / _LEVEL)), axis=1)

    ends = stands_out(steps[:: n - 2, :], steps, typical, 1.0)
    # A row's distance from the mean of its neighbours has 3/4 of the variance of a step. A spike
    # is the difference of two squares of that size.
    inner = stands_out(spikes, spikes, 0.75 * typical, math.sqrt(2))
    # Beside a step on a slope, values are far from their running median without being wild.
    shifts = returns[:-2, :] + returns[2:, :]
    is_step = xp.any(channels.pooled(shifts * shifts) > GROSS**2 * typical, axis=1)
    is_wild = (gross >= _GROSS_SHARE) & ~pad(is_step, 2, 2, value=False)
    return xp.concat([ends[:1], inner, ends[1:]]) | is_wild
