"""Each change's likeliest place between its neighbours, and the places that it could have."""

from cpbackend.backend import (
    Array,
    arange,
    astype,
    fori_loop,
    namespace,
)
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise
from cpbackend.methods.detect.flat.fit import Fit, assess
from cpbackend.methods.detect.flat.location import log_likelihoods
from cpbackend.methods.detect.tails import INTERVAL_DROP
from cpbackend.stats.windows import (
    Windows,
    between_neighbours,
)


def relocate(channels: Channels, noise: Noise, points: Array, min_size: int) -> Array:
    """Each change moved to its likeliest place between its neighbours."""
    xp, n = namespace(points), channels.n

    def move(parity: int, fit: Fit) -> Fit:
        owner, profile = _profiles(channels, fit, parity, min_size)
        best = _best_rows(fit.points, owner, profile, n)
        better = xp.take(profile, best) > xp.take(profile, xp.minimum(fit.points, n - 1))
        moves = _has_parity(fit.points, parity, n) & better
        return fit._replace(points=xp.where(moves, best, fit.points))

    return fori_loop(2, move, assess(channels, noise, points, min_size)).points


def intervals(channels: Channels, fit: Fit, *, min_size: int) -> Array:
    """For each change, the span of the locations that its likelihood ratio cannot rule out."""
    xp, n = namespace(fit.points), channels.n
    rows = arange(0, n, fit.points)

    def spans(parity: int, ends: Array) -> Array:
        owner, profile = _profiles(channels, fit, parity, min_size)
        at_estimate = xp.take(profile, xp.minimum(xp.take(fit.points, owner), n - 1))
        plausible = astype(profile >= at_estimate - INTERVAL_DROP, rows.dtype)
        span = [
            _best_rows(fit.points, owner, key, n) for key in (plausible, plausible * (rows + 1))
        ]
        return xp.where(_has_parity(fit.points, parity, n)[:, None], xp.stack(span, axis=1), ends)

    return fori_loop(2, spans, xp.stack([fit.points, fit.points], axis=1))


def _has_parity(points: Array, parity: int, n: int) -> Array:
    return (arange(0, points.shape[0], points) % 2 == parity) & (points < n)


def _profiles(channels: Channels, fit: Fit, parity: int, min_size: int) -> tuple[Array, Array]:
    """For each row, the change of this parity that could move there, and twice its log-likelihood.

    Every other change holds still, so the ranges of the moving ones do not overlap.
    """
    xp, n = namespace(fit.points), channels.n
    rows = arange(0, n, fit.points)
    segment = xp.searchsorted(fit.points, rows, side="right")
    owner = xp.minimum(xp.maximum(segment - (segment + parity) % 2, 0), fit.points.shape[0] - 1)
    segments = between_neighbours(fit.points, n)
    own = segments.within(2 * fit.reach)

    def moved(windows: Windows) -> Windows:
        return Windows(xp.take(windows.start, owner), rows, xp.take(windows.stop, owner))

    profile = log_likelihoods(channels, fit.noise, own, moved(own), owner)
    return owner, xp.where(moved(own).holds(1) & moved(segments).holds(min_size), profile, -xp.inf)


def _best_rows(points: Array, owner: Array, values: Array, n: int) -> Array:
    """For each change, the first of the rows it owns with the largest value."""
    xp = namespace(points)
    by_value = xp.argsort(-values)
    by_owner = xp.take(by_value, xp.argsort(xp.take(owner, by_value)))
    first = xp.searchsorted(owner, arange(0, points.shape[0], points))
    return xp.take(by_owner, xp.minimum(first, n - 1))
