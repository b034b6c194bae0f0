"""How far the innovations are from white Gaussian noise: their local variance and their tails."""

from cpbackend.backend import Array, arange, astype, between, namespace, pad, prefix_sum
from cpbackend.backend.ragged import quantiles


def f_surprise(excess: Array, top: Array, bottom: Array) -> Array:
    """``-log P(F > 1 + excess)`` for F with these degrees of freedom, by the saddlepoint."""
    xp = namespace(excess)
    both = top + bottom
    share = top * excess / both
    half_deviance = (both * xp.log1p(share) - top * xp.log1p(excess)) / 2
    score = excess / (1 + share) * xp.sqrt(top * bottom / (2 * both))
    # A line for Mills' ratio that is exact at 0, and within 5% up to a score of 5.
    return half_deviance + xp.log(2 + 2.3 * score)


def local_variance(squares: Array, seen: Array, dimension: Array) -> Array:
    """The running mean of the innovations' sizes that best predicts each from the others, squared.

    It is 1 unless that beats a constant by more than chance. ``squares`` is ``(C, n)``.
    """
    xp, n = namespace(squares), squares.shape[1]
    weights = astype(seen & (arange(0, n, seen) > 0), squares.dtype)

    def total(x: Array) -> Array:
        return xp.maximum(xp.sum(x, axis=1, keepdims=True), 1e-30)

    count, sizes = total(weights), xp.sqrt(squares) * weights
    sizes = xp.minimum(sizes, 4 * total(sizes) / count)  # a guard against one event
    sizes = sizes * count / total(sizes)
    # The sizes are taken to be gamma variables, whose shape is 2 D for Gaussian noise. A running
    # mean must gain 4 in log-likelihood, which white noise does about once in a hundred series.
    shape = xp.minimum(count / total(weights * (sizes - 1) ** 2), 2 * dimension[:, None])
    best, scale = 4 / shape - count, xp.ones_like(sizes)
    for reach in (reach for reach in (5, 15, 45, 135, 405) if 8 * reach <= n):
        sums, counts = (_triangle(x, reach) - (2 * reach + 1) * x for x in (sizes, weights))
        mean = xp.maximum(sums / xp.maximum(counts, 1.0), 0.2)
        fit = -xp.sum(weights * (xp.log(mean) + sizes / mean), axis=1, keepdims=True)
        is_better = (fit > best) & (8 * reach <= count + 1)
        best, scale = xp.where(is_better, fit, best), xp.where(is_better & seen, mean, scale)
    return scale * scale


def tail_law(squares: Array, seen: Array, dimension: Array) -> tuple[Array, Array, Array]:
    """The scale and the second degrees of freedom ν of an F law for ``squares``, ``(C, n)``; and
    their mean, with the eight largest cut down.

    They match two quantiles. Eight rows lie above the upper one, so a few events make no habit.
    """
    xp, top = namespace(squares), dimension[:, None]
    count = xp.maximum(xp.sum(astype(seen, squares.dtype), axis=1, keepdims=True), 1.0)
    tails = xp.concat([0 * count + 0.3, between(8 / count, 0.02, 0.2), 8 / count], axis=1)
    low, high, cap = xp.unstack(quantiles(squares, seen, 1 - tails)[..., None] + 1e-9, axis=1)
    bottoms = 2.8 * 1.15 ** arange(0, 96, squares, squares.dtype)
    lows, highs = (_f_quantile(tails[:, k, None], top, bottoms) for k in range(2))
    chance = 1 + 3 / xp.sqrt(count * top)  # about the standard error of the ratio
    misfit = xp.abs(xp.log(highs / lows * low / high * chance))
    bottom = xp.take(bottoms, xp.argmin(misfit, axis=1))[:, None]
    mean = xp.sum(xp.where(seen, xp.minimum(squares, cap), 0.0), axis=1, keepdims=True) / count
    return low / _f_quantile(tails[:, :1], top, bottom), bottom, mean


def _f_quantile(tail: Array, top: Array, bottom: Array) -> Array:
    """By Paulson's (1942) cube root, and Tukey's lambda for the normal quantile."""
    a, b, z = 2 / (9 * top), 2 / (9 * bottom), 4.91 * ((1 - tail) ** 0.14 - tail**0.14)
    root = namespace(z).sqrt((1 - a) ** 2 * b + (1 - b) ** 2 * a - a * b * z * z)
    return (((1 - a) * (1 - b) + z * root) / ((1 - b) ** 2 - b * z * z)) ** 3


def _triangle(x: Array, reach: int) -> Array:
    x = pad(x, 2 * reach, 2 * reach)
    for _ in range(2):
        sums = pad(prefix_sum(x, 1), 1)
        x = sums[:, 2 * reach + 1 :] - sums[:, : -2 * reach - 1]
    return x
