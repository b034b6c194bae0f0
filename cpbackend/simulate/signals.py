"""Standard test signals."""

from typing import Any

import numpy as np

from cpbackend.inputs.arguments import generator, integer, number, require_memory

_PERCENTS = (10, 13, 15, 23, 25, 40, 44, 65, 76, 78, 81)
_HEIGHTS = (4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2)


def blocks(n: int = 1000, sigma: float = 0.0, *, rng: Any = None) -> np.ndarray:
    """The Blocks signal, rescaled to mean 0 and variance 1, in white normal noise.

    Its 11 changes are at 10, 13, 15, 23, 25, 40, 44, 65, 76, 78 and 81% of ``n``, rounded up.

    Parameters
    ----------
    n : int
        At least 50, so that no two changes meet.
    sigma : float
        The standard deviation of the noise.
    rng : int or numpy.random.Generator, optional
        By default the seed is 0.

    Returns
    -------
    numpy.ndarray, shape (n,)

    References
    ----------
    Donoho and Johnstone (1995), as used by Harchaoui and Lévy-Leduc (2010), section 4.1.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> np.flatnonzero(np.diff(cpb.simulate.blocks(100))) + 1
    array([10, 13, 15, 23, 25, 40, 44, 65, 76, 78, 81])
    """
    n, sigma = integer(n, "n", 50), number(sigma, "sigma", 0)
    require_memory(32 * n, f"A signal of {n} points", "Ask for fewer.")
    points = [-(-percent * n // 100) for percent in _PERCENTS]
    signal = np.repeat(np.cumsum([0, *_HEIGHTS]), np.diff([0, *points, n]))
    return (signal - signal.mean()) / signal.std() + sigma * generator(rng).standard_normal(n)
