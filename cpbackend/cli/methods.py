"""The methods behind ``--method``."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import cpbackend as cpb
from cpbackend.backend import namespace
from cpbackend.capabilities import SUPPORTED
from cpbackend.cli.terminal import UsageError, flag
from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.selection import match_names
from cpbackend.result import Changes, Segmentation, segmentation


class Method(NamedTuple):
    name: str  #: that of its function in the library
    summary: str
    gaps: str = "interpolate"  #: what is done with missing values unless the user says
    #: Stands in for a function that does not take one panel and return a `Segmentation`.
    adapter: Callable[..., Segmentation] | None = None
    own: tuple[str, ...] = ()  #: flags that the adapter or `regression_columns` takes

    @property
    def flag(self) -> str:
        return "--each" if self is EACH else f"--method {self.name}"

    @property
    def streams(self) -> bool:
        return "stream" in SUPPORTED[self.name]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(getattr(cpb, self.name)).parameters)

    def takes(self, keyword: str) -> bool:
        return keyword in self.own or keyword in self.parameters

    def check(self, keywords: Collection[str], known: Collection[str]) -> None:
        """Refuse flags that would have no effect, and ask for those that have no default."""
        for keyword in keywords:
            if not self.takes(keyword):
                raise UsageError(
                    f"{self.flag} does not take {flag(keyword)}, which is for "
                    f"{', '.join(takers(keyword))}."
                )
        for keyword, parameter in self.parameters.items():
            if parameter.default is parameter.empty and keyword in set(known) - set(keywords):
                raise UsageError(f"--method {self.name} needs {flag(keyword)}.")
        if "alpha" in keywords and "fdr" in keywords:
            raise UsageError("--alpha and --fdr both set the level of the tests. Give only one.")
        if self.name == "group_fused_lasso" and ("lam" in keywords) == ("n_changes" in keywords):
            raise UsageError(f"--method {self.name} needs either --lam or --n-changes.")
        if self.name == "segment" and ("penalty" in keywords) == ("n_changes" in keywords):
            raise UsageError("--method segment needs --n-changes or --penalty, but not both.")

    def run(self, data: Any, keywords: dict[str, Any]) -> Segmentation:
        return (self.adapter or getattr(cpb, self.name))(data, **keywords)


def _changes_of_fit(data: LabelledPanel, **keywords: Any) -> Segmentation:
    """The places at which `tv_denoise` steps."""
    fit, panel = cpb.tv_denoise(data, **keywords), as_panel(data)
    xp = namespace(fit)
    (steps,) = xp.nonzero(xp.any(fit[1:, :] != fit[:-1, :], axis=1))
    return segmentation("tv_denoise", panel, Changes(steps + 1), valid=panel.check())


def regression_columns(
    panel: LabelledPanel, response: str | None, predictors: Sequence[str] | None
) -> LabelledPanel:
    """The response, then the predictors."""
    d = panel.values.shape[1]
    names = list(map(str, range(d) if panel.names is None else panel.names))
    target = match_names(names, [response], "response") if response else list(range(d))
    if len(target) != 1:
        raise UsageError("Name one column to explain with --response NAME.")
    others = [k for k in range(d) if k not in target]
    if predictors is not None:
        chosen = [] if predictors == ["none"] else match_names(names, predictors, "predictors")
        others = [k for k in chosen if k not in target]
    columns = target + others
    return LabelledPanel(panel.values[:, columns], panel.times, [names[k] for k in columns])


def regression_sides(data: LabelledPanel, intercept: bool) -> tuple[LabelledPanel, LabelledPanel]:
    """X and y, from the columns that `regression_columns` gives."""
    xp = namespace(data.values)
    y, X = data.values[:, :1], data.values[:, 1:]
    response, *names = data.names if data.names is not None else ()
    if intercept:
        X, names = xp.concat([xp.ones_like(y), X], axis=1), ["(intercept)", *names]
    if not names:
        raise UsageError("With --no-intercept there must be a predictor.")
    return LabelledPanel(X, data.times, names), LabelledPanel(y, data.times, [response])


def _regression(
    data: LabelledPanel, *, intercept: bool = True, algorithm: str | None = None, **keywords: Any
) -> Segmentation:
    if algorithm is not None:
        keywords["method"] = algorithm
    return cpb.regression_breaks(*regression_sides(data, intercept), **keywords)


METHODS = {
    method.name: method
    for method in (
        Method("detect", "how many changes in mean, where, and how sure (default)", gaps="skip"),
        Method("locate", "the one likeliest change in mean"),
        Method("segment", "the exact best fit of a --cost, by --n-changes or --penalty"),
        Method("group_fused_lasso", "a penalised fit, by --lam or --n-changes"),
        Method("group_fused_lars", "a quick, greedy fit with --n-changes"),
        Method("ls_tv", "total variation for one series, with --n-changes"),
        Method("tv_denoise", "the steps of the fit with penalty --lam", adapter=_changes_of_fit),
        Method("sbs", "changes in non-negative series, such as squared returns"),
        Method("sbs_mvts", "changes in volatility and correlation, from levels such as log prices"),
        Method(
            "regression_breaks",
            "changes in the coefficients that explain --response",
            gaps="drop-rows",
            adapter=_regression,
            own=("response", "predictors", "intercept", "algorithm"),
        ),
    )
}


EACH = Method("detect_each", "analyse every series on its own, and rank all changes", gaps="skip")


def takers(keyword: str) -> list[str]:
    """The methods that take a flag."""
    return [name for name, method in METHODS.items() if method.takes(keyword)] or [EACH.flag]
