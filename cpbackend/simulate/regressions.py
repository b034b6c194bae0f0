"""Regressions whose coefficients change: Shi, Wu and Jin (2011), section 4."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from cpbackend.backend.host import host_array
from cpbackend.inputs.arguments import choice, generator, integer, number, require_memory

#: The paper's two settings of nine changes, for n = 5000.
_LAYOUTS = {
    "CPL1": tuple(range(500, 5000, 500)),
    "CPL2": (503, 923, 1471, 2077, 2334, 2890, 3410, 3909, 4546),
}


def regression(
    n: int = 5000,
    changepoints: str | int | Sequence[int] = (),
    *,
    coefficients: Any = (1.0, 1.4, 0.7),
    step: Any = (0.5, -0.7, 0.4),
    spread: float = math.sqrt(2),
    sigma: float = 1.0,
    rng: Any = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A regression on an intercept and normal predictors. The defaults are the paper's.

    Parameters
    ----------
    n : int
        The number of rows.
    changepoints : {"CPL1", "CPL2"}, int, or increasing sequence of K ints
        The number of rows before each change. The paper's settings are stretched to fit n.
    coefficients : array of shape (q,)
        Those of the first segment, the intercept first.
    step : array of shape (q,) or (K, q)
        What each change adds to the coefficients. One row is added and taken away in turn.
    spread : float
        The standard deviation of the predictors, whose mean is one.
    sigma : float
        The standard deviation of the noise.
    rng : int or numpy.random.Generator, optional
        By default the seed is 0.

    Returns
    -------
    X : ndarray, shape (n, q)
    y : ndarray, shape (n,)
    changepoints : ndarray, shape (K,)

    Examples
    --------
    >>> import cpbackend as cpb
    >>> X, y, truth = cpb.simulate.regression(1000, "CPL1")
    >>> X.shape, truth[:3]
    ((1000, 3), array([100, 200, 300]))
    """
    n = integer(n, "n", 2)
    spread, sigma = number(spread, "spread", 0), number(sigma, "sigma", 0)
    points = _points(changepoints, n)
    first, steps = _finite(coefficients, "coefficients"), _finite(step, "step")
    if first.ndim != 1 or first.size == 0:
        raise ValueError(f"coefficients must have shape (q,), not {first.shape}.")
    q, count = first.size, len(points)
    if count and steps.shape not in ((q,), (count, q)):
        raise ValueError(f"step must have shape ({q},) or ({count}, {q}), not {steps.shape}.")
    require_memory(24 * n * q, "The regression", "Ask for fewer rows.")
    if steps.ndim == 1:
        steps = np.outer((-1.0) ** np.arange(count), steps)
    levels = np.cumsum([first, *steps[:count]], axis=0)

    draw = generator(rng)
    X = np.column_stack([np.ones(n), draw.normal(1, spread, (n, q - 1))])
    betas = np.repeat(levels, np.diff([0, *points, n]), axis=0)
    return X, np.vecdot(X, betas) + draw.normal(0, sigma, n), np.array(points, dtype=int)


def _points(changepoints: Any, n: int) -> list[int]:
    if isinstance(changepoints, str):
        layout = _LAYOUTS[choice(changepoints, "changepoints", _LAYOUTS)]
        changepoints = [point * n // 5000 for point in layout]
    given = changepoints if np.ndim(changepoints) else [changepoints]
    points = [integer(point, "each of changepoints", 1, n - 1) for point in given]
    if any(a >= b for a, b in pairwise(points)):
        raise ValueError(f"changepoints must increase, but they are {points}.")
    return points


def _finite(values: Any, name: str) -> np.ndarray:
    array = host_array(values, name).astype(float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return array
