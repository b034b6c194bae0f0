"""The rows at which a wandering panel changes course: a description, with no test.

The path y is a moving average of b block means. Its k turns fit its slopes by k + 1 constants, so
they maximise the sum over the pieces of |y[stop] - y[start]|² / (stop - start). They fall at peaks,
at troughs and at the ends of steep moves, which a fit to the levels would round off.

With S(k) the sum of squares about lines that meet at the turns, k minimises Schwarz's criterion
with a floor:  b log(S(k) / S(0) + NEGLIGIBLE) + 3 k log b.
"""

from collections.abc import Sequence
from math import inf, log, sqrt

from cpbackend.backend import Array, arange, like, namespace, pad, prefix_sum, widen
from cpbackend.solvers.bellman import best_path

MAX_TURNS = 8
#: A guard against turns that no reader would see: the share of S(0) that is as good as none.
NEGLIGIBLE = 0.05


def turns_of(values: Array, changes: Sequence[int] = ()) -> Array:
    """The first row of each new course of ``values``, ``(n, m)``, which have no gaps or season.

    Rotating the columns changes nothing. A turn at one of the ``changes`` is not listed or counted.
    """
    xp, (n, m), none = namespace(values), values.shape, arange(0, 0, values)
    size = -(-n // (32 * MAX_TURNS))
    b, skipped = divmod(n, size)  # the first rows, since the latest matter more
    path = widen(xp.mean(xp.reshape(values[skipped:, :], (b, size, m)), axis=1))
    time = arange(0, b, path, path.dtype)[:, None]
    line = xp.linalg.qr(xp.concat([xp.ones_like(time), time], axis=1))[0]
    rest = path - line @ (line.T @ path)
    if (total := xp.sum(rest**2)) <= (16 * xp.finfo(values.dtype).eps) ** 2 * xp.sum(path**2):
        return none  # a line, but for rounding
    # Noise adds its variance over width² to a piece's term, which must stay below S(0) / b².
    width = 1 + int(sqrt(b * xp.sum(xp.diff(rest, n=2, axis=0) ** 2) / 6 / total))
    most, fits = min(MAX_TURNS + min(2 * len(changes), MAX_TURNS), (b - width) // 3), []
    for k, points in enumerate(best_path(_slope_costs(rest, width), most).points):
        knots = points[:k] + (width - 1) / 2
        basis = xp.linalg.qr(xp.concat([line, xp.abs(time - knots)], axis=1))[0]
        left = 1 - xp.sum((basis.T @ rest) ** 2) / total
        rows = [skipped + int((knot + 0.5) * size) for knot in knots]
        own = [all(abs(row - u) > (width + 1) * size for u in changes) for row in rows]
        if sum(own) <= MAX_TURNS:
            fits.append((b * log(left + NEGLIGIBLE) + 3 * k * log(b), [0, *rows, n - 1], own))
    _, rows, own = min(fits)
    for j in range(1, len(rows) - 1):
        rows[j] = _sharpened(values, rows[j - 1], rows[j], rows[j + 1], reach=size - 1)
    return like([row + 1 for row, kept in zip(rows[1:], own, strict=False) if kept], none)


def _slope_costs(path: Array, width: int) -> Array:
    """Entry (j - 1, i) is the cost of one slope from i to j, of averages over ``width`` rows."""
    xp, sums = namespace(path), pad(prefix_sum(path), before=1, axis=0)
    smooth = sums[width:, :] - sums[:-width, :]
    gram, time = smooth @ smooth.T, arange(0, smooth.shape[0], path)
    own, lengths = xp.linalg.diagonal(gram), time[1:, None] - time[:-1]
    distances = own[1:, None] + own[:-1] - 2 * gram[1:, :-1]
    return xp.where(lengths > 0, -distances / xp.maximum(lengths, 1), inf)


def _sharpened(values: Array, before: int, row: int, after: int, reach: int) -> int:
    """The best corner within ``reach`` of ``row``, between the corners on either side."""
    xp, rows = namespace(values), arange(max(before + 1, row - reach), row + reach + 1, values)
    near = widen(values[(rows := rows[rows < after]), :])
    gains = [xp.sum((near - values[u, :]) ** 2, axis=1) / abs(rows - u) for u in (before, after)]
    return int(rows[xp.argmax(gains[0] + gains[1])])
