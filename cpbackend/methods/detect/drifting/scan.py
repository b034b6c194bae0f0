"""The gain of every change that could be added, and of every place that one could move to."""

import math
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, like, namespace, pad
from cpbackend.backend.cosines import from_cosines
from cpbackend.methods.detect.drifting.gls import FIXED, Problem, Solved, pulls
from cpbackend.methods.detect.drifting.ratios import Unrest, gains_of, rough_evidence
from cpbackend.stats.seasons import frequencies, step_gain
from cpbackend.stats.shapes import against_steps

#: The lengths of ramps: pairs of opposite bends, which may pay only together.
RAMPS = (4, 12)


class Trial(NamedTuple):
    """One kind of shape, at every place, against a fit."""

    pull: Array  #: its product with the residuals: ``(n, columns)``
    overlap: Array  #: with the fit's basis: ``(C, n, K)``
    length: Array  #: its squared length, less the overlap's: ``(n, C)``


def clear_of_ends(n: int, min_size: int, beside: Array) -> Array:
    """The rows at which a step, and a bend, can be told from a value at either end: ``(2, n)``."""
    rows = arange(0, n, beside)
    margins = like([[min_size], [max(min_size, min(RAMPS))]], rows)
    return (rows >= margins) & (rows <= n - margins)


def trials(problem: Problem, fit: Solved, ramps: tuple[int, ...] = RAMPS) -> list[Trial]:
    """Steps and, where there is a trend, bends and each of the ``ramps``."""
    xp, n = namespace(fit.sizes), problem.n
    rows, q = arange(0, n, fit.sizes), step_gain(frequencies(n, fit.sizes))
    weighted = xp.permute_dims(fit.basis / xp.sqrt(fit.spectra)[..., None], (1, 0, 2))
    pull, overlap = against_steps(pulls(problem, fit)), against_steps(from_cosines(weighted))
    weights = (problem.season.kept / (n * q * fit.spectra)).mT
    blur = 64 * float(xp.finfo(q.dtype).eps)

    def trial(pull: Array, overlap: Array, whole: Array, sums: Array) -> Trial:
        overlap = xp.permute_dims(overlap, (1, 0, 2))
        length = whole - xp.sum(overlap * overlap, axis=2).mT
        return Trial(pull, overlap, xp.maximum(length, 0.0) + blur * sums[0, :] + 1e-30)

    # A step's cosines are sin(ω u) / √q, and a bend's a difference of two cos(ω (u - ½)) / q.
    sums = _cosine_sums(weights)
    found = [trial(pull, overlap, sums[0, :] - xp.take(sums, 2 * rows, axis=0), sums)]
    if not problem.trend:
        return found
    pull, overlap, sums = (
        against_steps(pull),
        against_steps(overlap),
        _cosine_sums(weights / q[:, None]),
    )
    for stop in (0 * rows + n, *(xp.minimum(rows + length, n) for length in ramps)):
        a, b, c, d = (
            xp.take(sums, xp.abs(lag), axis=0)
            for lag in (2 * rows - 1, 2 * stop - 1, stop - rows, stop + rows - 1)
        )
        pulled, shared = (x - xp.take(pad(x, 0, 1, axis=0), stop, axis=0) for x in (pull, overlap))
        found.append(trial(pulled, shared, 2 * (sums[0, :] - c - d) + a + b, sums))
    return found


def additions(problem: Problem, unrest: Unrest, tried: list[Trial]) -> Array:
    """The rough evidence for adding each kind of shape at each place: ``(kinds, n)``."""
    return namespace(unrest.kurtosis).max(_rough(problem, unrest, tried), axis=2)


def promise(problem: Problem, unrest: Unrest, tried: list[Trial]) -> Array:
    """Each channel's best rough evidence for any shape."""
    return namespace(unrest.kurtosis).max(_rough(problem, unrest, tried), axis=(0, 1))


def _rough(problem: Problem, unrest: Unrest, tried: list[Trial]) -> Array:
    xp, channels = namespace(unrest.kurtosis), problem.channels
    gains = xp.stack([channels.pooled(t.pull**2) / t.length for t in tried]) / unrest.loudness
    is_bend = (arange(0, len(tried), gains) > 0)[:, None, None]
    found = rough_evidence(problem, unrest, gains, is_bend) - math.log(problem.n)
    inside = xp.take(clear_of_ends(problem.n, 2, gains), astype(is_bend[:, 0, 0], xp.int32), axis=0)
    return xp.where(inside[..., None], found, -xp.inf)


def profiles(problem: Problem, fit: Solved, unrest: Unrest, tried: list[Trial]) -> Array:
    """Twice the log-likelihood of each change as a step, or a bend, by row: ``(kinds, n, K)``."""
    xp, channels, m = namespace(fit.sizes), problem.channels, problem.channels.bulk_width
    gains, variances = gains_of(problem, fit), fit.variances
    errors = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    amounts = fit.coefficients[FIXED:, :] / channels.by_column(errors)
    weights = _weights(problem, fit, unrest, gains).mT[:, None, :]

    def profile(trial: Trial) -> Array:
        # Taking a change out gives back the part of each shape that lay along it.
        along = trial.overlap @ (fit.root[..., FIXED:] / errors.mT[:, None, :])  # (C, n, K)
        bulk = trial.pull[:, :m] @ amounts[:, :m].mT
        singles = trial.pull[:, m:].mT[..., None] * amounts[:, m:].mT[:, None, :]
        cross = xp.concat([bulk[None, ...], singles])
        squares = channels.pooled(trial.pull**2).mT[..., None]
        squares = squares + along * (2 * cross + along * gains.mT[:, None, :])
        return xp.sum(weights * squares / (trial.length.mT[..., None] + along * along), axis=0)

    return xp.stack([profile(trial) for trial in tried[:2]])


def _weights(problem: Problem, fit: Solved, unrest: Unrest, gains: Array) -> Array:
    """A change is placed by the bulk and the factors, or by the suspects if they saw it better."""
    xp, channels, (points, is_bend) = namespace(gains), problem.channels, fit.changes
    local = xp.take(unrest.loudness, xp.minimum(points, problem.n - 1), axis=0)
    found = rough_evidence(problem, unrest, gains / local, is_bend[:, None])
    sparse = xp.argmax(found, axis=1, keepdims=True) >= channels.factors.stop
    lucky = xp.where(channels.is_suspect, 2 * xp.log(1 + channels.active), 1.0)
    signal = xp.maximum(1 - lucky / xp.maximum(gains / local, 1e-12), 0.0)
    dimension = xp.where(is_bend[:, None], unrest.dimensions[1, :], unrest.dimensions[0, :])
    counts = (channels.is_suspect == sparse) & (found > -xp.inf)
    return xp.where(
        counts, signal / local / xp.minimum(1 / dimension + unrest.kurtosis / 2, 1.0), 0.0
    )


def _cosine_sums(weights: Array) -> Array:
    """Row j is the sum over k of ``weights[k] cos(π k j / n)``, for ``j < 2n``."""
    xp, n = namespace(weights), weights.shape[0] + 1
    half = xp.real(xp.fft.rfft(pad(weights, 1, axis=0), n=2 * n, axis=0))
    return xp.concat([half, xp.flip(half[1:-1, :], axis=0)])
