"""Find the constants in `cpbackend.methods.detect.fitted_constants`.

Each takes the first value of its grid at which some error, on some simulated data, is no more
frequent than a stated rate. The grids run from the value that gives most power to the one that
gives least, or the other way for a constant that is there for power. The others keep their present
values meanwhile, so after a large change, run this twice.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import cpbackend as cpb
from bench.detect_cases import draw, drifting, planted
from bench.harness import options, print_table
from cpbackend.methods.detect import fitted_constants

Error = Callable[[np.random.Generator], bool]
detect = partial(cpb.detect, season=False)


def flat_alarm(noise: str, d: int, rng: np.random.Generator) -> bool:
    return detect(draw(rng, noise, 100, d), trend=False).n_changes > 0


def alarm_of_kind(kind: str, background: str, d: int, rng: np.random.Generator) -> bool:
    return kind in detect(drifting(rng, background, 144, d), trend=True).kinds


def walk_as_steps(least: int, rng: np.random.Generator) -> bool:
    result = detect(drifting(rng, "noisy walk", 144, 1))
    return result.background == "flat" and result.n_changes >= least


def missed_weak_step(rng: np.random.Generator) -> bool:
    return detect(draw(rng, "white", 100, 1, [45], np.full((1, 1), 1.5))).n_changes == 0


def missed_bends(rng: np.random.Generator) -> bool:
    """Whether a zigzag, which a wandering slope could explain, loses all of its eight bends."""
    y = sum(planted("bend", 216, 24 * k, np.array([1.5 * (-1) ** k])) for k in range(1, 9))
    return detect(y + drifting(rng, "white", 216, 1), trend=True).n_changes == 0


class Rule(NamedTuple):
    grid: Sequence[float]
    error: Error
    rate: float


_TESTS = [0.2, 0.28, 0.4, 0.55, 0.8, 1.1, 1.3, 2, 2.7, 4, 6, 9, 13]
RULES = {
    "WINDOWS_ONE": Rule(_TESTS, partial(flat_alarm, "AR(0.5)", 1), 0.04),
    "WINDOWS_MANY": Rule(_TESTS, partial(flat_alarm, "white", 50), 0.03),
    "STEPS_ONE": Rule(_TESTS, partial(alarm_of_kind, "level", "walk", 1), 0.04),
    "STEPS_MANY": Rule(_TESTS, partial(alarm_of_kind, "level", "noisy walk", 50), 0.02),
    "BENDS_ONE": Rule(_TESTS, partial(alarm_of_kind, "slope", "walk", 1), 0.02),
    "BENDS_MANY": Rule(_TESTS, partial(alarm_of_kind, "slope", "noisy walk", 50), 0.02),
    "STEP_DOUBT": Rule(
        [0, 2, 4, 6, 8, 10, 12], partial(alarm_of_kind, "level", "noisy walk", 1), 0.04
    ),
    "SLOPE_FEE": Rule([0, 2, 4, 8, 16], missed_bends, 0.3),
    "TREND_CHARGE": Rule([20, 40, 80, 150, 300, 600, 1200], missed_weak_step, 0.1),
    "CHANGE_CHARGE": Rule(_TESTS, partial(walk_as_steps, 2), 0.015),
    "FLAT_DOUBT": Rule([0, 4, 7, 10, 13, 17, 22], partial(walk_as_steps, 1), 0.06),
}


def fit(name: str, seed: int, reps: int) -> list[object]:
    rule = RULES[name]

    @cache
    def rate(value: float) -> float:
        rng = np.random.default_rng(seed)  # the same data for every value
        with patch.object(fitted_constants, name, value):
            return float(np.mean([rule.error(rng) for _ in range(reps)]))

    index = bisect_left(rule.grid[:-1], True, key=lambda value: rate(value) <= rule.rate)
    value = rule.grid[index]
    return [name, value, getattr(fitted_constants, name), f"{rate(value):.1%}", f"{rule.rate:.1%}"]


def main() -> None:
    parser = options(__doc__, reps=300)
    parser.add_argument("--names", nargs="+", choices=RULES, default=list(RULES))
    args = parser.parse_args()
    print_table(
        "Fitted constants",
        ["name", "fitted", "present", "rate of its error", "allowed"],
        (fit(name, args.seed, args.reps) for name in args.names),
    )


if __name__ == "__main__":
    main()
