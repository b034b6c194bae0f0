"""`regression_breaks` against its peers and up to a million rows, and `panel_breaks` when wide."""

import importlib.util
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import cpbackend as cpb
from bench.harness import options, peak_bytes, print_table, race, verdict
from bench.study_regression import distances

Finder = Callable[[np.ndarray, np.ndarray], Sequence[int]]
OURS = "cpbackend, default"


def ours(X: Any, y: Any, **settings: Any) -> Sequence[int]:
    return np.asarray(cpb.regression_breaks(X, y, **settings).changepoints).tolist()


def bic(X: np.ndarray) -> float:
    """The price of a change for peers that need one. They are told the noise variance, 1."""
    return (X.shape[1] + 1) * math.log(len(X))


def ruptures_finders() -> dict[str, Finder]:
    import ruptures

    def find(search: Any, X: np.ndarray, y: np.ndarray) -> Sequence[int]:
        fitted = search(model="linear", min_size=10, jump=1).fit(np.column_stack([y, X]))
        return fitted.predict(pen=bic(X))[:-1]

    searches = (ruptures.Binseg, ruptures.BottomUp, ruptures.Window)
    return {f"ruptures {search.__name__}": partial(find, search) for search in searches}


def skchange_finders() -> dict[str, Finder]:
    from skchange.detectors import PELT, MovingWindow
    from skchange.interval_scorers import CostChangeScore, LinearRegressionCost

    def find(detector: Any, X: np.ndarray, y: np.ndarray) -> Sequence[int]:
        data = np.column_stack([y, X])
        return detector.fit(data).predict(data)

    detectors = {
        "PELT, every 10th row": PELT(LinearRegressionCost(), step_size=10),
        "MovingWindow": MovingWindow(CostChangeScore(LinearRegressionCost()), bandwidth=100),
    }
    return {f"skchange {name}": partial(find, detector) for name, detector in detectors.items()}


def fastcpd_finders() -> dict[str, Finder]:
    import fastcpd

    return {"fastcpd": lambda X, y: fastcpd.detect_lm(np.column_stack([y, X]), cp_only=True).cp_set}


def peers() -> dict[str, Finder]:
    found: dict[str, Finder] = {}
    makers = {
        "ruptures": ruptures_finders,
        "skchange": skchange_finders,
        "fastcpd": fastcpd_finders,
    }
    for name, make in makers.items():
        if importlib.util.find_spec(name) is None:
            print(f"{name} is not installed, so it is skipped.")
        else:
            found |= make()
    return found


def against_peers(reps: int, seed: int) -> Iterator[list[Any]]:
    rivals = peers()
    finders = {OURS: ours, "cpbackend, n_blocks=101": partial(ours, n_blocks=101), **rivals}
    samples = [cpb.simulate.regression(5000, "CPL2", rng=seed + i) for i in range(reps)]
    X, y, truth = samples[0]
    seconds = race({name: partial(find, X, y) for name, find in finders.items()}, rounds=5)
    for name, find in finders.items():
        found = [find(X, y) for X, y, _ in samples]
        right = sum(len(points) == len(truth) for points in found)
        error = float(np.mean([distances(points, truth) for points in found]))
        ratio = seconds[name] / seconds[OURS]
        outcome = verdict(ratio > 1) if name in rivals else ""
        yield [name, 1000 * seconds[name], ratio, f"{right}/{reps}", error, outcome]


def growth(seed: int) -> Iterator[list[Any]]:
    first = None
    for n in (100_000, 1_000_000):
        X, y, truth = cpb.simulate.regression(n, "CPL2", rng=seed)
        seconds = race({"fit": partial(ours, X, y)}, rounds=1)["fit"]
        memory = peak_bytes(partial(ours, X, y))
        first = first or (seconds / n, memory / n)
        ratios = seconds / n / first[0], memory / n / first[1]
        found = ours(X, y)
        row = [f"{n:,}", seconds, memory / (X.nbytes + y.nbytes), *ratios, len(found)]
        yield [*row, int(distances(found, truth).max()), verdict(max(ratios) < 2)]


def on_jax(seed: int) -> Iterator[list[Any]]:
    for call in range(2):
        X, y, _ = cpb.simulate.regression(5000, "CPL2", rng=seed + call)
        X, y = (cpb.asarray(data, backend="jax", dtype="float32") for data in (X, y))
        start = time.perf_counter()
        found = ours(X, y)
        yield [call + 1, time.perf_counter() - start, len(found)]


def exact_against_tsecon(seed: int) -> Iterator[list[Any]]:
    import tsecon

    truth = [5000 * k // 6 for k in range(1, 6)]
    X, y, _ = cpb.simulate.regression(5000, truth, coefficients=(1, 1), step=(0.5, -0.7), rng=seed)
    runners = {
        "tsecon": partial(tsecon.bai_perron, y, X, max_breaks=5, trim=0.15),
        "n_changes=5": partial(ours, X, y, method="exact", n_changes=5),
        "count chosen": partial(ours, X, y, method="exact"),
    }
    seconds, theirs = race(runners, rounds=3), np.add(runners["tsecon"]()["break_dates"], 1)
    for name in list(runners)[1:]:
        ratio, same = seconds["tsecon"] / seconds[name], runners[name]() == theirs.tolist()
        yield [name, 1000 * seconds[name], ratio, same, verdict(same and ratio >= 30)]


def wide_panel(seed: int, n: int = 200, d: int = 50_000) -> Iterator[list[Any]]:
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(n, 3)), rng.normal(size=(n, d))
    Y += X.sum(axis=1, keepdims=True) * np.where(np.arange(n) < 120, 1, 1.2)[:, None]
    settings = {
        "default": {},
        "n_changes=1": {"n_changes": 1},
        'slopes="common"': {"slopes": "common"},
    }
    runners = {name: partial(cpb.panel_breaks, X, Y, **how) for name, how in settings.items()}
    seconds = race({"Gram": lambda: Y @ Y.T, **runners}, rounds=5)
    for name, run in runners.items():
        ratio = seconds[name] / seconds["Gram"]
        yield [name, 1000 * seconds[name], ratio, run().changepoints, verdict(ratio <= 4)]


def main() -> None:
    arguments = options(__doc__, reps=10).parse_args()
    warnings.filterwarnings("ignore", message=".*faster on contiguous arrays")
    if importlib.util.find_spec("tsecon"):
        print_table(
            'method="exact", n = 5000, q = 2, five changes. Target: 30 times as fast as tsecon',
            ["", "ms", "Times as fast", "Same dates", "Verdict"],
            exact_against_tsecon(arguments.seed),
        )
    print_table(
        "panel_breaks, 200 x 50,000, three shared predictors. Target: at most 4 times Y @ Y.T",
        ["", "ms", "Times Y @ Y.T", "Changes", "Verdict"],
        wide_panel(arguments.seed),
    )
    print_table(
        "Nine changes (CPL2), n = 5000, q = 3. Target: each peer takes longer than the default",
        ["", "ms", "Times ours", "Right number", "Mean error in rows", "Verdict"],
        against_peers(arguments.reps, arguments.seed),
    )
    print_table(
        "Growth. Target: time and memory for each row less than double",
        [
            *("n", "Seconds", "Memory over input", "Time a row", "Memory a row"),
            *("Changes, of 9", "Worst error", "Verdict"),
        ],
        growth(arguments.seed),
    )
    if "jax" in cpb.available_backends():
        print_table(
            "JAX, float32, n = 5000, which is worked on by the host: new data at each call",
            ["Call", "Seconds", "Changes, of 9"],
            on_jax(arguments.seed),
        )


if __name__ == "__main__":
    main()
