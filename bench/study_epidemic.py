"""An epidemic change in moving average noise: Figure 6 of Torgovitski (2015), and `segment`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

import cpbackend as cpb
from bench.harness import options, print_table

N, TRUTH = 100, [55, 80]
PHIS = (-3.5, -2, -1, -0.5, 0, 1)
WIDTHS = (50, 250, 1000, 2000)


def covariance(phi: float, sigma: float) -> np.ndarray:
    return sigma**2 * toeplitz(np.pad([1 + phi**2, phi], (0, N - 2)))


def panels(phi: float, sigma: float, reps: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Batches of the widest panel. A narrower one is its first columns."""
    noise = {"sigma": sigma, "ma": phi, "rng": rng}
    for start in range(0, reps, 25):
        draws = range(min(25, reps - start))
        yield np.stack(
            [cpb.simulate.panel(N, WIDTHS[-1], TRUTH, jumps=[1, -1], **noise) for _ in draws]
        )


def accuracy(fits: Callable[[np.ndarray], list[cpb.Segmentation]], data: Any) -> list[str]:
    """The share of runs in which each of the ``fits`` has both changes exactly."""
    hits = [[(fit.changepoints == TRUTH).all(axis=-1) for fit in fits(Y)] for Y in data]
    return [f"{share:.2f}" for share in np.hstack(hits).mean(axis=1)]


def figure_row(phi: float, reps: int, rng: np.random.Generator) -> tuple[Any, ...]:
    schemes = ("standard", cpb.weights.exact(covariance(phi, 1)))

    def fits(Y: np.ndarray) -> list[cpb.Segmentation]:
        summaries = [cpb.summarize(Y[..., :d]) for d in WIDTHS]
        return [cpb.group_fused_lars(Y, 2, weights=w) for w in schemes for Y in summaries]

    return phi, *accuracy(fits, panels(phi, 1, reps, rng))


def segment_row(phi: float, reps: int, rng: np.random.Generator) -> tuple[Any, ...]:
    def fits(Y: np.ndarray) -> list[cpb.Segmentation]:
        return [cpb.segment(Y, 2, noise=noise) for noise in ("white", covariance(phi, 3), "auto")]

    return phi, *accuracy(fits, panels(phi, 3, reps, rng))


def main() -> None:
    args = options(__doc__).parse_args()
    rng = np.random.default_rng(args.seed)
    print(f"Cells are the share of {args.reps} runs that find exactly {TRUTH}.")
    print_table(
        "Figure 6: group fused LARS by its weights and d, for σ̃² = 1",
        ("φ", *(f"{scheme}, {d}" for scheme in ("standard", "exact") for d in WIDTHS)),
        (figure_row(phi, args.reps, rng) for phi in PHIS),
    )
    print_table(
        f"segment by its noise, for σ̃² = 9 and d = {WIDTHS[-1]}",
        ("φ", "white", "true covariance", "auto"),
        (segment_row(phi, args.reps, rng) for phi in PHIS),
    )


if __name__ == "__main__":
    main()
