"""Columns of a .npy file, by plain reads.

Unlike a memory map, reads keep the process small and turn a damaged file into an exception.
"""

import os
from io import FileIO
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

#: In shorter rows, reading past the unwanted columns costs less than a system call for each row.
_LONG_ROW_BYTES = 2**14
#: Short rows are read whole, this many bytes at a time.
_SLAB_BYTES = 2**22


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype. ``file`` is left at the values."""
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


class NpyFile:
    """An array on disk, which must not change while this object is in use."""

    def __init__(self, path: Path) -> None:
        self._path, self._name = path.resolve(), path.name
        with self._path.open("rb", buffering=0) as file:
            try:
                self.shape, self._by_column, self.dtype = read_header(file)
            except ValueError as error:
                raise ValueError(
                    f"{self._name} is not a .npy file, or is truncated in its header ({error})."
                ) from error
            if self.dtype.hasobject:
                raise TypeError(f"{self._name} holds pickled objects. Save it as numbers.")
            self._offset = file.tell()
            self._version = self._examine(file)

    def read(self, start: int, stop: int) -> np.ndarray:
        """The columns from ``start`` to ``stop``: ``(n, stop - start)``."""
        (n, d), width = (*self.shape, 1)[:2], stop - start
        block = np.empty((n, width), self.dtype, order="F" if self._by_column else "C")
        with self._path.open("rb", buffering=0) as file:
            if self._by_column:
                self._fill(file, block.T, start * n)
            elif width == d:
                self._fill(file, block, 0)
            elif d * block.itemsize >= _LONG_ROW_BYTES:
                for row in range(n):
                    self._fill(file, block[row], row * d + start)
            else:
                slab = np.empty((_SLAB_BYTES // (d * block.itemsize), d), self.dtype)
                for row in range(0, n, len(slab)):
                    rows = slab[: n - row]
                    self._fill(file, rows, row * d)
                    block[row : row + len(rows)] = rows[:, start:stop]
            if self._examine(file) != self._version:
                raise ValueError(f"{self._name} has changed since it was opened. Stream it anew.")
        return block

    def _fill(self, file: FileIO, out: np.ndarray, position: int) -> None:
        file.seek(self._offset + position * out.itemsize)
        rest = out.reshape(-1).view(np.uint8).data
        while rest and (count := file.readinto(rest)):  # `_examine` reports a file that ends early
            rest = rest[count:]

    def _examine(self, file: FileIO) -> tuple[int, int, int]:
        """What tells this version of the file from others. A truncated one is refused."""
        status = os.fstat(file.fileno())
        needed = self._offset + prod(self.shape) * self.dtype.itemsize
        if status.st_size < needed:
            raise ValueError(
                f"{self._name} is truncated: an array of shape {self.shape} and dtype {self.dtype} "
                f"needs {needed:,} bytes, and the file has {status.st_size:,}."
            )
        return status.st_ino, status.st_size, status.st_mtime_ns
