"""For `partition`: the costs of the segments that end at one row, each updated from the row before.

The loops run over the segments' first rows, and have no branch or call, so that they vectorise.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

#: Last rows whose distances are taken together, so that each value is loaded once for all of them.
ROWS = 4
#: First rows in a stretch, whose distances to those last rows stay in the nearest cache.
_STRETCH = 512

#: Infinity and NaN keep their meaning, and differences their order.
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
inlined = numba.njit(inline="always", error_model="numpy", fastmath={"contract"})


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def measure(columns: np.ndarray, oldest: int, row: int, out: np.ndarray) -> None:
    """Squared distances from the `ROWS` rows that begin at ``row`` to those from ``oldest`` on."""
    for low in range(oldest, row + ROWS, _STRETCH):
        high = min(low + _STRETCH, row + ROWS)
        a, b, c, d = out[0, low:high], out[1, low:high], out[2, low:high], out[3, low:high]
        a[:] = b[:] = c[:] = d[:] = 0.0
        for j in range(0, len(columns), 2):
            xs, ys = columns[j, low:high], columns[j + 1, low:high]
            xa, xb = columns[j, row], columns[j, row + 1]
            xc, xd = columns[j, row + 2], columns[j, row + 3]
            ya, yb = columns[j + 1, row], columns[j + 1, row + 1]
            yc, yd = columns[j + 1, row + 2], columns[j + 1, row + 3]
            for i in range(high - low):
                x, y = xs[i], ys[i]
                a[i] += (x - xa) ** 2 + (y - ya) ** 2
                b[i] += (x - xb) ** 2 + (y - yb) ** 2
                c[i] += (x - xc) ** 2 + (y - yc) ** 2
                d[i] += (x - xd) ** 2 + (y - yd) ** 2


@kernel
def to_kernel_space(distances: np.ndarray) -> None:
    """``2 - 2 exp(-x)``, by the series of ``expm1(-x / 128)`` and seven doublings."""
    for i in range(len(distances)):
        x = min(distances[i], 38.0) * (-1 / 128)  # beyond, the result rounds to 2
        u = 1 / 40320 + x * (1 / 362880 + x * (1 / 3628800))
        u = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * u)))
        u = x + x * x * (1 / 2 + x * (1 / 6 + x * u))
        for _ in range(7):
            u *= u + 2
        distances[i] = -2 * u


@kernel
def add_pairs(
    distances: np.ndarray, shares: np.ndarray, pairs: np.ndarray, costs: np.ndarray
) -> None:
    """Add the last row's ``distances`` to the sums over pairs. ``shares`` are 1 / length."""
    total, size = 0.0, len(costs)
    for back in range(size):
        first = np.uintp(size - 1 - back)  # unsigned, which spares a test for wrapping
        total += distances[first]
        pairs[first] += total
        costs[first] = pairs[first] * shares[first]


@kernel
def add_normal(
    step: float, shares: np.ndarray, mean: np.ndarray, squares: np.ndarray, costs: np.ndarray
) -> None:
    """``mean`` is relative to the latest value, which has moved by ``step``."""
    size = len(costs)
    for i in range(size):
        off = mean[i] - step
        mean[i] = off * (1 - shares[i])
        squares[i] += off * mean[i]
        costs[i] += np.int32(size - i) * _log(1 + squares[i] * shares[i])


@kernel
def add_trend(
    step: float, shares: np.ndarray, ahead: np.ndarray, slope: np.ndarray, totals: np.ndarray
) -> None:
    """Recursive least squares. ``ahead`` is the line's next value, relative to the latest one."""
    size = len(totals)
    for i in range(size - 2):
        length, miss = np.float64(np.int32(size - i)), step - ahead[i]
        gain = shares[i] / (length + 1)
        residual = miss * ((length - 1) * (length - 2) * gain)
        slope[i] += 6 * gain * miss
        ahead[i] = slope[i] - residual
        totals[i] += miss * residual
    if size > 1:
        ahead[size - 2] = slope[size - 2] = step


@kernel
def add_poisson(y: float, shares: np.ndarray, mean: np.ndarray, totals: np.ndarray) -> None:
    size = len(totals)
    for i in range(size - 1):
        old = mean[i]
        mean[i] = new = old + (y - old) * shares[i]
        others = np.int32(size - 1 - i)
        totals[i] += 2 * (others * _divergence(old, new) + _divergence(y, new))
    mean[size - 1] = y


@inlined
def _divergence(rate: float, mean: float) -> float:
    """``rate * log(rate / mean) - (rate - mean)``. A further term makes up for rounding."""
    excess, share = rate - mean, 1 / mean
    ratio = 1 + excess * share
    value = rate * _log(ratio) + (excess - mean * (ratio - 1))
    return (value if ratio > 0 else 0.0) - excess


@inlined
def _log(x: float) -> float:
    """Of a positive number: its exponent, and ``2 atanh((m - 1) / (m + 1))`` for its mantissa m."""
    bits = _as_int(x) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)  # so that m is near 1, not 1.5
    m = _as_float((bits & 0xFFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD)
    z = (m - 1) / (m + 1)
    w = z * z
    series = 1 / 11 + w * (1 / 13 + w * (1 / 15 + w * (1 / 17 + w * (1 / 19))))
    series = 1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * (1 / 9 + w * series))))
    return np.int32((bits >> 52) - 1023) * np.log(2.0) + 2 * z * series


@intrinsic
def _as_int(context: Any, x: Any) -> tuple[Any, Any]:
    return numba.int64(numba.float64), _bitcast


@intrinsic
def _as_float(context: Any, bits: Any) -> tuple[Any, Any]:
    return numba.float64(numba.int64), _bitcast


def _bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))
