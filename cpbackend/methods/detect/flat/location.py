"""The likelihood of each place for a change that is known to exist.

Under persistent noise a change shows best in the step at which it happens. So the gain here is
that of generalised least squares for AR(1) noise, whose precision matrix is a multiple of
``I + κ DᵀD`` for the differences D. Its mean under the fitted noise is then taken off, so that
other dependence cannot pull a change toward the middle or an end of its window.
"""

from cpbackend.backend import Array, namespace
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise, stationary_gain
from cpbackend.methods.detect.flat.evidence import compare, evidence
from cpbackend.stats.windows import Windows


def log_likelihoods(
    channels: Channels, noise: Noise, own: Windows, moved: Windows, owner: Array
) -> Array:
    """Twice the log-likelihood, up to a constant, of each of the ``moved`` windows.

    ``own`` holds a window for each change, and ``owner`` says which each moved one is a copy of.
    """
    xp = namespace(channels.values)
    weights, stiffness = (xp.take(x, owner, axis=0) for x in _calibration(channels, noise, own))
    return xp.sum(weights * _excess_gain(channels, noise, moved, stiffness), axis=1)


def _calibration(channels: Channels, noise: Noise, windows: Windows) -> tuple[Array, Array]:
    """Each channel's weight and κ in each window.

    A change is placed by the bulk and the factors, or by the suspects if they saw it better.
    """
    xp = namespace(channels.values)
    seen = compare(channels, noise, windows)
    gain, expected, found = seen.gain, seen.expected, evidence(channels, noise, seen)
    is_suspect = channels.is_suspect
    sparse = xp.argmax(found, axis=1, keepdims=True) >= channels.factors.stop
    lucky = xp.where(is_suspect, 2 * xp.log(1 + channels.active), 1.0)
    signal = xp.maximum(1 - lucky * expected / xp.maximum(gain, expected), 0.0)

    step = xp.maximum(noise.step, channels.rounding)
    persistence = xp.maximum(stationary_gain(noise, windows) / step, 1.0)
    stiffness = 0.4 * (persistence - 1)  # exact for an AR coefficient of 0 or 1/2
    spread = xp.minimum(1 / channels.dimension + noise.excess_kurtosis / 2, 1.0)
    variance = xp.maximum(expected, step) * (1 + stiffness / seen.size) * spread
    return xp.where((is_suspect == sparse) & (found > -xp.inf), signal / variance, 0.0), stiffness


def _excess_gain(channels: Channels, noise: Noise, windows: Windows, stiffness: Array) -> Array:
    xp, n = namespace(channels.values), channels.n
    left, right = windows.sides(stiffness)
    size = left * right / (left + right)
    shift = size * windows.shifts(channels.sums)
    step = windows.within(1).shifts(channels.sums)
    seen = (shift * shift, shift * step, step * step)

    def slope(length: Array) -> Array:
        return xp.take(noise.variogram, xp.minimum(xp.maximum(length, 1), n), axis=0)

    shared = (
        slope(windows.split - windows.start) / left + slope(windows.stop - windows.split) / right
    )
    expected = (size * stationary_gain(noise, windows), size * shared, 2 * noise.step)
    shifts, both, steps = (channels.pooled(a) - b for a, b in zip(seen, expected, strict=True))
    return (shifts + stiffness * (2 * both + stiffness * steps)) / (size + stiffness)
