"""CuPy: the portable engine, with its devices handled and the CUSUM fused."""

from contextlib import AbstractContextManager
from math import prod
from types import SimpleNamespace
from typing import Any

import numpy as np

from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.kernels.choice import for_cuda
from cpbackend.backend.trees import tree_leaves
from cpbackend.backend.types import Array, DType, Namespace, Tree

#: A guard: of the device's memory, what a value in a block may claim. It is 16 copies in float64.
_BYTES_FOR_A_VALUE = 128


class CupyEngine(Engine):
    steps_are_costly = True

    def __init__(self, xp: Namespace) -> None:
        def vecdot(a: Array, b: Array, *, axis: int = -1) -> Array:
            return xp.sum(a * b, axis=axis)

        def sign(x: Array) -> Array:
            return xp.where(x > 0, 1, xp.where(x < 0, -1, x))

        # array-api-compat's take a 1 x 1 matrix product for each row, and wait for the device.
        super().__init__(SimpleNamespace(**vars(xp) | {"vecdot": vecdot, "sign": sign}))

    def scope(self, x: Array, *others: Array) -> AbstractContextManager[Any]:
        # CuPy allocates and launches on the current device, whatever `device=` says.
        return self.xp.cuda.Device(x.device.id)

    def wide_float(self, x: Array) -> DType:
        return self.xp.float64

    def free_memory(self, x: Array) -> int | None:
        pool = self.xp.get_default_memory_pool()
        with self.scope(x):
            free = x.device.mem_info[0] + pool.free_bytes()
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def to_numpy(self, x: Array) -> np.ndarray:
        return x.get()

    def wait(self, tree: Tree) -> None:
        for leaf in tree_leaves(tree)[:1]:
            leaf.device.synchronize()

    def block_width(self, shape: tuple[int, ...], copies: int = 1) -> int:
        """A batch is cut as one problem would be, as far as the size of the device allows."""
        least, most = super().block_width(shape, copies), super().block_width(shape[-2:], copies)
        if least >= min(most, shape[-1]):
            return least
        room = self.xp.cuda.Device().mem_info[1] // (_BYTES_FOR_A_VALUE * copies)
        return max(least, min(most, room // prod(shape[:-1])))

    def bridge_norms(self, Y: Array, fused: bool) -> Array:
        if kernels := for_cuda("bridge", Y):
            return kernels.bridge_norms(Y)
        return super().bridge_norms(Y, fused)
