"""The test of each change, given the others.

It is a likelihood ratio with the background fitted under both hypotheses. Were it fitted only
beside the change, any swing of a wandering series would pass for one, having explained itself away.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, fori_loop, full, namespace, pad
from cpbackend.backend.cosines import from_cosines
from cpbackend.methods.detect import fitted_constants as fitted
from cpbackend.methods.detect.drifting.gls import FIXED, Problem, Solved, freedom, neighbours, pulls
from cpbackend.methods.detect.drifting.spectrum import SLOPING, banded, deviance, fitted_sizes
from cpbackend.methods.detect.tails import BIAS, by_dimension, run_surprise, surprise
from cpbackend.stats.cleaning import between
from cpbackend.stats.seasons import frequencies, step_gain
from cpbackend.stats.windows import local_means

#: The rows on either side of a row that tell of a burst of noise, and of its usual level there.
_BURST, _STRETCH = 8, 24
#: Standard deviations of a local variance that are put down to chance.
_CHANCE = 1.5
#: A guard against stretches with no noise at all: the least share of the usual variance.
_CALMEST = 0.05
#: The cosines from which the dimension of slow noise is estimated.
_SLOW = 48
_NULL_ROUNDS = 4
#: A guard: the most that the log of a step's gain over its ratio counts against it.
_MOST_DOUBT = 0.35


class Unrest(NamedTuple):
    """How the whitened residuals depart from independent Gaussian noise, by channel."""

    loudness: Array  #: their local variance, beyond chance: ``(n, C)``
    kurtosis: Array  #: the variance of their squares about that, beyond a Gaussian's
    dimensions: Array  #: the effective number of series behind a step's gain, and a bend's


def unrest_of(problem: Problem, fit: Solved) -> Unrest:
    xp, channels = namespace(fit.sizes), problem.channels
    squares = _relative_squares(problem, fit, pulls(problem, fit, 0.5))
    steps = fit.residuals * xp.sqrt(step_gain(frequencies(problem.n, squares)))[:, None]
    steps = _relative_squares(problem, fit, from_cosines(steps))
    loudness = _loudness(squares, steps, _left_by(fit, problem.n), channels.dimension)
    slow = pad(_slow_dimensions(problem, fit)[:, None], 0, squares.shape[1] - 1, value=1)
    return Unrest(
        xp.maximum(loudness, channels.filled),
        _kurtosis(squares, channels.dimension),
        xp.minimum(slow, channels.dimension),
    )


def kurtosis_of(problem: Problem, fit: Solved) -> Array:
    """That field of `unrest_of` alone."""
    squares = _relative_squares(problem, fit, pulls(problem, fit, 0.5))
    return _kurtosis(squares, problem.channels.dimension)


def _relative_squares(problem: Problem, fit: Solved, noise: Array) -> Array:
    xp, squares = namespace(noise), problem.channels.pooled(noise**2)
    squares = xp.concat([squares[1:2, :], squares[1:-1, :], squares[-2:-1, :]])  # see `FIXED`
    usual = xp.mean(squares, axis=0)
    # A fit without noise leaves rounding, whose pattern means nothing.
    is_noisy = (xp.min(fit.spectra, axis=1) > 2 * problem.channels.rounding) & (usual > 0)
    return xp.where(is_noisy, squares / xp.where(is_noisy, usual, 1.0), 1.0)


def _kurtosis(squares: Array, dimension: Array) -> Array:
    xp, gaussian = namespace(squares), 2 / dimension
    volatility = xp.maximum(local_means(squares, _BURST)[0], 1e-6)
    excess = xp.minimum(squares / volatility - 1, xp.maximum(6 * xp.sqrt(gaussian), 1.0))
    return xp.maximum(xp.mean(excess**2, axis=0) - gaussian, 0.0)


def _left_by(fit: Solved, n: int) -> Array:
    """The share of the noise that the changes leave around each row, over that of all rows.

    Each takes a row's worth. If that passed for a calm, a crowd of them would justify itself.
    """
    xp, points = namespace(fit.sizes), fit.changes.points
    taken = astype(arange(0, n, points)[:, None] == points, fit.sizes.dtype)
    left = xp.maximum(1 - local_means(xp.sum(taken, axis=1, keepdims=True), _STRETCH)[0], _CALMEST)
    return left / xp.mean(left)


def _loudness(squares: Array, steps: Array, left: Array, dimension: Array) -> Array:
    """The local mean of ``squares``, moved toward one by what chance could explain.

    Whitening for the whole series can hide a calm in a part of it, which its ``steps`` still show.
    """
    xp = namespace(squares)

    def seen(x: Array, reach: int) -> tuple[Array, Array]:
        means, rows = local_means(x, reach)
        return xp.log(xp.maximum(means, _CALMEST)), _CHANCE * xp.sqrt(2 / (dimension * rows))

    (usual, doubt), (burst, chance) = seen(squares, _STRETCH), seen(squares, _BURST)
    usual = xp.minimum(usual, seen(steps, _STRETCH)[0])
    calm = xp.minimum(-1.5 * doubt, xp.log(left))  # to be wrongly calm costs more
    usual = usual - between(usual, calm, doubt)
    return xp.exp(xp.maximum(usual, burst - chance))


def rough_evidence(problem: Problem, unrest: Unrest, gains: Array, is_bend: Array) -> Array:
    """The evidence of ``gains``, ``(..., C)``, for a known background and a known place."""
    xp, channels = namespace(gains), problem.channels
    dimension = xp.where(is_bend, unrest.dimensions[1, :], unrest.dimensions[0, :])
    spread = 2 / dimension + (BIAS / problem.n) ** 2
    found = surprise(gains, spread, channels.thinning, problem.n * dimension)
    return found - xp.log(channels.multiplicity)


def gains_of(problem: Problem, fit: Solved) -> Array:
    """What each change takes off each channel's deviance, for the fitted background: ``(K, C)``."""
    xp, variances = namespace(fit.sizes), fit.variances
    squares = problem.channels.pooled(fit.coefficients[FIXED:, :] ** 2)
    return squares / xp.where(variances > 0, variances, 1.0)


def tested(problem: Problem, fit: Solved, unrest: Unrest) -> Array:
    """The evidence for each change; infinite for an unused slot."""
    xp, (points, is_bend) = namespace(fit.sizes), fit.changes
    gains = gains_of(problem, fit)
    rough = rough_evidence(problem, unrest, gains, is_bend[:, None])
    best = xp.argmax(pad(rough[:, 1:], 1, value=-xp.inf), axis=1)

    def in_turn(index: int, found: Array) -> Array:
        """The bulk, and then only the other channel that sees a change best."""
        return xp.maximum(found, _tested_in(problem, fit, unrest, gains, index * best))

    found = fori_loop(min(2, gains.shape[1]), in_turn, xp.full_like(gains[:, 0], -xp.inf))
    return xp.where(points < problem.n, found, xp.inf)


def _tested_in(
    problem: Problem, fit: Solved, unrest: Unrest, gains: Array, channel: Array
) -> Array:
    """The evidence for each change in the given ``channel``."""
    xp, channels, n = namespace(gains), problem.channels, problem.n
    chosen = astype(channel[:, None] == arange(0, gains.shape[1], channel), gains.dtype)  # (K, C)

    def own(by_channel: Array) -> Array:
        return xp.take(by_channel, channel, axis=-1)

    # Each change's whitened shape, made orthogonal to the others and of unit length.
    errors = xp.sqrt(xp.sum(fit.variances * chosen, axis=1))
    inverse = 1 / xp.where(errors > 0, errors, 1.0)
    mix = fit.root[..., FIXED:] * (chosen.mT * inverse)[:, None, :]
    contrasts = xp.sum(fit.basis @ mix, axis=0)  # (n - 1, K)
    amounts = fit.coefficients[FIXED:, :] * channels.by_column(chosen) * inverse[:, None]
    gain, spectra = xp.sum(gains * chosen, axis=1), own(fit.spectra.mT)

    dimension = xp.where(fit.changes.is_bend, *xp.unstack(xp.flip(own(unrest.dimensions), axis=0)))

    # The residuals' power with the change, and without it.
    restored = contrasts * xp.sqrt(spectra)
    left = own(channels.pooled(fit.residuals**2))
    whole = left + restored * (2 * fit.residuals @ amounts.mT + restored * gain)
    free = own(freedom(problem, fit).mT) + contrasts**2
    left, whole, free = (xp.maximum(banded(x).mT, 0.0) for x in (left, whole, free))
    sizes = xp.take(fit.sizes, channel, axis=0)
    ratio = _least_deviance(problem, whole, free, sizes, dimension)
    ratio = ratio - deviance(sizes @ problem.bands.mT + channels.rounding, left, free)
    ratio = xp.maximum(xp.minimum(ratio, gain), 1e-6)

    weights = from_cosines(contrasts) ** 2 + 1e-12
    span = 1 / xp.sum(weights**2, axis=0)
    # A step that the background would soak up much of is likelier to be one of its swings.
    doubt = fitted.STEP_DOUBT * between(xp.log(xp.maximum(gain, ratio) / ratio), 0.0, _MOST_DOUBT)
    ratio = ratio / xp.sum(weights * own(unrest.loudness), axis=0)
    spread = 2 / dimension + own(unrest.kurtosis) / span + (BIAS / n) ** 2
    found = surprise(ratio, spread, own(channels.thinning), full((), 1e6, gains) * dimension)
    found = _unless_a_run(problem, fit.changes.points, channel, found)
    bends = by_dimension(fitted.BENDS_ONE, fitted.BENDS_MANY, dimension)
    steps = by_dimension(fitted.STEPS_ONE, fitted.STEPS_MANY, dimension)
    tests = xp.where(fit.changes.is_bend, bends, steps) * n / xp.sqrt(xp.minimum(span, n))
    return (
        found
        - xp.log(tests * own(channels.multiplicity))
        - xp.where(fit.changes.is_bend, 0.0, doubt)
    )


def _unless_a_run(problem: Problem, points: Array, channel: Array, found: Array) -> Array:
    """``found``, but no more than a run of shocks, or of a suspect's outliers, could give.

    Where those are common, as holidays are, a short segment is likelier to be such a run.
    """
    xp, channels = namespace(found), problem.channels
    earlier, later = neighbours(points, problem.n)
    rows = astype(xp.minimum(points - earlier, later - points), found.dtype)
    rate = xp.take(xp.where(channels.is_suspect, channels.outlier_rate, 1e-30), channel)
    most = run_surprise(rows, xp.maximum(rate, problem.shock_rate))
    return xp.minimum(found, most + xp.log1p(found) / 10)  # the weaker neighbour goes first


def _least_deviance(
    problem: Problem, power: Array, free: Array, sizes: Array, dimension: Array
) -> Array:
    """Of each row of ``power``, for a background that is refitted from its row of ``sizes``.

    A slope that wanders can mimic any bend, so to make it wander more costs a fee.
    """
    xp, count = namespace(power), power.shape[0]
    power, free, sizes = (xp.concat([x, x]) for x in (power, free, sizes))
    is_held = (arange(0, 2 * count, sizes) < count)[:, None] & (
        arange(-sizes.shape[1], 0, sizes) >= -SLOPING
    )
    floor = xp.where(is_held, sizes, 0.0) @ problem.bands.mT + problem.channels.rounding
    sizes = fitted_sizes(problem.bands, power, free, sizes, floor, _NULL_ROUNDS, ~is_held)
    found = deviance(sizes @ problem.bands.mT + floor, power, free)
    return xp.minimum(found[:count], found[count:] + fitted.SLOPE_FEE / dimension)


def _slow_dimensions(problem: Problem, fit: Solved) -> Array:
    """The bulk's ``tr(Ω)² / tr(Ω²)`` at the frequencies that tell of a step, and of a bend.

    A few series that wander more than the rest can be all that matters there.
    """
    xp, count = namespace(fit.sizes), min(_SLOW, problem.n - 1)
    spectrum, basis = fit.spectra[0, :count], fit.basis[0, :count, :]
    whitened = fit.residuals[:count, : problem.channels.bulk_width] / xp.sqrt(spectrum)[:, None]
    free, index = freedom(problem, fit)[0, :count], arange(0, count, basis)
    # The fit itself correlates the residuals, by minus the hat matrix.
    products = (whitened @ whitened.mT + basis @ basis.mT) ** 2
    q = step_gain(frequencies(problem.n, basis))[:count]
    weights = xp.stack([1 / xp.sqrt(spectrum * q), 1 / (xp.sqrt(spectrum) * q)])
    weights = weights / xp.max(weights, axis=1, keepdims=True) * free
    apart = astype(index != index[:, None], basis.dtype)
    seen, usual = (
        xp.sum(weights @ (apart * x) * weights, axis=1) for x in (products, free * free[:, None])
    )
    return xp.maximum(usual / xp.maximum(seen, 1e-12 * usual), 1.0)
