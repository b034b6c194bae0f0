"""Generalised least squares of many series on the same line, steps and bends.

Series differ in how much they wander, so each takes the likeliest of a few backgrounds.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, fori_loop, like, namespace, pad
from cpbackend.backend.cosines import from_cosines, to_cosines
from cpbackend.stats.seasons import Season, frequencies, step_gain
from cpbackend.stats.shapes import inverse_root, shapes

#: Beside the panel's own background: the variances of white noise and of a random walk's steps.
_OTHERS = ((1.0, 0.0), (1.0, 0.1), (0.01, 1.0))
#: What another background must gain in deviance over the panel's: about its 95% point in noise.
_FEE = 4.0
_FILL_ROUNDS = 40
#: A guard: a gap is drawn this weakly to its first guess, which settles what no value tells.
_ANCHOR = 1e-6
#: A change that has less than this share of its information observed is not estimated.
_LEAST_SHARE = 0.02


class Spectrum(NamedTuple):
    """A background, by cosine."""

    total: Array
    wandering: Array  #: the share of it that belongs to the trend
    seasonal: Array  #: the share that belongs to a moving season


class Projector(NamedTuple):
    """G counts the backgrounds, and K the shapes: a line, then each change's step and bend."""

    shapes: Array  #: ``(n, K)``
    design: Array  #: their cosines, without season
    spectra: Spectrum  #: ``(G, n - 1)``
    covariances: Array  #: ``(G, K, K)``
    charges: Array  #: the part of each background's deviance that is the same for all series
    sides: Array  #: where the information on each shape lies, before and after it: ``(2, K, n)``


class Projection(NamedTuple):
    coefficients: Array  #: ``(K, d)``
    gains: Array
    shares: Array  #: of the information on each coefficient that was observed
    trend: Array
    pattern: Array
    completed: Array


def projector_for(
    points: Array, steps: Array, bends: Array, line: Array, spectrum: Spectrum, season: Season
) -> Projector:
    """For changes at ``points``, of which some are ``steps`` and some ``bends``.

    ``line`` holds the time of each row, or zeros for a background with no trend.
    """
    xp, n = namespace(line), line.shape[0]
    places = xp.concat([xp.where(steps, points, n), xp.where(bends, points, n)])
    columns = shapes(places, arange(0, places.shape[0], places) >= points.shape[0], line)
    design = to_cosines(season.removed(columns))
    noise, walk = xp.unstack(like(_OTHERS, line).mT[..., None])
    walk = walk / step_gain(frequencies(n, line)) * astype(line[-1] > 0, line.dtype)
    others = Spectrum(noise + walk, walk / (noise + walk), 0 * walk)
    own = spectrum._replace(total=spectrum.total / xp.min(spectrum.total))
    spectra = Spectrum(*(xp.concat([a[None, :], b]) for a, b in zip(own, others, strict=True)))
    root = inverse_root(design.mT @ (design / spectra.total[..., None]))
    pivots = xp.linalg.diagonal(root)
    charges = xp.log(spectra.total) @ season.kept + _FEE * astype(
        arange(0, root.shape[0], line) > 0, line.dtype
    )
    charges = charges - 2 * xp.sum(xp.log(xp.where(pivots > 0, pivots, 1.0)), axis=1)
    covariances = root.mT @ root

    weights = from_cosines(design @ covariances[0, ...] / xp.sqrt(own.total)[:, None]).mT ** 2
    is_after = arange(0, n, places) >= pad(places, 1, value=n // 2)[:, None]
    sides = xp.stack([xp.where(is_after, 0.0, weights), xp.where(is_after, weights, 0.0)])
    sides = sides / xp.maximum(xp.sum(sides, axis=2, keepdims=True), 1e-30)
    return Projector(columns, design, spectra, covariances, charges, sides)


def projected(
    values: Array, seen: Array | None, projector: Projector, season: Season
) -> Projection:
    """The fit of each column. Where ``seen`` is given, ``values`` holds guesses for the gaps."""
    xp, (columns, design, spectra, covariances, charges, _) = namespace(values), projector
    if seen is not None:
        values = _filled(values, seen, projector, season)
    first, residuals = _under_own(values, projector, season)

    # What each background would correct is small, so its sum of squares keeps its digits.
    pulls = (design / spectra.total[..., None]).mT @ residuals
    corrections = covariances @ pulls
    squares = (1 / spectra.total) @ residuals**2 - xp.sum(pulls * corrections, axis=1)
    eps = float(xp.finfo(values.dtype).eps)
    squares = xp.maximum(squares, eps**2 * xp.sum(values**2, axis=0) + 1e-30)
    count = xp.sum(season.kept) - xp.sum(
        astype(xp.linalg.diagonal(covariances)[0, :] > 0, values.dtype)
    )
    best = xp.argmin(count * xp.log(squares) + charges[:, None], axis=0)
    chosen = astype(arange(0, charges.shape[0], best)[:, None] == best, values.dtype)

    correction = xp.sum(corrections * chosen[:, None, :], axis=0)
    coefficients, residuals = first + correction, residuals - design @ correction
    variances = xp.linalg.diagonal(covariances).mT @ (chosen * squares / xp.maximum(count, 1.0))
    shares = (
        xp.ones_like(coefficients) if seen is None else _observed_shares(seen, projector, variances)
    )
    gains = shares * coefficients**2 / xp.where(variances > 0, variances, 1.0)

    rest = values - columns @ coefficients
    pattern = season.pattern(rest)
    level = xp.mean(rest - pattern, axis=0)
    wandering, moving = (from_cosines(residuals * (x.mT @ chosen)) for x in spectra[1:])
    completed = None
    if seen is not None:
        unearned = coefficients * (1 - shares)
        completed = values - columns[:, 1:] @ unearned[1:, :]
    return Projection(
        coefficients, gains, shares, values - rest + level + wandering, pattern + moving, completed
    )


def _under_own(values: Array, projector: Projector, season: Season) -> tuple[Array, Array]:
    """The coefficients and the residuals' cosines, under the panel's own background."""
    cosines, design = to_cosines(season.removed(values)), projector.design
    solver = projector.covariances[0, ...] @ (design.mT / projector.spectra.total[0, :])
    coefficients = solver @ cosines
    return coefficients, cosines - design @ coefficients


def _filled(values: Array, seen: Array, projector: Projector, season: Season) -> Array:
    """The gaps set to what fits best, by conjugate gradients. The fit is then that of the rest."""
    xp, total = namespace(values), projector.spectra.total[0, :][:, None]

    def pull(x: Array) -> Array:
        residuals = _under_own(x, projector, season)[1]
        return xp.where(seen, 0.0, season.removed_transposed(from_cosines(residuals / total)))

    def ratio(a: Array, b: Array) -> Array:
        return xp.where(b > 0, a / xp.where(b > 0, b, 1.0), 0.0)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, slack, direction = state
        curved = pull(direction) + _ANCHOR * xp.mean(1 / total) * direction
        size = xp.sum(slack * slack, axis=0)
        length = ratio(xp.where(size > enough, size, 0.0), xp.sum(direction * curved, axis=0))
        slack = slack - length * curved
        return (
            x + length * direction,
            slack,
            slack + ratio(xp.sum(slack * slack, axis=0), size) * direction,
        )

    slack = -pull(values)
    enough = 100 * float(xp.finfo(values.dtype).eps) * xp.sum(slack * slack, axis=0)
    return fori_loop(_FILL_ROUNDS, step, (values, slack, slack))[0]


def _observed_shares(seen: Array, projector: Projector, variances: Array) -> Array:
    xp, held = namespace(variances), (variances.shape[0] - 1) // 2
    before, after = xp.unstack(projector.sides @ astype(seen, variances.dtype))
    shares = 2 * before * after / xp.maximum(before + after, 1e-30)
    # A slope from a part of its rows is known far less well than a level is.
    shares = xp.concat([shares[: 1 + held, :], shares[1 + held :, :] ** 2])
    is_unused = xp.linalg.diagonal(projector.covariances)[0, :][:, None] == 0
    return xp.where(is_unused, 1.0, xp.where(shares < _LEAST_SHARE, 0.0, shares))
