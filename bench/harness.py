"""Timing, memory and tables for the benchmarks. Run each as ``python -m bench.NAME``."""

import argparse
import os
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.util import find_spec
from statistics import median
from typing import Any
from unittest import mock


def options(description: str | None, *, reps: int = 100) -> argparse.ArgumentParser:
    """The flags that every study takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps, help="repetitions (%(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="random seed (%(default)s)")
    return parser


def run_parts(about: str | None, parts: Mapping[str, Callable[[], None]], *modules: str) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in (*modules, "numba"):
        if not find_spec(name):
            print(f"{name} is not installed, so it is skipped.")
    for name in parser.parse_args().only:
        parts[name]()


def race(runners: Mapping[str, Callable[[], Any]], *, rounds: int = 7) -> dict[str, float]:
    """Median seconds of each runner after a warm-up, taking turns so that drift hits all alike.

    A short run is made twice in a row and timed the second time, since an idle core wakes slowly.
    """
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, run in runners.items():
            time.sleep(0.15)  # lets the last runner's BLAS threads stop spinning
            if times[name] and times[name][-1] < 0.5:
                run()
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: median(seconds[1:]) for name, seconds in times.items()}


def portable(run: Callable[..., Any], *args: Any) -> Any:
    """``run(*args)`` as it is without the extra `fast`."""
    with mock.patch.dict(os.environ, CPBACKEND_FAST="0"):
        return run(*args)


def peak_bytes(run: Callable[[], Any]) -> int:
    """The most memory that Python and NumPy hold at once during ``run``, beyond what they held."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
