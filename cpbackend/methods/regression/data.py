"""From the user's X and y to checked data, and from a fitted model back to a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

from cpbackend.backend import (
    Array,
    arange,
    compiled,
    engine,
    is_traced,
    like,
    namespace,
    replaced,
    stop_gradient,
    to_numpy,
    tree_map,
    widen,
)
from cpbackend.backend.small import SMALL, suits_host
from cpbackend.backend.types import Tree
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.labelled import Labels
from cpbackend.inputs.predictors import common_labels, is_stacked
from cpbackend.methods.regression.design import Design, Fit
from cpbackend.methods.regression.inference import Noise
from cpbackend.methods.regression.noise import looks_white
from cpbackend.methods.regression.sample import Sample
from cpbackend.methods.regression.segment_models import Model
from cpbackend.result import Changes, Flag, Segmentation, segmentation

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
    series: Array  #: ``[X y].T``, each series divided by its entry of ``units``
    units: Array  #: on the host
    eps: float
    fixed: Sequence[int]  #: the columns of X whose coefficients do not change

    @cached_property
    def changing(self) -> list[int]:
        return [j for j in range(self.X.d) if j not in self.fixed]

    @cached_property
    def design(self) -> Design:
        """The data on the host, in float64."""
        columns = to_numpy(self.series).astype(float, copy=False).T[None]
        xp, Y = namespace(columns), columns[..., -1:]
        rounding = max((16 * self.eps) ** 2 * xp.sum(Y**2), xp.float64(1e-100))
        parts = columns[..., self.fixed], columns[..., self.changing], None
        return Design(Y, xp.ones_like(Y), *parts, xp.float64(1), rounding, self.eps)

    def segments(self, points: Sequence[int]) -> list[Fit]:
        return [self.design.between(*ends) for ends in pairwise([0, *points, self.X.n])]

    def noise(self, asked: Noise, fits: Sequence[Fit]) -> Noise:
        """For "auto", what the residuals of some consecutive fits call for."""
        if asked.kind != "auto":
            return asked
        residuals = namespace(self.units).concat([fit.residuals for fit in fits], axis=1)
        is_exact = (residuals**2).sum() <= self.design.rounding
        is_white = is_exact or looks_white(residuals, Fit(self.design, []).spans[0].basis)
        return Noise("white" if is_white else "robust", is_checked=True)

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
        changes: Changes,
        model: Model,
        noise: Noise,
        flags: dict[Flag, bool],
        **details: Any,
    ) -> Segmentation:
        """The result, in the user's units and on the device of X."""
        xp, host = namespace(self.X.prototype), namespace(self.units)
        rss, ratios = model.rss * self.units[-1] * self.units[-1], self.units[-1] / self.units[:-1]
        order = host.argsort([*self.changing, *self.fixed])
        levels, errors = (x[:, order] * ratios for x in (model.coefficients, model.standard_errors))
        limits = xp.finfo(self.X.prototype.dtype)
        if not (rss <= float(limits.max) and abs(levels).max() <= float(limits.max)):
            raise ValueError(_OUT_OF_RANGE.format("large", "small", limits.bits))
        if min(self.units[-1] ** 2, ratios.min()) < float(limits.smallest_normal):
            raise ValueError(_OUT_OF_RANGE.format("small", "large", limits.bits))
        flags = {**flags, UNIDENTIFIED: host.isnan(errors).any()}
        details |= {"rss": rss, "coefficients": levels, "standard_errors": errors}
        changes, flags, details = beside(self.X, (changes, flags, details | {"valid": True}))
        result = segmentation(method, self.X, changes, flags=flags, **details)
        return replaced(result, noise=noise.kind)


def beside(panel: Panel, tree: Tree) -> Tree:
    """Numbers and arrays of any library on the device of a panel, and floats in its dtype."""
    home, xp = panel.prototype, namespace(panel.prototype)
    largest = float(xp.finfo(home.dtype).max)

    def move(x: Array) -> Array:
        if isinstance(x, bool) or namespace(x).isdtype(x.dtype, "bool"):
            return like(x, home, xp.bool)
        if namespace(x).isdtype(x.dtype, "integral"):
            return like(x, arange(0, 0, home))
        return like(namespace(x).minimum(x, largest), home)  # an exact fit's statistic is vast

    return tree_map(move, tree)


def as_regression(X: Any, y: Any, fixed: Any = None) -> Regression:
    """Check X, ``(n, q)`` or ``(n,)``, against y, ``(n,)`` or ``(n, 1)``."""
    predictors, response = as_panel(X, name="X", min_rows=1), as_panel(y, name="y", min_rows=1)
    if is_stacked(X, predictors) or is_stacked(y, response):
        raise ValueError(
            "X and y have a row for each series and time, so they hold a panel of regressions. "
            "Call panel_breaks, or pick one series."
        )
    if response.d != 1 and not response.batch:
        raise ValueError(
            f"y must be one column, not {response.d}. The predictors X come first, then the "
            "response y. For a panel of responses, call panel_breaks."
        )
    _check_pair(predictors, response)
    predictors, held = _with_fixed(predictors, response, fixed)
    if is_traced((predictors.values, response.values)):
        raise TypeError(
            "X and y cannot be traced, because the data steer the search for changes. "
            "Call this outside jit, vmap and grad; it compiles its own steps."
        )

    xp = namespace(predictors.values)
    values = like(response.values, predictors.values, response.values.dtype)
    arrays, runner = stop_gradient([predictors.values, values]), engine(values)
    size = predictors.n * (predictors.d + 1)
    if suits_host(arrays, size) or (runner.compiles and size <= SMALL):
        arrays = [to_numpy(x) for x in arrays]  # the host is done before a device would have begun
    series, units = _scaled_series(*arrays)
    units = to_numpy(units).astype(float)
    if not namespace(units).isfinite(units).all():
        predictors.check()
        response.check()
    coarse, fine = sorted((predictors.values, values), key=lambda x: xp.finfo(x.dtype).bits)
    times = common_labels("time labels", "row", X=predictors.times, y=response.times)
    predictors = replace(predictors, prototype=fine, times=times)
    return Regression(predictors, series, units, float(xp.finfo(coarse.dtype).eps), held)


def _with_fixed(X: Panel, y: Panel, fixed: Any) -> tuple[Panel, list[int]]:
    """All the predictors, and the columns that ``fixed`` adds to X or picks from it."""
    fixed = [] if fixed is None else [fixed] if isinstance(fixed, str | Integral) else fixed
    if isinstance(fixed, list | tuple) and len(fixed) < X.n:
        names = [] if X.names is None else X.names.array.tolist()
        known = [*names, *range(X.d)]  # True equals 1, so a mask would pick the wrong columns
        if unknown := [x for x in fixed if x not in known or str(x) in ("True", "False")]:
            raise ValueError(
                f"fixed must be an array of {X.n} rows, or list columns of X by name or number, "
                f"but holds {unknown[0]!r}."
            )
        held = sorted({names.index(x) if x in names else int(x) for x in fixed})
        if len(held) == X.d:
            raise ValueError("fixed holds every predictor, so no coefficient can change.")
        return X, held
    more = as_panel(fixed, name="fixed", min_rows=1)
    _check_pair(more, y)
    more.check()
    times = common_labels("time labels", "row", X=X.times, fixed=more.times, y=y.times)
    names = [
        f"{part.name} {j}" if part.names is None else part.names[j]
        for part in (X, more)
        for j in range(part.d)
    ]
    values = namespace(X.values).concat([X.values, like(more.values, X.values)], axis=1)
    whole = replace(X, values=values, d=len(names), times=times, names=Labels(names))
    return whole, list(range(X.d, whole.d))


@compiled
def _scaled_series(X: Array, y: Array) -> tuple[Array, Array]:
    """``[X y].T`` with no entry beyond one, and each series' unit, which a bad value spoils."""
    xp = namespace(X)
    series = xp.stack([widen(x[:, j]) for x in (X, y) for j in range(x.shape[1])])
    units = xp.max(xp.abs(series), axis=1) + xp.sum(series * 0, axis=1)
    units = xp.where(units == 0, 1.0, units)
    return series / units[:, None], units


def _check_pair(X: Panel, y: Panel) -> None:
    for panel in (X, y):
        if panel.batch:
            raise ValueError(
                f"{panel.name} has shape {tuple(panel.values.shape)}, but a regression takes no "
                "batch. Pass X as (n, q) and y as (n,), or call panel_breaks."
            )
    if X.n != y.n:
        hint = f" Should {X.name} be transposed?" if X.d == y.n else ""
        raise ValueError(
            f"{X.name} has {X.n} rows but y has {y.n}. Pass one row for each time.{hint}"
        )
    if engine(X.values) is not engine(y.values):
        raise TypeError(
            f"{X.name} and y are in different array libraries. Move both to one with "
            "cpbackend.asarray."
        )
