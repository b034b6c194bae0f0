"""What the heat map shows of a series, so that the changes stand out and the background does not.

A trend is taken out of the levels where that leaves the steps. A bend, or a step in a series that
wanders, is plain only in the slope.
"""

from typing import Literal, NamedTuple

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.findings import Findings
from cpbackend.fits import fitted
from cpbackend.inputs.clock import read_clock
from cpbackend.inputs.gate import as_panel
from cpbackend.plotting.averages import (
    bulk,
    centred,
    is_wild,
    line_moments,
    local_slopes,
    ratio,
    standardised,
    tamed,
)
from cpbackend.tables import turn_rows

#: A slope is taken over one in so many rows. Noise about a line needs the longer average.
_WINDOWS = {"trend": 10, "wandering": 36}
#: The rows on either side that it takes to calm noisy data, where a panel is long enough.
_CALM = 5
#: A guard: differences below this share of a series' size are rounding, and get no colour.
_ROUNDING = 1e-12
#: In standard deviations. A wilder value would colour all that it is averaged with.
_DEEPEST = 10.0


class Shading(NamedTuple):
    #: "spread" is of the steps from row to row, and "detrended" is the level less a line.
    kind: Literal["level", "detrended", "slope", "spread"]
    bounds: np.ndarray  #: 0, the change points and n
    ticks: np.ndarray  #: the time of each row
    shocks: np.ndarray  #: the rows that are one-off shocks
    periods: tuple[float, ...]  #: of the seasons, which are taken out
    reach: int  #: the rows on either side over which a slope is taken


def shading_for(result: Findings) -> Shading:
    n, points = result.n, to_numpy(result.changepoints).tolist()
    bounds, ticks = np.array([0, *points, n]), np.arange(n, dtype=float)
    shocks = np.zeros(0, int) if result.outliers is None else to_numpy(result.outliers)
    periods = () if result.periods is None else tuple(to_numpy(result.periods).tolist())
    plain = Shading("level", bounds, ticks, shocks, periods, 0)
    if result.scales is not None:
        return plain._replace(kind="spread")
    background = "trend" if result.cost == "trend" else result.background
    if background not in _WINDOWS:
        return plain
    if result.cost != "trend":  # whose lines go by the row
        ticks = read_clock(result._times, n).ticks
    is_straight = not points and not turn_rows(result)
    if is_straight or (background == "trend" and set(result.kinds or ()) == {"level"}):
        return plain._replace(kind="detrended", ticks=ticks)
    reaches = {name: n // (2 * share) for name, share in _WINDOWS.items()}
    reach = max(2, reaches[background], min(_CALM, reaches["trend"]))
    return plain._replace(kind="slope", ticks=ticks, reach=reach)


def host_fit(result: Findings, values: np.ndarray, *, seasonal: bool) -> np.ndarray:
    """The fit of ``result`` to some of its series."""
    return to_numpy(fitted(result, as_panel(values, min_rows=1, gaps=True), seasonal=seasonal))


def shades(result: Findings, shading: Shading, block: np.ndarray) -> np.ndarray:
    """Each series of ``block`` as `Shading.kind` says, in standard deviations from its mean."""
    values = np.abs(block) if shading.kind == "spread" else block
    if shading.periods:
        season = host_fit(result, block, seasonal=True) - host_fit(result, block, seasonal=False)
        values = values - season
    if shading.kind in ("detrended", "slope"):
        values = _detrended(values, shading)
    if shading.kind == "slope":
        slopes = local_slopes(_usual(values, shading), shading.ticks, shading.reach)
        values = np.where(np.isnan(block), np.nan, np.nan_to_num(slopes))
    if shading.periods or shading.kind in ("detrended", "slope"):
        values = centred(values)
        size, left = (np.fmax.reduce(np.abs(x), axis=0) for x in (block, values))
        values = values * (left > _ROUNDING * size)
    return standardised(values, tamed(values))


def bounded(scores: np.ndarray) -> np.ndarray:
    """`shades` that are fit to be averaged."""
    return np.clip(scores, -_DEEPEST, _DEEPEST)


def _detrended(values: np.ndarray, shading: Shading) -> np.ndarray:
    """Less the one slope that fits the segments best, in which the steps have no part."""
    moments = line_moments(_usual(values, shading), shading.ticks, shading.bounds)
    slopes = np.nan_to_num(ratio(*(x.sum(axis=0) for x in moments)))
    return values - slopes * shading.ticks[:, None]


def _usual(values: np.ndarray, shading: Shading) -> np.ndarray:
    """With gaps in place of shocks and wild values."""
    unusual = is_wild(values, *bulk(values))
    unusual[shading.shocks] = True
    return np.where(unusual, np.nan, values)
