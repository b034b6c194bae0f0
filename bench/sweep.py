"""Every estimator on panels of one size and every shape: with `fast`, without it, and on JAX.

Each cell has a process of its own, so that one which is slow or out of memory ends alone.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cpbackend as cpb
from bench.harness import print_table
from bench.speed_detect import panel

MODES = {
    "fast": {},
    "NumPy": {"CPBACKEND_FAST": "0"},
    "JAX": {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"},
}
#: A time within this factor of another is put down to chance.
_NOISE = 1.25


class Estimator(NamedTuple):
    run: Callable[[Any], Any]
    #: False where the method's own order of work, as the manual gives it, rules a shape out.
    suits: Callable[[int, int], bool] = lambda n, d: True
    #: The share of the series that is timed, where each is a problem of its own.
    share: float = 1.0


ESTIMATORS = {
    "cusum": Estimator(cpb.cusum),
    "locate": Estimator(cpb.locate),
    "detect": Estimator(cpb.detect),
    "detect_each": Estimator(cpb.detect_each, lambda n, d: d >= 100, share=1 / 200),
    "segment": Estimator(lambda Y: cpb.segment(Y, 3), lambda n, d: d == 1 or n <= 30_000),
    "group_fused_lars": Estimator(lambda Y: cpb.group_fused_lars(Y, 3, candidates=9)),
    "group_fused_lasso": Estimator(lambda Y: cpb.group_fused_lasso(Y, cpb.lambda_max(Y) / 2)),
    "tv_denoise": Estimator(lambda Y: cpb.tv_denoise(Y, cpb.lambda_max(Y) / 2)),
    "ls_tv": Estimator(lambda Y: cpb.ls_tv(Y, 3, candidates=9), lambda n, d: d == 1),
    "sbs": Estimator(lambda Y: cpb.sbs(Y * Y)),
    "sbs_mvts": Estimator(cpb.sbs_mvts, lambda n, d: d <= 10),
    "regression_breaks": Estimator(
        lambda Y: cpb.regression_breaks(Y[:, 1:], Y[:, 0]), lambda n, d: 1 < d <= 10
    ),
}
#: Nanoseconds for each value, by estimator, mode and number of rows; infinite if there is no time.
Results = dict[tuple[str, str, int], float]


def shapes(size: int) -> list[tuple[int, int]]:
    rows = [30 * 10**power for power in range(round(math.log10(size / 30)) + 1)]
    return [(n, max(1, size // n)) for n in rows]


def time_one(name: str, mode: str, path: str) -> None:
    """Print the nanoseconds for each value in each call, the first of which also compiles."""
    run, _, share = ESTIMATORS[name]
    values = np.load(path, mmap_mode="r")
    values = np.array(values[:, : math.ceil(share * values.shape[1])])
    Y = cpb.asarray(values, backend="jax" if mode == "JAX" else "numpy")
    spent = 0.0
    for call in range(8):
        start = time.perf_counter()
        result = run(Y)
        np.asarray(getattr(result, "changepoints", result))  # which waits for JAX
        seconds = time.perf_counter() - start
        print(1e9 * seconds / values.size, flush=True)
        spent += seconds * (call > 0)
        if spent > 1:
            return


def least_time(name: str, mode: str, path: Path, limit: float) -> float:
    """Of the calls that end within ``limit`` seconds in all."""
    command = [sys.executable, "-m", "bench.sweep", "--cell", name, mode, str(path)]
    try:
        printed = subprocess.run(
            command, env=os.environ | MODES[mode], capture_output=True, timeout=limit
        ).stdout
    except subprocess.TimeoutExpired as expired:
        printed = expired.stdout or b""
    return min(map(float, printed.split()), default=math.inf)


def measured(args: argparse.Namespace, results: Results) -> Iterator[list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        for n, d in shapes(args.size):
            np.save(path := Path(folder, "panel.npy"), panel(n, d, jump=0.5))
            for name in (name for name in args.only if ESTIMATORS[name].suits(n, d)):
                each = {mode: least_time(name, mode, path, args.limit) for mode in args.modes}
                results |= {(name, mode, n): value for mode, value in each.items()}
                harms = each.get("fast", 0) > _NOISE * each.get("NumPy", math.inf)
                yield [f"{n:,} x {d:,}", name, *each.values(), "fast is slower" * harms]


def draw(results: Results, args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    grid, names = shapes(args.size), list(dict.fromkeys(name for name, _, _ in results))
    rows, ceiling = -(-len(names) // 4), 1e9 * args.limit / args.size
    figure = Figure((11, 1 + 2.1 * rows), layout="constrained")
    charts = figure.subplots(rows, 4, sharex=True, sharey=True, squeeze=False)
    for axes, name in zip(charts.flat, names, strict=False):
        for index, mode in enumerate(args.modes):
            y = np.array([results.get((name, mode, n), np.nan) for n, _ in grid])
            x = np.array([n for n, _ in grid]) * 1.15 ** (index - 1)
            axes.loglog(x, y, "o-", color=f"C{index}", markersize=4, label=mode)
            axes.loglog(x, np.where(np.isinf(y), ceiling, np.nan), "x", color=f"C{index}")
        axes.set_title(name, family="monospace", size="medium")
        axes.grid(alpha=0.3)
    figure.legend(*charts[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel(f"rows, of {args.size:,} values (×: no answer in {args.limit:g} seconds)")
    figure.supylabel("nanoseconds for each value")
    figure.savefig(args.plot, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=30_000_000, help="values (%(default)s)")
    parser.add_argument("--limit", type=float, default=15, help="seconds a cell (%(default)s)")
    parser.add_argument("--only", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--plot", default="sweep.png", help="the figure (%(default)s)")
    parser.add_argument("--cell", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.cell:
        time_one(*args.cell)
        return
    results: Results = {}
    header = ["shape", "estimator", *args.modes, ""]
    print_table("Nanoseconds for each value", header, measured(args, results))
    draw(results, args)


if __name__ == "__main__":
    main()
