"""Series at the rows where they were observed. Time is the second axis from the end."""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    between,
    cond,
    namespace,
    pad,
)

#: A guard for clean staircases: a series that is held has at least this many updates.
UPDATES = 16


class Packing(NamedTuple):
    """What moves each column's observed rows to the front, and back."""

    seen: Array
    count: Array  #: ``(..., 1, d)``
    rows: Array  #: of the observed values, and then the last again
    ranks: Array  #: for each row, the place of the last observed value; -1 before the first

    def packed(self, values: Array) -> Array:
        return at_rows(values, self.rows)

    def unpacked(self, values: Array) -> Array:
        """A gap gets the value before it, or else the first."""
        return at_rows(values, self.ranks)

    def bridged(self, values: Array) -> Array:
        """``values`` with a straight line through each gap."""
        xp, n = namespace(values), values.shape[-2]
        start, stop = at_rows(self.rows, self.ranks), at_rows(self.rows, self.ranks + 1)
        first, last = at_rows(values, start), at_rows(values, stop)
        gone, length = arange(0, n, start)[:, None] - start, xp.maximum(stop - start, 1)
        line = first + (last - first) * astype(gone, values.dtype) / astype(length, values.dtype)
        return xp.where(self.count > 0, line, 0.0)


def packing(seen: Array) -> Packing:
    xp, rows = namespace(seen), arange(0, seen.shape[-2], seen)[:, None]
    ranks = xp.cumulative_sum(astype(seen, rows.dtype), axis=-2) - 1
    last, gaps = ranks[..., -1:, :], astype(~seen, xp.int8)
    order = cond(xp.all(seen), lambda: ranks, lambda: astype(xp.argsort(gaps, axis=-2), rows.dtype))
    return Packing(seen, last + 1, at_rows(order, xp.minimum(rows, last)), ranks)


def at_rows(values: Array, rows: Array) -> Array:
    """Each column of ``values`` at its own ``rows``, which stop at the ends."""
    return namespace(values).take_along_axis(
        values, between(rows, 0, values.shape[-2] - 1), axis=-2
    )


def repeats(block: Array) -> Array:
    """A mask of the values that only repeat the last update of a series that is held.

    Such a series mostly stands still, and moves on to new values. Counts and rare events go back
    to old ones. A value that outlasts the usual wait by half counts as an update.
    """
    xp, rows = namespace(block), arange(0, block.shape[-2], block)[:, None]
    is_same = pad(block[..., 1:, :] == block[..., :-1, :], 1, axis=-2, value=False)
    is_new = ~(is_same | xp.isnan(block))
    same, new = (xp.count_nonzero(x, axis=-2, keepdims=True) for x in (is_same, is_new))
    stands = (same >= new) & (new >= UPDATES)

    def of_held() -> Array:
        updates = packing(is_new)
        values = updates.packed(block)
        returns = (values[..., 2:, :] == values[..., :-2, :]) & (rows[2:, :] < new)
        is_held = stands & (3 * xp.count_nonzero(returns, axis=-2, keepdims=True) < new)
        wait = 3 * (same + new) // xp.maximum(2 * new, 1) + 1
        return is_held & is_same & ((rows - updates.unpacked(updates.rows)) % wait != 0)

    return cond(xp.any(stands), of_held, lambda: is_same & False)
