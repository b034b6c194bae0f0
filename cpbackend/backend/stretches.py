"""A formula in the time index, worked out in stretches that stay in a core's cache."""

from collections.abc import Callable

import numpy as np

from cpbackend.backend.basics import arange
from cpbackend.backend.types import Array

_LENGTH = 2**14


def tabulated(formula: Callable[[Array], Array], start: int, stop: int, beside: Array) -> Array:
    """``formula(i)`` for ``start <= i < stop`` along the last axis, with i as floats of ``beside``.

    Only NumPy is cut up, whose every step would otherwise fill fresh memory of the whole length.
    """
    if not isinstance(beside, np.ndarray) or stop - start <= _LENGTH:
        return formula(arange(start, stop, beside, beside.dtype))
    table = None
    for low in range(start, stop, _LENGTH):
        part = formula(np.arange(low, min(low + _LENGTH, stop), dtype=beside.dtype))
        if table is None:
            table = np.empty((*part.shape[:-1], stop - start), part.dtype)
        table[..., low - start : low - start + _LENGTH] = part
    return table
