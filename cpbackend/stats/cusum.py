"""Centred running sums, and the unweighted CUSUM statistic."""

from math import prod

from cpbackend.backend import (
    UNKNOWN_WIDTH,
    Array,
    ColumnSource,
    arange,
    bridge_norms,
    compiled,
    namespace,
    prefix_sum,
)
from cpbackend.stats.summary import Summary

#: From this many values, the CUSUM is worth a compiled kernel. A row costs NumPy as much as
#: `_ROW_COST` more values do, since its sums wait for those of the row before.
_FUSED_SIZE, _ROW_COST = 2**25, 32


def centred(Y: Array) -> Array:
    """``Y`` less its mean over time."""
    # Taking the first row off is exact for an offset, and leaves a constant panel exactly zero.
    offsets = Y - Y[..., :1, :]
    return offsets - namespace(Y).mean(offsets, axis=-2, keepdims=True)


def centred_sums(Y: Array) -> Array:
    """``S[i - 1] = sum(Y[:i] - mean(Y))`` for ``i = 1, ..., n - 1``: ``(..., n - 1, d)``."""
    return prefix_sum(centred(Y)[..., :-1, :])


def squared_sums(Y: Array | ColumnSource | Summary) -> Array:
    """The squared row norms of `centred_sums`, in the widest float: ``(..., n - 1)``."""
    if isinstance(Y, Summary):
        return namespace(Y.gram).abs(summed_blocks(Y.gram))  # rounding may pass below zero
    *rows, d = Y.shape
    fused = d < UNKNOWN_WIDTH and prod(rows) * (d + _ROW_COST) >= _FUSED_SIZE
    return bridge_norms(Y, fused=fused)[..., :-1]


@compiled
def summed_blocks(gram: Array) -> Array:
    """``sum(gram[:i, :i])`` for ``i = 1, ..., n - 1``, of a symmetric, double-centred matrix.

    Of a Gram matrix these are the CUSUM's squared norms, and of a covariance their expectation.
    It is the only way from a `Summary`, and spares a second pass to whoever has made one.
    """
    xp, n = namespace(gram), gram.shape[-1]
    diagonal = xp.linalg.diagonal(gram)
    before = 2 * xp.sum(xp.tril(gram), axis=-1) - diagonal
    after = 2 * xp.sum(xp.triu(gram), axis=-1) - diagonal
    # sum(gram[i:, i:]) is the same number, and the smaller block has the less rounding.
    leading = prefix_sum(before[..., :-1], axis=-1)
    trailing = xp.flip(prefix_sum(xp.flip(after[..., 1:], axis=-1), axis=-1), axis=-1)
    return xp.where(arange(1, n, gram) <= n // 2, leading, trailing)
