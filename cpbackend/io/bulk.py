"""The quick way through a large CSV file: study its ends, and hand the rest to a C parser.

The parsers are strict. A file that surprises them is read cell by cell, to the same result.
"""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from cpbackend.io.delimited import split_rows
from cpbackend.io.numbers import NumberStyle, decimal_mark, is_missing, number_codes
from cpbackend.io.options import Options
from cpbackend.io.outline import MARGIN, Row, sample
from cpbackend.io.parsers import Plan, parse
from cpbackend.io.source import Bytes, Report
from cpbackend.io.table import Table, are_codes, column_names, set_column, survey

#: Below this many bytes, reading cell by cell takes no time to speak of.
MIN_BYTES = 2**18
#: The rows at the bottom are only looked at for a footer, which is short.
_END_BYTES, _FOOTER_LINES = 2**16, 60
_PLAIN = {mark: re.compile(rf" *-?\d*[{mark}]?\d+([eE][-+]?\d+)? *") for mark in ".,"}
_CLOCKS = {"D": "", "s": r"[T ]\d\d:\d\d(:\d\d)?", "us": r"[T ]\d\d:\d\d:\d\d\.\d{1,6}"}
_ISO = {unit: re.compile(r"\d{4}-\d\d-\d\d" + clock) for unit, clock in _CLOCKS.items()}


def read_bulk(
    data: Bytes, start: int, delimiter: str, options: Options, report: Report
) -> Table | None:
    """The table from offset ``start`` on, or None if it must be read cell by cell."""
    if len(data) - start < MIN_BYTES or len(number_codes(options.na)) < len(options.na):
        return None
    head, tail = _end_offsets(data, start)
    if head[-1] > tail[0]:
        return None
    said: list[str] = []
    try:
        top, top_lines = split_rows(data[start : head[-1]], delimiter)
        bottom, bottom_lines = split_rows(data[tail[0] :], delimiter)
        rows, lines = top + bottom, top_lines + bottom_lines
        header, body = survey(rows, lines, options, said.append, delimiter)
        first, last = body[0], body[-1]
        if not first < len(top) <= last or last - first >= len(body):
            return None  # the body does not span both ends, or other lines stand in it
        if options.table or any("table=" in sentence for sentence in said):
            return None  # the ends do not tell the sizes of several
        plan = _plan(rows[first : last + 1], delimiter, options)
        names = column_names(header, rows[first], plan.width)
        if header and not 0 <= plan.width - len(header) <= (names[0] == ""):
            return None
        begin = head[lines[first - 1]] if first else start
        end = tail[lines[last]]
        # Each value takes a byte or more, and eight in memory.
        if 8 * len(data) > options.max_bytes < 8 * plan.width * _count_lines(data, len(data)):
            return None
        numbers, other = parse(memoryview(data)[begin:end], plan)
    except ValueError:
        return None
    if not other and np.isnan(numbers[np.isnan(numbers[:, 0])]).all(axis=1).any():
        return None  # rows of bare delimiters are blank, whereas rows of "NA" are gaps

    def place(row: int) -> str:
        filled = re.compile(rb"^[^\r\n]", re.MULTILINE).finditer(data, begin)
        return f"line {_count_lines(data, next(islice(filled, row, None)).start()) + 1}"

    table = Table(names, numbers, {}, NumberStyle(plan.decimal), place)
    for index, (cells, *codes) in other.items():
        if cells.dtype != object:
            table.other[index] = cells
        elif header and names[index] and (cells == names[index]).any():
            return None  # the header is repeated
        else:
            set_column(table, index, cells, *codes)
    for sentence in said:
        report(sentence)
    return table


def _count_lines(data: Bytes, stop: int) -> int:
    view, step = np.frombuffer(data, np.uint8, stop), 2**20
    return sum(int(np.count_nonzero(view[k : k + step] == 10)) for k in range(0, stop, step))


def _end_offsets(data: Bytes, start: int) -> tuple[list[int], list[int]]:
    """The bounds of the first lines, and of the last."""
    head, tail = [start], [len(data)]
    while head[-1] < len(data) and len(head) < MARGIN:
        head.append(data.find(b"\n", head[-1]) + 1 or len(data))
        if len(head) > 3 and head[-3] - start > _END_BYTES:
            break
    while tail[0] > start and len(tail) < _FOOTER_LINES and len(data) - tail[0] < _END_BYTES:
        tail.insert(0, data.rfind(b"\n", 0, tail[0] - 1) + 1)
    return head, tail


def _plan(rows: Sequence[Row], delimiter: str, options: Options) -> Plan:
    width = len(rows[0])
    if any(len(row) != width for row in rows):
        raise ValueError("The rows differ in length.")
    decimal = options.decimal or decimal_mark(rows, delimiter)
    text, dates, absent = [], {}, {""}
    for index in sample(range(width)) if width > 200 else range(width):
        cells = {row[index] for row in rows}
        unusual = {cell for cell in cells if not _PLAIN[decimal].fullmatch(cell)}
        units = [unit for unit, form in _ISO.items() if all(map(form.fullmatch, cells))]
        if units and (decimal == "." or units != ["us"]):
            dates[index] = units[0]
        elif are_codes(cells) or not all(map(is_missing, unusual)) or unusual == cells:
            text.append(index)
        else:
            absent |= unusual
    return Plan(delimiter, decimal, width, text, dates, absent)
