"""From the bytes of a text file to a table, in bulk if it is large and regular."""

import re
from typing import IO

from cpbackend.io import bulk
from cpbackend.io.delimited import DELIMITERS, find_delimiter, skip_lines, split_rows
from cpbackend.io.options import Options
from cpbackend.io.source import ROW_BYTES, Bytes, Report, map_text, require_size, to_utf8
from cpbackend.io.table import Table, from_rows

#: Files that people mistake for tables, by their first bytes.
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password. Save it as .xlsx or CSV",
    rb"\x89HDF": "HDF5. Open it with cpbackend.stream, or give it a name that ends in .h5",
    rb"\x80[\x02-\x05]": "a pickle, which could run code and is never loaded. Save it as CSV",
    rb"%PDF": "a PDF. Save its table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "HTML or XML. Save its table as CSV",
    rb'\s*(\[\s*)?(\{\s*"|\[\s*\[)': "JSON. Save it as CSV",
}


def read_mapped(file: IO[bytes], options: Options, report: Report) -> Table | None:
    """The table in a large file that needs no unpacking or decoding, or else None."""
    if options.encoding or options.sheet is not None or (data := map_text(file)) is None:
        return None
    if len(data) < bulk.MIN_BYTES:
        return None
    start, delimiter = _opening(data, options)
    table = bulk.read_bulk(data, start, delimiter, options, report)
    return table and _reported(table, delimiter, report)


def read_text(data: bytes, options: Options, report: Report) -> Table:
    _require_table(data)
    data = to_utf8(data, options.encoding, report)
    start, delimiter = _opening(data, options)
    table = bulk.read_bulk(data, start, delimiter, options, report)
    if table is None:
        cells = data.count(delimiter.encode(), start) * (delimiter != " ")
        require_size(8 * cells + ROW_BYTES * data.count(b"\n"), options.max_bytes, "The table")
        rows, lines = split_rows(data[start:], delimiter, options.skip_rows)
        table = from_rows(rows, lines, options, report, delimiter)
    return _reported(table, delimiter, report)


def _opening(data: Bytes, options: Options) -> tuple[int, str]:
    """Where to start reading, and the delimiter."""
    _require_table(data)
    start = skip_lines(data, options.skip_rows)
    return start, options.delimiter or find_delimiter(data, start)


def _require_table(data: Bytes) -> None:
    for opening, what in _UNREADABLE.items():
        if re.match(opening, data[:200]):
            raise ValueError(f"The file is {what}.")


def _reported(table: Table, delimiter: str, report: Report) -> Table:
    if len(table.names) > 1 or table.style.decimal == ",":
        fields = DELIMITERS.get(delimiter, repr(delimiter)) if len(table.names) > 1 else "lines"
        mark = "commas" if table.style.decimal == "," else "points"
        report(f"Fields are separated by {fields}, and decimals by {mark}.")
    return table
