"""The C parsers behind `bulk`. Each raises `ValueError` on a cell that its plan does not allow."""

import io
from importlib.util import find_spec
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cpbackend.io.delimited import NO_DELIMITER

#: Arrow repays its import only on a larger file, and its cost by column on a narrow one.
ARROW_MIN_BYTES, _ARROW_MAX_COLUMNS = 2**22, 2000
_USUAL_GAPS = {"NA", "N/A", "n/a", "#N/A", "NULL", "null", ".."}


class Plan(NamedTuple):
    delimiter: str
    decimal: str
    width: int
    text: list[int]  #: the columns to keep as text
    dates: dict[int, str]  #: the columns of ISO dates, and the unit of each
    absent: set[str]  #: the spellings of "missing" that were seen


#: The numbers by row and column, and the other columns by position. Each of those is its cells,
#: and for text perhaps each row's choice among them, in which case they are distinct.
Parsed = tuple[np.ndarray, dict[int, tuple[np.ndarray, ...]]]


def parse(body: memoryview, plan: Plan) -> Parsed:
    suits_arrow = len(body) >= ARROW_MIN_BYTES and plan.width <= _ARROW_MAX_COLUMNS
    if suits_arrow and plan.delimiter != " " and find_spec("pyarrow"):
        return _by_arrow(body, plan)
    return _by_numpy(bytes(body), plan)


def _by_arrow(body: memoryview, plan: Plan) -> Parsed:
    import pyarrow as pa
    from pyarrow import csv

    types = dict.fromkeys(range(plan.width), pa.float64())
    types |= dict.fromkeys(plan.text, pa.dictionary(pa.int32(), pa.string()))
    types |= {
        j: pa.date32() if unit == "D" else pa.timestamp(unit) for j, unit in plan.dates.items()
    }
    parsed = csv.read_csv(
        pa.BufferReader(pa.py_buffer(body)),
        csv.ReadOptions(column_names=list(map(str, types))),
        csv.ParseOptions(delimiter=plan.delimiter),
        csv.ConvertOptions(
            column_types={str(index): kind for index, kind in types.items()},
            null_values=sorted(plan.absent | _USUAL_GAPS),
            decimal_point=plan.decimal,
        ),
    )
    numbers = np.empty((parsed.num_rows, plan.width), order="F")
    other: dict[int, tuple[np.ndarray, ...]] = {}
    for index, column in enumerate(parsed.columns):
        if index in plan.text:
            whole = column.combine_chunks()
            cells = whole.dictionary.to_numpy(zero_copy_only=False)
            other[index] = cells, whole.indices.to_numpy()
        elif index in plan.dates:
            other[index] = (column.to_numpy(),)
        else:
            chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks]
            np.concatenate(chunks, out=numbers[:, index])
    return numbers, other


def _by_numpy(data: bytes, plan: Plan) -> Parsed:
    # NumPy would parse dates itself, but cuts them to the unit asked for without a word.
    kinds = dict.fromkeys(plan.text, "O") | dict.fromkeys(plan.dates, "S40")
    runs = [(kind or "f8", list(run)) for kind, run in groupby(range(plan.width), kinds.get)]
    dtype = np.dtype([("", kind, (len(run),)) for kind, run in runs])
    source = plain = data
    if plan.decimal == "," or len(plan.absent) > 1:
        source = plain = _made_plain(data, plan)
    try:
        records = _loadtxt(source, plan.delimiter, dtype)
    except ValueError:
        if source is not data:
            raise
        plain = _made_plain(data, plan)
        records = _loadtxt(plain, plan.delimiter, dtype)
    numbers = np.empty((len(records), plan.width))
    other: dict[int, Any] = {}
    for (kind, run), field in zip(runs, dtype.names or (), strict=True):
        if kind == "f8":
            numbers[:, run[0] : run[-1] + 1] = records[field]
        else:
            other |= dict(zip(run, records[field].T, strict=True))
    if plain is not data and plan.text:  # text must be read from the bytes as they were
        columns = _loadtxt(data, plan.delimiter, np.dtype(object), usecols=plan.text, ndmin=2)
        other |= dict(zip(plan.text, columns.T, strict=True))
    other |= {j: _iso_dates(other[j], unit) for j, unit in plan.dates.items()}
    return numbers, {j: (cells,) for j, cells in other.items()}


def _iso_dates(cells: np.ndarray, unit: str) -> np.ndarray:
    """Cells that all have the shape of the first, so that none has a zone or a finer unit."""
    codes = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    length = len(cells[0])
    marks = [k for k in range(length + 1) if not cells[0][k : k + 1].isdigit()]
    if (codes[:, marks] != codes[0, marks]).any():
        raise ValueError("The dates differ in shape.")
    return cells.astype(f"M8[{unit}]")


def _made_plain(data: bytes, plan: Plan) -> bytes:
    """The body with decimal points, and "nan" for each missing value."""
    if plan.decimal == ",":
        if plan.delimiter == ",":
            raise ValueError("Quoted decimal commas are read cell by cell.")
        data = data.translate(bytes.maketrans(b",.", b".,"))  # so that 1.234 is refused
    if plan.delimiter in (" ", NO_DELIMITER):
        return data
    mark = plan.delimiter.encode()
    data = b"\n" + data.replace(b"\r\n", b"\n") + b"\n"
    for word in plan.absent | {'""'}:
        for before, after in ((mark, mark), (mark, mark), (mark, b"\n"), (b"\n", mark)):
            data = data.replace(before + word.encode() + after, before + b"nan" + after)
    return data


def _loadtxt(data: bytes, delimiter: str, dtype: np.dtype, **options: Any) -> np.ndarray:
    return np.loadtxt(
        io.BytesIO(data),
        dtype,
        comments=None,
        delimiter=None if delimiter == " " else delimiter,
        quotechar='"',
        encoding="utf-8",
        **{"ndmin": 1, **options},
    )
