"""The methods behind ``--method``."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cpbackend as cpb
from cpbackend.backend import namespace
from cpbackend.capabilities import SUPPORTED
from cpbackend.cli import regressions
from cpbackend.cli.terminal import UsageError, flag
from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.result import Changes, Segmentation, segmentation


class Method(NamedTuple):
    name: str  #: that of its function in the library
    summary: str
    gaps: str = "interpolate"  #: what is done with missing values unless the user says
    #: Stands in for a function that does not take one panel and return a `Segmentation`.
    adapter: Callable[..., Segmentation] | None = None
    own: tuple[str, ...] = ()  #: flags that the adapter or `with_roles` takes

    @property
    def flag(self) -> str:
        return "--each" if self is EACH else f"--method {self.name}"

    @property
    def streams(self) -> bool:
        return "stream" in SUPPORTED[self.name] and "response" not in self.own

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
            adapter=regressions.one,
            own=("response", "predictors", "intercept", "algorithm"),
        ),
        Method(
            "panel_breaks",
            "the same for all the series of a long table at once",
            gaps="skip",
            adapter=regressions.many,
            own=("response", "predictors"),
        ),
    )
}


EACH = Method("detect_each", "analyse every series on its own, and rank all changes", gaps="skip")


def takers(keyword: str) -> list[str]:
    """The methods that take a flag."""
    return [name for name, method in METHODS.items() if method.takes(keyword)] or [EACH.flag]
