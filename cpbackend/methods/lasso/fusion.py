"""Total variation denoising when the fit may jump only at a working set of places.

The problem is to minimise ``||Y - U||² / 2 + sum_i r[i] ||U[i + 1] - U[i]||``. Its dual variables
V are the running sums of ``U - Y``. At the solution ``||V[i]|| <= r[i]``, and the fit jumps by
``z[i] V[i]`` for a multiplier ``z[i] >= 0`` that is positive only where ``||V[i]|| = r[i]``.

On a working set, ``(T + diag(z)) V = B``, where B holds the steps between the segments' means and
T is the tridiagonal inverse Gram matrix of `steps`. So the n - 1 scalars z determine the whole
solution (Wytock, Sra and Kolter 2014), and a panel shares them with any rotation of its columns.
"""

from cpbackend.backend import Array, arange, astype, namespace, pad, record
from cpbackend.backend.tridiagonal import solve_tridiagonal
from cpbackend.solvers.steps import segment_lengths
from cpbackend.stats.cusum import centred_sums


@record
class WorkingSet:
    """K places where the fit may jump, and the K + 1 segments between them."""

    points: Array  #: ``(K,)``, in time order and padded with n
    used: Array  #: ``(K,)``, false in the padding
    segment: Array  #: ``(n,)``, the segment of each row
    conductance: Array  #: ``(K + 1,)``, one over each segment's length, or 0 if it is empty
    links: Array  #: ``(K - 1,)``, minus the off-diagonal of T
    ground: Array  #: ``(K,)``, the row sums of T, and 1 in the padding

    @property
    def n(self) -> int:
        return self.segment.shape[0]

    @property
    def diagonal(self) -> Array:
        """The diagonal of T, and 1 in the padding."""
        sums = self.conductance[:-1] + self.conductance[1:]
        return namespace(sums).where(self.used, sums, 1.0)

    def gather(self, values: Array, padding: float = 0.0) -> Array:
        """From a value or a row for each of the n - 1 places to those of the K points."""
        xp = namespace(values)
        picked = xp.take(values, xp.minimum(self.points, self.n - 1) - 1, axis=0)
        return xp.where(self.used if values.ndim == 1 else self.used[:, None], picked, padding)

    def scatter(self, values: Array, elsewhere: Array | float = 0.0) -> Array:
        """From a value for each of the K points to one for each of the n - 1 places."""
        xp = namespace(values)
        before, after = self.segment[:-1], self.segment[1:]
        return xp.where(after > before, xp.take(pad(values, after=1), before), elsewhere)

    def solve(self, multipliers: Array, rhs: Array) -> Array:
        """``inv(T + diag(multipliers)) @ rhs``."""
        return solve_tridiagonal(self.links, self.ground + multipliers, rhs)

    def rates(self, duals: Array) -> Array:
        """Each segment's fit less its mean, ``(K + 1, d)``, for duals that are 0 in the padding."""
        knots = pad(duals, 1, 1, axis=0)
        return (knots[1:, :] - knots[:-1, :]) * self.conductance[:, None]


def working_set(chosen: Array, slots: int, beside: Array) -> WorkingSet:
    """The places that the mask ``chosen``, of shape ``(n - 1,)``, marks: at most ``slots``."""
    xp, n = namespace(chosen), chosen.shape[0] + 1
    ranks = arange(1, slots + 1, beside)
    segment = xp.cumulative_sum(xp.astype(pad(chosen, before=1, value=False), ranks.dtype))
    points = astype(xp.searchsorted(segment, ranks), ranks.dtype)
    used = points < n
    lengths = astype(segment_lengths(points, n), beside.dtype)
    conductance = xp.where(lengths > 0, 1 / xp.maximum(lengths, 1.0), 0.0)
    links = xp.where(used[1:], conductance[1:-1], 0.0)
    to_ends = xp.concat([conductance[:1], conductance[1:-1] * 0])
    to_ends = to_ends + conductance[1:] - pad(links, after=1)
    return WorkingSet(points, used, segment, conductance, links, xp.where(used, to_ends, 1.0))


@record
class Pooled:
    """A panel averaged over the segments of a working set.

    Rows are measured from the first of their segment before anything is summed, so that a huge
    jump between segments costs the noise within them no digits.
    """

    anchors: Array  #: ``(K + 1, d)``, each segment's first row
    offsets: Array  #: ``(n, d)``, each row less its anchor
    sums: Array  #: ``(n - 1, d)``, the centred running sums of the offsets
    steps: Array  #: ``(K, d)``, B


def pooled(Y: Array, places: WorkingSet) -> Pooled:
    """``Y``, of shape ``(n, d)``, as the problem on ``places`` sees it."""
    xp = namespace(Y)
    anchors = xp.take(Y, pad(xp.minimum(places.points, places.n - 1), before=1), axis=0)
    offsets = Y - xp.take(anchors, places.segment, axis=0)
    sums = centred_sums(offsets)
    means = places.rates(places.gather(sums))
    steps = (anchors[1:, :] - anchors[:-1, :]) + (means[1:, :] - means[:-1, :])
    return Pooled(anchors, offsets, sums, xp.where(places.used[:, None], steps, 0.0))


def levels(data: Pooled, places: WorkingSet, duals: Array) -> Array:
    """The fit on each segment, ``(K + 1, d)``, given the duals at the points."""
    shift = namespace(duals).mean(data.offsets, axis=0)
    return data.anchors + (shift + places.rates(duals + places.gather(data.sums)))


def all_duals(data: Pooled, places: WorkingSet, duals: Array) -> Array:
    """The duals at every place, ``(n - 1, d)``, given those at the points."""
    xp = namespace(duals)
    knots, segment = duals + places.gather(data.sums), places.segment[1:]
    run = arange(1, places.n, segment) - xp.take(pad(places.points, before=1), segment)
    line = astype(run, duals.dtype)[:, None] * xp.take(places.rates(knots), segment, axis=0)
    line += xp.take(pad(knots, before=1, axis=0), segment, axis=0)
    line -= data.sums
    return line
