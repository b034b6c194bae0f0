"""Several series with their own changes, as a grid of small charts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpbackend.findings import SKIPS, Findings
from cpbackend.inputs.gate import Panel
from cpbackend.inputs.labelled import Labels
from cpbackend.plotting.overview import overview
from cpbackend.plotting.page import framed
from cpbackend.plotting.strips import draw_strip, strips_of
from cpbackend.plotting.style import MUTED, SMALL, confine, lettering, plain
from cpbackend.plotting.timeline import label_time, mark_changes, mark_durations, row_texts
from cpbackend.plotting.wording import GRADUAL
from cpbackend.tables import is_gradual, printable, shortened_apart
from cpbackend.tables.columns import name_of
from cpbackend.tables.series import pvalue_text
from cpbackend.tables.text import panel_text

#: Inches for a row of charts.
_ROW = 1.65
#: The characters of a name that fit across the page.
_NAME_WIDTH = 105
_KEY = (
    "Black: a change, dated by the first row after it.  Solid: a step.  Dashed: a bend.  "
    "Dash-dot: both.  Amber: its 95% interval.  Red: the fit.  Purple: one-off shocks.  "
    "Triangles: values off the scale."
)


def draw_multiples(
    series: Sequence[tuple[Findings, Panel, np.ndarray]],
    headline: str,
    byline: list[str],
    notes: Sequence[str],
    title: str | None,
    figure: Figure | None,
) -> Figure:
    """A chart for each result, which comes with its data and the strengths of its changes."""
    across = 1 if len(series) <= 3 else 2 if len(series) <= 8 else 3
    down = -(-len(series) // across)
    key = _KEY + f"  {GRADUAL}" * any(is_gradual(result) for result, _, _ in series)
    figure = framed(figure, _ROW * down - 0.6, title, headline, [], byline, [key, *notes])
    names = [printable(panel_text(name_of(result, 0))) for result, _, _ in series]
    short, room = (
        shortened_apart(names, _NAME_WIDTH // across),
        figure.get_figwidth() / across - 0.5,
    )
    for index, (result, panel, strengths) in enumerate(series):
        axes = figure.add_subplot(down, across, index + 1)
        view, times = overview(result, panel, 1), result._times or panel.times
        axes.set_label(names[index])
        plain(axes, ticks=3)
        draw_strip(axes, strips_of(result, view, None)[0], view.shading)
        mark_changes(
            axes, result.changepoints, result.kinds, result.intervals, result.n, bold=False
        )
        mark_durations(axes, result.changepoints, result.durations)
        label_time(axes, result.n, times, across)
        if index + across < len(series):
            axes.set_xlabel("")
        _caption(axes, short[index], _finding(result, strengths, times), room)
    return figure


def _caption(axes: Axes, name: str, finding: str, inches: float) -> None:
    confine(axes.set_title(name, loc="left", pad=15, weight="bold", **lettering()), inches)
    place, style = ((0, 1), (0, 4), "axes fraction", "offset points"), lettering(MUTED, SMALL - 1)
    confine(axes.annotate(finding, *place, gid="finding", in_layout=False, **style), inches)


def _finding(result: Findings, strengths: np.ndarray, times: Labels | None) -> str:
    """The strongest change, or that there is none."""
    if not len(points := result.changepoints):
        if reason := next(filter(result.flags.get, SKIPS), None):
            return f"not tested: {reason.replace('_', ' ')}"
        return "wanders, with no sudden change" if result.background == "wandering" else "no change"
    best = int(strengths.argmax())
    when = "row " * (times is None) + row_texts(points[[best]], times)[0]
    more = f", and {len(points) - 1:,} more" * (len(points) > 1)
    return f"{when}, p = {pvalue_text(strengths[best])}{more}"
