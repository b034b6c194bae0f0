"""CuPy: the portable engine, plus device handling and nothing else."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.trees import tree_leaves
from cpbackend.backend.types import Array, DType, Tree


class CupyEngine(Engine):
    def scope(self, x: Array) -> AbstractContextManager[Any]:
        # CuPy allocates and launches on the current device, whatever `device=` says.
        return x.device

    def wide_float(self, x: Array) -> DType:
        return self.xp.float64

    def to_numpy(self, x: Array) -> np.ndarray:
        return x.get()

    def wait(self, tree: Tree) -> None:
        for leaf in tree_leaves(tree)[:1]:
            leaf.device.synchronize()
