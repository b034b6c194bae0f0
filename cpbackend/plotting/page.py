"""The figure: which charts a result calls for, stacked over one time axis."""

import io
import textwrap
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpbackend.backend import Array, to_numpy
from cpbackend.findings import Findings
from cpbackend.inputs.gate import Panel
from cpbackend.inputs.labelled import Labels
from cpbackend.plotting import charts
from cpbackend.plotting.overview import Overview
from cpbackend.plotting.style import MUTED, RED, SMALL, caption, lettering, name_axes, plain
from cpbackend.plotting.timeline import (
    MAX_LINES,
    label_changes,
    label_time,
    mark_changes,
    row_texts,
)
from cpbackend.tables import printable

#: Inches.
_WIDTH, _STRIP, _HEADER, _LINE = 9.6, 0.8, 0.62, 0.16
_MAX_COEFFICIENTS = 8
_STATISTICS = {
    "detect": "evidence, −log₁₀ p",
    "locate": "weighted CUSUM",
    "group_fused_lasso": "length of jump",
    "sbs": "aggregated CUSUM",
    "sbs_mvts": "aggregated CUSUM\nat the finest scale",
}


class _Chart(NamedTuple):
    label: str  #: for `Axes.get_label`
    name: str  #: for the margin
    inches: float
    draw: Callable[[Axes], None]


class _NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has set it up."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def draw(
    result: Findings,
    panel: Panel,
    view: Overview,
    fitted: np.ndarray | None,
    title: str | None,
    figure: Figure | None,
) -> Figure:
    times = result._times or panel.times
    stack = _charts(result, panel, view, fitted)
    key = _key(result, view, fitted is not None)
    footer = [line for text in (key, *result.notes) for line in textwrap.wrap(text, 160)]
    if figure is None:
        height = sum(chart.inches for chart in stack) + _HEADER + _LINE * len(footer) + 1.1
        figure = _NotebookFigure((_WIDTH, height), dpi=130)
    elif not isinstance(figure, Figure) or figure.axes:
        raise ValueError("figure must be an empty Matplotlib figure, such as pyplot.figure().")
    _frame(figure, _headline(view) if title is None else title, _byline(result, times), footer)

    heights = [chart.inches for chart in stack]
    column = figure.subplots(len(stack), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    points, intervals = view.bounds[1:-1], _host(result.intervals)
    for axes, chart in zip(column, stack, strict=True):
        axes.set_label(chart.label)
        plain(axes)
        name_axes(axes, chart.name)
        chart.draw(axes)
        mark_changes(axes, points, intervals, result.n, bold=axes is column[0])
        axes.tick_params(bottom=axes is column[-1])
    label_changes(column[0], points, _host(result.pvalues), result.n, times)
    label_time(column[-1], result.n, times)
    return figure


def _charts(
    result: Findings, panel: Panel, view: Overview, fitted: np.ndarray | None
) -> list[_Chart]:
    d, is_regression = len(view.order), result.coefficients is not None
    names = panel.names or (None if is_regression else result._names)

    def name(j: int) -> str:
        if names is not None:
            return caption(names[j])
        return f"panel {j}" if d > 1 else "response" if is_regression else "series"

    leaders = [
        _Chart(f"panel {j}", name(j), _STRIP, partial(_leader, view=view, values=y, fitted=fitted))
        for j, y in zip(view.order, view.leaders.T, strict=False)
    ]
    if d == 1 and leaders:
        main = leaders.pop()._replace(inches=2.4)
    else:
        inches = 3.4 if d > charts.MAX_NAMED else max(1.5, 0.19 * d)
        main = _Chart("heat map", "", inches, partial(charts.heat_map, view=view, name=name))
    evidence = []
    if view.statistic is not None:
        meaning, least_top = _STATISTICS.get(result.method, "statistic"), 0.0
        if result.statistic is None:
            meaning = "fall in RSS with the\nnearest change here"
        elif result.method == "detect":
            least_top = 2.0  # or the ripples of no evidence would look like peaks
        curve = partial(charts.statistic, values=view.statistic, least_top=least_top)
        evidence = [_Chart("statistic", meaning, 1.0, curve)]
    return [main, *evidence, *leaders, *_coefficients(result, view.bounds)]


def _leader(axes: Axes, view: Overview, values: np.ndarray, fitted: np.ndarray | None) -> None:
    charts.series(axes, values)
    if fitted is not None:
        charts.series(axes, fitted, RED, "fit")
    else:
        (charts.fitted_spreads if view.of_steps else charts.fitted_means)(axes, values, view.bounds)


def _coefficients(result: Findings, bounds: np.ndarray) -> list[_Chart]:
    """A chart for each coefficient or, of many, for those that range over the most errors."""
    if result.coefficients is None:
        return []
    count = len(bounds) - 1
    values, errors = to_numpy(result.coefficients)[:count], _host(result.standard_errors)
    moved = np.ptp(values, axis=0)
    if errors is not None:
        errors = errors[:count]
        moved = moved / np.maximum(errors.mean(axis=0), 1e-30)
    return [
        _Chart(
            f"coefficient {j}",
            "coefficient of\n" + (caption(result._names[j]) if result._names else f"column {j}"),
            _STRIP,
            partial(
                charts.coefficient,
                values=values[:, j],
                errors=None if errors is None else errors[:, j],
                bounds=bounds,
            ),
        )
        for j in np.sort(np.argsort(-moved, kind="stable")[:_MAX_COEFFICIENTS])
    ]


def _frame(figure: Figure, title: str, byline: str, footer: list[str]) -> None:
    """Write above and below the charts, and leave them the rest."""
    width, height = figure.get_size_inches()
    left, bottom = 0.16 / width, (_LINE * len(footer) + 0.1) / height
    figure.set_facecolor("white")
    heading = lettering(size=13)
    figure.text(
        left,
        1 - 0.14 / height,
        printable(str(title)),
        gid="title",
        weight="bold",
        va="top",
        **heading,
    )
    figure.text(left, 1 - 0.41 / height, byline, va="top", **lettering(MUTED, 9))
    figure.text(left, 0.1 / height, "\n".join(footer), va="bottom", **lettering(MUTED, SMALL - 1))
    rect = (left / 2, bottom, 1 - left, 1 - bottom - _HEADER / height)
    figure.set_layout_engine("constrained", rect=rect, h_pad=0.05, hspace=0)


def _headline(view: Overview) -> str:
    count, d = len(view.bounds) - 2, len(view.order)
    changes = {0: "No change", 1: "1 change"}.get(count, f"{count:,} changes")
    return changes if d == 1 else f"{changes} in {d:,} panels"


def _byline(result: Findings, times: Labels | None) -> str:
    parts = [result.method, f"{result.n:,} time points"]
    if times is not None:
        parts.append(" to ".join(row_texts(np.array([0, result.n - 1]), times)))
    return "  ·  ".join(parts)


def _key(result: Findings, view: Overview, has_fit: bool) -> str:
    parts = []
    if view.is_ranked:
        parts.append("Black: a change, dated by the first row after it.")
        if result.intervals is not None and len(view.bounds) - 2 <= MAX_LINES:
            parts.append("Amber: its 95% interval.")
    if view.leaders.size:
        fit = "the fitted values" if has_fit else "the mean of each segment"
        if view.of_steps:
            fit = "±2 s.d. of the steps from row to row, in each segment"
        parts.append(f"Red line: {fit}.")
    if result.standard_errors is not None:
        parts.append("Red band: ±2 standard errors.")
    if len(view.order) > 1 and np.isnan(view.heat[:, int(view.of_steps) :]).any():
        parts.append("Grey: missing.")
    if view.is_pooled and view.is_ranked and not view.of_steps:
        parts.append("Aligning signs leaves a faint step even in pure noise.")
    return "  ".join(parts)


def _host(array: Array | None) -> np.ndarray | None:
    return None if array is None else to_numpy(array)
