"""`detect_each`: every series on its own, as one batch of `detect`."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, Literal

from cpbackend.backend import (
    Array,
    arange,
    is_traced,
    namespace,
    replaced,
    to_device,
    tree_map,
    zeros,
)
from cpbackend.backend.workplace import working_beside
from cpbackend.capabilities import supports
from cpbackend.findings import CONSTANT, EMPTY, TOO_SHORT, Flag
from cpbackend.inputs.arguments import number
from cpbackend.inputs.by_series import in_reach, is_lean, map_series, unbatched
from cpbackend.inputs.gate import Panel
from cpbackend.methods.detect.batches import in_slots
from cpbackend.methods.detect.channels import MIN_ROWS
from cpbackend.methods.detect.detect import evidence_needed, posed, solved
from cpbackend.methods.detect.passes import Options
from cpbackend.result import Segmentation
from cpbackend.segmentations import Segmentations
from cpbackend.tables.series import count_tested


@supports("stream", "dask")
def detect_each(
    Y: Any,
    *,
    trend: bool | Literal["auto"] = "auto",
    season: float | Sequence[float] | Literal["auto", False] = "auto",
    alpha: float | None = None,
    fdr: float | None = None,
    max_changes: int | None = None,
    min_size: int = 2,
    missing: Literal["raise", "skip"] = "raise",
    sample_weight: Any = None,
) -> Segmentations:
    """Find each series' own changes, and rank them all by the strength of their evidence.

    Every column gets the analysis that `detect` would give it alone, with its own trend, season
    and noise. A series that is empty, constant or too short is not tested, and is listed in the
    result's ``skipped``. The work is done on the host, and the result is put beside ``Y``.

    Parameters
    ----------
    Y : array_like, shape (n, d) or (n,)
        Rows are time and columns are series; in an xarray cube each cell is a series. A Dask array
        is worked on its workers. A stream is read into memory.
    trend, season, max_changes, min_size, sample_weight
        As in `detect`, for each series.
    alpha : float, optional
        The chance of reporting a change in a series that has none; 0.05 by default. Of 2,000 such
        series, up to 100 will then show one.
    fdr : float, optional
        In place of ``alpha``, the false discovery rate: of the series in which a change is
        reported, the expected share that have none. If R of m tested series are reported, each
        change passes at the level ``fdr * R / m`` (Benjamini and Hochberg 1995), which is the
        result's ``alpha``.
    missing : {"raise", "skip"}
        Whether NaN is an error or a missing value. With "skip", series may start and stop at
        different times.

    Returns
    -------
    Segmentations
        A batch of d results, so ``changepoints`` has the shape ``(d, K)``. It prints as one table,
        strongest change first, and ``result[name]`` is the result for one series.

    Examples
    --------
    >>> import numpy as np
    >>> import cpbackend as cpb
    >>> Y = np.random.default_rng(0).normal(size=(100, 3))
    >>> Y[70:, 0] += 3
    >>> Y[40:, 2] -= 8
    >>> result = cpb.detect_each(cpb.LabelledPanel(Y, names=["cpu", "disk", "hits"]), fdr=0.05)
    >>> result.to_frame()[["series", "changepoint", "kind"]]
      series  changepoint   kind
    0   hits           40  level
    1    cpu           70  level
    >>> result["cpu"].changepoints
    array([70])
    """
    if fdr is not None:
        if alpha is not None:
            raise ValueError("alpha and fdr both set the level of the tests. Give only one.")
        alpha = fdr = number(fdr, "fdr", 0, 1, strict=True)
    level = number(0.05 if alpha is None else alpha, "alpha", 0, 1, strict=True)
    settings = trend, season, level, max_changes, min_size, missing, sample_weight
    panel, options = posed(unbatched(Y), *settings)
    beside = panel.prototype
    if panel.batch or is_traced(beside):
        raise ValueError(
            "detect_each takes one panel of shape (n, d) that is not traced by JAX. For a batch or "
            "a trace, call detect on an array of shape (..., d, n, 1)."
        )
    with working_beside(None):
        panel = in_reach(panel)
        found = _searched(panel, options)
        if fdr is not None:
            found, level = _at_rate(found, panel, options, fdr)
        found = replaced(found, _names=panel.names, method="detect_each")
    return to_device(Segmentations(**vars(found), alpha=level, fdr=fdr), beside)


def _searched(panel: Panel, options: Options, columns: Array = None) -> Segmentation:
    """The result for every series, or for some ``columns``."""
    search = partial(_first_round, options=options, lean=is_lean(panel))
    parts, order = map_series(search, panel, columns)
    return parts[0] if len(parts) == 1 else _taken(_joined(*parts), order)


def _skipped(Y: Array, options: Options) -> dict[Flag, Array]:
    """Which series cannot be tested, by the first reason that applies."""
    xp, seen, ticks = namespace(Y), Y == Y, options.clock.ticks
    count, first, last = seen.sum(axis=0), seen.argmax(axis=0), -1 - seen[::-1].argmax(axis=0)
    is_short = count < max(MIN_ROWS, 2 * options.min_size)
    is_short |= ticks[last] - ticks[first] + 1 < 2 * max(options.periods or (0,))
    varies = xp.any(seen & (Y[first, arange(0, Y.shape[1], Y)] != Y), axis=0)
    return {EMPTY: count == 0, TOO_SHORT: is_short & (count > 0), CONSTANT: ~is_short & ~varies}


def _first_round(panel: Panel, *, options: Options, lean: bool) -> Segmentation:
    """The result for series in memory. One series of zeros stands in for all that are skipped."""
    skipped = _skipped(panel.values, options)
    tested = ~(skipped[EMPTY] | skipped[CONSTANT] | skipped[TOO_SHORT])
    xp, series = namespace(tested), panel.values.T[tested]
    if tested.all():
        found = _batch(series, panel, options)
    else:
        found = _batch(xp.concat([series, zeros((1, panel.n), series)]), panel, options)
        found = _taken(found, xp.where(tested, tested.cumsum() - 1, len(series)))
    changes = replaced(found._changes, statistics=_strengths(found))
    if lean:
        background = replaced(found._background, outliers=None)
        found = replaced(found, statistic=None, _background=background)
    flags = {**skipped, **found._flags, EMPTY: skipped[EMPTY]}
    return replaced(found, _changes=changes, _flags=flags)


def _at_rate(
    found: Segmentation, panel: Panel, options: Options, fdr: float
) -> tuple[Segmentation, float]:
    """The changes that hold the false discovery rate, and the level at which they all pass.

    A series' p-value is that of its strongest change, and those above ``fdr`` never matter. A
    series with a change that fails is searched again, and not merely pruned: its other changes,
    their sizes and its background all rested on that one. This may lower the level once more.
    """
    xp, level, tested = namespace(found.valid), fdr, count_tested(found)
    while True:
        pvalues, used = found._changes.pvalues, found._changes.points > 0
        least = xp.sort(xp.min(xp.where(used, pvalues, 1.0), axis=1))[:tested]
        ranks = arange(1, tested + 1, used)
        count = int(ranks[least <= fdr * ranks / tested].max(initial=1))
        if (lower := fdr * count / max(tested, 1)) >= level or count == tested:
            return found, level
        level = lower
        (again,) = xp.any(used & (pvalues > level), axis=1).nonzero()
        if len(again):
            stricter = options._replace(needed=evidence_needed(level))
            sources = arange(0, panel.d, again)
            sources[again] = panel.d + arange(0, len(again), again)
            found = _taken(_joined(found, _searched(panel, stricter, again)), sources)


def _batch(series: Array, panel: Panel, options: Options) -> Segmentation:
    """`detect` on each row of ``series``, with the cycles of each spelt out."""
    values, count = series[..., None], len(series)
    gaps = panel.gaps and bool((series != series).any())
    found = solved(
        Panel(values, values, (count,), panel.n, 1, times=panel.times, gaps=gaps), options
    )
    cycles = _cycles(found)
    return _with_cycles(found, cycles * (count // len(cycles)))


def _taken(found: Segmentation, sources: Array) -> Segmentation:
    cycles = _cycles(found)
    found = tree_map(lambda x: x[sources], found)
    return _with_cycles(found, tuple(cycles[source] for source in sources.tolist()))


def _joined(*parts: Segmentation) -> Segmentation:
    xp, slots = namespace(parts[0].valid), max(part._changes.points.shape[1] for part in parts)
    padded = (replaced(part, _changes=in_slots(part._changes, slots)) for part in parts)
    whole = tree_map(lambda *leaves: xp.concat(leaves), *padded)
    return _with_cycles(whole, tuple(chain(*map(_cycles, parts))))


def _cycles(found: Segmentation) -> tuple[Any, ...]:
    assert found._background is not None
    return found._background.cycles


def _with_cycles(found: Segmentation, cycles: tuple[Any, ...]) -> Segmentation:
    return replaced(found, _background=replaced(found._background, cycles=cycles))


def _strengths(found: Segmentation) -> Array:
    """``-log10`` of each change's p-value, from the statistic where the p-value has underflowed."""
    xp, points, pvalues = namespace(found.valid), found._changes.points, found._changes.pvalues
    floor = xp.finfo(pvalues.dtype).smallest_normal
    at_change = xp.take_along_axis(found.statistic, xp.maximum(points - 1, 0), axis=1)
    beyond = xp.maximum(at_change, -math.log10(floor))
    return xp.where(pvalues < floor, beyond, xp.abs(xp.log10(pvalues)))
