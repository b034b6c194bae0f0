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

ROWS, WIDTHS, ROUNDS = (32, 128), (1, 30), 3
#: The relief of any change is set by the alarms on these backgrounds, beside a plain step: without
#: it the first alarm would be the other relief's.
WANDERING = ("trend", "walk", "noisy walk")
#: That of the first is set by all alarms on these. A walk under noise may be taken for flat.
FLAT = ("t5", "MA(0.8)", "AR(0.5)", "noisy walk")


def slack(
    rng: np.random.Generator, name: str, shape: tuple[int, int], reps: int, steps: int
) -> float:
    """About how much more relief a background allows. A nat about multiplies the alarms by e."""
    make, (n, d) = draw if name in NOISES else drifting, shape
    panels = np.stack([make(rng, name, n, d) for _ in range(reps)])
    panels[:, n // 2 :] += steps * rng.choice([-12, 12], size=(reps, 1, d))
    alarms = np.count_nonzero(cpb.detect(panels, season=False).n_changes > steps)
    # One series that wanders looks like a step so often that it gets twice the level.
    target = 0.10 if d == 1 and "walk" in name else 0.05
    return math.log((target * reps + 1) / (alarms + 1))


def main() -> None:
    args = options(__doc__, reps=1000).parse_args()
    rng, table = np.random.default_rng(args.seed), np.array(thresholds.RELIEF)
    for n, row in zip(ROWS, table, strict=True):
        for d, entries in zip(WIDTHS, row, strict=True):
            reps = args.reps if d == 1 else args.reps // 5
            for turn in range(ROUNDS):
                thresholds.RELIEF = table.tolist()
                for entry, names in enumerate((WANDERING, FLAT)):
                    steps = int(names is WANDERING)
                    least = min(slack(rng, name, (n, d), reps, steps) for name in names)
                    entries[entry] += least / (turn + 1)
                entries[0] = entries.min()
        print(f"    {tuple(map(tuple, row.round(1).tolist()))},", flush=True)


if __name__ == "__main__":
    main()
