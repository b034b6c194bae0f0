"""Panels that are read block by block."""

import importlib
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpbackend.backend import Array, ColumnSource, DType, asarray, engine, widen
from cpbackend.backend.choose import dtype_name
from cpbackend.backend.host import float_for, host_array
from cpbackend.backend.sources.npy_columns import NpyFile
from cpbackend.backend.sources.sliced import SlicedStream, read_columns
from cpbackend.backend.sources.yielded import YieldedStream
from cpbackend.backend.stores import arrays_in, dimension_names, is_group, warn_of_holes
from cpbackend.inputs.arguments import integer
from cpbackend.inputs.cubes import cells_of, stored_coordinates, time_of
from cpbackend.inputs.labelled import LabelledPanel

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


def stream(
    source: Any,
    *,
    backend: str = "numpy",
    device: Any = None,
    dtype: DType = None,
    dataset: str | None = None,
    n_panels: int | None = None,
    times: Sequence[Any] | np.ndarray | None = None,
    names: Sequence[Any] | np.ndarray | None = None,
) -> ColumnSource | LabelledPanel:
    """A panel too large for memory, to be passed in place of an array.

    Blocks of columns are read ahead, moved to the device one at a time and reduced there. The
    answer is that for the whole array. A source that is damaged, or that differs from one pass
    to the next, raises an error.

    Parameters
    ----------
    source : path, sliceable array, function or iterator
        The path of a .npy, Zarr or HDF5 file; or an array of shape (n, d) that takes
        ``source[:, a:b]``, such as a memory map; or a function of no arguments that yields
        blocks of shape (n, width). An iterator of blocks serves for one pass. Where the
        dimensions have names, as in xarray and its stores, time may be either of them.
    backend, device
        Where to compute, as for `asarray`.
    dtype : {"float32", "float64"}, optional
        The float to round to. By default it follows the source, or its first block, and rounding
        that would lose the signal is refused.
    dataset : str, optional
        The name of the array, in a Zarr group or HDF5 file that holds several.
    n_panels : int, optional
        The total width. It lets the progress bar show the time left, and exposes a source of
        blocks that ends early.
    times, names : sequence, optional
        Labels for the rows and the panels.

    Returns
    -------
    stream
        It stands for ``Y`` in the functions that support streams.

    Examples
    --------
    >>> import cpbackend as cpb, numpy as np
    >>> def blocks():
    ...     rng = np.random.default_rng(0)
    ...     for _ in range(20):
    ...         yield rng.normal(size=(50, 1000)) + 0.1 * (np.arange(50) >= 30)[:, None]
    >>> cpb.locate(cpb.stream(blocks)).changepoints
    array([30])
    """
    if dtype is not None and (dtype := dtype_name(dtype)) not in ("float32", "float64"):
        raise TypeError(f"dtype must be float32 or float64, not {dtype}.")
    if n_panels is not None:
        n_panels = integer(n_panels, "n_panels", 1)
    empty = asarray(np.empty(0, np.float32), backend=backend, device=device, dtype=dtype)

    def prototype_for(found: np.dtype) -> Array:
        narrow = dtype is not None or float_for(found, np.dtype(np.float64)) == np.float32
        with engine(empty).scope(empty):
            return empty if narrow else widen(empty)

    origin = "the source"
    if isinstance(source, str | os.PathLike):
        source, origin = _open(Path(source).expanduser()), Path(source).name
    group, source = source, _choose_array(source, dataset, origin)

    values: ColumnSource
    if hasattr(source, "shape") and not isinstance(source, ColumnSource):
        across, labels = _orientation(source, group)
        _check_shape(tuple(source.shape)[:: -1 if across else 1], n_panels, origin)
        warn_of_holes(source, origin, stacklevel=2)
        prototype = prototype_for(_dtype_of(source, origin))
        values = SlicedStream(source, prototype, origin, may_round=dtype is not None, across=across)
        values.labels = labels
    else:
        start = _as_function(source)
        values = YieldedStream(start, prototype_for, n_panels=n_panels, may_round=dtype is not None)
    return values if times is None and names is None else LabelledPanel(values, times, names)


def _open(path: Path) -> Any:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    suffix = path.suffix.lower()
    if path.is_dir():
        library, opener = "zarr", "open"
    elif suffix in HDF5_SUFFIXES:
        library, opener = "h5py", "File"
    elif suffix == ".npy":
        return NpyFile(path)
    else:
        raise ValueError(
            f"{path.name} cannot be streamed: it is not a .npy, Zarr or HDF5 file. Convert it, or "
            "pass a function that yields its blocks."
        )
    try:
        module = importlib.import_module(library)
    except ImportError as error:
        raise ValueError(f"Reading {path.name} needs {library}: pip install {library}") from error
    try:
        return getattr(module, opener)(str(path), mode="r")
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path.name} cannot be opened by {library}; it may be truncated, corrupt or of "
            f"another format ({error})."
        ) from error


def _choose_array(source: Any, dataset: str | None, origin: str) -> Any:
    """The array that is meant, if ``source`` is a group of them."""
    if hasattr(source, "columns"):
        raise TypeError("source is a data frame, which is in memory already. Pass it as it is.")
    if not is_group(source):
        if dataset is not None:
            raise ValueError(f"dataset names an array in a group, but {origin} is not a group.")
        return source
    arrays = arrays_in(source)
    data = [key for key in arrays if len(dimension_names(source[key])) != 1]  # the others label it
    if dataset is None and len(data or arrays) == 1:
        return source[(data or arrays)[0]]
    if dataset is None or dataset.strip("/") not in arrays:
        raise ValueError(f"dataset must name one of the arrays in {origin}: {sorted(arrays)}.")
    return source[dataset.strip("/")]


def _orientation(source: Any, group: Any) -> tuple[bool, tuple[Any, Any]]:
    """Whether time is the second dimension, and the times and names, as far as the source tells."""
    dims = source.dims if hasattr(source, "coords") else dimension_names(source)
    if len(dims) not in (1, 2) or 0 in source.shape:
        return False, (None, None)
    sizes = dict(zip(dims, source.shape, strict=True))
    coords = source.coords if hasattr(source, "coords") else stored_coordinates(source, group)
    time, times = time_of(sizes, coords, dims[0], "source")
    rest = [dim for dim in dims if dim != time]
    return time != dims[0], (times, cells_of(sizes, coords, rest) if rest else None)


def _dtype_of(source: Any, origin: str) -> np.dtype:
    if isinstance(getattr(source, "dtype", None), np.dtype):
        return host_array(np.empty(0, source.dtype), origin).dtype
    return read_columns(source, 0, 1, origin).dtype


def _check_shape(shape: tuple[int, ...], n_panels: int | None, origin: str) -> None:
    if len(shape) not in (1, 2):
        raise ValueError(
            f"A stream needs shape (n, d) or (n,), but {origin} has shape {shape}. Pass a cube "
            "as an xarray array that is backed by Dask."
        )
    if 0 in shape:
        raise ValueError(f"The stream is empty: {origin} has shape {shape}.")
    if n_panels not in (None, (*shape, 1)[1]):
        raise ValueError(f"n_panels is {n_panels}, but {origin} has shape {shape}.")


def _as_function(source: Any) -> Callable[[], Iterable[Any]]:
    if callable(source):
        return source
    # A list of rows would pass for a list of panels, and be read transposed.
    if isinstance(source, list | tuple) and not all(getattr(b, "ndim", 0) == 2 for b in source):
        raise TypeError("A list given as source must hold blocks: arrays of shape (n, width).")
    if not isinstance(source, Iterable):
        raise TypeError(
            "source must be a path, a sliceable array, or a function that yields blocks, "
            f"not {type(source).__name__}."
        )
    return partial(iter, source)
