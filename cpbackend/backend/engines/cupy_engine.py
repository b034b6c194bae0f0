"""CuPy: the portable engine, with its devices handled and the CUSUM fused."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.kernels.choice import for_cuda
from cpbackend.backend.trees import tree_leaves
from cpbackend.backend.types import Array, DType, Tree


class CupyEngine(Engine):
    steps_are_costly = True

    def scope(self, x: Array) -> AbstractContextManager[Any]:
        # CuPy allocates and launches on the current device, whatever `device=` says.
        return self.xp.cuda.Device(x.device.id)

    def wide_float(self, x: Array) -> DType:
        return self.xp.float64

    def memory(self, x: Array) -> int | None:
        return x.device.mem_info[1]

    def to_numpy(self, x: Array) -> np.ndarray:
        return x.get()

    def wait(self, tree: Tree) -> None:
        for leaf in tree_leaves(tree)[:1]:
            leaf.device.synchronize()

    def bridge_norms(self, Y: Array, fused: bool) -> Array:
        if kernels := for_cuda("bridge", Y):
            return kernels.bridge_norms(Y)
        return super().bridge_norms(Y, fused)
