"""One series in its own units, with its fit."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from cpbackend.findings import Findings
from cpbackend.plotting import charts
from cpbackend.plotting.averages import MAX_COLUMNS, bin_edges, bulk, is_wild, stretch_means
from cpbackend.plotting.overview import Overview
from cpbackend.plotting.shading import Shading, host_fit
from cpbackend.plotting.style import INK, PURPLE, RED, SMALL, lettering
from cpbackend.plotting.timeline import FEW
from cpbackend.tables import is_gradual

#: With more cycles than this across the page, a season's line would hide the data.
_MAX_CYCLES = 32
#: A gap shorter than this share of the rows is too narrow to see.
_NARROW = 0.005
#: About the width of two lines, as a share of a strip's height.
_CLOSE = 0.04


class Strip(NamedTuple):
    values: np.ndarray
    fit: np.ndarray  #: without season; for changes in spread, two standard deviations
    steps: np.ndarray  #: the change points at which ``fit`` jumps
    seasonal: np.ndarray | None = None  #: the fit with its season, if that is legible
    is_stepped: bool = False  #: whether ``fit`` is constant in each segment


def shows_season(shading: Shading) -> bool:
    return len(shading.periods) > 0 and len(shading.ticks) <= _MAX_CYCLES * min(shading.periods)


def strips_of(result: Findings, view: Overview, given: np.ndarray | None) -> list[Strip]:
    """A strip for each leader. ``given`` is a regression's fitted values."""
    Y, shading = view.leaders, view.shading
    if given is not None or not Y.size:
        return [Strip(y, np.asarray(given)[j], view.bounds[:0]) for j, y in enumerate(Y.T)]
    if result.background is None and result.cost != "trend":
        means = stretch_means(Y**2 if view.of_steps else Y, view.bounds)
        fit = np.repeat(2 * np.sqrt(means) if view.of_steps else means, np.diff(view.bounds), 0)
    else:
        fit = host_fit(result, Y, seasonal=False)
    seasonal = host_fit(result, Y, seasonal=True).T if shows_season(shading) else [None] * len(Y.T)
    is_stepped = shading.kind in ("level", "spread") and not is_gradual(result)
    steps = view.bounds[1:-1]
    if result.kinds:
        steps = steps[np.array(result.kinds) != "slope"]
    return [
        Strip(y, own, steps, whole, is_stepped)
        for y, own, whole in zip(Y.T, fit.T, seasonal, strict=True)
    ]


def off_scale(strip: Strip, bounds: np.ndarray) -> np.ndarray:
    """Which values are so far from the rest, and from the fit, that they would flatten the axis."""
    lengths = np.diff(bounds)
    # A method may give an outlier a segment of its own.
    lasting = strip.fit[np.repeat(lengths > 2, lengths) & ~np.isnan(strip.values + strip.fit)]
    low, high = bulk(strip.values[:, None])
    return is_wild(strip.values, lasting.min(initial=low[0]), lasting.max(initial=high[0]))


def draw_strip(axes: Axes, strip: Strip, shading: Shading) -> None:
    is_close = not strip.is_stepped and _is_close(strip)
    charts.series(axes, strip.values, broad=is_close)
    covered, points = _covered(strip.values), shading.bounds[1:-1]
    fit = np.where(covered, strip.fit, np.nan)
    gid = "fit" if strip.seasonal is None else "trend"
    if shading.kind == "spread":
        for sign in (1, -1):
            _stairs(axes, sign * fit, points, gid, width=1.2)
    elif strip.is_stepped:
        _stairs(axes, fit, points, gid)
    else:
        _curve(axes, fit, strip.steps, gid, width=1.0 if is_close else 1.4)
    if strip.seasonal is not None:
        seasonal = np.where(covered, strip.seasonal, np.nan)
        _curve(axes, seasonal, points[:0], "fit", width=0.6, alpha=0.6)
    if 0 < len(shocks := shading.shocks) <= FEW:
        (marks,) = axes.plot(shocks, strip.values[shocks], "D", zorder=5, gid="shock values")
        marks.set(ms=4.5, mfc="none", mec=PURPLE, mew=0.9)
    if (wild := off_scale(strip, shading.bounds)).any():
        _crop(axes, strip, wild)


def _is_close(strip: Strip) -> bool:
    """Whether the line of the fit would cover that of the values."""
    seen = ~np.isnan(strip.values + strip.fit)
    values, fit = strip.values[seen], strip.fit[seen]
    return bool(seen.any() and np.quantile(np.abs(values - fit), 0.95) < _CLOSE * np.ptp(fit))


def _covered(values: np.ndarray) -> np.ndarray:
    """The rows from the first value to the last, less the gaps that are long for this series."""
    seen, covered = np.flatnonzero(~np.isnan(values)), ~np.isnan(values)
    if len(seen) > 1:
        spacing = np.diff(seen)
        usual = np.quantile(spacing, 0.5, method="lower") if len(seen) > 3 else 1
        is_short = spacing <= max(2 * usual, _NARROW * len(values))
        covered[seen[0] : seen[-1]] |= np.repeat(is_short, spacing)
    return covered


def _stairs(axes: Axes, fit: np.ndarray, points: np.ndarray, gid: str, width: float = 1.8) -> None:
    ends = np.flatnonzero(np.diff(np.isnan(fit))) + 1
    edges = np.unique(np.concat([[0, len(fit)], points, ends]))
    charts.levels(axes, fit[edges[:-1]], edges, gid, width)


def _curve(
    axes: Axes, fit: np.ndarray, steps: np.ndarray, gid: str, width: float = 1.4, alpha: float = 1
) -> None:
    """A line through the rows that rises upright at each step."""
    if len(fit) > 2 * MAX_COLUMNS:
        x, low, high = charts.envelope(fit)
        falls = np.diff(high, append=high[-1]) < 0
        x, y = np.repeat(x, 2), np.where(falls, [high, low], [low, high]).T.ravel()
    else:
        places, sides = np.repeat(steps, 2), np.column_stack([fit[steps - 1], fit[steps]])
        x = np.insert(np.arange(len(fit), dtype=float), places, places - 0.5)
        y = np.insert(fit, places, sides.ravel())
    axes.plot(x, y, color=RED, lw=width, alpha=alpha, zorder=4, gid=gid)


def _crop(axes: Axes, strip: Strip, wild: np.ndarray) -> None:
    """Scale the axis to the other values, point to the wild ones, and write out the wildest."""
    n, rest = len(wild), ~wild & ~np.isnan(strip.values)
    kept = np.concat([strip.values[rest], strip.fit[rest]])
    low, high = np.nanmin(kept), np.nanmax(kept)
    axes.set_ylim(low - 0.12 * (high - low), high + 0.12 * (high - low))
    across, is_above = axes.get_xaxis_transform(), strip.values > np.median(strip.values[rest])
    for side, marker, height in ((is_above, "^", 0.95), (~is_above, "v", 0.05)):
        if not (rows := np.flatnonzero(wild & side)).size:
            continue
        _, distinct = np.unique(np.searchsorted(bin_edges(n), rows, "right"), return_index=True)
        x, y = rows[distinct], np.full(len(distinct), height)
        axes.plot(x, y, marker, ms=4, color=INK, transform=across, clip_on=False, gid="off scale")
        row = rows[np.abs(strip.values[rows] - low).argmax()]
        value, leftward = strip.values[row], row > 0.85 * n
        axes.annotate(
            f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}",
            (row, height),
            (-5 if leftward else 5, 0),
            across,
            "offset points",
            ha="right" if leftward else "left",
            va="center",
            bbox={"fc": "white", "ec": "none", "alpha": 0.8, "pad": 0.5},
            zorder=6,
            in_layout=False,
            **lettering(INK, SMALL - 1.5),
        )
