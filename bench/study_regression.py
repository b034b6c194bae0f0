"""Shi, Wu and Jin's Tables 1 to 3 and section 5 beside the paper, and the level of the tests."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.harness import options, print_table
from bench.public_data import add_data_option, present

INTEREST, PRODUCTION = "realint.csv", "maddala_us_production.csv"

#: The paper's p_n = 100 is 101 blocks.
ALGORITHMS: dict[str, dict[str, Any]] = {
    "LSMCPDA": {"method": "least_squares", "test": "chi2", "n_blocks": 101},
    "ALMCPDA": {"method": "adaptive_lasso", "test": "chi2", "n_blocks": 101},
    "CALMCPDA": {"method": "adaptive_lasso", "test": "cusum", "n_blocks": 101},
    "SMCPDA": {"method": "scad", "test": "cusum", "n_blocks": 101},
    "MMCPDA": {"method": "mcp", "test": "cusum", "n_blocks": 101},
    "CLSMCPDA": {"method": "least_squares", "test": "cusum", "n_blocks": 101},
    "default": {},
}
ALGORITHMS = {name: how and {**how, "noise": "white"} for name, how in ALGORITHMS.items()}
#: Of the paper's 1000 runs, those with the right number of changes, for the first five above.
PAPER_RIGHT = {
    "No change": (999, 996, 1000, 1000, 1000),
    "CPL1": (818, 950, 987, 898, 920),
    "CPL2": (895, 947, 964, 572, 759),
}
RADII = (0, 5, 10)
#: Likewise those within each radius, with a row for each change.
PAPER_NEAR = {
    "CPL1": (
        ((208, 215, 215, 212, 212), (958, 973, 973, 973, 974), (990, 993, 993, 992, 992)),
        ((489, 532, 532, 520, 525), (924, 939, 939, 918, 922), (979, 982, 982, 960, 964)),
        ((263, 262, 262, 253, 253), (806, 807, 807, 773, 792), (972, 977, 977, 932, 952)),
        ((162, 174, 174, 157, 174), (810, 806, 806, 773, 786), (961, 959, 959, 921, 939)),
        ((716, 726, 726, 694, 703), (961, 975, 975, 931, 947), (986, 998, 998, 953, 970)),
        ((210, 223, 223, 215, 218), (980, 985, 985, 941, 956), (993, 1000, 1000, 955, 971)),
        ((201, 219, 219, 195, 204), (824, 876, 876, 814, 844), (928, 973, 973, 904, 937)),
        ((455, 511, 511, 460, 474), (893, 978, 978, 897, 927), (907, 991, 991, 911, 942)),
        ((240, 277, 277, 276, 279), (786, 935, 936, 922, 918), (822, 980, 981, 966, 961)),
    ),
    "CPL2": (
        ((362, 378, 378, 377, 381), (955, 961, 961, 955, 960), (986, 991, 991, 985, 991)),
        ((270, 276, 275, 271, 274), (858, 872, 869, 861, 865), (975, 991, 988, 976, 981)),
        ((426, 522, 522, 522, 523), (767, 952, 952, 957, 958), (811, 982, 982, 987, 988)),
        ((195, 194, 194, 115, 150), (892, 911, 911, 525, 714), (955, 970, 970, 562, 766)),
        ((272, 295, 294, 169, 249), (910, 980, 978, 578, 834), (921, 997, 995, 582, 845)),
        ((793, 795, 795, 783, 779), (967, 971, 968, 954, 946), (987, 993, 988, 972, 964)),
        ((293, 317, 315, 309, 309), (922, 941, 939, 932, 931), (973, 991, 989, 984, 986)),
        ((197, 210, 196, 211, 206), (836, 899, 899, 904, 910), (891, 968, 968, 969, 975)),
        ((305, 298, 298, 304, 304), (927, 924, 924, 934, 932), (974, 977, 977, 982, 982)),
    ),
}


def sample(layout: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return cpb.simulate.regression(5000, () if layout == "No change" else layout, rng=rng)


def distances(found: Any, truth: np.ndarray) -> np.ndarray:
    """From each true change to the nearest estimate."""
    return np.abs(truth[:, None] - np.r_[0, found]).min(axis=1)


def simulate(layout: str, reps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Percentages: of right numbers, by algorithm, and of hits, by change, radius and algorithm."""
    rng, right, errors = np.random.default_rng(seed), [], []
    for _ in range(reps):
        X, y, truth = sample(layout, rng)
        found = [cpb.regression_breaks(X, y, **how).changepoints for how in ALGORITHMS.values()]
        right.append([len(points) == len(truth) for points in found])
        errors.append([distances(points, truth) for points in found])
    hits = np.transpose(errors, (0, 2, 1))[:, :, None, :] <= np.array(RADII)[:, None]
    return 100 * np.mean(right, axis=0), 100 * hits.mean(axis=0)


def beside(ours: np.ndarray, paper: Sequence[float]) -> list[str]:
    cells = [f"{share:.1f}" for share in ours]
    pairs = [f"{cell} ({count / 10:.1f})" for cell, count in zip(cells, paper, strict=False)]
    return pairs + cells[len(pairs) :]


def table(layout: str, reps: int, seed: int) -> Iterator[list[str]]:
    right, hits = simulate(layout, reps, seed)
    if layout in PAPER_NEAR:
        paper = np.reshape(PAPER_NEAR[layout], (9, len(RADII), 5))
        for change, r in np.ndindex(paper.shape[:2]):
            label = f"Change {change + 1} within {RADII[r]}"
            yield [label, *beside(hits[change, r], paper[change, r])]
        for r, radius in enumerate(RADII):
            yield [f"Mean within {radius}", *beside(hits[:, r].mean(0), paper[:, r].mean(0))]
    yield ["Right number", *beside(right, PAPER_RIGHT[layout])]


def wider_predictors(reps: int, seed: int) -> Iterator[list[str]]:
    """The paper's N(1, 2) may give the standard deviation, as R's ``rnorm`` would take it."""
    rng = np.random.default_rng(seed)
    for layout, paper in PAPER_NEAR.items():
        samples = (cpb.simulate.regression(5000, layout, spread=2, rng=rng) for _ in range(reps))
        fit = partial(cpb.regression_breaks, **ALGORITHMS["CALMCPDA"])
        errors = np.array([distances(fit(X, y).changepoints, truth) for X, y, truth in samples])
        hits = 100 * np.mean(errors[..., None] <= RADII, axis=(0, 1))
        yield [layout, *beside(hits, np.mean(paper, axis=0)[:, 2])]


def cusum_levels(reps: int, seed: int) -> Iterator[list[Any]]:
    rng, test = np.random.default_rng(seed), partial(cpb.regression_cusum_test, noise="white")
    for n, q in ((100, 1), (100, 3), (100, 8), (1000, 3)):
        samples = (cpb.simulate.regression(n, coefficients=[1] * q, rng=rng) for _ in range(reps))
        pvalues = [
            [test(X, y, calibration=c).pvalues[0] for c in ("finite", "limit")]
            for X, y, _ in samples
        ]
        yield [n, q, *(100 * np.mean(np.array(pvalues) <= 0.05, axis=0))]


def interest_rate(folder: Path) -> Iterator[list[Any]]:
    y = np.loadtxt(folder / INTEREST, delimiter=",", skiprows=1, usecols=1)
    for name, how in ALGORITHMS.items():
        result = cpb.regression_breaks(np.ones(len(y)), y, **(how and {**how, "n_blocks": 6}))
        yield [name, result.labels, f"{result.rss:.2f}"]


def production(folder: Path) -> Iterator[list[Any]]:
    data = np.loadtxt(folder / PRODUCTION, delimiter=",", skiprows=1)
    y, X = np.log(data[:, 1]), np.column_stack([np.ones(len(data)), np.log(data[:, 2:])])

    def row(name: str, years: Sequence[int], printed: str = "") -> list[Any]:
        edges = [0, *np.searchsorted(data[:, 0], years, side="right"), len(y)]
        parts = [(X[a:b], y[a:b]) for a, b in pairwise(edges)]
        rss = sum(np.sum((v - U @ np.linalg.lstsq(U, v)[0]) ** 2) for U, v in parts)
        return [name, ", ".join(map(str, years)), f"{rss:.4f}", printed]

    def ours(name: str, **how: Any) -> list[Any]:
        points = cpb.regression_breaks(X, y, **how).changepoints
        return row(name, data[points - 1, 0].astype(int).tolist())

    yield row("No change", [])
    yield row("Paper, SCAD", [1936, 1942, 1946, 1950], "0.0054")
    yield row("Paper, MCP", [1942, 1958], "0.015")
    yield row("Worsley, as the paper quotes him", [1942, 1946], "0.011")
    for method in ("scad", "mcp"):
        yield ours(f"{method}, no test, 18 blocks", method=method, test="none", n_blocks=18)
        yield ours(f"{method}, no test", method=method, test="none")
    yield ours("default")


def main() -> None:
    parser = options(__doc__, reps=1000)
    add_data_option(parser)
    arguments = parser.parse_args()
    reps, seed = arguments.reps, arguments.seed
    for number, layout in enumerate(PAPER_RIGHT, 1):
        print_table(
            f"Table {number}: {layout}. Percent of {reps} runs, with the paper's in brackets",
            ["", *ALGORITHMS],
            table(layout, reps, seed + number),
        )
    print_table(
        "CALMCPDA with predictors of standard deviation 2: percent of changes within each distance",
        ["", *map(str, RADII)],
        wider_predictors(reps, seed),
    )
    print_table(
        f"`regression_cusum_test` with no change: percent of {2 * reps} runs rejected at 5%",
        ["n", "q", "finite", "limit"],
        cusum_levels(2 * reps, seed),
    )
    if present(arguments.data, INTEREST):
        print_table(
            "Section 5.1, the real interest rate. The paper has 47 and 79, with RSS 455.95",
            ["", "Changes", "RSS"],
            interest_rate(arguments.data),
        )
    if present(arguments.data, PRODUCTION):
        print_table(
            "Section 5.2, US production",
            ["", "Last year before each change", "RSS on these data", "RSS in the paper"],
            production(arguments.data),
        )


if __name__ == "__main__":
    main()
