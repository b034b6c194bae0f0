"""`detect` on panels that are both long and wide: its route for them against the exact one."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
from scipy.signal import lfilter

import cpbackend as cpb
from bench.harness import options, print_table
from cpbackend.methods.detect import digest

Random = np.random.Generator


def _white(rng: Random, n: int, d: int) -> np.ndarray:
    return rng.normal(size=(n, d))


def _seasons(rng: Random, n: int, d: int) -> np.ndarray:
    hours = np.arange(n)
    weekend = (hours // 24 % 7 >= 5)[:, None] * rng.normal(size=d)
    return _white(rng, n, d) + rng.normal(scale=2, size=(24, d))[hours % 24] + weekend


def _meters(rng: Random, n: int, d: int) -> np.ndarray:
    """Use that is higher and noisier in working hours."""
    hours = np.arange(n)[:, None]
    is_busy = (hours % 24 >= 8) & (hours % 24 < 18) & (hours // 24 % 7 < 5)
    return is_busy * rng.gamma(2, size=d) + (1 + is_busy / 2) * _white(rng, n, d)


def _slow_factor(rng: Random, n: int, d: int) -> np.ndarray:
    course = lfilter([0.1], [1, -0.99], _white(rng, n, 1), axis=0)
    return _white(rng, n, d) + course * rng.normal(size=d)


def _gaps(rng: Random, n: int, d: int) -> np.ndarray:
    is_late = np.arange(n)[:, None] < rng.integers(-4 * n, n // 2, size=d)
    return np.where((rng.random((n, d)) < 0.05) | is_late, np.nan, _white(rng, n, d))


def _uneven(rng: Random, n: int, d: int) -> np.ndarray:
    loudness = np.exp(0.3 * np.sin(np.arange(n) / 7)) * np.where(rng.random(n) < 0.005, 2, 1)
    return _white(rng, n, d) * loudness[:, None]


BACKGROUNDS: dict[str, Callable[[Random, int, int], np.ndarray]] = {
    "white": _white,
    "t3": lambda rng, n, d: rng.standard_t(3, size=(n, d)) / 1.4,
    "counts": lambda rng, n, d: rng.poisson(1.0, size=(n, d)).astype(float),
    "uneven": _uneven,
    "AR(0.5)": lambda rng, n, d: lfilter([0.6], [1, -0.5], _white(rng, n + 50, d), axis=0)[50:],
    "AR(0.9)": lambda rng, n, d: lfilter([0.3], [1, -0.9], _white(rng, n + 50, d), axis=0)[50:],
    "factors": lambda rng, n, d: _white(rng, n, d) + 0.3 * _white(rng, n, 3) @ _white(rng, 3, d),
    "slow factor": _slow_factor,
    "trend": lambda rng, n, d: _white(rng, n, d) + np.arange(n)[:, None] * rng.normal(0, 0.01, d),
    "walk": lambda rng, n, d: 0.2 * _white(rng, n, d).cumsum(axis=0),
    "noisy walk": lambda rng, n, d: _white(rng, n, d) + 0.03 * _white(rng, n, d).cumsum(axis=0),
    "seasons": _seasons,
    "meters": _meters,
    "gaps": _gaps,
}
KINDS = ("none", "strong", "weak", "sparse", "short", "many", "shared", "bend")


def plant(rng: Random, Y: np.ndarray, kind: str) -> np.ndarray:
    """Add changes of a ``kind`` to ``Y``, and return their points.

    Weak, short and many steps gain about twice what the exact route needs in white noise.
    """
    n, d = Y.shape
    count = {"none": 0, "many": 40, "bend": 1}.get(kind, 3)
    points = ((np.arange(count) + rng.uniform(0.8, 1.2, count)) * n / (count + 1)).astype(int)
    rows = {"weak": n / 8, "short": 5, "many": n / 82}.get(kind)
    for point in points:
        jump = rng.normal(size=d) * (np.sqrt(22 / np.sqrt(d) / rows) if rows else 0.5)
        if kind == "sparse":
            jump = 1.0 * (rng.permutation(d) < 3)
        elif kind == "shared":
            jump = np.full(d, 0.3)
        elif kind == "bend":
            jump = jump * np.arange(1, n - point + 1)[:, None] * 4 / n
        Y[point : point + 10 if kind == "short" else n] += jump
    return np.sort([*points, *points + 10]) if kind == "short" else points


@contextmanager
def route(*, large: bool) -> Iterator[None]:
    """Make every panel take one route."""
    with mock.patch.object(digest, "is_large", return_value=large):
        yield


def detected(Y: np.ndarray, *, large: bool) -> cpb.Segmentation:
    with route(large=large):
        return cpb.detect(Y, missing="skip" if np.isnan(Y).any() else "raise")


def scores(result: cpb.Segmentation, points: np.ndarray, n: int) -> list[float]:
    """Changes found, whether any other was reported, rows off, and intervals that cover."""
    if not (len(points) and result.n_changes):
        return [0, result.n_changes > 0, 0, 0]
    distances = np.abs(result.changepoints[:, None] - points)
    nearest, errors = distances.argmin(axis=0), distances.min(axis=0)
    found = errors < np.diff([0, *points, n]).min() / 4 + 1
    low, high = result.intervals[nearest].T
    covered = (low <= points) & (points <= high)
    return [found.sum(), result.n_changes > found.sum(), errors @ found, (covered & found).sum()]


def accuracy(args: Any) -> Iterator[list[Any]]:
    n, d = args.shape
    for background in args.backgrounds:
        for kind in args.kinds:
            rng = np.random.default_rng([args.seed, *background.encode(), *kind.encode()])
            totals, planted = np.zeros((2, 4)), 0
            for _ in range(args.reps):
                points = plant(rng, Y := BACKGROUNDS[background](rng, n, d), kind)
                planted += len(points)
                for row in range(1 if args.no_exact else 2):
                    totals[row] += scores(detected(Y, large=not row), points, n)
            found, others, errors, covered = totals[: 1 if args.no_exact else 2].T
            some = np.maximum(found, 1)
            cells = others / args.reps, found / max(planted, 1), errors / some, covered / some
            forms = ".0%", ".0%", ".1f", ".0%"
            texts = [
                " / ".join(format(x, form) for x in cell)
                for cell, form in zip(cells, forms, strict=True)
            ]
            yield [background, kind, texts[0], *(texts[1:] if planted else [""] * 3)]


def timings(seed: int) -> Iterator[list[Any]]:
    """Near the shapes at which the route changes."""
    for n, d in ((600, 600), (800, 800), (800, 30_000), (3000, 200), (10_000, 64), (100_000, 64)):
        rng, seconds = np.random.default_rng(seed), []
        plant(rng, Y := _white(rng, n, d), "strong")
        for large in (True, True, False):
            start = time.perf_counter()
            detected(Y, large=large)
            seconds.append(f"{time.perf_counter() - start:.2f}")
        yield [f"{n:,} x {d:,}", *seconds[1:]]


def main() -> None:
    parser = options(__doc__, reps=20)
    parser.add_argument("--shape", type=int, nargs=2, default=[2000, 500])
    parser.add_argument("--backgrounds", nargs="+", default=list(BACKGROUNDS))
    parser.add_argument("--kinds", nargs="+", default=KINDS)
    parser.add_argument("--no-exact", action="store_true", help="for shapes that it cannot afford")
    parser.add_argument("--shapes", action="store_true", help="time both routes instead")
    args = parser.parse_args()
    if args.shapes:
        print_table("Seconds", ["Shape", "This route", "Exact"], timings(args.seed))
        return
    header = ["Background", "Changes", "Runs with a false change", "Found", "Rows off", "Covered"]
    print_table("This route / the exact one", header, accuracy(args))


if __name__ == "__main__":
    main()
