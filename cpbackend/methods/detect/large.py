"""A panel that is both long and wide, as three smaller parts that the same search takes.

The *sketch* is a few sums of the series with random signs, and stands for the bulk. It misses weak
changes. Those that last show in means over *blocks* of rows, and brief ones in short *stretches*.
"""

from collections.abc import Callable

from cpbackend.backend import Array, arange, astype, full, like, namespace
from cpbackend.backend.ragged import greatest
from cpbackend.methods.detect.channels import Setting, channels_of
from cpbackend.methods.detect.events import Events, merged
from cpbackend.methods.detect.evidence import searched
from cpbackend.model.factors import factors_of
from cpbackend.model.units import steps_of

#: The number of sums in the sketch; and of rows in a stretch, which overlaps the next by half.
WIDTH, STRETCH = 16, 48
#: The rows at either end of a stretch that are left to its neighbour, which sees both sides.
_EDGE = 6


def sums_of(values: Array, raw: Array) -> tuple[Array, ...]:
    """Over the series: the sketch, and Gram matrices of the steps in the blocks and the stretches.

    The latter are of each half stretch with itself and with the next, and of the last stretch.
    """
    xp, (*batch, n, width) = namespace(values), values.shape
    length = _block_length(n)

    def in_runs(x: Array, length: int) -> Array:
        count = x.shape[-2] // length
        return xp.reshape(x[..., : count * length, :], (*batch, count, length, width))

    steps, blocks = steps_of(values), full(length, length**-0.5, values) @ in_runs(values, length)
    halves = in_runs(steps, STRETCH // 2)
    own = (x @ x.mT for x in (steps_of(blocks), halves, steps[..., 1 - STRETCH :, :]))
    return values @ _signs(raw), *own, halves[..., :-1, :, :] @ halves[..., 1:, :, :].mT


def stretch_grams(own: Array, last: Array, across: Array) -> Array:
    """From the last three of `sums_of`."""
    xp = namespace(own)
    halves = [own[..., :-1, :, :], across], [across.mT, own[..., 1:, :, :]]
    joined = xp.concat([xp.concat(half, axis=-1) for half in halves], axis=-2)
    return xp.concat([joined[..., :-1, :-1], last[..., None, :, :]], axis=-3)


def in_blocks(values: Array, seen: Array, sources: Array, setting: Setting) -> tuple[Events, Array]:
    """The events in the blocks' ``values``, at the rows of the panel; and their background."""
    xp, n, count = namespace(seen), seen.shape[1], values.shape[1]
    length = _block_length(n)

    def of_blocks(pick: Callable[..., Array], x: Array) -> Array:
        return pick(xp.reshape(x[..., : count * length], (*x.shape[:-1], count, length)), axis=-1)

    ticks, variances = (of_blocks(xp.mean, x) for x in (setting.ticks, 1 / setting.weights))
    rules = setting.rules._replace(min_size=2)
    coarse = Setting(ticks, xp.mean(variances) / variances, 0, setting.needed, rules)
    factors = factors_of(values, sources, n)
    channels = channels_of(factors.bulk, of_blocks(xp.any, seen), factors.dimension, 4.0, coarse)
    verdict = searched(channels, rules)
    found = merged([verdict.events], 1, count, 2)
    points = xp.where(found.points < count, found.points * length, n)
    ends = xp.where(found.ends > found.points + 1, found.ends * length, points)  # a step takes two
    low, first = ((x - 1) * length + 1 for x in (found.low, found.first))
    high, last = ((x + 1) * length - 1 for x in (found.high, found.last))
    rows = points, low, high, first, last, ends, ends
    worth = found.worth / n  # so that any channel that sees single rows places it
    return Events(*rows, found.kinds, found.evidence, worth, found.channels), verdict.background


def in_stretches(
    values: Array, seen: Array, sources: Array, doubt: Array, is_plain: bool, setting: Setting
) -> tuple[Events, Array]:
    """The events in the stretches' ``values``, and their gains, at the rows of the panel."""
    xp, n, count, values = namespace(seen), seen.shape[1], values.shape[1], values[0, ...]
    starts = like([*range(0, n - STRETCH, STRETCH // 2), n - STRETCH], arange(0, 0, seen))[:, None]
    rows = starts + arange(0, STRETCH, starts)
    own = setting._replace(ticks=setting.ticks[:STRETCH], weights=setting.weights[rows], lost=0)
    factors = factors_of(values, sources + 0 * values[:, 0, 0], n)
    # So few rows know their factors and their variance badly (``bench.study_long_wide``). A
    # dimension short of the series' number is a sign of factors that were not found, and unless
    # the panel is plain a stretch pays for its choice twice.
    dimension = xp.maximum(factors.dimension**2 / sources, 1.0)
    tests = 2.0 * (count if is_plain else count**2)
    channels = channels_of(factors.bulk, seen[0, rows], dimension, tests, own)
    if not is_plain:
        channels = channels._replace(price=channels.penalty, relief=0 * channels.relief)
    # A background that the whole panel does not show would only stand in for a brief change.
    doubt = channels.doubt + 10 * xp.maximum(doubt, 0.0)
    found, _, curve, *_ = searched(channels._replace(doubt=doubt), setting.rules)
    is_inner = (found.points >= _EDGE) & (found.points <= STRETCH - _EDGE)
    found = found._replace(points=xp.where(is_inner, found.points, n))
    shifted = {name: getattr(found, name) + starts for name in Events._fields[:7]}
    gains = curve + channels.price[:, None]
    gains, rows = (xp.reshape(x[:, _EDGE : 1 - _EDGE], (1, -1)) for x in (gains, rows))
    # These see every series and every row, so they place a step best.
    return found._replace(**shifted, worth=found.worth * count), greatest(gains, rows, n, 0.0)


def _block_length(n: int) -> int:
    """A guard for time: the Gram matrix of the blocks has fewer than 400 rows."""
    return -(-n // 400)


def _signs(block: Array) -> Array:
    """``(..., d, WIDTH)`` signs that each series draws from its own noise.

    So they do not depend on the order of the series, their units, or where blocks are cut. A sign
    is the parity of 16 upward turns, which is fair even if one row in ten turns up.
    """
    xp, (*batch, n, width) = namespace(block), block.shape
    bits = min(16, (n - 2) // WIDTH)
    stride = (n - 2) // (bits * WIDTH)
    a, b, c = (block[..., k : k + (bits * WIDTH - 1) * stride + 1 : stride, :] for k in range(3))
    turns = xp.reshape(astype(c - b > b - a, block.dtype), (*batch, bits, WIDTH, width))
    return 1 - 2 * (xp.sum(turns, axis=-3).mT % 2)
