"""The seasonal periods of a panel, from the lines in its periodogram.

A period sets the shapes of arrays, so this runs on the host, and never under a trace.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpbackend.inputs.clock import Clock
from cpbackend.methods.detect.tails import f_surprise
from cpbackend.stats.cleaning import WINSOR
from cpbackend.stats.seasons import Cycles, season_of

#: Periods that data often has, whether or not its labels say so.
_COMMON = (4.0, 7.0, 12.0, 24.0, 48.0, 52.0, 365.25 / 7, 96.0, 168.0, 288.0, 365.25, 1440.0)
_MOST_PERIODS = 3
#: A pattern is a season only if it is seen this many times.
_REPEATS = 3
#: Periods up to this get all their harmonics, and no period gets more than a week of hours has.
_SHORT, _MOST_HARMONICS = 24, 84
#: A guard for memory: the most values in the waves of one period.
_MOST_VALUES = 2**24
#: What each harmonic pays of its surprise, which averages 1 in noise.
_FEE = 2.0
#: The score that a period needs: one of the calendar, a common one, and any other beyond log n.
#: Noise passes a score s with a chance of about exp(-0.8 s), so each errs about once in 200.
_DATED, _USUAL, _ANY = 5.0, 8.0, 7.0
#: A guard for wide panels, whose common factors make lines by chance: the most dimensions.
_SUREST = 3
#: Beside another period, one that nothing suggests must explain this share of what is left.
_SHARE = 0.25
#: A simpler period is preferred if it has this share of the score.
_MOST = 0.85
#: A pattern that moves has lines this many independent frequencies to either side of its own.
_SIDEBANDS = 3
#: The periodogram is taken at this many frequencies for each that is independent.
_FINE = 8
#: A pattern of one or two steps, at least this many rows apart, is a run of changes.
_PLATEAU = 8


class _Comb(NamedTuple):
    score: float
    period: float
    harmonics: int


def choose_cycles(
    values: np.ndarray | None, clock: Clock, periods: Sequence[float] | None
) -> tuple[Cycles, bool]:
    """The cycles of the given ``periods``, or else those found; and whether any is left out."""
    given = _cycles_of(periods, values, clock) if periods else ()
    more = () if values is None else _found_cycles(values, clock, given)
    return (more, False) if periods is None else (given, len(more) > len(given))


def _found_cycles(values: np.ndarray, clock: Clock, known: Cycles) -> Cycles:
    """The periods that stand out in the columns of ``values``, with the ``known`` ones."""
    cycles = known
    for _ in range(_MOST_PERIODS):
        best = _Lines(values, clock, cycles).best_comb()
        if best is None:
            break
        cycles = tuple(sorted([*cycles, (best.period, best.harmonics)]))
    # Periods such as 4 and 6 are parts of one pattern.
    whole = [period for period, _ in cycles if period == round(period)]
    common = math.lcm(*map(round, whole))
    if not known and len(whole) > 1 and common <= min(_SHORT, len(values) / _REPEATS):
        others = [cycle for cycle in cycles if cycle[0] not in whole]
        return tuple(sorted([(float(common), common // 2), *others]))
    return cycles


def _cycles_of(periods: Sequence[float], values: np.ndarray | None, clock: Clock) -> Cycles:
    """Given periods, with the harmonics that ``values`` show; without values, with all."""
    lines = None if values is None or max(periods) <= _SHORT else _Lines(values, clock, ())
    n = len(clock.ticks)
    return tuple(
        (period, _harmonics(period, n) if lines is None else lines.comb(period).harmonics)
        for period in sorted(periods)
    )


def _harmonics(period: float, n: int) -> int:
    return max(1, min(int(period / 2), _MOST_HARMONICS, _MOST_VALUES // (2 * n)))


class _Lines:
    """How far the pooled periodogram of the steps stands above its surroundings."""

    def __init__(self, values: np.ndarray, clock: Clock, taken: Cycles) -> None:
        self.clock, self.taken = clock, [period for period, _ in taken]
        self.steps = _regular_steps(
            season_of(clock.ticks, taken).removed(values.astype(float)), clock.ticks
        )
        self.n = n = len(self.steps)
        power = _periodogram(self.steps)
        baseline, counts = _baseline(power[::_FINE], len(power))
        ratios = power / np.maximum(baseline, 1e-9 * power.mean() + 1e-300)
        # A cube root makes a mean of k exponentials about normal, of variance 1 / 9k.
        spread = 1.4826 * np.median(np.abs(np.cbrt(ratios[::_FINE]) - 1))
        self.dimension = k = np.clip(1 / (9 * spread**2 + 1e-9), 1, min(values.shape[1], _SUREST))
        self.ratios = ratios * (1 - 1 / (9 * k)) ** 3  # the baseline is a median
        turns = np.arange(len(ratios)) / _FINE
        for period, harmonics in taken:
            nearest = np.clip((turns * period / n).round(), 1, harmonics) * n / period
            self.ratios[np.abs(turns - nearest) <= _SIDEBANDS] = 1
        self.counts = counts
        self.longest = n / _REPEATS + 1 if n > 3 * _REPEATS else 0

    def surprise(self, rates: np.ndarray) -> np.ndarray:
        """At each of the ``rates``, in turns per row."""
        ratios, counts = self._at(rates)
        top = self.dimension * np.where(rates > 0.5 - 0.25 / self.n, 1, 2)  # no sine at a half
        return f_surprise(np.maximum(ratios - 1, 0), top, self.dimension * counts)

    def _at(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.minimum(rates * (self.n * _FINE), len(self.ratios) - 1.001)
        low = places.astype(int)
        below, above = self.ratios[low], self.ratios[low + 1]
        return below + (places - low) * (above - below), self.counts[low]

    def comb(self, period: float) -> _Comb:
        most = _harmonics(period, self.n)
        scores = np.cumsum(self.surprise(np.arange(1, most + 1) / period) - _FEE)
        harmonics = most if period <= _SHORT else min(most, int(np.argmax(scores)) + 3)
        return _Comb(float(scores.max()), period, harmonics)

    def best_comb(self) -> _Comb | None:
        """The period whose score most exceeds what it needs, if any does."""
        if not self.longest:
            return None
        weeks = [7 * period for period in self.taken if period == round(period)]
        likely = dict.fromkeys(self.clock.periods, _DATED) or dict.fromkeys(
            [*weeks, *_COMMON], _USUAL
        )
        needs = dict.fromkeys(self._around_highest_line(), _ANY + math.log(self.n)) | likely
        combs = [self.comb(period) for period in needs if self._is_new(period)]
        best = max(combs, key=lambda comb: comb.score - needs[comb.period], default=None)
        if best is None or best.score < needs[best.period]:
            return None
        if best.period > _SHORT or best.period not in self.clock.periods:
            best = self._simplest(best, list(likely))
        if (day := best.period / 7) in likely and self._is_new(day):
            best = comb if (comb := self.comb(day)).score > _USUAL else best
        if best.period in likely:
            return best
        rates = np.arange(1, best.harmonics + 1) / best.period
        is_slight = bool(self.taken) and 2 * np.sum(self._at(rates)[0] - 1) < _SHARE * self.n
        return None if is_slight or self._is_steps(best.period) else best

    def _is_new(self, period: float) -> bool:
        is_apart = all(abs(1 / period - 1 / other) * self.n > 2 for other in self.taken)
        return is_apart and 2 <= period <= self.longest

    def _simplest(self, best: _Comb, likely: list[float]) -> _Comb:
        """The shortest part of a period that explains most of it, likely or whole if it can be.

        What is left of the longer period is found next.
        """
        parts = [best.period / count for count in range(_SHORT // 2, 1, -1)]
        combs = (self.comb(period) for period in parts if self._is_new(period))
        best = next((comb for comb in combs if comb.score > _MOST * best.score), best)
        for period in (*likely, float(round(best.period))):
            keeps_step = abs(1 / period - 1 / best.period) * self.n < 0.5
            if keeps_step and (comb := self.comb(period)).score > _MOST * best.score - _FEE:
                return comb
        return best

    def _around_highest_line(self) -> list[float]:
        """The periods of which the highest line may be a harmonic, each tuned to its whole comb."""
        ratios, start = self.ratios, _REPEATS * _FINE
        peaks = start + np.flatnonzero(ratios[start:] >= np.roll(ratios, 1)[start:])
        lines = peaks[np.argsort(-ratios[peaks])[:200]] / (self.n * _FINE)
        if not len(peaks):
            return []
        rate, periods = lines[np.argmax(self.surprise(lines))], []
        for harmonic in range(1, min(_SHORT // 2, int(rate * self.longest)) + 1):
            rates = (rate + np.linspace(-2, 2, 17) / (self.n * _FINE)) / harmonic
            multiples = rates[:, None] * np.arange(1, _harmonics(harmonic / rate, self.n) + 1)
            scores = np.cumsum(self.surprise(multiples) - _FEE, axis=1).max(axis=1)
            periods.append(float(1 / min(rates[np.argmax(scores)], 0.5)))
        return periods

    def _is_steps(self, period: float) -> bool:
        rows = round(period)
        cycles = self.steps[: self.n // rows * rows].reshape(self.n // rows, rows, -1)
        if rows < 2 * _PLATEAU or len(cycles) < 2:
            return False
        energy = (cycles.mean(axis=0) ** 2 - cycles.var(axis=0) / (len(cycles) - 1)).sum(axis=1)
        up, down = np.argsort(-energy)[:2]
        is_long = _PLATEAU <= abs(up - down) <= rows - _PLATEAU
        return bool((is_long and 4 * energy[down] > energy.sum()) or 2 * energy[up] > energy.sum())


def _regular_steps(values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The steps, with those that may be changes cut down, at their ticks where that is possible."""
    steps = np.diff(values, axis=0)
    lengths = np.linalg.vector_norm(steps, axis=1)
    typical = np.minimum(lengths, WINSOR * lengths.mean()).mean()
    steps *= np.minimum(1, 1.5 * WINSOR * typical / np.maximum(lengths, 1e-300))[:, None]
    steps -= steps.mean(axis=0)
    places = ticks[1:].round().astype(int) - 1
    if not len(steps) <= places[-1] < 4 * len(steps):
        return steps
    regular, whole = np.zeros((places[-1] + 1, steps.shape[1])), np.diff(ticks).round() == 1
    regular[places[whole]] = steps[whole]
    return regular


def _periodogram(steps: np.ndarray) -> np.ndarray:
    """Summed over columns, at the rates ``j / (n _FINE)`` up to a half."""
    from scipy import fft

    n = len(steps)
    size = fft.next_fast_len(2 * n, real=True)
    waves = fft.rfft(steps, size, axis=0)
    products = fft.irfft(np.vecdot(waves, waves).real, size)[:n]
    return np.maximum(2 * fft.rfft(products, n * _FINE).real - products[0], 0)


def _baseline(power: np.ndarray, fine: int) -> tuple[np.ndarray, np.ndarray]:
    """The running median of ``power`` on the fine grid, and how many values each rests on.

    Its windows are symmetric, so that it follows a steep spectrum.
    """
    last = len(power) - 1
    centres = np.unique(np.geomspace(min(2, last), last, 48).round().astype(int))
    reach = np.minimum(np.maximum(8, centres // 4), np.maximum(centres - 1, 0))
    mirrored = np.concat([power, power[-2::-1]])
    medians = [np.median(mirrored[c - r : c + r + 1]) for c, r in zip(centres, reach, strict=True)]
    places = np.arange(fine) / _FINE
    return np.interp(places, centres, medians), np.interp(places, centres, 2 * reach + 1)
