"""How many changes, where, how sure and in which panels, with nothing to tune."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    each_problem,
    fori_loop,
    is_traced,
    like,
    namespace,
    stop_gradient,
    to_numpy,
    tree_map,
)
from cpbackend.backend.small import on_host_if_small
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, number
from cpbackend.inputs.gate import as_panel
from cpbackend.methods.detect.channels import Channels, split_channels
from cpbackend.methods.detect.dependence import Noise
from cpbackend.methods.detect.digest import Digest, digest
from cpbackend.methods.detect.effects import Observed, effects, observed_gains
from cpbackend.methods.detect.evidence import observed_evidence
from cpbackend.methods.detect.fit import Fit, assess, evidence_curve, without_weakest
from cpbackend.methods.detect.misfit import fits_badly
from cpbackend.methods.detect.placement import intervals
from cpbackend.methods.detect.search import search, slot_count
from cpbackend.methods.detect.windows import Windows, between_neighbours
from cpbackend.result import NO_CHANGE, Changes, Flag, Segmentation, segmentation

CAPPED = Flag(
    "capped",
    "There may be more changes than are reported, which are the strongest. Raise max_changes, "
    "or analyse shorter stretches if it is already as large as it can be.",
)
POOR_FIT = Flag(
    "poor_fit",
    "Constant means fit badly: the series trend or wander, which hides changes and can mimic "
    "them. Try their differences, or log returns for prices.",
)

_MIN_ROWS = 6
#: Passes that may go to removing changes that the filling of gaps made.
_GAP_PASSES = 6
#: The evidence asked of the observed values beyond the usual, in place of a charge for the search.
_GAP_MARGIN = 2.0
_assess = on_host_if_small(assess)


class _Findings(NamedTuple):
    changes: Changes
    segments: Windows  #: the segments on either side of each change
    curve: Array
    capped: Array
    poor_fit: Array


@supports("batch", "jit", "vmap", "stream", "dask")
def detect(
    Y: Any,
    *,
    alpha: float = 0.05,
    max_changes: int | None = None,
    min_size: int = 2,
    missing: Literal["raise", "skip"] = "raise",
) -> Segmentation:
    """Find the changes in mean that the panels share, if there are any.

    Each panel is put in units of its own noise. The test allows for serial dependence, heavy
    tails, outliers and common factors, and sees changes in most panels as well as in a few.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Rows are time and columns are panels. At least six rows.
    alpha : float
        The chance of reporting any change when there is none.
    max_changes : int, optional
        Report at most this many, the strongest. Under `jit` it is the number of slots in the
        result. The search itself holds up to ``max(256, n // 8)`` changes.
    min_size : int
        The fewest rows in a segment, at least 2: a single row is an outlier.
    missing : {"raise", "skip"}
        Whether NaN is an error or a missing value.

    Returns
    -------
    Segmentation
        With ``pvalues``, ``intervals``, ``contributions`` and ``jumps``. Its ``statistic`` is
        ``-log10`` of the p-value at each place, and its flags are ``capped`` and ``poor_fit``.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> result = cpb.detect(cpb.datasets.nile())
    >>> result.changepoints, result.labels
    (array([28]), [1899])
    """
    gaps = choice(missing, "missing", ("raise", "skip")) == "skip"
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    panel = as_panel(Y, needs="columns", gaps=gaps)
    if panel.n < _MIN_ROWS:
        raise ValueError(
            f"Y is too short: it has {panel.n} time points, and telling a change from noise takes "
            f"at least {_MIN_ROWS}. If there is known to be a change, locate finds it."
        )
    min_size = integer(min_size, "min_size", 2, panel.n // 2)
    slots = slot_count(panel.n, min_size)
    if max_changes is not None:
        slots = min(slots, integer(max_changes, "max_changes", 1))
    values = panel.values if isinstance(panel.values, ColumnSource) else stop_gradient(panel.values)

    reduced, units = each_problem(partial(digest, gaps=gaps), panel.batch, values)
    valid = panel.check(reduced.rounding)
    if not is_traced(valid) and not to_numpy(reduced.coverage).all():
        raise ValueError("Y has no observed value: all of it is missing.")
    find = partial(_find, alpha=alpha, min_size=min_size, slots=slots, gaps=gaps)
    found = each_problem(find, panel.batch, reduced, values)

    changes, segments = found.changes, found.segments
    if not is_traced(valid):  # a (K, d) array for unused slots could outweigh the data
        used = max(1, int((to_numpy(changes.points) > 0).sum(axis=-1).max()))
        index = (*(slice(None) for _ in panel.batch), slice(0, used), ...)
        changes, segments = tree_map(lambda x: x[index], (changes, segments))
    shares, jumps = each_problem(partial(effects, gaps=gaps), panel.batch, values, segments, units)
    return segmentation(
        "detect",
        panel,
        replace(changes, contributions=shares, jumps=jumps),
        valid=valid,
        flags={CAPPED: found.capped, POOR_FIT: found.poor_fit},
        statistic=found.curve,
    )


def _find(
    reduced: Digest, Y: Array | ColumnSource, *, alpha: float, min_size: int, slots: int, gaps: bool
) -> _Findings:
    needed = like(-math.log(-math.log1p(-alpha)), reduced.rounding)
    channels, fit = _search(reduced, needed, min_size=min_size)
    if gaps and (is_traced(reduced.coverage) or to_numpy(reduced.coverage) < 1):
        fit = _without_gap_edges(Y, channels, fit, reduced.coverage, needed, min_size)
    return _report(channels, fit, needed, min_size=min_size, slots=slots)


@on_host_if_small
def _search(reduced: Digest, needed: Array, *, min_size: int) -> tuple[Channels, Fit]:
    channels = split_channels(reduced)
    return channels, search(channels, needed, min_size=min_size)


def _without_gap_edges(
    Y: Array | ColumnSource,
    channels: Channels,
    fit: Fit,
    coverage: Array,
    needed: Array,
    min_size: int,
) -> Fit:
    """Drop the changes that only the filled values support."""

    def one_pass(_: int, points: Array) -> Array:
        observed = observed_gains(Y, between_neighbours(points, channels.n))
        return _supported(channels, fit.noise, points, observed, coverage, needed)

    if is_traced(fit.points):
        points = fori_loop(_GAP_PASSES, one_pass, fit.points)
    else:  # a stream cannot be read inside a compiled loop
        points = fit.points
        for index in range(_GAP_PASSES):
            before, points = points, one_pass(index, points)
            if to_numpy(points == before).all():
                break
    return _assess(channels, fit.noise, points, min_size=min_size)


@on_host_if_small
def _supported(
    channels: Channels,
    noise: Noise,
    points: Array,
    observed: Observed,
    coverage: Array,
    needed: Array,
) -> Array:
    windows = between_neighbours(points, channels.n)
    support = observed_evidence(channels, noise, windows, observed, coverage)
    return without_weakest(points, support, needed + _GAP_MARGIN, channels.n)


@on_host_if_small
def _report(channels: Channels, fit: Fit, needed: Array, *, min_size: int, slots: int) -> _Findings:
    xp, n = namespace(fit.points), channels.n
    passed = (fit.points < n) & (fit.evidence >= needed)
    rank = xp.argsort(xp.argsort(-xp.where(passed, fit.evidence, -xp.inf)))
    order = xp.argsort(xp.where(passed & (rank < slots), fit.points, n))[:slots]
    used = arange(0, slots, order) < xp.count_nonzero(passed)

    def reported(x: Array, blank: float) -> Array:
        return xp.where(used if x.ndim == 1 else used[:, None], xp.take(x, order, axis=0), blank)

    def pvalues(evidence: Array) -> Array:
        return -xp.expm1(-xp.exp(-evidence))

    curve = evidence_curve(channels, fit, min_size=min_size)
    changes = Changes(
        reported(fit.points, NO_CHANGE),
        pvalues=reported(pvalues(fit.evidence), xp.nan),
        intervals=reported(intervals(channels, fit, min_size=min_size), NO_CHANGE),
    )
    return _Findings(
        changes,
        Windows(*(reported(x, n) for x in between_neighbours(fit.points, n))),
        curve=xp.where(curve > 20, curve, xp.abs(xp.log(pvalues(curve)))) / math.log(10),
        capped=(xp.count_nonzero(passed) > slots) | xp.all(passed),
        poor_fit=fits_badly(channels, fit.noise, fit.points),
    )
