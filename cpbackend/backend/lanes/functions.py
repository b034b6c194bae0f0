"""The namespace of `Lanes`. Each function does in every lane what the standard says."""

import builtins
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from cpbackend.backend.lanes.array import Lanes, aligned, elementwise
from cpbackend.backend.types import DType

Axes = int | tuple[int, ...] | None

#: NumPy reduces a last axis of up to this length several times slower than it adds its slices.
_SHORT_AXIS = 12


def __getattr__(name: str) -> Any:
    """Elementwise functions are NumPy's on the whole data; constants and dtypes are NumPy's."""
    found = getattr(np, name)
    if isinstance(found, np.ufunc) and not found.signature:
        found = elementwise(found)
    elif callable(found) and not isinstance(found, type) and found is not np.isdtype:
        raise AttributeError(f"Lanes have no function {name}.")
    globals()[name] = found
    return found


def _axis(axis: int) -> int:
    return axis + (axis >= 0)


def _each_lane(function: Callable[..., Any], **defaults: Any) -> Callable[..., Any]:
    """For a NumPy function that takes leading axes as a batch, or has one ``axis``."""

    def call(*arrays: Lanes, **options: Any) -> Any:
        options = defaults | options
        if "axis" in options:
            options["axis"] = _axis(options["axis"])
        found = function(*aligned(*arrays), **options)
        return tuple(map(Lanes, found)) if isinstance(found, tuple) else Lanes(found)

    return call


def _for_all_lanes(function: Callable[..., np.ndarray]) -> Callable[..., Lanes]:
    return lambda *args, **options: Lanes(function(*args, **options)[None])


arange, eye, full, ones, zeros = map(
    _for_all_lanes, (np.arange, np.eye, np.full, np.ones, np.zeros)
)
where, real, imag = map(elementwise, (np.where, np.real, np.imag))
diff, take_along_axis, vecdot = (
    _each_lane(function, axis=-1) for function in (np.diff, np.take_along_axis, np.vecdot)
)
sort, argsort = (_each_lane(function, axis=-1, stable=True) for function in (np.sort, np.argsort))
cumulative_sum = _each_lane(np.cumulative_sum, axis=0)
fft = SimpleNamespace(rfft=_each_lane(np.fft.rfft, axis=-1))
linalg = SimpleNamespace(
    **{
        name: _each_lane(getattr(np.linalg, name))
        for name in ("cholesky", "diagonal", "eigh", "inv", "qr", "solve", "trace")
    }
)


def asarray(values: Any, *, dtype: DType = None, device: Any = None) -> Lanes:
    if isinstance(values, Lanes):
        return values if dtype is None else astype(values, dtype)
    return Lanes(np.asarray(values, dtype=dtype)[None])


def astype(x: Lanes, dtype: DType) -> Lanes:
    return Lanes(x.data.astype(dtype, copy=False))


def full_like(x: Lanes, value: float) -> Lanes:
    return full(x.shape, value, dtype=x.dtype)


def zeros_like(x: Lanes) -> Lanes:
    return full_like(x, 0)


def ones_like(x: Lanes) -> Lanes:
    return full_like(x, 1)


def _reduction(function: np.ufunc) -> Callable[..., Lanes]:
    def reduce(x: Lanes, *, axis: Axes = None, keepdims: bool = False) -> Lanes:
        data, axes = x.data, _axes(x, axis)
        if axes == (x.ndim,) and 1 < x.shape[-1] <= _SHORT_AXIS:
            data, axes = np.ascontiguousarray(np.moveaxis(data, -1, 0)), (0,)
            found = function.reduce(data, axis=0)
            return Lanes(found[..., None] if keepdims else found)
        return Lanes(function.reduce(data, axis=axes, keepdims=keepdims))

    return reduce


def _axes(x: Lanes, axis: Axes) -> tuple[int, ...]:
    given = range(x.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
    return tuple(1 + each % x.ndim for each in given)


sum, max, min, any, all = map(
    _reduction, (np.add, np.maximum, np.minimum, np.logical_or, np.logical_and)
)


def mean(x: Lanes, *, axis: Axes = None, keepdims: bool = False) -> Lanes:
    return Lanes(x.data.mean(axis=_axes(x, axis), keepdims=keepdims))


def count_nonzero(x: Lanes, *, axis: Axes = None) -> Lanes:
    return sum(astype(x, np.bool), axis=axis)


def argmax(x: Lanes, *, axis: int | None = None, keepdims: bool = False) -> Lanes:
    (along,) = _axes(x, axis)
    return Lanes(x.data.argmax(axis=along, keepdims=keepdims))


def argmin(x: Lanes, *, axis: int | None = None, keepdims: bool = False) -> Lanes:
    (along,) = _axes(x, axis)
    return Lanes(x.data.argmin(axis=along, keepdims=keepdims))


def flip(x: Lanes, *, axis: Axes = None) -> Lanes:
    return Lanes(np.flip(x.data, axis=_axes(x, axis)))


def reshape(x: Lanes, shape: tuple[int, ...]) -> Lanes:
    return Lanes(x.data.reshape(len(x.data), *shape))


def permute_dims(x: Lanes, axes: tuple[int, ...]) -> Lanes:
    return Lanes(x.data.transpose(0, *_axes(x, axes)))


def broadcast_to(x: Lanes, shape: tuple[int, ...]) -> Lanes:
    data = x[(None,) * (len(shape) - x.ndim)].data
    return Lanes(np.broadcast_to(data, (len(data), *shape)))


def broadcast_arrays(*arrays: Lanes) -> list[Lanes]:
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    return [broadcast_to(x, shape) for x in arrays]


def concat(arrays: Sequence[Lanes], *, axis: int = 0) -> Lanes:
    parts = [x.data for x in arrays]
    count = builtins.max(map(len, parts))
    parts = [x if len(x) == count else np.broadcast_to(x, (count, *x.shape[1:])) for x in parts]
    return Lanes(np.concatenate(parts, axis=_axis(axis)))


def stack(arrays: Sequence[Lanes], *, axis: int = 0) -> Lanes:
    key = (slice(None),) * (axis % (arrays[0].ndim + 1)) + (None,)
    return concat([x[key] for x in arrays], axis=axis)


def unstack(x: Lanes, *, axis: int = 0) -> tuple[Lanes, ...]:
    return tuple(map(Lanes, np.moveaxis(x.data, _axis(axis), 0)))


def take(x: Lanes, indices: Lanes, *, axis: int = 0) -> Lanes:
    data, places, axis = x.data, indices.data, 1 + axis % x.ndim
    if len(places) == 1:
        return Lanes(data.take(places[0], axis=axis))
    data = data.swapaxes(1, axis)
    count, length, *rest = data.shape
    if count > 1:  # one gather from all lanes laid end to end
        places = places % length if places.min(initial=0) < 0 else places
        places = places + length * np.arange(count)[:, None]
    return Lanes(data.reshape(count * length, *rest).take(places, axis=0).swapaxes(1, axis))


def searchsorted(ordered: Lanes, values: Lanes, *, side: Any = "left") -> Lanes:
    """For vectors of integers."""
    table, sought = ordered.data, values.data
    if len(table) == 1:
        return Lanes(np.searchsorted(table[0], sought, side=side))
    # With each lane raised above the last, one search serves all.
    span = 1 + np.ptp([table.min(), table.max(), sought.min(), sought.max()])
    lanes = np.arange(len(table))[:, None]
    found = np.searchsorted((table + span * lanes).ravel(), sought + span * lanes, side=side)
    return Lanes(found - table.shape[1] * lanes)
