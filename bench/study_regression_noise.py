"""False alarms, power and coverage of the regressions' tests, on errors that are not white."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

import cpbackend as cpb
from bench.harness import options, print_table

Rng = np.random.Generator


def ar(rng: Rng, phi: float, *shape: int) -> np.ndarray:
    """Stationary AR(1) series of variance one, down the first axis."""
    shocks = rng.normal(size=shape) * np.sqrt(1 - phi**2)
    shocks[0] = rng.normal(size=shape[1:])
    return lfilter([1], [1, -phi], shocks, axis=0)


def proportional(rng: Rng, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x, rng.normal(size=len(x)) * x / np.sqrt(np.mean(x**2))


#: Each makes a predictor and errors of variance about one.
SERIES: dict[str, Callable[[Rng, int], tuple[np.ndarray, np.ndarray]]] = {
    "White": lambda rng, n: (ar(rng, 0, n), ar(rng, 0, n)),
    "AR(0.5)": lambda rng, n: (ar(rng, 0, n), ar(rng, 0.5, n)),
    "AR(0.5), predictor AR(0.95)": lambda rng, n: (ar(rng, 0.95, n), ar(rng, 0.5, n)),
    "Proportional to a normal predictor": lambda rng, n: proportional(rng, ar(rng, 0, n)),
    "Proportional to a lognormal one": lambda rng, n: proportional(rng, rng.lognormal(0, 0.5, n)),
    "AR(0.8)": lambda rng, n: (ar(rng, 0, n), ar(rng, 0.8, n)),
    "Student's t, 3 degrees": lambda rng, n: (ar(rng, 0, n), rng.standard_t(3, n) / 3**0.5),
    "Spread triples halfway": lambda rng, n: (
        ar(rng, 0, n),
        ar(rng, 0, n) * np.repeat([0.45, 1.35], n // 2),
    ),
}
METHODS = {
    "default": cpb.regression_breaks,
    "exact": partial(cpb.regression_breaks, method="exact"),
    "CUSUM test": cpb.regression_cusum_test,
}
#: The autocorrelation of a factor, and of each series' own errors. None is no factor.
PANELS = {
    "White": (None, 0.0),
    "AR(0.5)": (None, 0.5),
    "A white factor": (0.0, 0.0),
    "An AR(0.5) factor": (0.5, 0.0),
    "Both AR(0.5)": (0.5, 0.5),
}
#: The number of series, whether they share X, and the slopes.
DESIGNS = ((30, True, "own"), (2000, True, "own"), (30, False, "own"), (30, False, "common"))


def series(rng: Rng, case: str, n: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and the slope both rise by ``step`` after 40% of the rows."""
    x, errors = SERIES[case](rng, n)
    return np.column_stack([np.ones(n), x]), (1 + x) * (1 + step * after(n)) + errors


def panel(
    rng: Rng, case: str, d: int, shared: bool, slopes: str, step: float, n: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """Two AR(0.5) predictors, whose slopes change by about ``step``. A factor is half the noise."""
    factor, phi = PANELS[case]
    X, errors = ar(rng, 0.5, n, 1 if shared else d, 2), ar(rng, phi, n, d)
    if factor is not None:
        errors = (errors + ar(rng, factor, n, 1) * rng.normal(0.7, 0.7, d)) / 2**0.5
    slope, change = rng.normal(size=(2, d, 2)) if slopes == "own" else np.ones((2, 1, 2))
    Y = np.vecdot(X, slope + step * change * after(n)[:, None, None]) + rng.normal(size=d) + errors
    return (X[:, 0] if shared else X), Y


def after(n: int) -> np.ndarray:
    return np.arange(n) >= 0.4 * n


def alarms(results: list[cpb.Segmentation]) -> int:
    return round(100 * np.mean([(result.pvalues <= 0.05).any() for result in results]))


def coverage(results: list[cpb.Segmentation]) -> str:
    """How often one change is found, and how often its interval then holds the true date."""
    ends = np.array([r.intervals[0] - 0.4 * r.n for r in results if r.n_changes == 1])
    covered = np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0)) if len(ends) else np.nan
    return f"{100 * len(ends) / len(results):.0f}, {100 * covered:.0f}"


def series_alarms(rng: Rng, reps: int) -> Iterator[list[Any]]:
    methods = [*METHODS.values(), partial(cpb.regression_breaks, noise="white")]
    for case in SERIES:
        samples = [[series(rng, case, n, 0) for _ in range(reps)] for n in (200, 1000)]
        shares = [[alarms([run(*data) for data in some]) for some in samples] for run in methods]
        yield [case, *(f"{short}, {long}" for short, long in shares)]


def series_coverage(rng: Rng, reps: int) -> Iterator[list[Any]]:
    for case in list(SERIES)[:4]:
        settings = ((200, 0.7), (200, 1.5), (1000, 0.5))
        samples = [[series(rng, case, n, step) for _ in range(reps)] for n, step in settings]
        runs = METHODS["default"], METHODS["exact"]
        yield [case, *(coverage([run(*data) for data in some]) for run in runs for some in samples)]


def white_power(rng: Rng, reps: int) -> Iterator[list[Any]]:
    samples = [series(rng, "White", 200, 0.4) for _ in range(reps)]
    for name, run in METHODS.items():
        yield [
            name,
            *(alarms([run(*data, noise=k) for data in samples]) for k in ("auto", "white")),
        ]


def panels(rng: Rng, reps: int, step: float) -> Iterator[list[Any]]:
    def results(case: str, design: Any) -> list[cpb.Segmentation]:
        samples = (panel(rng, case, *design, step) for _ in range(reps))
        return [cpb.panel_breaks(X, Y, slopes=design[2]) for X, Y in samples]

    for case in PANELS:
        yield [case, *((coverage if step else alarms)(results(case, own)) for own in DESIGNS)]


def main() -> None:
    designs = [f"{d:,} series, {'shared' if s else 'own'} X, {b} slopes" for d, s, b in DESIGNS]
    tables = {
        "alarms": (
            "No change: percent of runs with an alarm, at n = 200 and 1,000",
            ["Errors", *METHODS, 'default, noise="white"'],
            series_alarms,
        ),
        "coverage": (
            "One change: percent of runs that find one, and of their intervals that cover it",
            ["Errors", *(f"{m} {s}" for m in ("default", "exact") for s in ("0.7", "1.5", "long"))],
            series_coverage,
        ),
        "power": (
            "White errors and a faint change: percent found",
            ["", "auto", "white"],
            white_power,
        ),
        "panel-alarms": ("Panels with no change", ["Errors", *designs], partial(panels, step=0)),
        "panel-coverage": ("Panels with one", ["Errors", *designs], partial(panels, step=0.25)),
    }
    parser = options(__doc__, reps=200)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    arguments = parser.parse_args()
    for title, header, rows in map(tables.get, arguments.only):
        print_table(title, header, rows(np.random.default_rng(arguments.seed), arguments.reps))


if __name__ == "__main__":
    main()
