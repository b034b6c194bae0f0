"""The fit that a result describes, on the data that it came from."""

from itertools import cycle, product
from operator import itemgetter
from typing import Any

from cpbackend.backend import (
    UNKNOWN_WIDTH,
    Array,
    ColumnSource,
    arange,
    each_problem,
    is_compiling,
    is_traced,
    like,
    map_columns,
    namespace,
    pad,
    problem_of,
    slots_in_use,
    to_numpy,
    tree_map,
    wide_float,
    widen,
)
from cpbackend.backend.small import on_host_if_small
from cpbackend.findings import BEND, STEP, Background, Findings
from cpbackend.inputs.clock import Clock, read_clock
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.labelled import Labels
from cpbackend.stats.decomposition import Model, fit_of, lines_of, protected_rows
from cpbackend.stats.projection import Spectrum, projector_for
from cpbackend.stats.seasons import Cycles, Season, season_of

#: Under a trace, the most steps and bends on a background that is not flat.
TRACED_SHAPES = 32
_NOT_OF_MEANS = ("sbs_mvts",)
_projector = on_host_if_small(projector_for)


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
    beside, background = panel.prototype, result._background
    xp, clock = namespace(beside), read_clock(result._times, result.n)
    found = result._changes.points, result._changes.kinds, background
    found = tree_map(lambda x: placed(x, beside), found)

    def one(
        Y: Array | ColumnSource, found: tuple[Array, Array, Background | None], cycles: Cycles
    ) -> Array:
        points, kinds, own = found
        points = pad(
            xp.where(points > 0, points, result.n), 0, int(not points.shape[0]), value=result.n
        )
        season = placed_season(clock, cycles, beside)
        if result.cost == "trend":
            return map_columns(lines_of, Y, points)
        if own is None:
            model = Model(points, None, None, season, None)
        else:
            model = model_of(points, kinds, own, season, placed(clock.ticks, beside))
        gaps = isinstance(Y, ColumnSource) or is_traced(Y) or bool(to_numpy(xp.any(xp.isnan(Y))))
        return map_columns(fit_of, Y, model, gaps=gaps, seasonal=seasonal)

    cycles = ((),) if background is None else background.cycles
    if len(set(cycles)) == 1 and not (panel.batch and isinstance(panel.values, ColumnSource)):
        return each_problem(
            lambda Y, found: one(Y, found, cycles[0]), panel.batch, panel.values, found
        )
    fits = [
        one(problem_of(panel.values, at), tree_map(itemgetter((*at, ...)), found), own)
        for at, own in zip(product(*map(range, panel.batch)), cycle(cycles))
    ]
    return xp.reshape(xp.stack(fits), (*panel.batch, *fits[0].shape))


def placed(x: Array, beside: Array) -> Array:
    """A small array of any library beside another, as its widest float, its integer or a mask."""
    xp = namespace(x)
    if xp.isdtype(x.dtype, "bool"):
        return like(x, beside, namespace(beside).bool)
    is_whole = xp.isdtype(x.dtype, "integral")
    return like(x, beside, arange(0, 0, beside).dtype if is_whole else wide_float(beside))


def placed_season(clock: Clock, cycles: Cycles, beside: Array) -> Season:
    """The `Season` of a clock. It is built on the host, since its phases need float64."""
    return tree_map(lambda x: placed(x, beside), season_of(clock.ticks, cycles))


def model_of(
    points: Array, kinds: Array, background: Background, season: Season, ticks: Array
) -> Model:
    """The `Model` of one problem, whose unused ``points`` hold n."""
    xp, n = namespace(points), ticks.shape[0]
    steps, bends = (kinds & STEP) > 0, (kinds & BEND) > 0
    protected = protected_rows(points, bends, n=n)
    is_flat = background.kind == 0
    if not (season.lag or is_traced(is_flat)) and bool(is_flat):
        return Model(points, background.outliers, protected, season, None)
    line = xp.where(is_flat, 0.0, ticks)
    spectrum = Spectrum(*xp.unstack(widen(background.spectrum)))
    held = TRACED_SHAPES if is_compiling(points) else slots_in_use(points < n)
    projector = _projector(points[:held], steps[:held], bends[:held], line, spectrum, season)
    undecided = is_flat if is_traced(is_flat) and not season.lag else None
    return Model(points, background.outliers, protected, season, projector, undecided)
