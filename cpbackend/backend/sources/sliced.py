"""A stream over anything that can be sliced: a file, a memory map, Zarr or HDF5."""

import mmap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cpbackend.backend.host import host_array, rounded
from cpbackend.backend.sources.npy_columns import NpyFile
from cpbackend.backend.sources.streams import MAX_HELD_BYTES, Loader, Stream
from cpbackend.backend.stores import with_gaps
from cpbackend.backend.types import Array


class SlicedStream(Stream):
    """The columns of ``source``, which is ``(n, d)`` or ``(n,)``, or else lies ``across``."""

    #: The times and the names that the source carries.
    labels: tuple[Any, Any] = (None, None)

    def __init__(
        self, source: Any, prototype: Array, origin: str, *, may_round: bool, across: bool
    ) -> None:
        n, d = source.shape[::-1] if across else (*source.shape, 1)[:2]
        super().__init__((int(n), int(d)), prototype, origin)
        self._source, self._may_round, self.across = source, may_round, across
        # A compressed chunk is decoded whole, so blocks should not cut through chunks.
        chunk = _chunk_width(source, 1 - across)
        limit = max(self._width, MAX_HELD_BYTES // (n * self._dtype.itemsize))
        self._width = min(max(1, self._width // chunk) * chunk, limit)

    def _fingerprint(self, block: np.ndarray) -> int:
        # A .npy file notices by itself that it has changed, which saves reading each block again.
        return 0 if isinstance(self._source, NpyFile) else super()._fingerprint(block)

    def _loaders(self) -> Iterator[Loader]:
        for start in range(0, self.shape[1], self._width):
            stop = min(start + self._width, self.shape[1])
            if isinstance(self._source, np.ndarray | NpyFile):
                yield partial(self._load, start, stop)
            else:  # it may not be safe from threads, so it is read here
                yield partial(np.asarray, self._load(start, stop))

    def _load(self, start: int, stop: int) -> np.ndarray:
        block = read_columns(self._source, start, stop, self.origin, self.across)
        if block.shape != (self.shape[0], stop - start):
            raise ValueError(
                f"Panels {start} to {stop - 1} of {self.origin} came with shape {block.shape}, not "
                f"{(self.shape[0], stop - start)}. It is truncated, or has changed since it was "
                "opened."
            )
        if self._may_round:
            return block.astype(self._dtype, copy=False)
        return rounded(block, self._dtype, self.origin, first_panel=start)


def read_columns(
    source: Any, start: int, stop: int, origin: str, across: bool = False
) -> np.ndarray:
    """``source[:, start:stop]`` as real numbers on the host."""
    if isinstance(source, NpyFile):
        return host_array(source.read(start, stop), origin)
    if isinstance(source, np.memmap):
        _require_whole_map(source, origin)
    try:
        if across:
            block = source[start:stop].T
        else:
            block = source[:] if len(source.shape) == 1 else source[:, start:stop]
    except Exception as error:  # each format and codec has exceptions of its own
        raise ValueError(
            f"Panels {start} to {stop - 1} of {origin} cannot be read; it may be truncated, "
            f"corrupt or closed ({type(error).__name__}: {error})."
        ) from error
    block = with_gaps(host_array(block, origin), source)
    return block[:, None] if block.ndim == 1 else block


def _require_whole_map(array: np.memmap, origin: str) -> None:
    """Touching a page past the end of the file would kill the process."""
    mapping: Any = array
    while isinstance(mapping, np.ndarray):
        mapping = mapping.base
    if isinstance(mapping, mmap.mmap):
        start = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        if mapping.size() < start + len(mapping):
            raise ValueError(f"The file under {origin} was truncated after it was mapped.")


def _chunk_width(source: Any, axis: int) -> int:
    chunks = getattr(source, "chunksize", None) or getattr(source, "chunks", None)
    is_tiled = isinstance(chunks, tuple) and len(chunks) == 2 and isinstance(chunks[1], int)
    return max(1, chunks[axis]) if chunks and is_tiled else 1
