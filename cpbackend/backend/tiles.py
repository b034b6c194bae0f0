"""Long chains of elementwise steps, run on pieces that stay in a core's cache."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array

R = TypeVar("R")

_TILE_BYTES = 2**19
_MIN_WIDTH = 32


def in_tiles(function: Callable[[Array], R], block: Array) -> R:
    """``function(block)``, where it treats each column alone and returns arrays of columns.

    Only NumPy gains: a compiler fuses the steps, and a GPU wants few, large launches.
    """
    if not isinstance(block, np.ndarray):
        return function(block)
    n, d = block.shape
    width = max(_MIN_WIDTH, _TILE_BYTES // (n * block.itemsize))
    if d < 2 * width:
        return function(block)
    tiles = (np.ascontiguousarray(block[:, start : start + width]) for start in range(0, d, width))
    return tree_map(lambda *parts: np.concat(parts, axis=-1), *map(function, tiles))
