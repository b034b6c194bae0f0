"""The cost of a segment, which is its residual sum of squares about its own mean.

Every cost here is summed from the rows of its own segment, never as a difference of running
totals. So a huge jump elsewhere takes none of its digits, and a constant segment costs exactly 0.

A table over segments is indexed ``[last row, first row]``, and holds them in its lower triangle.
"""

from math import inf

from cpbackend.backend import (
    Array,
    ColumnSource,
    arange,
    compiled,
    full,
    namespace,
    pad,
    prefix_sum,
    reduce_columns,
    widen,
)
from cpbackend.stats.summary import Summary

#: A squared step under this many roundings of a summary's largest entry counts as zero.
_ROUNDINGS = 16


def step_gram(Y: Array | ColumnSource | Summary, *, precise: bool) -> tuple[Array, Array]:
    """The Gram matrix of the steps from row to row, in one pass, and the number of panels.

    Unless ``precise``, the products are taken in the dtype of the data.
    """
    if isinstance(Y, Summary):
        return _steps_of_summary(Y), Y.n_panels
    return reduce_columns(_steps_of_block, Y, precise=precise)


def summary_rounding(summary: Summary) -> Array:
    """What rounding may have added to a squared distance that is read from a summary: ``(...)``."""
    xp = namespace(summary.gram)
    eps = float(xp.finfo(summary._prototype.dtype).eps)
    return _ROUNDINGS * eps * xp.max(xp.linalg.diagonal(summary.gram), axis=-1)


def gram_of_steps(Y: Array) -> Array:
    """`step_gram` of one block: ``(..., n - 1, n - 1)``."""
    steps = Y[..., 1:, :] - Y[..., :-1, :]
    return steps @ steps.mT


def second_differences(matrix: Array) -> Array:
    """The Gram matrix, or covariance, of the steps from that of the rows."""
    rows = matrix[..., 1:, :] - matrix[..., :-1, :]
    return rows[..., 1:] - rows[..., :-1]


def squared_distances(steps: Array) -> Array:
    """The table of ``|Y[last] - Y[first]|^2``, from the Gram matrix of the steps."""
    rows = arange(0, steps.shape[-1], steps, steps.dtype)
    folded = steps * (1 + namespace(steps).sign(rows[:, None] - rows))  # onto its lower triangle
    distances = pair_sums(folded)
    return pad(pad(distances, before=1, axis=-2), after=1)


def segment_costs(distances: Array, sizes: Array) -> tuple[Array, Array]:
    """The tables of costs and of lengths, where row i stands for ``sizes[i]`` equal rows.

    A cost is the sum of the `squared_distances` between the pairs of rows, over the length. That
    of an empty segment is infinite.
    """
    xp, ends = namespace(distances), prefix_sum(sizes, axis=-1)
    lengths = ends[..., None] - (ends - sizes)[..., None, :]
    pairs = pair_sums(distances * (sizes[..., None] * sizes[..., None, :]))
    filled = lengths > 0  # a division by 0 would put NaN in the derivative, even if unused
    return xp.where(filled, pairs / xp.where(filled, lengths, 1.0), inf), lengths


def opening_costs(Y: Array) -> Array:
    """The costs of ``Y[:1]``, ..., ``Y[:n]``: ``(..., n)``."""
    xp, offsets = namespace(Y), Y - Y[..., :1, :]
    sums, lengths = prefix_sum(offsets), arange(1, Y.shape[-2] + 1, Y, Y.dtype)
    squares = prefix_sum(xp.vecdot(offsets, offsets), axis=-1)
    return squares - xp.vecdot(sums, sums / lengths[:, None])


def pair_sums(lower: Array) -> Array:
    """``sum(lower[first : last + 1, first : last + 1])`` of a lower triangular matrix."""
    xp = namespace(lower)
    return prefix_sum(xp.flip(prefix_sum(xp.flip(lower, axis=-1), axis=-1), axis=-1))


def _steps_of_block(block: Array, *, precise: bool) -> tuple[Array, Array]:
    gram = widen(gram_of_steps(widen(block) if precise else block))
    return gram, full(block.shape[:-2], block.shape[-1], gram)


@compiled
def _steps_of_summary(summary: Summary) -> Array:
    xp, steps = namespace(summary.gram), second_differences(summary.gram)
    still = xp.linalg.diagonal(steps) < summary_rounding(summary)[..., None]
    return xp.where(still[..., None] | still[..., None, :], 0.0, steps)
