"""Given changes, each channel's background and the sizes of the changes in it."""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    fori_loop,
    full,
    like,
    namespace,
    pad,
    record,
    replaced,
    static,
)
from cpbackend.backend.cosines import from_cosines, to_cosines
from cpbackend.backend.rows import entry
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.drifting.spectrum import (
    WANDERING,
    banded,
    fitted_sizes,
    parts,
    slope_variance,
)
from cpbackend.stats.seasons import Season
from cpbackend.stats.shapes import inverse_root, shapes

#: The columns of a design before those of the changes: a bow, the two ends and a line.
FIXED = 4
#: Rounds of `fitted_sizes` from a start that knows nothing, and from the fit of similar changes.
COLD, WARM = 8, 3
#: A guard: fewer rows than this have none to spare for the ends.
_SHORT = 12


@record
class Problem:
    channels: Channels
    season: Season
    ticks: Array
    cosines: Array  #: of the channels' columns, without season and shocks
    parts: Array  #: the spectra that are allowed: ``(n - 1, J)``
    bands: Array  #: their means in each band
    shock_rate: Array  #: the share of the rows that were shocks
    trend: bool = static()  #: whether there are lines, wandering and bends

    @property
    def n(self) -> int:
        return self.channels.n

    def spectra(self, sizes: Array) -> Array:
        return sizes @ self.parts.mT + self.channels.rounding


class Shapes(NamedTuple):
    """Changes in time order. Unused slots hold n. A step and a bend may share a place."""

    points: Array
    is_bend: Array


class Solved(NamedTuple):
    """A fit. C counts the channels, and K the columns of the design."""

    changes: Shapes
    sizes: Array  #: of the parts of each channel's background: ``(C, J)``
    spectra: Array  #: ``(C, n - 1)``
    design: Array  #: ``(n - 1, K)``
    root: Array  #: the `inverse_root` of each channel's normal matrix
    basis: Array  #: the whitened design, made orthonormal: ``(C, n - 1, K)``
    coefficients: Array  #: ``(K, columns)``
    residuals: Array  #: ``(n - 1, columns)``

    @property
    def variances(self) -> Array:
        """Of the changes' coefficients: ``(changes, C)``."""
        return namespace(self.root).sum(self.root**2, axis=1).mT[FIXED:, :]


def posed(channels: Channels, season: Season, ticks: Array) -> Problem:
    xp = namespace(ticks)
    # A constant lets a batch of single series share one table.
    dimension = channels.dimension[0] if channels.bulk_width > 1 else full((), 1.0, ticks)
    allowed = parts(season, dimension)
    bands = banded(allowed) / banded(xp.ones_like(allowed[:, :1]))
    cosines = to_cosines(season.removed(channels.values))
    return Problem(channels, season, ticks, cosines, allowed, bands, 0 * ticks[0], trend=True)


def without_parts(problem: Problem, last: Array | int) -> Problem:
    """The problem with the ``last`` so many parts of its background not allowed."""
    xp, count = namespace(problem.parts), problem.parts.shape[1]
    stays = arange(0, count, problem.parts) < count - last
    allowed, bands = (xp.where(stays, x, 0.0) for x in (problem.parts, problem.bands))
    return replaced(problem, parts=allowed, bands=bands)


def without_trend(problem: Problem) -> Problem:
    return replaced(without_parts(problem, WANDERING), trend=False)


def no_changes(problem: Problem, slots: int) -> Shapes:
    points = full(slots, problem.n, arange(0, 0, problem.ticks))
    return Shapes(points, points < 0)


def neighbours(points: Array, n: int) -> tuple[Array, Array]:
    """For each change, the nearest other places with one, before and after; or else 0 and n."""
    xp, others = namespace(points), points[:, None]
    return (
        xp.max(xp.where(others < points, others, 0), axis=0),
        xp.min(xp.where(others > points, others, n), axis=0),
    )


def first_fit(problem: Problem, changes: Shapes) -> Solved:
    """The fit of ``changes``, with no earlier background to start from."""
    xp = namespace(problem.ticks)
    power = banded(problem.channels.pooled(problem.cosines**2)).mT
    # Each part starts as large as it could be by itself, in the middle of its frequencies.
    roots, widths = xp.sqrt(problem.bands), banded(xp.ones_like(problem.parts[:, :1]))
    inverse = astype(roots > 0, roots.dtype) / xp.maximum(roots, 1e-15)
    sizes = power @ inverse / xp.maximum(widths.mT @ roots, 1e-15) / roots.shape[1]
    return refitted(problem, changes, sizes, (COLD, WARM))


def refitted(
    problem: Problem, changes: Shapes, sizes: Array, rounds: tuple[int, ...] = (WARM,)
) -> Solved:
    """The fit of ``changes``, with the backgrounds improved from ``sizes``.

    The changes are fitted anew after each number of ``rounds``.
    """
    design = _design(problem, changes)

    def improved(index: int, fit: Solved) -> Solved:
        power = banded(problem.channels.pooled(fit.residuals**2)).mT
        free, floor = banded(freedom(problem, fit).mT).mT, problem.channels.rounding
        sizes = fitted_sizes(problem.bands, power, free, fit.sizes, floor, entry(rounds, index))
        return _solved(problem, changes, design, sizes)

    return fori_loop(len(rounds), improved, _solved(problem, changes, design, sizes))


def freedom(problem: Problem, fit: Solved) -> Array:
    """The share of each cosine's variance that is left in the residuals: ``(C, n - 1)``."""
    xp = namespace(fit.basis)
    return xp.maximum(problem.season.kept - xp.sum(fit.basis**2, axis=2), 1e-3)


def pulls(problem: Problem, fit: Solved, power: float = 1.0) -> Array:
    """The residuals in time, times this ``power`` of their precision. One half whitens them."""
    return from_cosines(fit.residuals * problem.channels.by_column(fit.spectra.mT**-power))


def without_rows(problem: Problem, fit: Solved, rows: Array) -> Array:
    """The channels' columns, with the ``rows`` in a mask moved to where the others predict them."""
    xp = namespace(rows)
    precision = problem.channels.by_column(xp.mean(problem.season.kept / fit.spectra, axis=1))
    moves = astype(rows, precision.dtype)[:, None] * pulls(problem, fit) / precision
    return from_cosines(problem.cosines) - moves


def _design(problem: Problem, changes: Shapes) -> Array:
    """Cosines see a series as mirrored at its ends, which the first columns make up for.

    With the line, the bow lets a smooth series slope there. The end rows each get a value of their
    own, since a mirror gives dependent noise the wrong variance in them.
    """
    xp, n, ticks = namespace(problem.ticks), problem.n, problem.ticks
    rows = arange(0, n, ticks, ticks.dtype)
    bow = (rows - (n - 1) / 2) ** 2 * (problem.trend / (2 * n))
    ends = astype(rows == like([[0], [n - 1]], rows), rows.dtype) * float(n >= _SHORT)
    columns = xp.concat([bow[None, :], ends, shapes(*changes, ticks * float(problem.trend)).mT]).mT
    return to_cosines(problem.season.removed(columns))


def _solved(problem: Problem, changes: Shapes, design: Array, sizes: Array) -> Solved:
    xp, channels, spectra = namespace(design), problem.channels, problem.spectra(sizes)
    weights = 1 / spectra
    whitened = design.mT * xp.sqrt(weights)[:, None, :]  # NumPy is fast along the last axis
    normal = whitened @ whitened.mT
    # The bow is part of the wandering, so it is as large as that allows.
    prior = 1 / xp.maximum(slope_variance(sizes, problem.n), 1e-9 * channels.rounding)
    corner = pad(pad(prior[:, None, None], 0, design.shape[1] - 1), 0, design.shape[1] - 1, axis=1)
    root = inverse_root(normal + corner)
    covariance, m = root.mT @ root, channels.bulk_width
    right = design.mT @ (problem.cosines * channels.by_column(weights.mT))
    singles = (covariance[1:, ...] @ right[:, m:].mT[..., None])[..., 0].mT
    coefficients = xp.concat([covariance[0, ...] @ right[:, :m], singles], axis=1)
    residuals = problem.cosines - (coefficients.mT @ design.mT).mT
    basis = (root @ whitened).mT
    return Solved(changes, sizes, spectra, design, root, basis, coefficients, residuals)
