"""A block of series cleaned and filled, and the few that look most changed on their own."""

import math
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    cond,
    kernel_choice,
    like,
    namespace,
    pad,
    widen,
)
from cpbackend.model.cleaning import Limits, cleaned
from cpbackend.model.seasons import Season
from cpbackend.model.trends import Filling, filled
from cpbackend.model.units import WINSOR, steps_of, total, winsorised_mean
from cpbackend.stats.windows import running_sums

#: Series that are followed one by one, for changes that the sum over all of them would bury.
SUSPECTS = 32


class Scoring(NamedTuple):
    """The constants of `_suspicion`, which the kernels are given."""

    shortest: int = 8  #: rows on either side of the shortest window
    #: White noise moves 2/√π = 1.13 units. A series is calm up to a quarter more.
    calm: float = 1.4
    #: Of a second difference in noise units, on any background: 1 + 4 + 1.
    bend_variance: float = 6.0
    winsor: float = WINSOR


class Screen(NamedTuple):
    """How the blocks of one panel are screened."""

    gaps: bool
    followed: int  #: the number of suspects
    fused: bool  #: whether Numba suits the whole panel


class Tally(NamedTuple):
    suspects: Array
    scores: Array
    rows: Array  #: those of `Cleaned`
    counts: Array  #: ``(..., 3)``: series that vary, those of them that are held, and all


def repays_numba(Y: Array | ColumnSource, *, gaps: bool) -> bool:
    beside = Y.prototype if isinstance(Y, ColumnSource) else Y
    return kernel_choice.cleaning_repays(beside, prod(Y.shape), gaps=gaps)


def fused_kernels(Y: Array | ColumnSource) -> Any:
    """The CUDA kernels for complete series with no season, if they suit; else None."""
    kernels = kernel_choice.for_cuda("cleaning", Y.prototype if isinstance(Y, ColumnSource) else Y)
    return kernels.Passes(Limits(), Scoring()) if kernels and kernels.suits(Y.shape) else None


def screened(
    block: Array, season: Season, ticks: Array, filling: Filling | None, *, screen: Screen
) -> tuple[Tally, Array]:
    """The tally of a block, and its filled values. Held series are zeros, unless alone."""
    xp, (gaps, followed, fused) = namespace(block), screen
    clean, rows, varies, is_held = cleaned(block, season, gaps=gaps, fused=fused)
    counts = _counts(varies, is_held)
    has_gaps = xp.any(rows[..., 2, :] < counts[..., :1])
    values = cond(has_gaps, lambda: filled(clean, ticks, filling, fused=fused), lambda: clean)
    if followed == 1:
        return Tally(clean, varies, rows, counts), values
    kernels = kernel_choice.for_cleaning("screening", block, fused)
    suspicion = kernels.suspicion if kernels else _suspicion
    scores = xp.where(varies > 0, suspicion(values, _windows(block.shape[-2]), Scoring()), -1.0)
    held = is_held[..., None, :]
    rest = cond(xp.any(held), lambda: xp.where(held, 0.0, values), lambda: values)
    return Tally(*_strongest(clean, scores, followed), rows, counts), rest


def by_cuda(block: Array, followed: int, *, differenced: bool) -> tuple[Tally, Array] | None:
    """`screened` by the `fused_kernels`, which can give the steps; None if they cannot serve."""
    xp, windows = namespace(block), _windows(block.shape[-2])
    if not (kernels := fused_kernels(block)):
        return None
    out, gross, scores, varies, held = kernels.standardized(block, windows, differenced=differenced)
    if xp.any(held > 0):
        return None
    suspects, scores = _strongest(block if differenced else out, scores, followed)
    if differenced:
        suspects = kernels.standardized(suspects, windows, differenced=False)[0]
    counts = _counts(varies, held > 0)
    rows = xp.broadcast_arrays(widen(gross), counts[..., 2:], counts[..., :1])
    return Tally(suspects, scores, xp.stack(rows, axis=-2), counts), out


def merged(a: Tally, b: Tally) -> Tally:
    suspects, scores = (namespace(a[k]).concat([a[k], b[k]], axis=-1) for k in range(2))
    strongest = _strongest(suspects, scores, a.scores.shape[-1])
    return Tally(*strongest, a.rows + b.rows, a.counts + b.counts)


def _counts(varies: Array, is_held: Array) -> Array:
    xp = namespace(varies)
    marks = xp.stack([varies, xp.where(is_held, varies, 0.0), xp.ones_like(varies)], axis=-2)
    return xp.sum(widen(marks), axis=-1)


def _strongest(values: Array, scores: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` columns that score highest, and their scores. Zeros make up for too few."""
    xp, short = namespace(values), max(count - scores.shape[-1], 0)
    order = xp.argsort(-scores, axis=-1)[..., : count - short]
    if order.ndim == 1:  # whole series at a time, which is several times faster
        chosen = xp.take(values.mT, order, axis=0).mT
    else:
        chosen = xp.take_along_axis(values, order[..., None, :], axis=-1)
    scores = xp.take_along_axis(scores, order, axis=-1)
    return (pad(chosen, 0, short), pad(scores, 0, short, value=-1)) if short else (chosen, scores)


def _suspicion(values: Array, windows: Array, scoring: Scoring) -> Array:
    """Each series' largest gain: in one step, or over these `_windows`."""
    xp, n, dtype = namespace(values), values.shape[-2], values.dtype
    values = astype(values, xp.float32)  # enough to rank by, and twice as fast
    bounds = xp.unstack(like(windows, values, arange(0, 0, values).dtype))
    left, right = (astype(bounds[k + 1] - bounds[k], values.dtype)[:, None] for k in range(2))
    sums = running_sums(values)
    start, split, stop = (xp.take(sums, rows, axis=sums.ndim - 2) for rows in bounds)
    root = xp.sqrt(left * right / (left + right))
    contrasts = (stop - split) * (root / right) - (split - start) * (root / left)
    time = arange(0, n, values, values.dtype)[None, :] - (n - 1) / 2
    slopes = time @ values / (n * (n * n - 1) / 12)

    def largest(x: Array) -> Array:
        return xp.maximum(xp.max(x, axis=-2), -xp.min(x, axis=-2)) ** 2

    # A line takes three quarters of a step's gain at most.
    detrended = contrasts - root * (left + right) / 2 * slopes
    gain = xp.minimum(largest(contrasts), 4 * largest(detrended))
    # Without a discount, a few random walks would take every place.
    lag = min(scoring.shortest, n // 4)
    moves = xp.abs(values[..., lag::2, :] - values[..., : n - lag : 2, :] - lag * slopes)
    count = moves.shape[-2]
    wander = winsorised_mean(moves, count, total(moves) / count, rounds=1)[..., 0, :] / scoring.calm
    step = largest(steps_of(steps_of(values))) / scoring.bend_variance
    # A walk wanders by e, and its windows gain about (n / 3)².
    discount = xp.maximum(wander, 1.0) ** (-2 * math.log(n / 3))
    return astype(xp.maximum(gain * discount, step), dtype)


@lru_cache(maxsize=4)
def _windows(n: int) -> Array:
    """Starts, splits and stops of windows that double in length, on the host: ``(3, count)``."""
    host, shortest = namespace(None), Scoring().shortest

    def of_reach(reach: int) -> Array:
        stride = max(1, min(reach // 2, n // 16))
        splits = host.arange(stride, n, stride)
        starts, stops = host.maximum(splits - reach, 0), host.minimum(splits + reach, n)
        return host.stack([starts, splits, stops])

    doublings = ((n - 1) // shortest).bit_length()
    return host.concat([of_reach(shortest << k) for k in range(doublings + 1)], axis=1)
