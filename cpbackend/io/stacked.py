"""Several tables in one file, or several frequencies in one table, and the choice among them."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, zip_longest

import numpy as np

from cpbackend.inputs.dates import frequency_of, is_date
from cpbackend.inputs.time_axis import mentions_time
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
        if not any(map(is_number, reversed(sample(rows[i])))):
            is_gap = is_date(rows[i][0]) or all(map(is_missing, rows[i]))
            return not is_gap or is_time_header(rows[i])
        opens = across and (not i or lines[i] > lines[i - 1] + 1 or not any(rows[i - 1][1:]))
        return opens and is_time_header(rows[i])

    runs = [list(run) for _, run in groupby(range(len(rows)), is_heading)]
    runs = [[], *runs] if rows and not is_heading(0) else runs
    tables: list[Part] = []
    for top, body in zip_longest(runs[::2], runs[1::2], fillvalue=list[int]()):
        apart = len(top) != 1 or lines[top[0]] > lines[top[0] - 1] + 1
        own = _top_of_next(rows, tables[-1], (top, body), apart) if tables else top
        if own is None:
            tables[-1][1].extend(top + body)
        else:
            tables.append((own, body))
    return tables


def _top_of_next(rows: Sequence[Row], last: Part, part: Part, apart: bool) -> list[int] | None:
    """The rows that head ``part`` if it is a table of its own, after ``last``."""
    if len(part[1]) < 2:
        return None
    old, new = ([rows[i] for i in a if _heads(rows[i], rows[b[0]])] for a, b in (last, part))
    before, after = (rows[body[0]][0] for _, body in (last, part))
    timed = all(is_number(cell) or is_date(cell) for cell in (before, after))
    # Details such as "Latitude,52.1" belong to the title, and a word in a row of data is a fault.
    if not (timed or (old and new and apart)):
        return None
    kinds = {frequency_of(before), frequency_of(after)}
    could_restart = "" not in kinds or not timed or any(mentions_time(row[0]) for row in old)
    restarts = could_restart and _labels(rows, last[1]) == _labels(rows, part[1])
    if restarts or len(kinds - {""}) > 1 or (new and all(rows[i] != new[-1] for i in last[0])):
        return part[0] if new else last[0]
    return None


def _heads(row: Row, below: Row) -> bool:
    """Whether a row has names above most of the numbers of another."""
    names = [a for a, b in zip_longest(row[1:40], below[1:40], fillvalue="") if is_number(b)]
    return 3 * len(row) > 2 * len(below) and 2 * sum(map(is_missing, names)) < len(names)


def _labels(rows: Sequence[Row], body: list[int]) -> list[str]:
    """A body's first time, and what names its panel: words, and numbers that stay the same."""
    columns = list(zip(*(rows[i][:5] for i in body[:9]), strict=False))
    kept = (c for c in columns[1:-1] if len(set(c)) == 1 or is_date(c[0]) or not is_number(c[0]))
    leading = columns[: 1 + (len(set(columns[0])) < len(columns[0]))]  # the time alone may repeat
    return [cells[0].strip() for cells in (*leading, *kept) if not is_missing(cells[0])]


def one_table(rows: Sequence[Row], lines: list[int], options: Options, report: Report) -> list[int]:
    """The rows of the table that was asked for, or else of one that is twice any other."""
    tables = find_tables(rows, lines)
    if len(tables) < 2 and options.table in (None, 1):
        return list(range(len(rows)))
    offers = [f"table={k} (line {lines[(b or a)[0]]})" for k, (a, b) in enumerate(tables, 1)]
    sizes = np.array([sum(len(rows[i]) for i in body) for _, body in tables])
    dated = np.array([bool(body and frequency_of(rows[body[0]][0])) for _, body in tables])
    sizes *= dated | ~dated.any()  # the others hold details or summaries
    chosen = options.table or 1 + int(np.argmax(sizes))
    if chosen > len(tables) or (not options.table and max(sizes) < 2 * sorted(sizes)[-2]):
        raise ValueError(f"The file holds {counted(len(tables), 'table')}. Pass {_either(offers)}.")
    del offers[chosen - 1]
    report(f"Read table {chosen} of {len(tables)}. For another, pass {_either(offers)}.")
    return tables[chosen - 1][0] + tables[chosen - 1][1]


def other_frequencies(cells: np.ndarray, options: Options, report: Report) -> np.ndarray:
    """A mask of the times that are not of the frequency asked for, or else of the commonest."""
    distinct, codes = np.unique(cells.astype(str), return_inverse=True)
    kinds = list(map(frequency_of, distinct.tolist()))
    counts = Counter(filter(None, kinds))
    if options.frequency is None and (len(counts) < 2 or min(counts.values()) < 2):
        return np.zeros(len(cells), bool)  # a lone stray is a fault
    chosen = options.frequency or counts.most_common(1)[0][0]
    offers = _either([f'frequency="{kind}"' for kind in counts if kind != chosen])
    if chosen not in counts:
        raise ValueError(f"The table has no {chosen} times. Pass {offers or 'no frequency'}.")
    if offers:
        report(f"Read the {chosen} times, and left out the rest. For those pass {offers}.")
    return ~np.isin(kinds, (chosen, ""))[codes]


def _either(offers: list[str]) -> str:
    return " or ".join(offers[:12]) + " and so on" * (len(offers) > 12)
