"""Making and moving arrays so that they stay with the data's library, device and dtype."""

from typing import Any

import numpy as np

from cpbackend.backend.engines.dispatch import engine, is_array
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, Device, DType, Namespace, Tree


def namespace(x: Array) -> Namespace:
    """The Array API namespace of ``x``."""
    return engine(x).xp


def device(x: Array) -> Device:
    """The value of ``device=`` that puts a new array beside ``x``."""
    return engine(x).device(x)


def is_traced(tree: Tree) -> bool:
    """Whether any array in ``tree`` is abstract, so that its value cannot be read."""
    if is_array(tree):
        return engine(tree).is_traced(tree)
    return any(engine(leaf).is_traced(leaf) for leaf in tree_leaves(tree))


def is_differentiated(tree: Tree) -> bool:
    """Whether a derivative may be taken through any array in ``tree``, which the host would cut."""
    return any(engine(leaf).is_differentiated(leaf) for leaf in tree_leaves(tree))


def to_numpy(x: Array) -> np.ndarray:
    """``x`` on the host. This waits for the device."""
    return engine(x).to_numpy(x)


def from_host(host: np.ndarray, beside: Array) -> Array:
    """``host`` on the device of ``beside``, rounded only if that device lacks its dtype."""
    xp, wide = namespace(beside), wide_float(beside)
    if host.dtype == np.float64 and wide == xp.float32:
        largest = np.abs(host[np.isfinite(host)]).max(initial=0)
        if largest > np.finfo(np.float32).max:
            raise OverflowError(f"float32 cannot hold {largest:.3g}. Set JAX_ENABLE_X64=1.")
    return engine(beside).put(host, beside)


def to_device(tree: Tree, beside: Array) -> Tree:
    """A tree of host arrays on the device of ``beside``."""
    return tree_map(lambda x: engine(beside).put(np.asarray(x), beside), tree)


def unshared(x: Array) -> Array:
    """``x``, or a copy if it is an array that its receiver could write to."""
    return engine(x).unshared(x) if is_array(x) else x


def wide_float(x: Array) -> DType:
    """float64 where the device of ``x`` has it, else float32."""
    return engine(x).wide_float(x)


def astype(x: Array, dtype: DType) -> Array:
    """``x`` as ``dtype``, copied only if need be."""
    return x if x.dtype == dtype else namespace(x).astype(x, dtype)


def widen(x: Array) -> Array:
    """``x`` in the widest float of its device."""
    return astype(x, wide_float(x))


def like(values: Any, x: Array, dtype: DType = None) -> Array:
    """``values`` in the library and on the device of ``x``, and by default in its dtype."""
    if is_array(values) and engine(values) is not engine(x):
        if is_differentiated(values):
            raise TypeError(
                "An argument is traced or requires a gradient, so the data must be an array of "
                "its library too."
            )
        values = to_numpy(values)
    return engine(x).convert(values, _or_dtype_of(x, dtype), x)


def full(shape: int | tuple[int, ...], value: float, x: Array, dtype: DType = None) -> Array:
    """A constant array beside ``x``, by default in its dtype."""
    return namespace(x).full(shape, value, dtype=_or_dtype_of(x, dtype), device=device(x))


def zeros(shape: int | tuple[int, ...], x: Array, dtype: DType = None) -> Array:
    """Zeros beside ``x``, by default in its dtype."""
    return namespace(x).zeros(shape, dtype=_or_dtype_of(x, dtype), device=device(x))


def identity(size: int, x: Array) -> Array:
    """An identity matrix beside ``x``, in its dtype."""
    return namespace(x).eye(size, dtype=x.dtype, device=device(x))


def arange(start: int, stop: int, x: Array, dtype: DType = None) -> Array:
    """``start, ..., stop - 1`` beside ``x``, by default as integers."""
    return namespace(x).arange(start, stop, dtype=dtype, device=device(x))


def pad(x: Array, before: int = 0, after: int = 0, *, axis: int = -1, value: float = 0) -> Array:
    """``x`` with ``value`` added before and after it along an axis."""

    def filler(count: int) -> Array:
        shape = list(x.shape)
        shape[axis] = count
        return full(tuple(shape), value, x)

    parts = [filler(before)] if before else []
    return namespace(x).concat([*parts, x, filler(after)] if after else [*parts, x], axis=axis)


def prefix_sum(x: Array, axis: int = -2) -> Array:
    """Running sums of a floating array, by default along time; far faster than ``cumsum``."""
    return engine(x).prefix_sum(x, axis)


def without_level(block: Array) -> Array:
    """``block`` less its first row, exactly; NumPy spares the copy if that row is small already."""
    return engine(block).without_level(block)


def median(x: Array) -> Array:
    """The median along the last axis."""
    ordered, size = namespace(x).sort(x, axis=-1, stable=False), x.shape[-1]
    return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2


def between(x: Array, low: Array | float, high: Array | float) -> Array:
    """``clip``, which on CuPy would wait for the device."""
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, low), high)


def _or_dtype_of(x: Array, dtype: DType) -> DType:
    return x.dtype if dtype is None else dtype
