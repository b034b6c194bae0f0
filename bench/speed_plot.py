"""The time and memory that it takes to draw a result and save it as a PNG."""

import io
from importlib.util import find_spec
from typing import Any

import cpbackend as cpb
from bench.harness import peak_bytes, print_table, race

SHAPES = [(100, 15), (100, 100_000), (1_000_000, 4)]


def row(n: int, d: int) -> list[Any]:
    Y = cpb.simulate.panel(n, d, n // 3, signs=True)
    result = cpb.locate(Y)

    def save() -> None:
        result.plot(Y).savefig(io.BytesIO(), format="png")

    seconds = race({"plot": save}, rounds=3)["plot"]
    return [f"{n:,} x {d:,}", seconds, round(peak_bytes(save) / 1e6)]


def main() -> None:
    if not find_spec("matplotlib"):
        print("Skipped: Matplotlib is not installed.")
        return
    print_table("plot and savefig", ["n x d", "seconds", "extra MB"], (row(*s) for s in SHAPES))


if __name__ == "__main__":
    main()
