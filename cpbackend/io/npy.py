"""NumPy's .npy and .npz files, read without unpickling."""

import io
import math
import zipfile
from typing import Any

import numpy as np

from cpbackend.backend.sources.npy_columns import read_header
from cpbackend.io.options import Options
from cpbackend.io.source import Report, choose_part, reading, unpacking

NPY_MAGIC = np.lib.format.MAGIC_PREFIX
_TIME_KEYS, _NAME_KEYS = ("times", "time", "dates"), ("names", "columns")


def read_npy(data: bytes) -> np.ndarray:
    """The array in a .npy file. Its header is believed only as far as the file bears it out."""
    stream = io.BytesIO(data)
    with reading(".npy"):
        shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            "The array holds pickled Python objects, which are never loaded, since that could run "
            "code. Save it as numbers: np.save(path, array.astype(float))."
        )
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise ValueError(f"The file is cut short: it is too small for its shape {shape}.")
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return array.reshape(shape, order="F" if fortran else "C").copy()


def read_npz(
    archive: zipfile.ZipFile, options: Options, report: Report
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The values in a .npz file, and the times and names if it has arrays so called."""
    keys = [name.removesuffix(".npy") for name in archive.namelist()]

    def load(key: str | None) -> Any:
        with unpacking():
            return None if key is None else read_npy(archive.read(f"{key}.npy"))

    times, names = (next((k for k in kind if k in keys), None) for kind in (_TIME_KEYS, _NAME_KEYS))
    arrays = [key for key in keys if key not in (times, names)] or keys
    chosen = choose_part(arrays, options.sheet, "array")
    report(f"Read the array {chosen!r}.")
    return load(chosen), load(times if times != chosen else None), load(names)
