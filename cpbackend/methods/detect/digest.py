"""One pass over the columns, which keeps all that the search needs of them."""

from functools import lru_cache
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    astype,
    like,
    namespace,
    pad,
    sweep,
    widen,
)
from cpbackend.methods.detect.standardize import Standardized, standardized, winsorised_mean
from cpbackend.methods.detect.windows import Windows, of_running_sums, reaches, stride
from cpbackend.stats.summary import double_centred, gram_factor, prefers_gram

#: Panels that are followed one by one, for changes that the sum over all panels would bury.
SUSPECTS = 32
_SHORTEST_SCREEN = 8


class Digest(NamedTuple):
    values: Array  #: ``(n, m)``, m ≤ n: the standardised panels, up to a rotation
    suspects: Array  #: ``(n, s)``: the standardised panels that look most changed on their own
    active: Array  #: the number of panels that are not constant
    coverage: Array  #: the share of values that were observed
    rounding: Array  #: the variance, summed over panels, that rounding alone could explain


class _Tally(NamedTuple):
    gram: Array
    suspects: Array
    scores: Array
    counts: Array  #: active panels, panels, and their observed share summed


def digest(Y: Array | ColumnSource, *, gaps: bool) -> tuple[Digest, Array]:
    """An ``(n, d)`` panel reduced, and its units. A non-finite value spoils ``rounding``."""
    (n, d), wide = Y.shape, prefers_gram(Y)
    followed = 0 if d == 1 else min(d, SUSPECTS)
    tally, (columns, units) = sweep(
        _tally, Y, merge=_merge, gaps=gaps, wide=wide, followed=followed
    )
    xp = namespace(tally.counts)
    eps = float(xp.finfo(tally.suspects.dtype).eps)
    if wide:
        values = gram_factor(double_centred(tally.gram))
        rounding = 8 * eps * xp.linalg.trace(tally.gram) / n
    else:
        values = widen(columns)
        values = values - xp.mean(values, axis=0)
        # Running sums reach n times the values, so the mean of a short window errs by as much.
        blur = 4 * eps + n * float(xp.finfo(values.dtype).eps)
        rounding = blur**2 * xp.sum(values * values) / n
    active, panels, observed = xp.unstack(tally.counts)
    return Digest(values, widen(tally.suspects), active, observed / panels, rounding), units


def _tally(block: Array, *, gaps: bool, wide: bool, followed: int) -> tuple[_Tally, Standardized]:
    xp = namespace(block)
    values, units = standardized(block, gaps=gaps)
    active = astype(xp.any(values != 0, axis=0), block.dtype)
    panels = xp.ones_like(active)
    observed = 1 - xp.mean(astype(xp.isnan(block), block.dtype), axis=0) if gaps else panels
    counts = xp.sum(widen(xp.stack([active, panels, observed])), axis=1)
    scores = astype(_suspicion(values), block.dtype) if followed else active
    short = max(0, followed - block.shape[1])
    suspects, scores = _strongest(
        pad(values, 0, short) if short else values, pad(scores, 0, short), followed
    )
    if wide:
        return _Tally(widen(values @ values.mT), suspects, scores, counts), Standardized(
            None, units
        )
    return _Tally(None, suspects, scores, counts), Standardized(values, units)


def _merge(a: _Tally, b: _Tally) -> _Tally:
    xp = namespace(a.scores)
    suspects, scores = _strongest(
        xp.concat([a.suspects, b.suspects], axis=1),
        xp.concat([a.scores, b.scores]),
        a.scores.shape[0],
    )
    gram = None if a.gram is None else a.gram + b.gram
    return _Tally(gram, suspects, scores, a.counts + b.counts)


def _strongest(values: Array, scores: Array, count: int) -> tuple[Array, Array]:
    xp = namespace(values)
    order = xp.argsort(-scores)[:count]
    return xp.take(values, order, axis=1), xp.take(scores, order)


def _suspicion(values: Array) -> Array:
    """Each panel's largest gain over a coarse set of windows, discounted if the panel wanders."""
    xp, n = namespace(values), values.shape[0]
    windows = Windows(*xp.unstack(like(_screen(n), values, arange(0, 0, values).dtype)))
    values = astype(values, xp.float32)  # enough to rank by, and twice as fast
    contrasts = of_running_sums(windows.contrasts, values)
    gain = xp.maximum(xp.max(contrasts, axis=0), -xp.min(contrasts, axis=0)) ** 2
    # Without the discount, a few random walks would take every place.
    lag = min(_SHORTEST_SCREEN, n // 4)
    moves = xp.abs(values[lag::2, :] - values[: n - lag : 2, :])
    wander = winsorised_mean(moves, moves.shape[0], xp.mean(moves, axis=0), rounds=1) / 1.4
    return gain / xp.maximum(wander, 1.0) ** 4


@lru_cache(maxsize=4)
def _screen(n: int) -> tuple[tuple[int, ...], ...]:
    """The starts, splits and stops of the windows that `_suspicion` tries."""
    windows = [
        (max(split - reach, 0), split, min(split + reach, n))
        for reach in reaches(_SHORTEST_SCREEN, n)
        for split in range(stride(2 * reach, n), n, stride(2 * reach, n))
    ]
    return tuple(zip(*windows, strict=True))
