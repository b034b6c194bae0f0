"""A set of changes, and the evidence for each given the others."""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    like,
    namespace,
    pad,
    slots_in_use,
)
from cpbackend.backend.rows import in_stretches, rows_at
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise
from cpbackend.methods.detect.flat.evidence import compare, evidence
from cpbackend.stats.windows import (
    Windows,
    between_neighbours,
    bounds_of,
    reaches,
)


class Fit(NamedTuple):
    points: Array
    evidence: Array  #: of each change, between its neighbours; -inf for an unused slot
    reach: Array  #: of the window in which each change shows best
    noise: Noise


def assess(channels: Channels, noise: Noise, points: Array, min_size: int) -> Fit:
    """Test each change between its neighbours, in the window that shows it best."""
    xp = namespace(points)
    lengths = like(reaches(1, channels.n)[::-1], points)
    table = xp.broadcast_arrays(*between_neighbours(points, channels.n), lengths[:, None])
    *segments, reach = (xp.reshape(part, (-1,)) for part in table)
    found = strongest(channels, noise, Windows(*segments), reach, min_size)
    found = xp.reshape(found, table[0].shape)
    return Fit(points, xp.max(found, axis=0), rows_at(lengths, xp.argmax(found, axis=0)), noise)


def evidence_curve(channels: Channels, fit: Fit, *, min_size: int) -> Array:
    """The evidence for each place ``0 < i < n``, were the nearest change moved there."""
    xp, n = namespace(fit.points), channels.n
    places, bounds = arange(1, n, fit.points), bounds_of(fit.points, n)
    halfway = xp.where(bounds[2:] < n, (bounds[1:-1] + bounds[2:]) // 2, n)
    nearest = xp.searchsorted(halfway, places)
    reach = rows_at(xp.where(fit.points < n, fit.reach, n), nearest)
    segments = Windows(rows_at(bounds, nearest), places, rows_at(bounds[2:], nearest))
    return strongest(channels, fit.noise, segments, reach, min_size)


def strongest(
    channels: Channels, noise: Noise, segments: Windows, reach: Array | int, min_size: int
) -> Array:
    """The best channel's evidence for splitting ``segments``, seen no further than ``reach``."""
    xp, windows = namespace(segments.split), segments.within(reach)

    def best(part: slice) -> Array:
        seen = compare(channels, noise, Windows(*(rows[part] for rows in windows)))
        return xp.max(evidence(channels, noise, seen), axis=1)

    found = in_stretches(best, windows.split.shape[0], channels.values)
    return xp.where(segments.holds(min_size), found, -xp.inf)


def without_weakest(fit: Fit, needed: Array, n: int) -> Array:
    """The points less those that fail and are weaker than both neighbours.

    A neighbour that fails too may pass once its segment has grown, so it stays for now.
    """
    xp = namespace(needed)
    strength = xp.where(fit.points < n, fit.evidence, xp.inf)
    before, after = pad(strength[:-1], 1, value=xp.inf), pad(strength[1:], 0, 1, value=xp.inf)
    drop = (strength < needed) & (strength < before) & (strength <= after)
    return in_order(xp.where(drop, n, fit.points), n)


def in_order(points: Array, n: int) -> Array:
    """``points`` sorted, in no more slots than they need."""
    return namespace(points).sort(points)[: slots_in_use(points < n)]
