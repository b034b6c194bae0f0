"""The quick way through a large CSV file: study its ends, and hand the rest to a C parser.

The parsers are strict. A file that surprises them is read cell by cell, to the same result.
"""

import io
import re
from importlib.util import find_spec
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np

from cpbackend.io.delimited import NO_DELIMITER, split_rows
from cpbackend.io.numbers import NumberStyle, decimal_mark, is_missing
from cpbackend.io.options import Options
from cpbackend.io.outline import MARGIN, Row, sample
from cpbackend.io.source import Report
from cpbackend.io.table import (
    Table,
    are_codes,
    column_names,
    outline_of,
    report_outline,
    set_column,
)

#: Below this many bytes, reading cell by cell takes no time to speak of.
MIN_BYTES = 2**20
#: Arrow repays its import only on a larger file, and its cost by column on a narrow one.
ARROW_MIN_BYTES, _ARROW_MAX_COLUMNS = 2**22, 2000
_END_BYTES = 2**16
_PLAIN = {mark: re.compile(rf" *-?\d*[{mark}]?\d+([eE][-+]?\d+)? *") for mark in ".,"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")


class _Plan(NamedTuple):
    delimiter: str
    decimal: str
    width: int
    text: list[int]  #: the columns to keep as text
    iso: list[int]  #: those of them that hold ISO dates
    absent: set[str]  #: the spellings of "missing" that were seen


def read_bulk(
    data: bytes, start: int, delimiter: str, options: Options, report: Report
) -> Table | None:
    """The table from offset ``start`` on, or None if it must be read cell by cell."""
    if len(data) - start < MIN_BYTES or options.na:
        return None
    head, tail = _end_offsets(data, start)
    if head[-1] > tail[0]:
        return None
    try:
        top, top_lines = split_rows(data[start : head[-1]], delimiter)
        bottom, bottom_lines = split_rows(data[tail[0] :], delimiter)
        rows = top + bottom
        outline = outline_of(rows, options)
        if outline.first >= len(top) or outline.stop <= len(top):
            return None
        seen = rows[outline.first : outline.stop]
        plan = _plan(seen, delimiter, options)
        names = column_names(outline.header, seen[0], plan.width)
        if outline.header and not 0 <= plan.width - len(outline.header) <= (names[0] == ""):
            return None
        begin = head[top_lines[outline.first - 1]] if outline.first else start
        end = tail[bottom_lines[outline.stop - len(top) - 1]]
        # Each value takes a byte or more, and eight in memory.
        if 8 * len(data) > options.max_bytes < 8 * plan.width * data.count(b"\n"):
            return None
        use_arrow = end - begin >= ARROW_MIN_BYTES and plan.width <= _ARROW_MAX_COLUMNS
        parse = _by_arrow if use_arrow and delimiter != " " and find_spec("pyarrow") else _by_numpy
        numbers, other = parse(memoryview(data)[begin:end], plan)
    except ValueError:
        return None
    if not other and np.isnan(numbers[np.isnan(numbers[:, 0])]).all(axis=1).any():
        return None  # rows of bare delimiters are blank, whereas rows of "NA" are gaps

    def place(row: int) -> str:
        filled = re.compile(rb"^[^\r\n]", re.MULTILINE).finditer(data, begin)
        offset = next(islice(filled, row, None)).start()
        return "line " + str(data.count(b"\n", 0, offset) + 1)

    table = Table(names, numbers, {}, NumberStyle(plan.decimal), place)
    for index, column in other.items():
        if column.dtype != object:
            table.other[index] = column
        elif outline.header and names[index] and (column == names[index]).any():
            return None  # the header is repeated
        else:
            set_column(table, index, column)
    report_outline(outline, rows[outline.stop :], report)
    return table


def _end_offsets(data: bytes, start: int) -> tuple[list[int], list[int]]:
    """The bounds of the first lines, and of the last."""
    head, tail = [start], [len(data)]
    while head[-1] < len(data) and len(head) < MARGIN:
        head.append(data.find(b"\n", head[-1]) + 1 or len(data))
        if len(head) > 3 and head[-3] - start > _END_BYTES:
            break
    while tail[0] > start and len(tail) < MARGIN and len(data) - tail[0] < _END_BYTES:
        tail.insert(0, data.rfind(b"\n", 0, tail[0] - 1) + 1)
    return head, tail


def _plan(rows: list[Row], delimiter: str, options: Options) -> _Plan:
    width = len(rows[0])
    if any(len(row) != width for row in rows):
        raise ValueError("The rows differ in length.")
    decimal = options.decimal or decimal_mark(rows, delimiter)
    text, iso, absent = [], [], {""}
    for index in map(int, sample(range(width)) if width > 200 else range(width)):
        cells = {row[index] for row in rows}
        unusual = {cell for cell in cells if not _PLAIN[decimal].fullmatch(cell)}
        if are_codes(cells) or not all(map(is_missing, unusual)) or unusual == cells:
            text.append(index)
            iso += [index] * all(map(_ISO.fullmatch, cells))
        else:
            absent |= unusual
    return _Plan(delimiter, decimal, width, text, iso, absent)


def _by_arrow(body: memoryview, plan: _Plan) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    import pyarrow as pa
    from pyarrow import csv

    types = dict.fromkeys(range(plan.width), pa.float64())
    types |= dict.fromkeys(plan.text, pa.string()) | dict.fromkeys(plan.iso, pa.timestamp("us"))
    parsed = csv.read_csv(
        pa.BufferReader(pa.py_buffer(body)),
        csv.ReadOptions(column_names=list(map(str, types)), block_size=2**21),
        csv.ParseOptions(delimiter=plan.delimiter),
        csv.ConvertOptions(
            column_types={str(index): kind for index, kind in types.items()},
            null_values=sorted(plan.absent | {"NA", "N/A", "n/a", "#N/A", "NULL", "null", ".."}),
            decimal_point=plan.decimal,
        ),
    )
    numbers, other = np.empty((parsed.num_rows, plan.width), order="F"), {}
    for index, column in enumerate(parsed.columns):
        if index in plan.text:
            other[index] = column.to_numpy()
        else:
            chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks]
            np.concatenate(chunks, out=numbers[:, index])
    return numbers, other


def _by_numpy(body: memoryview, plan: _Plan) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    data = bytes(body)
    runs = [
        (text, list(run)) for text, run in groupby(range(plan.width), set(plan.text).__contains__)
    ]
    dtype = np.dtype([("", object if text else float, (len(run),)) for text, run in runs])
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
    numbers, other = np.empty((len(records), plan.width)), {}
    for (text, run), field in zip(runs, dtype.names or (), strict=True):
        if text:
            other |= dict(zip(run, records[field].T, strict=True))
        else:
            numbers[:, run[0] : run[-1] + 1] = records[field]
    if plain is not data and plan.text:  # text must be read from the bytes as they were
        columns = _loadtxt(data, plan.delimiter, np.dtype(object), usecols=plan.text, ndmin=2)
        other = dict(zip(plan.text, columns.T, strict=True))
    return numbers, other


def _made_plain(data: bytes, plan: _Plan) -> bytes:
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
