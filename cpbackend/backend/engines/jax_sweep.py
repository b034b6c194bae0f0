"""The pass over columns on JAX: a `scan` over blocks, on each device that holds some panels."""

import operator
from functools import partial
from math import gcd, prod

import jax
import jax.numpy as jnp
from jax import lax

from cpbackend.backend.engines.jax_settings import scoped
from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.types import Array, Kernel, Merge, Tree

CPU_BLOCK_SIZE = 800_000
_CPU_MIN_WIDTH = 512
#: Pieces with fewer columns would be smaller than their totals.
_MIN_PIECE = 16


def sweep(kernel: Kernel, merge: Merge, Y: Array, args: tuple[Tree, ...]) -> tuple[Tree, Tree]:
    """`cpbackend.backend.sweep`, by the plan that moves no panel from its device."""
    if (count := _shards(Y)) > 1:
        if Y.shape[-1] < _MIN_PIECE * count:
            return _at_once(kernel, Y, args)
        return _by_pieces(kernel, merge, count, Y, args)
    return _by_blocks(kernel, merge, Y, args)


def may_be_spread(Y: Array) -> bool:
    """Whether slicing columns might gather ``Y``. A tracer need not show that it has shards."""
    return (jax.device_count() if isinstance(Y, jax.core.Tracer) else len(Y.devices())) > 1


def _shards(Y: Array) -> int:
    """A multiple of the number of ways in which the compiler may have split the panels."""
    if not may_be_spread(Y):
        return 1
    mesh = jax.typeof(Y).sharding.mesh
    automatic = prod(mesh.shape[axis] for axis in mesh.auto_axes)
    return gcd(Y.shape[-1], jax.device_count() if mesh.empty else automatic)


@partial(jax.jit, static_argnums=0)
def _at_once(kernel: Kernel, Y: Array, args: tuple[Tree, ...]) -> tuple[Tree, Tree]:
    return kernel(Y, *args)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _by_pieces(
    kernel: Kernel, merge: Merge, count: int, Y: Array, args: tuple[Tree, ...]
) -> tuple[Tree, Tree]:
    """Equal pieces as a batch. Each lies within one shard, so any work on it stays on a device."""
    pieces = jnp.moveaxis(Y.reshape(*Y.shape[:-1], count, -1), -2, 0)
    totals, columns = jax.vmap(lambda piece: _by_blocks(kernel, merge, piece, args))(pieces)
    return _merged(merge, totals), jax.tree.map(_side_by_side, columns)


def _merged(merge: Merge, stacked: Tree) -> Tree:
    first, rest = (jax.tree.map(operator.itemgetter(i), stacked) for i in (0, slice(1, None)))
    if not jax.tree.leaves(stacked):
        return first
    return lax.scan(lambda total, part: (merge(total, part), None), first, rest)[0]


def _side_by_side(stacked: Array) -> Array:
    count, *shape, width = stacked.shape
    return jnp.moveaxis(stacked, 0, -2).reshape(*shape, count * width)


@partial(jax.jit, static_argnums=(0, 1))
def _by_blocks(kernel: Kernel, merge: Merge, Y: Array, args: tuple[Tree, ...]) -> tuple[Tree, Tree]:
    height = prod(Y.shape[:-1])
    cpu_width = max(_CPU_MIN_WIDTH, CPU_BLOCK_SIZE // height)
    if Y.shape[-1] <= cpu_width:
        return kernel(Y, *args)

    @jax.custom_jvp
    def in_blocks(Y: Array, args: tuple[Tree, ...]) -> tuple[Tree, Tree]:
        loop = partial(_loop_over_blocks, kernel, merge)
        return lax.platform_dependent(
            Y,
            args,
            cpu=partial(loop, cpu_width),
            default=partial(loop, max(1, Engine.block_size // height)),
        )

    # The transpose of a slice in a loop would write an array the size of Y for every block.
    in_blocks.defjvp(scoped(partial(jax.jvp, partial(_at_once, kernel))))
    return in_blocks(Y, args)


def _loop_over_blocks(
    kernel: Kernel, merge: Merge, width: int, Y: Array, args: tuple[Tree, ...]
) -> tuple[Tree, Tree]:
    head = (Y.shape[-1] - 1) % width + 1
    total, first = kernel(Y[..., :head], *args)
    if head == Y.shape[-1]:
        return total, first

    def step(total: Tree, start: Array) -> tuple[Tree, Tree]:
        part, columns = kernel(lax.dynamic_slice_in_dim(Y, start, width, axis=-1), *args)
        return merge(total, part), columns

    total, rest = lax.scan(step, total, jnp.arange(head, Y.shape[-1], width))
    return total, jax.tree.map(lambda a, b: jnp.concat([a, _side_by_side(b)], axis=-1), first, rest)
