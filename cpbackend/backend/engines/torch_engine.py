"""PyTorch: the portable engine, under autograd."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import prod
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from cpbackend.backend.engines.portable import FIRST_ORDER_ONLY, Engine
from cpbackend.backend.engines.torch_compile import uncompiled
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, DType, Tree

#: On a CPU a block stays in the cache, but is wide enough for a fast matrix product.
_CPU_BLOCK_SIZE, _CPU_MIN_WIDTH = 2**20, 512
#: PyTorch's settings of precision. One that is unset reads as the one above it, which comes first.
_PRECISIONS = [
    ("generic", "all"),
    *((backend, operation) for backend in ("cuda", "mkldnn") for operation in ("all", "matmul")),
]
#: They belong to the process, so the last call to end restores them.
_exact = SimpleNamespace(lock=threading.Lock(), calls=0, undo=ExitStack())


class TorchEngine(Engine):
    steps_are_costly = True

    @contextmanager
    def scope(self, x: Array, *others: Array) -> Iterator[None]:
        if x.layout != torch.strided:
            raise TypeError("The data are a sparse tensor. Pass its to_dense().")
        if torch.func.debug_unwrap(x) is not x:
            raise TypeError(
                "The data are inside a torch.func transform, which hides the values that steer "
                "the work. Pass a batch in place of vmap, and use torch.autograd for gradients."
            )
        # A training script often asks for products in TF32 or bfloat16, which lose the signal.
        with ExitStack() as stack:
            kind = x.device.type
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            stack.enter_context(_exact_products())
            yield

    def wide_float(self, x: Array) -> DType:
        return torch.float32 if x.device.type == "mps" else torch.float64

    def on_cpu(self, x: Array) -> bool:
        return x.device.type == "cpu"

    def free_memory(self, x: Array) -> int | None:
        if not x.is_cuda:
            return None
        cached = torch.cuda.memory_reserved(x.device) - torch.cuda.memory_allocated(x.device)
        return torch.cuda.mem_get_info(x.device)[0] + cached

    def to_numpy(self, x: Array) -> np.ndarray:
        if x.is_floating_point() and x.itemsize < 4 and x.dtype != torch.float16:
            x = x.float()  # NumPy has no bfloat16
        return x.numpy(force=True)

    def convert(self, values: Any, dtype: DType, beside: Array) -> Array:
        if isinstance(values, np.ndarray):
            values = shareable(values)
            dtype = self.wide_float(beside) if dtype is None and values.dtype == float else dtype
        return torch.as_tensor(values, dtype=dtype, device=beside.device)

    def unshared(self, x: Array) -> Array:
        return x.clone()

    def transfer_size(self, beside: Array) -> int:
        return 4 * _CPU_BLOCK_SIZE if self.on_cpu(beside) else self.block_size

    def wait(self, tree: Tree) -> None:
        for leaf in tree_leaves(tree)[:1]:
            if not self.on_cpu(leaf):
                torch.accelerator.synchronize(leaf.device)

    def blocks(self, Y: Array, copies: int) -> Sequence[Array]:
        width = self.block_width(Y.shape, copies)
        if self.on_cpu(Y):
            width = min(width, max(_CPU_MIN_WIDTH, _CPU_BLOCK_SIZE // prod(Y.shape[:-1])))
        # The gradient of each slice would be an array the size of Y.
        return torch.split(Y, width, dim=-1)

    def is_differentiated(self, x: Array) -> bool:
        if not torch.is_tensor(x):
            return False
        backward = x.requires_grad and torch.is_grad_enabled()
        return backward or forward_ad.unpack_dual(x).tangent is not None

    def stop_gradient(self, tree: Tree) -> Tree:
        return tree_map(lambda x: x.detach() if torch.is_tensor(x) else x, tree)

    def with_derivative(
        self, value: Tree, function: Callable[..., Tree], args: Sequence[Tree]
    ) -> Tree:
        layout = tree_map(lambda _: 0, args)

        def rule(_: Tree, inputs: Tree, cotangents: Tree) -> Sequence[Array]:
            goes_on = torch.is_grad_enabled()
            with torch.enable_grad(), self.scope(cotangents[0]):
                own = [x.view_as(x) for x in inputs]  # one input may be a function of another
                again = tree_leaves(function(*_refilled(layout, own)))
                wanted = [x for x in own if x.requires_grad]
                options = {"create_graph": goes_on, "materialize_grads": True}
                found = iter(torch.autograd.grad(again, wanted, cotangents, **options))
            return [next(found) if x.requires_grad else None for x in own]

        return _refilled(value, _Rule.apply(rule, tree_leaves(value), (), *tree_leaves(args)))

    def custom_gradient(
        self,
        forward: Callable[..., tuple[Tree, Tree]],
        backward: Callable[[Tree, Tree], tuple[Tree, ...]],
        args: Sequence[Tree],
    ) -> Tree:
        inputs = tree_leaves(args)
        if not any(map(self.is_differentiated, inputs)):
            return forward(*args)[0]
        value, saved = forward(*self.stop_gradient(args))
        outputs, kept = tree_leaves(value), tree_leaves(saved)
        # The rule outlives the call, and must not keep the arrays that autograd would free.
        value, saved = tree_map(lambda _: 0, (value, saved))

        def rule(kept: Tree, inputs: Tree, cotangents: Tree) -> Sequence[Array]:
            with torch.no_grad(), self.scope(cotangents[0]):
                found = tree_leaves(backward(_refilled(saved, kept), _refilled(value, cotangents)))
            # The caller may go on to differentiate these.
            return _Final.apply(found, *inputs, *cotangents) if torch.is_grad_enabled() else found

        return _refilled(value, _Rule.apply(rule, outputs, kept, *inputs))


@contextmanager
def _exact_products() -> Iterator[None]:
    # The public attributes do not reach mkldnn's "all".
    read, write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    try:
        with _exact.lock:
            _exact.calls += 1
            for setting in _PRECISIONS:
                if (precision := read(*setting)) not in ("none", "ieee"):
                    _exact.undo.callback(write, *setting, precision)
                    write(*setting, "ieee")
        yield
    finally:
        with _exact.lock:
            _exact.calls -= 1
            if not _exact.calls:
                _exact.undo.close()


class _Rule(torch.autograd.Function):
    """Ties ``outputs``, which are computed already, to ``inputs`` by a reverse-mode rule."""

    @staticmethod
    def forward(ctx: Any, rule: Any, outputs: Tree, kept: Tree, *inputs: Array) -> Any:
        ctx.rule, ctx.count = rule, len(kept)
        ctx.save_for_backward(*kept, *inputs)
        return tuple(x.detach() for x in outputs)  # or a view could not be written to

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> tuple[Array, ...]:
        saved, rule = ctx.saved_tensors, uncompiled(ctx.rule) or ctx.rule
        return None, None, None, *rule(saved[: ctx.count], saved[ctx.count :], cotangents)


class _Final(torch.autograd.Function):
    """Makes differentiating ``values`` an error, where it would silently give zero."""

    @staticmethod
    def forward(ctx: Any, values: list[Array], *causes: Array) -> tuple[Array, ...]:
        return tuple(values)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> None:
        raise NotImplementedError(FIRST_ORDER_ONLY)


def shareable(host: np.ndarray) -> np.ndarray:
    """``host``, or a copy if a tensor cannot stand on its memory."""
    regular = all(stride >= 0 and stride % host.itemsize == 0 for stride in host.strides)
    return host if regular and host.flags.writeable else host.copy()


def _refilled(tree: Tree, leaves: Sequence[Array]) -> Tree:
    rest = iter(leaves)
    return tree_map(lambda _: next(rest), tree)
