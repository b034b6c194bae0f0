"""JAX's meshes, of which the mathematics knows nothing.

It is written for automatic axes, so explicit ones are made automatic for the length of a call. On
the manual axes of `shard_map` a loop's state and a choice's branches must vary over the same
devices, so they are cast to vary as the arguments do.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from cpbackend.backend.engines.portable import MapArrays
from cpbackend.backend.types import Array, Tree

_VARYING: ContextVar[frozenset[str]] = ContextVar("varying", default=frozenset())
_reshard = jax.jit(jax.sharding.reshard, static_argnums=1)


def on_automatic_axes(
    function: Callable[..., Tree], arrays: Tree, map_arrays: MapArrays
) -> Callable[..., Tree] | None:
    """See `Engine`. Its results are split by batch and by series as the first split array is."""
    # An empty array only stands for a stream, whose blocks are whole on each device.
    types = [jax.typeof(x) for x in jax.tree.leaves(arrays) if _is_explicit(x) and x.size]
    if not types:
        return None
    data = next((each for each in types if any(each.sharding.spec)), types[0])
    mesh = data.sharding.mesh
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def enter(x: Array) -> Array:
        return _reshard(x, NamedSharding(automatic, PartitionSpec())) if _is_explicit(x) else x

    def leave(x: Array) -> Array:
        is_placed = isinstance(x, jax.Array) and not jax.typeof(x).sharding.mesh.empty
        return _reshard(x, NamedSharding(mesh, _spec_like(data, x.shape))) if is_placed else x

    def call(*args: Tree, **options: Tree) -> Tree:
        with jax.sharding.use_abstract_mesh(automatic):
            result = function(*map_arrays(enter, args), **map_arrays(enter, options))
        return map_arrays(leave, result)

    return call


def _is_explicit(x: Array) -> bool:
    return isinstance(x, jax.Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def _spec_like(data: Any, shape: tuple[int, ...]) -> PartitionSpec:
    spec, batch = tuple(data.sharding.spec), data.shape[:-2]
    if shape == data.shape:
        return PartitionSpec(*spec)
    leading = spec[:-2] if shape[: len(batch)] == batch else ()
    if len(shape) >= data.ndim > 1 and shape[-1] == data.shape[-1]:
        return PartitionSpec(*leading, *[None] * (len(shape) - len(leading) - 1), spec[-1])
    return PartitionSpec(*leading)


@contextmanager
def varying_as(arguments: Tree) -> Iterator[None]:
    """The context of `varying`."""
    token = _VARYING.set(frozenset().union(*map(axes_of, jax.tree.leaves(arguments))))
    try:
        yield
    finally:
        _VARYING.reset(token)


def varying(tree: Tree) -> Tree:
    """``tree``, typed to differ between devices wherever the present function's arguments may."""
    if not (axes := _VARYING.get()):
        return tree
    return jax.tree.map(
        lambda x: jax.lax.pcast(x, (*sorted(axes - axes_of(x)),), to="varying"), tree
    )


def axes_of(x: Array) -> frozenset[str]:
    """The manual axes along which ``x`` may differ between devices."""
    return jax.typeof(x).mat.varying if isinstance(x, jax.core.Tracer) else frozenset()
