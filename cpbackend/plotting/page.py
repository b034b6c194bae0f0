"""The figure: which charts a result calls for, stacked over one time axis."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpbackend.backend import Array, to_numpy
from cpbackend.findings import Findings
from cpbackend.inputs.gate import Panel
from cpbackend.plotting import charts, wording
from cpbackend.plotting.overview import Overview
from cpbackend.plotting.strips import Strip, draw_strip, strips_of
from cpbackend.plotting.style import (
    MUTED,
    RED,
    SMALL,
    caption,
    captions,
    confine,
    lettering,
    long_captions,
    name_axes,
    plain,
)
from cpbackend.plotting.timeline import (
    label_changes,
    label_time,
    mark_changes,
    mark_durations,
    mark_shocks,
    mark_turns,
)
from cpbackend.tables import printable, turn_rows
from cpbackend.tables.coefficients import coefficient_paths

#: Inches.
_WIDTH, _STRIP, _HEADER, _HEADING, _LINE = 9.6, 0.9, 0.62, 0.26, 0.15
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
    transform: str | None,
    figure: Figure | None,
) -> Figure:
    times = result._times or panel.times
    strips = strips_of(result, view, fitted)
    stack = _charts(result, panel, view, strips)
    heights = [chart.inches for chart in stack]
    figure = framed(
        figure,
        sum(heights),
        title,
        wording.headline(result, view, transform),
        wording.caveats(result),
        wording.byline(result, times),
        wording.footer(result, view, strips, fitted is not None, times),
    )
    column = figure.subplots(len(stack), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    points, intervals = view.bounds[1:-1], _host(result.intervals)
    kinds, durations, turns = result.kinds, _host(result.durations), np.array(turn_rows(result))
    for axes, chart in zip(column, stack, strict=True):
        axes.set_label(chart.label)
        plain(axes, ticks=6 if chart.inches > 2 else 3)
        name_axes(axes, chart.name)
        chart.draw(axes)
        mark_changes(axes, points, kinds, intervals, result.n, bold=axes is column[0])
        mark_durations(axes, points, durations)
        mark_turns(axes, turns, result.n, times, bold=axes is column[0])
        axes.tick_params(bottom=axes is column[-1])
    shocks, pvalues = view.shading.shocks, _host(result.pvalues)
    mark_shocks(column[0], shocks, result.n)
    if kinds and durations is not None:
        kinds = np.where(durations > 1, "gradual", kinds).tolist()
    label_changes(column[0], points, kinds, pvalues, shocks, result.n, times)
    label_time(column[-1], result.n, times)
    return figure


def framed(
    figure: Figure | None,
    inches: float,
    title: str | None,
    headline: str,
    caveats: list[str],
    byline: list[str],
    paragraphs: list[str],
) -> Figure:
    """A figure with its words, and room for so many ``inches`` of charts."""
    bylines = ["  ·  ".join(byline)]
    if title is not None:  # the answer, and what it is of, must still be said
        bylines.insert(0, headline)
    bylines = [line for text in bylines for line in wording.lines(printable(text), 130)]
    footer = [line for text in paragraphs for line in wording.lines(text, 175)]
    if figure is None:
        words = _header_inches(caveats, bylines) + _LINE * len(footer)
        figure = _NotebookFigure((_WIDTH, inches + words + 1.1), dpi=130)
    elif not isinstance(figure, Figure) or figure.axes:
        raise ValueError("figure must be an empty Matplotlib figure, such as pyplot.figure().")
    _frame(figure, headline if title is None else title, caveats, bylines, footer)
    return figure


def _charts(result: Findings, panel: Panel, view: Overview, strips: list[Strip]) -> list[_Chart]:
    d, is_regression = len(view.order), result.method.startswith("regression")
    names = panel.names or (None if is_regression else result._names)

    def named(count: int, written: Callable[[list[Any]], list[str]]) -> dict[int, str]:
        shown, alone = view.order[:count].tolist(), "response" if is_regression else "series"
        if names is None:
            return {j: f"panel {j}" if d > 1 else alone for j in shown}
        return dict(zip(shown, written([names[j] for j in shown]), strict=True))

    one, name = (
        partial(draw_strip, shading=view.shading),
        named(charts.MAX_NAMED, captions).__getitem__,
    )
    leaders = [
        _Chart(f"panel {j}", text, _STRIP, partial(one, strip=strip))
        for (j, text), strip in zip(named(len(strips), long_captions).items(), strips, strict=True)
    ]
    if d == 1 and leaders:
        main = leaders.pop()._replace(inches=2.4)
    else:
        inches = 3.4 if d > charts.MAX_NAMED else max(1.5, min(0.19 * d, 3.9 + 0.06 * d))
        main = _Chart("heat map", "", inches, partial(charts.heat_map, view=view, name=name))
    evidence = []
    if view.statistic is not None:
        meaning = _STATISTICS.get(result.method, "statistic")
        if result.statistic is None:
            meaning = "fall in RSS with the\nnearest change here"
        curve = partial(
            charts.statistic, values=view.statistic, of_pvalues=result.method == "detect"
        )
        evidence = [_Chart("statistic", meaning, 1.0, curve)]
    return [main, *evidence, *leaders, *_coefficients(result, view, name)]


def _coefficients(result: Findings, view: Overview, name: Callable[[int], str]) -> list[_Chart]:
    """A chart for each coefficient or, of many, for those that range over the most errors.

    Where each series has its own, they are the leading series'.
    """
    if result.coefficients is None:
        return []
    leader, names = int(view.order[0]), result.predictors
    values, errors = coefficient_paths(result, leader)
    moved = np.ptp(values, axis=0) / np.maximum(errors.mean(axis=0), 1e-30)
    whose = f"\nin {name(leader)}" * (result.coefficients.ndim == 3)
    return [
        _Chart(
            f"coefficient {j}",
            f"coefficient of\n{f'column {j}' if names is None else caption(names[j])}{whose}",
            _STRIP,
            partial(
                charts.coefficient, values=values[:, j], errors=errors[:, j], bounds=view.bounds
            ),
        )
        for j in np.sort(np.argsort(-moved, kind="stable")[:_MAX_COEFFICIENTS])
    ]


def _frame(
    figure: Figure, title: str, caveats: list[str], bylines: list[str], footer: list[str]
) -> None:
    """Write above and below the charts, and leave them the rest."""
    width, height = figure.get_size_inches()
    left, bottom = 0.16 / width, (_LINE * len(footer) + 0.1) / height
    figure.set_facecolor("white")

    def write(inches: float, text: str, gid: str, **style: Any) -> None:
        placed = figure.text(left, 1 - inches / height, text, gid=gid, va="top", **style)
        confine(placed, width - 0.3)

    write(0.14, printable(str(title)), "title", weight="bold", **lettering(size=13))
    for k, caveat in enumerate(caveats, 1):
        write(0.14 + k * _HEADING, caveat, "caveat", weight="bold", **lettering(RED, 13))
    write(0.41 + len(caveats) * _HEADING, "\n".join(bylines), "byline", **lettering(MUTED, 9))
    key, style = "\n".join(footer), lettering(MUTED, SMALL - 1)
    confine(figure.text(left, 0.1 / height, key, gid="key", va="bottom", **style), width - 0.3)
    rect = (left / 2, bottom, 1 - left, 1 - bottom - _header_inches(caveats, bylines) / height)
    figure.set_layout_engine("constrained", rect=rect, h_pad=0.05, hspace=0)


def _header_inches(caveats: list[str], bylines: list[str]) -> float:
    return _HEADER + _HEADING * len(caveats) + _LINE * (len(bylines) - 1)


def _host(array: Array | None) -> np.ndarray | None:
    return None if array is None else to_numpy(array)
