"""The primitives in plain Array API, planned for an accelerator.

Launches are few and large, and nothing waits for the device unless it must. Other engines
override only what their library does differently.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from math import prod
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from cpbackend.backend.trees import tree_add, tree_leaves, tree_map
from cpbackend.backend.types import Array, Device, DType, Kernel, Merge, Namespace, Tree

FIRST_ORDER_ONLY = (
    "This result of cpbackend has first derivatives only, in reverse mode. For curvature, take "
    "finite differences of its gradient."
)
#: A block is not cut below this many values, which take a GPU about as long as their launch.
_LEAST_BLOCK = 2**20
#: Like `tree_map`, for trees whose arrays may be wrapped.
MapArrays: TypeAlias = Callable[[Callable[[Array], Array], Tree], Tree]


class Engine:
    """How one array library runs the primitives, which `cpbackend.backend` documents."""

    #: Elements in a block of columns: 256 MB of float64 fills a GPU and bounds its scratch memory.
    block_size = 2**25
    #: Whether reading a value on the host stalls the device.
    syncs_are_costly = True
    #: Whether loops are traced and each new shape is compiled, so that masking beats slicing.
    compiles = False
    #: Whether each operation costs a launch or the like, so that NumPy is faster on small arrays.
    steps_are_costly = False

    def __init__(self, xp: Namespace) -> None:
        self.xp = xp

    # Devices

    def scope(self, x: Array, *others: Array) -> AbstractContextManager[Any]:
        """The context in which to compute on ``x``, with ``others`` as further arguments."""
        # Non-finite input is diagnosed from the result, and must not warn on the way there.
        return np.errstate(all="ignore")

    def on_automatic_axes(
        self, function: Callable[..., Tree], arrays: Tree, map_arrays: MapArrays
    ) -> Callable[..., Tree] | None:
        """``function`` for arguments that hold ``arrays``, if those are on an explicit mesh."""
        return None

    def device(self, x: Array) -> Device:
        return array_api_compat.device(x)

    def wide_float(self, x: Array) -> DType:
        floats = self.xp.__array_namespace_info__().dtypes(
            device=self.device(x), kind="real floating"
        )
        return floats.get("float64", self.xp.float32)

    def on_cpu(self, x: Array) -> bool:
        return False

    def free_memory(self, x: Array) -> int | None:
        """The bytes that the device of ``x`` has left, unless its memory is the host's."""
        return None

    def is_traced(self, x: Array) -> bool:
        return False

    def to_numpy(self, x: Array) -> np.ndarray:
        host = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(array_api_compat.to_device(x, host))

    def put(self, host: np.ndarray, beside: Array) -> Array:
        """A host array on the device of ``beside``."""
        return self.convert(host, None, beside)

    def convert(self, values: Any, dtype: DType, beside: Array) -> Array:
        """Numbers, a host array or one of this library's, on the device of ``beside``."""
        return self.xp.asarray(values, dtype=dtype, device=self.device(beside))

    def unshared(self, x: Array) -> Array:
        with self.scope(x):
            return self.xp.asarray(x, copy=True)

    def transfer_size(self, beside: Array) -> int:
        """Elements in a block that is read and moved to the device of ``beside``."""
        return self.block_size

    def wait(self, tree: Tree) -> None:
        """Return once the device has computed ``tree``."""

    # Sums along time

    def prefix_sum(self, x: Array, axis: int) -> Array:
        return self.xp.cumulative_sum(x, axis=axis)

    def without_level(self, block: Array) -> Array:
        return block - block[..., :1, :]

    def bridge_norms(self, Y: Array, fused: bool) -> Array:
        return self.sweep(self._norms_of_block, Y, (), tree_add)[0]

    def _norms_of_block(self, block: Array) -> tuple[Array, None]:
        xp, offsets = self.xp, self.without_level(block)
        sums = self.prefix_sum(offsets - xp.mean(offsets, axis=-2, keepdims=True), -2)
        return xp.astype(xp.sum(sums * sums, axis=-1), self.wide_float(block)), None

    # Blocks of columns

    def block_width(self, shape: tuple[int, ...], copies: int = 1) -> int:
        """The columns in a block, for a kernel whose scratch memory is ``copies`` blocks."""
        size = min(self.block_size, prod(shape)) // copies
        return max(1, max(size, min(_LEAST_BLOCK, self.block_size)) // prod(shape[:-1]))

    def blocks(self, Y: Array, copies: int) -> Iterable[Array]:
        d, width = Y.shape[-1], self.block_width(Y.shape, copies)
        return (Y[..., start : min(start + width, d)] for start in range(0, d, width))

    def sweep(
        self, kernel: Kernel, Y: Array, args: Sequence[Tree], merge: Merge
    ) -> tuple[Tree, Tree]:
        blocks = self.blocks(Y, getattr(kernel, "copies", 1))
        return self.join((kernel(block, *args) for block in blocks), merge)

    def in_groups(self, function: Callable[[Array], Tree], Y: Array) -> Tree:
        return function(Y)

    def join(self, parts: Iterable[tuple[Tree, Tree]], merge: Merge) -> tuple[Tree, Tree]:
        """Merge the totals and concatenate the columns of consecutive blocks."""
        total, pieces, merge = None, [], self.compile(merge)
        for part, piece in parts:
            total = part if total is None else merge(total, part)
            pieces.append(piece)
        if len(pieces) == 1:
            return total, pieces[0]
        return total, tree_map(lambda *leaves: self.xp.concat(leaves, axis=-1), *pieces)

    # Control flow

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def cond(self, test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
        return if_true() if bool(test) else if_false()

    def while_loop(
        self,
        going: Callable[[Tree], Array],
        step: Callable[[Tree], Tree],
        state: Tree,
        check_every: int,
    ) -> Tree:
        unchecked = check_every - 1 if self.syncs_are_costly else 0
        while bool(going(state)):
            state = step(state)
            for _ in range(unchecked):
                state = self._select(going(state), step(state), state)
        return state

    def fori_loop(self, count: int, step: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
        for index in range(count):
            state = step(index, state)
        return state

    def scan(
        self, step: Callable[[Tree, Tree], tuple[Tree, Tree]], state: Tree, xs: Tree, reverse: bool
    ) -> tuple[Tree, Tree]:
        outputs, way = [], -1 if reverse else 1
        for index in range(tree_leaves(xs)[0].shape[0])[::way]:
            state, output = step(state, tree_map(lambda x, i=index: x[i, ...], xs))
            outputs.append(output)
        return state, tree_map(lambda *leaves: self.xp.stack(leaves), *outputs[::way])

    def map_first_axis(self, function: Callable[[Tree], Tree], xs: Tree) -> Tree:
        return self.scan(lambda _, x: (None, function(x)), None, xs, False)[1]

    def _select(self, test: Array, new: Tree, old: Tree) -> Tree:
        return tree_map(lambda a, b: self.xp.where(test, a, b), new, old)

    # Derivatives

    def is_differentiated(self, x: Array) -> bool:
        return self.is_traced(x)

    def stop_gradient(self, tree: Tree) -> Tree:
        return tree

    def with_derivative(
        self, value: Tree, function: Callable[..., Tree], args: Sequence[Tree]
    ) -> Tree:
        return value

    def custom_gradient(
        self,
        forward: Callable[..., tuple[Tree, Tree]],
        backward: Callable[[Tree, Tree], tuple[Tree, ...]],
        args: Sequence[Tree],
    ) -> Tree:
        return forward(*args)[0]
