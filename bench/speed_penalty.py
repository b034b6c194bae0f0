"""`segment` with a penalty, and under the kernel cost, beside its peers.

Every answer is scored by the objective's own definition, so a peer that approximates shows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import cpbackend as cpb
from bench.harness import peak_bytes, portable, print_table, run_parts, verdict
from bench.speed_segment import CHANGES, panel

Solver = Callable[[np.ndarray], Sequence[int]]

KERNEL_PEERS = ("ruptures", "ruptures_rs", "rustures")
OURS, PORTABLE = "segment", "segment, no Numba"
#: Each method runs this often, but is not started again once it has had so many seconds.
REPEATS, PATIENCE = 7, 5.0
HEADER = ("method", "seconds", "times ours", "changes", "objective over the least", "optimal")


def series(n: int, changes: int) -> np.ndarray:
    """Unit noise about a mean that steps between 0 and 1 at even intervals."""
    return np.random.default_rng(0).normal(size=n) + np.arange(n) * (changes + 1) // n % 2


def ours(Y: np.ndarray, **options: Any) -> Sequence[int]:
    return cpb.segment(Y, **options).changepoints


def kernel_cpd(module: str, Y: np.ndarray, *, gamma: float = 0, **goal: Any) -> Sequence[int]:
    options: dict[str, Any] = {"gamma": gamma} if gamma else {}
    if gamma and module != "rustures":
        options = {"params": options}
    search = import_module(module).KernelCPD("rbf" if gamma else "linear", min_size=1, **options)
    return search.fit(Y).predict(**goal)[:-1]


def pelt(y: np.ndarray, penalty: float) -> Sequence[int]:
    """The `KernelCPD` of rustures 0.2 stops with a numerical failure at a million points."""
    return import_module("rustures").Pelt("l2", min_size=1, jump=1).fit_predict(y, penalty)[:-1]


def fpop(y: np.ndarray, penalty: float) -> Sequence[int]:
    return import_module("skchange.detectors").FPOP(penalty).fit_predict(y[:, None])


def fastcpd(y: np.ndarray, penalty: float, adjustment: str) -> Sequence[int]:
    """Its cost is half ours. "BIC" adds nothing to it; its default, "MBIC", adds log lengths."""
    options = {"cost_adjustment": adjustment, "variance_estimation": np.eye(1), "cp_only": True}
    return import_module("fastcpd").detect_mean(y, beta=penalty / 2, **options).cp_set


def installed(solvers: Mapping[str, Solver]) -> dict[str, Solver]:
    return {
        name: solve
        for name, solve in solvers.items()
        if name in (OURS, PORTABLE) or find_spec(name.split(",")[0])
    }


def compare(
    title: str, Y: np.ndarray, solvers: Mapping[str, Solver], objective: Callable[[Any], float]
) -> dict[str, float]:
    """Print each solver's best time and the worth of its answer, and return the times."""
    solvers, answers = installed(solvers), {}
    times: dict[str, list[float]] = {name: [] for name in solvers}
    for _ in range(REPEATS):
        for name, solve in solvers.items():
            if not times[name]:
                solve(Y[: min(len(Y) // 4, 25_000)])  # loads and compiles
            if sum(times[name]) < PATIENCE:
                start = perf_counter()
                answers[name] = tuple(map(int, solve(Y)))
                times[name].append(perf_counter() - start)
    best = {name: min(seconds) for name, seconds in times.items()}
    values = {answer: objective(answer) for answer in set(answers.values())}

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, answer in answers.items():
            excess = values[answer] - min(values.values())
            yield name, best[name], best[name] / best[OURS], len(answer), excess, excess < 1e-6

    print_table(title, HEADER, rows())
    return best


def judge(what: str, ours: float, other: float | None, most: float) -> None:
    if other is not None:
        print(f"{what}: {ours / other:.3g}, at most {most:.3g}: {verdict(ours <= most * other)}")


def mean_case(n: int, changes: int, names: Sequence[str] = ()) -> dict[str, float]:
    y, penalty = series(n, changes), 2 * np.log(n)
    solvers: dict[str, Solver] = {
        OURS: partial(ours, penalty=penalty),
        PORTABLE: lambda y: portable(partial(ours, y, penalty=penalty)),
        **{name: partial(kernel_cpd, name, pen=penalty) for name in KERNEL_PEERS},
        "rustures": partial(pelt, penalty=penalty),
        "skchange, FPOP": partial(fpop, penalty=penalty),
        "fastcpd, BIC": partial(fastcpd, penalty=penalty, adjustment="BIC"),
        "fastcpd, MBIC": partial(fastcpd, penalty=penalty, adjustment="MBIC"),
    }
    return compare(
        f"One series of {n:,} points with {changes:,} changes, at a penalty of 2 log n",
        y,
        {name: solvers[name] for name in names or solvers},
        lambda at: sum(len(x) * x.var() for x in np.split(y, at)) + penalty * len(at),
    )


def mean() -> None:
    many = mean_case(10**6, 1000)
    judge("Ours over ruptures", many[OURS], many.get("ruptures"), 1 / 30)
    judge("Ours over fastcpd at its fastest", many[OURS], many.get("fastcpd, MBIC"), 2)
    none = mean_case(10**6, 0, [OURS, "skchange, FPOP"])  # PELT would take hours
    judge("No change over 1,000 changes", none[OURS], many[OURS], 3)
    short = mean_case(10**5, 100, [OURS, PORTABLE, "ruptures"])
    judge("Without Numba over ruptures", short[PORTABLE], short.get("ruptures"), 10)


def scatter(rows: np.ndarray, gamma: float) -> float:
    parts = np.array_split(rows, 1 + len(rows) // 500)
    alike = sum(np.exp(-gamma * cdist(part, rows, "sqeuclidean")).sum() for part in parts)
    return len(rows) - alike / len(rows)


def rbf_case(n: int, d: int, most: float) -> None:
    """All are given gamma, which spares ruptures an n x n matrix for its median."""
    Y, gamma = panel(n, d), 0.5 / d
    solve = partial(ours, n_changes=CHANGES, cost="rbf", gamma=gamma)
    peers = {name: partial(kernel_cpd, name, gamma=gamma, n_bkps=CHANGES) for name in KERNEL_PEERS}
    best = compare(
        f'cost="rbf" at {n:,} x {d:,}, {CHANGES} changes',
        Y,
        {OURS: solve, PORTABLE: lambda Y: portable(partial(solve, Y)), **peers},
        lambda at: sum(scatter(rows, gamma) for rows in np.split(Y, at)),
    )
    judge("Ours over ruptures", best[OURS], best.get("ruptures"), most)


def rbf() -> None:
    rbf_case(300, 20_000, 1 / 10)
    rbf_case(20_000, 5, 1)
    solve = partial(ours, n_changes=CHANGES, cost="rbf", gamma=0.1)
    # Numba's own arrays are hidden from tracemalloc, so this is of the portable search.
    peaks = [peak_bytes(partial(portable, partial(solve, panel(n, 5)))) for n in (5000, 20_000)]
    print(f"Peak memory at 5,000 and 20,000 rows: {peaks[0] / 1e6:.1f}, {peaks[1] / 1e6:.1f} MB")
    judge("Memory for four times the rows", peaks[1], peaks[0], 4)


if __name__ == "__main__":
    run_parts(__doc__, {"mean": mean, "rbf": rbf}, *KERNEL_PEERS, "skchange", "fastcpd")
