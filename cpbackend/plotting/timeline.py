"""The time axis. Rows are evenly spaced whatever their labels, as the methods take them to be."""

import textwrap
from datetime import date
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, Transform
from scipy.optimize import isotonic_regression

from cpbackend.inputs.labelled import Labels
from cpbackend.plotting.averages import MAX_COLUMNS
from cpbackend.plotting.style import (
    AMBER,
    BLUE,
    GREEN,
    INK,
    MUTED,
    PURPLE,
    SMALL,
    caption,
    lettering,
)
from cpbackend.tables import label_texts

#: About how many small characters fit across the axes.
_CHARACTERS = 90
_ASLANT_WIDTH = 3.0
MAX_LABELS = 24
#: More lines than this would hide the data, so the changes become ticks along the top.
MAX_LINES = 60
#: Shocks are dated beside the changes while there are no more than this of both.
FEW = 7
#: An interval over more than this share of the rows gets only its bar, or it would flood the page.
_VAGUE = 0.25
_DASHES: dict[str, Any] = {
    "level": "solid",
    "slope": (0, (4, 2.5)),
    "both": (0, (7, 1.5, 1.2, 1.5)),
}
_KINDS = {"level": "step", "slope": "bend", "both": "step+bend", "gradual": "gradual step"}
_CALENDAR = np.datetime64("0100"), np.datetime64("9900")


def row_texts(rows: np.ndarray, times: Labels | None) -> list[str]:
    """The labels of some rows, or their numbers."""
    if times is None:
        return [f"{row:,}" for row in rows]
    return list(map(caption, label_texts([times[row] for row in rows], times.array)))


def label_time(axes: Axes, n: int, times: Labels | None, across: int = 1) -> None:
    """Put ticks at round dates or numbers, or failing that at evenly spaced rows.

    There are fewer where several axes stand ``across`` the page.
    """
    scale = np.arange(n) if times is None else _as_scale(times.array)
    note, side = "row" if times is None else "", "center"
    if scale is not None and scale.dtype.kind == "M":
        places, texts, note = _date_ticks(scale, across)
    elif scale is not None:
        locator = MaxNLocator(
            8 if across == 1 else 4, integer=scale.dtype.kind != "f", steps=[1, 2, 5, 10]
        )
        ticks = _within(locator.tick_values(scale[0], scale[-1]), scale)
        places = np.interp(ticks, scale, np.arange(n))
        texts = [f"{tick:,.0f}" if times is None else f"{tick:.15g}" for tick in ticks]
    else:
        width = max(map(len, row_texts(np.array([0, n // 2, n - 1]), times)))
        places = np.arange(0, n, -(-n // min(10, max(1, _CHARACTERS // across // (width + 5)))))
        texts, side = row_texts(places, times), "left" if across * width > 20 else side
    axes.set_xticks(places, texts, ha=side, **lettering(MUTED))
    axes.set_xlabel(note, loc="right", **lettering(MUTED))
    axes.set_xlim(-0.5, n - 0.5)


def mark_changes(
    axes: Axes,
    points: np.ndarray,
    kinds: list[str] | None,
    intervals: np.ndarray | None,
    n: int,
    *,
    bold: bool,
) -> None:
    """A line between the two sides of each change, and a band over its interval."""
    across = axes.get_xaxis_transform()
    if len(points) > MAX_LINES:
        _, distinct = np.unique(points * MAX_COLUMNS // n, return_index=True)
        axes.vlines(points[distinct] - 0.5, 0.96, 1, INK, lw=0.5, transform=across, gid="changes")
        return
    crowded = len(points) >= 20
    width, alpha = (1.2, 1.0) if bold else (0.7, 0.25 if crowded else 0.6)
    lines = axes.vlines(points - 0.5, 0, 1, INK, lw=width / (1 + crowded), transform=across)
    lines.set(alpha=alpha, zorder=3 if bold else 1, gid="changes")
    if bold and axes.images and not crowded:  # black is lost on the deepest colours
        lines.set_path_effects([withStroke(linewidth=2.4, foreground="white", alpha=0.75)])
    if kinds:
        lines.set_linestyle([_DASHES[kind] for kind in kinds])
    if intervals is None:
        return
    ends = intervals + np.array([-1, 0])  # half a row beyond the lines of its first and last place
    if bold:  # a band would tint the heat map
        bars = LineCollection([[(a, 1), (b, 1)] for a, b in ends], color=AMBER, lw=4)
        bars.set(transform=_above(axes, 2.5), clip_on=False, capstyle="butt", gid="intervals")
        axes.add_collection(bars, autolim=False)
    else:
        boxes = [[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in ends if b - a <= _VAGUE * n]
        bands = PolyCollection(boxes, color=AMBER, alpha=0.2, lw=0, transform=across, zorder=0.5)
        axes.add_collection(bands, autolim=False)


def mark_durations(axes: Axes, points: np.ndarray, durations: np.ndarray | None) -> None:
    """A band over the rows that each gradual step takes. It goes below a heat map, not on it."""
    if durations is None or len(points) > MAX_LINES or not (gradual := durations > 1).any():
        return
    spans = np.column_stack([points - 0.5, durations])[gradual].tolist()
    height, alpha = (-0.03, 0.6) if axes.images else (1.0, 0.14)
    across = _above(axes, -1.5 * bool(axes.images))
    boxes = [[(a, 0), (a + rows, 0), (a + rows, height), (a, height)] for a, rows in spans]
    bands = PolyCollection(boxes, color=BLUE, lw=0, alpha=alpha, transform=across, zorder=0.4)
    bands.set(clip_on=False, gid="durations")
    axes.add_collection(bands, autolim=False)


def mark_turns(axes: Axes, rows: np.ndarray, n: int, times: Labels | None, *, bold: bool) -> None:
    """A dotted line at each turn. Dates go below the axes, apart from those that were tested."""
    if not len(rows):
        return
    lines = axes.vlines(rows - 0.5, 0, 1, GREEN, ":", transform=axes.get_xaxis_transform())
    lines.set(lw=1.8 if bold else 1.0, zorder=3 if bold else 1, gid="turns")
    if not bold:
        return
    if axes.images:
        lines.set_path_effects([withStroke(linewidth=3, foreground="white", alpha=0.75)])
    texts = [textwrap.fill(text, 10) for text in row_texts(rows, times)]
    width = max(_note_width(line) for text in texts for line in text.splitlines() or [""])
    stem = {"arrowstyle": "-", "color": GREEN, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
    foot, head, below = (_above(axes, rise) for rise in (0, -7, -9))
    places = _spread(rows - 0.5, width / _CHARACTERS * n, n)
    for row, place, text in zip(rows, places, texts, strict=True):
        axes.annotate("", (row - 0.5, 0), (place, 0), foot, head, arrowprops=stem)
        label = axes.text(place, 0, text, transform=below, **lettering(GREEN, SMALL - 1))
        label.set(ha="center", va="top", gid="turn label")


def mark_shocks(axes: Axes, rows: np.ndarray, n: int) -> None:
    """A diamond above the axes at each one-off shock."""
    if not len(rows):
        return
    x = rows[np.unique(rows * MAX_COLUMNS // n, return_index=True)[1]]
    (marks,) = axes.plot(x, np.ones(len(x)), "D", transform=_above(axes, 3), scaley=False)
    size = 4.5 if len(rows) <= MAX_LABELS else 2.2
    marks.set(color=PURPLE, ms=size, mew=0, clip_on=False, zorder=5, gid="shocks")


def label_changes(
    axes: Axes,
    points: np.ndarray,
    kinds: list[str] | None,
    pvalues: np.ndarray | None,
    shocks: np.ndarray,
    n: int,
    times: Labels | None,
) -> None:
    """Date the changes above the axes: aslant if need be, and of too many, the surest."""
    if len(points) + len(shocks) > FEW:
        shocks = shocks[:0]
    if not 0 < (total := len(points) + len(shocks)) <= MAX_LINES:
        return
    x, texts = np.concat([points - 0.5, shocks]), row_texts(np.concat([points, shocks]), times)
    width, room = 1.12 * max(map(len, texts)) + 1.5, 0.8 * _CHARACTERS / total
    style: dict[str, Any] = lettering() | {"weight": "bold", "ha": "center"}
    notes: list[str] = []
    if width > room:
        width = _ASLANT_WIDTH
        style = lettering() | {"rotation": 45, "rotation_mode": "anchor", "ha": "left"}
    elif notes := _notes(
        kinds, pvalues, np.where(shocks == n - 1, "last row", "shock").tolist(), room
    ):
        width = max(width, *map(_note_width, notes))
    if pvalues is None or total <= MAX_LABELS:
        shown = np.linspace(0, total - 1, min(total, MAX_LABELS)).round().astype(int)
    else:
        shown = np.argsort(pvalues, kind="stable")[:MAX_LABELS]
    shown = shown[np.argsort(x[shown])]

    foot, head, first, second = (_above(axes, rise) for rise in (4, 14, 18, 29))
    stem = {"arrowstyle": "-", "color": MUTED, "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
    for k, place in zip(shown, _spread(x[shown], width / _CHARACTERS * n, n), strict=True):
        axes.annotate("", (x[k], 1), (place, 1), foot, head, arrowprops=stem)
        own = style if k < len(points) else style | {"color": PURPLE}
        axes.text(place, 1, texts[k], transform=second if notes else first, **own)
        if notes:
            axes.text(
                place, 1, notes[k], ha="center", transform=first, **lettering(MUTED, SMALL - 1)
            )


def _notes(
    kinds: list[str] | None, pvalues: np.ndarray | None, shocks: list[str], room: float
) -> list[str]:
    """What there is room to say under each date. Where all changes are steps, none is called so."""
    columns = [[_KINDS[kind] for kind in kinds]] if kinds and set(kinds) != {"level"} else []
    if pvalues is not None:
        columns.append(["p < 0.0001" if p < 1e-4 else f"p = {p:.2g}" for p in pvalues])
    for kept in (columns, columns[:1]):
        notes = [", ".join(words) for words in zip(*kept, strict=True)] + shocks
        if kept and all(_note_width(note) <= room for note in notes):
            return notes
    return []


def _note_width(note: str) -> float:
    return 0.9 * len(note) + 1.5


def _spread(places: np.ndarray, width: float, n: int) -> np.ndarray:
    """The least move, in squares, that leaves labels ``width`` apart and over the axes."""
    steps = width * np.arange(len(places))
    starts = isotonic_regression(places - steps).x
    return np.clip(starts, width / 2, n - width / 2 - steps[-1]) + steps


def _above(axes: Axes, rise: float) -> Transform:
    """From a row and a share of the axes' height, to ``rise`` printer's points higher."""
    shift = ScaledTranslation(0, rise / 72, axes.figure.dpi_scale_trans)
    return axes.get_xaxis_transform() + shift


def _as_scale(labels: np.ndarray) -> np.ndarray | None:
    """The labels as increasing numbers or dates, if they are."""
    if labels.dtype == object:
        if all(isinstance(t, date) and getattr(t, "tzinfo", None) is None for t in labels):
            labels = labels.astype("M8[us]")
        elif all(isinstance(t, int | float | np.number | np.datetime64) for t in labels):
            labels = np.array(labels.tolist())
    if labels.dtype.kind not in "iufM" or len(labels) < 2 or not (labels[1:] > labels[:-1]).all():
        return None
    if labels.dtype.kind != "M":
        return labels if np.abs(labels[[0, -1]]).max() < 1e15 else None
    first, last = labels[[0, -1]].astype("M8[Y]")
    span = np.diff(labels[[0, -1]].astype("M8[s]"))[0]
    ordinary = _CALENDAR[0] <= first and last <= _CALENDAR[1] and span >= np.timedelta64(5, "s")
    return labels if ordinary else None


def _date_ticks(moments: np.ndarray, across: int) -> tuple[np.ndarray, list[str], str]:
    days = dates.date2num(moments)
    locator = dates.AutoDateLocator(tz="UTC", minticks=4, maxticks=12)
    ticks = _within(locator.tick_values(*dates.num2date(days[[0, -1]], tz="UTC")), days)
    if across > 1:
        ticks = ticks[:: 1 + len(ticks) * across // 16]
    formatter = dates.ConciseDateFormatter(locator, tz="UTC", usetex=False)
    places = np.interp(ticks, days, np.arange(len(days)))
    # Round dates crowd together where the rows skip time.
    apart = np.diff(places, prepend=-np.inf) >= across * len(days) / 20
    return places[apart], formatter.format_ticks(list(ticks[apart])), formatter.get_offset()


def _within(ticks: object, scale: np.ndarray) -> np.ndarray:
    values = np.asarray(ticks)
    return values[(values >= scale[0]) & (values <= scale[-1])]
