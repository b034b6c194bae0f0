"""A block of columns standardised, and what is noted of it whatever becomes of the values."""

from functools import lru_cache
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
    widen,
)
from cpbackend.methods.detect.standardize import standardized
from cpbackend.stats.cleaning import winsorised_mean
from cpbackend.stats.decomposition import Model, decomposed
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
    return Screen(gaps, 0 if d == 1 else min(d, SUSPECTS), fused_kernels(Y) is not None)


def fused_kernels(Y: Array | ColumnSource) -> ModuleType | None:
    """The CUDA kernels for complete series with no season. With them, `digest` takes a batch."""
    kernels = kernel_choice.for_cuda("cleaning", Y.prototype if isinstance(Y, ColumnSource) else Y)
    return kernels if kernels and kernels.suits(Y.shape) else None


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
    if screen.fused and rows is None and not (screen.gaps or season.lag):
        return _fused(block, screen.followed, differenced)
    xp, (gaps, followed, _) = namespace(block), screen
    block = block if rows is None else xp.take(block, rows, axis=0)
    n, width = block.shape
    values, is_gross = standardized(block, season, gaps=gaps)
    seen = full(n, width, block)
    if gaps:
        missing = xp.isnan(block)
        seen = xp.sum(astype(~missing, block.dtype), axis=1)
    if model is not None:
        completed = decomposed(xp.where(missing, xp.nan, values), model, gaps=True).completed
        values = xp.where(xp.any(missing, axis=0), completed, values)
    active = astype(xp.any(values != 0, axis=0), block.dtype)
    by_row = widen(xp.stack([astype(xp.count_nonzero(is_gross, axis=1), block.dtype), seen]))
    counts = xp.sum(widen(xp.stack([active, xp.ones_like(active)])), axis=1)
    steps = values[1:, :] - values[:-1, :]
    scores = astype(_suspicion(values, steps), block.dtype) if followed else active
    short = max(0, followed - width)
    suspects, scores = _strongest(
        pad(values, 0, short) if short else values, pad(scores, 0, short), followed
    )
    return Tally(suspects, scores, by_row, counts), steps if differenced else values


def merged(a: Tally, b: Tally) -> Tally:
    xp = namespace(a.scores)
    suspects, scores = _strongest(
        xp.concat([a.suspects, b.suspects], axis=-1),
        xp.concat([a.scores, b.scores], axis=-1),
        a.scores.shape[-1],
    )
    return Tally(suspects, scores, a.rows + b.rows, a.counts + b.counts)


def _fused(block: Array, followed: int, differenced: bool) -> tuple[Tally, Array]:
    """`screened` by ``backend/kernels/cuda/cleaning.cu``, which must follow any change to it."""
    xp, (*batch, n, width) = namespace(block), block.shape
    kernels = kernel_choice.for_cuda("cleaning", block)
    assert kernels is not None
    out, gross, scores, active = kernels.standardized(block, _screen(n), differenced=differenced)
    suspects, scores = _strongest(block if differenced else out, scores, followed)
    if differenced:  # only their steps were kept
        suspects = kernels.standardized(suspects, _screen(n), differenced=False)[0]
    short = followed - scores.shape[-1]
    gross = widen(gross)
    counts = xp.stack([xp.sum(widen(active), axis=-1), full(tuple(batch), width, gross)])
    by_row = xp.stack([gross, xp.full_like(gross, width)])
    return Tally(pad(suspects, 0, short), pad(scores, 0, short), by_row, counts), out


def _strongest(values: Array, scores: Array, count: int) -> tuple[Array, Array]:
    xp = namespace(values)
    order = xp.argsort(-scores, axis=-1)[..., :count]
    chosen = xp.take_along_axis(values, order[..., None, :], axis=-1)
    return chosen, xp.take_along_axis(scores, order, axis=-1)


def _suspicion(values: Array, steps: Array) -> Array:
    """Each series' largest gain: in one step, or over a coarse set of windows."""
    xp, n = namespace(values), values.shape[0]
    windows = Windows(*xp.unstack(like(_screen(n), values, arange(0, 0, values).dtype)))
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
    return xp.maximum(
        gain / xp.maximum(wander, 1.0) ** 4, astype(largest(steps), gain.dtype) / _STEP_VARIANCE
    )


@lru_cache(maxsize=4)
def _screen(n: int) -> tuple[tuple[int, ...], ...]:
    """The starts, splits and stops of the windows that `_suspicion` tries."""
    windows = [
        (max(split - reach, 0), split, min(split + reach, n))
        for reach in reaches(_SHORTEST_SCREEN, n)
        for split in range(stride(2 * reach, n), n, stride(2 * reach, n))
    ]
    return tuple(zip(*windows, strict=True))
