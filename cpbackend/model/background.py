"""One state-space model for every background and every change (Harvey 1989).

    y[t]      = level[t] + quick[t] + slow[t] + memory[t] + e[t]       Var e = h r[t] / p[t]
    level[t]  = level[t-1] + slope[t-1] Δ[t] + a[t] + b[t]             Var a = w r[t]
    slope[t]  = slope[t-1] + b[t]                                      Var b = v r[t]
    quick[t]  = 0.6 quick[t-1]
    slow[t]   = 0.88 slow[t-1]
    memory[t] = φ memory[t-1] + (φ + θ) e[t-1]

So ``memory + e`` is ARMA(1, 1) noise. Δ is the time since the last row, r the local variance and p
a known precision. A *background* is ``(h, φ, θ, w, v)``, in units of a scale σ² that is estimated.
Flat is w = v = 0.

A *change* is one more disturbance, at one row, with a variance κ of its own. It enters the state
along its kind's row of `LOADINGS`. Only changes move ``quick`` and ``slow``. A trend is a bend at
row 0.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, between, identity, like, namespace
from cpbackend.backend.positive import solve_positive

#: The share of ``quick`` and of ``slow`` that is left after a row. Their delays differ by a
#: factor of four, so that one of them matches any change that takes 3 to 50 rows within two.
RATES = (0.6, 0.88)


class Kind(IntEnum):
    """The shapes of a change (Tsay 1988)."""

    NONE = 0
    SHOCK = 1  #: of one row
    STEP = 2
    BEND = 3
    QUICK_RISE = 4  #: a gradual step
    SLOW_RISE = 5


#: By `Kind`, on (level, slope, quick, slow, memory). A shock enters the observation.
LOADINGS = (
    (0.0, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, 0.0, 0.0),
    (1.0, 0.0, 0.0, 0.0, 0.0),
    (1.0, 1.0, 0.0, 0.0, 0.0),
    (1.0, 0.0, -RATES[0], 0.0, 0.0),
    (1.0, 0.0, 0.0, -RATES[1], 0.0),
)

#: The prior weights of white noise, dependent noise, walks and wandering slopes.
#: ``bench.study_backgrounds`` and ``bench.study_detect`` show what they trade: walks against weak
#: steps, and wandering slopes against bends.
PRIOR = (0.5, 0.15, 0.35, 3e-5)


class Background(NamedTuple):
    noise: Array  #: h
    ar: Array  #: φ
    ma: Array  #: θ
    walk: Array  #: w
    bend: Array  #: v


class Model(NamedTuple):
    """Of C channels. All but the background are by row, ``(C, n)``."""

    background: Background  #: ``(C, G)``, for G backgrounds that are tried side by side
    seen: Array
    spacing: Array  #: Δ
    precision: Array  #: p
    variance: Array  #: r
    kinds: Array
    sizes: Array  #: κ


def background_at(points: Array, rows: Array) -> Background:
    """The background with the coordinates ``(..., 4)``, for series of so many ``rows``.

    They are ``atanh φ``, ``atanh θ``, and the logarithms of ``1 + w / h`` and ``1 + v / h`` in
    units of the `_least_seen`. The innovations get about unit variance (Kolmogorov's formula), so
    that σ² and κ mean the same under every background.
    """
    xp, (walk, bend) = namespace(points), _least_seen(rows)
    ar, ma = xp.tanh(points[..., 0]), xp.tanh(points[..., 1])
    walk, bend = walk * xp.expm1(points[..., 2]), bend * xp.expm1(points[..., 3])
    logs, weights = _log_spectrum(Background(xp.ones_like(ar), ar, ma, walk, bend), rows)
    noise = xp.exp(-xp.sum(logs * weights, axis=-1))
    return Background(noise, ar, ma, noise * walk, noise * bend)


def grid(rows: Array) -> Array:
    """The coordinates of the backgrounds that are always tried, ``(C, G, 4)``, for C ``rows``."""
    xp = namespace(rows)
    # Walks and slopes climb in equal ratios from the least that can be seen to a hundred times
    # the noise, which is then as good as absent.
    flat = [(ar, 0, 0, 0) for ar in (0, -0.6, -0.3, 0.2, 0.4, 0.6, 0.75, 0.9, 0.97)]
    walks = [(0.0, 0, k / 10, 0) for k in (1, 2, 3, 4, 5, 6.5, 10)]
    averaged = 0.999, 0.27, 0.1, 0  # means of a walk, whose steps have θ = 2 - √3 (Working 1960)
    walks += [(0.5, 0, k / 10, 0) for k in (1, 2.5, 4, 5.5, 7)]
    rungs = {0.0: range(1, 7), 0.5: range(2, 6), 1.0: range(4, 10)}
    slopes = [(0, 0, walk, k / 7) for walk, own in rungs.items() for k in own]
    table = like([*flat, (0, 0.6, 0, 0), *walks, averaged, *slopes], rows)
    tops = [xp.log(100 / least)[:, None] for least in _least_seen(rows)]
    parts = (
        xp.atanh(table[:, 0]),
        xp.atanh(table[:, 1]),
        table[:, 2] * tops[0],
        table[:, 3] * tops[1],
    )
    return xp.stack(xp.broadcast_arrays(*parts), axis=-1)


def family(points: Array) -> Array:
    """The index into `PRIOR` of each of some coordinates."""
    xp, whole = namespace(points), arange(0, 0, points).dtype
    noise = astype(xp.any(points[..., :2] != 0, axis=-1), whole)
    return xp.where(points[..., 3] > 0, 3, xp.where(points[..., 2] > 0, 2, noise))


def log_prior(points: Array) -> Array:
    """Of the `grid`, whose families share their weights among their members."""
    xp, own = namespace(points), family(points)
    members = xp.sum(astype(own[..., None] == own[..., None, :], points.dtype), axis=-1)
    return xp.log(weight_of(own, points) / members)


def weight_of(families: Array, beside: Array) -> Array:
    xp = namespace(beside)
    return xp.reshape(xp.take(like(PRIOR, beside), xp.reshape(families, (-1,))), families.shape)


def with_neighbours(point: Array) -> Array:
    """A ``point``, ``(C, 4)``, and the eight beside it from which `scoring_step` takes slopes."""
    xp = namespace(point)
    steps = identity(4, point) / 32
    return point[:, None, :] + xp.concat([0 * steps[:1, :], steps, -steps])


def scoring_step(point: Array, logs: Array, rows: Array, dimension: Array) -> tuple[Array, Array]:
    """A better ``point`` by Fisher's scoring, and the log-likelihood that it should gain.

    ``logs`` are the log-likelihoods of `with_neighbours`. The information is Whittle's.
    """
    xp, span = namespace(point), rows[:, None]
    shapes, weights = _log_spectrum(background_at(with_neighbours(point), span), span)
    slopes, gradient = ((x[:, 1:5, ...] - x[:, 5:, ...]) * 16 for x in (shapes, logs))
    is_free = (arange(0, 4, point) < 2) | (point > 0)  # other families are on the grid
    slopes, gradient = xp.where(is_free[..., None], slopes, 0.0), xp.where(is_free, gradient, 0.0)
    information = (slopes * weights) @ slopes.mT * (rows * dimension / 2)[:, None, None]
    # φ and θ cancel in white noise. The ridge also keeps each step to about one unit.
    information = information + (1 + xp.abs(gradient)[..., None] / 2) * identity(4, point)
    step = solve_positive(information, gradient[..., None])[..., 0]
    moved = between(point + step, like([-3, -3, 0, 0], point), like([5, 3, 80, 80], point))
    return moved, xp.sum(gradient * (moved - point), axis=-1) / 2


def spectra(background: Background, gain: Array) -> tuple[Array, Array]:
    """Of the noise and of the wandering, at the frequency where differencing has this ``gain``."""
    h, ar, ma, walk, bend = background
    noise = h * ((1 + ma) ** 2 - ma * gain) / ((1 - ar) ** 2 + ar * gain)
    return noise, walk / gain + bend / gain**2


def wandering_share(background: Background, rows: Array) -> Array:
    """The share of the walk and the slope in the variance of a wave that turns three times."""
    noise, slow = spectra(background, (3 * math.pi / rows) ** 2)
    return slow / (slow + noise)


def _least_seen(rows: Array) -> tuple[Array, Array]:
    """The w and the v that match white noise in the slowest wave of so many rows."""
    gain = (math.pi / rows) ** 2
    return gain, gain**2


def _log_spectrum(background: Background, rows: Array) -> tuple[Array, Array]:
    """At frequencies in equal ratios from the slowest to the fastest; and their weights."""
    xp, background = namespace(rows), Background(*(x[..., None] for x in background))
    angles = math.pi * rows[..., None] ** (-(arange(0, 24, rows, rows.dtype) + 0.5) / 24)
    noise, slow = spectra(background, 4 * xp.sin(angles / 2) ** 2)
    return xp.log(xp.abs(noise + slow)), angles / xp.sum(angles, axis=-1, keepdims=True)
