"""CuPy: the portable engine, plus device handling and nothing else."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cpbackend.backend.portable import Engine
from cpbackend.backend.types import Array, DType


class CupyEngine(Engine):
    def scope(self, x: Array) -> AbstractContextManager[Any]:
        # CuPy allocates and launches on the current device, whatever `device=` says.
        return x.device

    def wide_float(self, x: Array) -> DType:
        return self.xp.float64

    def to_numpy(self, x: Array) -> np.ndarray:
        return x.get()
