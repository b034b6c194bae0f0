"""Whatever holds numbers to a real NumPy array, with nothing lost or misread on the way."""

from numbers import Number
from typing import Any

import numpy as np

from cpbackend.backend.arrays import to_numpy
from cpbackend.backend.dispatch import is_array

#: Rounding may move a value by this share of its panel's range.
_TOLERANCE = 1e-3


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
    try:
        array = to_numpy(data) if is_array(data) else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows must all have one length.") from error
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind == "c":
        raise TypeError(complex_message(name))
    if array.dtype.kind not in "biuf":
        kind = {"U": "text", "S": "text", "T": "text", "M": "dates"}.get(array.dtype.kind)
        raise TypeError(f"{name} must hold real numbers, not {kind or array.dtype}.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def complex_message(name: str) -> str:
    return f"{name} is complex. Pass real numbers: the real and imaginary parts can be two panels."


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    for value in array.flat:
        if isinstance(value, complex | np.complexfloating):
            raise TypeError(complex_message(name))
        if value is not None and not isinstance(value, Number | np.bool_):
            raise TypeError(f"{name} must hold real numbers, not {type(value).__name__}.")
    return array.astype(np.float64)


def lost_in_rounding(data: np.ndarray, dtype: np.dtype) -> str | None:
    """Why casting real ``data`` to the float ``dtype`` would lose its variation, if it would."""
    if data.size == 0 or data.ndim == 0:
        return None
    time = max(data.ndim - 2, 0)
    low, high = np.fmin.reduce(data, axis=time), np.fmax.reduce(data, axis=time)
    info = np.finfo(dtype)
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(low.astype(np.longdouble)), np.abs(high.astype(np.longdouble)))
        spread = high.astype(np.longdouble) - low
        error = np.maximum(size * info.eps / 2, info.tiny)
        blurred = (spread > 0) & (error > _TOLERANCE * spread)
        suspect = np.isfinite(size) & (blurred | (size > info.max))
        if not suspect.any():
            return None
        # Values that the dtype holds exactly, such as small integers, lose nothing.
        panels = np.moveaxis(data, time, -1)[suspect].astype(np.longdouble)
        moved = np.fmax.reduce(np.abs(panels.astype(dtype) - panels), axis=-1)
    lost = moved > _TOLERANCE * spread[suspect]
    if not lost.any():
        return None
    first = int(np.argmax(lost))
    panel = int(np.argwhere(np.atleast_1d(suspect))[first][-1])
    return (
        f"{info.dtype} cannot hold panel {panel}, whose values reach "
        f"{float(size[suspect][first]):.6g} and vary by {float(spread[suspect][first]):.3g}"
    )
