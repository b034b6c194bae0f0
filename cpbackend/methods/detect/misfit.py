"""Signs that steps are the wrong description of the data."""

from cpbackend.backend import Array, arange, astype, namespace
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.dependence import Noise, stationary_gain
from cpbackend.methods.detect.evidence import ordinary_drift
from cpbackend.methods.detect.windows import Windows, bounds_of, segment_of_rows

#: A correlation of successive residuals past this is a wandering series, not noise about a level.
_PERSISTENCE = 0.7


def fits_badly(channels: Channels, noise: Noise, points: Array) -> Array:
    """Whether the residuals wander, or straight lines fit better than the steps at ``points``."""
    xp, n = namespace(points), channels.n

    def energy(columns: Array) -> Array:
        return xp.sum(channels.pooled(xp.sum(columns * columns, axis=0))[: channels.factors.stop])

    rest = _residuals(channels, points)
    left_over = energy(rest)
    # The correlation of a short series is biased down, by about 4 / n for a random walk.
    limit = min(_PERSISTENCE, max(0.4, 1 - 10 / n))
    correlation = 1 - energy(rest[1:, :] - rest[:-1, :]) / (2 * left_over) * (n / (n - 1))
    time = arange(0, n, rest, rest.dtype) - (n - 1) / 2
    trend = energy((time @ channels.values)[None, :]) / xp.sum(time * time)
    explained = energy(channels.values) - left_over
    trending = (trend > explained) & (xp.any(points < n) | (trend > 16 / n * left_over + trend / 4))
    return (left_over > n * channels.rounding) & (
        (correlation > limit) | trending | _creeps(channels, noise, points)
    )


def _creeps(channels: Channels, noise: Noise, points: Array) -> Array:
    """Whether slopes inside the segments, or a few wandering directions, rival the noise."""
    xp, n = namespace(channels.values), channels.n
    middle = arange(n // 2, n // 2 + 1, channels.values)
    reach = xp.maximum(n // xp.maximum(xp.count_nonzero(points < n) + 1, 4), 2)
    window = Windows(0 * middle, middle, 0 * middle + n).within(reach)
    expected = stationary_gain(noise, window)
    slopes = (noise.trend * window.lever(expected))[:, : channels.factors.stop]
    limit = xp.maximum(3.5 * ordinary_drift(channels, expected), 0.3 * expected[:, :1])
    drifting = expected[:, channels.drifts] > limit
    return xp.any(drifting) | (xp.sum(slopes) > xp.sum(expected[:, : channels.factors.stop]))


def _residuals(channels: Channels, points: Array) -> Array:
    xp, bounds = namespace(points), bounds_of(points, channels.n)
    sums = xp.take(channels.sums, bounds, axis=0)
    lengths = astype(xp.maximum(bounds[1:] - bounds[:-1], 1), sums.dtype)
    means = (sums[1:, :] - sums[:-1, :]) / lengths[:, None]
    return channels.values - xp.take(means, segment_of_rows(points, channels.n), axis=0)
