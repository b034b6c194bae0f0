"""Running sums along time on JAX's CPU, where a loop over rows is far faster than `cumsum`."""

from math import prod

import jax.numpy as jnp
from jax import lax

from cpbackend.backend.types import Array

#: From this many elements in a row, a scan over rows beats XLA's `cumsum`.
_LONG_ROW = 64
#: The values in a row of a block. Its second read is then served by the cache, and XLA does not
#: yet share each step among its threads, which costs more than it saves.
_ROW_SIZE = 2**12
#: Rows that one step adds to the column sums, which spares writing these out after each.
_UNROLL = 10


def suits_rows(x: Array, axis: int) -> bool:
    n = x.shape[axis]
    # A scan adds in sequence, which loses float32 digits over a long series; `cumsum` is a tree.
    accurate = n <= 1024 or x.dtype != jnp.float32
    return accurate and axis % x.ndim != x.ndim - 1 and x.size >= _LONG_ROW * n > 0


def prefix_sum_by_rows(x: Array, axis: int) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    _, sums = lax.scan(lambda s, row: (s + row,) * 2, jnp.zeros_like(rows[0]), rows)
    return jnp.moveaxis(sums, 0, axis)


def norms_by_rows(Y: Array) -> Array:
    """`bridge_norms` in two reads, and a third of the time of the portable code.

    Rows are read where they lie, since a block would be a copy.
    """
    d = Y.shape[-1]
    width = max(_LONG_ROW, _ROW_SIZE // prod(Y.shape[:-2]))
    head = (d - 1) % width + 1
    total = _centred_norms(Y, 0, head)
    if head == d:
        return total

    def add(total: Array, start: Array) -> tuple[Array, None]:
        return total + _centred_norms(Y, start, width), None

    return lax.scan(add, total, jnp.arange(head, d, width))[0]


def _centred_norms(Y: Array, start: Array, width: int) -> Array:
    *batch, n, _ = Y.shape

    def row(i: Array) -> Array:
        corner = [jnp.asarray(index, int) for index in (*[0] * len(batch), i, start)]
        return lax.dynamic_slice(Y, corner, (*batch, 1, width))[..., 0, :]

    def add_rows(total: Array, i: Array) -> tuple[Array, None]:
        # Past the end, the first row stands in and adds zero.
        rows = (row(jnp.where(i + k < n, i + k, 0)) for k in range(_UNROLL))
        return sum((each - first for each in rows), total), None

    def step(running: Array, i: Array) -> tuple[Array, Array]:
        running = running + ((row(i) - first) - mean)
        return running, jnp.vecdot(running, running)

    first = row(0)
    zero = jnp.zeros_like(first)
    mean = lax.scan(add_rows, zero, jnp.arange(0, n, _UNROLL))[0] / n
    return jnp.moveaxis(lax.scan(step, zero, jnp.arange(n))[1], 0, -1).astype(float)
