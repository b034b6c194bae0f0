"""The likelihood of each place for a change that is known to exist.

Under persistent noise a change shows best in the step at which it happens. So the gain here is
that of generalised least squares for AR(1) noise, whose precision matrix is a multiple of
``I + κ DᵀD`` for the differences D. Its mean under the fitted noise is then taken off, so that
other dependence cannot pull a change toward the middle or an end of its window.
"""

from collections.abc import Callable

from cpbackend.backend import Array, namespace
from cpbackend.backend.rows import rows_at
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise, stationary_gain
from cpbackend.methods.detect.flat.evidence import compare, evidence
from cpbackend.stats.windows import Windows


def log_likelihood(
    channels: Channels, noise: Noise, own: Windows
) -> Callable[[tuple[Array, Array]], Array]:
    """Twice the log-likelihood, up to a constant, as a function of changes and places for them.

    ``own`` holds a window for each change, whose split is moved.
    """
    xp = namespace(channels.values)
    weights, stiffness = _calibration(channels, noise, own)
    used, columns = channels.up_to_last(xp.any((weights != 0) & own.holds(1)[:, None], axis=0))
    weights, stiffness, noise = weights[:, used], stiffness[:, used], noise.among(used)
    sums, values = channels.sums[:, columns], channels.values[:, columns]

    def at(moves: tuple[Array, Array]) -> Array:
        changes, places = moves
        moved = Windows(rows_at(own.start, changes), places, rows_at(own.stop, changes))
        (left, right), kappa = moved.sides(sums), rows_at(stiffness, changes)
        size = left * right / (left + right)
        step = rows_at(values, places) - rows_at(values, places - 1)
        contrast = size * moved.shifts(sums) + channels.by_column(kappa) * step
        shared = (
            _moves(noise, places - moved.start) / left + _moves(noise, moved.stop - places) / right
        )
        expected = size * stationary_gain(noise, moved) + 2 * kappa * (
            size * shared + kappa * noise.step
        )
        excess = (channels.pooled(contrast * contrast) - expected) / (size + kappa)
        return xp.sum(rows_at(weights, changes) * excess, axis=1)

    return at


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


def _moves(noise: Noise, lag: Array) -> Array:
    return rows_at(noise.variogram, namespace(lag).minimum(lag, noise.variogram.shape[0] - 1))
