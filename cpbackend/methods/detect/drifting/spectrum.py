"""A background as a spectrum: a sum of simple parts with non-negative sizes.

Cosines are nearly independent under all of these, so the likelihood is Whittle's:
``sum(freedom * log(f) + power / f)`` over frequencies, for the spectrum f.
"""

from cpbackend.backend import Array, astype, device, fori_loop, like, namespace, pad
from cpbackend.backend.positive import solve_positive
from cpbackend.stats.seasons import Season, frequencies, step_gain

#: How many of the first `parts` have a short memory, how many of the last wander, and how many
#: of those do so in slope.
SHORT, WANDERING, SLOPING = 6, 4, 2
#: The AR(1) coefficient of the steps in the part that stands for growth that persists.
_PERSISTENCE = 0.8
#: A guard: beyond this many series, to take a walk's means for a walk gives false bends. In
#: few, the freedom to tell them apart only helps the background to soak up true ones.
_DISCERNING = 50
#: Neighbouring frequencies are pooled, into this many bands for each doubling.
_BANDS = 32


def parts(season: Season, dimension: Array) -> Array:
    """The spectra that the background of so many series is made of: ``(n - 1, J)``."""
    xp = namespace(season.kept)
    q = step_gain(frequencies(season.kept.shape[0] + 1, season.kept))

    def ar(coefficient: float) -> Array:
        return 1 / ((1 - coefficient) ** 2 + coefficient * q)

    short = [xp.ones_like(q), q, 4 - q, ar(-0.7), ar(0.5), ar(0.8)]  # the first three span MA(1)
    # Means of a walk over periods are that walk less white noise, which the first part can restore.
    walk = 1 / q - xp.maximum(1 - _DISCERNING / dimension, 0.0) / 4
    wandering = [ar(0.95), walk, ar(_PERSISTENCE) / q, 1 / q**2]
    return xp.stack([*short, *xp.unstack(season.peaks, axis=1), *wandering]).mT


def slope_variance(sizes: Array, n: int) -> Array:
    """The variance of the last slope less the first, by row of ``sizes``."""
    return sizes[:, -2] * (2 / (1 - _PERSISTENCE**2)) + sizes[:, -1] * n


def banded(x: Array) -> Array:
    """Sums over bands of the rows, which are single frequencies at first and then widen."""
    xp, count, rows = namespace(x), x.shape[0], x.mT
    sums, start = [rows[:, : min(2 * _BANDS, count)]], 2 * _BANDS
    while start < count:
        width, octave = start // _BANDS, rows[:, start : min(2 * start, count)]
        octave = pad(octave, 0, -octave.shape[1] % width)
        sums.append(xp.sum(xp.reshape(octave, (x.shape[1], -1, width)), axis=2))
        start *= 2
    return xp.concat(sums, axis=1).mT


def deviance(spectrum: Array, power: Array, freedom: Array) -> Array:
    """Minus twice the log-likelihood. The last axis is the frequency."""
    xp = namespace(spectrum)
    return xp.sum(freedom * xp.log(spectrum) + power / spectrum, axis=-1)


def fitted_sizes(
    bands: Array,
    power: Array,
    freedom: Array,
    sizes: Array,
    floor: Array,
    rounds: int,
    allowed: Array | bool = True,
) -> Array:
    """Sizes, ``(R, J)``, that fit each row of ``power`` better than the given ones do.

    ``bands`` is the mean of each part in each band, and ``floor`` is added to every spectrum.
    Parts that are not ``allowed`` get no size.
    """
    xp = namespace(sizes)
    # Scoring alone may overshoot; the multiplicative step of Févotte et al. (2009) cannot.
    lengths = like([1.0, 0.3], sizes)[:, None, None]
    scale = xp.sqrt(xp.max(bands, axis=0) * xp.max(bands[-4:, :], axis=0))  # keeps float32 in range
    unit = bands / xp.maximum(scale, 1e-30)

    def improve(_: int, sizes: Array) -> Array:
        spectrum = sizes @ unit.mT + floor
        slopes = unit / spectrum[..., None]
        information = slopes.mT @ (freedom[..., None] * slopes)
        target = ((power / spectrum)[:, None, :] @ slopes)[:, 0, :]
        expected = xp.maximum((freedom[:, None, :] @ slopes)[:, 0, :], 1e-30)
        best = _non_negative(information, target, ((sizes > 0) | (target > expected)) & allowed)
        trials = xp.concat(
            [(sizes * target / expected)[None, ...], sizes + lengths * (best - sizes)]
        )
        scores = deviance(trials @ unit.mT + floor, power, freedom)
        choice = xp.argmin(xp.where(xp.isnan(scores), xp.inf, scores), axis=0)[None, :, None]
        return xp.take_along_axis(trials, xp.broadcast_to(choice, (1, *sizes.shape)), axis=0)[
            0, ...
        ]

    start = xp.where((sizes > 0) & allowed, sizes * scale, 0.0)
    return fori_loop(rounds, improve, start) / xp.maximum(scale, 1e-30)


def _non_negative(matrix: Array, target: Array, free: Array) -> Array:
    """About the ``x >= 0`` with ``matrix @ x`` nearest ``target``: solve, drop, repeat."""
    xp = namespace(matrix)
    diagonal = xp.linalg.diagonal(matrix)
    scale = xp.where(diagonal > 0, 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0)), 0.0)
    eye = xp.eye(target.shape[1], dtype=matrix.dtype, device=device(matrix))
    ridge = float(xp.finfo(matrix.dtype).eps) ** 0.6  # the parts are not independent

    def solve(_: int, x: Array) -> Array:
        s = xp.where(x > 0, scale, 0.0)
        system = (
            s[:, :, None] * matrix * s[:, None, :] + eye * xp.where(s > 0, ridge, 1 + s)[:, None, :]
        )
        return s * solve_positive(system, (s * target)[..., None])[..., 0]

    return xp.maximum(fori_loop(3, solve, astype(free, matrix.dtype)), 0.0)
