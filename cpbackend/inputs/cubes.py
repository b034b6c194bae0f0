"""Arrays with named dimensions, from xarray or a store, to labelled panels."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from cpbackend.backend.host import require_no_loss
from cpbackend.backend.stores import dimension_names, is_group
from cpbackend.inputs.labelled import Cells, Coordinate, LabelledPanel, Labels
from cpbackend.inputs.layouts import time_dimension
from cpbackend.inputs.time_axis import checked_times

#: The attributes that say what a stored coordinate holds.
_CF = ("units", "calendar", "NAME")


@dataclass(frozen=True, eq=False)
class Cube(LabelledPanel):
    #: The values before they were flattened, ``(n, ...)``, in the chunks that they came in.
    whole: Any = None


def from_xarray(data: Any, name: str, *, batch: bool) -> LabelledPanel:
    """With ``batch``, dimensions before a time that is next to last are one. Others are series."""
    is_dataset = hasattr(data, "data_vars")
    if is_dataset and not data.data_vars:
        raise ValueError(f"{name} is a dataset with no variables.")
    if not data.sizes or 0 in data.sizes.values():
        raise ValueError(f"{name} is empty or a single number: its sizes are {dict(data.sizes)}.")
    if is_dataset:  # dates are never series: they are the time, or its bounds
        data = data.set_coords([key for key, array in data.items() if array.dtype.kind == "M"])
    usual = None if is_dataset and len(data.dims) > 1 else list(data.dims)[-2:][0]
    time, times = time_of(data.sizes, data.coords, usual, name)
    if is_dataset:
        series = [key for key, array in data.items() if time in array.dims]
        if len({frozenset(data[key].dims) for key in series}) != 1:
            raise ValueError(f"The variables of {name} differ in their dimensions. Select some.")
        for array in (data[key] for key in series if data[key].dtype.kind in "iu"):
            if array.chunks is None:  # beside floats, they are about to be rounded
                require_no_loss(array.transpose(..., time).data[..., None], np.dtype(float), name)
        data, batch = data[series].to_dataarray("variable"), False
    if data.ndim == 1:
        return LabelledPanel(data.data, times, None if data.name is None else [data.name])
    if batch and data.dims[-2] == time:
        return LabelledPanel(data.data, times, cells_of(data.sizes, data.coords, data.dims[-1:]))
    data = data.transpose(time, ...)
    cells = cells_of(data.sizes, data.coords, data.dims[1:])
    return Cube(data.data.reshape((data.shape[0], -1)), times, cells, data.data)


def time_of(
    sizes: Mapping[Any, int], coords: Mapping[Any, Any], usual: Any, name: str
) -> tuple[Any, np.ndarray | None]:
    """The dimension of time, which is the ``usual`` one if nothing tells, and its labels."""
    lines = {key: (x.dims[0], _values(x)) for key, x in coords.items() if x.ndim == 1}
    time, key = time_dimension(sizes, lines, usual, name)
    times = lines[own][1] if (own := time if key is None else key) in lines else None
    if times is not None and key is not None:
        checked_times([key], [times], name, "Combine the repeats, or pass its values alone.")
    return time, times


def cells_of(sizes: Mapping[Any, int], coords: Mapping[Any, Any], dims: Any) -> Cells | None:
    """The names of the series that span ``dims``; none for a bare row of them."""
    own = tuple(
        Coordinate(
            key, x.dims, Labels(_values(x).ravel()), tuple(filter(_is_plain, x.attrs.items()))
        )
        for key, x in coords.items()
        if set(x.dims) <= set(dims)
    )
    is_bare = len(dims) == 1 and not any(coordinate.dims for coordinate in own)
    return None if is_bare else Cells(tuple(dims), tuple(sizes[dim] for dim in dims), own)


def stored_coordinates(array: Any, group: Any) -> Mapping[Any, Any]:
    """Those of an array in a Zarr or HDF5 group. It takes xarray to decode them."""
    if not is_group(group) or not find_spec("xarray"):
        return {}
    import xarray

    dims, found = dimension_names(array), {}
    sizes: dict[Any, Any] = {(dim,): (size,) for dim, size in zip(dims, array.shape, strict=True)}
    for key in (*dims, *str(array.attrs.get("coordinates", "")).split()):
        if key in group and (own := dimension_names(line := group[key])) in sizes:
            attrs = {
                k: x.decode() if isinstance(x, bytes) else x
                for k, x in line.attrs.items()
                if k in _CF
            }
            # netCDF stores zeros for a dimension that has no coordinate.
            if line.shape == sizes[own] and "not a netCDF variable" not in attrs.get("NAME", ""):
                found[key] = own, line[:], attrs
    with suppress(ValueError):  # units such as "months since 1960" leave the numbers as they are
        return xarray.decode_cf(xarray.Dataset(coords=found), decode_timedelta=True).coords
    return xarray.Dataset(coords=found).coords


def _values(coordinate: Any) -> np.ndarray:
    is_index = coordinate.dims == (coordinate.name,)  # which alone keeps a time zone
    return (coordinate.to_index() if is_index else coordinate).to_numpy()


def _is_plain(attribute: tuple[str, Any]) -> bool:
    return isinstance(attribute[1], str | int | float)
