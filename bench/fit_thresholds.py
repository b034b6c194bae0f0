"""Simulate the table `RELIEF` of `cpbackend.methods.detect.thresholds`.

Each entry moves until the worst of its backgrounds raises false alarms at its target rate. A run
at a generous level gives every panel's least p-value, and so the move. The first change's relief
and that of any change affect each other, so the two are fitted in turn, twice.
"""

import math
from collections.abc import Callable

import numpy as np

import cpbackend as cpb
from bench.detect_cases import draw, drifting
from bench.harness import options
from cpbackend.methods.detect import thresholds

ROWS, WIDTHS = (32, 128, 512), (1, 50)
ALPHA, GENEROUS = 0.05, 0.15
#: One series that wanders under noise looks like a step so often that it gets twice the level.
ONE_WANDERING = 0.10

Case = tuple[Callable[[np.random.Generator, int, int], np.ndarray], float]


def cases(d: int) -> tuple[list[Case], list[Case]]:
    """The backgrounds that set the relief of any change, and that of the first; with targets."""
    wandering = ONE_WANDERING if d == 1 else ALPHA

    def of(make: Callable[..., np.ndarray], name: str, target: float) -> Case:
        return (lambda rng, n, d: make(rng, name, n, d)), target

    flat = [of(draw, noise, ALPHA) for noise in ("white", "t5", "MA(0.8)", "AR(0.5)")]
    noisy_walk = of(drifting, "noisy walk", wandering)
    others = [of(drifting, "trend", ALPHA), of(drifting, "walk", wandering)]
    return (others if d == 1 else [*others, noisy_walk]), [*flat, noisy_walk]


def slack(rng: np.random.Generator, group: list[Case], n: int, d: int, reps: int) -> float:
    """How much more relief the worst of a ``group`` of backgrounds allows."""
    levels = []
    for make, target in group:
        panels = np.stack([make(rng, n, d) for _ in range(reps)])
        pvalues = cpb.detect(panels, season=False, alpha=GENEROUS).pvalues
        least = np.nan_to_num(pvalues, nan=GENEROUS).min(axis=1, initial=GENEROUS)
        levels.append(max(np.quantile(least, target), 1e-3))
    return math.log(min(levels) / ALPHA)


def main() -> None:
    args = options(__doc__, reps=1000).parse_args()
    rng, table = np.random.default_rng(args.seed), np.array(thresholds.RELIEF)
    for row, n in enumerate(ROWS):
        for column, d in enumerate(WIDTHS):
            for entry, group in 2 * list(enumerate(cases(d))):
                thresholds.RELIEF = table.tolist()
                table[row, column, entry] += slack(
                    rng, group, n, d, args.reps // (1 if d == 1 else 4)
                )
                table[row, column, 1] = table[row, column].max()
        print(f"    {tuple(map(tuple, table[row].round(1).tolist()))},", flush=True)


if __name__ == "__main__":
    main()
