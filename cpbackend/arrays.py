"""The public statistics of a panel: arrays in, arrays out."""

from dataclasses import replace
from math import prod
from typing import Any, Literal

from cpbackend.backend import Array, is_traced, map_columns, namespace, to_numpy
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, require_memory
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.weighting import Weights, is_auto, noise_source, resolve_weights, weighted
from cpbackend.stats.covariance import banded, sample_covariance
from cpbackend.stats.cusum import centred_sums, squared_sums
from cpbackend.stats.summary import Summary, gram_summary


@supports("batch", "jit", "vmap", "grad", "summary", "stream", "dask")
def cusum(Y: Any, *, weights: Weights = "standard") -> Array:
    """The weighted CUSUM statistic, ``t(i) = w(i)² |sum(Y[:i] - mean(Y))|²`` for ``0 < i < n``.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
    weights : {"standard", "simple", "auto"} or array of shape (n - 1,)
        Differentiation treats the "auto" weights as constants.

    Returns
    -------
    array, shape (..., n - 1)
        Entry ``i - 1`` is the evidence for the change point i.

    References
    ----------
    Torgovitski (2015), equation 2.4.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.cusum([0, 0, 2, 2], weights="simple")
    array([1., 4., 1.])
    """
    panel = as_panel(Y, needs="summary")
    source = noise_source(panel) if is_auto(weights) else panel.values
    statistic = panel.output(weighted(squared_sums(source), weights, panel, source))
    panel.check_squares(statistic)
    return statistic


@supports("batch", "jit", "vmap", "grad")
def panel_cusums(Y: Any, *, weights: Weights = "standard") -> Array:
    """Each panel's signed CUSUM, ``w(i) sum(Y[:i] - mean(Y))``, whose squares sum to `cusum`.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
    weights : {"standard", "simple", "auto"} or array of shape (n - 1,)
        As in `cusum`.

    Returns
    -------
    array, shape (..., n - 1, d)
        One series counts as d = 1.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.panel_cusums([[0, 3], [0, 0], [3, 0]], weights="simple")
    array([[-1.,  2.],
           [-2.,  1.]])
    """
    panel = as_panel(Y)
    w = panel.output(resolve_weights(weights, panel).weights)
    cusums = map_columns(_weighted_sums, panel.values, w)
    panel.check(cusums)
    return cusums


@supports("batch", "jit", "vmap", "grad", "summary", "stream", "dask")
def covariance(
    Y: Any,
    *,
    training: tuple[int, int] | None = None,
    bandwidth: int | Literal["auto"] | None = None,
    center: bool = False,
) -> Array:
    """The covariance between time points, with the panels as the sample; ``np.cov(Y)`` by default.

    The plain and banded forms assume that all panels share one mean at each time. Where they
    have levels of their own, pass ``center=True`` and a ``training`` period with no change in it.

    Parameters
    ----------
    Y : array_like, shape (..., n, d)
        At least two panels.
    training : (start, stop), optional
        Estimate from the rows ``Y[start:stop]`` alone. This needs a ``bandwidth``.
    bandwidth : int or "auto", optional
        Average each diagonal up to this lag and set the others to zero, as for stationary noise.
        "auto" takes the last lag at which the variogram shows clear dependence.
    center : bool
        First subtract from each panel its mean over the training period, or over all rows.

    Returns
    -------
    array, shape (..., n, n)

    References
    ----------
    Torgovitski (2015), equations 2.33 to 2.35.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.covariance([[1, 2, 3], [2, 4, 6]])
    array([[1., 2.],
           [2., 4.]])
    """
    panel = as_panel(Y, needs="summary")
    window = _training_window(training, panel.n)
    if isinstance(bandwidth, str):
        choice(bandwidth, "bandwidth", ("auto",))
    elif bandwidth is not None:
        bandwidth = integer(bandwidth, "bandwidth", 0, window[1] - window[0] - 1)
    elif window != (0, panel.n):
        raise ValueError(
            "training needs a bandwidth, to extend the estimate to all rows. "
            'Pass bandwidth="auto" or the largest lag with dependence.'
        )
    summary = _checked_summary(panel)
    if panel.d == 1 or (not is_traced(summary.n_panels) and (to_numpy(summary.n_panels) < 2).any()):
        raise ValueError("Y has one panel, and a covariance across panels needs at least two.")
    estimate = sample_covariance(summary, window=window, center=bool(center))
    if bandwidth is not None:
        estimate = banded(estimate, n=panel.n, bandwidth=None if bandwidth == "auto" else bandwidth)
    estimate = panel.output(estimate)
    panel.check(estimate)
    return estimate


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def summarize(Y: Any) -> Summary:
    """Reduce a panel, in one pass, to a summary of n x n numbers.

    `cusum`, `covariance`, `locate`, `segment`, `group_fused_lasso` and `group_fused_lars` take
    the summary in place of the data. Summaries of different panels add.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> east, west = cpb.summarize([[0, 1], [0, 1], [4, 1]]), cpb.summarize([7, 7, 5])
    >>> cpb.locate(east + west).changepoints
    array([2])
    """
    panel = as_panel(Y, needs="summary")
    return replace(_checked_summary(panel), _times=panel.times)


def _checked_summary(panel: Panel) -> Summary:
    require_memory(
        prod(panel.batch) * panel.n**2 * 8 * 4,
        f"The {panel.n} x {panel.n} matrix over the time points of Y",
        "Rows are time: transpose Y if need be, or pass it straight to an estimator.",
    )
    summary = gram_summary(panel.values, levels=True)
    panel.check_squares(namespace(summary.gram).linalg.diagonal(summary.gram))
    return summary


def _weighted_sums(block: Array, weights: Array) -> Array:
    return weights[..., None] * centred_sums(block)


def _training_window(training: Any, n: int) -> tuple[int, int]:
    if training is None:
        return 0, n
    if not isinstance(training, tuple | list) or len(training) != 2:
        raise TypeError(f"training must be a pair (start, stop) of rows, not {training!r}.")
    start = integer(training[0], "The start of training", 0, n - 2)
    return start, integer(training[1], "The stop of training", start + 2, n)
