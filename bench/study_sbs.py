"""Cho and Fryzlewicz (2015): Tables 1 to 5, examples (A) and (B), and false alarms."""

import argparse
import gzip
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import cpbackend as cpb
from bench.harness import options, print_table
from bench.public_data import add_data_option, present

Sampler = Callable[[int, np.random.Generator], np.ndarray]

N, NEAR = 1024, 16
TRUTH = {
    **dict.fromkeys(["M1.1", "M1.2", "M2.1", "M2.2"], (341, 614, 838)),
    "M3": (512,),
    "M4": (100,),
}
AGGREGATES = {"THR": "threshold", "AVG": "average", "MAX": "max"}
#: Tables 1 to 4. For THR, AVG and MAX: the mean count, its standard deviation, and the hit rates.
PAPER = """
M1.1  50 0.05 | 3.03 0.17  98  89  92 | 2.61 0.71  71  75  76 | 3.01 0.10 95 92 91
M1.1  50 0.25 | 3.03 0.17 100  89  99 | 3.23 0.58 100 100  99 | 3.07 0.26 86 91 95
M1.1  50 0.5  | 3.05 0.22 100  91  98 | 3.21 0.52 100 100 100 | 3.05 0.22 85 83 80
M1.1  50 1    | 3.07 0.26  98  99 100 | 3.25 0.52 100 100 100 | 3.13 0.37 72 82 89
M1.1 100 0.05 | 3.06 0.24  97  99  94 | 3.00 0.83  55  55  50 | 3.02 0.14 96 91 87
M1.1 100 0.25 | 3.08 0.27  98  89  99 | 3.27 0.57 100  99 100 | 3.14 0.40 84 88 92
M1.1 100 0.5  | 3.15 0.36 100 100 100 | 3.48 0.64 100 100 100 | 3.24 0.51 80 82 84
M1.1 100 1    | 3.11 0.31 100 100 100 | 3.59 0.81 100 100 100 | 3.24 0.45 65 79 88
M1.2  50 0.05 | 2.81 0.44  91  91  93 | 3.78 1.34  65  67  60 | 2.80 0.45 88 92 91
M1.2  50 0.25 | 3.01 0.10 100 100 100 | 4.80 1.13  73  57  55 | 3.03 0.17 89 88 92
M1.2  50 0.5  | 3.01 0.10  99 100 100 | 4.66 1.02  70  69  58 | 3.00 0.00 90 88 86
M1.2  50 1    | 3.01 0.10 100 100 100 | 4.76 1.10  61  65  63 | 3.04 0.20 88 83 85
M1.2 100 0.05 | 3.33 0.55  97  99  94 | 4.97 1.23  55  55  50 | 3.34 0.54 96 91 87
M1.2 100 0.25 | 3.02 0.14 100 100 100 | 4.92 1.24  65  66  66 | 3.01 0.10 87 93 88
M1.2 100 0.5  | 3.04 0.20 100 100 100 | 4.90 1.14  67  68  65 | 3.06 0.24 88 91 87
M1.2 100 1    | 3.04 0.24 100 100 100 | 5.03 1.27  75  73  67 | 3.09 0.29 84 88 84
M2.1  50 0.05 | 3.04 0.20  91  89  95 | 1.86 0.96  44  35  41 | 3.11 0.35 88 90 85
M2.1  50 0.25 | 3.02 0.14  95  95  93 | 3.07 0.76  66  66  58 | 3.05 0.22 93 91 85
M2.1  50 0.5  | 3.01 0.10  97  93  93 | 3.07 0.48  82  80  90 | 3.02 0.14 86 87 80
M2.1  50 1    | 3.00 0.00  99  99 100 | 3.10 0.36  71  72  69 | 3.01 0.10 94 89 91
M2.1 100 0.05 | 2.98 0.28  90  89  86 | 3.01 1.00  67  52  52 | 2.95 0.30 81 77 79
M2.1 100 0.25 | 3.01 0.10  93  90  94 | 3.43 0.78  77  69  74 | 3.05 0.22 80 84 84
M2.1 100 0.5  | 3.03 0.17  96  92  95 | 3.11 0.31  88  98  95 | 3.07 0.26 83 77 82
M2.1 100 1    | 3.00 0.00  94  93  94 | 3.20 0.57 100 100 100 | 3.03 0.17 84 89 81
M2.2  50 0.05 | 2.81 0.44  91  92  89 | 3.07 1.28  61  55  59 | 2.79 0.46 92 87 83
M2.2  50 0.25 | 3.00 0.00  98 100 100 | 4.11 0.96  70  74  70 | 3.01 0.10 95 86 93
M2.2  50 0.5  | 3.00 0.00  97 100  98 | 4.43 1.08  75  76  67 | 3.02 0.14 85 94 87
M2.2  50 1    | 3.01 0.10  99  99 100 | 4.05 1.08  71  72  69 | 3.02 0.14 94 89 91
M2.2 100 0.05 | 3.27 0.57  99  96  96 | 3.94 1.04  50  44  43 | 3.29 0.59 86 84 88
M2.2 100 0.25 | 3.01 0.10 100 100 100 | 4.42 1.16  71  79  70 | 3.01 0.10 88 92 91
M2.2 100 0.5  | 3.00 0.00 100 100  99 | 4.32 1.07  79  73  70 | 3.04 0.20 93 89 93
M2.2 100 1    | 3.00 0.00  98 100 100 | 4.27 1.12  70  78  66 | 3.05 0.22 86 86 80
M3    50 0.05 | 0.63 0.53 51 | 0.03 0.17   1 | 0.69 0.49 49
M3    50 0.25 | 1.01 0.22 92 | 0.11 0.31   9 | 1.04 0.28 73
M3    50 0.5  | 1.01 0.17 92 | 0.31 0.51  29 | 1.00 0.28 77
M3    50 1    | 1.02 0.14 95 | 0.36 0.50  34 | 1.03 0.22 67
M3   100 0.05 | 1.08 0.46 72 | 0.09 0.32   3 | 0.98 0.62 64
M3   100 0.25 | 1.02 0.20 92 | 0.32 0.51  25 | 0.99 0.33 75
M3   100 0.5  | 1.05 0.22 90 | 0.47 0.56  39 | 1.07 0.29 68
M3   100 1    | 1.13 0.34 95 | 0.68 0.65  53 | 1.22 0.46 66
M4    50 0.05 | 0.99 0.52 80 | 1.03 1.49  35 | 0.98 0.51 73
M4    50 0.25 | 1.04 0.24 91 | 1.72 1.58  74 | 0.98 0.51 73
M4    50 0.5  | 1.14 0.47 92 | 2.10 1.64  92 | 1.03 0.41 74
M4    50 1    | 1.09 0.32 94 | 2.94 1.90  99 | 1.01 0.41 50
M4   100 0.05 | 0.88 0.38 80 | 4.12 2.06  87 | 0.89 0.37 78
M4   100 0.25 | 1.06 0.34 93 | 4.74 1.98  97 | 1.12 0.67 73
M4   100 0.5  | 1.09 0.32 97 | 5.56 2.26 100 | 1.09 0.38 62
M4   100 1    | 1.28 0.73 97 | 0.02 0.14   2 | 1.05 0.39 49
"""
TABLE_5 = (66, 126, 199, 274, 426, 550, 711, 864, 1017, 1088, 1148)
STOCKS = "sp500_2007_2011_adjclose.csv.gz"


def log_prices(folder: Path) -> cpb.LabelledPanel:
    with gzip.open(folder / STOCKS, "rt") as file:
        header, *rows = (line.strip().split(",") for line in file)
    prices = np.array([row[1:] for row in rows], dtype=float)
    return cpb.LabelledPanel(np.log(prices), times=[row[0] for row in rows], names=header[1:])


def streams(seed: int, cell: str, reps: int) -> list[np.random.Generator]:
    """Generators that differ from cell to cell, and give each method the same samples."""
    return np.random.default_rng([seed, *cell.encode()]).spawn(reps)


def fit(X: np.ndarray, args: argparse.Namespace, **choices: Any) -> cpb.Segmentation:
    return cpb.sbs_mvts(X.astype(args.dtype), threshold=args.threshold, **choices)


def scores(cell: str, method: str, args: argparse.Namespace) -> list[float]:
    """The mean number of changes, and the percentage of true changes with an estimate near."""
    model, p, sparsity = cell.split()
    counts, hits = [], []
    for rng in streams(args.seed, cell, args.reps):
        X = cpb.simulate.second_order(model, int(p), sparsity=float(sparsity), rng=rng)
        points = fit(X, args, aggregate=AGGREGATES[method]).changepoints
        counts.append(len(points))
        hits.append((abs(points[:, None] - np.array(TRUTH[model])) <= NEAR).any(axis=0))
    return [np.mean(counts), 100 * np.mean(hits)]


def tables(args: argparse.Namespace) -> None:
    groups: dict[tuple[str, str, str], list[Any]] = {}
    for line in PAPER.strip().splitlines():
        cell, *columns = line.split("|")
        model, p, sparsity = cell.split()
        if model not in args.models:
            continue
        figures = []
        for method in args.methods:
            count, _, *hits = map(float, columns[list(AGGREGATES).index(method)].split())
            figures += [scores(cell, method, args), [count, np.mean(hits)]]
        if not args.cells:
            p, sparsity = "50, 100", sparsity if sparsity == "0.05" else "0.25 to 1"
        groups.setdefault((model, p, sparsity), []).append(figures)
    header = ["model", "p", "ϱ", *(name for method in args.methods for name in (method, "paper"))]
    means = {group: np.mean(cells, axis=0) for group, cells in groups.items()}
    for title, column, form in (
        (f"true changes with an estimate within {NEAR} rows", 1, "{:.0f}%"),
        ("the mean number of changes", 0, "{:.2f}"),
    ):
        rows = ([*group, *map(form.format, mean[:, column])] for group, mean in means.items())
        print_table(f"Tables 1 to 4: {title}, {args.reps} runs for each p and ϱ", header, rows)


def alarms(args: argparse.Namespace) -> None:
    def model(name: str) -> Sampler:
        return lambda p, rng: cpb.simulate.second_order(name, p, sparsity=0, rng=rng)

    samples = {
        **{name: model(name) for name in TRUTH if name != "M2.2"},  # which is then M2.1
        "white noise": lambda p, rng: rng.standard_normal((N, p)),
        "random walks, t5 steps": lambda p, rng: rng.standard_t(5, (N, p)).cumsum(axis=0),
    }
    alarm_table("sbs_mvts", lambda X: fit(X, args), samples, args)


def column_alarms(args: argparse.Namespace) -> None:
    def autoregression(a: float) -> Sampler:
        return lambda p, rng: lfilter([1], [1, -a], rng.standard_normal((2 * N, p)), axis=0)[N:]

    samples = {
        "white noise": autoregression(0),
        **{f"t{k} noise": lambda p, rng, k=k: rng.standard_t(k, (N, p)) for k in (5, 3)},
        **{f"AR(1), {a}": autoregression(a) for a in (0.5, 0.8, 0.9)},
    }
    alarm_table("sbs on the squares", lambda X: cpb.sbs(X**2), samples, args)


def alarm_table(
    title: str,
    method: Callable[[np.ndarray], cpb.Segmentation],
    samples: dict[str, Sampler],
    args: argparse.Namespace,
) -> None:
    def row(name: str) -> list[str]:
        rates = [
            np.mean([method(samples[name](p, rng)).n_changes > 0 for rng in rngs])
            for p in (50, 100)
            for rngs in [streams(args.seed, f"{name} {p}", args.reps)]
        ]
        return [name, *(f"{rate:.1%}" for rate in rates)]

    header = ["sample without a change", "p = 50", "p = 100"]
    print_table(f"False alarms of {title}, {args.reps} runs", header, map(row, samples))


def examples(args: argparse.Namespace) -> None:
    def row(model: str, d: int) -> list[Any]:
        truth, movers = (512, 1) if model == "A" else (100, d // 2)
        hits, found = [], []
        for rng in streams(args.seed, f"{model} {d}", args.reps):
            X = cpb.simulate.second_order(model, d, sparsity=movers / d, rng=rng)
            fits = [cpb.sbs(np.diff(X, axis=0) ** 2 / 2, aggregate=a) for a in AGGREGATES.values()]
            curves = [result.statistic for result in fits]
            hits.append([c.any() and abs(np.argmax(c) + 2 - truth) <= N // 20 for c in curves])
            found.append(fits[0].n_changes > 0)
        return [model, d, *(f"{rate:.0%}" for rate in [*np.mean(hits, axis=0), np.mean(found)])]

    print_table(
        f"Section 2.1: how often the statistic peaks within {N // 20} of the change, "
        f"{args.reps} runs",
        ["example", "d", *AGGREGATES, "THR reports a change"],
        (row(model, d) for model, d in product("AB", (2, 100))),
    )


def stocks(args: argparse.Namespace) -> None:
    if not present(args.data, STOCKS):
        return
    prices = log_prices(args.data)
    result = cpb.sbs_mvts(prices, threshold=args.threshold)

    def row(k: int) -> list[Any]:
        point, pair = result.changepoints[k], result.drivers[k, 0]
        nearest = min(TABLE_5, key=lambda t: abs(t - point))
        names = ", ".join(result.names[np.unique(pair)])
        return [point, result.labels[k], result.scales[k], names, nearest, point - nearest]

    header = ["change", "date", "scale", "first driver", "nearest in Table 5", "difference"]
    print_table("Table 5: the stocks", header, map(row, range(result.n_changes)))


def main() -> None:
    studies = {study.__name__: study for study in (examples, tables, alarms, column_alarms, stocks)}
    parser = options(__doc__)
    add_data_option(parser)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--models", nargs="+", choices=TRUTH, default=list(TRUTH))
    parser.add_argument("--methods", nargs="+", choices=AGGREGATES, default=list(AGGREGATES))
    parser.add_argument("--cells", action="store_true", help="a row for each cell of Tables 1 to 4")
    parser.add_argument("--threshold", choices=["paper"], help="in place of the default")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    args = parser.parse_args()
    for name in args.studies:
        studies[name](args)


if __name__ == "__main__":
    main()
