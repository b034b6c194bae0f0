"""What explains a result that is not finite, or is zero, each in one reduction over the columns."""

import operator

import numpy as np

from cpbackend.backend.basics import full, namespace, to_numpy
from cpbackend.backend.columns import ColumnSource, reduce_columns
from cpbackend.backend.trees import record, tree_map
from cpbackend.backend.types import Array


@record
class BadValues:
    """Each field is ``(..., 2)``: for NaNs, then for infinities."""

    count: Array
    row: Array  #: the earliest row that has one; n if none has
    panel: Array  #: the first panel that has one in that row
    width: Array  #: the number of panels examined

    def __add__(self, right: "BadValues") -> "BadValues":
        """The account of these panels followed by those of ``right``."""
        xp = namespace(self.count)
        return BadValues(
            self.count + right.count,
            xp.minimum(self.row, right.row),
            xp.where(self.row <= right.row, self.panel, self.width + right.panel),
            self.width + right.width,
        )


def find_bad_values(Y: Array | ColumnSource) -> BadValues:
    """The account of a whole panel, on the host. It takes a pass, unless a source has kept it."""
    if isinstance(Y, ColumnSource) and Y.bad_values is not None:
        return Y.bad_values
    return tree_map(to_numpy, reduce_columns(bad_values_in, Y, merge=BadValues.__add__))


def bad_values_in(block: Array) -> BadValues:
    """The account of one block."""
    xp, (n, width) = namespace(block), block.shape[-2:]
    bad = xp.astype(xp.stack([xp.isnan(block), xp.isinf(block)], axis=-3), xp.int8)
    first_rows = xp.where(xp.max(bad, axis=-2) > 0, xp.argmax(bad, axis=-2), n)
    row = xp.min(first_rows, axis=-1)
    count = xp.sum(bad, axis=(-2, -1), dtype=row.dtype)
    return BadValues(count, row, xp.argmin(first_rows, axis=-1), full(row.shape, width, row))


def find_variation(Y: Array | ColumnSource) -> np.ndarray:
    """Which problems have a panel that is not constant, on the host."""
    if isinstance(Y, ColumnSource) and Y.varies is not None:
        return np.asarray(Y.varies)
    return to_numpy(reduce_columns(varies_in, Y, merge=operator.or_))


def varies_in(block: Array) -> Array:
    return namespace(block).any(block != block[..., :1, :], axis=(-2, -1))
