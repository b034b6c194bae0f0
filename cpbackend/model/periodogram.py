"""How far the lines in the periodogram of a panel's steps stand above their surroundings.

The first axis is the problem, so that a batch is screened for seasons at once.
"""

import numpy as np

from cpbackend.model.seasons import REPEATS, Cycles, season_of
from cpbackend.model.tails import f_surprise
from cpbackend.model.units import WINSOR

#: The periodogram is taken at this many frequencies for each that is independent.
FINE = 8


class Lines:
    """Of ``values``, ``(problems, n, m)``, at the times ``ticks``, less the ``taken`` cycles."""

    def __init__(self, values: np.ndarray, ticks: np.ndarray, taken: Cycles) -> None:
        from scipy.fft import prev_fast_len

        steps = np.diff(values.astype(float, copy=False), axis=1)
        if taken:
            season = season_of(ticks, taken)
            steps -= np.diff(season.waves @ (season.solver @ steps), axis=1)
        steps = _regular_steps(steps, ticks)
        # A guard for time: a very long series loses a few steps to suit the Fourier transform.
        n = steps.shape[1] if steps.shape[1] <= 2**16 else prev_fast_len(steps.shape[1], real=True)
        self.n, self.steps = n, steps[:, -n:]
        self.ratios = power = _periodogram(self.steps)
        self.centres, self.counts, medians = _medians(power[:, ::FINE])
        turns, floors = np.arange(power.shape[1]) / FINE, 1e-9 * power.mean(axis=1) + 1e-300
        for own, knots, floor in zip(power, medians, floors, strict=True):
            own /= np.maximum(np.interp(turns, self.centres, knots), floor)
        # A cube root makes a mean of k exponentials about normal, of variance 1 / 9k.
        spread = 1.4826 * np.median(np.abs(np.cbrt(self.ratios[:, ::FINE]) - 1), axis=1)
        # A guard for wide panels, whose common factors make lines by chance: six at most.
        self.dimension = np.clip(1 / (9 * spread**2 + 1e-9), 1, min(values.shape[2], 6))
        self.ratios *= (1 - 1 / (9 * self.dimension[:, None])) ** 3  # the baseline is a median
        for period, harmonics in taken:  # a pattern that moves has sidebands
            nearest = np.clip((turns * period / n).round(), 1, harmonics) * n / period
            self.ratios[:, np.abs(turns - nearest) <= REPEATS] = 1

    def at(self, rates: np.ndarray, problem: np.ndarray | int = 0) -> np.ndarray:
        """The ratio to the surroundings at each of the ``rates``, in turns per row."""
        size, ratios = self.ratios.shape[1], self.ratios.ravel()
        places = np.minimum(rates * (self.n * FINE), size - 1.001)
        low = places.astype(int)
        below, above = ratios[low + problem * size], ratios[1:][low + problem * size]
        return below + (places - low) * (above - below)

    def surprise(self, rates: np.ndarray, problem: np.ndarray | int = 0) -> np.ndarray:
        # A guard for narrow panels, whose slow waves come from the few series that wander most.
        variety = np.maximum(rates * self.n, self.steps.shape[2]) / 16
        dimension = np.clip(variety, 1, self.dimension[problem])
        top = dimension * np.where(rates > 0.5 - 0.25 / self.n, 1, 2)  # no sine at a half
        counts = np.interp(np.floor(rates * (self.n * FINE)) / FINE, self.centres, self.counts)
        return f_surprise(np.maximum(self.at(rates, problem) - 1, 0), top, dimension * counts)

    def highest(self) -> np.ndarray:
        """The rate of each problem's most surprising peak, of its 200 highest; 0 if it has none."""
        start, ratios = REPEATS * FINE, self.ratios[:, REPEATS * FINE :]
        heights = np.where(ratios >= self.ratios[:, start - 1 : -1], ratios, -1.0)
        count, problem = min(200, heights.shape[1]), np.arange(len(heights))[:, None]
        peaks = np.argpartition(heights, -count, axis=1)[:, -count:]
        rates = np.where(heights[problem, peaks] < 0, 0.0, (start + peaks) / (self.n * FINE))
        best = np.where(rates > 0, self.surprise(rates, problem), -1.0).argmax(axis=1)
        return rates[problem[:, 0], best]


def _regular_steps(steps: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The steps, with those that may be changes cut down, at their ticks where that is possible."""
    lengths = np.sqrt(np.einsum("pij,pij->pi", steps, steps))[..., None]
    typical = np.minimum(lengths, WINSOR * lengths.mean(axis=1, keepdims=True))
    limit = 1.5 * WINSOR * typical.mean(axis=1, keepdims=True)
    steps *= np.minimum(1, limit / np.maximum(lengths, 1e-300))
    steps -= steps.mean(axis=1, keepdims=True)
    problems, count, width = steps.shape
    places, whole = ticks[1:].round().astype(int) - 1, np.diff(ticks).round() == 1
    is_counted = places[-1] >= count or (ticks == ticks.round()).all()
    if whole.all() or not is_counted or places[-1] >= 4 * count:
        return steps
    regular = np.zeros((problems, places.max() + 1, width))
    regular[:, places[whole]] = steps[:, whole]
    return regular


def _periodogram(steps: np.ndarray) -> np.ndarray:
    """Summed over columns, at the rates ``j / (n FINE)`` up to a half."""
    from scipy import fft

    n = steps.shape[1]
    if steps.shape[2] == 1:
        return np.square(np.abs(fft.rfft(steps[..., 0].astype(np.float32), n * FINE)), dtype=float)
    size = fft.next_fast_len(2 * n, real=True)
    waves = fft.rfft(steps, size, axis=1)
    products = fft.irfft(np.vecdot(waves, waves).real, size)[:, :n]
    return np.maximum(2 * fft.rfft(products, n * FINE).real - products[:, :1], 0)


def _medians(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some frequencies, and the size of a window around each, and its median of ``power``.

    The windows are symmetric, so that the medians follow a steep spectrum.
    """
    last = power.shape[1] - 1
    centres = np.unique(np.geomspace(min(2, last), last, 48).round().astype(int))
    reach = np.minimum(np.maximum(8, centres // 4), np.maximum(centres - 1, 0))
    mirrored = np.concat([power, power[:, -2::-1]], axis=1)
    windows = (mirrored[:, c - r : c + r + 1] for c, r in zip(centres, reach, strict=True))
    medians = [np.partition(x, x.shape[1] // 2)[:, x.shape[1] // 2] for x in windows]
    return centres, 2 * reach + 1, np.stack(medians, axis=1)
