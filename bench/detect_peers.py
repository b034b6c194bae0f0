"""ruptures and skchange at their best on the panels of `study_detect`.

Both assume noise of known scale, so each series is first divided by a robust estimate of it.
A peer returns its changes for each of several multiples of its penalty.
"""

from collections.abc import Callable, Sequence
from importlib.util import find_spec

import numpy as np
from scipy.stats import median_abs_deviation

Peer = Callable[[np.ndarray, Sequence[float]], list[np.ndarray]]

_MOST_CHANGES = 6


def _rescaled(Y: np.ndarray) -> np.ndarray:
    sigma = median_abs_deviation(np.diff(Y, axis=0), scale="normal") / np.sqrt(2)
    return (Y - np.median(Y, axis=0)) / sigma


def _ruptures(Y: np.ndarray, multiples: Sequence[float]) -> list[np.ndarray]:
    """Exact least squares, penalised by a bound on a chi-square with d degrees of freedom."""
    import ruptures

    (n, d), Z = Y.shape, _rescaled(Y)
    search = ruptures.KernelCPD("linear", min_size=2).fit(Z)
    fits = [search.predict(n_bkps=count)[:-1] for count in range(_MOST_CHANGES, 0, -1)] + [[]]
    rss = np.array([sum(len(p) * p.var(axis=0).sum() for p in np.split(Z, fit)) for fit in fits])
    penalty = (d + 2 * np.sqrt(d * np.log(n)) + 2 * np.log(n)) * np.array(list(map(len, fits)))
    return [np.array(fits[np.argmin(rss + multiple * penalty)]) for multiple in multiples]


def _skchange(Y: np.ndarray, multiples: Sequence[float]) -> list[np.ndarray]:
    """Seeded binary segmentation with the ESAC score, which adapts to sparse changes."""
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import ESACScore

    Z = _rescaled(Y)
    scores = (ESACScore(penalty_scale=multiple) for multiple in multiples)
    return [SeededBinarySegmentation(score).fit_predict(Z) for score in scores]


#: Each installed peer, and the multiples of its penalty to try.
PEERS: dict[str, tuple[Peer, Sequence[float]]] = {
    name: (peer, multiples)
    for name, peer, multiples in [
        ("ruptures", _ruptures, np.geomspace(0.1, 20, 47).round(2).tolist()),
        ("skchange", _skchange, [0.5, 1, 2, 4, 7, 12, 20, 35, 60]),
    ]
    if find_spec(name)
}


def _without_months(y: np.ndarray) -> np.ndarray:
    """A monthly series less the seasonal pattern of its steps, in units of its noise."""
    steps, months = np.diff(y), np.arange(len(y) - 1) % 12
    pattern = np.array([np.median(steps[months == month]) for month in range(12)])
    adjusted = np.cumsum([y[0], *(steps - (pattern - pattern.mean())[months])])
    return (adjusted / np.diff(adjusted).std() * np.sqrt(2))[:, None]


def _skchange_lines(y: np.ndarray) -> np.ndarray:
    from skchange.detectors import PELT
    from skchange.interval_scorers import LinearTrendCost

    return np.asarray(PELT(LinearTrendCost()).fit_predict(_without_months(y)))


def _skchange_calibrated(y: np.ndarray) -> np.ndarray:
    """Seeded binary segmentation, calibrated on blocks of the series itself."""
    from skchange.detectors import SeededBinarySegmentation
    from skchange.tuning import BlockBootstrapSampler, CalibratedDetectorFWER

    detector = CalibratedDetectorFWER(
        SeededBinarySegmentation(),
        sampler=BlockBootstrapSampler(),
        n_simulations=99,
        random_state=0,
    )
    adjusted = _without_months(y)
    return np.asarray(detector.fit(adjusted).predict(adjusted))


def _rbeast(y: np.ndarray) -> np.ndarray:
    """The changes of trend that are likelier than not."""
    import Rbeast

    quiet = {"quiet": True, "print_param": False, "print_progress": False}
    trend = Rbeast.beast(y, period=12, mcmc_seed=1, **quiet).trend
    return np.ravel(trend.cp)[np.ravel(trend.cpPr) > 0.5] - 1


#: Each installed peer that takes one raw monthly series, and is told its period.
RAW_PEERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    name: peer
    for package, name, peer in [
        ("skchange", "skchange, lines by PELT", _skchange_lines),
        ("skchange", "skchange, calibrated", _skchange_calibrated),
        ("Rbeast", "Rbeast", _rbeast),
    ]
    if find_spec(package)
}
