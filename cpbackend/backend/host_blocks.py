"""A panel's columns on the host, in order, for work that must know which panel is which."""

from collections.abc import Iterator

import numpy as np

from cpbackend.backend.arrays import to_numpy
from cpbackend.backend.columns import ColumnSource
from cpbackend.backend.host import fingerprint
from cpbackend.backend.streams import Stream
from cpbackend.backend.types import Array

_BLOCK_SIZE = 2**21


def host_blocks(Y: Array | ColumnSource) -> Iterator[np.ndarray]:
    """Consecutive blocks of columns of an ``(n, d)`` panel, so that it is never copied whole."""
    if isinstance(Y, Stream):
        blocks = (load() for load in Y._loaders())
        outcomes = ((fingerprint(block), block.shape[1], (None, block)) for block in blocks)
        yield from (block for _, block in Y._checked(outcomes))
    elif isinstance(Y, ColumnSource):
        from cpbackend.backend.dask_source import DaskSource, _whole_in_time

        assert isinstance(Y, DaskSource)
        array = _whole_in_time(Y._array)
        for index in np.flatnonzero(array.chunks[1]).tolist():
            yield to_numpy(array.blocks[:, index].compute())
    else:
        n, d = Y.shape
        width = max(1, _BLOCK_SIZE // n)
        for start in range(0, d, width):
            yield to_numpy(Y[:, start : min(start + width, d)])
