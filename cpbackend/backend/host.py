"""Whatever holds numbers to a real NumPy array, with nothing lost or misread on the way."""

import zlib
from numbers import Number
from typing import Any

import numpy as np

from cpbackend.backend.basics import is_differentiated, namespace, to_numpy
from cpbackend.backend.engines.dispatch import engine, is_array
from cpbackend.backend.stores import warn_of_holes, with_gaps
from cpbackend.backend.types import Array

#: Rounding may move a value by this share of its panel's range.
_TOLERANCE = 1e-3
#: The usual items of a list, which need no closer look.
_ON_THE_HOST = {float, int, bool, np.float64, np.int64, np.ndarray, type(None)}


def host_array(data: Any, name: str) -> np.ndarray:
    """``data`` as a NumPy array of booleans, integers or floats. ``None`` becomes NaN."""
    if hasattr(data, "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    rows = data if isinstance(data, list | tuple) else [data]
    if masked := sum(np.ma.count_masked(row) for row in rows if isinstance(row, np.ma.MaskedArray)):
        raise ValueError(
            f"{name} is a masked array with {masked} masked value(s). Fill them, or pass "
            f'{name}.filled(nan) to detect with missing="skip".'
        )
    warn_of_holes(data, name, stacklevel=6)
    try:
        array = to_numpy(data) if is_array(data) else np.asarray(_fetched(data, name))
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows must all have one length.") from error
    array = with_gaps(array, data)
    if array.dtype.kind == "V" and "float" in array.dtype.name:  # an extension, such as bfloat16
        array = array.astype(np.float32)
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind == "c":
        raise TypeError(complex_message(name))
    if array.dtype.kind not in "biuf":
        kind = {"U": "text", "S": "text", "T": "text", "M": "dates"}.get(array.dtype.kind)
        raise TypeError(f"{name} must hold real numbers, not {kind or array.dtype}.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _fetched(data: Any, name: str) -> Any:
    """Nested lists with their arrays on the host, since NumPy cannot read those of a device."""
    if not isinstance(data, list | tuple):
        return data
    if set(map(type, data)) <= _ON_THE_HOST:
        return data
    if any(is_array(item) and is_differentiated(item) for item in data):
        raise TypeError(
            f"{name} is a list of arrays that are traced or require a gradient. Stack them."
        )
    return [to_numpy(item) if is_array(item) else _fetched(item, name) for item in data]


def complex_message(name: str) -> str:
    return f"{name} is complex. Pass real numbers: the real and imaginary parts can be two panels."


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    for value in array.flat:
        if isinstance(value, complex | np.complexfloating):
            raise TypeError(complex_message(name))
        if value is not None and not isinstance(value, Number | np.bool_):
            raise TypeError(f"{name} must hold real numbers, not {type(value).__name__}.")
    return array.astype(np.float64)


def float_for(dtype: np.dtype, widest: np.dtype) -> np.dtype:
    """The float to compute in: float32 for it and narrower floats, else the widest at hand."""
    return np.dtype(np.float32) if dtype.kind == "f" and dtype.itemsize <= 4 else widest


def rounded(data: np.ndarray, dtype: np.dtype, name: str, *, first_panel: int = 0) -> np.ndarray:
    """Real ``data`` as the float ``dtype``, unless that would lose its variation."""
    if data.dtype != dtype and data.itemsize >= dtype.itemsize:
        require_no_loss(data, dtype, name, first_panel)
    return data.astype(dtype, copy=False)


def require_no_loss(data: Array, dtype: np.dtype, name: str, first_panel: int = 0) -> None:
    """Raise an error if `lost_in_rounding` finds a reason."""
    if loss := lost_in_rounding(data, dtype, first_panel):
        wider = ", or compute in float64 (on JAX, set JAX_ENABLE_X64=1)" * (dtype.itemsize < 8)
        raise ValueError(f"{name} would lose its signal: {loss}. Subtract its first row{wider}.")


def fingerprint(block: np.ndarray) -> int:
    """A checksum of a floating block, at the speed of a sum, to tell whether two reads agree."""
    bits = block.view(f"u{block.itemsize}")
    columns = np.add.reduce(bits, axis=-2, dtype=bits.dtype)
    return zlib.crc32(columns.tobytes(), zlib.crc32(bits[..., 0].tobytes()))


def lost_in_rounding(data: Array, dtype: np.dtype, first_panel: int = 0) -> str | None:
    """Why casting real ``data`` to the float ``dtype`` would lose its variation, if it would.

    Integers may be on a device, which they leave only if some panel's range puts it in doubt.
    """
    if 0 in data.shape or data.ndim == 0:
        return None
    xp, time, info = namespace(data), max(data.ndim - 2, 0), np.finfo(dtype)
    if engine(data).on_cpu(data):
        data = to_numpy(data)
        low, high = np.fmin.reduce(data, axis=time), np.fmax.reduce(data, axis=time)
    elif max(-int(xp.min(data)), int(xp.max(data))) <= 2 ** (info.nmant + 1):
        return None
    else:
        low, high = (to_numpy(extreme(data, axis=time)) for extreme in (xp.min, xp.max))
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(low.astype(np.longdouble)), np.abs(high.astype(np.longdouble)))
        spread = high.astype(np.longdouble) - low
        error = np.maximum(size * info.eps / 2, info.tiny)
        blurred = (spread > 0) & (error > _TOLERANCE * spread)
        suspect = np.isfinite(size) & (blurred | (size > info.max))
        if not suspect.any():
            return None
        # Values that the dtype holds exactly, such as small integers, lose nothing.
        panels = np.moveaxis(to_numpy(data), time, -1)[suspect].astype(np.longdouble)
        moved = np.fmax.reduce(np.abs(panels.astype(dtype) - panels), axis=-1)
    lost = moved > _TOLERANCE * spread[suspect]
    if not lost.any():
        return None
    first = int(np.argmax(lost))
    panel = first_panel + int(np.argwhere(np.atleast_1d(suspect))[first][-1])
    return (
        f"{info.dtype} cannot hold panel {panel}, whose values reach "
        f"{float(size[suspect][first]):.6g} and vary by {float(spread[suspect][first]):.3g}"
    )
