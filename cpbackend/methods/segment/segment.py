"""Several common changes, by exact least squares."""

import warnings
from math import prod
from typing import Any

from cpbackend.backend import Array, engine, is_traced, like, namespace, wide_float
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import integer, require_memory
from cpbackend.inputs.conditions import as_covariance, require
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.methods.paths import BLURRED, change_count, path_result, table_remedy
from cpbackend.methods.segment.exact import NoiseOption, exact_path, needs_table
from cpbackend.result import Flag, Segmentation
from cpbackend.stats.costs import summary_rounding
from cpbackend.stats.summary import Summary

SURPLUS = Flag(
    "surplus",
    "Fewer changes already fit the data exactly, so some of these are arbitrary. See the rss of "
    "the fits in path.",
)

#: A summary is blurred if the residual of a row is under this many times its rounding.
_SHARP = 100
#: From this length, the quadratic search takes a minute or more.
_SLOW_ROWS = 200_000
_CHEAPER = "call group_fused_lars with candidates, which is linear in the number of time points"


@supports("batch", "jit", "vmap", "summary", "stream", "dask")
def segment(
    Y: Any, n_changes: int, *, min_size: int = 1, noise: NoiseOption = "white"
) -> Segmentation:
    """The changes that minimise the residual sum of squares about the segments' means.

    The search is exact, and finds the best fit for each smaller number of changes on the way.
    Among equal fits the last change is the earliest, then the one before it, and so on. A wide
    panel costs one matrix product. A long one costs ``O(n² (d + n_changes))`` in linear memory.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels.
    n_changes : int
        To choose the number from the data, call `detect`.
    min_size : int
        The fewest rows in a segment.
    noise : {"white", "auto"} or array of shape (n, n) or (..., n, n)
        Serial dependence misleads least squares however many panels there are. Unless the noise
        is "white", each segment's sum of squares is first rid of what noise is expected to put
        there. "auto" estimates stationary noise from the data. An array is the covariance over
        time of one panel's noise, or its mean over the panels, in the squared units of ``Y``.

    Returns
    -------
    Segmentation
        With the plain ``rss``, the fits with 0, ..., ``n_changes`` changes as ``path``, and the
        flags ``surplus`` and ``blurred``.

    Warns
    -----
    RuntimeWarning
        If the panel is so long that the search will take minutes.

    References
    ----------
    Fisher (1958); Bellman (1961); Harchaoui and Lévy-Leduc (2010), section 4.2.2.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> fit = cpb.segment([0, 0, 0, 6, 6, 4, 4], 2)
    >>> fit.changepoints
    array([3, 5])
    >>> [(best.changepoints.tolist(), round(float(best.rss), 1)) for best in fit.path]
    [([], 46.9), ([3], 4.0), ([3, 5], 0.0)]
    """
    panel = as_panel(Y, needs="summary")
    min_size = integer(min_size, "min_size", 1, panel.n)
    count = change_count(n_changes, panel, min_size)
    noise, sound = _checked_noise(noise, panel)
    _check_size(panel, noise, count)
    path = exact_path(panel.values, noise, count=count, min_size=min_size)
    xp, rss = namespace(path.cost), path.cost
    valid = panel.check_squares(rss) & sound
    blurred = xp.zeros_like(valid)
    if isinstance(panel.values, Summary):
        blurred = rss[..., -1] < _SHARP * panel.n * summary_rounding(panel.values)
    flags = {SURPLUS: xp.any(rss[..., :-1] <= 0, axis=-1), BLURRED: blurred}
    return path_result("segment", panel, path, valid=valid, flags=flags)


def _checked_noise(noise: Any, panel: Panel) -> tuple[NoiseOption, Array]:
    """A name or a covariance beside the data, and whether a traced one is sound."""
    if isinstance(noise, str) or noise is None:
        if noise not in ("white", "auto"):
            raise ValueError(
                f"noise must be 'white', 'auto' or an n x n covariance, not {noise!r}."
            )
        return noise, True
    cov, sound = as_covariance(noise, "noise")
    square = (panel.n, panel.n)
    if tuple(cov.shape) not in (square, (*panel.batch, *square)):
        raise ValueError(
            f"noise must be a covariance between the {panel.n} time points, of shape {square}, "
            f"but its shape is {tuple(cov.shape)}."
        )
    if is_traced(cov) and engine(cov) is not engine(panel.prototype):
        raise TypeError(f"noise is traced by JAX, so {panel.name} must be a JAX array too.")
    xp = namespace(cov)
    positive = xp.all(xp.linalg.diagonal(cov) >= 0, axis=-1)
    sound = sound & require(positive, "noise has a negative variance, so it is no covariance.")
    return like(cov, panel.prototype, wide_float(panel.prototype)), not is_traced(sound) or sound


def _check_size(panel: Panel, noise: NoiseOption, count: int) -> None:
    n, problems = panel.n, prod(panel.batch)
    if needs_table(panel.values, noise):
        require_memory(64.0 * n**2, f"The costs of {n:,} time points", table_remedy(panel))
    require_memory(
        64.0 * problems * count * (n + count),
        f"The search for {count:,} changes in {n:,} time points",
        "Ask for fewer, or call group_fused_lasso with a penalty.",
    )
    if count > 1 and n >= _SLOW_ROWS:
        panel.check()  # rather than after the search
        warnings.warn(
            f"An exact search of {n:,} time points may take many minutes. Otherwise {_CHEAPER}.",
            RuntimeWarning,
            stacklevel=4,
        )
