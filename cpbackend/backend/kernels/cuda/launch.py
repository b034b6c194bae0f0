"""From a ``.cu`` file to a launch."""

from functools import cache
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

from cpbackend.backend.types import Array, DType

#: In every block of every kernel.
THREADS = 256
#: Blocks that fill a large GPU several times over, so that the last few hardly delay the rest.
ENOUGH_BLOCKS = 2048


def source(file: str, dtype: DType) -> str:
    """The text to compile for data of the floating ``dtype``."""
    real = {"float32": "float", "float64": "double"}[np.dtype(dtype).name]
    preamble = f"using Real = {real};\nusing Index = long long;\nconstexpr int THREADS = {THREADS};"
    parts = (files(__package__).joinpath(name).read_text() for name in ("panels.cuh", file))
    return "\n".join([preamble, *parts])


def launch(file: str, name: str, blocks: int, Y: Array, *arguments: Any) -> None:
    """Run a kernel whose first parameters are ``PANELS``, for ``Y`` of shape ``(batch, n, d)``.

    The other arrays must be contiguous. None is a null pointer, and an int is an ``Index``.
    """
    steps = (stride // Y.itemsize for stride in Y.strides)
    values = (Y, *Y.shape[1:], *steps, *(0 if x is None else x for x in arguments))
    typed = tuple(np.int64(x) if isinstance(x, int) else x for x in values)
    _kernel(file, name, Y.dtype)((blocks,), (THREADS,), typed)


@cache
def _kernel(file: str, name: str, dtype: DType) -> Any:
    return cupy.RawKernel(source(file, dtype), name)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def pieces(size: int, each: int) -> int:
    return -(-size // each)
