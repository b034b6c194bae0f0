"""The fit that a result describes, on the data that it came from."""

from cpbackend.backend import Array, from_host, is_traced, namespace, tree_map, widen
from cpbackend.findings import BEND, STEP, Background
from cpbackend.inputs.clock import Clock
from cpbackend.stats.decomposition import Model, protected_rows
from cpbackend.stats.projection import Spectrum, projector_for
from cpbackend.stats.seasons import Cycles, Season, season_of


def placed_season(clock: Clock, cycles: Cycles, beside: Array) -> Season:
    """The `Season` of a clock. It is built on the host, since its phases need float64."""
    return tree_map(lambda x: from_host(x, beside), season_of(clock.ticks, cycles))


def model_of(
    points: Array, kinds: Array, background: Background, season: Season, ticks: Array, held: int
) -> Model:
    """The `Model` of one problem, whose unused ``points`` hold n and are all past ``held``."""
    xp, n = namespace(points), ticks.shape[0]
    steps, bends = (kinds & STEP) > 0, (kinds & BEND) > 0
    protected = protected_rows(points, bends, n)
    is_flat = background.kind == 0
    if not (season.lag or is_traced(is_flat)) and bool(is_flat):
        return Model(points, background.outliers, protected, season, None)
    line = xp.where(is_flat, 0.0, ticks)
    spectrum = Spectrum(*xp.unstack(widen(background.spectrum)))
    projector = projector_for(points[:held], steps[:held], bends[:held], line, spectrum, season)
    undecided = is_flat if is_traced(is_flat) and not season.lag else None
    return Model(points, background.outliers, protected, season, projector, undecided)
