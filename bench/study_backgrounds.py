"""False alarms, power and coverage of `detect` on trends, seasons and random walks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.detect_cases import BACKGROUNDS, drifting, planted
from bench.harness import options, print_table

ROWS = 144
#: By the number of series: the size of a step and of a bend, or their standard deviations.
SIZES = {1: (6.0, 0.5), 50: (1.5, 0.15), 2000: (0.7, 0.07)}
#: How many rows a change that is found may be off.
SLACK = {"step": 1, "bend": 6}


def run(rng: np.random.Generator, background: str, d: int) -> list[float]:
    """Whether there is a false alarm; then for a step and a bend, whether found and covered."""
    outcomes = [cpb.detect(drifting(rng, background, ROWS, d)).n_changes > 0]
    for kind, size in zip(SLACK, SIZES[d], strict=True):
        size *= 3 if (kind, background) == ("bend", "walk") else 1
        sizes = size * (rng.normal(size=d) if d > 1 else rng.choice([-1, 1], size=1))
        point = rng.integers(ROWS // 3, 2 * ROWS // 3)
        result = cpb.detect(drifting(rng, background, ROWS, d) + planted(kind, ROWS, point, sizes))
        errors, (low, high) = np.abs(result.changepoints - point), result.intervals.T
        outcomes.append(len(errors) == 1 and errors[0] <= SLACK[kind])
        outcomes.append(((low <= point) & (point <= high)).any() if len(errors) else np.nan)
    return outcomes


def rows(seed: int, reps: int, widths: list[int], backgrounds: list[str]) -> Iterator[list[Any]]:
    for d in widths:
        for background in backgrounds:
            rng = np.random.default_rng([seed, d, list(BACKGROUNDS).index(background)])
            rates = np.nanmean([run(rng, background, d) for _ in range(reps)], axis=0)
            yield [d, background, *(f"{rate:.0%}" for rate in rates)]


def main() -> None:
    parser = options(__doc__, reps=200)
    parser.add_argument("--widths", nargs="+", type=int, choices=SIZES, default=list(SIZES))
    parser.add_argument("--backgrounds", nargs="+", choices=BACKGROUNDS, default=list(BACKGROUNDS))
    args = parser.parse_args()
    print_table(
        "One change, found alone",
        ["d", "background", "false alarms", "step", "covered", "bend", "covered"],
        rows(args.seed, args.reps, args.widths, args.backgrounds),
    )


if __name__ == "__main__":
    main()
