"""The first state of a monitor, from its history. It is learnt on the host, since it sets shapes.

`detect` gives the changes and the periods. Without those changes the series give their seasons and
backgrounds. The monitor then runs through the history, and is calibrated on its own innovations.
"""

from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend import tree_map
from cpbackend.inputs.clock import Clock
from cpbackend.methods.monitor.backgrounds import Spectra, chosen, spectra_of, unfitted
from cpbackend.methods.monitor.calibration import calibrated, scale_of
from cpbackend.methods.monitor.step import MEMORIES, MonitorState, Runner, Sums, freed
from cpbackend.model.gaps import packing
from cpbackend.model.seasons import Season, pattern_of, season_of
from cpbackend.model.tails import local_variance
from cpbackend.model.units import clipped, noise_of

#: The fewest values from which a series is learnt.
MIN_ROWS = 12
#: Guards for time and memory: the values that are worked on at once; the rows that calibrate.
_TILE, _JUDGED = 2**20, 4096
#: The variance of the first level and slope, over σ².
_VAGUE = 1e6


class Measured(NamedTuple):
    """The last axis is the series."""

    origin: np.ndarray
    units: np.ndarray
    is_still: np.ndarray
    is_uneven: np.ndarray  #: whether its noise has calm and wild spells
    is_outlier: np.ndarray
    season: np.ndarray
    spectra: Spectra


def learnt(
    values: np.ndarray, clock: Clock, past: Any, trend: bool | str, patience: float
) -> tuple[MonitorState, np.ndarray]:
    """The state after ``values``; and those, less origin and season, from the last change on.

    ``past`` is what `detect` found in them. They are overwritten.
    """
    (n, d), ticks, cycles = values.shape, clock.local, past._background.cycles[0]
    points, jumps, bends = past.changepoints, *map(np.nan_to_num, (past.jumps, past.slope_changes))
    for point, duration in zip(points, past.durations, strict=True):
        values[point : point + duration - 1] = np.nan
    rates = np.unique([round(k / p, 12) for p, count in cycles for k in range(1, count + 1)])
    frequencies, phases = np.tile(rates, 2), np.repeat([0, 0.75], len(rates))
    waves = np.cos(2 * np.pi * (phases + ticks[:, None] * frequencies))
    season, after = season_of(ticks, cycles), np.arange(n)[:, None] >= points
    ramps = after * (ticks[:, None] - ticks[points])
    # Least squares under a taper, or the ends of a wandering series would leak into every wave.
    taper = np.sin(np.pi * (np.arange(n) + 0.5) / n)
    fitted = np.c_[waves, after, ramps[:, bends.any(axis=1)] / ticks[-1]]
    design = np.c_[fitted, np.ones(n), ticks / ticks[-1]] * taper[:, None]
    solver, left = np.linalg.pinv(design, rtol=1e-3)[: len(phases)] * taper, unfitted(fitted)

    def of_tile(some: np.ndarray) -> Measured:
        steady = values[:, some] - after @ jumps[:, some] - ramps @ bends[:, some]
        return _measured(steady, season, waves, solver, left)

    tiles = map(of_tile, np.array_split(np.arange(d), min(1 + n * d // _TILE, d)))
    own = tree_map(lambda *parts: np.concat(parts, axis=-1), *tiles)
    if np.isnan(own.origin).all():
        raise ValueError(f"history needs a series with at least {MIN_ROWS} values to learn from.")
    values[own.is_outlier] = np.nan
    background, scale, has_slope = chosen(own.spectra, n, trend)
    least = own.units * np.where(own.is_still, 1.0, 0.5)
    scale, zero = np.maximum(scale * own.units, least), np.zeros(d)
    noise, ar, ma, _, bend = background
    variances = [zero + _VAGUE, _VAGUE * has_slope, noise * (ar + ma) ** 2 / (1 - ar * ar)]
    rate = own.is_uneven / 24
    sums = Sums(zero + 1, *np.zeros((2, len(MEMORIES), d)))
    state = MonitorState(
        origin=own.origin,
        background=background,
        floor=np.maximum(0.9 * scale, least),
        least_rate=rate,
        # The last 16 cycles, or all. Under a wandering slope the update would not be stable.
        drift=(bend == 0) * 2 / min(n, 16 / rates.min(initial=1)),
        scale=scale,
        rate=rate,
        last=zero,
        recent=zero,
        mean=np.zeros((3, d)),
        covariance=np.eye(3)[..., None] * variances,
        season=own.season,
        loadings=np.zeros((0, d)),
        series=sums,
        factors=tree_map(lambda x: x[..., :0], sums),
        frequencies=frequencies,
        phases=phases,
        variances=np.zeros(len(MEMORIES)),
        cuts=np.zeros(3),
        centres=np.zeros(3),
        thresholds=np.ones((len(MEMORIES), 3)),
        trust=np.array(1.0),
        may_bend=np.array(float(trend is not False)),
    )
    state, z = _replayed(state, values, ticks, points, jumps, bends)

    # One Gaussian innovation in a thousand is above 3.3. The 16 guards against a few outliers.
    seen, outliers = ~np.isnan(z), own.is_outlier[-len(z) :]
    ratio = np.maximum(scale_of(np.nan_to_num(z), seen), least / state.scale)
    z /= ratio
    tail = np.quantile(np.r_[np.abs(z[seen]), np.full(outliers.sum(), 99)], 0.999)
    # The season was fitted to these rows, so it misses later ones by more.
    ratio *= ((n + len(phases)) / max(n - len(phases), n / 4)) ** 0.5
    rate = np.maximum(rate, 1 / np.maximum(seen.sum(axis=0), MIN_ROWS))
    state = state._replace(
        scale=state.scale * ratio,
        floor=np.maximum(state.floor * ratio, least),
        rate=rate,
        least_rate=rate,
        variances=0 * state.variances,
        trust=np.array(2 * (3.3 / np.clip(tail, 3.3, 16)) ** 2),
    )
    state = calibrated(state, z[-max(2 * _TILE // d, 1024) :], n, patience)
    return state, values[points.max(initial=0) :]


def _measured(
    values: np.ndarray, season: Season, waves: np.ndarray, solver: np.ndarray, left: np.ndarray
) -> Measured:
    n, seen = len(values), ~np.isnan(values)
    is_watched = seen.sum(axis=0) >= MIN_ROWS
    values, order = np.where(seen & is_watched, values, 0.0), packing(seen | ~is_watched)
    is_whole, coefficients = order.seen.all(), np.zeros((0, values.shape[1]))
    count = n if is_whole else order.count.astype(float)
    origin = np.median(np.take_along_axis(values, order.rows[:5], axis=0), axis=0)
    values -= origin

    def less(pattern: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        packed = values - pattern if is_whole else order.packed(values - pattern)
        return (noise := noise_of(packed, count)), *clipped(packed, noise, count)

    if len(solver):  # that pattern is robust, but its slow waves are poor
        pattern = pattern_of(values, season, None if is_whole else order)
        noise, steady, _ = less(pattern)
        coefficients = solver @ (pattern + noise.units * order.bridged(order.unpacked(steady)))
    noise, steady, is_outlier = less(waves @ coefficients)
    # A guard against rounding. Any lasting move of a constant series is an alarm.
    units = np.maximum(noise.units[0], 1e-12 * np.abs(origin))
    squares = np.diff(steady[:1024], axis=0)[::2].T ** 2  # steps that share no value
    is_step = 2 * np.arange(squares.shape[1]) + 1 < order.count.T
    return Measured(
        np.where(is_watched, origin, np.nan),
        np.where(units > 0, units, 1e-12),
        noise.is_still[0],
        (local_variance(squares, is_step, np.ones(len(squares))) != 1).any(axis=1),
        order.unpacked(is_outlier) & seen,
        coefficients,
        spectra_of(steady, order.count[0], left),
    )


def _replayed(
    state: MonitorState,
    values: np.ndarray,
    ticks: np.ndarray,
    points: np.ndarray,
    jumps: np.ndarray,
    bends: np.ndarray,
) -> tuple[MonitorState, np.ndarray]:
    """The state after ``values``, which lose origin and season; and their last innovations."""
    (n, d), spacings = values.shape, np.diff(ticks, prepend=0)
    z, length = np.empty((min(n, _JUDGED), d)), 1 + _TILE // d
    for change, (start, stop) in enumerate(zip([0, *points], [*points, n], strict=True)):
        if change:
            level, slope = ((2 * x[change - 1] / state.scale) ** 2 for x in (jumps, bends))
            state = freed(state, level, slope, 0.0)
        runner = Runner(state)
        for rows in (np.arange(x, min(x + length, stop)) for x in range(start, stop, length)):
            _, values[rows], innovations = runner.run(values[rows], spacings[rows])
            z[rows % len(z)] = np.where(np.isnan(values[rows]), np.nan, innovations)
        state = runner.state
    return state, np.roll(z, -n, axis=0)
