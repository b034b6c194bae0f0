"""Each series in units of its own noise, by measures that steps and outliers do not upset.

Time is the second axis from the end. A column's first ``count`` rows are its observed values, and
the rest repeat the last of them. For complete series ``count`` may be the plain number of rows.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, between, cond, fori_loop, namespace, while_loop
from cpbackend.model.gaps import at_rows
from cpbackend.stats.windows import running_sums

#: A value is pulled to within this many noise units of the median of the five around it, as one in
#: 200 of Gaussian noise is. At twice the distance, one in ten million, it is an outlier.
CLIP = 3.0
#: Sizes count for no more than this many typical ones, which trims 0.2% off a Gaussian's mean.
WINSOR = 3.5
#: A guard against rounding: no step counts for more units than this.
LONGEST = 300.0
#: A guard for long series, in which anything is significant: a share that does not matter.
SLIGHT = 0.1


class Noise(NamedTuple):
    units: Array  #: the standard deviation that white noise this rough would have; 0 if constant
    bends: Array  #: the sizes of the second differences, with the large ones cut down
    is_still: Array  #: whether a column mostly repeats itself, as rare counts and clean steps do


def noise_of(values: Array, count: Array | int) -> Noise:
    """From the second differences, in which a trend has no part. A non-finite value gives NaN."""
    xp, steps = namespace(values), steps_of(values)
    bends, steps = _observed(xp.abs(steps_of(steps)), count), xp.abs(steps)
    largest = xp.max(steps, axis=-2, keepdims=True)
    is_still = 2 * total(astype(steps > 0, values.dtype)) < count
    # An outlier, however large, spoils three in a row. E|a| / E min(|a|, |b|) = 1 + 1/√2.
    guess = _mean(xp.minimum(bends[..., 3:, :], bends[..., :-3, :]), count - 5) * (1 + 0.5**0.5)
    typical = winsorised_mean(bends, count - 2, guess, rounds=2)
    pace = _mean(xp.minimum(steps[..., 2:, :], steps[..., :-2, :]), count - 3)
    # E|a - 2b + c| = √(12/π) for independent standard normals.
    units = xp.maximum(typical * (xp.pi / 12) ** 0.5, pace * (CLIP / LONGEST))
    units = xp.where(is_still | (units == 0), largest / 2, units) + 0 * largest
    return Noise(units, xp.minimum(bends, WINSOR * typical), is_still)


def winsorised_mean(sizes: Array, count: Array | float, guess: Array, rounds: int) -> Array:
    """The mean over ``count`` rows of each non-negative column, with its large values cut down."""
    xp = namespace(sizes)
    return fori_loop(rounds, lambda _, x: _mean(xp.minimum(sizes, WINSOR * x), count), guess)


def running_median(values: Array, count: Array | int) -> tuple[Array, Array]:
    """The median of five neighbours, which keeps steps sharp; and how far it moves in two rows.

    The two rows at either end get the nearest median.
    """
    xp = namespace(values)

    def centred(x: Array) -> Array:
        if isinstance(count, int):
            return xp.concat([x[..., :1, :]] * 2 + [x] + [x[..., -1:, :]] * 2, axis=-2)
        rows = arange(0, values.shape[-2], values)[:, None]
        rows = xp.minimum(rows, astype(count, rows.dtype) - 3) - 2
        return at_rows(x, xp.broadcast_to(rows, values.shape))

    low, high = (f(values[..., :-1, :], values[..., 1:, :]) for f in (xp.minimum, xp.maximum))
    # Of the two pairs around a point, the least and the greatest value cannot be the median.
    a = xp.maximum(low[..., :-3, :], low[..., 3:, :])
    b = xp.minimum(high[..., :-3, :], high[..., 3:, :])
    medians = centred(median_of(values[..., 2:-2, :], a, b))
    moves = xp.abs(medians[..., 2:, :] - medians[..., :-2, :])
    return medians, centred(xp.maximum(moves[..., 2:, :], moves[..., :-2, :]))


def median_of(x: Array, a: Array, b: Array) -> Array:
    return between(x, namespace(x).minimum(a, b), namespace(x).maximum(a, b))


def stabilised(raw: Array, count: Array | int) -> tuple[Array, Noise]:
    """Roots where the noise grows with the level, and then logarithms where it still does."""
    xp, noise = namespace(raw), noise_of(raw, count)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, noise, power, may_grow = state
        grows = may_grow & _grows(values, noise, count)
        power = power + astype(grows, raw.dtype) / 2

        def anew() -> tuple[Array, Noise]:
            return (steady := _transformed(raw, power)), noise_of(steady, count)

        return *cond(xp.any(grows), anew, lambda: (values, noise)), power, grows & (power < 1)

    start: Array = raw, noise, xp.zeros_like(noise.units), noise.units > 0
    return while_loop(lambda state: xp.any(state[-1]), step, start)[:2]


def clipped(values: Array, noise: Noise, count: Array | int) -> tuple[Array, Array]:
    """The values in noise units, from an arbitrary level; and a mask of the outliers."""
    xp, (local, reach) = namespace(values), running_median(values, count)
    units = xp.where(noise.units == 0, 1.0, noise.units)
    # A running median falls short of the tip of a steep series.
    offsets, slack = (values - local) / units, between(2 * reach / units - CLIP, 0.0, LONGEST)
    levels = running_sums(between(steps_of(local) / units, -LONGEST, LONGEST))
    is_outlier = xp.abs(offsets) > 2 * CLIP + slack
    return levels + between(offsets, -CLIP - slack, CLIP + slack), is_outlier


def steps_of(values: Array) -> Array:
    return values[..., 1:, :] - values[..., :-1, :]


def total(x: Array) -> Array:
    return namespace(x).sum(x, axis=-2, keepdims=True)


def _grows(values: Array, noise: Noise, count: Array | int) -> Array:
    """Whether the noise of each column grows with its level, as that of counts and prices does."""
    xp = namespace(values)
    levels = _observed(values[..., 1:-1, :] * 2 + values[..., 2:, :] + values[..., :-2, :], count)
    sizes = xp.abs(levels)

    def relative(x: Array) -> Array:
        mean = _mean(x, count - 2)
        return _observed(x / xp.where(mean > 0, mean, 1.0) - 1, count)

    def rises() -> Array:
        x, y = relative(sizes), relative(noise.bends)
        xy, xx, yy = total(x * y), total(x * x), total(y * y)
        # By WINSOR standard errors. Two rows count as one.
        return (xy > SLIGHT * xx) & (xy * xy * (count - 2) / 2 > WINSOR**2 * xx * yy)

    # Reported counts may hold a few corrections below zero, and rounding grows with the level too.
    signs = xp.sign(levels)
    is_one_sided = xp.abs(total(signs)) > (1 - 2 * SLIGHT) * total(xp.abs(signs))
    may_grow = is_one_sided & (_mean(noise.bends, count - 2) > noise.units * (2 * CLIP / LONGEST))
    return may_grow & cond(xp.any(may_grow), rises, lambda: may_grow)


def _transformed(values: Array, power: Array) -> Array:
    """Roots where ``power`` is a half and logarithms where it is 1, of multiples of a grain."""
    xp, sizes = namespace(values), namespace(values).abs(values)
    grain = xp.min(xp.where(sizes > 0, sizes, xp.inf), axis=-2, keepdims=True)
    low, high = (pick(values, axis=-2, keepdims=True) for pick in (xp.min, xp.max))
    ratios = sizes / xp.where((low <= 0) & (high >= 0), grain, grain / LONGEST)
    roots = xp.sqrt(ratios + 3 / 8) - (3 / 8) ** 0.5  # Anscombe (1948)
    steady = xp.where(power == 1, xp.log1p(ratios), roots)
    return xp.where(power > 0, xp.where(values < 0, -steady, steady), values)


def _observed(x: Array, count: Array | int) -> Array:
    """``x``, which has a row for every three in a row, with zeros past the observed ones."""
    if isinstance(count, int):
        return x
    return namespace(x).where(arange(2, x.shape[-2] + 2, x, x.dtype)[:, None] < count, x, 0.0)


def _mean(x: Array, count: Array | float) -> Array:
    is_plain = isinstance(count, int | float)
    return total(x) / (max(count, 1.0) if is_plain else namespace(x).maximum(count, 1.0))
