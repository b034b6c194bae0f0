"""What a column is good for: values, labels or nothing."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cpbackend.inputs.dates import Times
from cpbackend.inputs.time_axis import (
    LEADING,
    are_years,
    is_monotone,
    is_whole,
    time_role,
    time_roles,
)
from cpbackend.io.numbers import is_missing, is_number
from cpbackend.io.source import Report, counted, listed
from cpbackend.io.table import Table, are_codes

#: Names for a column that numbers the rows.
INDEX_NAMES = ("", "index", "unnamed: 0", "row", "#", "no", "no.", "obs", "id", "pos", "position")


class Grid(NamedTuple):
    """Values by time and panel, in the order of the file."""

    values: np.ndarray
    times: Times | None
    names: list[str] | None
    place: Callable[[int], str]  #: where a row of ``values`` stands in the file


def other_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """The columns that are not taken, less those with neither a name nor a value."""
    nameless = () if all(table.names) else (j for j, name in enumerate(table.names) if not name)
    skip = [*taken, *(j for j in nameless if is_empty(table, j))]
    return np.delete(np.arange(len(table.names)), skip).tolist()


def is_empty(table: Table, index: int) -> bool:
    if index in table.other or not math.isnan(table.numbers[0, index]):
        return False
    return bool(np.isnan(table.column(index)).all())


def is_label(table: Table, index: int) -> bool:
    return not is_mostly_numbers(table, index) or are_codes(table.column(index)[:50])


def is_mostly_numbers(table: Table, index: int) -> bool:
    """Whether a column is meant as numbers, so that text in it is a fault and not a label."""
    if index not in table.other:
        return True
    column = table.other[index]
    if column.dtype != object:
        return False
    filled = [cell for cell in column[:: len(column) // 100 + 1] if not is_missing(cell)]
    filled = filled or [cell for cell in set(column) if not is_missing(cell)]  # it is sparse
    return 3 * sum(map(is_number, filled)) >= len(filled)


def not_panels(table: Table, columns: list[int]) -> list[int]:
    """Those columns that hold text, codes, parts of the date or the numbers of the rows."""

    def is_bookkeeping(j: int) -> bool:
        if j in table.other:
            return is_label(table, j)
        if time_role(table.names[j]) not in (None, "time"):
            return is_whole(table.column(j))
        name, column = table.names[j].lower(), table.column(j)
        years = (year for year in map(table.column, range(min(j, 3))) if are_years(year[:9]))
        if any(all((np.floor(column[:k]) == y[:k]).all() for k in (9, None)) for y in years):
            return True  # a decimal year
        bounds = j < 2 and [*map(str.lower, table.names[:2])] == ["start", "end"]
        if j < LEADING and name and (bounds or name in INDEX_NAMES or time_role(name.split()[-1])):
            return is_monotone(column)
        return j == 0 and counts_rows(table, j)

    suspects = {*table.other, *time_roles(table.names), *range(LEADING)}
    return list(filter(is_bookkeeping, filter(suspects.__contains__, columns)))


def counts_rows(table: Table, index: int) -> bool:
    """Whether a column rises or falls by one at each row, beside other columns."""
    column = table.numbers[:, index]
    if index in table.other or len(column) < 3 or len(table.names) == 1 or not is_monotone(column):
        return False
    return is_whole(column) and bool((np.abs(np.diff(column)) == 1).all())


def fill_down(table: Table, report: Report) -> None:
    """Repeat a leading label or year that is written once for its rows, as merged cells are."""
    for j in range(min(len(table.names) - 2, LEADING)):
        column = table.column(j)
        if j not in table.other and time_role(table.names[j]) != "year":
            if is_empty(table, j):
                continue
            return
        if not _is_blank(column[:100]).any():
            return
        blank = _is_blank(column)
        if blank[0] or 5 * blank.sum() < 2 * len(blank):  # a few blanks are faults, not dittos
            return
        table.replace(j, column[np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))])
        report(f"Filled the blank cells of {titles(table, [j])} from above.")


def _is_blank(column: np.ndarray) -> np.ndarray:
    return column == "" if column.dtype == object else np.isnan(column)


def report_ignored(table: Table, columns: list[int], report: Report) -> None:
    if columns:
        report(f"Left out {counted(len(columns), 'column')} of labels: {titles(table, columns)}.")


def numbers_of(table: Table, columns: list[int], without: str = "exclude") -> np.ndarray:
    """The given columns, every cell of which must be a number or missing.

    ``without`` is the option by which a column is left out.
    """
    if not columns:
        raise ValueError("The table has no column of numbers besides its time and labels.")
    for j in filter(table.other.__contains__, columns):
        cells = table.other[j].astype(str).tolist()
        numbers = [table.style.read(cell) for cell in cells]
        if None in numbers:
            row = numbers.index(None)
            remedy = f'na="{cells[row].strip()[:60]}" if it means missing, or {without}=NAME'
            if is_number(cells[row]):
                other = "." if table.style.decimal == "," else ","
                remedy = f'decimal="{other}" if all numbers are written so'
            raise ValueError(
                f"Column {table.title(j)!r} holds {cells[row][:60]!r} at {table.place(row)}, which "
                f"is not a number with the decimal mark {table.style.decimal!r}. Mend it, or pass "
                f"{remedy}."
            )
        table.numbers[:, j] = numbers
    if columns == list(range(columns[0], columns[-1] + 1)):
        return table.numbers[:, columns[0] : columns[-1] + 1]
    return table.numbers[:, columns]


def titles(table: Table, columns: Sequence[int]) -> str:
    return listed([table.title(j) for j in columns])


def remark(times: Times | None) -> str:
    return f" ({times.remark})" if times is not None and times.remark else ""
