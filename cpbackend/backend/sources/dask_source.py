"""Dask arrays. Each chunk is reduced where it lives, and only the results travel."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from math import isnan, prod
from typing import Any, NamedTuple

import dask
import dask.array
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
#: The values that `map_series` hands over at once, since the work may hold many copies of them.
_FEW_VALUES = 2**19


class DaskSource(ColumnSource):
    """A Dask array, ``(..., n, d)``, on whichever scheduler is in force."""

    def __init__(self, array: Any, name: str, *, gaps: bool = False, cube: Any = None) -> None:
        """With ``gaps``, masked values are NaN. ``array`` may be a ``cube`` that was flattened."""
        if any(isnan(size) for size in array.shape):
            raise ValueError(f"{name} has unknown chunk sizes. Call {name}.compute_chunk_sizes().")
        self.shape, self._array, self._name = tuple(array.shape), array, name
        meta = dask.array.utils.meta_from_array(array)
        real = host_array(np.empty(0, array.dtype), name).dtype
        self._dtype = float_for(real, np.dtype(np.float64))
        empty = np.empty(0, self._dtype)
        self.prototype = engine(meta).put(empty, meta) if is_array(meta) else empty
        self._gaps, self._cube = gaps, array if cube is None else cube
        self._fingerprint: int | None = None

    def problem(self, index: tuple[int, ...]) -> ColumnSource:
        return DaskSource(self._array[index], self._name, gaps=self._gaps)

    def sweep(self, kernel: Kernel, args: Sequence[Tree], merge: Merge) -> tuple[Tree, Tree]:
        array = _whole_in_time(self._array)
        job = _Job(kernel, args, merge, self._dtype, self._name, self._gaps)
        # As a blockwise step, the reduction fuses with the tasks that read or make its chunk, and
        # depends on nothing else that could draw it to another worker.
        meta = np.empty((0,) * array.ndim, object)
        reduced = array.map_blocks(partial(_sweep_chunk, job), chunks=(1,) * array.ndim, meta=meta)
        join = partial(_join, merge)
        plan = {"split_every": _FAN_IN, "concatenate": False, "dtype": object, "meta": meta}
        total = dask.array.reduction(reduced, _unchanged, join, axis=-1, keepdims=True, **plan)
        with single_threaded():  # or tasks that outlast an error would keep BLAS limited
            mark, result = total.compute().item()
        if self._fingerprint not in (None, mark):
            raise ValueError(
                f"Two passes over {self._name} disagree. Its tasks must give the same values each "
                f"time: seed them if they are random, or call {self._name}.persist()."
            )
        self._fingerprint = mark
        return result

    def take(self, columns: Sequence[int]) -> ColumnSource:
        """Some of the series. Only the chunks that hold them are read."""
        places = zip(*np.unravel_index(columns, self._cube.shape[1:]), strict=True)
        series = dask.array.stack([self._cube[:, *map(int, place)] for place in places], axis=1)
        return DaskSource(series, self._name, gaps=self._gaps)

    def map_series(self, work: Callable[[np.ndarray, np.ndarray], Any]) -> list[Any]:
        """``work(columns, values)`` on the workers, for a few series of a chunk at a time."""
        cube = self._cube
        if cube.numblocks[0] > 1:
            cube = cube.rechunk({0: -1, **dict.fromkeys(range(1, cube.ndim), "auto")})
        task = partial(_map_chunk, work, cube.shape[1:], self._dtype, self._name, self._gaps)
        meta = np.empty((0,) * cube.ndim, np.uint8)
        done = cube.map_blocks(task, chunks=(1,) * cube.ndim, meta=meta).persist()
        # One by one, since Dask would first put them all together on a single worker.
        chunks = (done.blocks[at].compute() for at in np.ndindex(done.shape))
        return [part for chunk in chunks for part in pickle.loads(chunk.tobytes())]

    def host_blocks(self) -> Iterator[np.ndarray]:
        array = _whole_in_time(self._array)
        for start, stop in pairwise(sorted({0, *accumulate(array.chunks[1])})):
            block = array[:, start:stop].compute()
            is_masked = isinstance(block, np.ma.MaskedArray)
            yield block.astype(self._dtype).filled(np.nan) if is_masked else to_numpy(block)


@dataclass(frozen=True)
class _Job:
    kernel: Kernel
    args: Sequence[Tree]
    merge: Merge
    dtype: np.dtype
    name: str
    gaps: bool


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


def _sweep_chunk(job: _Job, chunk: Array, block_info: Any = None) -> np.ndarray:
    spans = block_info[0]["array-location"]
    shape, start = tuple(stop - first for first, stop in spans), spans[-1][0]
    if tuple(chunk.shape) != shape:
        raise ValueError(
            f"The chunk of {job.name} from panel {start} has shape {tuple(chunk.shape)}, but was "
            f"declared as {shape}. Every chunk must cover all the rows that it claims."
        )
    if 0 in shape:
        return _boxed(None, len(shape))
    runner = engine(chunk)
    with single_threaded(), runner.scope(chunk):
        chunk = _unmasked(chunk, job.gaps)
        if isinstance(chunk, np.ndarray) or not is_array(chunk):
            chunk = rounded(host_array(chunk, job.name), job.dtype, job.name, first_panel=start)
            mark = fingerprint(chunk)
        else:  # on a device, where one row is all that is worth fetching
            chunk = astype(chunk, job.dtype)
            mark = fingerprint(to_numpy(chunk[..., -1:, :]))
        return _boxed(_Part(mark, runner.sweep(job.kernel, chunk, job.args, job.merge)), len(shape))


def _map_chunk(
    work: Any,
    shape: Any,
    dtype: np.dtype,
    name: str,
    gaps: bool,
    chunk: Array,
    block_info: Any = None,
) -> np.ndarray:
    (_, n), *spans = block_info[0]["array-location"]
    columns = np.ravel_multi_index(np.ix_(*(range(*span) for span in spans)), shape).ravel()
    values = host_array(_unmasked(chunk, gaps), name).reshape(n, len(columns))
    width, parts = max(1, _FEW_VALUES // n), []
    with single_threaded():
        for some in (slice(start, start + width) for start in range(0, len(columns), width)):
            parts.append(work(columns[some], rounded(values[:, some], dtype, name)))
    # As bytes, whose size Dask knows, so that it can put them on disk when memory runs short.
    return np.frombuffer(pickle.dumps(parts), np.uint8).reshape(-1, *(1,) * len(spans))


def _unmasked(chunk: Array, gaps: bool) -> Array:
    is_masked = gaps and isinstance(chunk, np.ma.MaskedArray)
    return np.where(np.ma.getmaskarray(chunk), np.nan, chunk.data) if is_masked else chunk


def _boxed(part: _Part | None, ndim: int) -> np.ndarray:
    """As a chunk of one element. With query planning Dask has no tasks but those of arrays."""
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = part
    return box


def _unchanged(box: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
    return box


def _join(merge: Merge, boxes: Any, axis: Any, keepdims: bool) -> np.ndarray:
    boxes = tree_leaves(boxes)
    parts = [part for box in boxes for part in box.flat if part is not None]
    if not parts:
        return boxes[0]
    array = next(filter(is_array, tree_leaves(parts)))
    runner = engine(array)
    with single_threaded(), runner.scope(array):
        result = runner.join((part.result for part in parts), merge)
    return _boxed(_Part(hash(tuple(part.fingerprint for part in parts)), result), boxes[0].ndim)
