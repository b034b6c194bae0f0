"""The settings and the meshes that the mathematics is written for, whatever the caller's are.

Explicit axes are made automatic for the length of a call. On the manual axes of `shard_map`, a
loop's state and a choice's branches must vary alike, so they are cast to vary as the arguments do.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

import jax
from jax import P
from jax.sharding import AbstractMesh, AxisType, NamedSharding

from cpbackend.backend.engines.portable import MapArrays
from cpbackend.backend.types import Array, Tree

_VARYING: ContextVar[frozenset[str]] = ContextVar("varying", default=frozenset())
_NO_MESH = AbstractMesh((), ())
_reshard = jax.jit(jax.sharding.reshard, static_argnums=1)


@contextmanager
def own_settings(arguments: Tree) -> Iterator[None]:
    token = _VARYING.set(frozenset().union(*map(axes_of, jax.tree.leaves(arguments))))
    try:
        with (
            jax.default_matmul_precision("highest"),  # a GPU would round float32 to TF32's ten bits
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            # Masked slots hold NaN and infinity by design, and results tell of bad input.
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            yield
    finally:
        _VARYING.reset(token)


def scoped(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For what JAX caches by the types of its arguments, or traces after the call has returned."""

    @wraps(function)
    def call(*args: Tree, **options: Any) -> Tree:
        with own_settings(args):
            return function(*args, **options)

    return call


def varying(tree: Tree) -> Tree:
    """``tree``, typed to differ between devices wherever the present function's arguments may."""

    def cast(x: Array) -> Array:
        return jax.lax.pcast(x, tuple(sorted(_VARYING.get() - axes_of(x))), to="varying")

    return jax.tree.map(cast, tree)


def axes_of(x: Array) -> frozenset[str]:
    """The manual axes along which ``x`` may differ between devices."""
    return jax.typeof(x).mat.varying if isinstance(x, jax.core.Tracer) else frozenset()


def on_automatic_axes(
    function: Callable[..., Tree], arrays: Tree, map_arrays: MapArrays
) -> Callable[..., Tree] | None:
    """See `Engine`. A result is split as an argument of its shape is, or else as the data are."""
    # An empty array only stands for a stream, whose blocks are whole on each device.
    types = [jax.typeof(x) for x in jax.tree.leaves(arrays) if _mesh(x).explicit_axes and x.size]
    if not types:
        return None
    data, mesh, specs = types[0], types[0].sharding.mesh, dict[tuple[int, ...], P]()
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def enter(x: Array) -> Array:
        if isinstance(x, jax.Array):
            specs.setdefault(x.shape, jax.typeof(x).sharding.spec)
        return _reshard(x, NamedSharding(automatic, P())) if _mesh(x).explicit_axes else x

    def leave(x: Array) -> Array:
        if _mesh(x).empty:
            return x
        return _reshard(x, NamedSharding(mesh, specs.get(x.shape, _spec_like(data, x.shape))))

    def call(*args: Tree, **options: Tree) -> Tree:
        with jax.sharding.use_abstract_mesh(automatic):
            result = function(*map_arrays(enter, args), **map_arrays(enter, options))
        return map_arrays(leave, result)

    return call


def _mesh(x: Any) -> AbstractMesh:
    return jax.typeof(x).sharding.mesh if isinstance(x, jax.Array) else _NO_MESH


def _spec_like(data: Any, shape: tuple[int, ...]) -> P:
    """The data's layout of their batch and of their series, where ``shape`` has those axes."""
    spec, batch = tuple(data.sharding.spec), data.shape[:-2]
    leading = spec[:-2] if shape[: len(batch)] == batch else ()
    if len(shape) >= data.ndim > 1 and shape[-1] == data.shape[-1]:
        return P(*leading, *[None] * (len(shape) - len(leading) - 1), spec[-1])
    return P(*leading)
