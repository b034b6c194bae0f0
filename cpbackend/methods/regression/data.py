"""From the user's X and y to checked data, and from a fitted model back to a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from cpbackend.backend import (
    Array,
    arange,
    compiled,
    engine,
    is_traced,
    like,
    namespace,
    stop_gradient,
    to_numpy,
    widen,
)
from cpbackend.backend.small import SMALL, suits_host
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.methods.regression.sample import Sample
from cpbackend.methods.regression.segment_models import Model
from cpbackend.methods.regression.split_tests import Verdict
from cpbackend.result import NO_CHANGE, Changes, Flag, Segmentation, segmentation

UNIDENTIFIED = Flag(
    "unidentified",
    "Some standard errors are NaN: in a segment, predictors are collinear or rows are too few. "
    "The coefficients there are one of many that fit equally well.",
)

_OUT_OF_RANGE = (
    "y is too {}, or X too {}, for the RSS and the coefficients to be held in float{}. "
    "Rescale them."
)


@dataclass(frozen=True)
class Regression:
    """Predictors and a response that agree in length, labels and library."""

    X: Panel  #: with the time labels of either, and the dtype of both
    y: Panel
    series: Array  #: ``[X y].T``, each series divided by its entry of ``units``
    units: Array  #: on the host
    eps: float

    def windows(self, margin: int) -> Sample:
        return Sample(self.series, eps=self.eps, margin=margin)

    def require_rows(self, count: int, reason: str) -> None:
        if self.X.n < count:
            hint = " Rows are time; should X be transposed?" if self.X.d > self.X.n else ""
            raise ValueError(
                f"X and y are too short: they have {self.X.n} rows and need at least {count}, "
                f"{reason}.{hint}"
            )

    def result(
        self,
        method: str,
        points: Sequence[int],
        verdicts: Sequence[Verdict] | None,
        model: Model,
        flags: dict[Flag, bool],
        *,
        converged: bool | None = None,
        statistic: Array = None,
    ) -> Segmentation:
        """The result, in the user's units and on the device of X."""
        prototype = self.X.prototype
        xp = namespace(prototype)
        rss = model.rss * self.units[-1] * self.units[-1]
        ratios = self.units[-1] / self.units[:-1]
        coefficients, errors = model.coefficients * ratios, model.standard_errors * ratios
        limits = xp.finfo(prototype.dtype)
        largest = float(limits.max)
        if not (rss <= largest and abs(coefficients).max() <= largest):
            raise ValueError(_OUT_OF_RANGE.format("large", "small", limits.bits))
        if min(self.units[-1] ** 2, ratios.min()) < float(limits.smallest_normal):
            raise ValueError(_OUT_OF_RANGE.format("small", "large", limits.bits))

        def slots(values: Sequence[float], dtype: Any = None) -> Array:
            return like(list(values) or [NO_CHANGE], prototype, dtype)  # a result has a slot

        changes = Changes(slots(points, arange(0, 1, prototype).dtype))
        if verdicts is not None:
            statistics = slots([min(v.statistic, largest) for v in verdicts])
            changes = replace(
                changes, statistics=statistics, pvalues=slots([v.pvalue for v in verdicts])
            )
        flags = {**flags, UNIDENTIFIED: bool(namespace(errors).isnan(errors).any())}
        return segmentation(
            method,
            self.X,
            changes,
            valid=like(True, prototype, xp.bool),
            flags={flag: like(raised, prototype, xp.bool) for flag, raised in flags.items()},
            rss=like(float(rss), prototype),
            coefficients=like(coefficients, prototype),
            standard_errors=like(errors, prototype),
            converged=None if converged is None else like(converged, prototype, xp.bool),
            statistic=None if statistic is None else like(statistic, prototype),
        )


def as_regression(X: Any, y: Any) -> Regression:
    """Check X, ``(n, q)`` or ``(n,)``, against y, ``(n,)`` or ``(n, 1)``."""
    predictors, response = as_panel(X, name="X", min_rows=1), as_panel(y, name="y", min_rows=1)
    _check_shapes(predictors, response)
    _check_times(predictors, response)
    if engine(predictors.values) is not engine(response.values):
        raise TypeError(
            "X and y are in different array libraries. Move both to one with cpbackend.asarray."
        )
    if is_traced((predictors.values, response.values)):
        raise TypeError(
            "X and y cannot be traced, because the data steer the search for changes. "
            "Call this outside jit, vmap and grad; it compiles its own steps."
        )

    xp = namespace(predictors.values)
    values = like(response.values, predictors.values, response.values.dtype)
    arrays, runner = stop_gradient([predictors.values, values]), engine(values)
    size = predictors.n * (predictors.d + 1)
    if suits_host(arrays, size) or (runner.compiles_shapes and size <= SMALL):
        arrays = [to_numpy(x) for x in arrays]  # the host is done before a device would have begun
    series, units = _scaled_series(*arrays)
    units = to_numpy(units).astype(float)
    if not namespace(units).isfinite(units).all():
        predictors.check()
        response.check()
    coarse, fine = sorted((predictors.values, values), key=lambda x: xp.finfo(x.dtype).bits)
    times = response.times if predictors.times is None else predictors.times
    predictors = replace(predictors, prototype=fine, times=times)
    return Regression(predictors, response, series, units, float(xp.finfo(coarse.dtype).eps))


@compiled
def _scaled_series(X: Array, y: Array) -> tuple[Array, Array]:
    """``[X y].T`` with no entry beyond one, and each series' unit, which a bad value spoils."""
    xp = namespace(X)
    series = xp.stack([widen(x[:, j]) for x in (X, y) for j in range(x.shape[1])])
    units = xp.max(xp.abs(series), axis=1) + xp.sum(series * 0, axis=1)
    units = xp.where(units == 0, 1.0, units)
    return series / units[:, None], units


def _check_shapes(X: Panel, y: Panel) -> None:
    for panel in (X, y):
        if panel.batch:
            raise ValueError(
                f"{panel.name} has shape {tuple(panel.values.shape)}, but a regression takes no "
                "batch. Pass X as (n, q) and y as (n,), one problem at a time."
            )
    if y.d != 1:
        raise ValueError(
            f"y must be one column, not {y.d}. The predictors X come first, then the response y."
        )
    if X.n != y.n:
        hint = " Should X be transposed?" if X.d == y.n else ""
        raise ValueError(f"X has {X.n} rows but y has {y.n}. Pass one row for each time.{hint}")


def _check_times(X: Panel, y: Panel) -> None:
    if X.times is None or y.times is None or X.times == y.times:
        return
    for row in range(X.n):
        if X.times[row] != y.times[row]:
            raise ValueError(
                f"X and y have different time labels: row {row} is {X.times[row]!r} in X and "
                f"{y.times[row]!r} in y. Align them, or pass one as a bare array."
            )
