"""The background of each series, by Whittle's likelihood on its cosine transform.

That transform makes white noise and a random walk independent, and the rest nearly so. So each of
some hundreds of backgrounds costs a product with the power in a few bands, and no pass of a filter.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from cpbackend.model import background

_BANDS = 48
#: Guards for time and memory: the series that are pooled, and those that are scored at once.
_POOLED = 2048


class Spectra(NamedTuple):
    """The last axis is the series."""

    power: np.ndarray  #: the sum of the squared coefficients in each band
    counts: np.ndarray  #: their number
    line: np.ndarray  #: the square of the first coefficient, which a slope would swell


def unfitted(design: np.ndarray) -> np.ndarray:
    """The share of each coefficient's variance that a regression on the ``design`` leaves."""
    from scipy.fft import dct

    basis = np.linalg.qr(dct(design, axis=0, norm="ortho")[2:])[0]
    return np.r_[0, 0, np.maximum(1 - (basis**2).sum(axis=1), 0.01)]


def spectra_of(packed: np.ndarray, lengths: np.ndarray, left: np.ndarray) -> Spectra:
    """Of each column's first so many rows. ``left`` is what was `unfitted`."""
    from scipy.fft import dct

    n, d = packed.shape
    found = Spectra(np.zeros((_BANDS, d)), np.zeros((_BANDS, d)), np.zeros(d))
    for length in np.unique(lengths):
        own = lengths == length
        waves = dct(packed[:length, own], axis=0, norm="ortho")
        line = dct(np.arange(length, dtype=float), norm="ortho")[:, None]
        bands = np.log(np.arange(2, length) * n / length) / np.log(n) * _BANDS
        members = (bands.astype(int) == np.arange(_BANDS)[:, None]).astype(float)
        found.power[:, own] = members @ (waves - line * waves[1] / line[1])[2:] ** 2
        found.counts[:, own] = members @ left[np.arange(2, length) * n // length, None]
        found.line[own] = waves[1] ** 2
    return found


def chosen(spectra: Spectra, n: int, trend: bool | str) -> tuple[np.ndarray, ...]:
    """For each series: its background, ``(5, d)``; σ; and whether it has a slope.

    The prior is that of `detect`, moved towards what the other series have (empirical Bayes).
    """
    points, d = _points(n, flat=trend is False), len(spectra.line)
    table = np.array(background.background_at(points, np.array(float(n))))
    gain = 4 * np.sin(np.pi / 2 * n ** (np.r_[0, 0.5:_BANDS] / _BANDS - 1)) ** 2
    shapes = np.add(*background.spectra(background.Background(*table[..., None]), gain))

    def likelihoods(some: slice) -> tuple[np.ndarray, np.ndarray]:
        power, counts = spectra.power[:, some], spectra.counts[:, some]
        variances = (1 / shapes[:, 1:]) @ power / counts.sum(axis=0) + 1e-12
        logs = -(counts.sum(axis=0) * np.log(variances) + np.log(shapes[:, 1:]) @ counts) / 2
        return logs - logs.max(axis=0), variances

    first = prior = np.exp(background.log_prior(points))
    pooled = np.exp(likelihoods(slice(None, None, 1 + d // _POOLED))[0])
    for _ in range(20 if d > 1 else 0):  # of EM, in which the first prior counts as four series
        prior = prior * (pooled @ (1 / (prior @ pooled))) + 4 * first
        prior /= prior.sum()
    best, variance = np.empty(d, int), np.empty(d)
    for some in (slice(start, start + _POOLED) for start in range(0, d, _POOLED)):
        logs, variances = likelihoods(some)
        best[some] = (logs + np.log(prior)[:, None]).argmax(axis=0)
        variance[some] = np.take_along_axis(variances, best[None, some], axis=0)[0]
    # A slope is χ²(1) in noise. It must stand out from d of those, or their mean from its spread.
    slopes, alone = spectra.line / variance / shapes[best, 0], 4 + 2 * np.log(d)
    slopes = (slopes > alone) | (np.minimum(slopes, alone).mean() > 1 + 3 * (2 / d) ** 0.5)
    slopes = slopes | (table[4, best] > 0) if trend == "auto" else np.full(d, trend)
    return table[:, best], variance**0.5, slopes


def _points(n: int, *, flat: bool) -> np.ndarray:
    """Coordinates for `background_at`, whose walks and slopes reach a hundred times the noise."""
    ars, rungs = np.arange(-8, 22) / 8, np.arange(25) / 24
    walks, bends = (rungs * np.log(100 * (n / np.pi) ** power) for power in (2, 4))
    points = [*product(ars, (0, -0.7, -0.35, 0.35, 0.7), [0], [0])]
    points = [point for point in points if point[0] + point[1] or not point[0]]
    if not flat:  # and then a memory of more than n / 40 rows cannot be told from a walk
        points = [point for point in points if 1 - np.tanh(point[0]) >= min(40 / n, 0.4)]
        points += product(ars[4:21:2], [0], walks[1:], [0])
        points += product((0, 0.5), [0], walks[::6], bends[2:])
    return np.array(points, float)
