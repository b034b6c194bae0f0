"""NumPy: cache-sized blocks, one to a thread."""

from collections.abc import Sequence
from math import prod

import numpy as np

from cpbackend.backend.fast import fast_kernels
from cpbackend.backend.portable import Engine
from cpbackend.backend.threads import map_runs
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array, Device, DType, Kernel, Merge, Tree

#: From this many elements in a row, adding whole rows beats `np.cumsum`, which does not vectorise.
_LONG_ROW = 256
#: Below this many columns, NumPy's inner loops over a row are too short to be fast.
_SHORT_ROW = 16
#: Blocks stay this wide however long the panel is, or their Gram products lose BLAS's speed.
_MIN_WIDTH = 512
#: Running sums of more float32 terms than this are taken in float64.
_FLOAT32_TERMS = 1024


class NumpyEngine(Engine):
    block_size = 800_000
    syncs_are_costly = False

    def device(self, x: Array) -> Device:
        return "cpu"

    def wide_float(self, x: Array) -> DType:
        return np.float64

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def transfer_size(self, beside: Array) -> int:
        return 2 * self.block_size

    def prefix_sum(self, x: Array, axis: int) -> Array:
        return _accumulate(x, np.empty_like(x), axis)

    def bridge_norms(self, block: Array, fused: bool) -> Array:
        n = block.shape[-2]
        dtype = _sum_dtype(block, n)
        if fused and (kernels := fast_kernels("bridge", block)) and kernels.suits(block):
            return kernels.bridge_norms(block, dtype)
        # With time first, a row spans the whole batch; long rows are then made contiguous.
        rows = block if block.ndim == 2 else np.moveaxis(block, -2, 0)
        by_rows = block.ndim > 2 or (block.shape[1] >= _LONG_ROW and dtype == block.dtype)
        sums = np.subtract(rows, rows[0], order="C" if by_rows else "K")
        flat = sums.reshape(n, -1)
        flat -= np.full(n, 1 / n, dtype=dtype) @ flat
        _accumulate(flat, flat, 0)
        if _rows_are_contiguous(sums) and sums.shape[-1] >= _SHORT_ROW:
            norms = np.vecdot(sums, sums)
        else:
            norms = np.einsum("...j,...j->...", sums, sums)
        return norms if block.ndim == 2 else np.moveaxis(norms, 0, -1)

    def block_width(self, shape: tuple[int, ...]) -> int:
        n = shape[-2]
        return max(super().block_width(shape), _MIN_WIDTH if n <= shape[-1] else _SHORT_ROW)

    def sweep(
        self, kernel: Kernel, Y: Array, args: Sequence[Tree], merge: Merge
    ) -> tuple[Tree, Tree]:
        if Y.size <= self.block_size:
            return kernel(Y, *args)
        if Y.ndim > 2 and not args:
            return self._sweep_problems(kernel, Y, merge)
        width = self.block_width(Y.shape)

        def run(starts: Sequence[int]) -> tuple[Tree, Tree]:
            blocks = (_laid_out(Y[..., start : start + width]) for start in starts)
            return self.join((kernel(block, *args) for block in blocks), merge)

        return self.join(map_runs(run, range(0, Y.shape[-1], width)), merge)

    def _sweep_problems(self, kernel: Kernel, Y: Array, merge: Merge) -> tuple[Tree, Tree]:
        """Block a batch by whole problems, which keeps rows long and totals small."""
        count = max(1, self.block_size // 2 // prod(Y.shape[1:]))

        def one(start: int) -> tuple[Tree, Tree]:
            if count > 1:
                return kernel(Y[start : start + count])
            return tree_map(lambda x: x[None], self.sweep(kernel, Y[start], (), merge))

        runs = map_runs(lambda starts: [one(s) for s in starts], range(0, len(Y), count))
        return tree_map(lambda *leaves: np.concat(leaves), *(part for run in runs for part in run))


def _laid_out(block: np.ndarray) -> np.ndarray:
    thin = block.ndim == 2 and block.shape[1] < _SHORT_ROW <= block.shape[0]
    return np.asfortranarray(block) if thin else block


def _rows_are_contiguous(x: np.ndarray) -> bool:
    return x.strides[-1] == x.itemsize


def _sum_dtype(x: np.ndarray, terms: int) -> DType:
    return np.float64 if x.dtype == np.float32 and terms > _FLOAT32_TERMS else x.dtype


def _accumulate(x: np.ndarray, out: np.ndarray, axis: int) -> np.ndarray:
    """Write the running sums of ``x`` to ``out``, which may be ``x``."""
    n = x.shape[axis]
    dtype = _sum_dtype(x, n)
    across_rows = axis % x.ndim != x.ndim - 1 and _rows_are_contiguous(x)
    if not (across_rows and x.size >= _LONG_ROW * n > 0 and dtype == x.dtype):
        return np.cumsum(x, axis=axis, dtype=dtype, out=out)
    rows, sums = np.moveaxis(x, axis, 0), np.moveaxis(out, axis, 0)
    sums[0] = rows[0]
    for before, row, after in zip(sums, rows[1:], sums[1:], strict=False):
        np.add(before, row, out=after)
    return out
