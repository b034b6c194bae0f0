"""What an HDF5 or Zarr array knows of its own holes, which reading it does not show."""

import base64
import warnings
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

#: The attributes by which netCDF and the CF conventions name the value that stands for "missing".
_MARKERS = ("_FillValue", "missing_value")


def is_stored(source: Any) -> bool:
    """Whether ``source`` is an HDF5 dataset or a Zarr array. Neither library is imported."""
    return hasattr(source, "fillvalue") or hasattr(type(source), "nchunks_initialized")


def with_gaps(block: np.ndarray, source: Any) -> np.ndarray:
    """``block``, read from ``source``, with NaN wherever the store marks a value as missing."""
    if not is_stored(source) or block.dtype.kind not in "iuf":
        return block
    markers = np.array(list(_markers(source)))
    if block.dtype.kind == "f":  # an attribute is often wider than the values that it describes
        with np.errstate(over="ignore"):
            markers = markers.astype(block.dtype)
    missing = np.isin(block, markers) if markers.size else np.False_
    return np.where(missing, np.nan, block) if missing.any() else block


def _markers(source: Any) -> Iterator[Any]:
    attributes = source.attrs
    found = [attributes[name] for name in _MARKERS if name in attributes]
    if "_ARRAY_DIMENSIONS" in attributes:  # xarray, in Zarr 2, keeps it as the array's own
        found.append(getattr(source, "fill_value", None))
    for value in found:
        if isinstance(value, str | bytes):
            value = _number_in(value)
        if np.asarray(value).dtype.kind in "iuf":
            yield from (marker for marker in np.ravel(value) if not np.isnan(marker))


def _number_in(text: str | bytes) -> float | None:
    try:
        return float(text)
    except ValueError:
        pass
    try:  # xarray, in Zarr 3, writes the bytes of a double
        return np.frombuffer(base64.b64decode(text, validate=True), "<f8").item()
    except ValueError:
        return None


def warn_of_holes(source: Any, origin: str, stacklevel: int) -> None:
    """Warn if part of ``source`` was never stored, and reads as if it were data.

    It is no error, since a sparse array is stored so on purpose: Zarr even drops by itself each
    chunk that holds only the fill value.
    """
    if not is_stored(source) or 0 in source.shape:
        return
    is_hdf5 = hasattr(source, "fillvalue")
    stored, total, parts = _hdf5_parts(source) if is_hdf5 else _zarr_parts(source)
    if stored < total:
        fill = source.fillvalue if is_hdf5 else source.fill_value
        warnings.warn(
            f"{origin} stores {stored} of its {total} {parts}, and the others read as {fill}. If "
            "it was copied or written in part, the answer will be wrong.",
            RuntimeWarning,
            stacklevel=stacklevel + 1,
        )


def _count(shape: tuple[int, ...], part: tuple[int, ...]) -> int:
    return prod(-(-size // length) for size, length in zip(shape, part, strict=True))


def _zarr_parts(array: Any) -> tuple[int, int, str]:
    stored, shards = array.nchunks_initialized, getattr(array, "shards", None)
    if not shards:
        return stored, array.nchunks, "chunks"
    # Zarr counts the shards present: before 3.1.2 once each, and since then once for each chunk.
    import zarr

    if np.lib.NumpyVersion(zarr.__version__) >= "3.1.2":
        stored //= _count(shards, array.chunks)
    return stored, _count(array.shape, shards), "shards"


def _hdf5_parts(dataset: Any) -> tuple[int, int, str]:
    if dataset.is_virtual:
        sources = dataset.virtual_sources()
        present = sum(_can_open(dataset, part.file_name, part.dset_name) for part in sources)
        return present, max(1, len(sources)), "virtual sources"
    if dataset.chunks is None:
        return int(dataset.id.get_storage_size() > 0), 1, "extents"
    return dataset.id.get_num_chunks(), _count(dataset.shape, dataset.chunks), "chunks"


def _can_open(dataset: Any, file_name: str, name: str) -> bool:
    """Whether a source of a virtual dataset is where HDF5 looks for it by default."""
    if file_name == ".":
        return name in dataset.file
    home, path = Path(dataset.file.filename).parent, Path(file_name)
    for place in filter(Path.is_file, (home / path, path, home / path.name)):
        with type(dataset.file)(place, "r") as file:
            return name in file
    return "%b" in file_name  # a pattern, which stands for whatever files there are


def arrays_in(group: Any, above: tuple[Any, ...] = ()) -> list[str]:
    """The paths of the arrays under a group. Links that dangle or lead in a circle are passed."""
    found = []
    for key in group.keys():  # noqa: SIM118 - a Zarr group is no mapping
        try:
            member = group[key]
        except (KeyError, OSError, RuntimeError):
            continue
        if not is_group(member):
            found += [key] if hasattr(member, "shape") else []
        elif member not in (*above, group):
            found += [f"{key}/{name}" for name in arrays_in(member, (*above, group))]
    return found


def dimension_names(array: Any) -> tuple[str, ...]:
    """As xarray and netCDF write them. Empty unless every dimension has one."""
    if hasattr(array, "fillvalue"):
        names = [dim[0].name if len(dim) else dim.label for dim in array.dims]
        names = [path.rpartition("/")[2] for path in ([array.name] if array.is_scale else names)]
    elif is_stored(array):
        names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(
            "_ARRAY_DIMENSIONS", ()
        )
    else:
        return ()
    return tuple(names) if all(names) else ()


def is_group(source: Any) -> bool:
    return hasattr(source, "keys") and not hasattr(source, "shape")
