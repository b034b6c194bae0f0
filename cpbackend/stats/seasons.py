"""Seasonal patterns, as sums of harmonics. A period need not be a whole number of rows."""

import math

from cpbackend.backend import Array, arange, astype, like, namespace, pad, record, static
from cpbackend.backend.cosines import from_cosines, to_cosines

#: Each period, with the number of its harmonics.
Cycles = tuple[tuple[float, int], ...]


@record
class Season:
    """What takes the patterns of some `Cycles` out of a series."""

    waves: Array  #: ``(n, H)``
    solver: Array  #: ``(H, n)``, which gives a series' coefficient on each wave
    kept: Array  #: the share of each cosine's variance that `removed` leaves: ``(n - 1,)``
    #: Spectra of patterns that move, ``(n - 1, 2 periods)``: in all harmonics, and in the lowest.
    peaks: Array
    lag: int = static()  #: rows after which the whole pattern about repeats; 0 for no season

    def pattern(self, values: Array) -> Array:
        return astype(self.waves, values.dtype) @ (astype(self.solver, values.dtype) @ values)

    def removed(self, values: Array) -> Array:
        return values - self.pattern(values) if self.lag else values

    def removed_transposed(self, values: Array) -> Array:
        return values - self.solver.mT @ (self.waves.mT @ values) if self.lag else values


def frequencies(n: int, beside: Array) -> Array:
    """The angles ``π k / n`` of `to_cosines`."""
    return arange(1, n, beside, beside.dtype) * (math.pi / n)


def step_gain(angles: Array) -> Array:
    """What differencing multiplies a spectrum by. A random walk's spectrum is its inverse."""
    return 4 * namespace(angles).sin(angles / 2) ** 2


def season_of(ticks: Array, cycles: Cycles) -> Season:
    """The `Season` of rows at the times ``ticks``."""
    xp, n = namespace(ticks), ticks.shape[0]
    angles, none = frequencies(n, ticks), ticks[:, None][:, :0]
    if not cycles:
        return Season(none, none.mT, xp.ones_like(angles), none[1:, :], 0)
    rates = [like(group, ticks) * (2 * math.pi) for group in _distinct_rates(cycles, n) if group]
    phases = ticks[:, None] * xp.concat(rates)
    waves = xp.concat([xp.cos(phases), xp.sin(phases)], axis=1)
    # Generalised least squares that distrusts whatever is slower than the slowest wave, so that
    # trends and steps barely touch the pattern.
    slowest = step_gain(xp.min(xp.concat(rates))) / 4
    roots = xp.sqrt(1 / (1 + (slowest / step_gain(angles)) ** 2))[:, None]
    design = roots * to_cosines(xp.concat([waves, ticks[:, None] / ticks[-1]], axis=1))
    inverse = xp.linalg.pinv(design.mT @ design, rtol=1e-10)[:-1, :] @ design.mT
    kept = xp.maximum(1 - xp.sum(design[:, :-1] * inverse.mT, axis=1), 0.0)
    peaks = []
    for group in rates:
        lines = 1 / (1 + ((angles[:, None] - group) * (n / math.pi)) ** 2)
        peaks += [xp.sum(lines, axis=1), lines @ (group[0] / group) ** 2]
    periods = [period for period, _ in cycles]
    whole = [period for period in periods if period == round(period) and 3 * period <= n]
    lag = round(max(whole, default=min(periods)))
    return Season(waves, from_cosines(roots * inverse.mT).mT, kept, xp.stack(peaks, axis=1), lag)


def _distinct_rates(cycles: Cycles, n: int) -> list[list[float]]:
    """For each period, the turns per row of those harmonics that n rows tell from earlier ones."""
    groups: list[list[float]] = []
    for period, harmonics in cycles:
        taken = [rate for group in groups for rate in group]
        rates = (harmonic / period for harmonic in range(1, harmonics + 1))
        groups.append([rate for rate in rates if all(abs(rate - x) * n > 0.5 for x in taken)])
    return groups


def shifted(values: Array, rows: int) -> Array:
    """``values`` moved ``rows`` later, with NaN where nothing moves in."""
    n, nan = values.shape[0], namespace(values).nan
    if rows >= 0:
        return pad(values[: max(n - rows, 0), ...], min(rows, n), axis=0, value=nan)
    return pad(values[min(-rows, n) :, ...], 0, min(-rows, n), axis=0, value=nan)
