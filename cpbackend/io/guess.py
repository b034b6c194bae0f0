"""Where a table keeps its time, when the user has not said."""

import re
from collections import defaultdict

import numpy as np

from cpbackend.inputs import time_axis
from cpbackend.inputs.dates import MONTHS, Times
from cpbackend.inputs.layouts import MIN_ROWS, crossed_time
from cpbackend.inputs.time_axis import holds_dates, looks_dated, mentions_time, time_role
from cpbackend.io.options import Options
from cpbackend.io.outline import is_time_header
from cpbackend.io.roles import INDEX_NAMES, counts_rows, is_empty, is_label, titles
from cpbackend.io.selection import find_names
from cpbackend.io.spread import position_columns, with_parts
from cpbackend.io.table import Table

_NUMBERED = re.compile(r"(\D*)(\d{1,9})")


def find_time(table: Table, options: Options) -> tuple[int, ...]:
    """The columns that tell the time by their dates or their names, or else label the rows."""
    if len(table.names) == 1:
        return ()
    time = time_axis.time_columns(table.names, table.column, table.other)
    if options.panel or options.layout != "long":  # or else the next column is for the panels
        time = with_parts(table, time, find_names(table, options.panel, "panel"))
    if time := time or position_columns(table):
        return time
    first = next((j for j in range(len(table.names)) if not is_empty(table, j)), 0)
    if all(is_empty(table, j) for j in range(first + 1, len(table.names))):
        return ()
    if not is_time_header(table.names):
        time = crossed_time(table.names, table.column, table.other)
    if len(time) > 1:
        raise ValueError(
            f"The table has a row for each pair of {titles(table, time)}, but neither holds "
            "dates. Say which is the time with time=NAME."
        )
    if time:
        return time
    if _labels_rows(table, first):
        return (first,)
    last = len(table.names) - 1
    is_long_enough = len(table.numbers) >= MIN_ROWS
    return (last,) if table.names[last] and is_long_enough and counts_rows(table, last) else ()


def _labels_rows(table: Table, index: int) -> bool:
    column = table.column(index)
    if index in table.other:
        unique = table.codes(index).max() + 1 == len(column)
        return is_label(table, index) and (unique or bool(time_role(table.names[index])))
    if not (time_axis.is_monotone(column) and np.isfinite(column).all()):
        return mixes_periods(column)
    steps = np.diff(column)
    return (
        (len(steps) > 1 and np.allclose(steps, steps[0], atol=0))
        or (any(table.names) and table.names[index].lower() in INDEX_NAMES)
        or looks_dated(column)
        or mixes_periods(column)
    )


def mixes_periods(column: np.ndarray) -> bool:
    """Whether numbers are years among months or days that are written as yyyymm or yyyymmdd."""
    if column.dtype.kind != "f" or not 1500 <= column.min() < 2201 < column.max():
        return False
    return looks_dated(column[column < 2201]) and looks_dated(column[column >= 2201])


def is_across(table: Table, time: tuple[int, ...]) -> bool:
    """Whether the header holds the time, given the columns ``time`` that otherwise would."""
    if not is_time_header(table.names):
        named = not time or (time[0] in table.other and not _could_be_time(table, time[0]))
        return named and bool(table.other) and numbered_headings(table) is not None
    # Panels may be numbered like years. A column that dates each row then has the last word.
    if not time or table.codes(time[0]).max() + 1 < len(table.numbers):
        return True
    if time[0] in table.other:
        return not (time[0] == 0 and holds_dates(table.column(0)))
    return not time_role(table.names[time[0]])


def _could_be_time(table: Table, index: int) -> bool:
    column = table.column(index)
    is_month = str(column[0]).strip().lower() in MONTHS
    return is_month or mentions_time(table.names[index]) or holds_dates(column)


def numbered_headings(table: Table) -> tuple[list[int], Times] | None:
    """The columns and times of a header such as ``pop_2000``, ``week 1``, ``t1`` or ``Jan``."""
    numeric = [j for j in range(len(table.names)) if j not in table.other]
    months = [j for j in numeric if table.names[j].lower() in MONTHS]
    series: dict[str, dict[int, int]] = defaultdict(dict)
    for j in numeric:
        if match := _NUMBERED.fullmatch(table.names[j]):
            series[match[1]][j] = int(match[2])
    stem, numbers = max(series.items(), key=lambda item: len(item[1]), default=("", {}))
    columns = max(months, list(numbers), key=len)
    if len(columns) < 3 or 3 * len(columns) < 2 * len(numeric):
        return None
    labels = np.array([table.names[j] for j in columns], dtype=object)
    if columns is months:
        return columns, Times(labels, None)
    keys = np.array(list(numbers.values()))
    if stem:
        is_time = mentions_time(stem.strip(" _.")) or looks_dated(keys)
    else:  # panels are numbered too, but then the rows are not named in words alone
        names = next(iter(table.other.values()), labels)[:50]
        is_time = not re.search(r"\d", "".join(map(str, names)))
    return (columns, Times(labels if stem else keys, keys)) if is_time else None
