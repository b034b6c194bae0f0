"""Dask arrays. Each chunk is reduced where it lives, and only the results travel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from math import isnan, prod
from typing import Any, NamedTuple

import dask
import numpy as np

from cpbackend.backend.basics import astype, to_numpy
from cpbackend.backend.columns import ColumnSource
from cpbackend.backend.engines.dispatch import engine, is_array
from cpbackend.backend.host import fingerprint, float_for, host_array, rounded
from cpbackend.backend.threads import single_threaded
from cpbackend.backend.trees import tree_leaves
from cpbackend.backend.types import Array, Kernel, Merge, Tree

#: Results joined by one task.
_FAN_IN = 8


class DaskSource(ColumnSource):
    """A Dask array, ``(..., n, d)``, on whichever scheduler is in force."""

    def __init__(self, array: Any, name: str) -> None:
        if any(isnan(size) for size in array.shape):
            raise ValueError(f"{name} has unknown chunk sizes. Call {name}.compute_chunk_sizes().")
        self.shape, self._array, self._name = tuple(array.shape), array, name
        meta = dask.array.utils.meta_from_array(array)
        real = host_array(np.empty(0, array.dtype), name).dtype
        self._dtype = float_for(real, np.dtype(np.float64))
        empty = np.empty(0, self._dtype)
        self.prototype = engine(meta).put(empty, meta) if is_array(meta) else empty
        self._fingerprint: int | None = None

    def sweep(self, kernel: Kernel, args: Sequence[Tree], merge: Merge) -> tuple[Tree, Tree]:
        array = _whole_in_time(self._array)
        job = _Job(kernel, args, merge, self._dtype, self._name)
        # As a blockwise step, the reduction fuses with the tasks that read or make its chunk, and
        # depends on nothing else that could draw it to another worker.
        meta = np.empty((0,) * array.ndim, object)
        reduced = array.map_blocks(partial(_sweep_chunk, job), chunks=(1,) * array.ndim, meta=meta)
        parts = list(compress(reduced.to_delayed().ravel(), array.chunks[-1]))
        join = dask.delayed(partial(_join, merge))
        while len(parts) > 1:
            parts = [join(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        mark, result = parts[0].compute()
        if self._fingerprint not in (None, mark):
            raise ValueError(
                f"Two passes over {self._name} disagree. Its tasks must give the same values each "
                f"time: seed them if they are random, or call {self._name}.persist()."
            )
        self._fingerprint = mark
        return result

    def host_blocks(self) -> Iterator[np.ndarray]:
        array = _whole_in_time(self._array)
        for index in np.flatnonzero(array.chunks[1]).tolist():
            yield to_numpy(array.blocks[:, index].compute())


@dataclass(frozen=True)
class _Job:
    kernel: Kernel
    args: Sequence[Tree]
    merge: Merge
    dtype: np.dtype
    name: str


class _Part(NamedTuple):
    fingerprint: int
    result: tuple[Tree, Tree]


def _whole_in_time(array: Any) -> Any:
    """Chunks that hold whole panels. Joined in time, they are narrowed to Dask's usual size."""
    if prod(array.numblocks[:-1]) == 1:
        return array
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    widest = max(1, limit // (prod(array.shape[:-1]) * array.dtype.itemsize))
    # Cutting only inside the given chunks keeps each one's values from spreading further.
    widths = tuple(
        min(widest, width - start)
        for width in array.chunks[-1]
        for start in range(0, width, widest)
    )
    return array.rechunk((*array.shape[:-1], widths))


def _sweep_chunk(job: _Job, chunk: Array, block_info: Any = None) -> _Part:
    spans = block_info[0]["array-location"]
    shape, start = tuple(stop - first for first, stop in spans), spans[-1][0]
    if tuple(chunk.shape) != shape:
        raise ValueError(
            f"The chunk of {job.name} from panel {start} has shape {tuple(chunk.shape)}, but was "
            f"declared as {shape}. Every chunk must cover all the rows that it claims."
        )
    runner = engine(chunk)
    with single_threaded(), runner.scope(chunk):
        if isinstance(chunk, np.ndarray) or not is_array(chunk):
            chunk = rounded(host_array(chunk, job.name), job.dtype, job.name, first_panel=start)
            mark = fingerprint(chunk)
        else:  # on a device, where one row is all that is worth fetching
            chunk = astype(chunk, job.dtype)
            mark = fingerprint(to_numpy(chunk[..., -1:, :]))
        return _Part(mark, runner.sweep(job.kernel, chunk, job.args, job.merge))


def _join(merge: Merge, *parts: _Part) -> _Part:
    array = next(filter(is_array, tree_leaves(parts)))
    runner = engine(array)
    with single_threaded(), runner.scope(array):
        result = runner.join((part.result for part in parts), merge)
    return _Part(hash(tuple(part.fingerprint for part in parts)), result)
