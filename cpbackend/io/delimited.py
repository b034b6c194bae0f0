"""CSV and its kin, cell by cell. `bulk` is the quick way through a large, regular file."""

import codecs
import csv
import io
import re
from collections.abc import Iterable

from cpbackend.inputs.dates import is_date
from cpbackend.io.comments import MARK, with_aligned_header
from cpbackend.io.numbers import is_number
from cpbackend.io.outline import MARGIN
from cpbackend.io.source import Bytes
from cpbackend.io.table import is_blank

#: The comma comes after the others, since a file that has them too uses it for decimals.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
#: Stands for the delimiter of a file with one column.
NO_DELIMITER = "\x1f"
_SAMPLE_BYTES = 2**22
_COMMENT = re.compile(r"(?!;++\S)" + MARK.pattern)  # and no empty field before a semicolon
_QUOTED = re.compile(r'"[^"]*"')


def find_delimiter(data: Bytes, start: int) -> str:
    """The delimiter that sets free the most numbers and dates, unless the file declares one."""
    if declared := re.match(rb'"?sep=([ -~\t])"?\r?\n', data[start : start + 12]):
        return declared[1].decode()
    lines = _sample_lines(data, start)

    def score(delimiter: str) -> int:
        rows = [line.split(None if delimiter == " " else delimiter) for line in lines]
        split = [row for row in rows if len(row) > 1]
        cells = (cell for row in split for cell in row[:40])
        enough = 2 * len(split) >= len(rows)
        return enough * sum(is_number(cell) or is_date(cell) for cell in cells)

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS if delimiter != " "}
    best = max(scores, key=scores.__getitem__)
    whole = sum(map(is_number, lines))
    if best == "," and whole == len(lines) - 1 and lines and "," not in lines[0]:
        return NO_DELIMITER  # one name above numbers with decimal commas
    if scores[best]:
        return best
    grouped = 2 * whole > len(lines)  # 1 234 is one number
    return " " if score(" ") and not grouped else NO_DELIMITER


def _sample_lines(data: Bytes, start: int) -> list[str]:
    """The opening of the first line and of some that are past any title, without quoted text."""
    lines: list[str] = []
    stop = start + _SAMPLE_BYTES
    while start < len(data) and len(lines) < MARGIN and (len(lines) < 3 or start < stop):
        end = data.find(b"\n", start) + 1 or len(data)
        if line := data[start : min(end, start + 600)].decode(errors="ignore").strip(" \r\n"):
            if len(lines) == 1 and _COMMENT.match(lines[0]) and not is_number(line):
                lines.pop()  # an opening comment, unless it heads a column of numbers
            lines.append(line)
        start = end
    lines = lines[:1] + lines[1:][-30:]
    return [_QUOTED.sub(lambda q: "0" if is_number(q[0][1:-1]) else "q", line) for line in lines]


def skip_lines(data: Bytes, count: int) -> int:
    """The offset at which the line after the first ``count`` starts."""
    start = len(codecs.BOM_UTF8) * (data[:3] == codecs.BOM_UTF8)
    while count and start < len(data):
        start, count = data.find(b"\n", start) + 1 or len(data), count - 1
    return start


def split_rows(data: bytes, delimiter: str, skipped: int = 0) -> tuple[list[list[str]], list[int]]:
    """The rows that are not blank, and the line on which each ends."""
    text = with_aligned_header(data.decode()) if delimiter == " " else data.decode()
    if '"' in text:  # one that a comment leaves open must not swallow the next lines
        opened = rf'(?m)^( *{MARK.pattern}[^\n]*{re.escape(delimiter)})"(?=[^"\n]*$)'
        text = re.sub(opened, r"\1", text)
    try:
        return _split(text, delimiter, skipped, strict=True)
    except _StrayQuoteError:  # such as a space after a closing quote
        return _split(text, delimiter, skipped, strict=False)


class _StrayQuoteError(Exception):
    pass


def _split(
    text: str, delimiter: str, skipped: int, *, strict: bool
) -> tuple[list[list[str]], list[int]]:
    source: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        source = (line.replace("\t", " ").strip() for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows, lines, line = [], [], skipped
    try:
        for row in reader:
            line = reader.line_num + skipped
            if delimiter == NO_DELIMITER and row == [""] and '""' in text:
                row = ["NA"]  # how a lone missing value is written
            if row and (row[0].strip() or not is_blank(row)):
                rows.append(row)
                lines.append(line)
    except csv.Error as error:
        if "expected after" in str(error):
            raise _StrayQuoteError from None
        raise ValueError(
            f"Line {line + 1} has a quote that is never closed, or an endless field ({error}). "
            "Mend it, or pass skip_rows=N if it lies above the table."
        ) from None
    return rows, lines
