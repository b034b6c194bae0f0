"""Tridiagonal systems that are a chain's Laplacian plus a diagonal.

Entry ``(i, i + 1)`` is ``-links[i]`` and row i sums to ``ground[i]``, all of them non-negative.
In this form elimination only adds positive numbers, so that float32 keeps its digits.
"""

from functools import partial

import numpy as np

from cpbackend.backend.basics import arange, namespace, pad, zeros
from cpbackend.backend.control import fori_loop, scan
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.types import Array


def solve_tridiagonal(links: Array, ground: Array, rhs: Array) -> Array:
    """The solution, ``(K, d)``, for ``links`` of shape ``(K - 1,)`` and ``ground`` of ``(K,)``."""
    if ground.shape[0] == 1:
        return rhs / ground
    if isinstance(ground, np.ndarray):
        from scipy.linalg.lapack import dptsv

        return np.ascontiguousarray(dptsv(_diagonal(links, ground), -links, rhs)[2], rhs.dtype)
    return _eliminate(links, ground, rhs, inverse=False)


def inverse_diagonal(links: Array, ground: Array) -> Array:
    """The diagonal of the inverse: ``(K,)``."""
    if ground.shape[0] == 1:
        return 1 / ground
    if isinstance(ground, np.ndarray):
        from scipy.linalg.lapack import dpttrf

        diagonal = _diagonal(links, ground)
        down, up = dpttrf(diagonal, -links)[0], dpttrf(diagonal[::-1], -links[::-1])[0][::-1]
        return (1 / (down + up - diagonal)).astype(ground.dtype, copy=False)
    return _eliminate(links, ground, zeros((ground.shape[0], 0), ground), inverse=True)


def _diagonal(links: np.ndarray, ground: np.ndarray) -> np.ndarray:
    diagonal = ground.astype(np.float64)
    diagonal[1:] += links
    diagonal[:-1] += links
    return diagonal


def _eliminate(links: Array, ground: Array, rhs: Array, *, inverse: bool) -> Array:
    parallel = partial(_cyclic_reduction, inverse=inverse)
    if not engine(ground).compiles:
        return parallel(links, ground, rhs)
    from jax import lax

    serial = _inverse_diagonal_by_scans if inverse else _solve_by_scans
    return lax.platform_dependent(links, ground, rhs, cpu=serial, default=parallel)


def _cyclic_reduction(links: Array, ground: Array, rhs: Array, *, inverse: bool) -> Array:
    """Hockney's parallel cyclic reduction: each pass doubles the reach of every row's links."""
    xp, size = namespace(ground), ground.shape[0]
    index = arange(0, size, ground)

    def double(level: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        couplings, rows = state
        # Indices wrap round only where the link that would use them is already zero.
        others = xp.stack([index - 2**level, index + 2**level]) % size
        totals = xp.sum(couplings, axis=0) + rows[:, 0]
        flat = xp.reshape(others, (-1,))
        shares = couplings / xp.reshape(xp.take(totals, flat), (2, size))
        neighbours = xp.reshape(xp.take(rows, flat, axis=0), (2, *rows.shape))
        return (
            shares * xp.take_along_axis(couplings, others, axis=1),
            rows + xp.sum(shares[..., None] * neighbours, axis=0),
        )

    couplings = xp.stack([pad(links, before=1), pad(links, after=1)])
    rows = xp.concat([ground[:, None], rhs], axis=1)
    _, rows = fori_loop((size - 1).bit_length(), double, (couplings, rows))
    return 1 / rows[:, 0] if inverse else rows[:, 1:] / rows[:, :1]


def _leaks(links: Array, ground: Array, *, reverse: bool = False) -> Array:
    """What eliminating all the rows before each row, or all after it, adds to its ground."""

    def step(leak: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        link, total = row[0], row[1] + leak
        return link * (total / (link + total)), leak

    onward = pad(links, before=1) if reverse else pad(links, after=1)
    return scan(step, zeros((), ground), (onward, ground), reverse=reverse)[1]


def _inverse_diagonal_by_scans(links: Array, ground: Array, _: Array) -> Array:
    return 1 / (ground + _leaks(links, ground) + _leaks(links, ground, reverse=True))


def _solve_by_scans(links: Array, ground: Array, rhs: Array) -> Array:
    def substitute(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] + row[0] * last
        return value, value

    pivots = ground + _leaks(links, ground) + pad(links, after=1)
    shares, start = links / pivots[:-1], zeros(rhs.shape[1], rhs)
    down = scan(substitute, start, (pad(shares, before=1), rhs))[1] / pivots[:, None]
    return scan(substitute, start, (pad(shares, after=1), down), reverse=True)[1]
