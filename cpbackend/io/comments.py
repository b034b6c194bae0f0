"""Comment lines, the last of which may be the header."""

import re
from collections.abc import Sequence

from cpbackend.inputs.dates import is_date
from cpbackend.inputs.time_axis import mentions_time, time_role
from cpbackend.io.numbers import is_missing, is_number
from cpbackend.io.outline import is_time_header, sample
from cpbackend.io.source import Report, counted

MARK = re.compile(r"(?:[#%!;*]++|//++|--++(?![\d.])) *+")


def uncommented(
    rows: list[list[str]], delimiter: str | None, header: bool, report: Report
) -> Sequence[int]:
    """The rows that are no comments. A header among the comments is kept, and loses its mark."""
    marked = {i for i, row in enumerate(rows) if MARK.match(row[0])}
    plain = (i for i, row in enumerate(rows) if i not in marked)
    numeric = (i for i in plain if any(map(is_number, sample(rows[i]))))
    if not marked or (first := next(numeric, None)) is None:
        return range(len(rows))
    model = rows[max((i for _, i in zip(range(50), numeric, strict=False)), default=first)]
    widths, spaced = {len(model), len(model) - (not model[-1])}, delimiter == " "
    above = [i for i in range(first) if any(map(str.isalnum, "".join(sample(rows[i]))))]
    headed = any(i not in marked and len(rows[i]) in widths and all(rows[i][:2]) for i in above)
    for i in list(marked):
        row = rows[i]
        cells = [MARK.sub("", row[0], 1), *row[1:]]
        cells = cells[spaced and not cells[0] :]
        if len(row) in widths and _is_data(row, model):
            marked.remove(i)
        elif i < first and len(cells) in widths and (header or _could_head(cells, spaced)):
            is_last = [i] == above[-1:] or mentions_time(cells[0])
            if time_role(cells[0]) or (not headed and (is_last or not spaced)):
                marked.remove(i)
                rows[i] = cells
    if marked:
        report(f"Skipped {counted(len(marked), 'comment line')}.")
    return [i for i in range(len(rows)) if i not in marked]


def _is_data(row: list[str], model: list[str]) -> bool:
    """Whether the mark belongs to a missing value such as #N/A, or a label such as "% change"."""
    if is_missing(row[0]):
        return all(is_number(cell) or is_missing(cell) for cell in sample(row))
    return not (is_number(model[0]) or is_date(model[0])) and any(map(is_number, sample(row)))


def _could_head(cells: list[str], spaced: bool) -> bool:
    """Whether a comment is neither a row that was struck out nor a sentence."""
    if is_time_header(cells):
        return True
    if is_number(cells[0]) or is_date(cells[0]):
        return False
    return not (spaced and any(cell.endswith((",", ":")) for cell in cells))
