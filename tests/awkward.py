"""Data for the kernels that clean series."""

import numpy as np


def awkward(rng, n, d):
    """Series that between them take every branch of the cleaning."""
    time, noise = np.arange(n)[:, None], rng.normal(size=(n, d))
    late, level = time >= n // 2, 1 + 40 * time / n
    kinds = [
        noise + 2 * late,
        1e3 + noise + 30 * (rng.random((n, d)) < 0.03),
        rng.poisson(3 * level**2, (n, d)),
        -(level**3) * (1 + noise / 10),
        noise + 1e3 * late,
        noise + 9.1 * np.abs(time - n // 3),
        rng.random((n, d)) < 0.1,
        7.0 + 0 * noise,
        noise.cumsum(axis=0),
        time * (1 + noise * 1e-5 / n),
    ]
    return np.choose(np.arange(d) % len(kinds), kinds)
