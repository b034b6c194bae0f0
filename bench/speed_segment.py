"""`segment` beside ruptures, ruptures-rs and skchange; batches; and the memory of LARS."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from timeit import timeit
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.harness import peak_bytes, portable, print_table, race, run_parts, verdict

#: n, d, and how many times faster than ruptures `segment` must be.
CASES = ((200, 50_000, 10), (2215, 43, 1), (20_000, 20, 1))
CHANGES = 3


def panel(n: int, d: int) -> np.ndarray:
    return cpb.simulate.panel(n, d, [n // 5, n // 2, 3 * n // 4], jumps=[1, -1, 1])


def ours(Y: np.ndarray) -> list[int]:
    return cpb.segment(Y, CHANGES).changepoints.tolist()


def kernel_cpd(module: str, Y: np.ndarray) -> list[int]:
    return import_module(module).KernelCPD("linear", min_size=1).fit(Y).predict(CHANGES)[:-1]


def pelt(Y: np.ndarray) -> list[int]:
    """skchange takes no count, so it gets a penalty that gives these changes."""
    from skchange.detectors import PELT
    from skchange.interval_scorers import L2Cost

    return PELT(L2Cost(), penalty=3.0 * Y.shape[1] + 30).fit_predict(Y).tolist()


PEERS = {
    "ruptures": partial(kernel_cpd, "ruptures"),
    "ruptures_rs": partial(kernel_cpd, "ruptures_rs"),
    "skchange": pelt,
}


def beside_peers(n: int, d: int, target: int, peers: list[str]) -> Iterator[tuple[Any, ...]]:
    Y, answers = panel(n, d), {}
    runners = {
        "segment": partial(ours, Y),
        "segment, no Numba": partial(portable, partial(ours, Y)),
    }
    contenders = [*runners, *peers[:1]]
    runners |= {name: partial(PEERS[name], Y) for name in peers}

    def noting(name: str) -> None:
        answers[name] = runners[name]()

    seconds = race({name: partial(noting, name) for name in contenders}, rounds=3)
    for name in peers[1:]:  # these are slow, so they run once, warmed up on a small panel
        PEERS[name](panel(50, 2))
        seconds[name] = timeit(partial(noting, name), number=1)
    for name, time in seconds.items():
        speedup = seconds.get("ruptures", np.nan) / time
        judged = name not in PEERS and "ruptures" in seconds
        goal = (f"≥ {target}", verdict(speedup >= target)) if judged else ("", "")
        yield f"{n} x {d}", name, time, speedup, answers[name] == answers["segment"], *goal


def exact(peers: list[str]) -> None:
    print_table(
        f"Exact least squares, {CHANGES} changes",
        ("panel", "method", "seconds", "speed-up on ruptures", "same changes", "target", "verdict"),
        (row for case in CASES for row in beside_peers(*case, peers)),
    )


def wide() -> None:
    Y = np.random.default_rng(0).random((100, 500_000))
    seconds = race(
        {
            "Y @ Y.T": lambda: Y @ Y.T,
            "segment": lambda: cpb.segment(Y, CHANGES),
            'segment, noise="auto"': lambda: cpb.segment(Y, CHANGES, noise="auto"),
            "group_fused_lars, 10 candidates": lambda: cpb.group_fused_lars(Y, 3, candidates=10),
        },
        rounds=5,
    )
    print_table(
        "100 x 500,000, where the aim is 1.2 matrix products",
        ("method", "seconds", "matrix products"),
        ((name, time, time / seconds["Y @ Y.T"]) for name, time in seconds.items()),
    )


def long_and_wide_row(d: int) -> tuple[Any, ...]:
    Y = panel(12_000, d)
    runners = (lambda: Y @ Y.T, partial(ours, Y), partial(portable, partial(ours, Y)))
    rounds = [[timeit(run, number=1) for run in runners] for _ in range(3)]
    product, fast, slow = np.min(rounds, axis=0)
    met = fast <= 2 * product and fast <= 1.25 * slow
    return f"12,000 x {d}", fast, fast / product, slow / product, verdict(met)


def long_and_wide() -> None:
    print_table(
        "Long and wide, where the aim is 2 matrix products, and that Numba does no harm",
        ("panel", "seconds", "matrix products", "with no Numba", "verdict"),
        map(long_and_wide_row, (500, 1000)),
    )


def batch_row(method: Callable[..., Any], Y: np.ndarray, looped: int = 200) -> tuple[Any, ...]:
    runners = {
        "loop": lambda: [method(one, CHANGES) for one in Y[:looped]],
        "batch": lambda: method(Y, CHANGES),
        "portable": lambda: portable(lambda: method(Y[: 5 * looped], CHANGES)),
    }
    seconds = race(runners, rounds=3)
    loop, batch = seconds["loop"] / looped, seconds["batch"] / len(Y)
    slow = seconds["portable"] / (5 * looped)
    return method.__name__, 1e6 * loop, loop / batch, verdict(loop >= 10 * batch), loop / slow


def batches() -> None:
    Y = np.random.default_rng(0).random((10_000, 100, 50))
    print_table(
        "10,000 problems of 100 x 50, where a batch must beat a loop by 10 times",
        ("method", "µs for one alone", "speed-up", "verdict", "speed-up with no Numba"),
        (batch_row(method, Y) for method in (cpb.segment, cpb.group_fused_lars)),
    )


def lars_row(n: int, wrap: Callable[[Callable[[], Any]], Any], name: str) -> tuple[Any, ...]:
    Y = panel(n, 10)
    run = partial(wrap, lambda: cpb.group_fused_lars(Y, CHANGES, candidates=30))
    seconds, ratio = race({name: run}, rounds=1)[name], peak_bytes(run) / Y.nbytes
    return n, name, seconds, ratio, verdict(ratio <= 10)


def memory() -> None:
    print_table(
        "LARS with 30 candidates at d = 10, in memory linear in the input (at most 10 inputs)",
        ("n", "code", "seconds", "peak memory / input", "verdict"),
        [
            lars_row(50_000, portable, "no Numba"),
            lars_row(200_000, portable, "no Numba"),
            lars_row(200_000, lambda run: run(), "default"),
        ],
    )


def main() -> None:
    peers = [name for name in PEERS if find_spec(name)]
    parts = {"exact": lambda: exact(peers), "wide": wide, "both": long_and_wide}
    run_parts(__doc__, parts | {"batches": batches, "memory": memory}, *PEERS)


if __name__ == "__main__":
    main()
