"""The date of each cell's strongest change, as a map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from cpbackend.findings import Findings
from cpbackend.inputs.labelled import Cells
from cpbackend.inputs.time_axis import is_monotone
from cpbackend.plotting.page import framed
from cpbackend.plotting.style import MUTED, RULE, SMALL, caption, lettering
from cpbackend.plotting.timeline import label_time
from cpbackend.plotting.wording import byline
from cpbackend.tables.datasets import cells_of, strongest_changes
from cpbackend.tables.series import tally

_KEY = "Colour: the date of the strongest change.  Pale: no change.  Grey: not tested."
_BLANKS = ListedColormap(["#f4f2ee", "#b9bcc0"])


def draw_map(result: Findings, level: str, title: str | None, figure: Figure | None) -> Figure:
    cells = cells_of(result, result.valid.shape[0])
    if len(cells.dims) != 2:
        raise ValueError(
            f"A map needs an xarray cube with two dimensions beside time, not {cells.dims}. Call "
            "plot, or draw part of to_xarray()."
        )
    counts, points, _, _ = (x.reshape(cells.shape) for x in strongest_changes(result))
    across, up = 1, 0
    if str(cells.dims[0]).lower() in ("x", "lon", "longitude"):
        across, up, counts, points = 0, 1, counts.T, points.T
    figure = framed(
        figure, 5.4, title, tally(result), [], [*byline(result, result._times), level], [_KEY]
    )
    axes, bar = figure.subplots(2, height_ratios=(30, 1))
    grid = _ruled(axes, "x", cells, across), _ruled(axes, "y", cells, up)
    axes.pcolormesh(*grid, np.isnan(counts), cmap=_BLANKS, vmin=0, vmax=1, rasterized=True)
    dates = np.ma.masked_less(points, 1)
    mesh = axes.pcolormesh(
        *grid, dates, cmap="viridis", vmin=-0.5, vmax=result.n - 0.5, rasterized=True
    )
    figure.colorbar(mesh, cax=bar, orientation="horizontal")
    label_time(bar, result.n, result._times)
    axes.set_label("map")
    for part in (axes, bar):
        part.spines[:].set_color(RULE)
        part.tick_params(color=RULE, labelcolor=MUTED, labelsize=SMALL)
    return figure


def _ruled(axes: Axes, side: str, cells: Cells, axis: int) -> np.ndarray:
    """Name one side of the map, and give its cells' places: their own if those are in order."""
    labels = cells.axes[axis].array
    is_scale = labels.dtype.kind in "iuf" and is_monotone(labels)
    getattr(axes, f"set_{side}label")(caption(cells.dims[axis]), **lettering(MUTED))
    return labels if is_scale else np.arange(len(labels))
