"""The whole SBS-MVTS fit of 422 stocks, against one plain NumPy pass over one scale's pairs."""

import argparse
import importlib.util
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np

import cpbackend as cpb
from bench.harness import print_table, verdict
from bench.study_sbs import add_data_option, log_prices

MOST_PASSES, MOST_BYTES = 5, 1e9
#: Each way to run: the package it needs, its backend, and its environment.
RUNS = {
    "NumPy with `fast`, float64": ("numba", "numpy", {}),
    "NumPy alone, float64": ("numpy", "numpy", {"CPBACKEND_FAST": "0"}),
    "JAX, float32": ("jax", "jax", {"JAX_ENABLE_X64": "0"}),
    "JAX, float64": ("jax", "jax", {"JAX_ENABLE_X64": "1"}),
}


def plain_pass(X: np.ndarray, threshold: float = 10.0) -> np.ndarray:
    """Equation 5 at the finest scale on the whole sample, for each series' pairs in turn."""
    w = np.diff(X, axis=0) / np.sqrt(2)
    n, p = w.shape
    signs = np.triu(np.sign(np.corrcoef(w.T)), 1)
    u = np.arange(1, n)[:, None]
    total = np.zeros(n - 1)
    for j in range(p):
        sums = np.cumsum((w[:, j : j + 1] - signs[j, j:] * w[:, j:]) ** 2, axis=0)
        mean = sums[-1] / n
        cusums = np.sqrt(n / (u * (n - u))) * np.abs(sums[:-1] - u * mean) / mean
        total += np.sum(cusums * (cusums > threshold), axis=1)
    return total


def measure(
    data: Path, backend: str, environment: dict[str, str], rounds: int
) -> tuple[float, float, float, int]:
    """Seconds for the first fit, a later one and a plain pass, and the process's peak memory."""
    os.environ.update(environment)
    prices = np.asarray(log_prices(data))
    X = cpb.asarray(prices, backend=backend)
    fits, passes = [], []
    for _ in range(rounds + 1):
        start = time.perf_counter()
        np.asarray(cpb.sbs_mvts(X).changepoints)
        middle = time.perf_counter()
        plain_pass(prices)
        fits.append(middle - start)
        passes.append(time.perf_counter() - middle)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return fits[0], median(fits[1:]), median(passes), peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    parser.add_argument("--rounds", type=int, default=1, help="fits after the first (%(default)s)")
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    args = parser.parse_args()
    if not args.data.is_dir():
        print(f"SBS-MVTS is skipped: there is no data folder {args.data}. Pass --data.")
        return

    def row(name: str) -> list[object]:
        package, backend, environment = RUNS[name]
        if importlib.util.find_spec(package) is None:
            return [name, f"skipped: {package} is not installed", *[""] * 6]
        # A process of its own gives each a true first call and its own peak of memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(measure, args.data, backend, environment, args.rounds)
            first, fit, plain, peak = job.result()
        verdicts = verdict(fit <= MOST_PASSES * plain), verdict(peak < MOST_BYTES)
        return [name, first, fit, plain, fit / plain, verdicts[0], round(peak / 1e6), verdicts[1]]

    print_table(
        "SBS-MVTS on 1260 days of 422 stocks: 89,253 sequences at each of three scales",
        [
            *("backend", "first fit (s)", "fit (s)", "plain pass (s)", "passes"),
            *(f"at most {MOST_PASSES}", "process peak (MB)", "under 1 GB"),
        ],
        (row(name) for name in RUNS if args.only in name),
    )


if __name__ == "__main__":
    main()
