"""Series whose second-order structure changes: Cho and Fryzlewicz (2015), sections 2.1 and 4."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator

from cpbackend.inputs.arguments import choice, generator, integer, number, require_memory

_N = 1024
_THREE_CHANGES = (341, 614, 838)
_FACTORS = 5


def second_order(model: str, p: int = 50, *, sparsity: float = 0.25, rng: Any = None) -> np.ndarray:
    """1024 rows of p series with mean zero, whose variances and correlations change.

    ======  =============  ====================================================================
    model   change points  what changes
    ======  =============  ====================================================================
    "M1.1"  341, 614, 838  The coefficients and scales of independent AR(1) series.
    "M1.2"  341, 614, 838  Which AR(1) series have correlated innovations.
    "M2.1"  341, 614, 838  The loadings on five AR(1) factors.
    "M2.2"  341, 614, 838  Which series of a factor model have correlated errors.
    "M3"    512            MA(2) becomes AR(1), with the same variance and first autocorrelation.
    "M4"    100            An AR(1) coefficient goes from about -0.65 to about 0.55.
    "A"     512            An AR(1) coefficient goes from 0.95 to 0.3.
    "B"     100            An AR(1) coefficient goes from 0.3 to -0.75.
    ======  =============  ====================================================================

    Parameters
    ----------
    model : str
        One of the names in the table.
    p : int
        The number of series.
    sparsity : float
        The paper's ϱ: ``floor(sparsity * p)`` series take part in each change, so 0 gives a
        sample without any. They are drawn afresh for each change of M1 and M2, and are the first
        columns otherwise. M1.2 and M2.2 change series two at a time.
    rng : int or numpy.random.Generator, optional
        By default the seed is 0.

    Returns
    -------
    numpy.ndarray, shape (1024, p)

    Notes
    -----
    The paper does not give M3's MA coefficients. Here the first is uniform on (-0.5, 0.5) and the
    second on (0.5, 1). In M1.2 and M2.2 each swap is of a correlated series with an uncorrelated
    one, since a swap of two uncorrelated series would change nothing.

    References
    ----------
    Cho and Fryzlewicz (2015), section 4 and examples (A) and (B) of section 2.1.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.sbs_mvts(cpb.simulate.second_order("M1.2", 20, sparsity=0.5)).changepoints
    array([342, 614, 839])
    """
    simulate = _MODELS[choice(model, "model", _MODELS)]
    p = integer(p, "p", 1)
    require_memory(4 * 8 * _N * p, f"A sample of {p} series", "Simulate fewer.")
    movers = int(round(number(sparsity, "sparsity", 0, 1) * p, 9))  # 0.29 * 100 falls short of 29
    return simulate(p, movers, generator(rng))


def _new_dynamics(p: int, movers: int, rng: Generator) -> np.ndarray:
    regimes = _redrawn(_dynamics(p, rng), movers, _dynamics, rng)
    coefficients, scales = np.moveaxis(_by_row(regimes, _THREE_CHANGES), -1, 0)
    return _autoregression(coefficients, 2 * scales * rng.standard_normal((_N, p)))


def _new_innovations(p: int, movers: int, rng: Generator) -> np.ndarray:
    coefficients, scales = _dynamics(p, rng).T
    return _autoregression(coefficients, scales * _half_correlated(p, movers // 2, rng))


def _factor_model(p: int, movers: int, rng: Generator, *, new_loadings: bool) -> np.ndarray:
    loadings = _redrawn(
        rng.uniform(0.5, 1.5, (p, _FACTORS)),
        movers if new_loadings else 0,
        lambda count, rng: rng.standard_normal((count, _FACTORS)),
        rng,
    )
    factors = np.split(_new_dynamics(_FACTORS, 0, rng), _THREE_CHANGES)
    common = np.concat([part @ matrix.T for part, matrix in zip(factors, loadings, strict=True)])
    return common + _half_correlated(p, 0 if new_loadings else movers // 2, rng)


def _hidden_from_finest_scale(p: int, movers: int, rng: Generator) -> np.ndarray:
    first, second = rng.uniform(-0.5, 0.5, movers), rng.uniform(0.5, 1, movers)
    variance = 1 + first**2 + second**2
    matched = first * (1 + second) / variance
    shocks = rng.standard_normal((_N, p))
    shocks[:, :movers] *= np.sqrt(variance * (1 - matched**2))
    X = _autoregression(np.concat([matched, rng.uniform(-0.5, 0.999, p - movers)]), shocks)
    early = rng.standard_normal((_N // 2 + 2, movers))
    X[: _N // 2, :movers] = early[2:] + first * early[1:-1] + second * early[:-2]
    return X


def _one_switch(
    p: int,
    movers: int,
    rng: Generator,
    *,
    point: int,
    before: tuple[float, float],
    after: tuple[float, float],
    others: tuple[float, float],
) -> np.ndarray:
    """AR(1) series, with coefficients drawn uniformly from the given ranges."""
    steady = rng.uniform(*others, p - movers)
    regimes = [np.concat([rng.uniform(*bounds, movers), steady]) for bounds in (before, after)]
    return _autoregression(_by_row(regimes, [point]), rng.standard_normal((_N, p)))


def _dynamics(count: int, rng: Generator) -> np.ndarray:
    """An AR(1) coefficient and a scale for each series: ``(count, 2)``."""
    return rng.uniform([-0.5, 0.5], [0.999, 2], (count, 2))


def _redrawn(
    first: np.ndarray, movers: int, draw: Callable[[int, Generator], np.ndarray], rng: Generator
) -> list[np.ndarray]:
    """Parameters for four segments, with ``movers`` rows drawn afresh at each change."""
    regimes = [first]
    for _ in _THREE_CHANGES:
        regimes.append(regimes[-1].copy())
        regimes[-1][rng.choice(len(first), movers, replace=False)] = draw(movers, rng)
    return regimes


def _half_correlated(p: int, swaps: int, rng: Generator) -> np.ndarray:
    """White noise of variance 4, half of it with correlations ``(-0.95) ** |j - l|``."""
    noise, half = 2 * rng.standard_normal((_N, p)), p // 2
    for j in range(1, half):
        noise[:, j] = -0.95 * noise[:, j - 1] + (1 - 0.95**2) ** 0.5 * noise[:, j]
    order = np.arange(p)
    for start, stop in pairwise([*_THREE_CHANGES, _N]):
        inside = rng.choice(np.flatnonzero(order < half), swaps, replace=False)
        outside = rng.choice(np.flatnonzero(order >= half), swaps, replace=False)
        order[inside], order[outside] = order[outside], order[inside]
        noise[start:stop] = noise[start:stop, order]
    return noise


def _by_row(regimes: Sequence[np.ndarray], points: Sequence[int]) -> np.ndarray:
    return np.repeat(regimes, np.diff([0, *points, _N]), axis=0)


def _autoregression(coefficients: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """``X[t] = coefficients[t] * X[t - 1] + shocks[t]``, stationary from the first row."""
    coefficients, X = np.broadcast_to(coefficients, shocks.shape), shocks.copy()
    X[0] /= np.sqrt(1 - coefficients[0] ** 2)
    for t in range(1, _N):
        X[t] += coefficients[t] * X[t - 1]
    return X


_MODELS: dict[str, Callable[[int, int, Generator], np.ndarray]] = {
    "M1.1": _new_dynamics,
    "M1.2": _new_innovations,
    "M2.1": partial(_factor_model, new_loadings=True),
    "M2.2": partial(_factor_model, new_loadings=False),
    "M3": _hidden_from_finest_scale,
    "M4": partial(
        _one_switch, point=100, before=(-0.79, -0.5), after=(0.5, 0.59), others=(-0.79, -0.5)
    ),
    "A": partial(_one_switch, point=512, before=(0.95, 0.95), after=(0.3, 0.3), others=(0.5, 0.99)),
    "B": partial(
        _one_switch, point=100, before=(0.3, 0.3), after=(-0.75, -0.75), others=(0.5, 0.99)
    ),
}
