"""The pass that measures all the series of a large panel, at short and at long range."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from cpbackend.backend import (
    Array,
    ColumnSource,
    astype,
    namespace,
    needs_scratch,
    reduce_columns,
    to_numpy,
    tree_map,
    widen,
)
from cpbackend.fits import placed
from cpbackend.methods.detect.screening import Screen, screen_for, screened
from cpbackend.stats.decomposition import Model
from cpbackend.stats.seasons import Season
from cpbackend.stats.windows import reaches

R = TypeVar("R")

#: The windows of each reach from which the covariance across series is estimated.
SAMPLED = 48
#: Windows of one reach start this many times in each side's length, if they have the rows.
OVERLAP = 4
#: No series gains more than this many times its mean, so that a few cannot carry a window.
_MOST_GAIN = 20.0


class Reading(NamedTuple):
    """How a pass gets the series' standardised values. The arrays are on the host."""

    rows: Array | None
    season: Season
    model: Model | None  #: from which gaps are filled
    #: Patterns and lines to take out, as in a `Season`: ``(n, H)`` and ``(H, n)``.
    waves: Array
    solver: Array


class Scale(NamedTuple):
    """The windows of one reach, summed over series."""

    gains: Array
    gram: Array  #: of the contrasts in the `sampled` windows


class Sums(NamedTuple):
    scales: list[Scale]  #: of the bulk
    factors: Array  #: ``(n, k)``: the series along orthonormal directions, which the bulk lacks
    blocks: Array  #: the Gram matrix of the steps between blocks of rows


def swept(
    kernel: Callable[..., R],
    Y: Array | ColumnSource,
    reading: Reading,
    *args: Any,
    gaps: bool,
    **options: Any,
) -> R:
    """A pass that runs where ``Y`` is, with its arguments and its total on the host."""
    beside = Y.prototype if isinstance(Y, ColumnSource) else Y
    moved = tree_map(lambda x: placed(x, beside), (reading, *args))
    screen = screen_for(Y, gaps=gaps)._replace(followed=0)
    return on_host(reduce_columns(kernel, Y, *moved, screen=screen, **options), reading.waves)


def on_host(tree: R, host: Array) -> R:
    return tree_map(lambda x: placed(to_numpy(x), host), tree)


def read(block: Array, reading: Reading, screen: Screen) -> tuple[Array, Array]:
    """The standardised values without their season; and those without their lines too."""
    values = screened(block, reading.rows, reading.season, reading.model, screen)[1]
    values = reading.season.removed(values)
    if not reading.waves.shape[1]:
        return values, values
    waves, solver = (astype(x, values.dtype) for x in (reading.waves, reading.solver))
    return values, values - waves @ (solver @ values)


def sums_of(
    Y: Array | ColumnSource, reading: Reading, sketch: Array, length: int, *, gaps: bool
) -> Sums:
    """The sums for blocks of this ``length``, and for windows up to a few blocks long.

    The factors are sought among the series' products with the steps of the ``sketch``. That is one
    round of subspace iteration (Halko, Martinsson and Tropp 2011).
    """
    xp = namespace(sketch)
    steps = xp.diff(sketch - reading.waves @ (reading.solver @ sketch), axis=0)
    steps = xp.linalg.qr(steps)[0]
    probes = -xp.diff(steps, axis=0, prepend=0 * steps[:1, :], append=0 * steps[:1, :])
    scales, scores, overlaps, blocks = swept(
        _measured, Y, reading, probes.mT, gaps=gaps, length=length
    )
    sizes, axes = xp.linalg.eigh(overlaps)
    clear = sizes > 1e-5 * sizes[-1]  # the rest may be rounding in float32
    factors = scores @ (axes[:, clear] / xp.sqrt(sizes[clear]))
    moves = xp.diff(factors, axis=0)
    factors = factors @ xp.linalg.eigh(moves.mT @ moves)[1]
    bulk = [
        Scale(xp.maximum(whole.gains - part.gains, 0.0), whole.gram - part.gram)
        for whole, part in zip(scales, _scales(factors, limited=False), strict=True)
    ]
    return Sums(bulk, factors, blocks)


def scanned_reaches(n: int) -> list[int]:
    """Those that leave at least 24 windows apart, by which to judge each."""
    return reaches(1, n // 96 + 1)


def sampled(count: int, reach: int) -> slice:
    """Of so many windows, some that are spread out and share no row."""
    return slice(0, count, max(2 * min(reach, OVERLAP), count // SAMPLED))


def contrasts(values: Array) -> Iterator[tuple[int, Array]]:
    """Each reach, with the later side's sum less the earlier side's in each of its windows."""
    sums = values
    for reach in scanned_reaches(values.shape[0]):
        side = min(reach, OVERLAP)
        yield reach, sums[side:, :] - sums[:-side, :]
        skip = 2 if reach >= OVERLAP else 1
        sums = sums[side::skip, :] + sums[:-side:skip, :]


@needs_scratch(copies=12)
def _measured(
    block: Array, reading: Reading, probes: Array, *, screen: Screen, length: int
) -> tuple[list[Scale], Array, Array, Array]:
    xp, (values, level) = namespace(block), read(block, reading, screen)
    count = values.shape[0] // length
    totals = xp.sum(xp.reshape(values[: count * length, :], (count, length, -1)), axis=1)
    steps = widen(totals[1:, :] - totals[:-1, :])
    loadings = astype(probes, level.dtype) @ level
    overlaps = widen(loadings) @ widen(loadings).mT
    return _scales(level, limited=True), widen(level @ loadings.mT), overlaps, steps @ steps.mT


def _scales(values: Array, *, limited: bool) -> list[Scale]:
    xp, scales = namespace(values), []
    ones = xp.ones_like(values[0, :])
    for reach, shifts in contrasts(values):
        squares, some = shifts * shifts, widen(shifts[sampled(shifts.shape[0], reach), :])
        if limited:
            squares = xp.minimum(squares, _MOST_GAIN * xp.mean(squares, axis=0))
        scales.append(Scale(widen(squares @ ones) / (2 * reach), some @ some.mT / (2 * reach)))
    return scales
