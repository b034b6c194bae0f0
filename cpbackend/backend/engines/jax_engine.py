"""JAX: `lax` loops, so that everything traces, and blocks planned for each platform."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cpbackend.backend.engines.jax_settings import (
    axes_of,
    on_automatic_axes,
    own_settings,
    scoped,
    varying,
)
from cpbackend.backend.engines.jax_sums import norms_by_rows, prefix_sum_by_rows, suits_rows
from cpbackend.backend.engines.jax_sweep import CPU_BLOCK_SIZE, may_be_spread, sweep
from cpbackend.backend.engines.jax_trees import register
from cpbackend.backend.engines.portable import FIRST_ORDER_ONLY, Engine
from cpbackend.backend.trees import RECORD_LISTENERS, RECORDS
from cpbackend.backend.types import Array, Device, DType, Kernel, Merge, Tree

for _record in RECORDS:
    register(_record)
RECORD_LISTENERS.append(register)


class JaxEngine(Engine):
    compiles = True

    on_automatic_axes = staticmethod(on_automatic_axes)

    def scope(self, x: Array, *others: Array) -> AbstractContextManager[Any]:
        return own_settings((x, others))

    def device(self, x: Array) -> Device:
        # New arrays stay uncommitted, and so follow the data to its device or its shards.
        return None

    def wide_float(self, x: Array) -> DType:
        return jax.dtypes.canonicalize_dtype(np.float64)

    def on_cpu(self, x: Array) -> bool:
        return all(device.platform == "cpu" for device in x.devices())

    def free_memory(self, x: Array) -> int | None:
        devices = jax.local_devices() if self.is_traced(x) else x.sharding.addressable_devices
        stats = [each.memory_stats() or {} for each in devices]
        if not all("bytes_limit" in each for each in stats):  # as on a CPU
            return None
        return sum(each["bytes_limit"] - each["bytes_in_use"] for each in stats)

    def is_traced(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def put(self, host: np.ndarray, beside: Array) -> Array:
        where = beside.sharding
        is_spread = isinstance(where, jax.NamedSharding)
        return jax.device_put(host, where.update(spec=jax.P()) if is_spread else where)

    def unshared(self, x: Array) -> Array:
        return x

    def transfer_size(self, beside: Array) -> int:
        return 5 * CPU_BLOCK_SIZE if self.on_cpu(beside) else self.block_size

    def wait(self, tree: Tree) -> None:
        jax.block_until_ready(tree)

    def prefix_sum(self, x: Array, axis: int) -> Array:
        at_once = partial(jnp.cumsum, axis=axis)
        if not suits_rows(x, axis):
            return at_once(x)
        by_rows = partial(prefix_sum_by_rows, axis=axis)
        return lax.platform_dependent(x, cpu=by_rows, default=at_once)

    def bridge_norms(self, Y: Array, fused: bool) -> Array:
        if may_be_spread(Y) or not suits_rows(Y, -2):
            return super().bridge_norms(Y, fused)
        return self._norms_on_one_device(Y)

    @partial(jax.jit, static_argnums=0)
    def _norms_on_one_device(self, Y: Array) -> Array:
        in_blocks = partial(super().bridge_norms, fused=False)

        @jax.custom_jvp
        def norms(Y: Array) -> Array:
            return lax.platform_dependent(Y, cpu=norms_by_rows, default=in_blocks)

        # The transpose of a slice in a loop would write an array the size of Y for every row.
        norms.defjvp(scoped(partial(jax.jvp, in_blocks)))
        return norms(Y)

    def sweep(
        self, kernel: Kernel, Y: Array, args: Sequence[Tree], merge: Merge
    ) -> tuple[Tree, Tree]:
        # The methods of a result come here by way of no public function.
        run = scoped(partial(sweep, kernel, merge))
        return (on_automatic_axes(run, Y, jax.tree.map) or run)(Y, tuple(args))

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _jit(function)

    def cond(self, test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
        if not self.is_traced(test):  # which spares compiling both
            return super().cond(test, if_true, if_false)
        if axes_of(test):  # JAX cannot `vmap` such a choice if a branch uses any constant array
            return self._select(test, if_true(), if_false())
        return lax.cond(test, lambda: varying(if_true()), lambda: varying(if_false()))

    def while_loop(
        self,
        going: Callable[[Tree], Array],
        step: Callable[[Tree], Tree],
        state: Tree,
        check_every: int,
    ) -> Tree:
        return lax.while_loop(going, lambda s: varying(step(s)), varying(state))

    def fori_loop(self, count: int, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        return lax.fori_loop(0, count, lambda i, s: varying(step(i, s)), varying(state))

    def scan(
        self, step: Callable[[Tree, Tree], tuple[Tree, Tree]], state: Tree, xs: Tree, reverse: bool
    ) -> tuple[Tree, Tree]:
        return lax.scan(lambda s, x: varying(step(s, x)), varying(state), xs, reverse=reverse)

    def map_first_axis(self, function: Callable[[Tree], Tree], xs: Tree) -> Tree:
        return jax.vmap(function)(xs)

    def stop_gradient(self, tree: Tree) -> Tree:
        return lax.stop_gradient(tree)

    def with_derivative(
        self, value: Tree, function: Callable[..., Tree], args: Sequence[Tree]
    ) -> Tree:
        @jax.custom_jvp
        def attached(value: Tree, args: Tree) -> Tree:
            return value

        @attached.defjvp
        @scoped
        def _(primals: tuple[Tree, Tree], tangents: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            slope = jax.jvp(function, primals[1], tangents[1])[1]
            return attached(*primals), jax.tree.map(
                lambda s, x: s.astype(x.dtype), varying(slope), primals[0]
            )

        return attached(varying(value), tuple(args))

    def custom_gradient(
        self,
        forward: Callable[..., tuple[Tree, Tree]],
        backward: Callable[[Tree, Tree], tuple[Tree, ...]],
        args: Sequence[Tree],
    ) -> Tree:
        @scoped
        def forward_rule(*inputs: Tree) -> tuple[Tree, Tree]:
            return forward(*_final(inputs))

        @scoped
        def backward_rule(saved: Tree, cotangent: Tree) -> tuple[Tree, ...]:
            return varying(backward(saved, _final(cotangent)))

        function = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
        function.defvjp(forward_rule, backward_rule)
        return function(*varying(args))


def _final(tree: Tree) -> Tree:
    """``tree``, whose derivative is an error. That of a solver's iterations would be wrong."""
    return jax.tree.map(lambda x: _refusing(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, tree)


@jax.custom_jvp
def _refusing(x: Array) -> Array:
    return x


@_refusing.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> None:
    raise NotImplementedError(FIRST_ORDER_ONLY)


@cache
def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    return jax.jit(scoped(function), static_argnames=static)
