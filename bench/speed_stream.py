"""Segmenting a file as a stream, against the same panel in memory. The default file is 4 GB."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.harness import options, peak_bytes, print_table, race, verdict

N, CHANGES = 100, [25, 50, 80]
#: Linux counts in a child's `ru_maxrss` what its parent held, so the peak is read from /proc.
RESIDENT = """
import sys, cpbackend as cpb
cpb.segment(cpb.stream(sys.argv[1]), 3)
print(*(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def write_panel(path: Path, d: int, seed: int) -> None:
    """Uniform noise on a level of 100, with changes of a twentieth of its standard deviation."""
    rng = np.random.default_rng(seed)
    header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": (N, d)}
    level = np.full(d, 100, np.float32)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for row in range(N):
            if row in CHANGES:
                level += rng.choice(np.float32([-1, 1]), d) * np.float32(12**-0.5 / 20)
            (level + rng.random(d, np.float32)).tofile(file)


def rows(path: Path, rounds: int) -> Iterator[tuple[Any, ...]]:
    def streamed(**settings: Any) -> list[int]:
        return cpb.segment(cpb.stream(path, **settings), len(CHANGES)).changepoints.tolist()

    single, double = streamed(), streamed(dtype="float64")
    yield "changes, float64", double, CHANGES, verdict(double == CHANGES)
    yield "changes, float32", single, "those of float64", verdict(single == double)
    allocated = peak_bytes(streamed) / 1e6
    yield "allocated MB", allocated, "under 300", verdict(allocated < 300)
    if sys.platform == "linux":
        resident = int(subprocess.check_output([sys.executable, "-c", RESIDENT, path])) * 1024 / 1e6
        yield "resident MB of a whole process", resident, "under 300", verdict(resident < 300)
    Y = np.load(path)
    runners = {"in memory": lambda: cpb.segment(Y, len(CHANGES)), "streamed": streamed}
    seconds = race(runners, rounds=rounds)
    for name, taken in seconds.items():
        yield f"seconds {name}", taken, "", ""
    ratio = seconds["streamed"] / seconds["in memory"]
    yield "streamed / in memory", ratio, "at most 1.5", verdict(ratio <= 1.5)


def main() -> None:
    parser = options(__doc__, reps=3)
    parser.add_argument("--d", type=int, default=10**7, help="panels (%(default)s)")
    parser.add_argument("--folder", help="where to write the file, which is deleted afterwards")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        path = Path(folder) / "panel.npy"
        write_panel(path, arguments.d, arguments.seed)
        title = f"segment on a cached .npy file: {N} x {arguments.d:,}, float32"
        print_table(title, ("", "measured", "target", "verdict"), rows(path, arguments.reps))


if __name__ == "__main__":
    main()
