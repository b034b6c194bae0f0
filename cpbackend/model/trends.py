"""The level of each series, under the likeliest of a few backgrounds of its own.

    y[t]     = level[t] + e[t]                                      Var e = h / precision
    level[t] = level[t-1] + slope[t-1] Δ[t] + a[t] + b[t]           Var a = w, and vague at a step
    slope[t] = slope[t-1] + b[t]                                    Var b = v, and vague at a bend

A disturbance of variance κ with the score r and the information N has the least-squares estimate
r / N, whose variance is 1 / N - κ (de Jong and Penzer 1998).
"""

from collections.abc import Callable
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    kernel_choice,
    like,
    namespace,
    pad,
    stop_gradient,
    widen,
    zeros,
)
from cpbackend.model import kalman
from cpbackend.stats.segments import first_observed, rows_of

#: h, w, v and the variance of the first slope. The first two are "flat" and "trend".
LADDER = (
    (1, 0, 0, 0),
    *((1, w, 0, 100) for w in (0, 0.05, 0.25)),
    *((1, w, 0, 0) for w in (0.003, 0.05, 0.25, 1)),
    *((0.01, 1, 0, slope) for slope in (0, 100)),
    (1, 0, 0.001, 100),
    (0.1, 1, 1, 100),
)
#: What any other background must gain in deviance over the flat one: the 95% point of χ²(1).
PENALTY = 4.0


class Trend(NamedTuple):
    level: Array  #: ``(..., n, w)``
    scale: Array  #: σ², which multiplies every variance; about 1 if the background fits
    sizes: Array  #: of a step, and of a bend, at each point: ``(2, ..., K, w)``
    variances: Array  #: of the sizes, over σ²; infinite if the observed values cannot tell them


class Filling(NamedTuple):
    """What gaps are filled by, as in `trend_of`."""

    free: Array  #: ``(..., n)``
    background: Array


def filled(values: Array, ticks: Array, filling: Filling | None, *, fused: bool) -> Array:
    """``values``, ``(..., n, w)`` in noise units, with each series' smoothed level in its gaps.

    Without a ``filling`` nothing has changed, and every series may wander.
    """
    xp, none = namespace(values), zeros(values.shape[:-1], arange(0, 0, values))
    (free, background), origin = filling or (none, none[..., 0] + 2), first_observed(values)
    trend = trend_of(ticks, None, free, none[..., :1] + 2, background, values - origin, fused=fused)
    return xp.where(xp.isnan(values), astype(trend.level, values.dtype) + origin, values)


def trend_of(
    ticks: Array,
    weights: Array | None,
    free: Array,
    points: Array,
    background: Array,
    values: Array,
    *,
    fused: bool,
) -> Trend:
    """Of ``values``, ``(..., n, w)``, that are in noise units and start near zero. Gaps are NaN.

    ``free``, ``(..., n)``, marks the steps with 1 and the bends with 2. ``background`` is 0 for
    flat, 1 for a trend, and 2 for a choice from the whole `LADDER`.
    """
    xp, values, (*batch, n, w) = namespace(values), widen(values), values.shape
    # Each background gets the second differences of white noise, by which the units were measured.
    ladder = like([[x / (r[0] + r[1] / 3 + r[2] / 6) for x in r] for r in LADDER], values)
    rungs, background = arange(0, len(LADDER), background), xp.reshape(background, (-1, 1))
    is_open = (background == 2) | (background == rungs)
    penalties = xp.where(is_open, PENALTY * astype(rungs > 0, values.dtype), xp.inf)
    spacing = pad(astype(ticks[1:] - ticks[:-1], values.dtype), 1)
    noises = 0 * spacing + 1 if weights is None else astype(1 / weights, values.dtype)
    eps = float(xp.finfo(values.dtype).eps)
    vague = eps ** (-1 / 3), eps ** (-1 / 5)  # of a step and of a bend: 1 / N - κ is off by ε κ²
    kernels = kernel_choice.for_trends(values, fused)
    free, points = (xp.reshape(x, (-1, x.shape[-1])) for x in (free, pad(points, 0, 1, value=n)))
    arguments = xp.reshape(values, (-1, n, w)), spacing, noises, free, points, penalties, ladder
    found = (kernels.smoothed if kernels else _smoothed)(*arguments, vague=vague)
    level, scale, *scores, slopes = (xp.reshape(x, (*batch, *x.shape[1:])) for x in found)
    score, information = (xp.stack(scores[k::2])[..., :-1, :] for k in (0, 1))
    kappa = xp.reshape(like(vague, values), (2, *[1] * values.ndim))
    is_known = information * kappa > 0.55  # two changes that no value tells apart have a half each
    information = xp.where(is_known, information, 1.0)
    steps, bends = xp.unstack(xp.maximum(1 / information - kappa, eps * kappa**2))
    # Between long lines that is all rounding, and the variances of their slopes about add up to it.
    both = xp.maximum(slopes[..., :-1, :] + slopes[..., 1:, :], eps**2)
    variances = xp.stack([steps, xp.where(both < 100 * eps * vague[1] ** 2, both, bends)])
    return Trend(level, scale, score / information, xp.where(is_known, variances, xp.inf))


@compiled
def _smoothed(
    values: Array,
    spacing: Array,
    noises: Array,
    free: Array,
    points: Array,
    penalties: Array,
    ladder: Array,
    *,
    vague: tuple[float, float],
) -> tuple[Array, ...]:
    """The level; σ²; and by point, r and N of a step, of a bend, and Var slope just before."""
    xp, y = namespace(values), values.mT[None, None, ...]  # lanes of rungs, problems and series
    seen = ~xp.isnan(y[0, ...])
    y, count = xp.where(seen, y, 0.0), xp.sum(astype(seen, y.dtype), axis=-1) - 1
    step, bend = (astype(x[None, :, None, :], y.dtype) for x in (free % 2, free // 2))
    rows = (
        seen,
        spacing[None, None, None, :],
        vague[0] * step,
        vague[1] * bend,
        noises[None, None, None, :],
    )

    def filtered(y: Array, rungs: Array, keep: Callable) -> tuple[kalman.Likelihood, tuple]:
        h, w, v, slope = xp.unstack(rungs[..., None, :] + 0 * count[..., None, None], axis=-1)
        start = kalman.first_state(xp.stack([0 * slope + vague[0], slope]), 1)
        return kalman.filtered(
            start,
            y,
            rows,
            keep,
            lambda x: kalman.trend_rows(x[0], x[1], h * x[4], w + x[2], v + x[3]),
        )

    (squares, determinant), _ = filtered(stop_gradient(y), ladder[:, None, None, :], lambda *_: ())
    deviance = count * xp.log(squares[0, ...] + 1e-12) + determinant + penalties.mT[..., None]
    own = xp.take(ladder, xp.reshape(xp.argmin(deviance, axis=0), (-1,)), axis=0)
    (squares, _), (states, v, gain) = filtered(y, xp.reshape(own, (*count.shape, 4)), lambda *x: x)
    record, ramp = kalman.record_of(v, gain, rows[1]), like([1, 1], y)

    def keep(r: Array, N: Array) -> tuple[Array, ...]:
        return r[..., 0, 0], N[..., 0, 0], r[..., 0, :] @ ramp, N @ ramp @ ramp

    scores = [xp.moveaxis(x[:, 0, ...], 0, 1) for x in kalman.smoothed(record, ramp, keep)]
    # Given all the rows, the mean of a state gains its covariance times the next row's score.
    P, level = states.covariance[:, :, 0, ...].mT, states.mean[0, 0, 0, ...].mT
    step, bend = (pad(x[:, 1:, :], 0, 1, axis=1) for x in scores[::2])
    slope = bend + (record.ahead[:, 0, 0, :, 0, 0] - 1) * step
    level = level + P[0, 0, ...] * step + P[0, 1, ...] * slope
    scale = squares[0, 0, :, None, :] / xp.maximum(count[0, :, None, :], 1.0)
    return level, scale, *(rows_of(x, points) for x in scores), rows_of(P[1, 1, ...], points - 1)
