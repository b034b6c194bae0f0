"""The seasonal periods of a panel, from the lines in its periodogram.

A period sets the shapes of arrays, so this runs on the host, and never under a trace.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpbackend.inputs.clock import Clock
from cpbackend.methods.detect.periodogram import FINE, Lines
from cpbackend.stats.seasons import Cycles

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
#: Beside another period, one that nothing suggests must explain this share of what is left.
_SHARE = 0.25
#: A simpler period is preferred if it has this share of the score.
_MOST = 0.85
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


def may_have_cycles(values: np.ndarray, clock: Clock) -> np.ndarray:
    """False for each of a stack of problems in which `choose_cycles` would find nothing."""
    return _Combs(values, clock, ()).candidates()[1].max(axis=1) >= 0


def _found_cycles(values: np.ndarray, clock: Clock, known: Cycles) -> Cycles:
    """The periods that stand out in the columns of ``values``, with the ``known`` ones."""
    cycles = known
    for _ in range(_MOST_PERIODS):
        best = _Combs(values[None], clock, cycles).best()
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
    is_short = values is None or max(periods) <= _SHORT
    combs = None if values is None or is_short else _Combs(values[None], clock, ())
    n = len(clock.ticks)
    return tuple(
        (period, int(_harmonics(period, n)) if combs is None else combs.comb(period).harmonics)
        for period in sorted(periods)
    )


def _harmonics(period: np.ndarray | float, n: int) -> np.ndarray:
    return np.maximum(np.minimum(period // 2, min(_MOST_HARMONICS, _MOST_VALUES // (2 * n))), 1)


class _Combs:
    """The harmonics of a period, as a comb of lines. Only `candidates` looks past one problem."""

    def __init__(self, values: np.ndarray, clock: Clock, taken: Cycles) -> None:
        self.clock, self.taken = clock, [period for period, _ in taken]
        self.lines = Lines(values, clock.ticks, taken)
        self.n = n = self.lines.n
        self.longest = n / _REPEATS + 1 if n > 3 * _REPEATS else 0
        weeks = [7 * period for period in self.taken if period == round(period)]
        self.likely = list(dict.fromkeys(clock.periods or (*weeks, *_COMMON)))

    def comb(self, period: float) -> _Comb:
        most = int(_harmonics(period, self.n))
        scores = np.cumsum(self.lines.surprise(np.arange(1, most + 1) / period) - _FEE)
        harmonics = most if period <= _SHORT else min(most, int(np.argmax(scores)) + 3)
        return _Comb(float(scores.max()), period, harmonics)

    def candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """For each problem, some periods, and by how much their scores exceed what they need."""
        found = self._around_highest_line()
        likely = np.broadcast_to(self.likely, (len(found), len(self.likely)))
        periods = np.concat([found, likely], axis=1)
        needs = [_ANY + math.log(self.n), _DATED if self.clock.periods else _USUAL]
        needs = np.repeat(needs, [found.shape[1], likely.shape[1]])
        return periods, self._scores(periods, self._is_new(periods)) - needs

    def best(self) -> _Comb | None:
        """The period whose score most exceeds what it needs, if any does."""
        (periods,), (margins,) = self.candidates()
        if margins.max() < 0:
            return None
        best, likely = self.comb(float(periods[margins.argmax()])), self.likely
        if best.period > _SHORT or best.period not in self.clock.periods:
            best = self._simplest(best)
        if (day := best.period / 7) in likely and self._is_new(day):
            best = comb if (comb := self.comb(day)).score > _USUAL else best
        if best.period in likely:
            return best
        rates = np.arange(1, best.harmonics + 1) / best.period
        is_slight = bool(self.taken) and 2 * np.sum(self.lines.at(rates) - 1) < _SHARE * self.n
        return None if is_slight or self._is_steps(best.period) else best

    def _scores(self, periods: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The score of `comb` for each ``wanted`` one of a table of periods by problem."""
        scores, chosen = np.full(periods.shape, -np.inf), periods[wanted]
        counts = _harmonics(chosen, self.n).astype(int)
        starts = np.cumsum(counts) - counts
        start, period, problem = (
            np.repeat(x, counts) for x in (starts, chosen, wanted.nonzero()[0])
        )
        terms = self.lines.surprise((np.arange(len(start)) - start + 1) / period, problem) - _FEE
        sums = np.cumsum(terms)
        scores[wanted] = np.maximum.reduceat(sums, starts) - (sums - terms)[starts]
        return scores

    def _is_new(self, period: np.ndarray | float) -> np.ndarray:
        apart = np.abs(1 / np.expand_dims(period, -1) - 1 / np.array(self.taken)) * self.n > 2
        return apart.all(axis=-1) & (period >= 2) & (period <= self.longest)

    def _simplest(self, best: _Comb) -> _Comb:
        """The shortest part of a period that explains most of it, likely or whole if it can be.

        What is left of the longer period is found next.
        """
        parts = [best.period / count for count in range(_SHORT // 2, 1, -1)]
        combs = (self.comb(period) for period in parts if self._is_new(period))
        best = next((comb for comb in combs if comb.score > _MOST * best.score), best)
        for period in (*self.likely, float(round(best.period))):
            keeps_step = abs(1 / period - 1 / best.period) * self.n < 0.5
            if keeps_step and (comb := self.comb(period)).score > _MOST * best.score - _FEE:
                return comb
        return best

    def _around_highest_line(self) -> np.ndarray:
        """The periods of which the highest line may be a harmonic, each tuned to its whole comb."""
        if not self.longest:
            return np.empty((len(self.lines.steps), 0))
        rate = self.lines.highest(_REPEATS)[:, None, None]
        harmonics = np.arange(1, _SHORT // 2 + 1)[:, None]
        periods = harmonics / (rate + np.linspace(-2, 2, 17) / (self.n * FINE))
        wanted = np.broadcast_to(harmonics <= rate * self.longest, periods.shape)
        best = self._scores(periods, wanted).argmax(axis=2, keepdims=True)
        tuned = np.maximum(np.take_along_axis(periods, best, axis=2), 2.0)
        return np.where(wanted[..., :1], tuned, np.inf)[..., 0]

    def _is_steps(self, period: float) -> bool:
        rows = round(period)
        cycles = self.lines.steps[0, : self.n // rows * rows].reshape(self.n // rows, rows, -1)
        if rows < 2 * _PLATEAU or len(cycles) < 2:
            return False
        energy = (cycles.mean(axis=0) ** 2 - cycles.var(axis=0) / (len(cycles) - 1)).sum(axis=1)
        up, down = np.argsort(-energy)[:2]
        is_long = _PLATEAU <= abs(up - down) <= rows - _PLATEAU
        return bool((is_long and 4 * energy[down] > energy.sum()) or 2 * energy[up] > energy.sum())
