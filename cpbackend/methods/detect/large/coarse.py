"""The usual search on blocks of rows, which has full power for a change that lasts a few blocks."""

import math
from collections.abc import Sequence

from cpbackend.backend import Array, arange, full, namespace, pad
from cpbackend.methods.detect.background import Answer, answer
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.large.found import Found, listed
from cpbackend.stats.seasons import Cycles, season_of
from cpbackend.stats.summary import gram_factor
from cpbackend.stats.windows import running_sums

#: About this many blocks, and no fewer or more than by this factor.
_BLOCKS, _LEEWAY = 400, 1.45


def block_length(n: int, lag: int) -> int:
    """The rows in a block: a number that leaves the least of a season of ``lag`` rows."""
    ideal = n / _BLOCKS
    lengths = range(math.ceil(ideal / _LEEWAY), math.ceil(ideal * _LEEWAY) + 1)
    return min(lengths, key=lambda rows: (lag // math.gcd(lag, rows), abs(rows - ideal)))


def coarse_answer(
    gram: Array,
    sketch: Digest,
    ticks: Array,
    cycles: Cycles,
    known: Sequence[Found],
    needed: Array,
    *,
    length: int,
    trend: bool | None,
    min_size: int,
) -> tuple[Answer, list[Found]] | None:
    """The answer from the ``gram`` of `Sums`, and its changes in rows.

    A block that holds a ``known`` change is on neither side of it, and is left out. If most are,
    there is no answer.
    """
    xp, count = namespace(gram), gram.shape[0] + 1
    is_whole = full(count, 1.0, gram) > 0
    for change in known:
        is_whole[change.low // length : -(-change.high // length)] = False
    is_whole &= pad(is_whole[1:], 0, 1, value=False) | pad(is_whole[:-1], 1, value=False)
    kept = arange(0, count, gram)[is_whole]
    if 2 * kept.shape[0] < count:
        return None

    def means(x: Array) -> Array:
        return xp.mean(xp.reshape(x[: count * length], (count, length, *x.shape[1:])), axis=1)[kept]

    values = running_sums(gram_factor(gram / length))[kept, :]
    values = values[:, xp.any(values != 0, axis=0) | (arange(-count, -1, gram) == -2)]
    eps = float(xp.finfo(gram.dtype).eps)
    rounding = sketch.rounding * length + 8 * eps * xp.linalg.trace(gram) / (count * length)
    blocks = sketch._replace(
        values=values - xp.mean(values, axis=0),
        suspects=means(sketch.suspects) * math.sqrt(length),
        gross=0 * means(sketch.gross),
        seen=means(sketch.seen),
        sources=sketch.active,
        rounding=rounding,
    )
    times = means(ticks) / length
    times = times - times[0]
    season = season_of(times, _in_blocks(cycles, length, count))
    found = answer(blocks, season, times, needed, trend=trend, min_size=max(2, min_size // length))

    starts = (kept * length).tolist()
    changes = [
        x._replace(
            point=starts[x.point], low=starts[x.low - 1] + 1, high=starts[x.high] + length - 1
        )
        for x in listed(found.verdict, len(starts), 0.0)
    ]
    return found, changes


def _in_blocks(cycles: Cycles, length: int, count: int) -> Cycles:
    """The cycles that the means of ``count`` blocks show. A short one returns as a beat."""
    seen: dict[float, int] = {}
    for period, harmonics in cycles:
        beat = period / math.gcd(int(period), length) if period == int(period) else math.inf
        if 4 * beat <= count:
            seen[beat] = int(beat / 2)
        else:
            seen[period / length] = min(harmonics, int(period / length / 2))
    return tuple(sorted(cycle for cycle in seen.items() if cycle[1]))
