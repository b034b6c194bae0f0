"""A block of columns standardised, and what is noted of it whatever becomes of the values.

``backend/kernels/screening.py`` and ``cuda/cleaning.cu`` repeat `_suspicion`, constants and all.
"""

from functools import lru_cache
from math import prod
from types import ModuleType
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    full,
    kernel_choice,
    like,
    namespace,
    pad,
    wide_float,
    widen,
)
from cpbackend.methods.detect.standardize import standardized
from cpbackend.stats.cleaning import winsorised_mean
from cpbackend.stats.decomposition import Model, completed
from cpbackend.stats.seasons import Season
from cpbackend.stats.windows import Windows, of_running_sums, reaches, running_sums, stride

#: Panels that are followed one by one, for changes that the sum over all panels would bury.
SUSPECTS = 32
_SHORTEST_SCREEN = 8
#: A series is calm if it moves no further than white noise may: 1.13 units, and a quarter more.
_CALM = 1.4
#: The variance of a random walk's steps in noise units, which is more than white noise's.
_STEP_VARIANCE = 3.0


class Screen(NamedTuple):
    """How the blocks of one panel are screened."""

    gaps: bool
    followed: int  #: the number of suspects
    fused: bool  #: whether a kernel suits the whole panel


class Tally(NamedTuple):
    suspects: Array
    scores: Array
    rows: Array  #: by row, the values that were far out, and those observed
    counts: Array  #: active series, and all


def screen_for(Y: Array | ColumnSource, *, gaps: bool) -> Screen:
    d = Y.shape[-1]
    fused = fused_kernels(Y) is not None or repays_numba(Y, gaps=gaps)
    return Screen(gaps, 0 if d == 1 else min(d, SUSPECTS), fused)


def repays_numba(Y: Array | ColumnSource, *, gaps: bool) -> bool:
    beside = Y.prototype if isinstance(Y, ColumnSource) else Y
    return kernel_choice.cleaning_repays(beside, prod(Y.shape), gaps=gaps)


def fused_kernels(Y: Array | ColumnSource) -> ModuleType | None:
    """The CUDA kernels for complete series with no season. With them, `digest` takes a batch."""
    kernels = kernel_choice.for_cuda("cleaning", Y.prototype if isinstance(Y, ColumnSource) else Y)
    return kernels if kernels and kernels.suits(Y.shape) else None


def is_plain(rows: Array | None, season: Season, gaps: bool) -> bool:
    """Whether the series are whole and without a season, as `fused_kernels` need them."""
    return rows is None and not (gaps or season.lag)


def screened(
    block: Array,
    rows: Array | None,
    season: Season,
    model: Model | None,
    screen: Screen,
    *,
    differenced: bool = False,
) -> tuple[Tally, Array]:
    """The tally of the given ``rows`` of a block, and their standardised values or steps.

    Gaps are filled from the ``model``, if there is one.
    """
    xp, (gaps, followed, fused) = namespace(block), screen
    is_fused = fused and is_plain(rows, season, gaps)
    if is_fused and (kernels := kernel_choice.for_cuda("cleaning", block)):
        return _by_cuda(kernels, block, followed, differenced)
    block = block if rows is None else xp.take(block, rows, axis=0)
    kernels = kernel_choice.for_cleaning("screening", block, fused)
    values, by_row = (kernels.standardized if kernels else _counted)(block, season, gaps=gaps)
    if model is not None:
        missing = xp.isnan(block)
        filled = completed(xp.where(missing, xp.nan, values), model, fused=fused)
        values = xp.where(xp.any(missing, axis=0), filled, values)
    active = astype(xp.any(values != 0, axis=0), block.dtype)
    counts = xp.sum(widen(xp.stack([active, xp.ones_like(active)])), axis=1)
    suspicion = kernels.suspicion if kernels else _suspicion
    scores = suspicion(values, _windows(block.shape[0])) if followed else active
    tally = Tally(*_strongest(values, scores, followed), by_row, counts)
    return tally, values[1:, :] - values[:-1, :] if differenced else values


def merged(a: Tally, b: Tally) -> Tally:
    xp = namespace(a.scores)
    suspects, scores = _strongest(
        xp.concat([a.suspects, b.suspects], axis=-1),
        xp.concat([a.scores, b.scores], axis=-1),
        a.scores.shape[-1],
    )
    return Tally(suspects, scores, a.rows + b.rows, a.counts + b.counts)


def _counted(block: Array, season: Season, *, gaps: bool) -> tuple[Array, Array]:
    """The standardised values, and the rows of their tally."""
    xp, (n, width) = namespace(block), block.shape
    values, is_gross = standardized(block, season, gaps=gaps)
    gross = astype(xp.count_nonzero(is_gross, axis=1), wide_float(block))
    seen = full(n, width, gross)
    if gaps:
        seen = seen - astype(xp.count_nonzero(xp.isnan(block), axis=1), gross.dtype)
    return values, xp.stack([gross, seen])


def _by_cuda(
    kernels: ModuleType, block: Array, followed: int, differenced: bool
) -> tuple[Tally, Array]:
    xp, (*batch, n, width) = namespace(block), block.shape
    out, gross, scores, active = kernels.standardized(block, _windows(n), differenced=differenced)
    suspects, scores = _strongest(block if differenced else out, scores, followed)
    if differenced:  # only their steps were kept
        suspects = kernels.standardized(suspects, _windows(n), differenced=False)[0]
    gross = widen(gross)
    counts = xp.stack([xp.sum(widen(active), axis=-1), full(tuple(batch), width, gross)])
    by_row = xp.stack([gross, xp.full_like(gross, width)])
    return Tally(suspects, scores, by_row, counts), out


def _strongest(values: Array, scores: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` columns that score highest, and their scores. Zeros make up for too few."""
    xp, short = namespace(values), count - scores.shape[-1]
    order = xp.argsort(-scores, axis=-1)[..., :count]
    chosen = xp.take_along_axis(values, order[..., None, :], axis=-1)
    scores = xp.take_along_axis(scores, order, axis=-1)
    return (pad(chosen, 0, short), pad(scores, 0, short)) if short > 0 else (chosen, scores)


def _suspicion(values: Array, bounds: Array) -> Array:
    """Each series' largest gain: in one step, or over the `_windows` with these ``bounds``."""
    xp, n, dtype = namespace(values), values.shape[0], values.dtype
    windows = Windows(*xp.unstack(like(bounds, values, arange(0, 0, values).dtype)))
    values = astype(values, xp.float32)  # enough to rank by, and twice as fast
    contrasts = of_running_sums(windows.contrasts, values)
    time = (arange(0, n, values, values.dtype) - (n - 1) / 2)[:, None]
    slopes = time.mT @ values / (n * (n * n - 1) / 12)

    def largest(x: Array) -> Array:
        return xp.maximum(xp.max(x, axis=0), -xp.min(x, axis=0)) ** 2

    # A line takes three quarters of a step's gain at most.
    detrended = contrasts - windows.contrasts(running_sums(time)) * slopes
    gain = xp.minimum(largest(contrasts), 4 * largest(detrended))
    # Without a discount, a few random walks would take every place.
    lag = min(_SHORTEST_SCREEN, n // 4)
    moves = xp.abs(values[lag::2, :] - values[: n - lag : 2, :] - lag * slopes)
    wander = winsorised_mean(moves, moves.shape[0], xp.mean(moves, axis=0), rounds=1) / _CALM
    step = largest(values[1:, :] - values[:-1, :]) / _STEP_VARIANCE
    return astype(xp.maximum(gain / xp.maximum(wander, 1.0) ** 4, step), dtype)


@lru_cache(maxsize=4)
def _windows(n: int) -> Array:
    """The starts, splits and stops of a coarse set of windows, on the host: ``(3, count)``."""
    host = namespace(None)

    def of_reach(reach: int) -> Array:
        splits = host.arange(stride(2 * reach, n), n, stride(2 * reach, n))
        return host.stack(
            [host.maximum(splits - reach, 0), splits, host.minimum(splits + reach, n)]
        )

    return host.concat([of_reach(reach) for reach in reaches(_SHORTEST_SCREEN, n)], axis=1)
