"""Data frames, series and xarray objects to labelled panels.

Rows are never reordered or dropped, so a change point indexes the frame as it does its values.
"""

import sys
import warnings
from collections.abc import Sequence
from datetime import timedelta
from functools import cache
from itertools import product
from numbers import Number
from typing import Any

import numpy as np

from cpbackend.inputs.dates import AmbiguousDatesError, NotADateError
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.inputs.time_axis import (
    first_repeat,
    holds_dates,
    read_times,
    time_columns,
    time_role,
)

#: The libraries whose tables Narwhals reads. A table can only come from one that is imported.
_FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")


def from_frame(data: Any, name: str) -> LabelledPanel | None:
    """``data`` as a labelled panel, or None if it is no kind of frame."""
    if isinstance(data, LabelledPanel):
        inner = from_frame(data.values, name) if hasattr(data.values, "to_numpy") else None
        return data if inner is None else _relabelled(inner, data)
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        return _from_xarray(data, name)
    if isinstance(data, list | tuple) or not any(map(sys.modules.get, _FRAME_LIBRARIES)):
        return None

    import narwhals as nw

    index = names = None
    if nw.dependencies.is_pandas_dataframe(data):
        # Narwhals wants distinct names, which pandas does not promise.
        index, names = data.index, data.columns.tolist()
        data = data.set_axis(range(len(names)), axis="columns")
    elif nw.dependencies.is_pandas_series(data):
        index = data.index
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect or compute it first.")
    if isinstance(frame, nw.Series):
        names = [None if frame.name in (None, "") else frame.name]
        panel = _from_table(frame.alias("values").to_frame(), names, index, name)
        return LabelledPanel(panel.values[:, 0], panel.times, None if names == [None] else names)
    if isinstance(frame, nw.DataFrame):
        return _from_table(frame, names or frame.columns, index, name)
    return None


def _relabelled(frame: LabelledPanel, given: LabelledPanel) -> LabelledPanel:
    return LabelledPanel(
        frame.values,
        frame.times if given.times is None else given.times,
        frame.names if given.names is None else given.names,
    )


def _from_table(frame: Any, names: list[Any], index: Any, name: str) -> LabelledPanel:
    import narwhals as nw

    if 0 in frame.shape:
        raise ValueError(f"{name} is empty: its shape is {frame.shape}.")
    keys, dtypes = frame.columns, frame.schema.dtypes()

    @cache
    def column(position: int) -> np.ndarray:
        series, dtype = frame.get_column(keys[position]), dtypes[position]
        if dtype.is_numeric() or dtype == nw.Boolean:
            plain = dtype != nw.Decimal and series.null_count() == 0
            return (series if plain else series.cast(nw.Float64)).to_numpy()
        if dtype in (nw.Date, nw.Datetime, nw.Duration) and not getattr(dtype, "time_zone", None):
            return series.to_numpy()
        return _objects(series.to_list(), series.is_null().to_numpy())

    kinds = {dtype: dtype.is_numeric() or dtype == nw.Boolean for dtype in set(dtypes)}
    other = [j for j, dtype in enumerate(dtypes) if not kinds[dtype]]
    other = [j for j in other if column(j).dtype.kind != "f"]
    dated = [j for j in other if _is_temporal(column(j))]
    times, time_name = _index_labels(index)
    used: Sequence[int] = ()
    if len(names) > 1 and (times is None or not _tells_time(times, time_name)):
        used = time_columns(names, column, other) or dated[:1]
        if not used and times is None and len(other) == 1 and _are_labels(column(other[0])):
            used = other
    if used:
        times = _checked_times([names[j] for j in used], [column(j) for j in used], name)
    elif times is not None and _tells_time(times, time_name):
        _checked_times([time_name], [times], name)
    elif len(names) > 2 and holds_dates(_objects(names)):
        raise ValueError(
            f"{name} has dates as its column names, but rows must be time. Transpose it."
        )

    dropped = {*used, *dated}
    if text := set(other) - dropped:
        j = min(text)
        example = next((cell for cell in column(j) if not isinstance(cell, Number | None)), None)
        raise TypeError(
            f"Column {names[j]!r} of {name} holds {example!r}, which is not a number. "
            "Drop the column or convert it to numbers."
        )
    kept = [j for j in range(len(names)) if j not in dropped]
    if not kept:
        raise TypeError(f"{name} holds only dates. It needs a column of numbers.")
    values = None
    if all(dtype.is_float() or dtype.is_integer() for dtype in {dtypes[j] for j in kept}):
        values = (frame.drop([keys[j] for j in dropped]) if dropped else frame).to_numpy()
    if values is None or values.dtype == object:
        values = np.stack([column(j) for j in kept], axis=1)
    return LabelledPanel(values, times, [names[j] for j in kept])


def _objects(cells: list[Any], absent: np.ndarray | None = None) -> np.ndarray:
    """Python objects as an array: of floats if they are all real numbers or absent."""
    array = np.fromiter(cells, dtype=object, count=len(cells))
    if absent is not None:
        array[absent] = None
    if all(isinstance(cell, Number | None) and not isinstance(cell, complex) for cell in array):
        return array.astype(float)
    return array


def _index_labels(index: Any) -> tuple[np.ndarray | None, Any]:
    """The labels and name of a pandas index, unless it only counts the rows from zero."""
    if index is None:
        return None, None
    labels = index.to_numpy()
    counts = labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
    if index.nlevels > 1:
        for level in map(index.get_level_values, range(index.nlevels)):
            if _is_temporal(level.to_numpy()):
                return level.to_numpy(), level.name
    return (None if counts and index.name is None else labels), index.name


def _is_temporal(values: np.ndarray) -> bool:
    first = values[0]  # a pandas Period has a start_time
    return (
        values.dtype.kind == "m"
        or isinstance(first, timedelta)
        or hasattr(first, "start_time")
        or holds_dates(values)
    )


def _tells_time(labels: np.ndarray, name: Any) -> bool:
    return _is_temporal(labels) or time_role(name) in ("year", "date", "time")


def _are_labels(values: np.ndarray) -> bool:
    """Whether text names the rows: all different, and not numbers that were left unconverted."""
    if not all(isinstance(cell, str) for cell in values) or len(set(values)) < len(values):
        return False
    wordy = sum(":" in cell or any(map(str.isalpha, cell)) for cell in values)
    return 2 * wordy > len(values)


def _checked_times(names: list[Any], columns: list[np.ndarray], name: str) -> np.ndarray:
    """The labels of the rows, which are the user's own if they stand in one column."""
    labels = columns[0]
    keys: np.ndarray | None = labels
    try:
        if len(columns) > 1:
            labels, keys, _ = read_times(names, columns, None)
        elif isinstance(labels[0], str):
            keys = read_times(names, columns, None).keys
        elif (absent := _is_absent(labels)).any():
            raise NotADateError(int(np.argmax(absent)))
    except AmbiguousDatesError:  # only their order matters here, and it is the same either way
        keys = read_times(names, columns, "dmy").keys
    except NotADateError as error:
        raise ValueError(
            f"The time of {name} at row {error.row} is {columns[-1][error.row]}, which is "
            "missing or no date like the others. Mend it or drop the row."
        ) from None
    if keys is not None:
        _require_time_order(keys, labels, name)
    return labels


def _is_absent(times: np.ndarray) -> np.ndarray:
    if times.dtype == object:
        return np.array([time is None or time != time for time in times])
    return times != times


def _require_time_order(keys: np.ndarray, labels: np.ndarray, name: str) -> None:
    forward = keys[1:] > keys[:-1]
    if forward.all():
        return
    if (keys[1:] < keys[:-1]).all():
        warnings.warn(
            f"{name} has its newest row first, so each label is the last time before a change and "
            "each jump has the opposite sign. Sort it by time, oldest first.",
            stacklevel=2,
        )
        return
    if rows := first_repeat(keys):
        raise ValueError(
            f"{name} repeats the time {labels[rows[0]]}, at rows {rows[0]} and {rows[1]}. If it "
            "has a row for each time and panel, pivot it to a column for each panel. Otherwise "
            "combine the repeats, or pass its values alone."
        )
    row = int(np.argmin(forward)) + 1
    raise ValueError(
        f"{name} is not in time order: {labels[row]} follows {labels[row - 1]} at row {row}. "
        "Sort it by time, oldest first."
    )


def _from_xarray(data: Any, name: str) -> LabelledPanel:
    """Time is found by name or by its dates. Other dimensions are panels, or a leading batch."""
    is_dataset = hasattr(data, "data_vars")
    if is_dataset and not data.data_vars:
        raise ValueError(f"{name} is a dataset with no variables.")
    if not data.sizes or 0 in data.sizes.values():
        raise ValueError(f"{name} is empty or a single number: its sizes are {dict(data.sizes)}.")
    labels = {dim: index.to_numpy() for dim, index in data.indexes.items() if dim in data.dims}
    timed = [dim for dim in labels if _is_temporal(labels[dim])]
    timed = timed or [dim for dim in data.dims if time_role(dim)]
    if is_dataset:
        if not timed and len(data.dims) > 1:
            raise ValueError(f'{name} has no dimension of dates. Rename its time to "time".')
        time = (timed or list(data.dims))[0]
        series = [key for key, array in data.items() if time in array.dims]
        series = [key for key in series if data[key].dtype.kind != "M"]  # such as time bounds
        if len({frozenset(data[key].dims) for key in series}) != 1:
            raise ValueError(f"The variables of {name} differ in their dimensions. Select some.")
        data = data[series].to_dataarray("variable").transpose(time, ...)
        labels["variable"] = np.array(series, dtype=object)
    else:
        time = timed[0] if timed else data.dims[max(data.ndim - 2, 0)]

    times = labels.get(time)
    if times is not None and timed:
        _checked_times([time], [times], name)
    if data.ndim == 1:
        return LabelledPanel(data.data, times, None if data.name is None else [data.name])
    if data.dims[-2] == time:
        return LabelledPanel(data.data, times, labels.get(data.dims[-1]))
    data = data.transpose(time, ...)
    axes = [labels.get(dim, np.arange(data.sizes[dim])).tolist() for dim in data.dims[1:]]
    names = axes[0] if len(axes) == 1 else list(product(*axes))
    return LabelledPanel(data.data.reshape((data.shape[0], -1)), times, names)
