"""The pass over columns on JAX: a `scan` over blocks, on each device that holds some panels."""

import operator
from functools import partial
from math import gcd, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from cpbackend.backend.engines.jax_settings import own_settings
from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.types import Array, Kernel, Merge, Tree

CPU_BLOCK_SIZE = 800_000
_CPU_MIN_WIDTH = 512
#: Pieces with fewer columns would be smaller than their totals.
_MIN_PIECE = 16


class _Shards(NamedTuple):
    """The mesh axes over which the panels are spread."""

    mesh: Any
    axes: tuple[str, ...]


def sweep(kernel: Kernel, Y: Array, args: tuple[Tree, ...], merge: Merge) -> tuple[Tree, Tree]:
    """`cpbackend.backend.sweep`, by the plan that moves no panel from its device."""
    Y = _whole_in_time(Y)
    sharding = jax.typeof(Y).sharding if isinstance(Y, jax.core.Tracer) else Y.sharding
    if axes := _panel_axes(sharding, Y.ndim):
        return _by_shards(kernel, merge, _Shards(sharding.mesh, axes), Y, args)
    if (count := _hidden_shards(Y)) > 1:
        if Y.shape[-1] < _MIN_PIECE * count:
            return _at_once(kernel, Y, args)
        return _by_pieces(kernel, merge, count, Y, args)
    return _by_blocks(kernel, merge, Y, args)


def may_be_spread(Y: Array) -> bool:
    """Whether slicing columns might gather ``Y``. A tracer need not show that it has shards."""
    return (jax.device_count() if isinstance(Y, jax.core.Tracer) else len(Y.devices())) > 1


def _hidden_shards(Y: Array) -> int:
    """A multiple of the number of ways in which the compiler may have split the panels."""
    if not may_be_spread(Y):
        return 1
    mesh = jax.typeof(Y).sharding.mesh
    automatic = prod(mesh.shape[axis] for axis in mesh.auto_axes)
    return gcd(Y.shape[-1], jax.device_count() if mesh.empty else automatic)


def _whole_in_time(Y: Array) -> Array:
    """JAX gathers time by itself along a mesh's automatic axes, but not along explicit ones."""
    sharding = jax.typeof(Y).sharding
    if sharding.spec[-2] is None:
        return Y
    spec = PartitionSpec(*sharding.spec[:-2], None, sharding.spec[-1])
    return jax.jit(jax.sharding.reshard, static_argnums=1)(Y, NamedSharding(sharding.mesh, spec))


def _panel_axes(sharding: Any, ndim: int) -> tuple[str, ...]:
    if not isinstance(sharding, NamedSharding) or len(sharding.spec) < ndim:
        return ()
    axes = sharding.spec[ndim - 1] or ()
    return (axes,) if isinstance(axes, str) else tuple(axes)


@partial(jax.jit, static_argnums=0)
def _at_once(kernel: Kernel, Y: Array, args: tuple[Tree, ...]) -> tuple[Tree, Tree]:
    return kernel(Y, *args)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _by_shards(
    kernel: Kernel, merge: Merge, shards: _Shards, Y: Array, args: tuple[Tree, ...]
) -> tuple[Tree, Tree]:
    count = prod(shards.mesh.shape[axis] for axis in shards.axes)

    def exchange(leaf: Array) -> Array:
        """Every device's ``leaf``, stacked in the order of their panels, by one all-reduce."""
        mine = jnp.arange(count).reshape(-1, *[1] * leaf.ndim) == lax.axis_index(shards.axes)
        return lax.psum(jnp.where(mine, leaf[None], 0), shards.axes).astype(leaf.dtype)

    def on_device(shard: Array, args: tuple[Tree, ...]) -> tuple[Tree, Tree]:
        total, columns = _by_blocks(kernel, merge, shard, args)
        return _merged(merge, jax.tree.map(exchange, total)), columns

    def by_panel(x: Array) -> PartitionSpec:
        return PartitionSpec(*[None] * (x.ndim - 1), shards.axes)

    unsharded = jax.ShapeDtypeStruct(Y.shape, Y.dtype)
    columns = jax.eval_shape(kernel, unsharded, *args)[1]
    return jax.shard_map(
        on_device,
        mesh=shards.mesh,
        in_specs=(by_panel(Y), PartitionSpec()),
        out_specs=(PartitionSpec(), jax.tree.map(by_panel, columns)),
        axis_names=set(shards.axes),
        check_vma=False,
    )(Y, args)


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
    in_blocks.defjvp(own_settings()(partial(jax.jvp, partial(_at_once, kernel))))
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
