"""An array on a device, for code that works on the host between its passes."""

from collections.abc import Iterator, Sequence

import numpy as np

from cpbackend.backend.basics import to_device, to_numpy
from cpbackend.backend.columns import ColumnSource, host_blocks
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array, Kernel, Merge, Tree


class Remote(ColumnSource):
    """A pass runs where ``array`` is, with its arguments and its result on the host."""

    def __init__(self, array: Array) -> None:
        self.shape, self._array = tuple(array.shape), array
        self.prototype = np.empty(0, f"f{array.itemsize}")

    def sweep(self, kernel: Kernel, args: Sequence[Tree], merge: Merge) -> tuple[Tree, Tree]:
        Y = self._array
        return tree_map(to_numpy, engine(Y).sweep(kernel, Y, to_device(args, Y), merge))

    def host_blocks(self) -> Iterator[np.ndarray]:
        return host_blocks(self._array)
