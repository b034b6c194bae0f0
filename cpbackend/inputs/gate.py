"""From whatever the user passed to a checked panel."""

import os
from dataclasses import dataclass
from math import inf
from typing import Any, Literal

import numpy as np

from cpbackend.backend import (
    UNKNOWN_WIDTH,
    Array,
    ColumnSource,
    astype,
    engine,
    is_array,
    is_dask,
    is_traced,
    like,
    namespace,
    reduce_columns,
    to_numpy,
    wide_float,
    zeros,
)
from cpbackend.backend.host import complex_message, host_array, require_no_loss
from cpbackend.backend.invalid import find_bad_values, find_variation
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.dates import coarsest
from cpbackend.inputs.frames import from_frame
from cpbackend.inputs.labelled import Cells, Labels
from cpbackend.stats.summary import Summary

#: How much of the data a method needs: all at once, columns in turn, or only their summary.
Needs = Literal["array", "columns", "summary"]

#: Sums of squares below this, by the bits of their float, have lost digits to underflow.
_SQUARES_FLOOR = {
    info.bits: float(info.smallest_normal / info.eps) for info in map(np.finfo, ("f4", "f8"))
}


@dataclass(frozen=True)
class Panel:
    """Input of the right kind and shape. Its values are checked by `check` or `check_squares`."""

    #: A floating ``(..., n, d)`` array or, where the method allows, a `ColumnSource` or `Summary`.
    values: Any
    #: An array with the library, device and dtype that results should have.
    prototype: Array
    batch: tuple[int, ...]
    n: int
    #: `UNKNOWN_WIDTH` for a summary, and for a stream that has not told its width.
    d: int
    name: str = "Y"
    is_1d: bool = False
    times: Labels | None = None
    names: Labels | None = None
    #: Whether the method skips NaNs, so that they are never the cause of a bad result.
    gaps: bool = False

    def output(self, x: Array) -> Array:
        """``x`` in the floating dtype of the input."""
        return astype(x, self.prototype.dtype)

    def beside(self, x: Array, name: str) -> Array:
        """The argument ``x`` on the device of the data, in its widest float."""
        if is_traced(x) and engine(x) is not engine(self.prototype):
            raise TypeError(f"{name} is traced by JAX, so {self.name} must be a JAX array too.")
        return like(x, self.prototype, wide_float(self.prototype))

    def check(self, witness: Array = None) -> Array:
        """Refuse NaN and infinity. Under a trace, return which problems are free of them.

        A ``witness`` is a result with the batch axes first that any bad value would have spoilt.
        It spares a pass over the data, which is then read only to say what is wrong.
        """
        if witness is None:
            witness = self._witness()
        xp = namespace(witness)
        valid = xp.all(xp.isfinite(witness), axis=tuple(range(len(self.batch), witness.ndim)))
        if not is_traced(valid) and not to_numpy(valid).all():
            raise ValueError(self._diagnosis())
        return valid

    def check_squares(self, squares: Array) -> Array:
        """`check` by sums of squares, ``(..., m)``, and refuse units that underflow in them."""
        xp, squares = namespace(squares), self.output(squares)
        floor = _SQUARES_FLOOR[32 if squares.dtype == xp.float32 else 64]
        # Not by the maximum, which CuPy's cuTENSOR backend may take without regard to NaN.
        sound = xp.any(squares >= floor, axis=-1) & xp.all(squares < inf, axis=-1)
        if not is_traced(sound) and to_numpy(sound).all():
            return sound
        valid = self.check(squares)
        if is_traced(valid) or isinstance(self.values, Summary):
            return valid
        if (find_variation(self.values) & ~to_numpy(sound)).any():
            raise ValueError(self._out_of_range("small"))
        return valid

    def require_room(self, cell_bytes: float, what: str, remedy: str) -> None:
        """Refuse work on the host that holds ``cell_bytes`` for each value of one problem."""
        if self.d != UNKNOWN_WIDTH and isinstance(self.prototype, np.ndarray):
            subject = f"{what} on {self.n:,} x {self.d:,} values"
            require_memory(cell_bytes * self.n * self.d, subject, remedy)

    def place(self, index: tuple[int, ...]) -> str:
        """Words for the position ``(..., row, panel)``."""
        *problem, row, panel = index
        words = f"row {row}"
        if self.times is not None:
            label = self.times[row]
            if isinstance(label, np.datetime64):
                label = coarsest(np.array([label]))[0]
            words += f" ({label})"
        if not self.is_1d:
            words += f" of panel {panel if self.names is None else self.names[panel]!r}"
        return f"{words} in problem {problem}" if problem else words

    def _witness(self) -> Array:
        if isinstance(self.values, Summary):
            return self.values.gram
        return reduce_columns(_infinite_if_bad, self.values, gaps=self.gaps)

    def _diagnosis(self) -> str:
        if isinstance(self.values, Summary):
            return f"The summary {self.name} is not finite, or too large for its dtype."
        found = find_bad_values(self.values)
        for kind, (word, remedy) in enumerate(_BAD_VALUES):
            total = int(found.count[..., kind].sum())
            if total and not (self.gaps and kind == 0):
                rows, panels = found.row[..., kind], found.panel[..., kind]
                problem = tuple(map(int, np.unravel_index(np.argmin(rows), rows.shape)))
                place = self.place((*problem, int(rows[problem]), int(panels[problem])))
                what = f"1 {word} value," if total == 1 else f"{total} {word} values, the first"
                return f"{self.name} has {what} at {place}. {remedy}"
        return self._out_of_range("large")

    def _out_of_range(self, how: str) -> str:
        bits = namespace(self.prototype).finfo(self.prototype.dtype).bits
        remedy = "Rescale it" if bits == 64 else "Rescale it, or use float64"
        return f"{self.name} is too {how} to be squared and summed in float{bits}. {remedy}."


_BAD_VALUES = (
    (
        "missing (NaN)",
        'Fill or drop them, or call detect with missing="skip" to use the observed values.',
    ),
    ("infinite", "Replace them with finite numbers."),
)


def as_panel(
    data: Any, *, name: str = "Y", min_rows: int = 2, needs: Needs = "array", gaps: bool = False
) -> Panel:
    """Check the kind and shape of ``data``, and bring it to floating ``(..., n, d)`` form.

    ``gaps`` is for a method that skips NaNs. The masked entries of an array then become NaN.
    """
    if data is None or isinstance(data, str | os.PathLike):
        remedy = "Pass an array or a data frame; read_panel and stream make one from a file."
        raise TypeError(f"{name} must hold real numbers, not {data!r:.80}. {remedy}")
    times: Any
    names: Any
    times = names = labelled = None
    is_bare = is_array(data) or is_dask(data) or isinstance(data, ColumnSource | Summary)
    if not is_bare and (labelled := from_frame(data, name)) is not None:
        data, times, names = labelled.values, labelled.times, labelled.names
    if isinstance(data, ColumnSource):
        own_times, own_names = getattr(data, "labels", (None, None))
        times, names = own_times if times is None else times, own_names if names is None else names
    times, names = (x if x is None or isinstance(x, Cells) else Labels(x) for x in (times, names))

    is_1d = False
    if is_dask(data) and data.ndim > 0:
        from cpbackend.backend.sources.dask_source import DaskSource

        if needs == "array":
            raise TypeError(
                f"{name} is a Dask array, but this function needs it in memory. "
                f"Pass {name}.compute()."
            )
        is_1d = data.ndim == 1
        cube = getattr(labelled, "whole", None)
        data = DaskSource(data[:, None] if is_1d else data, name, gaps=gaps, cube=cube)

    if isinstance(data, Summary):
        if needs != "summary":
            raise TypeError(f"{name} is a summary, but this function needs the data itself.")
        prototype, times = data._prototype, data._times
        shape = (*data.gram.shape[:-1], UNKNOWN_WIDTH)
    elif isinstance(data, ColumnSource):
        if needs == "array":
            raise TypeError(f"{name} is read in blocks, but this function needs it in memory.")
        prototype, shape = data.prototype, data.shape
    else:
        if gaps and isinstance(data, np.ma.MaskedArray):
            data = np.where(np.ma.getmaskarray(data), np.nan, as_floating(data.data, name))
        data = as_floating(data, name)
        if data.ndim == 0:
            raise ValueError(f"{name} is a single number. Pass an array of shape (n,) or (n, d).")
        is_1d = data.ndim == 1
        prototype = data = data[:, None] if is_1d else data
        shape = tuple(data.shape)

    *batch, n, d = shape
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape[:1] if is_1d else shape}.")
    if n < min_rows:
        hint = " Rows are time and columns are panels; should it be transposed?" if d > n else ""
        raise ValueError(
            f"{name} is too short: it has {n} time point(s) and needs at least {min_rows}.{hint}"
        )
    for labels, size, what in ((times, n, "time labels"), (names, d, "panel names")):
        if labels is not None and size not in (len(labels), UNKNOWN_WIDTH):
            raise ValueError(f"{name} has {len(labels)} {what} where its shape calls for {size}.")
    return Panel(data, prototype, tuple(batch), n, d, name, is_1d, times, names, gaps)


def as_floating(data: Any, name: str) -> Array:
    """``data`` as a float32 or float64 array, in its own library if it has one."""
    if type(data) is np.ndarray and data.dtype.char in "df" and data.dtype.isnative:
        return data
    if isinstance(data, np.ndarray | np.generic) or not is_array(data):
        data = host_array(data, name)
    xp = namespace(data)
    if data.dtype in (xp.float64, xp.float32):
        return data
    if xp.isdtype(data.dtype, "complex floating"):
        raise TypeError(complex_message(name))
    if xp.isdtype(data.dtype, "real floating") and xp.finfo(data.dtype).bits < 32:
        return xp.astype(data, xp.float32)
    wide = wide_float(data)
    bits = xp.finfo(wide).bits
    if isinstance(data, np.ndarray):
        remedy = f"Pass cpbackend.stream({name}), which converts it in blocks."
        require_memory(data.size * bits / 8, f"{name}, as floats,", remedy)
    if _bits(data) >= bits and not is_traced(data):
        require_no_loss(data, np.dtype(f"float{bits}"), name)
    return xp.astype(data, wide)


def _bits(x: Array) -> int:
    xp = namespace(x)
    if xp.isdtype(x.dtype, "bool"):
        return 1
    return (xp.iinfo if xp.isdtype(x.dtype, "integral") else xp.finfo)(x.dtype).bits


def _infinite_if_bad(block: Array, *, gaps: bool) -> Array:
    xp = namespace(block)
    clean = xp.all(~xp.isinf(block) if gaps else xp.isfinite(block), axis=(-2, -1))
    return xp.where(clean, zeros((), block), inf)
