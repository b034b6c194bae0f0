"""The CUSUM, the covariance and `locate` against one read of the data and one matrix product."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import cpbackend as cpb
from bench.harness import options, peak_bytes, portable, print_table, race, verdict
from cpbackend.backend import engine
from cpbackend.backend.engines import numpy_sums
from cpbackend.backend.engines.portable import Engine

N, D = 100, 500_000
HAS_NUMBA = importlib.util.find_spec("numba") is not None
Row = tuple[Any, ...]


def textbook(Y: np.ndarray) -> np.ndarray:
    n = len(Y)
    i = np.arange(1, n) / n
    return (np.cumsum(Y - Y.mean(axis=0), axis=0)[:-1] ** 2).sum(axis=1) / (i * (1 - i))


def against(name: str, seconds: float, base: float, target: float | None) -> Row:
    ratio = seconds / base
    goal = ("", "") if target is None else (target, verdict(ratio <= target))
    return name, 1e3 * seconds, ratio, *goal


def reads(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    runners = {"Y.sum()": Y.sum, "cusum, NumPy": partial(portable, cpb.cusum, Y)}
    targets = {"cusum, NumPy": 3.0, "cusum, Numba": 1.5, "cusum, jax.jit": 3.0}
    if HAS_NUMBA:
        runners["cusum, Numba"] = partial(cpb.cusum, Y)
    if "jax" in cpb.available_backends():
        import jax

        jax.config.update("jax_enable_x64", True)
        on_jax, jitted = cpb.asarray(Y, backend="jax", device="cpu"), jax.jit(cpb.cusum)
        runners["cusum, jax.jit"] = lambda: jitted(on_jax).block_until_ready()
    seconds = race(runners, rounds=rounds) | race({"textbook": partial(textbook, Y)}, rounds=1)
    for name, taken in seconds.items():
        yield against(name, taken, seconds["Y.sum()"], targets.get(name))
    for name in sorted(targets.keys() - seconds.keys()):
        yield name, "not installed", "", targets[name], ""


def long_reads(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    long = Y.reshape(-1, 4)[: 10**6]
    runners = {"Y.sum()": long.sum, "cusum, NumPy": partial(portable, cpb.cusum, long)}
    seconds = race(runners | {"cusum": partial(cpb.cusum, long)}, rounds=rounds)
    for name, taken in seconds.items():
        yield against(name, taken, seconds["Y.sum()"], 10 if name == "cusum" else None)


def plans(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    """Why each way to the CUSUM's norms exists: its time, and that of the next in line."""

    def without(name: str, value: Any, X: np.ndarray) -> None:
        with mock.patch.object(numpy_sums, name, value):
            portable(cpb.cusum, X)

    for X in (Y, Y.reshape(-1, 4)[: 10**6]):
        runners = {"Numba": partial(cpb.cusum, X), "NumPy": partial(portable, cpb.cusum, X)}
        if X is Y:
            runners["NumPy, in tiles"] = partial(without, "_suits_rows", lambda _: False, X)
        runners["portable"] = partial(Engine.bridge_norms, engine(X), X, False)
        for name, taken in race(runners, rounds=rounds).items():
            yield f"{len(X):,} x {X.shape[1]:,}", name, 1e3 * taken


def products(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    runners = {
        "Y @ Y.T": lambda: Y @ Y.T,
        "covariance": partial(cpb.covariance, Y),
        "locate": partial(cpb.locate, Y),
        "summarize": partial(cpb.summarize, Y),
        "summarize, on a level of 1e9": partial(cpb.summarize, Y + 1e9),
    }
    seconds = race(runners, rounds=rounds)
    targets = {"covariance": 1.5, "locate": 2.0} | {k: 1.2 for k in runners if "summarize" in k}
    for name, taken in seconds.items():
        yield against(name, taken, seconds["Y @ Y.T"], targets.get(name))


def memory(Y: np.ndarray) -> Iterator[Row]:
    for function in (cpb.cusum, cpb.covariance, cpb.locate):
        extra = peak_bytes(partial(portable, function, Y))
        share = extra / Y.nbytes
        yield function.__name__, extra / 1e6, f"{share:.1%}", "10%", verdict(share < 0.1)


def layouts(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    """Nanoseconds for each value, which should depend little on the shape or the layout."""
    cases = {
        "C order": Y,
        "on a level of 1e9": Y + 1e9,
        "Fortran order": np.asfortranarray(Y),
        "float32": Y.astype(np.float32),
    }
    base: dict[str, float] = {}
    for name, X in cases.items():
        runners = {
            "sum": X.sum,
            "plain": partial(portable, cpb.cusum, X),
            "default": partial(cpb.cusum, X),
            "locate": partial(cpb.locate, X),
        }
        each = {key: 1e9 * s / X.size for key, s in race(runners, rounds=rounds).items()}
        base = base or each
        yield name, *each.values(), max(each[key] / base[key] for key in ("plain", "locate"))


def scaling(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    tenth = np.ascontiguousarray(Y[:, : Y.shape[1] // 10])
    for function in (cpb.cusum, cpb.covariance, cpb.locate):
        runners = {
            "tenth": partial(portable, function, tenth),
            "all": partial(portable, function, Y),
        }
        seconds = race(runners, rounds=rounds)
        ratio = seconds["all"] / seconds["tenth"]
        yield function.__name__, 1e3 * seconds["tenth"], ratio, "at most 13", verdict(ratio <= 13)


def per_call(function: Callable[..., Any], problems: np.ndarray) -> float:
    """Seconds for each problem in a Python loop; the best of three loops."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        for problem in problems:
            function(problem)
        times.append((time.perf_counter() - start) / len(problems))
    return min(times)


def small(Y: np.ndarray, rounds: int) -> Iterator[Row]:
    batch = Y.reshape(-1, 100, 50)[:10_000]
    yield "textbook CUSUM", 1e6 * per_call(textbook, batch[:500]), "", "", "", ""
    for function in (cpb.cusum, cpb.locate):
        loop = per_call(function, batch[:500])
        runners = {"NumPy": partial(portable, function, batch)}
        if HAS_NUMBA:
            runners["Numba"] = partial(function, batch)
        for path, seconds in race(runners, rounds=rounds).items():
            each = seconds / len(batch)
            name = f"{function.__name__}, {path}"
            yield name, 1e6 * loop, 1e6 * each, loop / each, 10, verdict(loop / each >= 10)


def main() -> None:
    arguments = options(__doc__, reps=7).parse_args()
    rounds, few = arguments.reps, max(1, arguments.reps // 2)
    Y = np.random.default_rng(arguments.seed).standard_normal((N, D))
    shape, goal = f"{N} x {D:,}, float64", ("target", "verdict")
    print_table(f"Reads of the data: {shape}", ("", "ms", "reads", *goal), reads(Y, rounds))
    print_table("The same at 1,000,000 x 4", ("", "ms", "reads", *goal), long_reads(Y, rounds))
    print_table("The plans for the norms", ("shape", "plan", "ms"), plans(Y, few))
    print_table(f"Matrix products: {shape}", ("", "ms", "products", *goal), products(Y, rounds))
    print_table(f"Extra memory: {shape}", ("", "MB", "of the input", *goal), memory(Y))
    print_table(
        "Layouts, in nanoseconds for each value",
        ("", "Y.sum()", "cusum, NumPy", "cusum, default", "locate", "worst against C order"),
        layouts(Y, few),
    )
    print_table(
        "Ten times the data, without Numba",
        ("", f"ms at d = {D // 10:,}", f"times longer at d = {D:,}", *goal),
        scaling(Y, few),
    )
    print_table(
        "Small problems: 100 x 50, alone and in a batch of 10,000",
        ("", "µs alone", "µs in the batch", "speed-up", *goal),
        small(Y, min(few, 2)),
    )


if __name__ == "__main__":
    main()
