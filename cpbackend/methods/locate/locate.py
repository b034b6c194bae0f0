"""One common change, by the weighted CUSUM."""

from dataclasses import replace
from functools import partial
from typing import Any

from cpbackend.backend import Array, in_groups, namespace
from cpbackend.capabilities import supports
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.weighting import Weighting, Weights, is_auto, noise_source, resolve_weights
from cpbackend.result import NO_CHANGE, STANDARD_WEIGHTS, Changes, Segmentation, segmentation
from cpbackend.stats.cusum import squared_sums


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def locate(Y: Any, *, weights: Weights = "auto") -> Segmentation:
    """Locate one change common to the panels, as the first maximum of `cusum`.

    This assumes that there is a change; `detect` tests whether there is. Only constant data
    gives no change point.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
    weights : {"auto", "standard", "simple"} or array of shape (n - 1,)
        "standard" is least squares, which serial dependence misleads however many panels there
        are. "auto" corrects for the dependence it finds; see `weights.estimate`.

    Returns
    -------
    Segmentation
        With ``statistic`` and ``weights``, and the flag ``standard_weights``.

    References
    ----------
    Torgovitski (2015), equation 2.4 and Theorem 2.11.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.locate([[0, 5], [0, 5], [0, 5], [1, 3], [1, 3]]).changepoints
    array([3])
    """
    panel = as_panel(Y, needs="summary")
    if is_auto(weights):
        (w, fell_back), squares = in_groups(partial(_with_own_weights, panel), panel.values)
    else:
        (w, fell_back), squares = resolve_weights(weights, panel), squared_sums(panel.values)
    xp = namespace(w)
    valid = panel.check_squares(squares)
    statistic = w**2 * squares
    largest = xp.max(statistic, axis=-1, keepdims=True)
    points = xp.where(largest > 0, xp.argmax(statistic, axis=-1, keepdims=True) + 1, NO_CHANGE)
    return segmentation(
        "locate",
        panel,
        Changes(points),
        valid=valid & panel.check(panel.output(largest)),
        flags={STANDARD_WEIGHTS: fell_back},
        statistic=statistic,
        weights=xp.broadcast_to(w, statistic.shape),
    )


def _with_own_weights(panel: Panel, values: Any) -> tuple[Weighting, Array]:
    """The "auto" weights and the squared sums of some problems, from one reduction if it pays."""
    source = noise_source(replace(panel, values=values))
    return resolve_weights("auto", panel, source), squared_sums(source)
