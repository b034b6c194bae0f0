"""The layout of a table: time down the rows, across the header, or in a long list."""

from contextlib import suppress

import numpy as np

from cpbackend.inputs.dates import NotADateError, Times, frequency_of, is_date
from cpbackend.inputs.time_axis import holds_dates, is_whole, read_times, time_role
from cpbackend.io import roles
from cpbackend.io.guess import find_time, is_across, mixes_periods, numbered_headings
from cpbackend.io.keys import identifying, key_names, name_for
from cpbackend.io.long import pivot, repeats_often
from cpbackend.io.numbers import is_missing, is_number
from cpbackend.io.options import Options
from cpbackend.io.outline import TOTAL, is_heading_date
from cpbackend.io.roles import Grid, numbers_of, other_columns, remark, report_ignored, titles
from cpbackend.io.selection import find_names, select_names
from cpbackend.io.source import Report, counted
from cpbackend.io.spread import read_positions
from cpbackend.io.stacked import other_frequencies
from cpbackend.io.table import Table, distinct


def arrange(table: Table, options: Options, report: Report) -> Grid:
    """The chosen panels of a table, in the layout that was asked for or that it shows."""
    layout = options.layout
    roles.fill_down(table, report)
    if options.time:
        time = tuple(find_names(table, options.time, "time"))
    else:
        time = () if options.time == () or layout == "across" else find_time(table, options)
    if layout == "across" or (layout is None and not options.time and is_across(table, time)):
        return _across(table, options, report)
    times = None
    if time:
        table = _without_empty_rows(table, time)
        table, times = _read_times(table, time, options, report)
    certain = layout == "long" or (layout is None and bool(options.panel or options.value))
    if times is None and (certain or options.frequency):
        raise ValueError("No column of times was found. Name it with time=NAME.")
    grid = None
    if times is not None and (certain or (layout is None and repeats_often(times))):
        grid = pivot(table, time, times, options, report, certain=certain)
    return grid or _down(table, time, times, options, report)


def _down(
    table: Table, time: tuple[int, ...], times: Times | None, options: Options, report: Report
) -> Grid:
    rest = np.array(other_columns(table, time), int)
    names = distinct([table.names[j] or table.title(j) for j in rest.tolist()])
    chosen = np.array(select_names(names, options), int)
    if not options.columns:
        ignored = roles.not_panels(table, rest[chosen].tolist())
        if options.time == ():  # the user has said that such numbers are no time
            ignored = [j for j in ignored if j in table.other]
        report_ignored(table, ignored, report)
        chosen = chosen[~np.isin(rest[chosen], ignored)]
    values = numbers_of(table, rest[chosen].tolist())
    source = f"from {titles(table, time)}" if time else "counted from 0"
    report(f"Layout: time down the rows, {source}{remark(times)}.")
    named = any(table.names) or len(chosen) < len(rest) + len(time)
    return Grid(values, times, [names[k] for k in chosen.tolist()] if named else None, table.place)


def _across(table: Table, options: Options, report: Report) -> Grid:
    given = find_names(table, options.panel, "panel")
    columns, times = _header_times(table, given, options, report)
    rest = other_columns(table, columns)
    rest = [j for j in rest if j in given or not (times and is_date(table.names[j]))]
    text = [j for j in rest if j in table.other] or [j for j in rest if j < min(columns, default=0)]
    keys = given or identifying(table, text, np.zeros(len(table.numbers), int)) or text[:1]
    keys = given or [name_for(table, j, text, options) for j in keys]
    names = distinct(key_names(table, keys)) if keys else None
    if names is None and (options.columns or options.exclude):
        names = [f"row {row + 1}" for row in range(len(table.numbers))]
    if names is not None:
        chosen = select_names(names, options)
        unwanted = np.ones(len(names), bool)
        unwanted[chosen] = False
        table, names = table.without(unwanted), [names[k] for k in sorted(chosen)]
    source = f", with panels named by {titles(table, keys)}" if keys else ""
    report(f"Layout: time across the header{remark(times)}{source}.")
    report_ignored(table, [j for j in rest if j not in keys], report)
    return Grid(numbers_of(table, columns).T, times, names, lambda k: f"column {columns[k] + 1}")


def _header_times(
    table: Table, given: list[int], options: Options, report: Report
) -> tuple[list[int], Times | None]:
    """The columns of values in a table with time across, and their times."""
    columns = [j for j, name in enumerate(table.names) if is_heading_date(name) and j not in given]
    if len(columns) < 2:
        if numbered := numbered_headings(table):
            return numbered
        columns = [j for j in other_columns(table, given) if roles.is_mostly_numbers(table, j)]
        labels = np.array([table.title(j) for j in columns], dtype=object)
        return columns, Times(labels, None) if any(table.names) else None
    unwanted = other_frequencies(np.array(table.names)[columns], options, report)
    columns = np.compress(~unwanted, columns).tolist()
    texts = [table.names[j] for j in columns]
    headings = np.array(texts, dtype=float if all(map(str.isdecimal, texts)) else object)
    try:
        return columns, read_times(["date"], [headings], options.date_order)
    except NotADateError as error:
        raise ValueError(
            f"The heading {texts[error.row]!r} is no date like the others, such as "
            f"{texts[0]!r}. Mend it or delete its column."
        ) from None


def _read_times(
    table: Table, time: tuple[int, ...], options: Options, report: Report
) -> tuple[Table, Times]:
    """The rows of one frequency, and their times."""

    def read(table: Table) -> Times:
        names, columns = [table.names[j] for j in time], [table.column(j) for j in time]
        dated = time_role(names[0]) or frequency_of(str(columns[0][0]).removesuffix(".0"))
        if len(time) > 1 and is_whole(columns[1]) and not (dated or holds_dates(columns[0])):
            return read_positions(table, *time[:2])
        return read_times(names, columns, options.date_order)

    if options.frequency is None and not mixes_periods(table.column(time[0])):
        with suppress(NotADateError):
            return table, read(table)
    table = _without_totals(table, time[0], report)
    try:
        cells = table.texts(time[0]) if len(time) == 1 else read(table).labels
        table = table.without(other_frequencies(cells, options, report))
        return table, read(table)
    except NotADateError as error:
        cell = " ".join(table.texts(j)[error.row] for j in time).replace("NaT", "")
        raise ValueError(
            f"The time at {table.place(error.row)} is {cell[:60]!r}, which is missing or no date "
            'like the others. Mend it, or pass date_order=ORDER, time=NAME or time="none".'
        ) from None


def _without_totals(table: Table, time: int, report: Report) -> Table:
    """The table less the rows that have no time and call themselves a total."""
    cells, unwanted = table.texts(time), np.zeros(len(table.numbers), bool)
    timeless = {cell for cell in set(cells) if not is_date(cell) and not is_number(cell)}
    for row in (row for row, cell in enumerate(cells) if cell in timeless):
        unwanted[row] = any(TOTAL.fullmatch(str(own[row]).strip()) for own in table.other.values())
    if rows := np.flatnonzero(unwanted).tolist():
        report(f"Left out {counted(len(rows), 'row')} of totals, from {table.place(rows[0])}.")
    return table.without(unwanted)


def _without_empty_rows(table: Table, time: tuple[int, ...]) -> Table:
    """The table less the rows with neither a time nor a number, such as section headings."""
    numeric = [j for j in range(len(table.names)) if j not in table.other]
    if not numeric:
        return table
    suspects = np.flatnonzero(np.isnan(table.numbers[:, numeric[-1]]))
    suspects = suspects[np.isnan(table.numbers[suspects][:, numeric]).all(axis=1)]
    unwanted = np.zeros(len(table.numbers), bool)
    column = table.column(time[0])
    dated = holds_dates(column)
    for row in suspects:
        cell = str(column[row])
        texts = [str(cells[row]) for cells in table.other.values()]
        timeless = not is_date(cell) if dated else is_missing(cell)
        unwanted[row] = timeless and not any(is_number(text) for text in texts)
    return table.without(unwanted)
