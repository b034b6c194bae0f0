"""``cpbackend bench``: the same workloads on every backend and device that is present."""

import argparse
import importlib
import json
import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from statistics import median
from typing import Any

import numpy as np

import cpbackend as cpb
from cpbackend.backend import Array, progress, to_numpy
from cpbackend.backend.choose import BACKENDS, device_names, float64_enabled, why_unavailable
from cpbackend.backend.threads import thread_count
from cpbackend.inputs.arguments import integer, require_memory
from cpbackend.tables import aligned

#: Of the object that --json prints.
_JSON_VERSION = 2
#: What each workload computes. Numbers must agree to rounding, and change points exactly.
WORKLOADS: dict[str, Callable[[Array], Array]] = {
    "cusum": lambda Y: cpb.cusum(Y),
    "covariance": lambda Y: cpb.covariance(Y),
    "locate": lambda Y: cpb.locate(Y).changepoints,
    "segment": lambda Y: cpb.segment(Y, 3).changepoints,
    "group_fused_lasso": lambda Y: cpb.group_fused_lasso(Y, n_changes=3).changepoints,
    "group_fused_lars": lambda Y: cpb.group_fused_lars(Y, 3).changepoints,
    "detect": lambda Y: cpb.detect(Y).changepoints,
}
#: The largest difference allowed, as a share of the largest value.
_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}


@dataclass
class Measurement:
    """One workload on one device. Times are in seconds, and include fetching the answer."""

    workload: str
    backend: str
    device: str
    seconds: float | None = None  #: the median after the first call
    compile_seconds: float | None = None  #: what the first call took beyond that
    speedup: float | None = None  #: over NumPy
    difference: float | None = None  #: from NumPy; None if the two cannot be subtracted
    agrees: bool = False
    error: str | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--backend", nargs="+", choices=BACKENDS, help="compare only these with NumPy")
    add("--workload", nargs="+", choices=WORKLOADS, metavar="NAME", help=", ".join(WORKLOADS))
    add("--n", type=int, default=100, help="time points (default %(default)s)")
    add("--d", type=int, default=100_000, help="panels (default %(default)s)")
    add("--dtype", choices=_TOLERANCE, default="float32", help="default %(default)s")
    add("--repeats", type=int, default=5, help="timed calls after the first (default %(default)s)")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    """Print the measurements, and return 1 if a device fails or disagrees with NumPy."""
    n, d = integer(arguments.n, "--n", 20), integer(arguments.d, "--d", 2)
    repeats = integer(arguments.repeats, "--repeats", 1)
    skipped = {} if arguments.backend else {b: why for b in BACKENDS if (why := why_unavailable(b))}
    backends = [b for b in ("numpy", *(arguments.backend or BACKENDS)) if b not in skipped]
    places = [(b, device) for b in dict.fromkeys(backends) for device in device_names(b)]
    workloads = list(dict.fromkeys(arguments.workload or WORKLOADS))
    results = list(_measure_all(_panel(n, d, arguments.dtype), places, workloads, repeats))
    results.sort(key=lambda result: workloads.index(result.workload))
    report = {
        "format": _JSON_VERSION,
        "n": n,
        "d": d,
        "dtype": arguments.dtype,
        "repeats": repeats,
        "machine": f"{platform.system()} {platform.machine()}",
        "threads": thread_count(),
        "versions": {m: importlib.import_module(m).__version__ for m in ("cpbackend", *backends)},
        "skipped": skipped,
        "agrees": all(result.agrees for result in results),
        "results": [asdict(result) for result in results],
    }
    print(json.dumps(report) if arguments.json else "\n".join(_lines(report, results)))
    return 0 if report["agrees"] else 1


def _panel(n: int, d: int, dtype: str) -> np.ndarray:
    """Noise and three changes, so clear that rounding cannot move them."""
    require_memory(2 * n * d * np.dtype(dtype).itemsize, "The panel", "Lower --n or --d.")
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((n, d), np.dtype(dtype))
    for change in (n // 4, n // 2, 4 * n // 5):
        Y[change:] += rng.choice(np.array([-3, 3], dtype), d)
    return Y


def _measure_all(
    Y: np.ndarray, places: list[tuple[str, str]], workloads: list[str], repeats: int
) -> Iterator[Measurement]:
    """NumPy, the first place, sets the answers. One device at a time holds the panel."""
    reference: dict[str, tuple[np.ndarray, float]] = {}
    with progress("Timing", len(places) * len(workloads), "workloads") as advance:
        for backend, device in places:
            with float64_enabled(backend, Y.dtype == np.float64):
                placed = None
                for name in workloads:
                    result = Measurement(name, backend, device)
                    try:
                        if placed is None:
                            placed = cpb.asarray(Y, backend=backend, device=device)
                        answer, first, seconds = _timed(WORKLOADS[name], placed, repeats)
                    except Exception as error:  # one device's fault must not hide the rest
                        if backend == "numpy":
                            raise
                        result.error = f"{type(error).__name__}: {error}"
                    else:
                        expected, base = reference.setdefault(name, (answer, seconds))
                        result.seconds, result.speedup = seconds, base / seconds
                        result.compile_seconds = max(0.0, first - seconds)
                        result.difference, result.agrees = _compared(answer, expected)
                    advance(1)
                    yield result


def _timed(
    workload: Callable[[Array], Array], Y: Array, repeats: int
) -> tuple[np.ndarray, float, float]:
    """The answer, the time of the first call, and the median time of the others."""
    to_numpy(Y[-1, -1])  # the transfer to the device is no part of the first call
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        answer = to_numpy(workload(Y))
        times.append(time.perf_counter() - start)
    return answer, times[0], median(times[1:])


def _compared(answer: np.ndarray, expected: np.ndarray) -> tuple[float | None, bool]:
    if answer.shape != expected.shape or not np.isfinite(answer).all():
        return None, False
    difference = float(np.abs(answer - expected).max(initial=0))
    if expected.dtype.kind != "f":
        return difference, difference == 0
    difference /= float(np.abs(expected).max())
    return difference, difference <= _TOLERANCE[expected.dtype.name]


def _lines(report: dict[str, Any], results: list[Measurement]) -> Iterator[str]:
    def column(field: str, form: str = "", scale: float = 1) -> list[str]:
        values = (getattr(result, field) for result in results)
        return ["-" if v is None else format(v * scale if form else v, form) for v in values]

    versions = ", ".join(f"{name} {version}" for name, version in report["versions"].items())
    yield "{n:,} x {d:,} {dtype} on {machine} with {threads} thread(s)".format(**report)
    yield versions + "\n"
    yield from aligned(
        {
            "workload": column("workload"),
            "backend": column("backend"),
            "device": column("device"),
            "time (ms)": column("seconds", ",.1f", 1000),
            "compile (ms)": column("compile_seconds", ",.0f", 1000),
            "speed-up": column("speedup", ".2f"),
            "difference": column("difference", ".1g"),
            "agrees": ["yes" if result.agrees else "NO" for result in results],
        }
    )
    for result in results:
        if result.error:
            yield f"\n{result.workload} failed on {result.backend} {result.device}. {result.error}"
    for backend, reason in report["skipped"].items():
        yield f"\nSkipped {backend}. {reason}"
