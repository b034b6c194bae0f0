"""NumPy: cache-sized blocks, one to a thread."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from math import prod
from types import ModuleType

import numpy as np

from cpbackend.backend.engines import numpy_sums as sums
from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.kernels.choice import for_bridge
from cpbackend.backend.threads import map_runs, thread_count
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array, Device, DType, Kernel, Merge, Tree

#: Blocks stay this wide however long the panel is, or their Gram products lose BLAS's speed.
_MIN_WIDTH = 512
#: With fewer values than this, choosing a plan costs more than it saves.
_SMALL_SIZE = 2**17
#: A panel with more rows than this, and too few columns to share among threads, is cut in time,
#: into pieces of about so many values.
_LONG, _PIECE = 1024, 2**21
#: Of a stream, the most blocks that are read at once, and that are held by all threads together.
_BLOCKS_IN_A_READ = 5
_BLOCKS_IN_FLIGHT = 30


class NumpyEngine(Engine):
    block_size = 800_000
    syncs_are_costly = False

    def device(self, x: Array) -> Device:
        return "cpu"

    def wide_float(self, x: Array) -> DType:
        return np.float64

    def on_cpu(self, x: Array) -> bool:
        return True

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def unshared(self, x: Array) -> Array:
        return x.copy()

    def transfer_size(self, beside: Array) -> int:
        # Longer reads are cheaper, but each thread holds one, and two more are under way.
        blocks = _BLOCKS_IN_FLIGHT // (thread_count() + 2)
        return min(max(blocks, 1), _BLOCKS_IN_A_READ) * self.block_size

    def prefix_sum(self, x: Array, axis: int) -> Array:
        return sums.accumulate(x, np.empty_like(x), axis)

    def without_level(self, block: Array) -> Array:
        suits_blas = block.ndim == 2 and min(block.strides) == block.itemsize
        if suits_blas and block.size >= _SMALL_SIZE:
            first, last = block[0], block[-1]
            step = last - first
            if max(first @ first, last @ last) < step @ step < np.inf:
                return block
        return super().without_level(block)

    def bridge_norms(self, Y: Array, fused: bool) -> Array:
        steps = (for_bridge(Y) if fused else None) or sums
        n, d = Y.shape[-2:]
        dtype = sums.sum_dtype(Y, n)
        if Y.size < _SMALL_SIZE:
            return steps.bridge_norms(Y, dtype)
        if Y.ndim > 2:
            return self.in_groups(partial(self._norms_of_group, steps, fused), Y)
        width = steps.block_width(Y)
        if n > _LONG and d < width // 2:
            return _norms_cut_in_time(steps, Y)

        def run(some: Sequence[slice]) -> np.ndarray:
            return reduce(np.add, (steps.bridge_norms(Y[:, cut], dtype) for cut in some))

        return reduce(np.add, map_runs(run, _cuts(d, width)))

    def _norms_of_group(self, steps: ModuleType, fused: bool, group: Array) -> Array:
        if len(group) > 1:
            return steps.bridge_norms(group, sums.sum_dtype(group, group.shape[-2]))
        return self.bridge_norms(group[0], fused)[None]

    def block_width(self, shape: tuple[int, ...], copies: int = 1) -> int:
        least = _MIN_WIDTH if shape[-2] <= shape[-1] else sums.SHORT_ROW
        return max(self.block_size // prod(shape[:-1]), least)

    def sweep(
        self, kernel: Kernel, Y: Array, args: Sequence[Tree], merge: Merge
    ) -> tuple[Tree, Tree]:
        if Y.size <= self.block_size:
            return kernel(Y, *args)
        if Y.ndim > 2 and not args:
            return self.in_groups(lambda group: self._sweep_group(kernel, group, merge), Y)
        width = self.block_width(Y.shape)

        def run(starts: Sequence[int]) -> tuple[Tree, Tree]:
            blocks = (_laid_out(Y[..., start : start + width]) for start in starts)
            return self.join((kernel(block, *args) for block in blocks), merge)

        return self.join(map_runs(run, range(0, Y.shape[-1], width)), merge)

    def _sweep_group(self, kernel: Kernel, group: Array, merge: Merge) -> tuple[Tree, Tree]:
        if len(group) > 1:
            return kernel(group)
        return tree_map(lambda x: x[None], self.sweep(kernel, group[0], (), merge))

    def in_groups(self, function: Callable[[Array], Tree], Y: Array) -> Tree:
        if Y.ndim == 2 or Y.size <= self.block_size:
            return function(Y)
        count = max(1, self.block_size // 2 // prod(Y.shape[1:]))
        groups = [Y[start : start + count] for start in range(0, len(Y), count)]
        runs = map_runs(lambda some: [function(group) for group in some], groups)
        return tree_map(lambda *leaves: np.concat(leaves), *(part for run in runs for part in run))


def _norms_cut_in_time(steps: ModuleType, Y: np.ndarray) -> np.ndarray:
    """`bridge_norms` of a long panel. Once their totals are known, its pieces are independent."""
    n, d = Y.shape
    pieces, norms = _cuts(n, max(1, _PIECE // d)), np.empty(n)
    runs = map_runs(lambda some: [steps.offset_totals(Y, cut) for cut in some], pieces)
    totals = np.concat(runs)
    mean = totals.sum(axis=0) / n
    totals -= np.outer([cut.stop - cut.start for cut in pieces], mean)
    before = np.cumulative_sum(totals[:-1], axis=0, include_initial=True)

    def walk(some: Sequence[int]) -> None:
        for k in some:
            steps.walk(Y, pieces[k], mean, before[k], norms)

    map_runs(walk, range(len(pieces)))
    return norms


def _cuts(length: int, most: int) -> list[slice]:
    """Even slices of at most ``most``, as many for each thread. A quarter of that repays one."""
    threads = max(1, min(thread_count(), 4 * length // most))
    count = min(length, threads * -(-length // (threads * most)))
    return [slice(*ends) for ends in pairwise(length * k // count for k in range(count + 1))]


def _laid_out(block: np.ndarray) -> np.ndarray:
    thin = block.ndim == 2 and block.shape[1] < sums.SHORT_ROW <= block.shape[0]
    return np.asfortranarray(block) if thin else block
