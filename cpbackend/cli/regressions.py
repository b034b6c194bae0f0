"""From the columns of a file to the two sides of a regression, or of a panel of them."""

from collections.abc import Sequence
from typing import Any

import cpbackend as cpb
from cpbackend.backend import namespace
from cpbackend.cli.terminal import UsageError
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.selection import match_names
from cpbackend.result import Segmentation

#: A long table with several columns of values gives names such as "Ohio: sales".
_JOINT = ": "


def _names(panel: LabelledPanel) -> list[str]:
    return list(map(str, range(panel.values.shape[1]) if panel.names is None else panel.names))


def series_with(panel: LabelledPanel, variable: str) -> dict[str, int]:
    """The column of a variable for each series of a long table."""
    parts = (name.rpartition(_JOINT) for name in _names(panel))
    return {series: k for k, (series, _, own) in enumerate(parts) if series and own == variable}


def with_roles(
    panel: LabelledPanel, response: str | None, predictors: Sequence[str] | None, *, long: bool
) -> LabelledPanel:
    """The columns of the response, then those of the predictors."""
    names = _names(panel)
    if long and not all(_JOINT in name for name in names):
        raise UsageError(
            "--method panel_breaks needs a long table: a row for each series and time, and columns "
            "for --response and --predictors. See --panel and --value."
        )
    roles = [name.rpartition(_JOINT)[2] for name in names] if long else names
    variables = list(dict.fromkeys(roles))
    every = list(range(len(variables)))
    target = match_names(variables, [response], "response") if response else every
    if len(target) != 1:
        raise UsageError("Name one column to explain with --response NAME.")
    if predictors is not None:
        every = [] if predictors == ["none"] else match_names(variables, predictors, "predictors")
    rank = {variables[k]: place for place, k in enumerate(dict.fromkeys(target + every))}
    columns = sorted(
        (k for k, role in enumerate(roles) if role in rank), key=lambda k: rank[roles[k]]
    )
    return LabelledPanel(panel.values[:, columns], panel.times, [names[k] for k in columns])


def regression_sides(data: LabelledPanel, intercept: bool) -> tuple[LabelledPanel, LabelledPanel]:
    """X and y, from the columns that `with_roles` gives."""
    xp = namespace(data.values)
    y, X = data.values[:, :1], data.values[:, 1:]
    response, *names = _names(data)
    if intercept:
        X, names = xp.concat([xp.ones_like(y), X], axis=1), ["(intercept)", *names]
    if not names:
        raise UsageError("With --no-intercept there must be a predictor.")
    return LabelledPanel(X, data.times, names), LabelledPanel(y, data.times, [response])


def panel_sides(data: LabelledPanel) -> tuple[dict[str, LabelledPanel], LabelledPanel]:
    """X and Y likewise, for the series that have values of every variable."""
    variables = dict.fromkeys(name.rpartition(_JOINT)[2] for name in _names(data))
    columns = [series_with(data, variable) for variable in variables]
    series = [name for name in columns[0] if all(name in own for own in columns)]
    Y, *X = (
        LabelledPanel(data.values[:, [own[s] for s in series]], data.times, series)
        for own in columns
    )
    return dict(zip(list(variables)[1:], X, strict=True)), Y


def one(
    data: LabelledPanel, *, intercept: bool = True, algorithm: str | None = None, **keywords: Any
) -> Segmentation:
    X, y = regression_sides(data, intercept)
    if "fixed" in keywords:
        keywords["fixed"] = match_names(_names(X), keywords["fixed"], "fixed")
    if algorithm is not None or keywords.keys() & {"n_changes", "fixed"}:
        keywords["method"] = algorithm or "exact"
    return cpb.regression_breaks(X, y, **keywords)


def many(data: LabelledPanel, *, intercepts: str = "fixed", **keywords: Any) -> Segmentation:
    how = None if intercepts == "none" else intercepts
    return cpb.panel_breaks(*panel_sides(data), intercepts=how, **keywords)
