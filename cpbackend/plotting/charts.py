"""The charts of a figure, each on its own axes."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cpbackend.plotting.averages import MAX_COLUMNS, bin_edges
from cpbackend.plotting.overview import Overview
from cpbackend.plotting.style import (
    BLUE,
    HEAT,
    MUTED,
    PALE,
    RED,
    SERIES,
    SMALL,
    lettering,
    name_axes,
)

#: The most panels whose names fit beside the heat map.
MAX_NAMED = 56
#: In -log10 p. The scale reaches the first, or the ripples of no evidence would look like peaks.
#: Past the second it is logarithmic, or one peak would flatten the others.
_SOME_EVIDENCE, _OVERWHELMING = 2, 30
_SHADES = {
    "level": "s.d. from own mean",
    "detrended": "s.d. from own trend",
    "slope": "slope, in s.d. from own mean",
    "spread": "size of step, in s.d.",
}


def heat_map(axes: Axes, view: Overview, name: Callable[[int], str]) -> None:
    """Each panel, or each group of panels of like rank, as a row of colours."""
    d, rows = len(view.order), len(view.heat)
    sizes = np.abs(view.heat[np.isfinite(view.heat) & (view.heat != 0)])
    limit = np.quantile(sizes, 0.99) if sizes.size else 1.0  # an outlier must not bleach the rest
    image = axes.imshow(
        view.heat,
        cmap=HEAT,
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        origin="upper",
        interpolation="nearest",
        extent=(-0.5, view.bounds[-1] - 0.5, rows, 0),
    )
    axes.spines["bottom"].set_visible(False)
    axes.yaxis.tick_left()
    axes.tick_params(length=0, pad=6)
    if d <= MAX_NAMED:
        style = lettering(size=SMALL if d <= 30 else SMALL - 1)
        axes.set_yticks(np.arange(d) + 0.5, [name(j) for j in view.order], **style)
    else:
        ranks = _round_ranks(d, view.is_pooled)
        places = np.interp(ranks - 0.5, view.ranks, np.arange(rows + 1))
        axes.set_yticks(places, [f"{rank:,}" for rank in ranks], **lettering(MUTED))
        name_axes(axes, _rows_explained(view), MUTED)

    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.016, 1)))
    bar.ax.spines[:].set_visible(False)
    bar.set_ticks(MaxNLocator(5, symmetric=True, steps=[1, 2, 5, 10]))
    bar.ax.tick_params(length=0, labelcolor=MUTED, labelsize=SMALL - 1)
    bar.set_label(_SHADES[view.shading.kind], **lettering(MUTED, SMALL - 1))


def statistic(axes: Axes, values: np.ndarray, of_pvalues: bool) -> None:
    """The evidence at each place. Peaks are kept."""
    x, _, high = envelope(np.where(np.isfinite(values), values, np.nan))
    axes.fill_between(x + 0.5, high, color=BLUE, alpha=0.16, lw=0)
    axes.plot(x + 0.5, high, color=BLUE, lw=1.2, gid="statistic")
    if (high < 0).any():
        return
    top = axes.get_ylim()[1]
    if of_pvalues and top > _OVERWHELMING:
        axes.set_yscale("symlog", linthresh=_SOME_EVIDENCE, linscale=0.4)
        ticks = [0, *10 ** np.arange(1, int(np.log10(top)) + 1)[-3:]]
        axes.set_yticks(sorted([_SOME_EVIDENCE, *ticks]))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.minorticks_off()
        top *= 1.2
    axes.set_ylim(0, max(_SOME_EVIDENCE * of_pvalues, top))


def series(
    axes: Axes, values: np.ndarray, color: str = SERIES, gid: str = "series", *, broad: bool = False
) -> None:
    """One series as a line or, if it is long, as the range of each stretch.

    A ``broad`` one still shows under a fit that follows it closely.
    """
    if len(values) > 2 * MAX_COLUMNS:
        alpha = 0.6 if color == SERIES else 0.45
        axes.fill_between(
            *envelope(values), color=color, alpha=alpha, lw=3 if broad else 0.4, gid=gid
        )
        return
    seen = np.pad(~np.isnan(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]  # a line cannot show a value between two gaps
    width, color = (3.4, PALE) if broad else (1.0 if len(values) < 400 else 0.6, color)
    axes.plot(values, color=color, lw=width, marker=".", ms=3, markevery=alone.tolist(), gid=gid)


def coefficient(axes: Axes, values: np.ndarray, errors: np.ndarray, bounds: np.ndarray) -> None:
    """A regression coefficient in each segment, within two standard errors."""
    low, high = (np.repeat(values + 2 * sign * errors, 2) for sign in (-1, 1))
    axes.fill_between(_corners(bounds), low, high, color=RED, alpha=0.15, lw=0)
    levels(axes, values, bounds, "coefficient")
    axes.margins(y=0.2)


def levels(
    axes: Axes, heights: np.ndarray, bounds: np.ndarray, gid: str, width: float = 1.8
) -> None:
    """A level line over each segment."""
    if len(heights) > 2 * MAX_COLUMNS:
        series(axes, np.repeat(heights, np.diff(bounds)), RED, gid)
    else:
        axes.plot(_corners(bounds), np.repeat(heights, 2), color=RED, lw=width, zorder=4, gid=gid)


def _corners(bounds: np.ndarray) -> np.ndarray:
    return np.repeat(bounds - 0.5, 2)[1:-1]


def envelope(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle row of each stretch, and its least and greatest value."""
    edges = bin_edges(len(values))
    low, high = (extreme.reduceat(values, edges[:-1]) for extreme in (np.fmin, np.fmax))
    return (edges[:-1] + edges[1:] - 1) / 2, low, high


def _round_ranks(d: int, geometric: bool) -> np.ndarray:
    if geometric:
        return 10 ** np.arange(len(str(d)))
    ticks = np.asarray(
        MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(0, d), dtype=int
    )
    return np.array([1, *ticks[(ticks > 1) & (ticks <= d)]])


def _rows_explained(view: Overview) -> str:
    words = (
        "panels, by rank\nof contribution" if view.has_changes else "panels, most\ntelling first"
    )
    if not view.is_pooled:
        return words
    return f"{words}\n\naveraged in groups" + ",\nwith signs aligned" * view.is_aligned
