"""Simulate the table `RELIEF` of `cpbackend.methods.detect.thresholds`.

Each entry moves until the worst of its backgrounds raises false alarms at its target rate, by the
stochastic approximation of Robbins and Monro (1951). It starts from the present table.
"""

import math

import numpy as np

import cpbackend as cpb
from bench.detect_cases import NOISES, draw, drifting
from bench.harness import options
from cpbackend.methods.detect import thresholds

ROWS, WIDTHS, ROUNDS = (32, 128, 512), (1, 30), 3


def groups(d: int) -> tuple[list[str], list[str]]:
    """The backgrounds that set the relief of any change, and that of the first on a flat one.

    One walk under noise is taken for flat when it raises an alarm, and many are not.
    """
    wandering, flat = ["trend", "walk"], ["t5", "MA(0.8)", "AR(0.5)"]
    (flat if d == 1 else wandering).append("noisy walk")
    return wandering, flat


def target(background: str, d: int) -> float:
    """One series that wanders looks like a step so often that it gets twice the level."""
    return 0.10 if d == 1 and "walk" in background else 0.05


def slack(rng: np.random.Generator, background: str, n: int, d: int, reps: int) -> float:
    """About how much more relief a background allows. A nat about multiplies the alarms by e."""
    make = draw if background in NOISES else drifting
    panels = np.stack([make(rng, background, n, d) for _ in range(reps)])
    alarms = np.count_nonzero(cpb.detect(panels, season=False).n_changes)
    return math.log((target(background, d) * reps + 1) / (alarms + 1))


def main() -> None:
    args = options(__doc__, reps=1000).parse_args()
    rng, table = np.random.default_rng(args.seed), np.array(thresholds.RELIEF)
    for n, row in zip(ROWS, table, strict=True):
        for d, entries in zip(WIDTHS, row, strict=True):
            reps = args.reps if d == 1 else args.reps // 5
            for turn in range(ROUNDS):
                thresholds.RELIEF = table.tolist()
                moves = [min(slack(rng, name, n, d, reps) for name in own) for own in groups(d)]
                entries += np.array(moves) / (turn + 1)
                entries[1] = entries.max()
        print(f"    {tuple(map(tuple, row.round(1).tolist()))},", flush=True)


if __name__ == "__main__":
    main()
