"""`detect` at each kind of shape, beside one read of the data, one matrix product or a peer."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.harness import peak_bytes, portable, print_table, race, run_parts, verdict
from bench.public_data import DATA, present
from bench.speed_penalty import series

HEADER = ("work", "seconds", "baseline", "times that", "without fast", "target", "verdict")
REAL = ("treasury_yields.csv.gz", "ecb_rates.csv.gz", "uci_air_quality.csv.gz")
_SCRIPT = "import numpy, cpbackend; cpbackend.detect(numpy.random.normal(size=(100, 20_000)))"
_COMPILE = """
import sys, time, jax, cpbackend as cpb
Y = jax.numpy.ones((100, 50)).block_until_ready()
start = time.perf_counter()
jax.jit(getattr(cpb, sys.argv[1])).lower(Y).compile()
print(time.perf_counter() - start)
"""


def panel(n: int, d: int, jump: float = 0.3) -> np.ndarray:
    jumps = np.random.default_rng(0).normal(scale=jump if d > 1 else 2, size=(3, d))
    return cpb.simulate.panel(n, d, [n // 5, n // 2, 4 * n // 5], jumps=jumps)


def pelt(y: np.ndarray) -> list[int]:
    search = import_module("ruptures").KernelCPD("linear", min_size=2)
    return search.fit(y).predict(pen=2 * math.log(len(y)))


def row(work: str, run: Any, baseline: str, base: Any, target: float, rounds: int) -> list[Any]:
    fast, unit = race({"fast": run, "base": base}, rounds=rounds).values()
    start = time.perf_counter()
    portable(run)  # once, since it may take minutes
    plain = time.perf_counter() - start
    return [work, fast, baseline, fast / unit, plain / unit, target, verdict(fast <= target * unit)]


def wandering(n: int, d: int) -> np.ndarray:
    """A walk under the noise of each series."""
    return panel(n, d) + 0.3 * np.random.default_rng(1).normal(size=(n, d)).cumsum(axis=0)


def real() -> Iterator[list[Any]]:
    """ruptures takes no gaps, so it gets zeros for them."""
    for name in filter(partial(present, DATA), REAL):
        Y = import_module("pandas").read_csv(DATA / name, index_col=0, parse_dates=[0])
        peer = import_module("ruptures").KernelCPD("linear").fit(Y.fillna(0).to_numpy())
        run, base = partial(cpb.detect, Y, missing="skip"), partial(ten_changes, peer)
        yield row(f"{name}, {len(Y):,} x {Y.shape[1]}", run, "ruptures", base, 2, rounds=2)


def ten_changes(peer: Any) -> list[int]:
    peer.segmentations_dict.clear()  # or it would answer from memory
    return peer.predict(n_bkps=10)


def panels() -> Iterator[list[Any]]:
    for n, d in ((5000, 5000), (20_000, 1000)):
        Y = panel(n, d)
        assert cpb.detect(Y).changepoints.tolist() == [n // 5, n // 2, 4 * n // 5]
        yield row(f"{n:,} x {d:,}", partial(cpb.detect, Y), "Y.sum()", Y.sum, 100, rounds=3)
    for make in (panel, wandering):
        run, Y = cpb.detect, make(200, 50_000)
        product = partial(np.matmul, Y, Y.T)
        yield row(f"200 x 50,000, {make.__name__}", partial(run, Y), "Y @ Y.T", product, 6, 5)


def single() -> Iterator[list[Any]]:
    y = series(10**6, 1000)
    work = "a million points, 1,000 changes"
    yield row(work, partial(cpb.detect, y), "ruptures", partial(pelt, y), 0.5, rounds=1)
    run, flat = (partial(cpb.detect, make(200_000, 1)) for make in (wandering, panel))
    yield row("200,000 points that wander", run, "flat ones", flat, 3, rounds=3)


def separate() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    noise, steps = rng.normal(size=(2, 200, 2000))
    cases = {
        "flat, half with a step": (
            2.0 * (np.arange(200)[:, None] >= rng.integers(20, 380, 2000)),
            5,
        ),
        "walks under noise": (0.3 * steps.cumsum(axis=0), 10),
    }
    for name, (signal, target) in cases.items():
        Y = signal + noise
        run, loop = partial(cpb.detect_each, Y), partial(lambda Y: [pelt(y) for y in Y.T], Y)
        yield row(f"detect_each, 200 x 2,000, {name}", run, "ruptures", loop, target, rounds=3)


def first_call() -> Iterator[list[Any]]:
    """A whole script, with an empty cache for Numba."""
    seconds = []
    for fast in "10":
        with tempfile.TemporaryDirectory() as cache:
            settings, start = (
                {"NUMBA_CACHE_DIR": cache, "CPBACKEND_FAST": fast},
                time.perf_counter(),
            )
            subprocess.run([sys.executable, "-c", _SCRIPT], env=os.environ | settings, check=True)
            seconds.append(time.perf_counter() - start)
    ratio = seconds[0] / seconds[1]
    yield ["one call on 100 x 20,000", seconds[0], "no Numba", ratio, "", 2, verdict(ratio <= 2)]


def compiling() -> Iterator[list[Any]]:
    """Each in a process of its own, so that neither finds the other's parts compiled."""
    locate, detect = (
        float(subprocess.check_output([sys.executable, "-c", _COMPILE, name]))
        for name in ("locate", "detect")
    )
    ratio = detect / locate
    yield ["compiling jit(detect)", detect, "jit(locate)", ratio, "", 8, verdict(ratio <= 8)]


def growth() -> Iterator[list[Any]]:
    pairs = (
        ((100_000, 1), (1_000_000, 1)),
        ((200, 10_000), (200, 100_000)),
        ((200, 10_000), (2000, 10_000)),
        ((3000, 1000), (30_000, 1000)),
        ((3000, 1000), (3000, 10_000)),
    )
    for shapes in pairs:
        data = [wandering(*shape) for shape in shapes]
        for function in (cpb.detect, cpb.locate, cpb.cusum):
            runs = {str(Y.shape): partial(function, Y) for Y in data}
            small, large = race(runs, rounds=2).values()
            least, most = map(peak_bytes, runs.values())
            ratios = large / small, most / least
            names = (f"{n:,} x {d:,}" for n, d in shapes)
            yield [function.__name__, *names, large, most / 1e6, *ratios, verdict(max(ratios) < 15)]


def main() -> None:
    parts = {
        rows.__name__: partial(print_table, f"detect: {rows.__name__}", HEADER, rows())
        for rows in (real, panels, single, separate, first_call, compiling)
    }
    header = ("", "from", "to", "seconds", "MB", "times the time", "times the memory", "verdict")
    parts["growth"] = partial(print_table, "Ten times the data", header, growth())
    run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
