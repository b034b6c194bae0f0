"""Generalised least squares of many series on the same line, steps and bends.

Series differ in how much they wander, so each takes the likeliest of a few backgrounds.
"""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    fori_loop,
    kernel_choice,
    like,
    namespace,
    pad,
)
from cpbackend.backend.cosines import from_cosines, to_cosines
from cpbackend.stats.seasons import Season, frequencies, step_gain
from cpbackend.stats.shapes import inverse_root, shapes

#: Beside the panel's own background: the variances of white noise and of a random walk's steps.
_OTHERS = ((1.0, 0.0), (1.0, 0.1), (0.01, 1.0))
#: What another background must gain in deviance over the panel's: about its 95% point in noise.
_FEE = 4.0
_FILL_ROUNDS = 40
#: Up to this many rows, a product with an n x n matrix beats a transform there and back.
_DENSE = 512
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
    probes: Array  #: ``(S, n - 1)``: the cosines of the row before each change
    precision: Array = None  #: see `with_precision`


class Projection(NamedTuple):
    coefficients: Array  #: ``(K, d)``
    gains: Array
    shares: Array  #: of the information on each coefficient that was observed
    values: Array  #: with their gaps filled
    residuals: Array  #: their cosines, before the ``correction``
    correction: Array  #: what a series' background adds to its coefficients under the panel's
    chosen: Array  #: ``(G, d)``: 1 for each series' background
    probed: Array  #: ``(S, d)``: the wandering in the row before each change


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
    probes = to_cosines(astype(arange(1, n + 1, points)[:, None] == points, line.dtype)).mT
    return Projector(columns, design, spectra, covariances, charges, sides, probes)


def with_precision(projector: Projector, season: Season, width: int) -> Projector:
    """With `_pull` as a matrix, if that repays on ``width`` series that have gaps."""
    n = projector.shapes.shape[0]
    if n > min(_DENSE, width):
        return projector
    rows = arange(0, n, projector.shapes)
    identity = astype(rows[:, None] == rows, projector.shapes.dtype)
    return projector._replace(precision=_pull(identity, projector, season))


def projected(
    values: Array, seen: Array | None, projector: Projector, season: Season, *, fused: bool
) -> Projection:
    """The fit of each column. Where ``seen`` is given, ``values`` holds guesses for the gaps."""
    xp, (_, design, spectra, covariances, charges, *_) = namespace(values), projector
    if seen is not None:
        values = _filled(values, seen, projector, season, fused)
    first, residuals = _under_own(values, projector, season)

    probes = projector.probes * spectra.wandering[:, None, :]
    products = _stacked_product(
        xp.concat([design.mT / spectra.total[:, None, :], probes], axis=1), residuals
    )
    pulls, probed = products[:, : design.shape[1], :], products[:, design.shape[1] :, :]
    # What each background would correct is small, so its sum of squares keeps its digits.
    corrections = covariances @ pulls
    squares = (1 / spectra.total) @ residuals**2 - xp.sum(pulls * corrections, axis=1)
    eps = float(xp.finfo(values.dtype).eps)
    squares = xp.maximum(squares, eps**2 * xp.sum(values * values, axis=0) + 1e-30)
    count = xp.sum(season.kept) - xp.sum(
        astype(xp.linalg.diagonal(covariances)[0, :] > 0, values.dtype)
    )
    best = xp.argmin(count * xp.log(squares) + charges[:, None], axis=0)
    chosen = astype(arange(0, charges.shape[0], best)[:, None] == best, values.dtype)

    correction = xp.sum(corrections * chosen[:, None, :], axis=0)
    coefficients = first + correction
    variances = xp.linalg.diagonal(covariances).mT @ (chosen * squares / xp.maximum(count, 1.0))
    shares = (
        xp.ones_like(coefficients) if seen is None else _observed_shares(seen, projector, variances)
    )
    gains = shares * coefficients**2 / xp.where(variances > 0, variances, 1.0)
    probed = xp.sum((probed - probes @ design @ corrections) * chosen[:, None, :], axis=0)
    return Projection(coefficients, gains, shares, values, residuals, correction, chosen, probed)


def trend_of(fit: Projection, projector: Projector, season: Season) -> Array:
    """The level, the shapes and the wandering of each series."""
    wandering = _moving(fit, projector, projector.spectra.wandering)
    return projector.shapes @ fit.coefficients + _level(fit, projector, season) + wandering


def trend_before(fit: Projection, projector: Projector, season: Season, points: Array) -> Array:
    """`trend_of` in the row before each of ``points``, of which the projector holds the first."""
    shapes = namespace(points).take(projector.shapes, points - 1, axis=0)
    wandering = pad(fit.probed, 0, points.shape[0] - fit.probed.shape[0], axis=0)
    return shapes @ fit.coefficients + _level(fit, projector, season) + wandering


def pattern_of(fit: Projection, projector: Projector, season: Season) -> Array:
    fixed = season.pattern(fit.values - projector.shapes @ fit.coefficients)
    return fixed + _moving(fit, projector, projector.spectra.seasonal)


def completion_of(fit: Projection, projector: Projector) -> Array:
    """The filled values, less the share of each change that was not observed."""
    unearned = fit.coefficients * (1 - fit.shares)
    return fit.values - projector.shapes[:, 1:] @ unearned[1:, :]


def _level(fit: Projection, projector: Projector, season: Season) -> Array:
    """The mean of what the shapes and the pattern leave."""
    xp, n = namespace(fit.values), fit.values.shape[0]
    weights = 1 / n - xp.mean(season.waves, axis=0) @ season.solver
    return weights @ fit.values - (weights @ projector.shapes) @ fit.coefficients


def _stacked_product(matrices: Array, values: Array) -> Array:
    """``matrices @ values``, in one read of the values."""
    xp, (count, rows, n) = namespace(values), matrices.shape
    return xp.reshape(xp.reshape(matrices, (count * rows, n)) @ values, (count, rows, -1))


def _moving(fit: Projection, projector: Projector, shares: Array) -> Array:
    """The part of the residuals that has these ``shares`` of each background."""
    residuals = fit.residuals - projector.design @ fit.correction
    return from_cosines(residuals * (shares.mT @ fit.chosen))


def _under_own(values: Array, projector: Projector, season: Season) -> tuple[Array, Array]:
    """The coefficients and the residuals' cosines, under the panel's own background."""
    cosines, design = to_cosines(season.removed(values)), projector.design
    solver = projector.covariances[0, ...] @ (design.mT / projector.spectra.total[0, :])
    coefficients = solver @ cosines
    return coefficients, cosines - design @ coefficients


def _pull(values: Array, projector: Projector, season: Season) -> Array:
    """Half the gradient of each column's weighted sum of squared residuals."""
    if projector.precision is not None:
        return projector.precision @ values
    weighted = _under_own(values, projector, season)[1] / projector.spectra.total[0, :][:, None]
    return season.removed_transposed(from_cosines(weighted))


def _filled(values: Array, seen: Array, projector: Projector, season: Season, fused: bool) -> Array:
    """The gaps set to what fits best, by conjugate gradients. The fit is then that of the rest."""
    xp = namespace(values)
    anchor = _ANCHOR * xp.mean(1 / projector.spectra.total[0, :])
    kernels = kernel_choice.for_cleaning("filling", values, fused)
    if kernels and projector.precision is not None:
        return kernels.filled(values, seen, projector.precision, anchor, _FILL_ROUNDS)
    missing = astype(~seen, values.dtype)

    def ratio(a: Array, b: Array) -> Array:
        return xp.where(b > 0, a / xp.where(b > 0, b, 1.0), 0.0)

    def step(x: Array, slack: Array, direction: Array, size: Array) -> tuple[Array, ...]:
        curved = missing * _pull(direction, projector, season) + anchor * direction
        length = ratio(xp.where(size > enough, size, 0.0), xp.sum(direction * curved, axis=0))
        slack = slack - length * curved
        left = xp.sum(slack * slack, axis=0)
        return x + length * direction, slack, slack + ratio(left, size) * direction, left

    def unless_done(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        return cond(xp.any(state[-1] > enough), lambda: step(*state), lambda: state)

    slack = -missing * _pull(values, projector, season)
    size = xp.sum(slack * slack, axis=0)
    enough = 100 * float(xp.finfo(values.dtype).eps) * size
    # Unlike a `while_loop`, this has a derivative in reverse mode.
    return fori_loop(_FILL_ROUNDS, unless_done, (values, slack, slack, size))[0]


def _observed_shares(seen: Array, projector: Projector, variances: Array) -> Array:
    xp, held = namespace(variances), (variances.shape[0] - 1) // 2
    before, after = xp.unstack(_stacked_product(projector.sides, astype(seen, variances.dtype)))
    shares = 2 * before * after / xp.maximum(before + after, 1e-30)
    # A slope from a part of its rows is known far less well than a level is.
    shares = xp.concat([shares[: 1 + held, :], shares[1 + held :, :] ** 2])
    is_unused = xp.linalg.diagonal(projector.covariances)[0, :][:, None] == 0
    return xp.where(is_unused, 1.0, xp.where(shares < _LEAST_SHARE, 0.0, shares))
