"""The monitor's false alarms on seven kinds of data, its delays beside ocd's, and its intervals."""

from itertools import product

import numpy as np
from scipy.signal import lfilter

import cpbackend as cpb
from bench.harness import options, print_table, verdict
from bench.public_data import add_data_option, present
from cpbackend.methods.monitor.step import Runner

KINDS = ("white", "AR(0.5)", "t5", "factor", "trending", "seasonal", "wandering")
HISTORY = 1000


def unchanged(kind: str, rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """A panel with no change, whose series have levels and units of their own."""
    time = np.arange(n)[:, None]
    Y = rng.standard_t(5, (n, d)) if kind == "t5" else rng.normal(size=(n, d))
    if kind == "AR(0.5)":
        Y = lfilter([1], [1, -0.5], Y, axis=0)
    elif kind == "factor":  # a white one, a persistent one and one between
        courses = [lfilter([1 - ar**2], [1, -ar], rng.normal(size=n)) for ar in (0, 0.5, 0.8)]
        Y += np.transpose(courses) @ rng.normal(0.3, 0.8, (3, d))
    elif kind == "trending":
        Y += time * rng.normal(0, 0.02, d)
    elif kind == "seasonal":
        Y += 2 * rng.normal(size=(24, d))[time[:, 0] % 24]
    elif kind == "wandering":
        Y += rng.normal(size=(n, d)).cumsum(axis=0) * 10 ** rng.uniform(-1, 1, d)
    return (Y + 100 * rng.normal(size=d)) * np.exp(rng.normal(size=d))


def first_alarm(state, blocks) -> tuple[int, bool]:
    """The rows up to the first alarm or the end, and whether it was an alarm."""
    runner, rows = Runner(state), 0
    for block in blocks:
        evidence = runner.run(block, np.ones(len(block)))[0]
        rows += len(evidence)
        if evidence[-1] > 1:
            return rows, True
    return rows, False


def false_alarms(rng: np.random.Generator, arguments) -> None:
    patience = arguments.patience

    def mean_time(kind: str, d: int) -> str:
        """All the rows watched over the number of alarms, with a new history for each run."""
        runs = []
        for _ in range(max(arguments.reps // (5 if d > 100 else 1), 1)):
            Y = unchanged(kind, rng, HISTORY + 2 * patience, d)
            state = cpb.monitor(Y[:HISTORY], patience=patience).state
            runs.append(first_alarm(state, np.array_split(Y[HISTORY:], 20)))
        rows, alarms = np.sum(runs, axis=0)
        return f"{rows / max(alarms, 1) / patience:.1f} ({alarms})"

    print_table(
        f"Mean time to a false alarm over a patience of {patience} (and the alarms counted)",
        ["Data", *(f"d = {d}" for d in arguments.widths)],
        ([kind, *(mean_time(kind, d) for d in arguments.widths)] for kind in arguments.kinds),
    )


def delays(rng: np.random.Generator, arguments) -> None:
    if not present(arguments.data, "ocd_delays.csv"):
        return
    table = np.genfromtxt(arguments.data / "ocd_delays.csv", delimiter=",", names=True)
    rows = []
    for d in (100, 2000):
        state = cpb.monitor(rng.normal(size=(20_000, d)), patience=5000).state
        noise = rng.normal(size=(8000, d))
        orders = (rng.permutation(8000).reshape(-1, 40) for _ in range(arguments.reps))
        quiet, alarms = np.sum([first_alarm(state, map(noise.__getitem__, x)) for x in orders], 0)
        print(f"d = {d}: {alarms} false alarms in {quiet:,} rows, at a patience of 5,000")
        for setting in table[table["p"] == d]:
            found, s = [], int(setting["s"])
            for _ in range(arguments.reps):
                shift = np.r_[rng.normal(size=s), np.zeros(d - s)]
                shift = rng.permutation(shift) * setting["norm"] / np.linalg.norm(shift)
                blocks = (noise[x] + shift for x in rng.permutation(8000).reshape(-1, 40))
                found.append(first_alarm(state, blocks)[0])
            mean = np.mean(found)
            rows.append(
                [d, s, setting["norm"], round(mean), round(setting["ocd"]), mean / setting["ocd"]]
            )
    print_table("Mean delay", ["d", "Moved", "Norm", "monitor", "ocd", "Ratio"], rows)
    ratios = np.array([row[-1] for row in rows])
    mean, worst = np.exp(np.log(ratios).mean()), ratios.max()
    print(f"\nGeometric mean {mean:.2f}, worst {worst:.2f}: {verdict(mean <= 0.75 and worst <= 1)}")


def changes(rng: np.random.Generator, arguments) -> None:
    def row(kind: str, d: int, moved: int, size: float) -> list:
        counts, firsts = [], []
        for _ in range(arguments.reps):
            Y = unchanged(kind, rng, HISTORY + 400, d)
            Y[HISTORY + 100 :, :moved] += size * np.diff(Y[:, :moved], axis=0).std(axis=0) / 2**0.5
            alarms = cpb.monitor(Y[:HISTORY]).update(Y[HISTORY:])
            alarms = [alarm for alarm in alarms if alarm.row >= HISTORY + 100]
            counts.append(len(alarms))
            firsts += alarms[:1]
        delay = np.median([alarm.row - HISTORY - 99 for alarm in firsts] or [np.nan])
        covered = sum(x.interval[0] <= HISTORY + 100 <= x.interval[1] for x in firsts)
        named = sum(alarm.movers[0].panel < moved for alarm in firsts)
        return [kind, f"{moved} of {d}", size, len(firsts), sum(counts), delay, covered, named]

    settings = product(arguments.kinds, [(1, 1, 2), (1, 1, 8), (50, 2, 3), (50, 50, 1)])
    print_table(
        f"A step, in noise units, in {arguments.reps} runs",
        ["Data", "Moved", "Size", "Seen", "Alarms", "Median delay", "In interval", "Named"],
        (row(kind, *setting) for kind, setting in settings),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (false_alarms, delays, changes)}
    parser = options(__doc__)
    add_data_option(parser)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--widths", nargs="+", type=int, default=(1, 20, 2000))
    parser.add_argument("--patience", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](np.random.default_rng(arguments.seed), arguments)
