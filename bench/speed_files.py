"""Loading a wide and a tall CSV file, beside pandas, Polars and ``np.loadtxt``."""

import argparse
import importlib
import tempfile
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import cpbackend as cpb
from bench.harness import print_table, race, verdict
from cpbackend.io import parsers

TARGET = 2
SHAPES = {"wide": (30, 100_000), "tall": (1_000_000, 5)}
OURS = ("read_panel", "read_panel without pyarrow")


def write(path: Path, n: int, d: int) -> np.ndarray:
    """A file with a column of times and ``d`` of numbers, which are returned."""
    rng = np.random.default_rng(0)
    pool = rng.normal(size=10_000).round(6)  # formatting a pool once keeps the set-up short
    picks = rng.integers(len(pool), size=(n, d))
    cells = pool.astype(str).astype(object)[picks].tolist()
    times = (np.datetime64("2000-01-01T00:00:00") + 60 * np.arange(n)).astype(str).tolist()
    with path.open("w") as file:
        file.write(",".join(["time", *(f"s{j}" for j in range(d))]) + "\n")
        file.writelines(f"{time},{','.join(row)}\n" for time, row in zip(times, cells, strict=True))
    return pool[picks]


def readers(path: Path, d: int) -> dict[str, Callable[[], Any]]:
    """The peers leave the times as text, or skip them; we parse them and check their order."""

    def without_arrow() -> Any:
        with mock.patch.object(parsers, "ARROW_MIN_BYTES", float("inf")):
            return cpb.read_panel(path)

    runners: dict[str, Callable[[], Any]] = {
        OURS[0]: lambda: cpb.read_panel(path),
        OURS[1]: without_arrow,
        "np.loadtxt": lambda: np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, d + 1)),
    }
    for peer in filter(find_spec, ("pandas", "polars")):
        read_csv = importlib.import_module(peer).read_csv
        runners[peer] = lambda read_csv=read_csv: read_csv(path)  # type: ignore[misc]
    return runners


def rows(shapes: list[str], rounds: int) -> Iterator[tuple[Any, ...]]:
    for n, d in map(SHAPES.__getitem__, shapes):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "panel.csv"
            values = write(path, n, d)
            np.testing.assert_array_equal(cpb.read_panel(path).values, values)
            seconds = race(readers(path, d), rounds=rounds)
        best = min(time for name, time in seconds.items() if name not in OURS)
        for name, time in seconds.items():
            target = (f"<= {TARGET}", verdict(time <= TARGET * best)) if name in OURS else ("", "")
            yield f"{n:,} x {d:,}", name, time, time / best, *target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="timed rounds (%(default)s)")
    parser.add_argument("--shape", choices=SHAPES, action="append", help="by default both")
    arguments = parser.parse_args()
    for library in ("pandas", "polars", "pyarrow"):
        if not find_spec(library):
            print(f"{library} is not installed, and is skipped.")
    header = ("file", "reader", "seconds", "times the fastest peer", "target", "verdict")
    print_table("Loading CSV", header, rows(arguments.shape or list(SHAPES), arguments.rounds))


if __name__ == "__main__":
    main()
