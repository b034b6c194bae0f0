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
