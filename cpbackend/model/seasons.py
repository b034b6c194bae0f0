"""Seasonal patterns: sums of harmonics, and what recent cycles add. A period need not be whole."""

import math

import numpy as np

from cpbackend.backend import (
    Array,
    arange,
    astype,
    between,
    fori_loop,
    namespace,
    record,
    static,
    stop_gradient,
)
from cpbackend.model.gaps import Packing
from cpbackend.model.units import WINSOR, median_of, steps_of, total, winsorised_mean
from cpbackend.stats.windows import running_sums

#: Each period, with the number of its harmonics.
Cycles = tuple[tuple[float, int], ...]
#: A pattern is a season only if it is seen this many times.
REPEATS = 3
#: A line through a gap flattens the pattern, which so many rounds of fitting restore.
ROUNDS = 3
#: Rounds of winsorising, from the largest size. Each divides a lone one by about n / 7.
TAMING = 8
#: The squared score at which a pattern is taken to move. Noise passes it about once in 400.
CLEAR = 8.0


@record
class Season:
    waves: Array  #: ``(n, H)``
    solver: Array  #: ``(H, n - 1)``: from a series' steps to its coefficient on each wave
    #: For each period, the steps that are 1, -1, 2, -2, 3 and -3 cycles from each; -1 for none.
    echoes: Array
    lags: tuple[int, ...] = static()  #: the periods in whole rows; the first spans the pattern


def season_of(times: np.ndarray, cycles: Cycles) -> Season:
    """The `Season` of rows at these ``times``. It is built on the host: phases need float64."""
    n = len(times)
    if not cycles:
        return Season(np.empty((n, 0)), np.empty((0, n - 1)), np.empty((0, 6, n - 1), int), ())
    rates: list[float] = []
    for period, harmonics in cycles:
        own = np.arange(1, harmonics + 1) / period
        rates += [rate for rate in own if all(abs(rate - x) * n > 0.5 for x in rates)]
    phases = 2 * math.pi * times[:, None] * rates
    waves = np.concat([np.cos(phases), np.sin(phases)], axis=1)
    waves = waves[:, np.ptp(waves, axis=0) > 1e-6]
    design = np.diff(waves, axis=0)
    design -= design.mean(axis=0)
    solver = np.linalg.pinv(design.T @ design, rtol=1e-10, hermitian=True) @ design.T
    periods = sorted(
        (p for p, _ in cycles), key=lambda p: -p if p == round(p) <= n / REPEATS else p
    )
    sought = times[1:] + np.multiply.outer(periods, [1, -1, 2, -2, 3, -3])[..., None]
    echoes = np.minimum(np.searchsorted(np.maximum.accumulate(times[1:]), sought - 0.5), n - 2)
    echoes = np.where(np.abs(times[1:][echoes] - sought) <= 0.5, echoes, -1)
    return Season(waves, solver, echoes, tuple(map(round, periods)))


def pattern_of(values: Array, season: Season, gaps: Packing | None) -> Array:
    """The seasonal pattern of each column, from its steps, with the unusual ones cut down.

    So neither a trend nor a change has a part in it.
    """
    xp, n = namespace(values), values.shape[-2]
    waves, solver = astype(season.waves, values.dtype), astype(season.solver, values.dtype)
    # The steps a cycle to either side; else two cycles to the other; else the step itself.
    near, far = season.echoes[0, :2, :], xp.flip(season.echoes[0, 2:4, :], axis=0)
    far = xp.where(far < 0, arange(0, n - 1, far), far)
    after, before = xp.unstack(xp.where(near < 0, far, near))

    def steps_less(pattern: Array) -> Array:
        return steps_of(values - pattern if gaps is None else gaps.bridged(values - pattern))

    def refitted(done: Array | int, pattern: Array) -> Array:
        steps = steps_less(pattern)
        usual = median_of(steps, _taken(steps, after), _taken(steps, before))
        more = pattern + waves @ (solver @ (usual + _tamed(steps - usual, 1 / 2)))
        return more if gaps is None else xp.where(done * (gaps.count // n) == 0, more, pattern)

    pattern = fori_loop(1 if gaps is None else ROUNDS, refitted, xp.zeros_like(values))
    for index, lag in enumerate(season.lags):
        pattern = pattern + _moving(steps_less(pattern), season.echoes[index, ...], lag)
    return pattern


def _moving(steps: Array, echoes: Array, lag: int) -> Array:
    """What the cycles nearby predict of each, if that is more than chance."""
    xp, count = namespace(steps), steps.shape[-2]
    steps = _less_local_means(_tamed(steps - total(steps) / count, 1.0), lag // 2)
    largest = xp.max(stop_gradient(xp.abs(steps)), axis=-2, keepdims=True)
    steps = steps / xp.where(largest > 0, largest, 1.0)  # or float32 might overflow
    weights = astype(xp.where(echoes < 0, 0, 3 - arange(0, 6, echoes)[:, None] // 2), steps.dtype)
    weights = (weights / xp.maximum(total(weights), 1.0))[..., None]
    echo: Array = sum(_taken(steps, echoes[k, :]) * weights[k, ...] for k in range(6))
    xy, xx, yy = total(steps * echo), total(echo * echo), total(steps * steps)
    is_clear = (xy > 0) & (xy * xy * count > CLEAR * xx * yy)
    share = xp.where(is_clear, xp.minimum(xy / xp.where(is_clear, xx, 1.0), 1.0), 0.0)
    return _less_local_means(running_sums(share * largest * echo), lag // 2)


def _less_local_means(x: Array, reach: int) -> Array:
    """``x`` less its mean within ``reach`` rows. At the ends the window keeps its length."""
    length, sums = min(2 * reach + 1, x.shape[-2]), running_sums(x)
    means = (sums[..., length:, :] - sums[..., :-length, :]) / length
    return x - _taken(means, arange(-reach, x.shape[-2] - reach, x))


def _tamed(x: Array, share: float) -> Array:
    """With the large values cut down. A ``share`` of the rows are expected not to be zero."""
    xp, sizes = namespace(x), namespace(x).abs(x)
    largest = xp.max(stop_gradient(sizes), axis=-2, keepdims=True)
    limit = WINSOR * winsorised_mean(sizes, share * x.shape[-2], largest, TAMING)
    return between(x, -limit, limit)


def _taken(x: Array, rows: Array) -> Array:
    return namespace(x).take(x, between(rows, 0, x.shape[-2] - 1), axis=x.ndim - 2)
