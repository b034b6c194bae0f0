"""A result drawn on its data. Matplotlib is loaded only when a figure is asked for."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from cpbackend.backend import is_traced, to_numpy
from cpbackend.findings import Findings
from cpbackend.fits import matching_panel
from cpbackend.inputs.arguments import integer
from cpbackend.inputs.gate import Panel
from cpbackend.inputs.predictors import as_predictors
from cpbackend.plotting.overview import overview
from cpbackend.tables.coefficients import coefficient_paths
from cpbackend.tables.series import tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot"]

_MAX_TOP = 12


def plot(
    result: Findings,
    Y: Any,
    *,
    top: int = 3,
    title: str | None = None,
    transform: str | None = None,
    X: Any = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw the changes on a heat map of the panels, the statistic, and the leading panels.

    The heat map is ordered by contribution or, with no change, by how near a panel comes to one.
    It leaves out trend and season, and shows slopes where levels would hide the changes. Where
    there are more panels or rows than pixels they are averaged, so the figure's size does not grow
    with the data. Gaps are grey.

    Parameters
    ----------
    result : Segmentation
        Of one problem, from any method.
    Y : array_like, shape (n, d) or (n,)
        The data that the result came from, or a regression's response. A stream is read twice.
    top : int
        How many of the leading panels to draw with their fits, up to 12.
    title : str, optional
        By default it counts the changes and the panels.
    transform : str, optional
        What ``Y`` holds if it is not the raw data, such as "log returns". It is only named.
    X : array_like, shape (n, q) or as for `panel_breaks`, optional
        A regression's predictors, to draw its fitted values in place of the segments' means.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on, such as ``pyplot.figure()`` for a window.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and ``savefig`` needs no screen. The x coordinate is the row
        number, so the change point u is at ``u - 0.5``.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> flow = cpb.datasets.nile()
    >>> [axes.get_label() for axes in cpb.detect(flow).plot(flow).axes]
    ['panel 0', 'statistic']
    """
    _require_matplotlib()
    from cpbackend.plotting.page import draw

    top = integer(top, "top", 0, _MAX_TOP)
    panel = _matching_panel(result, Y)
    view = overview(result, panel, top)
    fitted = None if X is None else _fitted_values(result, X, panel, view.order[:top])
    return draw(result, panel, view, fitted, title, transform, figure)


def plot_series(
    result: Findings,
    series: list[tuple[Findings, Panel, np.ndarray]],
    remarks: list[str],
    title: str | None,
    figure: "Figure | None",
) -> "Figure":
    """Small charts of some ``series`` from the ``result`` of `detect_each`."""
    _require_matplotlib()
    from cpbackend.plotting.multiples import draw_multiples
    from cpbackend.plotting.wording import byline

    words = [*byline(result, result._times), *remarks]
    return draw_multiples(series, tally(result), words, result.notes, title, figure)


def plot_evidence(*arguments: Any) -> "Figure":
    """`draw_evidence`, once Matplotlib is known to be there."""
    _require_matplotlib()
    from cpbackend.plotting.evidence import draw_evidence

    return draw_evidence(*arguments)


def plot_map(*arguments: Any) -> "Figure":
    """`draw_map`, likewise."""
    _require_matplotlib()
    from cpbackend.plotting.maps import draw_map

    return draw_map(*arguments)


def _require_matplotlib() -> None:
    if not find_spec("matplotlib"):
        raise ImportError(
            'Plots need Matplotlib. Install cpbackend with the extra "plot", or run: '
            "pip install matplotlib"
        )


def _matching_panel(result: Findings, Y: Any) -> Panel:
    if is_traced(result.valid):
        raise TypeError("A traced result cannot be drawn. Return it from the trace first.")
    if result.valid.ndim:
        raise ValueError("This result is a batch. Run the method on one problem, and plot that.")
    if not to_numpy(result.valid):
        raise ValueError(f"There is nothing to draw. {result.notes[0]}")
    panel = matching_panel(result, Y)
    if result.method.startswith("regression") and panel.d != 1:
        raise ValueError("A regression is drawn on its response. Call plot(y, X=X).")
    return panel


def _fitted_values(result: Findings, X: Any, panel: Panel, series: np.ndarray) -> np.ndarray:
    """Those of some series: ``(len(series), n)``."""
    if result.coefficients is None:
        raise ValueError(f"X is for a regression, but this result is from {result.method}.")
    predictors, q = to_numpy(as_predictors(X, panel)[0]), result.coefficients.shape[-1]
    if predictors.shape[-1] != q:
        raise ValueError(f"X must have the shape {(panel.n, q)}, not {predictors.shape[::2]}.")
    segment = np.searchsorted(to_numpy(result.changepoints), np.arange(panel.n), side="right")
    own = predictors[:, series % predictors.shape[1]].swapaxes(0, 1)
    paths = [coefficient_paths(result, int(j))[0][segment] for j in series]
    fitted = np.vecdot(own, np.reshape(paths, own.shape))
    if result.intercepts is None:
        return fitted
    return fitted + to_numpy(result.intercepts)[np.ix_(segment, series)].T
