"""The simulations of Torgovitski (2015), Figures 2 to 5 and 7, with the "auto" weights added."""

import warnings
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

import cpbackend as cpb
from bench.harness import options, print_table

N = 100
#: Section 3: the noise of Figures 2 to 5, and the training period of the banded estimates.
NOISE = {"sigma": 3, "cross_ma": 1, "factors": "fading"}
TRAINING = {"training": (0, 20), "bandwidth": 2}
PHIS = (-2, -1, -0.5, 0, 1)
#: The most values that are simulated at once.
BATCH = 10**7


def true_weights(n: int, phi: float) -> np.ndarray:
    return cpb.weights.exact(toeplitz(np.pad([1 + phi**2, phi], (0, n - 2))))


def estimated(Y: Any, **how: Any) -> np.ndarray:
    return cpb.weights.exact(cpb.covariance(Y, **how))


#: Weights from the data's summary and the true φ.
SCHEMES: dict[str, Callable[[Any, float], Any]] = {
    "simple": lambda Y, phi: "simple",
    "standard": lambda Y, phi: "standard",
    "exact": lambda Y, phi: true_weights(Y.n, phi),
    "estimated": lambda Y, phi: estimated(Y),
    "convex": lambda Y, phi: cpb.weights.convex(estimated(Y), shape="convex"),
    "banded": lambda Y, phi: estimated(Y, **TRAINING),
    "centred": lambda Y, phi: estimated(Y, **TRAINING, center=True),
    "auto": lambda Y, phi: "auto",
}


def batches(reps: int, n: int, d: int, u: int, **model: Any) -> Iterator[np.ndarray]:
    for part in np.array_split(range(reps), min(reps, -(-reps * n * max(n, d) // BATCH))):
        yield np.stack([cpb.simulate.panel(n, d, u, **model) for _ in part])


def estimates(
    schemes: list[str], reps: int, n: int, d: int, u: int, **model: Any
) -> dict[str, np.ndarray]:
    """Each scheme's change points, on the same panels."""
    found: dict[str, list[int]] = {name: [] for name in schemes}
    for Y in map(cpb.summarize, batches(reps, n, d, u, **model)):
        for name in schemes:
            weights = SCHEMES[name](Y, model["ma"])
            found[name].extend(cpb.locate(Y, weights=weights).changepoints[:, 0])
    return {name: np.array(points) for name, points in found.items()}


def share(hits: np.ndarray) -> str:
    return f"{hits.mean():.0%}"


def figure_2(reps: int, rng: np.random.Generator) -> None:
    schemes = [name for name in SCHEMES if name != "convex"]

    def row(case: str, **means: Any) -> list[str]:
        found = estimates(schemes, reps, N, 10_000, 70, ma=-3, **NOISE, **means, rng=rng)
        return [case, *(share(points == 70) for points in found.values())]

    print_table(
        f"Figure 2: exact hits in {reps} runs; u = 70, d = 10,000, φ = -3",
        ["Means", *schemes],
        [row("As in the paper"), row("Own levels and signs", levels=10, signs=True)],
    )


def figures_3_to_5(
    figure: int, widths: list[int], reps: int, rng: np.random.Generator, *, spread: bool
) -> None:
    u, jitter = {3: (55, 0), 4: (90, 0), 5: (70, 2)}[figure]
    schemes = ["standard", "exact", "estimated", "centred", "auto"]

    def row(phi: float, d: int) -> list[Any]:
        found = estimates(schemes, reps, N, d, u, ma=phi, jitter=jitter, **NOISE, rng=rng)
        cells = [share(abs(points - u) == jitter) for points in found.values()]
        if spread:
            spreads = (f"({points.mean():.0f} ± {points.std():.0f})" for points in found.values())
            cells = list(map(" ".join, zip(cells, spreads, strict=True)))
        return [phi, d, *cells]

    place = f"u = {u}" + (f" ± {jitter}" if jitter else "")
    print_table(
        f"Figure {figure}: exact hits in {reps} runs; {place}",
        ["φ", "d", *schemes],
        (row(phi, d) for phi, d in product(PHIS, widths)),
    )


def figure_7(sigmas: list[int], reps: int, rng: np.random.Generator) -> None:
    schemes = ["standard", "exact", "estimated", "convex", "auto"]

    def row(d: int, phi: float, sigma: int) -> list[Any]:
        found = estimates(schemes, reps, 50, d, 37, ma=phi, sigma=sigma, rng=rng)
        return [d, phi, sigma, *(share(points == 37) for points in found.values())]

    print_table(
        f"Figure 7: exact hits in {reps} runs; n = 50, u = 37",
        ["d", "φ", "σ", *schemes],
        (row(*case, s) for case, s in product([(10, -0.3), (200, -0.3), (10, 0.5)], sigmas)),
    )


def white_noise(reps: int, rng: np.random.Generator) -> None:
    """Jumps shrink with d so that hits are neither sure nor hopeless, where a loss would show."""
    lengths = (10, 30, 100, 300)

    def loss(n: int, d: int, place: float, strength: float) -> float:
        u, hits = round(place * n), np.zeros(2)
        jump = strength * (1 / d + (d * n) ** -0.5) ** 0.5
        runs = max(reps // 4, min(2 * reps, BATCH // 2 // (n * d)))
        for Y in batches(runs, n, d, u, jumps=jump, rng=rng):
            hits += [
                np.sum(cpb.locate(Y, weights=w).changepoints == u) for w in ("standard", "auto")
            ]
        return 100 * (hits[0] - hits[1]) / runs

    def row(d: int) -> list[Any]:
        cases = list(product((0.5, 0.9), (1, 2)))
        worst = [max((loss(n, d, *case) for case in cases), key=abs) for n in lengths]
        return [d, *(f"{-gap + 0:+.1f}" for gap in worst)]

    print_table(
        'White noise: exact hits of "auto" less "standard", in points; the widest gap of 4 changes',
        ["d", *(f"n = {n}" for n in lengths)],
        map(row, (1, 2, 3, 5, 10, 30, 100, 1000, 10_000)),
    )


def other_noise(reps: int, rng: np.random.Generator) -> None:
    """Dependence that the paper leaves out: very few panels, and no last lag."""

    def row(kind: str, size: float, d: int) -> list[Any]:
        if kind == "ar":
            lags = size ** np.arange(N) / (1 - size**2)
        else:
            lags = np.pad([1 + size**2, size], (0, N - 2))
        jump = 1.5 * (lags[0] * (1 / d + (d * N) ** -0.5)) ** 0.5
        Y = np.concat(list(batches(2 * reps, N, d, 80, jumps=jump, **{kind: size}, rng=rng)))
        schemes = ("standard", cpb.weights.exact(toeplitz(lags)), "auto")
        hits = (cpb.locate(Y, weights=w).changepoints == 80 for w in schemes)
        return [f"{kind.upper()}({size})", d, *map(share, hits)]

    noises = [("ma", -1), ("ar", 0.5), ("ar", -0.5), ("ar", -0.9)]
    print_table(
        f"Other noise: exact hits in {2 * reps} runs; u = 80",
        ["Noise", "d", "standard", "exact", "auto"],
        (row(*noise, d) for noise, d in product(noises, (1, 10, 300))),
    )


def draw_figure_2(target: Path, rng: np.random.Generator) -> None:
    """One run's statistics beside their limits, each rescaled to the range from 0 to 1."""
    from matplotlib.figure import Figure

    Y = cpb.simulate.panel(N, 10_000, 70, ma=-3, **NOISE, rng=rng)
    ratio = 9 * (1 + 3**2) * (1 + 1**2) / N  # equations 2.12 and 2.14
    figure = Figure((9, 3.2), layout="constrained")
    sample, limit = figure.subplots(1, 2, sharey=True)
    for name in ("simple", "standard", "exact"):
        weights = true_weights(N, -3) if name == "exact" else name
        critical = cpb.theory.critical_function(N, 70, ratio, weights=name, noise=[10, -3])
        for axes, curve in ((sample, cpb.cusum(Y, weights=weights)), (limit, critical)):
            (line,) = axes.plot(range(1, N), (curve - curve.min()) / np.ptp(curve), label=name)
            axes.axvline(curve.argmax() + 1, color=line.get_color(), ls=":")
    sample.set(title="CUSUM of 10,000 panels", xlabel="change point")
    limit.set(title="Critical function", xlabel="change point")
    figure.legend(*limit.get_legend_handles_labels(), loc="outside right")
    figure.savefig(target)


def main() -> None:
    parts = ["2", "3", "4", "5", "7", "white", "other"]
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="figures to run")
    parser.add_argument("--full", action="store_true", help="every d and σ of the paper's grids")
    parser.add_argument("--spread", action="store_true", help="add each estimate's mean ± s.d.")
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="draw Figure 2 there")
    flags = parser.parse_args()
    # As in the paper, the standard weights stand in for an estimate that is not positive.
    warnings.filterwarnings("ignore", ".*standard weights were used", RuntimeWarning)
    widths = list(range(50, 2001, 50)) if flags.full else [250, 2000]
    for part in flags.only:
        rng = np.random.default_rng([flags.seed, parts.index(part)])
        if part == "2":
            figure_2(3 * flags.reps, rng)
        elif part == "7":
            figure_7(list(range(1, 9)) if flags.full else [1, 2, 4, 8], flags.reps, rng)
        elif part == "white":
            white_noise(flags.reps, rng)
        elif part == "other":
            other_noise(flags.reps, rng)
        else:
            figures_3_to_5(int(part), widths, flags.reps, rng, spread=flags.spread)
    if flags.plot:
        draw_figure_2(flags.plot, np.random.default_rng(flags.seed))


if __name__ == "__main__":
    main()
