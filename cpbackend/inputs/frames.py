"""Data frames, series and xarray objects to labelled panels.

Rows are never reordered or dropped, so a change point indexes the frame as it does its values. The
exception is a frame indexed by series and time, which is pivoted.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend.host import float_for, require_no_loss, rounded
from cpbackend.inputs.cubes import from_xarray
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.inputs.layouts import codes_of, crossed_time, series_levels
from cpbackend.inputs.time_axis import (
    LEADING,
    Column,
    checked_times,
    first_repeat,
    holds_dates,
    is_temporal,
    labels_and_keys,
    looks_dated,
    mentions_time,
    time_columns,
    time_role,
)

#: The libraries whose tables Narwhals reads. A table can only come from one that is imported.
_FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")
#: From here on, floats may have rounded an integer. As a Python number it would overflow float16.
_EXACT = np.float64(2**53)


class Columns(NamedTuple):
    """The levels of a frame's index, and then its own columns."""

    frame: Any  #: as Narwhals has it, without the index
    names: list[Any]
    column: Column
    other: list[int]  #: those that do not hold plain numbers
    levels: int
    is_series: bool


def from_frame(data: Any, name: str, *, batch: bool = True) -> LabelledPanel | None:
    """``data`` as a labelled panel, or None if it is no frame. `from_xarray` takes ``batch``."""
    if isinstance(data, LabelledPanel):
        is_frame = hasattr(data.values, "to_numpy")
        inner = from_frame(data.values, name, batch=batch) if is_frame else None
        given = {key: x for key in ("times", "names") if (x := getattr(data, key)) is not None}
        return data if inner is None else replace(inner, **given)
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        return from_xarray(data, name, batch=batch)
    if (table := columns_of(data, name)) is None:
        return None
    panel = _from_table(table, getattr(data, "index", None), name)
    if table.is_series and panel.names == table.names[-1:]:
        names = None if panel.names == [""] else panel.names
        return LabelledPanel(panel.values[:, 0], panel.times, names)
    return panel


def columns_of(data: Any, name: str) -> Columns | None:
    """None if ``data`` is no table or series. An index that only counts from zero is left out."""
    if isinstance(data, list | tuple) or not any(map(sys.modules.get, _FRAME_LIBRARIES)):
        return None

    import narwhals as nw

    names, levels = None, []
    if nw.dependencies.is_pandas_dataframe(data) or nw.dependencies.is_pandas_series(data):
        index = data.index
        counts = index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))
        if index.name is not None or not counts:
            levels = list(map(index.get_level_values, range(index.nlevels)))
        if data.ndim == 2:  # Narwhals wants distinct names, which pandas does not promise
            names, data = data.columns.tolist(), data.set_axis(range(data.shape[1]), axis="columns")
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect or compute it first.")
    if is_series := isinstance(frame, nw.Series):
        names, frame = ["" if frame.name is None else frame.name], frame.alias("values").to_frame()
    if not isinstance(frame, nw.DataFrame):
        return None
    if 0 in frame.shape:
        raise ValueError(f"{name} is empty: its shape is {frame.shape}.")
    keys, dtypes, first = frame.columns, frame.schema.dtypes(), len(levels)
    if lacking := set(dtypes) & {nw.Int128(), nw.UInt128()}:  # NumPy has no such integers
        long = (frame.get_column(key) for key, x in zip(keys, dtypes, strict=True) if x in lacking)
        frame = frame.with_columns(series.cast(nw.Float64) for series in long)

    @cache
    def column(position: int) -> np.ndarray:
        if position < first:
            return levels[position].to_numpy()
        series, dtype = frame.get_column(keys[position - first]), dtypes[position - first]
        if dtype.is_numeric() or dtype == nw.Boolean:
            plain = dtype != nw.Decimal and series.null_count() == 0
            return (series if plain else series.cast(nw.Float64)).to_numpy()
        if dtype in (nw.Date, nw.Datetime, nw.Duration) and not getattr(dtype, "time_zone", None):
            return series.to_numpy()
        return _objects(series.to_list(), series.is_null().to_numpy())

    kinds = {dtype: dtype.is_numeric() or dtype == nw.Boolean for dtype in set(dtypes)}
    suspects = [*range(first), *(j for j, dtype in enumerate(dtypes, first) if not kinds[dtype])]
    other = [j for j in suspects if column(j).dtype.kind not in "biuf"]
    titles = ["" if level.name is None else level.name for level in levels]
    return Columns(frame, [*titles, *(names or keys)], column, other, first, is_series)


def _from_table(table: Columns, index: Any, name: str) -> LabelledPanel:
    _, names, column, other, first, _ = table
    time, keys = _time_and_keys(table, name)
    titles, parts = [names[j] for j in time], [column(j) for j in time]
    remedy = (
        "If it has a row for each time and series, pivot it with "
        f"{_pivoting(table, time, name)}. Otherwise combine the repeats, or pass its values alone."
    )
    times = index.to_numpy() if first else None
    if time and not keys:
        times = checked_times(titles, parts, name, remedy)
    dropped = {*time, *(j for j in other if j < first or is_temporal(column(j)))}
    if text := set(other) - dropped:
        j = min(text)
        example = next((cell for cell in column(j) if not isinstance(cell, Number | None)), None)
        raise TypeError(
            f"Column {names[j]!r} of {name} holds {example!r}, which is not a number. "
            "Drop the column or convert it to numbers."
        )
    if not (kept := [j for j in range(first, len(names)) if j not in dropped]):
        raise TypeError(f"{name} holds only dates. It needs a column of numbers.")
    values, series = _values(table, kept, name), [names[j] for j in kept]
    if not keys:
        return LabelledPanel(values, times, series)

    times, order, _ = labels_and_keys(titles, parts, name)
    order = index.get_level_values(time[0]).factorize()[0] if order is None else order
    _, firsts, rows = np.unique(order, return_index=True, return_inverse=True)
    places, units = index.droplevel([j for j in range(first) if j not in keys]).factorize(
        use_na_sentinel=False
    )
    if repeat := first_repeat(rows * len(units) + places):
        raise ValueError(f"{name} repeats the index {index[repeat[0]]}. {remedy}")
    dtype = float_for(values.dtype, np.dtype(np.float64))
    grid = np.full((len(firsts), len(units), len(kept)), np.nan, dtype)
    grid[rows, places] = rounded(values, dtype, name)
    series = [(unit, key) if len(kept) > 1 else unit for unit in units.tolist() for key in series]
    return LabelledPanel(grid.reshape(len(firsts), -1), times[firsts], series)


def _time_and_keys(table: Columns, name: str) -> tuple[list[int], list[int]]:
    """The columns of the time, and the levels of the index that tell apart the rows of one time."""
    _, names, column, other, first, _ = table
    levels, own, text = range(first), range(first, len(names)), [j for j in other if j >= first]
    is_calendar = first > 1 and all(map(mentions_time, names[:first]))  # such as year and month
    time = [j for j in levels if is_temporal(column(j))][:1]
    if not time and first == 1:
        time = [0] * (time_role(names[0]) in ("year", "date", "time"))
    elif not time and first > 1 and not is_calendar:
        named = [j for j in levels if mentions_time(names[j])]
        named += [j for j in levels if looks_dated(column(j))]
        time = _time_among(table, levels) or named[:1]
    if not time and len(own) > 1:
        time = _time_among(table, own) or [j for j in text if is_temporal(column(j))][:1]
    if not time and not is_calendar:
        time = list(crossed_time(names, column, other, first))
        if len(time) > 1:
            raise ValueError(
                f"{name} has a row for each pair of {names[time[0]]!r} and {names[time[1]]!r}. Say "
                f"which is the time, as in {_pivoting(table, time[1:], name)}."
            )
    if not time and not first and len(own) > 1 and len(text) == 1 and _are_labels(column(text[0])):
        time = text
    if not time and len(own) > 2 and holds_dates(_objects(names[first:])):
        raise ValueError(
            f"{name} has dates as its column names, but rows must be time. Transpose it."
        )
    is_stacked = first > 1 and time and time[0] < first and first_repeat(codes_of(column(time[0])))
    return time, series_levels(names[:first], column, time, name) if is_stacked else []


def _time_among(table: Columns, some: range) -> list[int]:
    other = [j - some.start for j in table.other if j in some]
    found = time_columns(
        table.names[some.start : some.stop], lambda k: table.column(some[k]), other
    )
    return [some[k] for k in found]


def _pivoting(table: Columns, time: Sequence[int], name: str) -> str:
    """The call that reads a long frame."""
    titles = [str(table.names[j]) or f"column {j + 1}" for j in time]
    if "hour" in map(time_role, table.names[:LEADING]):  # which the reader joins to a date
        return f"cpbackend.read_panel({name})"
    return f"cpbackend.read_panel({name}, time={titles[0] if len(titles) == 1 else titles!r})"


def _values(table: Columns, kept: list[int], name: str) -> np.ndarray:
    frame, places = table.frame, [j - table.levels for j in kept]
    keys, dtypes, values = frame.columns, frame.schema.dtypes(), None
    if all(dtype.is_float() or dtype.is_integer() for dtype in {dtypes[k] for k in places}):
        dropped = [keys[k] for k in {*range(len(keys))}.difference(places)]
        values = (frame.drop(dropped) if dropped else frame).to_numpy()
    if values is None or values.dtype == object:
        values = np.stack([table.column(j) for j in kept], axis=1)
    for j in np.flatnonzero(~(np.abs(values[0]) < _EXACT)).tolist():
        if dtypes[places[j]].is_integer():
            whole = frame.get_column(keys[places[j]]).drop_nulls().to_numpy()
            require_no_loss(whole, np.dtype(float), name, first_panel=j)
    return values


def _objects(cells: list[Any], absent: np.ndarray | None = None) -> np.ndarray:
    """Python objects as an array: of floats if they are all real numbers or absent."""
    array = np.fromiter(cells, dtype=object, count=len(cells))
    if absent is not None:
        array[absent] = None
    if all(isinstance(cell, Number | None) and not isinstance(cell, complex) for cell in array):
        return array.astype(float)
    return array


def _are_labels(values: np.ndarray) -> bool:
    """Whether text names the rows: all different, and not numbers that were left unconverted."""
    if not all(isinstance(cell, str) for cell in values) or len(set(values)) < len(values):
        return False
    wordy = sum(":" in cell or any(map(str.isalpha, cell)) for cell in values)
    return 2 * wordy > len(values)
