"""The fit that a result describes, on the data that it came from."""

from functools import partial
from itertools import chain, cycle, product
from math import prod
from operator import itemgetter
from typing import Any

from cpbackend.backend import (
    UNKNOWN_WIDTH,
    Array,
    ColumnSource,
    arange,
    between,
    is_traced,
    kernel_choice,
    like,
    map_columns,
    namespace,
    pad,
    problem_of,
    to_numpy,
    tree_map,
    wide_float,
    zeros,
)
from cpbackend.findings import STEP, Findings
from cpbackend.fits.decomposition import Layout, fit_of
from cpbackend.inputs.clock import Clock, read_clock
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.labelled import Labels
from cpbackend.model.seasons import Cycles, Season, season_of
from cpbackend.stats.segments import lines_of, means_of

_NOT_OF_MEANS = ("sbs_mvts",)


def matching_panel(result: Findings, Y: Any) -> Panel:
    """``Y``, if it can be the data that ``result`` came from."""
    panel = as_panel(Y, min_rows=1, needs="columns", gaps=True)
    remedy = "Pass the data that the result came from."
    if panel.batch != (batch := tuple(result.valid.shape)):
        shape = ", ".join([*map(str, batch), "n", "d"])
        raise ValueError(
            f"Y must have the shape ({shape}), not {tuple(panel.values.shape)}. {remedy}"
        )
    if panel.n != result.n:
        raise ValueError(f"Y has {panel.n} rows, but the result has {result.n}. {remedy}")
    if result.coefficients is not None:
        return panel
    widths = [] if result._names is None else [len(result._names.array)]
    shares = result._changes.contributions
    widths += [] if shares is None else [shares.shape[-1]]
    if widths and panel.d not in (widths[0], UNKNOWN_WIDTH):
        raise ValueError(f"Y has {panel.d} panels, but the result has {widths[0]}. {remedy}")
    if result._names and panel.names and _texts(result._names) != _texts(panel.names):
        raise ValueError(f"The panels of Y are not the result's, or not in its order. {remedy}")
    return panel


def _texts(names: Labels) -> list[str]:
    return list(map(str, names.array))  # a name that is NaN would differ from itself


def fitted(result: Findings, panel: Panel, *, seasonal: bool = True) -> Array:
    """The fit of ``result`` to the series of ``panel``, ``(..., n, d)``, in memory."""
    if result.coefficients is not None or result.method in _NOT_OF_MEANS:
        raise ValueError(
            f"{result.method} does not fit the levels of series. Use detect or segment."
        )
    Y, beside, background = panel.values, panel.prototype, result._background
    xp, clock = namespace(beside), read_clock(result._times, result.n)
    gaps = isinstance(Y, ColumnSource) or is_traced(Y) or bool(to_numpy(xp.any(xp.isnan(Y))))
    fused = kernel_choice.cleaning_repays(beside, prod(Y.shape), gaps=gaps) if background else False

    def fit(Y: Array | ColumnSource, found: tuple[Array, ...], cycles: Cycles) -> Array:
        if result.cost == "trend":
            return map_columns(lines_of, Y, found[0])
        if background is None:
            return map_columns(means_of, Y, found[0], gaps=gaps)
        season = placed_season(clock, cycles, beside)
        layout = Layout._make([*found, season, placed(clock.ticks, beside), None])
        options = {"gaps": gaps, "smoother": layout.may_need_smoother(), "fused": fused}
        return map_columns(fit_of, Y, layout, seasonal=seasonal, **options)

    found, cycles = _found(result, beside), ((),) if background is None else background.cycles
    if panel.batch and isinstance(Y, ColumnSource):
        places = zip(product(*map(range, panel.batch)), cycle(cycles))
        fits = [
            fit(problem_of(Y, at), tree_map(itemgetter((*at, ...)), found), own)
            for at, own in places
        ]
        return xp.reshape(xp.stack(fits), (*panel.batch, *fits[0].shape))
    if len(set(cycles)) == 1:
        return fit(Y, found, cycles[0])

    def of_problems(problems: list[int], x: Array) -> Array:
        x = xp.reshape(x, (len(cycles), *x.shape[len(panel.batch) :]))
        return xp.take(x, like(problems, found[0]), axis=0)

    groups: dict[Cycles, list[int]] = {}
    for problem, own in enumerate(cycles):
        groups.setdefault(own, []).append(problem)
    parts = {own: tree_map(partial(of_problems, groups[own]), (Y, found)) for own in groups}
    fits = [fit(values, changes, own) for own, (values, changes) in parts.items()]
    order = xp.argsort(like([*chain(*groups.values())], found[0]))
    return xp.reshape(xp.take(xp.concat(fits), order, axis=0), Y.shape)


def _found(result: Findings, beside: Array) -> tuple[Array, ...]:
    """The points of a `Layout`, and for `detect` its other fields that vary by problem."""
    xp, changes, background = namespace(beside), result._changes, result._background

    def slots(x: Array) -> Array:
        return pad(placed(x, beside), 0, int(not x.shape[-1]))

    points = slots(changes.points)
    points = xp.where(points > 0, points, result.n)
    if background is None:
        return (points,)
    # A stored result may be older than some of these fields.
    kinds, durations = (
        0 * points + default if (x := vars(changes).get(name)) is None else slots(x)
        for name, default in (("kinds", STEP), ("durations", 1))
    )
    outliers = zeros((*points.shape[:-1], result.n), beside, xp.bool)
    if background.outliers is not None:
        outliers = placed(background.outliers, beside)
    kind = between(placed(background.kind, beside), 0, 2)
    return points, xp.maximum(kinds, 0), xp.maximum(durations, 1), outliers, kind


def placed(x: Array, beside: Array) -> Array:
    """A small array of any library beside another, as its widest float, its integer or a mask."""
    xp = namespace(x)
    if xp.isdtype(x.dtype, "bool"):
        return like(x, beside, namespace(beside).bool)
    is_whole = xp.isdtype(x.dtype, "integral")
    return like(x, beside, arange(0, 0, beside).dtype if is_whole else wide_float(beside))


def placed_season(clock: Clock, cycles: Cycles, beside: Array) -> Season:
    """The `Season` of a clock. It is built on the host, since its phases need float64."""
    return tree_map(lambda x: placed(x, beside), season_of(clock.local, cycles))
