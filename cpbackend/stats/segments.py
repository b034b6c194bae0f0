"""Means and lines within segments. Time is the second axis from the end, and a gap is NaN.

Each problem of a batch has its own ``points``, ``(..., K)``: sorted, with n in the unused slots.
"""

from math import prod

from cpbackend.backend import (
    Array,
    arange,
    astype,
    between,
    namespace,
    pad,
    prefix_sum,
    stop_gradient,
    widen,
)

#: Up to this many windows, a product with their indicators beats running sums.
_FEW_WINDOWS = 128
#: The 99% point of χ²(2): what white noise may gain from halving two segments.
_CHANCE = 9.2


def segment_of_rows(points: Array, n: int) -> Array:
    """For each row, the number of the ``points`` at or before it: ``(..., n)``."""
    xp, (*batch, slots) = namespace(points), points.shape
    problems = xp.reshape(arange(0, prod(batch), points), (*batch, 1))
    end_to_end = xp.reshape(points + problems * (n + 1), (-1,))
    rows = xp.reshape(arange(0, n, points) + problems * (n + 1), (-1,))
    passed = astype(xp.searchsorted(end_to_end, rows, side="right"), problems.dtype)
    return xp.reshape(passed, (*batch, n)) - problems * slots


def rows_of(values: Array, rows: Array) -> Array:
    """The ``rows``, ``(..., M)``, of each problem. They stop at the ends."""
    xp, (*batch, n, w) = namespace(values), values.shape
    first = xp.reshape(arange(0, prod(batch), rows) * n, (*batch, 1))
    places = xp.reshape(between(rows, 0, n - 1) + first, (-1,))
    return xp.reshape(xp.take(xp.reshape(values, (-1, w)), places, axis=0), (*rows.shape, w))


def first_observed(values: Array) -> Array:
    """Of each column, ``(..., 1, w)``; 0 if it has none."""
    xp = namespace(values)
    row = xp.argmin(astype(xp.isnan(values), xp.int8), axis=-2, keepdims=True)
    first = xp.take_along_axis(values, row, axis=-2)
    return xp.where(xp.isnan(first), 0.0, first)


def window_sums(values: Array, starts: Array, stops: Array) -> Array:
    """The sums over the rows from each of ``starts``, ``(..., M)``, to just before its stop."""
    xp, (n, w) = namespace(values), values.shape[-2:]
    if starts.shape[-1] <= min(_FEW_WINDOWS, w):
        rows = arange(0, n, starts)
        is_inside = (starts[..., None] <= rows) & (rows < stops[..., None])
        return astype(is_inside, values.dtype) @ values

    def of(x: Array) -> Array:
        sums = pad(prefix_sum(x), 1, axis=-2)
        return astype(rows_of(sums, stops) - rows_of(sums, starts), values.dtype)

    if (wide := widen(values)).dtype != xp.float32:
        return of(wide)
    # Multiples of this grain add exactly, so a huge segment costs the later ones no digits.
    total = xp.sum(xp.abs(stop_gradient(values)), axis=-2, keepdims=True)
    grain = 2.0 ** xp.ceil(xp.log2(xp.maximum(total * float(xp.finfo(xp.float32).eps), 1e-30)))
    coarse = grain * xp.round(stop_gradient(values) / grain)
    return of(coarse) + of(values - coarse)


def observed_sums(
    values: Array, starts: Array, stops: Array, weights: Array = None, *, gaps: bool
) -> tuple[Array, Array]:
    """The `window_sums` of the observed values and their numbers, with ``weights`` by row."""
    xp = namespace(values)
    if not gaps and weights is None:
        return window_sums(values, starts, stops), astype(stops - starts, values.dtype)[..., None]
    seen = ~xp.isnan(values)
    counts = astype(seen, values.dtype)
    if weights is not None:
        counts = counts * astype(weights, values.dtype)[:, None]
        values = values * counts
    sums = window_sums(xp.where(seen, values, 0.0), starts, stops)
    return sums, window_sums(counts, starts, stops)


def mean_of(sums: Array, counts: Array) -> Array:
    """NaN where nothing was observed."""
    xp = namespace(sums)
    return xp.where(counts > 0, sums / xp.where(counts > 0, counts, 1.0), xp.nan)


def means_of(block: Array, points: Array, *, gaps: bool) -> Array:
    """In each row, the mean of the observed values of its segment."""
    n, origin = block.shape[-2], first_observed(block) if gaps else block[..., :1, :]
    sums = observed_sums(block - origin, pad(points, 1), pad(points, 0, 1, value=n), gaps=gaps)
    return rows_of(mean_of(*sums) + origin, segment_of_rows(points, n))


def means_and_gains(
    values: Array, units: Array, starts: Array, stops: Array, weights: Array, *, gaps: bool
) -> tuple[Array, Array]:
    """The means of consecutive windows, and the `discounted` gain of each step between them."""
    xp, middles, count = namespace(values), (starts + stops) // 2, starts.shape[-1]
    edges = xp.concat([starts, middles], axis=-1), xp.concat([middles, stops], axis=-1)
    halves = observed_sums(values, *edges, weights, gaps=gaps)
    early, late = ([x[..., cut, :] for x in halves] for cut in (slice(count), slice(count, None)))
    whole = [a + b for a, b in zip(early, late, strict=True)]

    def gains(left: list[Array], right: list[Array]) -> Array:
        size = left[1] * right[1] / xp.maximum(left[1] + right[1], 1e-30)
        return xp.where(size > 0, size * ((mean_of(*right) - mean_of(*left)) / units) ** 2, 0.0)

    inner = gains(early, late)
    outer = gains([x[..., :-1, :] for x in whole], [x[..., 1:, :] for x in whole])
    return mean_of(*whole), discounted(outer, inner[..., :-1, :], inner[..., 1:, :])


def discounted(gains: Array, before: Array, after: Array) -> Array:
    """The ``gains`` of steps, given those of halving the segments on either side (batch means).

    The mean of a smooth series varies far more than its noise from row to row suggests.
    """
    return gains / namespace(gains).maximum((before + after) / _CHANCE, 1.0)


def lines_of(block: Array, points: Array) -> Array:
    """The least-squares line through the observed values of each segment."""
    xp, n, values = namespace(block), block.shape[-2], widen(block)

    def means(x: Array) -> Array:
        return means_of(xp.where(xp.isnan(values), xp.nan, x), points, gaps=True)

    starts = rows_of(pad(points, 1)[..., None], segment_of_rows(points, n))
    time = astype(arange(0, n, points)[:, None] - starts, values.dtype)
    time, level = time - means(time), means(values)
    spread = means(time * time)
    slopes = means(time * (values - level)) / xp.where(spread > 0, spread, 1.0)
    return astype(level + slopes * time, block.dtype)
