"""A wide panel's stand-in for the group fused LASSO: at most n columns, and the same multipliers.

The Gram matrix is the fast way there, but it squares the ratio of a jump to the noise. Where it
cannot resolve the step from one row to the next, data in memory are factored by QR instead.
"""

from cpbackend.backend import (
    Array,
    ColumnSource,
    compiled,
    cond,
    gathered,
    namespace,
    needs_scratch,
    pad,
    prefix_sum,
    reduce_columns,
    widen,
    zeros,
)
from cpbackend.backend.linalg import qr_triangle
from cpbackend.stats.summary import Summary, gram_factor, gram_summary, prefers_gram

#: Up to this many columns for each row, solving on the data costs less than factoring them.
_WORTH_FACTORING = 4


def one_pass(Y: Array | ColumnSource | Summary) -> Array | Summary:
    """All that is needed of ``Y``: its summary if it is wide, and otherwise its values."""
    if not isinstance(Y, ColumnSource | Summary) and Y.shape[-1] <= _WORTH_FACTORING * Y.shape[-2]:
        return Y
    return gram_summary(Y) if prefers_gram(Y) else gathered(Y)


def narrowed(source: Array | Summary, Y: Array | ColumnSource | Summary) -> tuple[Array, Array]:
    """The stand-in, in the widest float, from ``source = one_pass(Y)``; and its blur, ``(...)``.

    Radii below the blur may give changes that are artefacts of rounding. It is 0 for an array.
    """
    if not isinstance(source, Summary):
        values = widen(source)
    elif isinstance(Y, ColumnSource | Summary):
        return _from_summary(source)
    else:
        values = _from_summary_or_data(source, Y)
    return values, zeros(tuple(values.shape[:-2]), values)


def _resolution(summary: Summary) -> tuple[Array, Array, Array]:
    """The squared steps between rows; what rounding adds to one; and the least that is sharp."""
    gram, xp = summary.gram, namespace(summary.gram)
    data, wide = xp.finfo(summary._prototype.dtype), xp.finfo(gram.dtype)
    squares = xp.linalg.diagonal(gram)
    steps = squares[..., 1:] + squares[..., :-1] - 2 * xp.linalg.diagonal(gram, offset=1)
    largest = xp.max(squares, axis=-1, keepdims=True)
    # The first bound is for the product, and the second for the eigenvalues that get dropped.
    share = max(float(data.eps) ** 0.5, 100 * summary.n**1.5 * float(wide.eps))
    sharp = share * largest + float(data.smallest_normal / data.eps)
    return steps, 16 * float(data.eps) * largest, sharp


@compiled
def _from_summary(summary: Summary) -> tuple[Array, Array]:
    xp = namespace(summary.gram)
    steps, rounding, sharp = _resolution(summary)
    factor = gram_factor(summary.gram)
    moves = xp.where((steps <= rounding)[..., None], 0.0, factor[..., 1:, :] - factor[..., :-1, :])
    blurred = xp.any(steps < sharp, axis=-1) & xp.any(steps > 0, axis=-1)
    return _walk(moves), xp.where(blurred, xp.sqrt(sharp[..., 0]), 0.0)


@compiled
def _from_summary_or_data(summary: Summary, Y: Array) -> Array:
    steps, _, sharp = _resolution(summary)

    def by_qr() -> Array:
        return pad(_walk(reduce_columns(_step_factor, Y, merge=_joined)), after=1)

    return cond(namespace(Y).all(steps >= sharp), lambda: gram_factor(summary.gram), by_qr)


def _walk(moves: Array) -> Array:
    return pad(prefix_sum(moves), before=1, axis=-2)


@needs_scratch(copies=8)  # in float64: the block, its steps, and two inside the factorisation
def _step_factor(block: Array) -> Array:
    block = widen(block)
    return _square_factor(block[..., 1:, :] - block[..., :-1, :])


def _joined(left: Array, right: Array) -> Array:
    return _square_factor(namespace(left).concat([left, right], axis=-1))


def _square_factor(rows: Array) -> Array:
    """A square matrix with the same Gram matrix, each row accurate relative to its own length."""
    rows = pad(rows, after=max(rows.shape[-2] - rows.shape[-1], 0))
    return qr_triangle(rows.mT).mT
