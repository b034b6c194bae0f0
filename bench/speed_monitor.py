"""The monitor's speed beside gridcp, and beside summing a row of a million series."""

from importlib.util import find_spec

import numpy as np

import cpbackend as cpb
from bench.harness import print_table, race, run_parts, verdict

#: So patient that no alarm is raised. Putting one in words is timed by neither.
PATIENCE = 1e12


def beside_gridcp() -> None:
    if not find_spec("gridcp"):
        return
    from gridcp import GridDetector
    from gridcp.scores import CUSUM

    def row(d: int, n: int, target: int) -> list:
        rng = np.random.default_rng(0)
        watch = cpb.monitor(rng.normal(size=(300, d)), patience=PATIENCE)
        Y = rng.normal(size=(n, d))
        peer = GridDetector(score=CUSUM(n_features=d), threshold=PATIENCE)

        def theirs() -> None:
            state = peer.init_state()
            for values in Y:
                state, _ = peer.update(state, values)

        def by_rows() -> None:
            for values in Y:
                watch.update(values)

        Y -= Y.mean(axis=0)  # or its repeats would add up to a change
        times = race(
            {"gridcp": theirs, "rows": by_rows, "block": lambda: watch.update(Y)}, rounds=5
        )
        rows, block = times["gridcp"] / times["rows"], times["gridcp"] / times["block"]
        rates = (f"{n / seconds:,.0f}" for seconds in times.values())
        return [d, *rates, rows, block, verdict(rows >= 1 and block >= target)]

    print_table(
        "Rows a second",
        ["d", "gridcp", "By rows", "In a block", "Rows / gridcp", "Block / gridcp", "Targets"],
        (row(*case) for case in [(1, 3000, 10), (100, 3000, 10), (10_000, 3000, 3)]),
    )


def million() -> None:
    rng = np.random.default_rng(0)
    watch = cpb.monitor(rng.standard_normal((24, 10**6), np.float32), patience=PATIENCE)
    rows = list(rng.normal(size=(8, 10**6)))
    runners = {"sum": np.sum, "update": watch.update}
    times = race({name: lambda run=run: list(map(run, rows)) for name, run in runners.items()})
    ratio = times["update"] / times["sum"]
    print_table(
        "A row of a million series",
        ["Sum, ms", "update, ms", "Ratio", "At most 150"],
        [
            [
                *(1000 * seconds / len(rows) for seconds in times.values()),
                ratio,
                verdict(ratio <= 150),
            ]
        ],
    )


if __name__ == "__main__":
    run_parts(__doc__, {"gridcp": beside_gridcp, "million": million}, "gridcp")
