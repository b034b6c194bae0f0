"""Tables 2 and 3 of Harchaoui and Lévy-Leduc (2010): LS, LS-TV and LS-TV* on Blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.harness import options, print_table

SIGMAS = (0.05, 0.1, 0.5)
COUNTS = (1, 11, 20, 30)
TRUE_COUNT, CANDIDATES = 11, 30

#: The paper's means: by n and then by σ.
TABLE_2 = {1000: (0.0200, 0.0200, 0.0230), 5000: (0.0127, 0.0127, 0.0127)}
#: The paper's means in thousandths: by distance and method, then by count and σ.
TABLE_3 = {
    "missed": {
        "LS": ((169, 169, 169), (0, 0, 1), (0, 0, 1), (0, 0, 1)),
        "LS-TV": ((250, 250, 250), (20, 20, 40), (0, 0, 20), (0, 0, 19)),
        "LS-TV*": ((169, 169, 169), (0, 0, 1), (0, 0, 1), (0, 0, 1)),
    },
    "spurious": {
        "LS": ((0, 0, 0), (23, 23, 27), (72, 72, 72), (86, 86, 86)),
        "LS-TV": ((0, 0, 1), (34, 41, 42), (71, 71, 75), (81, 81, 81)),
        "LS-TV*": ((0, 0, 0), (29, 29, 33), (71, 71, 72), (82, 82, 82)),
    },
}
METHODS = {
    "LS": lambda y: cpb.segment(y, CANDIDATES),
    "LS-TV": lambda y: cpb.ls_tv(y, CANDIDATES),
    "LS-TV*": lambda y: cpb.ls_tv(y, CANDIDATES, candidates=CANDIDATES),
}


def samples(n: int, reps: int, rng: np.random.Generator) -> np.ndarray:
    """``(σ, repetition, n, 1)``."""
    draws = [[cpb.simulate.blocks(n, sigma, rng=rng) for _ in range(reps)] for sigma in SIGMAS]
    return np.array(draws)[..., None]


def errors(fit: cpb.Segmentation, distance: str) -> np.ndarray:
    """One of the two distances, over n: ``(σ, repetition)``."""
    truth = np.flatnonzero(np.diff(cpb.simulate.blocks(fit.n))) + 1

    def error(points: np.ndarray) -> float:
        return getattr(cpb.metrics.distances(truth, points), distance) / fit.n

    return np.apply_along_axis(error, -1, fit.changepoints)


def cells(ours: np.ndarray, paper: Any) -> Iterator[str]:
    for runs, theirs in zip(ours, paper, strict=True):
        yield f"{runs.mean():.3f} ± {runs.std():.3f} ({theirs:.3f})"


def main() -> None:
    args = options(__doc__).parse_args()
    rng, noises = np.random.default_rng(args.seed), [f"σ = {sigma}" for sigma in SIGMAS]
    data = {n: samples(n, args.reps, rng) for n in TABLE_2}
    print("Cells are mean ± standard deviation, with the paper's mean in brackets.")
    print_table(
        f"Table 2: missed distance over n of LS-TV with {TRUE_COUNT} changes",
        ("n", *noises),
        (
            (n, *cells(errors(cpb.ls_tv(data[n], TRUE_COUNT), "missed"), paper))
            for n, paper in TABLE_2.items()
        ),
    )
    paths = {name: method(data[1000]).path for name, method in METHODS.items()}
    for distance, table in TABLE_3.items():
        print_table(
            f"Table 3: {distance} distance over n, for n = 1000",
            ("method", "K", *noises),
            (
                (name, count, *cells(errors(paths[name][count], distance), np.divide(paper, 1000)))
                for name, rows in table.items()
                for count, paper in zip(COUNTS, rows, strict=True)
            ),
        )


if __name__ == "__main__":
    main()
