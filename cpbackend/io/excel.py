"""Excel workbooks, through openpyxl."""

import io
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from cpbackend.io import source
from cpbackend.io.numbers import decimal_mark, is_number
from cpbackend.io.options import Options
from cpbackend.io.outline import MARGIN, find_outline, sample
from cpbackend.io.source import ROW_BYTES, Report, listed, reading, require_size
from cpbackend.io.table import Table, from_rows, is_blank

#: A sheet with this many numbers is taken for the table, and later sheets are not opened.
_TABLE_NUMBERS = 20
_NO_RESULT = re.compile(rb"</f>(?!<v>[^<])")
#: The filters of warnings are the process's, and two reads at once would restore each other's.
_FILTERS = threading.RLock()


def read_excel(data: bytes, options: Options, report: Report) -> Table:
    """The sheet asked for, or else the first visible one that holds a table of numbers."""
    with _workbook(data) as book:
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is None:
            tried = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            tried = [source.choose_part(titles, options.sheet, "sheet")]
        sheets = []
        for title in tried or titles:
            cells, lines = _sheet_cells(book[title], options)
            sheets.append((_count_numbers(cells), title, cells, lines))
            if sheets[-1][0] >= _TABLE_NUMBERS:
                break
    if not sheets:
        raise ValueError("The workbook has no sheet of cells.")
    _, title, cells, lines = max(sheets, key=lambda sheet: sheet[0])
    _require_results(data, title)
    others = [other for other in titles if other != title]
    choice = f" Pass sheet=NAME for {listed(others)}." if others and options.sheet is None else ""
    report(f"Read the sheet {title!r}.{choice}")
    texts = [[cell if isinstance(cell, str) else "" for cell in row] for row in cells]
    first = find_outline(_as_text(cells, "."))[1] if cells else 0
    typed = any(isinstance(c, int | float) and abs(c) < 1000 for r in cells[first:] for c in r[1:])
    decimal = options.decimal or decimal_mark(texts[first:], None, typed=typed)
    return from_rows(
        _as_text(cells, decimal), lines, replace(options, decimal=decimal), report, None
    )


@contextmanager
def _workbook(data: bytes, *, formulas: bool = False) -> Iterator[Any]:
    openpyxl = source.import_reader("openpyxl", "Excel")
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        with reading("Excel"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
        with closing(book):
            yield book


def _require_results(data: bytes, title: str) -> None:
    """A program that writes formulas need not store their results, which then read as gaps."""
    with reading("Excel"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(map(_NO_RESULT.search, pages)):
            return
    with _workbook(data) as results, _workbook(data, formulas=True) as formulas:
        sheets = results[title], formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()
        for rows in zip(*(sheet.iter_rows() for sheet in sheets), strict=True):
            for result, cell in zip(*rows, strict=True):
                if cell.data_type == "f" and result.data_type == "n" and result.value is None:
                    raise ValueError(
                        f"The formula in cell {cell.coordinate} has never been calculated. Open "
                        "the workbook in a spreadsheet and save it again."
                    )


def _sheet_cells(sheet: Any, options: Options) -> tuple[list[tuple[Any, ...]], list[int]]:
    """The rows that are not blank, and their numbers."""
    sheet.reset_dimensions()  # some programs declare them wrongly
    rows, lines, size = [], [], 0
    with reading("Excel"):
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            size += ROW_BYTES + 8 * len(row)
            if size > options.max_bytes:
                break
            if line > options.skip_rows and not is_blank([str(c) for c in row if c is not None]):
                rows.append(row)
                lines.append(line)
    require_size(size, options.max_bytes, "The sheet")
    return rows, lines


def _count_numbers(cells: list[tuple[Any, ...]]) -> int:
    """The numbers in a sample of a sheet, by which a table is told from a page of notes."""
    return sum(is_number(cell) for row in _as_text(cells[:MARGIN], ".") for cell in sample(row))


def _as_text(cells: list[tuple[Any, ...]], decimal: str) -> list[list[str]]:
    """Cells as a CSV file would hold them, so that both are read by the same rules."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", decimal)
        return "" if cell is None else str(cell)

    return [list(map(text, row)) for row in cells]
