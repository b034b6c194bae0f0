"""The covariance over time, estimated across panels: Torgovitski (2015), section 2.2.4."""

from cpbackend.backend import Array, arange, compiled, namespace
from cpbackend.stats.noise import banded_autocovariance, gram_distances, lag_count
from cpbackend.stats.summary import Summary, double_centred


@compiled
def sample_covariance(summary: Summary, *, window: tuple[int, int], center: bool) -> Array:
    """(2.33) on the rows of ``window``, with each panel first centred there if ``center``."""
    levels, gram, d = summary._levels, summary.gram, summary.n_panels[..., None, None]
    assert levels is not None
    rows = slice(*window)
    # The Gram matrix of Y less its first row, to which the level moments refer.
    first = gram[..., :1] - gram[..., :1, :1] / 2
    drift = levels.drift[..., None]
    scatter = gram - (first + first.mT) - d * (drift * drift.mT)
    if center:
        return double_centred(scatter[..., rows, rows]) / (d - 1)
    cross = (levels.cross + levels.scatter / 2)[..., None]
    return (scatter + (cross + cross.mT))[..., rows, rows] / (d - 1)


@compiled
def banded(sample: Array, *, n: int, bandwidth: int | None) -> Array:
    """The n x n Toeplitz matrix (2.35) of the mean diagonals (2.34) of ``sample``."""
    xp = namespace(sample)
    lags = lag_count(sample.shape[-1]) if bandwidth is None else bandwidth + 1
    diagonals = (xp.linalg.diagonal(sample, offset=lag) for lag in range(lags))
    means = xp.stack([xp.mean(diagonal, axis=-1) for diagonal in diagonals], axis=-1)
    if bandwidth is None:
        dependence = banded_autocovariance(gram_distances(sample, lags=lags))
        means = xp.where((dependence != 0) | (arange(0, lags, sample) == 0), means, 0.0)
    time = arange(0, n, sample)
    lag = xp.abs(time - time[:, None])
    spread = xp.take(means, xp.reshape(xp.where(lag < lags, lag, 0), (-1,)), axis=-1)
    return xp.where(lag < lags, xp.reshape(spread, (*means.shape[:-1], n, n)), 0.0)
