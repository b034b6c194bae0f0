"""How many changes, where, how sure and in which panels, with nothing to tune."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from cpbackend.backend import UNKNOWN_WIDTH, is_traced, stop_gradient
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, number, require_memory
from cpbackend.inputs.clock import Clock, read_clock
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.sample_weights import read_weights
from cpbackend.methods.detect.batches import analysed
from cpbackend.methods.detect.channels import MIN_ROWS
from cpbackend.methods.detect.digest import searched_values
from cpbackend.methods.detect.passes import Options
from cpbackend.result import Segmentation, segmentation

#: The least memory that a search was seen to hold, for each value of the reduced panel.
_BYTES = 110.0


@supports("batch", "jit", "vmap", "stream", "dask")
def detect(
    Y: Any,
    *,
    trend: bool | Literal["auto"] = "auto",
    season: float | Sequence[float] | Literal["auto", False] = "auto",
    alpha: float = 0.05,
    max_changes: int | None = None,
    min_size: int = 2,
    missing: Literal["raise", "skip"] = "raise",
    sample_weight: Any = None,
) -> Segmentation:
    """Find the changes in level and in slope that the series share, if there are any.

    Pass the data as it is. Trends, seasons and wandering are learnt from it, and a change is what
    they cannot explain. Each series is put in units of its own noise. The test allows for serial
    dependence, outliers, uneven noise and common factors, and sees changes in most series as well
    as in a few.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are series. At least six rows.
    trend : "auto" or bool
        Whether series may have slopes and wander. With False, segments are flat.
    season : "auto", False, float or sequence of float
        The periods of seasonal patterns, in rows, such as 12, ``(24, 168)`` or 52.18. Under `jit`
        or `vmap`, "auto" finds none.
    alpha : float
        The chance of reporting any change when there is none.
    max_changes : int, optional
        Report at most this many, the strongest. Under `jit` it is the number of slots in the
        result.
    min_size : int
        The fewest rows in a segment, at least 2: a single row is an outlier.
    missing : {"raise", "skip"}
        Whether NaN is an error or a missing value.
    sample_weight : array_like, shape (n,), optional
        The known precision of each row: one over its noise's variance, up to a common factor.

    Returns
    -------
    Segmentation
        With ``kinds``, ``pvalues``, ``intervals``, ``jumps``, ``slope_changes``, ``contributions``,
        ``background``, ``periods`` and ``outliers``. Its ``statistic`` is ``-log10`` of the p-value
        at each place.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> result = cpb.detect(cpb.datasets.nile())
    >>> result.changepoints, result.labels
    (array([28]), [1899])
    """
    panel, options = posed(Y, trend, season, alpha, max_changes, min_size, missing, sample_weight)
    if panel.d != UNKNOWN_WIDTH:
        require_memory(
            _BYTES * searched_values(panel.values),
            f"The search on {panel.n:,} x {panel.d:,} values",
            "Average neighbouring time points, or call locate for one change.",
        )
    return solved(panel, options)


def posed(
    Y: Any, trend: Any, season: Any, alpha: Any, most: Any, size: Any, missing: Any, weights: Any
) -> tuple[Panel, Options]:
    """The arguments of `detect`, checked."""
    gaps = choice(missing, "missing", ("raise", "skip")) == "skip"
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    panel = as_panel(Y, needs="columns", gaps=gaps)
    if panel.n < MIN_ROWS:
        raise ValueError(
            f"Y is too short: it has {panel.n} time points, and telling a change from noise takes "
            f"at least {MIN_ROWS}. If there is known to be a change, locate finds it."
        )
    min_size = integer(size, "min_size", 2, panel.n // 2)
    slots = panel.n // min_size
    if most is not None:
        slots = min(slots, integer(most, "max_changes", 1))
    elif is_traced(panel.prototype):  # each slot holds a row of effects, used or not
        slots = min(slots, max(256, panel.n // 8))
    if not isinstance(trend, bool):
        choice(trend, "trend (unless it is True or False)", ("auto",))
    clock, weights = read_clock(panel.times, panel.n), read_weights(weights, panel)
    return panel, Options(
        needed=evidence_needed(alpha),
        trend=None if trend == "auto" else bool(trend),
        periods=_periods(season, clock),
        min_size=min_size,
        slots=slots,
        clock=clock,
        weights=None if weights is None else stop_gradient(weights * (1 / weights).mean()),
    )


def evidence_needed(alpha: float) -> float:
    """The evidence at which a change has the p-value ``alpha``."""
    return -math.log(-math.log1p(-alpha))


def solved(panel: Panel, options: Options) -> Segmentation:
    found, valid = analysed(panel, options)
    return segmentation(
        "detect",
        panel,
        found.changes,
        valid=valid,
        flags=found.flags,
        statistic=found.curve,
        _background=found.background,
    )


def _periods(season: Any, clock: Clock) -> tuple[float, ...] | None:
    """The periods that were given, or None if they are to be found."""
    if isinstance(season, str):
        choice(season, "season (unless it is False or periods in rows)", ("auto",))
        return None
    if season is False or season is None:
        return ()
    given = (
        season
        if isinstance(season, list | tuple) or len(getattr(season, "shape", ()))
        else [season]
    )
    periods = sorted({number(period, "season, a period in rows,", 2) for period in given})
    if periods and 2 * periods[-1] > clock.ticks[-1] + 1:
        raise ValueError(
            f"season is {periods[-1]:g} rows, but Y spans only {clock.ticks[-1] + 1:g}. A pattern "
            "must be seen twice to be told from a change."
        )
    return tuple(periods)
