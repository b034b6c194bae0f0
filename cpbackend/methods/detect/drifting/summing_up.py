"""From a fit to its changes' evidence and intervals."""

import math

from cpbackend.backend import Array, arange, namespace, pad
from cpbackend.methods.detect.drifting.gls import Problem, Solved, neighbours
from cpbackend.methods.detect.drifting.ratios import tested, unrest_of
from cpbackend.methods.detect.drifting.scan import additions, clear_of_ends, profiles, trials
from cpbackend.methods.detect.tails import INTERVAL_DROP
from cpbackend.methods.detect.verdict import Verdict

_VALLEY = 3 * INTERVAL_DROP


def verdict_of(
    problem: Problem, fit: Solved, needed: Array, *, slots: int, most: int, min_size: int
) -> Verdict:
    """The changes in ``slots`` slots, from a search that could hold ``most`` shapes."""
    xp, n, (points, is_bend) = namespace(needed), problem.n, fit.changes
    unrest, tried = unrest_of(problem, fit), trials(problem, fit)
    used, rows = points < n, arange(0, n, points)[:, None]
    evidence = xp.where(used, tested(problem, fit, unrest), -xp.inf)

    table = profiles(problem, fit, unrest, tried)
    own = xp.where(is_bend, table[-1, ...], table[0, ...])
    drop = xp.sum(xp.where(rows == points, own, 0.0), axis=0) - own
    earlier, later = neighbours(points, n)
    inside = ~is_bend | clear_of_ends(n, min_size, points)[1, :][:, None]
    between = ((rows >= earlier + min_size) & (rows <= later - min_size) & inside) | (
        rows == points
    )
    # Beyond a deep valley of the likelihood lies another event, and not another place for this one.
    is_valley = between & (drop > _VALLEY)
    between = between & (rows > xp.max(xp.where(is_valley & (rows < points), rows, 0), axis=0))
    between = between & (rows < xp.min(xp.where(is_valley & (rows > points), rows, n), axis=0))
    plausible = between & (drop <= INTERVAL_DROP)
    low, high = (
        xp.min(xp.where(plausible, rows, n), axis=0),
        xp.max(xp.where(plausible, rows, 0), axis=0),
    )

    moved = xp.max(xp.where(between, evidence - xp.maximum(drop, 0.0) / 2, -xp.inf), axis=1)
    # A further change was tried if its rough evidence was near what is needed, and failed.
    further = xp.minimum(xp.max(additions(problem, unrest, tried), axis=0), needed - math.log(2))
    curve = xp.maximum(moved, further)[1:]

    # A step and a bend at one place are one change, which the step places.
    shared = (points[:, None] == points) & used
    steps, bends = (xp.any(shared & kind, axis=1) for kind in (~is_bend, is_bend))
    evidence = xp.max(xp.where(shared, evidence, -xp.inf), axis=1)
    kept = used & ~(is_bend & steps)
    order = xp.argsort(xp.where(kept, points, n))[:slots]

    def slotted(x: Array, blank: float) -> Array:
        x = xp.take(xp.where(kept, x, blank), order)
        return pad(x, 0, slots - order.shape[0], value=blank)

    return Verdict(
        slotted(points, n),
        slotted(steps, False),
        slotted(bends, False),
        slotted(evidence, -xp.inf),
        xp.stack([slotted(low, n), slotted(high, n)], axis=1),
        curve,
        xp.count_nonzero(used) + 2 > most,
    )
