"""One typical call of each function in `capabilities.SUPPORTED`, as a function of one array.

The tests of the declared features run these, and `compile_a100` compiles them.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

import cpbackend as cpb


def steps(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """A panel with two clear changes, at places that vary."""
    changes = [n // 3 + int(rng.integers(3)), 2 * n // 3 + int(rng.integers(3))]
    segment = np.searchsorted(changes, np.arange(n), side="right")
    return rng.normal(size=(n, d)) + 2 * rng.normal(size=(3, d))[segment]


def series(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return rng.normal(size=n) + 8.0 * (np.arange(n) >= n // 3 + rng.integers(3))


def increasing(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return np.cumsum(rng.uniform(0.1, 1, n))


def covariance(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return np.cov(rng.normal(size=(n, 2 * n)))


def bursts(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """Two series whose variance jumps, long enough for wavelets."""
    return rng.normal(size=(8 * n, 2)) * np.where(np.arange(8 * n) < 4 * n, 1, 6)[:, None]


def regression(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """The response, then two regressors."""
    X = rng.normal(size=(4 * n, 2))
    slope = np.where(np.arange(4 * n) < 2 * n, 2, -2)
    return np.column_stack([slope * X[:, 0] + X[:, 1] + rng.normal(size=4 * n) / 4, X])


class Call(NamedTuple):
    run: Callable[[Any], Any]
    #: The attributes of the result to compare; none if it is an array.
    fields: tuple[str, ...] = ()
    #: Makes an input, from a generator and the size of a panel.
    data: Callable[[np.random.Generator, int, int], np.ndarray] = steps

    def answer(self, x: Any) -> tuple[Any, ...]:
        result = self.run(x)
        return tuple(attrgetter(field)(result) for field in self.fields) or (result,)


def _fit(*more: str) -> tuple[str, ...]:
    return ("is_change", *more)


CALLS = {
    "cusum": Call(cpb.cusum),
    "panel_cusums": Call(cpb.panel_cusums),
    "covariance": Call(cpb.covariance),
    "summarize": Call(cpb.summarize, ("gram", "n_panels")),
    "locate": Call(cpb.locate, _fit("statistic")),
    "detect": Call(cpb.detect, _fit()),
    "detect_each": Call(cpb.detect_each, _fit(), lambda rng, n, d: 2 * steps(rng, n, 4)),
    "segment": Call(lambda Y: cpb.segment(Y, 2), _fit("rss")),
    "tv_denoise": Call(lambda Y: cpb.tv_denoise(Y, 100.0)),
    "lambda_max": Call(cpb.lambda_max),
    "group_fused_lasso": Call(lambda Y: cpb.group_fused_lasso(Y, 100.0), _fit("rss")),
    "group_fused_lasso_path": Call(
        lambda Y: cpb.group_fused_lasso_path(Y, [200.0, 100.0])[-1], _fit("rss")
    ),
    "group_fused_lars": Call(lambda Y: cpb.group_fused_lars(Y, 2), _fit()),
    "ls_tv": Call(lambda y: cpb.ls_tv(y, 1, candidates=3), _fit(), series),
    "sbs": Call(cpb.sbs, _fit(), lambda *size: bursts(*size) ** 2),
    "sbs_mvts": Call(cpb.sbs_mvts, _fit(), bursts),
    "regression_breaks": Call(
        lambda Z: cpb.regression_breaks(Z[:, 1:], Z[:, 0], alpha=0.001),
        _fit("coefficients"),
        regression,
    ),
    "panel_breaks": Call(
        lambda Y: cpb.panel_breaks(
            np.cos(np.arange(Y.shape[0])), Y, intercepts="changing", n_changes=2
        ),
        _fit("coefficients", "standard_errors", "statistics"),
    ),
    "regression_cusum_test": Call(
        lambda Z: cpb.regression_cusum_test(Z[:, 1:], Z[:, 0]), ("statistic",), regression
    ),
    "weights.estimate": Call(cpb.weights.estimate),
    "weights.exact": Call(cpb.weights.exact, data=covariance),
    "weights.convex": Call(cpb.weights.convex, data=increasing),
    "functional.quadrature": Call(cpb.functional.quadrature, data=increasing),
    "functional.panel": Call(lambda Y: cpb.functional.panel(Y, np.full(Y.shape[-1], 0.5))),
    "functional.mix": Call(lambda Y: cpb.functional.mix(Y, Y[..., :2])),
    "functional.scores": Call(lambda Y: cpb.functional.scores(Y, 2)),
}
