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

from cpbackend.backend.jax_sweep import CPU_BLOCK_SIZE, sweep
from cpbackend.backend.portable import Engine
from cpbackend.backend.trees import RECORD_LISTENERS, RECORDS
from cpbackend.backend.types import Array, Device, DType, Kernel, Merge, Tree

#: From this many elements in a row, a scan over rows beats XLA's `cumsum` on a CPU.
_LONG_ROW = 64

for _record in RECORDS:
    jax.tree_util.register_dataclass(_record)
RECORD_LISTENERS.append(jax.tree_util.register_dataclass)


class JaxEngine(Engine):
    compiles_shapes = True

    def scope(self, x: Array) -> AbstractContextManager[Any]:
        # GPUs would otherwise round float32 products to TF32's ten bits.
        return jax.default_matmul_precision("highest")

    def device(self, x: Array) -> Device:
        # New arrays stay uncommitted, and so follow the data to its device or its shards.
        return None

    def wide_float(self, x: Array) -> DType:
        return jax.dtypes.canonicalize_dtype(np.float64)

    def is_traced(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def put(self, host: np.ndarray, beside: Array) -> Array:
        return jax.device_put(host, beside.sharding)

    def transfer_size(self, beside: Array) -> int:
        on_cpu = beside.device.platform == "cpu"
        return 5 * CPU_BLOCK_SIZE if on_cpu else self.block_size

    def wait(self, tree: Tree) -> None:
        jax.block_until_ready(tree)

    def prefix_sum(self, x: Array, axis: int) -> Array:
        at_once = partial(jnp.cumsum, axis=axis)
        if not _suits_row_scan(x, axis):
            return at_once(x)

        def by_rows(x: Array) -> Array:
            rows = jnp.moveaxis(x, axis, 0)
            _, sums = lax.scan(lambda s, row: (s + row,) * 2, jnp.zeros_like(rows[0]), rows)
            return jnp.moveaxis(sums, 0, axis)

        return lax.platform_dependent(x, cpu=by_rows, default=at_once)

    def bridge_norms(self, block: Array, fused: bool) -> Array:
        at_once = partial(super().bridge_norms, fused=fused)
        if not _suits_row_scan(block, -2):
            return at_once(block)
        return lax.platform_dependent(block, cpu=_bridge_norms_by_rows, default=at_once)

    def sweep(
        self, kernel: Kernel, Y: Array, args: Sequence[Tree], merge: Merge
    ) -> tuple[Tree, Tree]:
        return sweep(kernel, Y, tuple(args), merge)

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _jit(function)

    def cond(self, test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
        return lax.cond(test, if_true, if_false)

    def while_loop(
        self,
        going: Callable[[Tree], Array],
        step: Callable[[Tree], Tree],
        state: Tree,
        check_every: int,
    ) -> Tree:
        return lax.while_loop(going, step, state)

    def fori_loop(self, count: int, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        return lax.fori_loop(0, count, step, state)

    def scan(
        self, step: Callable[[Tree, Tree], tuple[Tree, Tree]], state: Tree, xs: Tree
    ) -> tuple[Tree, Tree]:
        return lax.scan(step, state, xs)

    def map_first_axis(self, function: Callable[[Tree], Tree], xs: Tree) -> Tree:
        return jax.vmap(function)(xs)

    def stop_gradient(self, tree: Tree) -> Tree:
        return lax.stop_gradient(tree)

    def custom_gradient(
        self,
        forward: Callable[..., tuple[Tree, Tree]],
        backward: Callable[[Tree, Tree], tuple[Tree, ...]],
        args: Sequence[Tree],
    ) -> Tree:
        def exact_backward(saved: Tree, cotangent: Tree) -> tuple[Tree, ...]:
            with self.scope(cotangent):  # it is traced after the caller's scope has closed
                return backward(saved, cotangent)

        function = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
        function.defvjp(forward, exact_backward)
        return function(*args)


@cache
def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters.values()
    return jax.jit(
        function, static_argnames=[p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    )


def _suits_row_scan(x: Array, axis: int) -> bool:
    n = x.shape[axis]
    # A scan adds in sequence, which loses float32 digits over a long series; `cumsum` is a tree.
    accurate = n <= 1024 or x.dtype != jnp.float32
    return accurate and axis % x.ndim != x.ndim - 1 and x.size >= _LONG_ROW * n > 0


def _bridge_norms_by_rows(block: Array) -> Array:
    rows = jnp.moveaxis(block, -2, 0)
    first, zero = rows[0], jnp.zeros_like(rows[0])
    mean = lax.scan(lambda s, row: (s + (row - first), None), zero, rows)[0] / len(rows)

    def step(running: Array, row: Array) -> tuple[Array, Array]:
        running = running + ((row - first) - mean)
        return running, jnp.vecdot(running, running)

    return jnp.moveaxis(lax.scan(step, zero, rows)[1], 0, -1)
