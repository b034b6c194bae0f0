"""How often `detect` takes a panel to drift along one direction, which only the first ones do."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import lfilter

from bench.detect_cases import BACKGROUNDS, drifting, planted
from bench.harness import options, print_table
from cpbackend.model.factors import factors_of
from cpbackend.model.units import noise_of

Make = Callable[[np.random.Generator, int], np.ndarray]


def shared_drift(rng: np.random.Generator, d: int) -> np.ndarray:
    course = lfilter([(1 - 0.99**2) ** 0.5], [1, -0.99], rng.normal(size=900))[500:]
    return rng.normal(size=(400, d)) + np.outer(course, rng.normal(scale=8**0.5 / d**0.5, size=d))


def own(background: str, kind: str, size: float) -> Make:
    def make(rng: np.random.Generator, d: int) -> np.ndarray:
        change = planted(kind, 144, rng.integers(48, 96), rng.normal(scale=size / d**0.25, size=d))
        return drifting(rng, background, 144, d) + change

    return make


CASES = {"a faint drift": shared_drift} | {
    f"{background}, {name}": own(background, kind, size)
    for background in BACKGROUNDS
    if not BACKGROUNDS[background][2]
    for name, kind, size in (("alone", "step", 0), ("a step", "step", 4), ("a bend", "bend", 0.4))
}


def rates(reps: int, rng: np.random.Generator) -> Iterator[list[str]]:
    for name, make in CASES.items():
        row = [name]
        for d in (20, 200, 1000):
            Y = np.stack([make(rng, d) for _ in range(reps)])
            Y = (Y - Y.mean(axis=1, keepdims=True)) / noise_of(Y, Y.shape[1]).units
            row.append(f"{factors_of(Y, np.full(reps, float(d)), Y.shape[1]).drifts.mean():.0%}")
        yield row


def main() -> None:
    args = options(__doc__, reps=40).parse_args()
    header = ["Case", "20 series", "200", "1,000"]
    print_table("Taken for a drift", header, rates(args.reps, np.random.default_rng(args.seed)))


if __name__ == "__main__":
    main()
