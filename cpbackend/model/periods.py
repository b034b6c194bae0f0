"""The seasonal periods of a panel, from the lines in its periodogram.

A period sets the shapes of arrays, so this runs on the host, and never under a trace.
"""

import math
from collections.abc import Sequence

import numpy as np

from cpbackend.inputs.clock import Clock
from cpbackend.model.periodogram import FINE, Lines
from cpbackend.model.seasons import REPEATS, Cycles

#: Periods that data often has, whether or not its labels say so.
_COMMON = (4.0, 7.0, 12.0, 24.0, 48.0, 52.0, 365.25 / 7, 96.0, 168.0, 288.0, 365.25, 1440.0)
#: Periods up to this get all their harmonics.
_SHORT = 24
#: What each harmonic pays of its surprise, which averages 1 in noise: Akaike's penalty.
_PENALTY = 2.0
#: The score that a period of the calendar needs. Simulated noise passes a score s with a chance
#: of about exp(-0.8 s), so one of k other periods needs log(k) / 0.8 more.
_THRESHOLD = 5.0


def choose_cycles(
    values: np.ndarray | None, clock: Clock, periods: Sequence[float] | None
) -> tuple[Cycles, bool]:
    """The cycles of the given ``periods``, or else those found; and whether any is left out."""
    given = tuple((p, int(_harmonics(p, len(clock.ticks)))) for p in sorted(periods or ()))
    if values is None:
        return given, False
    if given and given[-1][0] > _SHORT:
        combs = _Combs(values[None], clock, ())
        given = tuple((period, combs.harmonics(period)) for period, _ in given)
    cycles = given
    while len(cycles) < len(given) + 3 and (best := _Combs(values[None], clock, cycles).best()):
        cycles = tuple(sorted([*cycles, best]))
    if not cycles and 1 < values.shape[1] < min(64, len(values) - 1) and values.size < 2**21:
        # The sum may bury the season of a few series, so a few are each tried, as one of so many.
        margins = _Combs(values.T[..., None], clock, ()).candidates()[1].max(axis=1)
        if margins.max() > _threshold(values.shape[1]) - _THRESHOLD / 2:
            cycles = choose_cycles(values[:, margins.argmax(), None], clock, None)[0]
    if periods is not None:
        return given, len(cycles) > len(given)
    # Periods such as 4 and 6 are parts of one pattern.
    whole = [round(period) for period, _ in cycles if period == round(period)]
    if len(whole) > 1 and (common := math.lcm(*whole)) <= min(_SHORT, len(values) / REPEATS):
        others = [cycle for cycle in cycles if cycle[0] not in whole]
        cycles = tuple(sorted([(float(common), common // 2), *others]))
    return cycles, False


def cycles_of(
    values: np.ndarray, seen: np.ndarray, clock: Clock, periods: Sequence[float] | None
) -> list[tuple[Cycles, bool]]:
    """`choose_cycles` for each of a stack ``(P, n, m)``, from its first to its last ``seen`` row.

    Most single series have no season, so those of one span are screened together, in cachefuls.
    """
    chosen = [choose_cycles(None, clock, periods)] * len(values)
    spans = np.stack([seen.argmax(axis=1), seen.shape[1] - seen[:, ::-1].argmax(axis=1)], axis=1)
    is_usable = (seen.sum(axis=1) > REPEATS) & np.isfinite(values).all(axis=(1, 2))
    for start, stop in np.unique(spans[is_usable], axis=0):
        members = np.flatnonzero(is_usable & (spans == (start, stop)).all(axis=1))
        own = clock.at(np.arange(start, stop))
        for group in np.array_split(members, 1 + len(members) * values[0].size // 2**16):
            # A long period has its own number of harmonics in each problem.
            if len(group) > 1 and values.shape[2] == 1 and max(periods or [0]) <= _SHORT:
                combs = _Combs(values[group, start:stop], own, chosen[group[0]][0])
                group = group[combs.candidates()[1].max(axis=1) >= 0]
            for problem in group:
                chosen[problem] = choose_cycles(values[problem, start:stop], own, periods)
    return chosen


def _harmonics(period: np.ndarray | float, n: int) -> np.ndarray:
    """Guards for time and memory: no more than a week of hours has, in 2**24 values of waves."""
    return np.maximum(np.minimum(period // 2, min(7 * _SHORT // 2, 2**24 // (2 * n))), 1)


class _Combs:
    """The harmonics of a period, as a comb of lines. Only `candidates` looks past one problem."""

    def __init__(self, values: np.ndarray, clock: Clock, taken: Cycles) -> None:
        self.clock, self.taken = clock, [period for period, _ in taken]
        self.lines = Lines(values, clock.local, taken)
        self.n = n = self.lines.n
        self.longest = n / REPEATS + 1 if n > 3 * REPEATS else 0
        weeks = [7 * period for period in self.taken if period == round(period)]
        self.likely = list(dict.fromkeys(clock.periods or (*weeks, *_COMMON)))

    def scores(self, period: float) -> np.ndarray:
        """With each number of harmonics."""
        rates = np.arange(1, int(_harmonics(period, self.n)) + 1) / period
        return np.cumsum(self.lines.surprise(rates) - _PENALTY)

    def harmonics(self, period: float) -> int:
        scores = self.scores(period)
        # Many series together would see the rest of a sharp pattern, so theirs get a quarter of n.
        least = self.n // 8 if self.lines.steps.shape[2] >= 16 else 0
        enough = max(int(scores.argmax()) + 3, least)
        return len(scores) if period <= _SHORT else min(len(scores), enough)

    def candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """For each problem, some periods, and by how much their scores exceed what they need."""
        found = self._around_highest_line()
        periods = np.concat([found, np.tile(self.likely, (len(found), 1))], axis=1)
        rivals = np.full(periods.shape[1], 1 if self.clock.periods else len(_COMMON))
        rivals[: found.shape[1]] = 2 * self.n
        return periods, self._best_scores(periods, self._is_new(periods)) - _threshold(rivals)

    def best(self) -> tuple[float, int] | None:
        """The cycle whose score most exceeds what it needs, if any does."""
        (periods,), (margins,) = self.candidates()
        if margins.max() < 0:
            return None
        best = float(periods[margins.argmax()])
        if best > _SHORT or best not in self.clock.periods:
            best = self._simplest(best)
        if (day := best / 7) in self.likely and self._is_new(day):
            best = day if self.scores(day).max() > _threshold(len(_COMMON)) else best
        harmonics = self.harmonics(best)
        # Beside another period, one that nothing suggests must explain a quarter of what is left.
        explained = 2 * np.sum(self.lines.at(np.arange(1, harmonics + 1) / best) - 1)
        is_doubtful = (self.taken and 4 * explained < self.n) or self._is_steps(round(best))
        return None if is_doubtful and best not in self.likely else (best, harmonics)

    def _best_scores(self, periods: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The greatest of the `scores` of each ``wanted`` one of a table of periods by problem."""
        scores, chosen = np.full(periods.shape, -np.inf), periods[wanted]
        counts = _harmonics(chosen, self.n).astype(int)
        starts = np.cumsum(counts) - counts
        start, period, owner = (x.repeat(counts) for x in (starts, chosen, wanted.nonzero()[0]))
        terms = self.lines.surprise((np.arange(len(start)) - start + 1) / period, owner) - _PENALTY
        sums = np.cumsum(terms)
        scores[wanted] = np.maximum.reduceat(sums, starts) - (sums - terms)[starts]
        return scores

    def _is_new(self, period: np.ndarray | float) -> np.ndarray:
        apart = np.abs(1 / np.expand_dims(period, -1) - 1 / np.array(self.taken)) * self.n > 2
        return apart.all(axis=-1) & (period >= 2) & (period <= self.longest)

    def _simplest(self, best: float) -> float:
        """The shortest part of a period with most of its score, likely or whole if it can be."""

        def first_near(periods: list[float], best: float, allowance: float) -> float:
            least = 0.85 * self.scores(best).max() - allowance
            return next((period for period in periods if self.scores(period).max() > least), best)

        parts = (best / count for count in range(_SHORT // 2, 1, -1))
        best = first_near([part for part in parts if self._is_new(part)], best, 0)
        plain = (*self.likely, float(round(best)))
        return first_near(
            [p for p in plain if abs(1 / p - 1 / best) * self.n < 0.5], best, _PENALTY
        )

    def _around_highest_line(self) -> np.ndarray:
        """The periods of which the highest line may be a harmonic, each tuned to its whole comb."""
        if not self.longest:
            return np.empty((len(self.lines.steps), 0))
        rate, harmonics = self.lines.highest()[:, None, None], np.arange(_SHORT // 2)[:, None] + 1
        periods = harmonics / (rate + np.linspace(-2, 2, 2 * FINE + 1) / (self.n * FINE))
        wanted = np.broadcast_to(harmonics <= rate * self.longest, periods.shape)
        best = self._best_scores(periods, wanted).argmax(axis=2, keepdims=True)
        tuned = np.maximum(np.take_along_axis(periods, best, axis=2), 2.0)
        return np.where(wanted[..., :1], tuned, np.inf)[..., 0]

    def _is_steps(self, rows: int) -> bool:
        """Whether the pattern is a run of changes: one or two steps, at least 8 rows apart."""
        if not 16 <= rows <= self.n // 2:
            return False
        cycles = self.lines.steps[0, : self.n // rows * rows].reshape(self.n // rows, rows, -1)
        energy = (cycles.mean(axis=0) ** 2 - cycles.var(axis=0) / (len(cycles) - 1)).sum(axis=1)
        up, down = np.argsort(-energy)[:2]
        is_long = 8 <= abs(up - down) <= rows - 8
        return bool((is_long and 4 * energy[down] > energy.sum()) or 2 * energy[up] > energy.sum())


def _threshold(rivals: np.ndarray | int) -> np.ndarray:
    return _THRESHOLD + np.log(rivals) / 0.8
