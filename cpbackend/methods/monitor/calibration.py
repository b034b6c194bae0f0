"""From the history's innovations to the factors, the weights of the sums and the thresholds."""

from typing import Any, NamedTuple

import numpy as np

from cpbackend.methods.monitor.step import CLIP, CLIPPED, MEMORIES, MonitorState, Sums, split
from cpbackend.model.factors import factors_of

#: A statistic is above its threshold for this share of a row in ``patience`` rows, over 1 + log d,
#: since the cuts differ more the more series there are. It and the allowance for long memories
#: are fitted by ``bench.study_monitor``.
_SHARE = 0.9


class Judged(NamedTuple):
    """The sums of the history beside those of white noise, by memory."""

    excess: np.ndarray  #: ``(M, c)``: the ratio of their variances
    overlap: np.ndarray  #: ``(M,)``: the same for the total of their squares
    squares: list[np.ndarray]  #: by row and column, over the ``excess``


def scale_of(z: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The σ of each column at which its clipped squares have a Gaussian's mean (Huber 1964)."""
    squares, count = z * z, np.maximum(seen.sum(axis=0), 1)
    variance = np.minimum(squares, 100).sum(axis=0) / count
    for _ in range(5):
        variance = np.minimum(squares, CLIP**2 * variance).sum(axis=0) / count / CLIPPED
    return variance**0.5


def calibrated(state: MonitorState, z: np.ndarray, n: int, patience: float) -> MonitorState:
    """``z`` is the standardised innovations of the last of the history's n rows; NaN at gaps."""
    seen = ~np.isnan(z)
    z = np.where(seen, z.clip(-CLIP, CLIP), 0.0)
    d = int(np.isfinite(state.origin).sum())
    loadings = _loadings(z, d)
    own, shared = split(z, seen, loadings)
    is_fitted = (state.background[1:] != 0).any(axis=0) | (state.covariance[1, 1] > 0)
    is_fitted |= bool(len(state.season) + len(loadings))
    # What was fitted to n rows is least sure of long sums. A wave's coefficient has the variance
    # 3 / n under its taper, and the sums pass that on.
    memories = np.array(MEMORIES)[:, None]
    decays, turns = 1 - 1 / memories, np.exp(2j * np.pi * state.frequencies)
    waves = ((1 - decays**2) / np.abs(1 - decays * turns) ** 2 - 1).sum(axis=1, keepdims=True)
    margin = 1 + 1.5 * waves.clip(0) / n
    # A guard against duplicates, of which the factors leave nothing.
    gain = np.minimum((scale_of(z, seen) + 1e-9) / (scale_of(own, seen) + 1e-9), 4)
    series = _judged(own * gain, seen, pooled=True)
    common_gain = 1 / np.maximum(scale_of(shared, shared != 0), 1)
    factors = _judged(shared * common_gain, shared != 0, pooled=False)
    excess = series.excess * (margin + is_fitted * memories / n)
    common_excess = factors.excess * (margin + memories / n)
    squares = [np.c_[a, b] for a, b in zip(series.squares, factors.squares, strict=True)]
    # A fitted background is off by about √(m / n) at the memory m, which matters most where one
    # series decides. Those that the series share are surer. Fitted by ``bench.study_monitor``.
    unlike = (state.background != np.median(state.background, axis=1)[:, None]).any(axis=0).mean()
    error = np.minimum(memories / n, 0.25) ** 0.5 * [0.3 * unlike, 0.7 * unlike, is_fitted.mean()]
    limits = _limits(d + len(loadings), n, patience, error, series.overlap, squares)
    return state._replace(
        loadings=loadings,
        series=Sums(gain, excess**-0.5, 0 * excess),
        factors=Sums(common_gain, common_excess**-0.5, 0 * common_excess),
        **limits,
    )


def _limits(
    d: int,
    n: int,
    patience: float,
    error: np.ndarray,
    overlap: np.ndarray,
    squares: list[np.ndarray],
) -> dict[str, np.ndarray]:
    """For d columns, whose sums may be too variable by the ``error``, ``(M, 3)``."""
    cuts = np.log(d) * np.array([0, 0.5, 1.5])
    variances = CLIPPED + (4 + cuts) / n  # as Student's t has, for a σ that is estimated
    centres = variances * [_quantile(d, cut, 1.0) for cut in cuts / variances]
    thresholds, stretch = np.empty((len(MEMORIES), 3)), np.ones(3)
    for m, c in np.ndindex(thresholds.shape):
        # Series that move together are fewer and count for more, unless one alone decides.
        memory, size = MEMORIES[m], overlap[m] if c < 2 else 1.0
        variance = variances[c] + error[m, c]
        # A long memory stays above its threshold for longer each time, so it may be there more.
        stay = max(min(memory, 11 * patience**0.25) / 8, 1.0)
        chance = _SHARE / (1 + np.log(d)) / patience * stay
        chance *= max(1000 / patience, 1.0) ** 0.15  # in a short run, long memories are all alike
        tail = max(0.003, (3 + memory) / min(n, 1024))  # the least that the history can show
        found = _quantile(d / size, cuts[c] / variance, np.array([chance, tail, tail / 30]))
        bar, usual, rare = size * variance * found - centres[c]
        # Real data has bursts. If the history had too many, the threshold is stretched to match.
        if m < len(squares):
            totals = np.maximum(squares[m] - cuts[c], 0).sum(axis=1) - centres[c]
            stretch[c] = high / usual if (high := np.quantile(totals, 1 - tail)) > rare else 1.0
        thresholds[m, c] = centres[c] + bar * stretch[c]
    return {"cuts": cuts, "centres": centres, "thresholds": thresholds}


def _loadings(z: np.ndarray, d: int) -> np.ndarray:
    """Of the factors in single rows, and then of those that only the means of 8 rows show."""
    loadings = z[:0]
    for length in (1, 8) if len(z) >= 200 else (1,):
        means = z[len(z) % length :].reshape(-1, length, z.shape[1]).mean(axis=1)
        means -= means @ loadings.T @ loadings
        courses = factors_of(means[None], np.array([d - len(loadings)], float), len(z)).courses[0]
        loadings = np.linalg.qr(np.c_[loadings.T, means.T @ courses[:, courses.any(axis=0)]])[0].T
    return loadings[: min(8, d - 1)]  # as many as the kernel takes


def _judged(z: np.ndarray, seen: np.ndarray, *, pooled: bool) -> Judged:
    """What is no more than chance counts as 1. Memories too long to judge go by the last."""
    from scipy.signal import lfilter

    n, d = z.shape
    z, share = z.clip(-CLIP, CLIP), np.maximum(seen.mean(axis=0), 1 / n)
    excess, overlap, found = np.ones((len(MEMORIES), d)), np.ones(len(MEMORIES)), []
    for m, memory in enumerate(x for x in MEMORIES if 8 * x <= n):
        decay, error = 1 - 1 / memory, (2 * memory / n) ** 0.5  # of a mean of the squares
        variances = lfilter([1], [1, -(decay**2)], np.ones((n, 1)), axis=0)
        squares = (lfilter([1], [1, -decay], z, axis=0) ** 2 / variances)[memory:] / share
        ratios, usual = squares.mean(axis=0), 0.0
        if pooled:
            totals = (squares / np.maximum(ratios, 0.1)).sum(axis=1)
            # From the upper half, since gaps and restarts pull the total down. Var χ² is 2 d.
            spread = np.mean((totals - totals.mean()).clip(0) ** 2) / (d + d**0.5)
            overlap[m:] = max(overlap[m], min(spread, d) * (spread > 1 + 3 * error))
            usual = ratios.mean() * (ratios.mean() > 1 + 2 * error / d**0.5)
        bar = max(usual, 1) * (1 + error / share**0.5 * (2 + 2 * np.log1p(d)) ** 0.5 / 2) ** 2
        own = np.where((ratios > bar) | (not pooled), ratios * (1 + error), usual)
        excess[m:] = np.maximum(excess[m], own)
        found.append(squares / excess[m])
    return Judged(excess, overlap, found)


def _quantile(count: float, cut: float, chance: Any) -> Any:
    """What a sum of so many ``max(χ² - cut, 0)`` passes, by saddlepoint. At 1 it is the mean."""
    x = np.arange(0.025, 50, 0.05)
    terms = np.maximum(x * x - cut, 0)
    tilts = 0.5 - 0.5 / (1 + np.r_[0, np.geomspace(1e-4, 200, 80)][:, None])
    weights = np.exp(tilts * terms - x * x / 2)
    mass = weights.sum(axis=1)
    mean, square = (weights @ terms**power / mass for power in (1, 2))
    exponent = count * (tilts[:, 0] * mean - np.log(mass / mass[0]))
    surprise = exponent + np.log1p(tilts[:, 0] * np.sqrt(2 * np.pi * count * (square - mean**2)))
    return count * np.interp(-np.log(chance), surprise, mean)
