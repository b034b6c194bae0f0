"""The search behind `detect`: propose changes generously, then prune to what the noise allows.

Changes live in a sorted vector of fixed length, whose unused slots hold n.
"""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    engine,
    fori_loop,
    full,
    is_traced,
    like,
    namespace,
    pad,
    while_loop,
)
from cpbackend.stats.detection.channels import Channels
from cpbackend.stats.detection.evidence import compare, evidence
from cpbackend.stats.detection.location import log_likelihoods
from cpbackend.stats.detection.noise import Noise, first_noise, fitted_noise
from cpbackend.stats.detection.windows import (
    Windows,
    between_neighbours,
    bounds_of,
    inside_segments,
    reaches,
    stride,
)

#: A change is proposed with this much less evidence than it needs to stay.
_GENEROSITY = 3.0
#: The second round proposes what the first, with its rough noise, could not see. The last takes out
#: the marginal changes and lets their neighbours move, since two can prop each other up where one
#: between them would do; it proposes only what is then still needed.
_ROUNDS = 3
_MAX_PRUNINGS = 100
#: The 95% point of the likelihood ratio for a location (Siegmund 1988).
_INTERVAL_DROP = 7.35


class Fit(NamedTuple):
    points: Array
    evidence: Array  #: of each change, between its neighbours; -inf for an unused slot
    reach: Array  #: of the window in which each change shows best
    noise: Noise


def slot_count(n: int, min_size: int) -> int:
    """The most changes that the search can hold."""
    return max(2, min(n // min_size, max(256, n // 8)))


def search(channels: Channels, needed: Array, *, min_size: int) -> Fit:
    """The changes that each have the ``needed`` evidence, given the others."""
    xp, n, beside = namespace(needed), channels.n, channels.values
    none = full(slot_count(n, min_size), n, arange(0, 0, beside))

    def one_round(index: int, fit: Fit) -> Fit:
        strictness = _GENEROSITY * (index // (_ROUNDS - 1))
        firm = without_weakest(fit.points, fit.evidence, needed + strictness, n)

        def extend(points: Array) -> Fit:
            bar = needed - _GENEROSITY + strictness
            points = _propose(channels, fit.noise, points, bar, min_size)
            return cond(
                xp.any(points != fit.points) | (index == 0),
                lambda: _settle(channels, fit.noise, points, needed, min_size),
                lambda: fit,
            )

        doubted = xp.any(firm != fit.points)
        kept = cond(doubted, lambda: _relocate(channels, fit.noise, firm, min_size), lambda: firm)
        return cond(xp.any(kept != firm) | (strictness == 0), lambda: extend(kept), lambda: fit)

    start = Fit(none, full(none.shape, 0.0, beside), none, first_noise(channels))
    return fori_loop(_ROUNDS, one_round, start)


def without_weakest(points: Array, strength: Array, needed: Array, n: int) -> Array:
    """``points`` less those that fail and are weaker than both neighbours.

    A neighbour that fails too may pass once its segment has grown, so it stays for now.
    """
    xp = namespace(points)
    strength = xp.where(points < n, strength, xp.inf)
    before, after = pad(strength[:-1], 1, value=xp.inf), pad(strength[1:], 0, 1, value=xp.inf)
    drop = (strength < needed) & (strength < before) & (strength <= after)
    return xp.sort(xp.where(drop, n, points))


def intervals(channels: Channels, fit: Fit, *, min_size: int) -> Array:
    """For each change, the span of the locations that its likelihood ratio cannot rule out."""
    xp, n = namespace(fit.points), channels.n
    rows = arange(0, n, fit.points)

    def spans(parity: int, ends: Array) -> Array:
        owner, profile = _profiles(channels, fit, parity, min_size)
        at_estimate = xp.take(profile, xp.minimum(xp.take(fit.points, owner), n - 1))
        plausible = astype(profile >= at_estimate - _INTERVAL_DROP, rows.dtype)
        span = [
            _best_rows(fit.points, owner, key, n) for key in (plausible, plausible * (rows + 1))
        ]
        return xp.where(_has_parity(fit.points, parity, n)[:, None], xp.stack(span, axis=1), ends)

    return fori_loop(2, spans, xp.stack([fit.points, fit.points], axis=1))


def evidence_curve(channels: Channels, fit: Fit, *, min_size: int) -> Array:
    """The evidence for each place ``0 < i < n``, were the nearest change moved there."""
    xp, n = namespace(fit.points), channels.n
    places, bounds = arange(1, n, fit.points), bounds_of(fit.points, n)
    halfway = xp.where(bounds[2:] < n, (bounds[1:-1] + bounds[2:]) // 2, n)
    nearest = xp.searchsorted(halfway, places)
    reach = xp.take(xp.where(fit.points < n, fit.reach, n), nearest)
    segments = Windows(xp.take(bounds, nearest), places, xp.take(bounds, nearest + 2))
    return _strongest(channels, fit.noise, segments, reach, min_size)


def _strongest(
    channels: Channels, noise: Noise, segments: Windows, reach: Array | int, min_size: int
) -> Array:
    """The best channel's evidence for splitting ``segments``, seen no further than ``reach``."""
    xp = namespace(segments.split)
    found = evidence(channels, noise, compare(channels, noise, segments.within(reach)))
    return xp.where(segments.holds(min_size), xp.max(found, axis=1), -xp.inf)


def _propose(
    channels: Channels, noise: Noise, points: Array, needed: Array, min_size: int
) -> Array:
    """Add the peaks of the evidence, short windows first, so that no window holds two changes."""
    xp, n = namespace(points), channels.n
    lengths = reaches(1, n)
    strides = [stride(reach, n) for reach in lengths]
    radii = [max(min_size, reach) // step for reach, step in zip(lengths, strides, strict=True)]
    plan = like([lengths, strides, radii], points)

    def at_scale(index: int, points: Array) -> Array:
        reach, step, radius = xp.unstack(plan[:, index])
        count = n - 1 if is_traced(reach) else (n - 1) // strides[index]  # one shape compiles once
        splits = xp.minimum(step * arange(1, count + 1, points), n)
        found = _strongest(channels, noise, inside_segments(splits, points, n), reach, min_size)
        before, after = (_max_beside(found, side, radius, max(radii)) for side in (-1, 1))
        peak = (found > needed) & (found > before) & (found >= after)
        held = xp.where(points < n, full((), xp.inf, found), -xp.inf)
        priority = xp.concat([held, xp.where(peak, found, -xp.inf)])
        kept = xp.argsort(-priority)[: points.shape[0]]
        return xp.sort(xp.take(xp.concat([points, xp.where(peak, splits, n)]), kept))

    return fori_loop(len(lengths), at_scale, points)


def _max_beside(values: Array, side: int, radius: Array, most: int) -> Array:
    """The largest of the ``radius`` (at ``most`` this many) values on one side of each."""
    xp, count = namespace(values), values.shape[0]
    largest, places = pad(values, 1, 1, value=-xp.inf), arange(0, count + 2, radius)

    def shifted(x: Array, shift: Array | int) -> Array:
        return xp.take(x, xp.minimum(xp.maximum(places + side * shift, 0), count + 1))

    for covered in reaches(1, most)[:-1]:
        shift = xp.minimum(xp.maximum(radius - covered, 0), covered)
        largest = xp.maximum(largest, shifted(largest, shift))
    return shifted(largest, 1)[1:-1]


def _settle(channels: Channels, noise: Noise, points: Array, needed: Array, min_size: int) -> Fit:
    """Place, re-estimate the noise, test and prune, until every change passes."""
    xp, n = namespace(points), channels.n

    def failing(fit: Fit) -> Array:
        return (fit.points < n) & (fit.evidence < needed)

    def going(state: tuple[Fit, Array]) -> Array:
        fit, count = state
        return (count == 0) | (xp.any(failing(fit)) & (count < _MAX_PRUNINGS))

    def step(state: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, count = state
        pruned = without_weakest(fit.points, fit.evidence, needed, n)
        points = _relocate(channels, fit.noise, xp.where(count == 0, fit.points, pruned), min_size)
        return assess(channels, fitted_noise(channels, points), points, min_size), count + 1

    slots, runner = points.shape[0], engine(points)
    if not (runner.compiles_shapes or runner.syncs_are_costly):  # unused slots are only a cost
        points = points[: max(2, int(xp.count_nonzero(points < n)))]
    start = Fit(points, full(points.shape, 0.0, channels.values), points, noise)
    fit, _ = while_loop(going, step, (start, full((), 0, points)))
    spare = slots - points.shape[0]
    return Fit(
        pad(fit.points, 0, spare, value=n),
        pad(fit.evidence, 0, spare, value=-xp.inf),
        pad(fit.reach, 0, spare, value=n),
        fit.noise,
    )


def assess(channels: Channels, noise: Noise, points: Array, min_size: int) -> Fit:
    """Test each change between its neighbours, in the window that shows it best."""
    xp = namespace(points)
    lengths = like(reaches(1, channels.n)[::-1], points)
    table = xp.broadcast_arrays(*between_neighbours(points, channels.n), lengths[:, None])
    *segments, reach = (xp.reshape(part, (-1,)) for part in table)
    found = _strongest(channels, noise, Windows(*segments), reach, min_size)
    found = xp.reshape(found, table[0].shape)
    return Fit(points, xp.max(found, axis=0), xp.take(lengths, xp.argmax(found, axis=0)), noise)


def _relocate(channels: Channels, noise: Noise, points: Array, min_size: int) -> Array:
    """Each change moved to its likeliest place between its neighbours."""
    xp, n = namespace(points), channels.n

    def move(parity: int, fit: Fit) -> Fit:
        owner, profile = _profiles(channels, fit, parity, min_size)
        best = _best_rows(fit.points, owner, profile, n)
        better = xp.take(profile, best) > xp.take(profile, xp.minimum(fit.points, n - 1))
        moves = _has_parity(fit.points, parity, n) & better
        return fit._replace(points=xp.where(moves, best, fit.points))

    return fori_loop(2, move, assess(channels, noise, points, min_size)).points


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
