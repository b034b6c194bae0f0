"""The panels on which `detect` and its peers are studied."""

from collections.abc import Sequence

import numpy as np

import cpbackend as cpb

#: Options of `simulate.panel` for noise of unit variance.
NOISES: dict[str, dict[str, float]] = {
    "white": {},
    "t5": {"df": 5},
    "MA(0.8)": {"ma": 0.8, "sigma": 1.64**-0.5},
    "MA(-0.8)": {"ma": -0.8, "sigma": 1.64**-0.5},
    "AR(0.5)": {"ar": 0.5, "sigma": 0.75**0.5},
    "factors": {},
}


def draw(
    rng: np.random.Generator,
    noise: str,
    n: int,
    d: int,
    changes: Sequence[int] = (),
    jumps: np.ndarray | float = 0.0,
) -> np.ndarray:
    """A panel with ``jumps`` in noise units, where each series has its own level and units."""
    Y = cpb.simulate.panel(n, d, changes, jumps=jumps, rng=rng, **NOISES[noise])
    if noise == "factors":
        Y += rng.normal(size=(n, 3)) @ rng.normal(scale=0.3, size=(3, d))
    return (Y + rng.normal(scale=10, size=d)) * 10 ** rng.uniform(-2, 2, d)


#: The standard deviations of the white noise, the slopes, the season and the steps of the walk.
BACKGROUNDS = {
    "white": (1, 0, 0, 0),
    "trend": (1, 0.05, 0, 0),
    "season": (1, 0, 2, 0),
    "walk": (0, 0, 0, 1),
    "noisy walk": (1, 0, 0, 0.3),
    "all": (1, 0.05, 2, 0.2),
}


def drifting(rng: np.random.Generator, background: str, n: int, d: int) -> np.ndarray:
    """A panel without changes, whose series each have their own trend, 12-row season and walk."""
    noise, slope, season, walk = BACKGROUNDS[background]
    rows = np.arange(n)
    return (
        rng.normal(scale=noise, size=(n, d))
        + np.outer(rows, rng.normal(scale=slope, size=d))
        + rng.normal(scale=season, size=(12, d))[rows % 12]
        + rng.normal(scale=walk, size=(n, d)).cumsum(axis=0)
    )


def planted(kind: str, n: int, point: int, sizes: np.ndarray) -> np.ndarray:
    """A "step" or a "bend" of the given size in each series."""
    ramp = np.maximum(np.arange(n) - point + 1, 0)
    return np.outer(ramp if kind == "bend" else ramp > 0, sizes)
