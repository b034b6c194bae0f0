"""Several tables in one file, or several frequencies in one table, and the choice among them."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from cpbackend.inputs.dates import frequency_of, is_date
from cpbackend.io.numbers import is_missing, is_number
from cpbackend.io.options import Options
from cpbackend.io.outline import Row, is_time_header, sample
from cpbackend.io.source import Report, counted

#: The rows above a table's body, and those from there on.
Part = tuple[list[int], list[int]]


def find_tables(rows: Sequence[Row], lines: Sequence[int]) -> list[Part]:
    """The tables in rows of cells. One that only goes on under a heading is a single table."""
    across = any(map(is_time_header, rows[:8]))

    def is_heading(i: int) -> bool:
        if across and (not i or lines[i] > lines[i - 1] + 1) and is_time_header(rows[i]):
            return True
        if any(map(is_number, reversed(sample(rows[i])))):
            return across and is_time_header(rows[i]) and (not i or is_heading(i - 1))
        return across or not any(map(is_date, rows[i][:1])) or is_time_header(rows[i])

    tables: list[Part] = []
    top: list[int] = []
    for heading, group in groupby(range(len(rows)), is_heading):
        run = list(group)
        if heading:
            top = run
            continue
        if not tables or (own := _top_of_next(rows, lines, tables[-1], top, run)) is not None:
            tables.append((own if tables else top, run))
        else:
            tables[-1][1].extend(top + run)
        top = []
    for _, body in tables[-1:]:
        body.extend(top)
    return tables


def _top_of_next(
    rows: Sequence[Row], lines: Sequence[int], last: Part, top: list[int], body: list[int]
) -> list[int] | None:
    """The rows that head ``body`` if it is a table of its own, after ``last``."""
    first, opening = rows[body[0]], rows[last[1][0]]
    headers = [rows[i] for i in top if _names_columns(rows[i], first)]
    if not _is_timed(opening) and not any(_names_columns(rows[i], opening) for i in last[0]):
        return None  # details such as "Latitude,52.1" are part of the title
    apart = len(top) > 1 or lines[top[0]] > lines[top[0] - 1] + 1
    if len(body) < 2 or not (_is_timed(first) or (headers and apart)):
        return None
    if headers and not any(rows[i] in headers for i in last[0]):
        return top
    restarts = _labels(first, rows[body[1]]) == _labels(opening, rows[last[1][:2][-1]])
    if restarts or frequency_of(first[0]) != frequency_of(rows[last[1][-1]][0]):
        return top if headers else last[0] + top
    return None


def _is_timed(row: Row) -> bool:
    return is_number(row[0]) or is_date(row[0])


def _names_columns(row: Row, below: Row) -> bool:
    """Whether a row has a name of its own above most of the numbers of another."""
    pairs = list(zip(row[1:40], below[1:40], strict=False))
    names = {name for name, cell in pairs if is_number(cell) and not is_missing(name)}
    return len(row) > len(below) // 2 and 2 * len(names) >= max(sum(map(is_number, below[1:40])), 1)


def _labels(row: Row, below: Row) -> list[str]:
    """The time of a row and what names its panel: words, and whole numbers that stay the same."""
    pairs = zip(row[1:-1][:4], below[1:], strict=False)
    steady = (a for a, b in pairs if (a == b and a.isdecimal()) or any(map(str.isalpha, a[:1])))
    return [row[0].strip(), *(cell for cell in steady if not is_missing(cell))]


def one_table(rows: Sequence[Row], lines: list[int], options: Options, report: Report) -> list[int]:
    """The rows of the table that was asked for, or else of one that is twice any other."""
    tables = find_tables(rows, lines)
    if len(tables) < 2 and options.table in (None, 1):
        return list(range(len(rows)))
    offers = [
        f"table={k} ({counted(len(body), 'row')} from {rows[body[0]][0].strip()[:20]!r} at line "
        f"{lines[body[0]]})"
        for k, (_, body) in enumerate(tables[:12], 1)
    ]
    sizes = [len(body) * len(rows[body[0]]) for _, body in tables]
    chosen = options.table or 1 + int(np.argmax(sizes))
    if chosen > len(tables) or (not options.table and max(sizes) < 2 * sorted(sizes)[-2]):
        raise ValueError(f"The file holds {counted(len(tables), 'table')}. Pass {_either(offers)}.")
    others = _either(offers[: chosen - 1] + offers[chosen:])
    report(f"Read table {chosen} of {len(tables)}, and left out the rest. For that pass {others}.")
    return tables[chosen - 1][0] + tables[chosen - 1][1]


def other_frequencies(cells: np.ndarray, options: Options, report: Report) -> np.ndarray:
    """A mask of the times that are not of the frequency asked for, or else of the commonest."""
    distinct, codes = np.unique(cells.astype(str), return_inverse=True)
    kinds = np.array(list(map(frequency_of, distinct.tolist())))
    counts = {
        kind: int(n) for kind, n in np.transpose(np.unique(kinds, return_counts=True)) if kind
    }
    offers = {kind: f'frequency="{kind}" ({counted(n, "time")})' for kind, n in counts.items()}
    if options.frequency is None and (len(counts) < 2 or min(counts.values()) < 2):
        return np.zeros(len(cells), bool)  # a lone stray is a fault
    chosen = options.frequency or max(counts, key=counts.__getitem__)
    if offers.pop(chosen, None) is None:
        remedy = f"Pass {_either([*offers.values()])}" if offers else "Leave out frequency=F"
        raise ValueError(f"The table has no {chosen} times. {remedy}.")
    if offers:
        others = _either([*offers.values()])
        report(f"Read the {chosen} times, and left out the rest. For those pass {others}.")
    return ((kinds != chosen) & (kinds != ""))[codes]


def _either(offers: list[str]) -> str:
    return " or ".join(offers)
