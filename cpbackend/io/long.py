"""Long tables, with a row for each time and panel."""

import numpy as np

from cpbackend.inputs.dates import Times
from cpbackend.io import roles
from cpbackend.io.keys import key_names, name_for, panel_columns, panels_of
from cpbackend.io.options import Options
from cpbackend.io.roles import Grid, numbers_of, other_columns, remark, report_ignored, titles
from cpbackend.io.selection import find_names, select_names
from cpbackend.io.source import Report, require_size
from cpbackend.io.table import Table, count_distinct, distinct, factorize

_VALUE_NAMES = ("value", "obs_value", "values", "val", "y")
#: A panel of more cells than this is refused if under a hundredth of them have a value.
_SPARSE_CELLS = 10**6


def pivot(
    table: Table,
    time: tuple[int, ...],
    times: Times,
    options: Options,
    report: Report,
    *,
    certain: bool,
) -> Grid | None:
    """The table by time and panel; None, unless ``certain``, if no column names panels."""
    first, rows = factorize(times.labels if times.keys is None else times.keys)
    is_all = options.value == ("*",)
    measures = [] if is_all else find_names(table, options.value, "value")
    rest = other_columns(table, [*time, *measures])
    keys = find_names(table, options.panel, "panel")
    found = [] if keys else panel_columns(table, rest, rows, options)
    keys = keys or [name_for(table, j, rest, options) for j in found]
    if not keys and not certain:
        return None
    examples, panels = panels_of(table, keys, rows, report)
    if not measures:
        others = [j for j in rest if j not in keys]
        named = [j for j in others if table.names[j].lower() in _VALUE_NAMES and not is_all]
        measures = named[:1] or _measures(table, others, panels, examples)
    if all(roles.is_empty(table, j) for j in measures):
        where = titles(table, measures or [len(table.names) - 1])
        raise ValueError(f"The table has no values: {where} is empty, or holds only labels.")
    labels = key_names(table, keys, examples) if keys else [table.title(measures[0])]
    if len(measures) > 1:
        labels = [f"{label}: {table.title(j)}" for label in labels for j in measures]
    names = distinct(labels)

    # A pair of time and panel that repeats gets a further row, for `repeats` to deal with.
    cell = rows * len(examples) + panels
    if count_distinct(cell) < len(cell):
        repeat = _occurrence(cell)
        if options.repeats == "error":
            row = int(np.argmax(repeat > 0))
            earlier = int(np.argmax(cell == cell[row]))
            name = labels[panels[row] * len(measures)]
            raise ValueError(
                f"The time {times.labels[row]} is repeated for {name!r}, at "
                f"{table.place(earlier)} and {table.place(row)}. Name every column that tells the "
                'panels apart with panel=NAME, or combine the repeats with repeats="mean" (or sum, '
                "first, last)."
            )
        first, rows = factorize(repeat * len(first) + rows)
    size = len(first) * len(examples)
    if size > max(_SPARSE_CELLS, 100 * len(rows)) and not (options.layout or options.columns):
        raise ValueError(
            f"The table is almost empty: its {len(rows):,} rows spread over {len(first):,} times "
            f"and {len(examples):,} panels from {titles(table, keys)}, which have too few times in "
            'common to share a change. Pass layout="down" with repeats="mean" (or sum) for one '
            'series over all of them, or layout="long" to read it as it is.'
        )
    require_size(8 * len(first) * len(names), options.max_bytes, "The table, by time and panel,")
    values = np.full((len(first), len(examples), len(measures)), np.nan)
    values[rows, panels] = numbers_of(table, measures, "value")
    chosen = select_names(names, options)
    panel = f", panels from {titles(table, keys)}" if keys else ""
    report(
        f"Layout: long, with time from {titles(table, time)}{remark(times)}{panel} and values "
        f"from {titles(table, measures)}."
    )
    report_ignored(table, [j for j in rest if j not in keys and j not in measures], report)
    return Grid(
        np.take(values.reshape(len(first), -1), chosen, axis=1),
        times.take(first),
        [names[k] for k in chosen],
        lambda row: table.place(first[row]),
    )


def repeats_often(times: Times) -> bool:
    keys = times.labels if times.keys is None else times.keys
    if keys.dtype != object and ((keys[1:] > keys[:-1]).all() or (keys[1:] < keys[:-1]).all()):
        return False
    count = len(factorize(keys)[0]) if keys.dtype == object else count_distinct(keys)
    return count <= 0.75 * len(keys)


def _measures(table: Table, rest: list[int], panels: np.ndarray, examples: np.ndarray) -> list[int]:
    """The columns of numbers that vary within a panel."""
    ignored = roles.not_panels(table, rest)
    numeric = [j for j in rest if j not in ignored]
    varying = [j for j in numeric if (table.column(j) != table.column(j)[examples][panels]).any()]
    return varying or numeric


def _occurrence(cells: np.ndarray) -> np.ndarray:
    """How many earlier entries equal each."""
    order = np.argsort(cells, kind="stable")
    ordered, counts = cells[order], np.empty_like(cells)
    counts[order] = np.arange(len(cells)) - np.searchsorted(ordered, ordered)
    return counts
