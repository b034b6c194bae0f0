"""The time axis. Rows are evenly spaced whatever their labels, as the methods take them to be."""

from datetime import date

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from cpbackend.inputs.labelled import Labels
from cpbackend.plotting.overview import MAX_COLUMNS
from cpbackend.plotting.style import AMBER, INK, MUTED, SMALL, caption, lettering
from cpbackend.tables import label_texts

#: About how many small characters fit across the axes.
_CHARACTERS = 90
#: More lines than this would hide the data, so the changes become ticks along the top.
_MAX_LINES = 60
_CALENDAR = np.datetime64("0100"), np.datetime64("9900")


def row_texts(rows: np.ndarray, times: Labels | None) -> list[str]:
    """The labels of some rows, or their numbers."""
    if times is None:
        return [f"{row:,}" for row in rows]
    return list(map(caption, label_texts([times[row] for row in rows], times.array)))


def label_time(axes: Axes, n: int, times: Labels | None) -> None:
    """Put ticks at round dates or numbers, or failing that at evenly spaced rows."""
    scale = np.arange(n) if times is None else _as_scale(times.array)
    note = "row" if times is None else ""
    if scale is not None and scale.dtype.kind == "M":
        places, texts, note = _date_ticks(scale)
    elif scale is not None:
        locator = MaxNLocator(8, integer=scale.dtype.kind != "f", steps=[1, 2, 5, 10])
        ticks = _within(locator.tick_values(scale[0], scale[-1]), scale)
        places = np.interp(ticks, scale, np.arange(n))
        texts = [f"{tick:,.0f}" if times is None else f"{tick:.15g}" for tick in ticks]
    else:
        width = max(map(len, row_texts(np.array([0, n // 2, n - 1]), times)))
        places = np.arange(0, n, -(-n // min(10, _CHARACTERS // (width + 5))))
        texts = row_texts(places, times)
    axes.set_xticks(places, texts, **lettering(MUTED))
    axes.set_xlabel(note, loc="right", **lettering(MUTED))
    axes.set_xlim(-0.5, n - 0.5)


def mark_changes(
    axes: Axes, points: np.ndarray, intervals: np.ndarray | None, n: int, *, bold: bool
) -> None:
    """A line between the two sides of each change, and a band over its interval."""
    across = axes.get_xaxis_transform()
    if len(points) > _MAX_LINES:
        _, distinct = np.unique(points * MAX_COLUMNS // n, return_index=True)
        axes.vlines(points[distinct] - 0.5, 0.96, 1, INK, lw=0.5, transform=across, gid="changes")
        return
    width = (1.3 if bold else 0.7) * (1 if len(points) < 20 else 0.6)
    axes.vlines(points - 0.5, 0, 1, INK, lw=width, transform=across, zorder=3, gid="changes")
    if intervals is None:
        return
    low, high = (0, 1) if not bold else (1, 1 + 0.07 / _inches_high(axes))
    boxes = [[(a, low), (b, low), (b, high), (a, high)] for a, b in intervals + np.array([-1, 0])]
    bands = PolyCollection(boxes, color=AMBER, alpha=1 if bold else 0.2, lw=0, gid="intervals")
    bands.set(transform=across, clip_on=False, zorder=0.5)
    axes.add_collection(bands, autolim=False)


def label_changes(
    axes: Axes, points: np.ndarray, pvalues: np.ndarray | None, n: int, times: Labels | None
) -> None:
    """Date the changes above the axes, on as many as three lines, leaving out what cannot fit."""
    if len(points) > _MAX_LINES:
        return
    texts = row_texts(points, times)
    notes = [""] * len(points)
    if pvalues is not None and len(points) <= 6:
        notes = ["p < 0.0001" if p < 1e-4 else f"p = {p:.2g}" for p in pvalues]
    leading = 24 if any(notes) else 12
    taken = np.full(3, -np.inf)  # where the text on each line ends
    for point, text, note in zip(points, texts, notes, strict=True):
        middle, half = point / n * _CHARACTERS, max(len(text), 0.8 * len(note)) * 0.55 + 0.5
        if not (free := np.flatnonzero(taken <= middle - half)).size:
            continue
        taken[free[0]], rise = middle + half, 8 + leading * free[0]
        if note:
            _write_above(axes, point, note, rise, **lettering(MUTED, SMALL - 1))
        _write_above(axes, point, text, rise + 11 * bool(note), weight="bold", **lettering())


def _write_above(axes: Axes, point: int, text: str, rise: float, **style: object) -> None:
    axes.annotate(
        text,
        (point - 0.5, 1),
        (0, rise),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        ha="center",
        va="bottom",
    ).set(**style)


def _inches_high(axes: Axes) -> float:
    return axes.bbox.height / axes.figure.dpi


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


def _date_ticks(moments: np.ndarray) -> tuple[np.ndarray, list[str], str]:
    days = dates.date2num(moments)
    locator = dates.AutoDateLocator(tz="UTC", minticks=4, maxticks=12)
    ticks = _within(locator.tick_values(*dates.num2date(days[[0, -1]], tz="UTC")), days)
    formatter = dates.ConciseDateFormatter(locator, tz="UTC", usetex=False)
    places = np.interp(ticks, days, np.arange(len(days)))
    # Round dates crowd together where the rows skip time.
    apart = np.diff(places, prepend=-np.inf) >= len(days) / 20
    return places[apart], formatter.format_ticks(list(ticks[apart])), formatter.get_offset()


def _within(ticks: object, scale: np.ndarray) -> np.ndarray:
    values = np.asarray(ticks)
    return values[(values >= scale[0]) & (values <= scale[-1])]
