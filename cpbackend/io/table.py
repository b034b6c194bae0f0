"""A file's columns, before anything is known of what they mean."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from statistics import mode
from typing import Any

import numpy as np

from cpbackend.inputs.time_axis import is_whole
from cpbackend.io.comments import uncommented
from cpbackend.io.numbers import NumberStyle, decimal_mark
from cpbackend.io.options import Options
from cpbackend.io.outline import Row, find_outline, kind_of, sample
from cpbackend.io.source import Report, counted, require_size
from cpbackend.io.stacked import one_table

#: Digits that are a label and no quantity: 01001, the month 03.2020, or too many for a float.
_CODE = re.compile(r"0\d+|0\d\.(19|20)\d\d|\d{16,}")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


@dataclass
class Table:
    #: A name for each column; empty where the file gives none.
    names: list[str]
    #: ``(rows, columns)``. Columns in ``other`` hold nothing of use here.
    numbers: np.ndarray
    #: The columns that are not numbers throughout, as strings or ``datetime64``, by position.
    other: dict[int, np.ndarray]
    style: NumberStyle = field(default_factory=NumberStyle)
    #: Where a row stands in the file, in words.
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    _codes: dict[int, np.ndarray] = field(default_factory=dict)

    def column(self, index: int) -> np.ndarray:
        return self.other[index] if index in self.other else self.numbers[:, index]

    def replace(self, index: int, column: np.ndarray) -> None:
        self._codes.pop(index, None)
        if index in self.other:
            self.other[index] = column
        else:
            self.numbers[:, index] = column

    def texts(self, index: int) -> np.ndarray:
        """A column as labels."""
        column = self.column(index)
        if column.dtype == object:
            return column
        cells, codes = np.unique(column, return_inverse=True)
        texts = [str(x).removesuffix(".0").replace("nan", "") for x in cells]
        return np.array(texts, dtype=object)[codes]

    def codes(self, index: int) -> np.ndarray:
        """A number from 0 for each distinct cell of a column."""
        if index not in self._codes:
            self._codes[index] = factorize(self.column(index))[1]
        return self._codes[index]

    def title(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def without(self, unwanted: np.ndarray) -> "Table":
        """The table less the rows of a mask."""
        if not unwanted.any():
            return self
        kept = np.flatnonzero(~unwanted)
        other = {index: column[kept] for index, column in self.other.items()}
        return Table(
            self.names, self.numbers[kept], other, self.style, lambda row: self.place(kept[row])
        )


def tidy(name: str) -> str:
    """A name on one line, without padding or colour codes, its accents composed."""
    if name.isascii() and name.isprintable():
        return name.strip()
    return unicodedata.normalize("NFC", " ".join(_COLOUR.sub("", name).split()))


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct value, and each row's code, in order of appearance."""
    if values.dtype == object:
        seen: dict[str, int] = {}
        firsts = np.array([seen.setdefault(cell, row) for row, cell in enumerate(values.tolist())])
        # Names that differ only in padding or in how an accent is stored are one name.
        tidied: dict[str, int] = {}
        merged = np.arange(len(values))
        merged[list(seen.values())] = [tidied.setdefault(tidy(c), row) for c, row in seen.items()]
        firsts = merged[firsts]
    else:
        slots, count = _slots(values)
        earliest = np.full(count, len(values))
        np.minimum.at(earliest, slots, np.arange(len(values)))
        first = np.sort(earliest[earliest < len(values)])
        codes = np.empty(count, np.int64)
        codes[slots[first]] = np.arange(len(first))
        return first, codes[slots]
    is_first = firsts == np.arange(len(values))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[firsts]


def _slots(values: np.ndarray) -> tuple[np.ndarray, int]:
    """A slot for each distinct value, and their number. Close whole numbers need no sorting."""
    whole = values.view(np.int64) if values.dtype.kind in "Mm" else values
    if len(values) and is_whole(whole):
        low, high = whole.min(), whole.max()
        if float(high) - float(low) < 2 * len(values):
            return (whole - low).astype(np.int64, copy=False), int(high - low) + 1
    distinct, slots = np.unique(values, return_inverse=True)
    return slots, len(distinct)


def count_distinct(codes: np.ndarray) -> int:
    slots, count = _slots(codes)
    taken = np.zeros(count, bool)
    taken[slots] = True
    return int(np.count_nonzero(taken))


def distinct(names: list[str]) -> list[str]:
    """The names, with a number after each that has been used before."""
    if len(set(names)) == len(names):
        return names
    seen: Counter[str] = Counter()

    def numbered(name: str) -> str:
        seen[name] += 1
        return name if seen[name] == 1 else f"{name} ({seen[name]})"

    return list(map(numbered, names))


def are_codes(cells: Iterable[str]) -> bool:
    return any(_CODE.fullmatch(cell.strip()) for cell in cells)


def is_blank(row: Row) -> bool:
    return not any(cell.strip() for cell in row)


def survey(
    rows: list[list[str]], lines: list[int], options: Options, report: Report, delimiter: str | None
) -> tuple[list[str] | None, list[int]]:
    """The header of the chosen table, and the rows of its body."""
    if not rows:
        raise ValueError("The file is empty.")
    kept = uncommented(rows, delimiter == " ", options.header)
    if len(kept) < len(rows):
        report(f"Skipped {counted(len(rows) - len(kept), 'comment line')}.")
    chosen = one_table([rows[i] for i in kept], [lines[i] for i in kept], options, report)
    kept, rows = [kept[k] for k in chosen], [rows[kept[k]] for k in chosen]
    header, first, stop = find_outline(rows, spaced=delimiter == " ")
    if options.header is not None:
        header, first = (rows[0], max(first, 1)) if options.header else (None, 0)
    if titles := first - (header is not None):
        report(f"Skipped {counted(titles, 'row')} of titles or units above the data.")
        if first and (last := rows[first - 1]) != header and "number" in map(kind_of, sample(last)):
            line = lines[kept[first - 1]]
            report(f"Took line {line}, {last[0][:40]!r}, for a description of the series.")
    if stop < len(rows):
        opening = next(cell.strip() for cell in rows[stop] if cell.strip())[:40]
        report(f"Skipped {counted(len(rows) - stop, 'row')} below the data, from {opening!r}.")
    # Titles and header may come again on each printed page. A header of numbers could be data.
    above = [row for row in rows[:first][-8:] if {*map(kind_of, sample(row))} & {"text", "date"}]
    if not (body := [kept[k] for k in range(first, stop) if rows[k] not in above]):
        raise ValueError("The file has a header but no rows of data.")
    return header, body


def column_names(header: Row | None, first: Row, width: int) -> list[str]:
    """A name for each column, given the first row of the body."""
    joined = "".join(header or ())
    names = list(
        map(str.strip if joined.isascii() and joined.isprintable() else tidy, header or ())
    )
    if len(names) == len(first) - 1 and first[-1].strip() and not re.search("[.,]", first[0]):
        names.insert(0, "")  # R writes no name above its row names
    return (names + [""] * width)[:width]


def from_rows(
    rows: list[list[str]], lines: list[int], options: Options, report: Report, delimiter: str | None
) -> Table:
    """The table in rows of cells, none blank, from the given lines of a file or a sheet."""
    header, kept = survey(rows, lines, options, report, delimiter)
    body, word = [rows[i] for i in kept], "row" if delimiter is None else "line"

    def place(row: int) -> str:
        return f"{word} {lines[kept[row]]}"

    if delimiter == " ":
        _drop_remarks(body, len(header or ()), place, report)
    width = max(map(len, body))
    require_size(8 * width * len(body), options.max_bytes, "The table")
    if delimiter is not None:
        _check_lengths(body, header, place, report)
    style = NumberStyle(options.decimal or decimal_mark(body, delimiter), options.na)
    names = column_names(header, body[0], max(width, len(header or ())))
    for row in body:
        row += [""] * (len(names) - len(row))
    table = Table(names, np.full((len(body), len(names)), np.nan), {}, style, place)
    for index, cells in enumerate(zip(*body, strict=True)):
        set_column(table, index, cells)
    return table


def set_column(table: Table, index: int, cells: Any, codes: Any = slice(None)) -> None:
    """Put the text ``cells[codes]`` in the table, as numbers if it holds nothing else."""
    is_code = are_codes(cells[:3]) or are_codes(cells[3 :: len(cells) // 4 + 1])
    if not is_code and (numbers := table.style.read_column(cells)) is not None:
        table.numbers[:, index] = numbers[codes]
        return
    table.other[index] = np.asarray(cells, dtype=object)[codes]
    if len(cells) < len(table.numbers):
        table._codes[index] = factorize(cells)[1][codes]


def _drop_remarks(
    body: list[list[str]], named: int, place: Callable[[int], str], report: Report
) -> None:
    """Cut words such as "Provisional" from the end of rows that are complete without them."""
    width, cut = max(named, mode(map(len, body))), []
    for row, cells in enumerate(body):
        kinds = list(map(kind_of, cells)) if len(cells) > width else ["text"]
        if "text" not in kinds[:width] and set(kinds[width:]) == {"text"}:
            cut.append(row)
            del cells[width:]
    if cut:
        report(f"Left out a remark after {counted(len(cut), 'row')}, from {place(cut[0])}.")


def _check_lengths(
    body: list[list[str]], header: Row | None, place: Callable[[int], str], report: Report
) -> None:
    """A field too many or too few would put every later value under the wrong name."""
    lengths = Counter(map(len, body))
    usual = lengths.most_common(1)[0][0]
    named = usual if header is None else len(header)
    if header is not None and lengths.keys() == {named + 1}:
        named += not column_names(header, body[0], 1)[0]
    for row, cells in enumerate(body):
        if len(cells) > named and not is_blank(cells[named:]):
            raise ValueError(
                f"{place(row).capitalize()} has {len(cells)} fields where {named} are expected. "
                "Quote any value that holds the delimiter, or pass delimiter=C or skip_rows=N."
            )
    filled = max(j + 1 for j, cell in enumerate(header) if cell.strip()) if header else usual
    if short := [row for row, cells in enumerate(body) if len(cells) < filled]:
        report(
            f"{counted(len(short), 'line')} had too few fields, the first being {place(short[0])}. "
            "The last columns were taken as missing there."
        )
