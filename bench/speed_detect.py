"""`detect` beside a Gram product, and its growth with n."""

from functools import partial

import numpy as np

import cpbackend as cpb
from bench.harness import peak_bytes, print_table, race, verdict


def panel(n: int, d: int) -> np.ndarray:
    jumps = np.random.default_rng(0).normal(scale=0.3 if d > 1 else 2, size=(3, d))
    return cpb.simulate.panel(n, d, [n // 5, n // 2, 4 * n // 5], jumps=jumps)


def wide() -> None:
    Y = panel(200, 50_000)
    seconds = race({"detect": partial(cpb.detect, Y), "gram": lambda: Y @ Y.T}, rounds=11)
    ratio = seconds["detect"] / seconds["gram"]
    print_table(
        "detect at 200 x 50,000",
        ["seconds", "times Y @ Y.T", "target", "verdict"],
        [[seconds["detect"], ratio, 10, verdict(ratio <= 10)]],
    )


def long() -> None:
    runs = {str(n): partial(cpb.detect, panel(n, 1)) for n in (20_000, 200_000)}
    seconds = list(race(runs, rounds=3).values())
    megabytes = [peak_bytes(run) / 1e6 for run in runs.values()]
    print_table(
        "detect on one series (linear growth is 10)",
        ["", "n = 20,000", "n = 200,000", "growth", "verdict"],
        [
            [name, small, large, large / small, verdict(large / small <= 15)]
            for name, (small, large) in (("seconds", seconds), ("MB", megabytes))
        ],
    )


if __name__ == "__main__":
    wide()
    long()
