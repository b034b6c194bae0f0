"""Where the table lies among rows of cells: below any title, and above any footer."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple, TypeVar

import numpy as np

from cpbackend.inputs.dates import is_date
from cpbackend.inputs.time_axis import is_monotone, mentions_time, time_role
from cpbackend.io.numbers import is_missing, is_number

Row = Sequence[str]
T = TypeVar("T")

#: The rows at each end of a file in which a title or a footer is looked for.
MARGIN = 300
TOTAL = re.compile(
    r"(?i)(grand |sub-?)?(total[se]?|totaal|sum|summe|(ins)?gesamt|average|avg|mean|median)\W*"
)
#: These could be the names of panels, but are no times.
_SUMMARY = re.compile(r"(min|max)(imum)?\W*|st(d|dev|andard dev).*|count|n|range", re.IGNORECASE)
_CREDIT = re.compile(r"(sources?|notes?|quelle|fuente|fonte) ?:|©|\(c\)|copyright", re.IGNORECASE)
#: How a row opens that describes the series, and one that gives them their titles.
_DETAIL = re.compile(r"(note|unit|source|release|update|code|id|frequency)s?\b", re.IGNORECASE)
#: How a row opens that has a code for each series, such as the transform that it needs.
_CODES = re.compile(r"(?i)\D+:|(t?code|transform(ation)?|factor|unit|multiplier|scale)s?")
_TITLE = re.compile(r"(series )?(title|name|description)\W*", re.IGNORECASE)
_DATE_NUMBER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?|[2-5]\d{4}")


class _Profile(NamedTuple):
    """What a row looks like, judged by a sample of its cells."""

    lead: str  #: the kind of its first cell
    numbers: int
    filled: int
    dated: bool  #: whether it is a date or a year, with a number or with no words
    dates: tuple[int, ...]  #: which of its first cells are dates


def find_outline(rows: Sequence[Row], *, spaced: bool = False) -> tuple[list[str] | None, int, int]:
    """The header of rows, none of them blank; the first row of the body; and that after its last.

    ``spaced`` says that the cells were split at every space.
    """
    ends = {*range(min(MARGIN, len(rows))), *range(max(len(rows) - MARGIN, 0), len(rows))}
    edge = min(next(j for j, cell in enumerate(rows[i]) if cell.strip()) for i in ends)
    profiles = {i: _profile(rows[i], edge) for i in sorted(ends)}
    numeric = [profile for profile in profiles.values() if profile.numbers]
    if not numeric:
        hint = "Its values are all empty or text, or its fields need delimiter=C."
        raise ValueError(f"The file has no rows of numbers. {hint}")
    leads = Counter(profile.lead for profile in numeric)
    # A label that is written once for several rows leaves most of them with none.
    lead = max(leads, key=lambda kind: (kind != "missing", leads[kind]))
    width = int(np.median([profile.filled for profile in numeric]))
    dates = Counter(profile.dates for profile in numeric).most_common(1)[0][0]

    def is_remark(profile: _Profile) -> bool:
        return profile.lead == "text" and profile.filled < min(3, width)

    def is_data(profile: _Profile) -> bool:
        if lead == "text":  # a dated row of a long table is data, whatever stands for its value
            return (profile.numbers > 0 or profile.dates == dates != ()) and not is_remark(profile)
        if profile.lead == "missing":
            return profile.numbers > 0 or width == 1
        has_value = profile.numbers > (profile.lead == "number")
        return profile.lead == lead or (profile.dated and has_value)  # years may stand by months

    def is_footer(index: int) -> bool:
        profile, opening = profiles[index], "".join(rows[index][edge:][:1]).strip()
        if TOTAL.fullmatch(opening):
            return lead != "text" or is_time_header(rows[first - 1])
        if _CREDIT.match(opening) or (lead != "text" and _SUMMARY.fullmatch(opening)):
            return True
        if _is_footnote(rows[index][edge:]) and len("".join(rows[first][edge:][:1])) > 3:
            return True
        return not is_data(profile) and (not profile.numbers or is_remark(profile))

    start = 0
    if width == 1:  # an empty cell could be a gap, but not above the header
        opening = takewhile(lambda i: not profiles[i].numbers, profiles)
        start = max((i for i in opening if profiles[i].lead == "text"), default=0)
    first = next(i for i, profile in profiles.items() if i >= start and is_data(profile))
    if first == 1 and lead == "number" and all(kind_of(cell) == "missing" for cell in rows[0]):
        first = 0
    elif first + 2 < len(rows) and _split_dates(rows[first], rows[first + 1]):
        first += 2
    elif _heads_table(rows, first, edge):
        first += 1
    elif _is_spoilt_data(profiles.get(first - 1), profiles.get(first - 2), width):
        first -= not (is_time_header(rows[first - 1]) or _holds_codes(rows[first - 1]))
    stop = len(rows)
    while stop - 1 > first and stop - 1 in profiles and is_footer(stop - 1):
        stop -= 1
    above = [row for row in rows[:first] if not _profile(row, edge).dated] or rows[:first]
    above = [row for row in above if not _holds_codes(row)] or above
    if spaced and first < stop:  # a title seldom has as many words as the table has columns
        size = max(map(len, rows[first:stop][:9]))
        last = [row for row in above[-1:] if len(row) <= size + 1 or time_role(row[0])]
        above = [row for row in above if len(row) == size] or last
    return _header(above, width, dated=any(p.dated for p in numeric)), first, stop


def sample(row: Sequence[T]) -> Sequence[T]:
    """The cells that speak for a row of any length: labels stand at its ends."""
    return row if len(row) <= 40 else [*row[:16], *row[16 : -8 : len(row) // 16], *row[-8:]]


def kind_of(cell: str) -> str:
    if is_number(cell):
        return "number"
    if cell.strip() in ("x", "X"):  # a mark for "withheld", but far more often a name
        return "text"
    return "missing" if is_missing(cell) else "date" if is_date(cell) else "text"


def _profile(row: Row, edge: int) -> _Profile:
    cells = [cell for cell in sample(row[edge:]) if cell.strip()]
    lead = kind_of(row[edge]) if len(row) > edge else "missing"
    valued = any(map(is_number, cells[1:])) or "text" not in map(kind_of, cells)
    dated = len(row) > edge and is_date(row[edge]) and valued
    dates = tuple(j for j, cell in enumerate(row[:6]) if not is_number(cell) and is_date(cell))
    return _Profile(lead, sum(map(is_number, cells)), len(cells), dated, dates)


def _holds_codes(row: Row) -> bool:
    is_named = bool(row and _CODES.fullmatch(row[0].strip())) and not is_time_header(row)
    return is_named and all(kind_of(cell) in ("number", "missing") for cell in sample(row[1:]))


def _is_footnote(row: Row) -> bool:
    """Whether a row is a small number and a text."""
    cells = [cell.strip() for cell in row[:40] if cell.strip()]
    return len(cells) == 2 and len(cells[0]) < 3 and [*map(kind_of, cells)] == ["number", "text"]


def _split_dates(upper: Row, lower: Row) -> list[str] | None:
    """The header that two rows make, if they are years above their quarters or months."""
    years = [cell for cell in upper[:100] if is_number(cell)]
    if not years or not all(map(is_date, years)) or any(map(is_number, sample(lower))):
        return None
    pairs = enumerate(zip(*_unmerged([upper, lower]), strict=True))
    header = [f"{year} {part}" if j and year and part else part for j, (year, part) in pairs]
    return header if is_time_header(header) else None


def _is_spoilt_data(row: _Profile | None, above: _Profile | None, width: int) -> bool:
    """Whether a row is data with a bad first cell: it has numbers, and a full header above."""
    if row is None or above is None:
        return False
    return row.numbers > 0 and above.numbers == 0 and above.filled >= max(width, row.filled, 2)


def _heads_table(rows: Sequence[Row], index: int, edge: int) -> bool:
    """Whether a row with numbers is a header: of years, or of panels known by a number."""
    row = [cell.strip() for cell in sample(rows[index][edge:])]
    above = [cell.strip() for cell in sample(rows[index - 1][edge:])] if index else []
    named = {cell for cell in above if kind_of(cell) in ("text", "date")}
    if len(named) >= max(sum(map(bool, row)) - 1, 2):
        return False
    if is_time_header(rows[index]) or any(map(time_role, row)):
        return True
    numbers = [cell for cell in row[:16] if is_number(cell)]
    if not numbers or not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        return False
    below = [other[edge:] for other in rows[index + 1 : index + 9]]
    counts_up = list(map(int, numbers)) == list(range(len(numbers)))  # as pandas writes
    if counts_up and not row[0]:
        return True
    cells = (cell.strip().lstrip("-") for other in below for cell in sample(other))
    if all(cell.isdecimal() for cell in cells if is_number(cell)):
        return False
    # Whole numbers above fractions, then. That may be chance in a short row.
    if kind_of(row[0]) in ("number", "date"):
        return counts_up and not index and kind_of(row[0]) == "number"
    return len(numbers) > 2 and all(other and other[0].strip() for other in below)


def is_heading_date(cell: str) -> bool:
    """Whether a heading could be a date, even as yyyymm or a spreadsheet's serial number."""
    return is_date(cell) or bool(_DATE_NUMBER.fullmatch(cell))


def is_time_header(row: Row) -> bool:
    """Whether a row is mostly dates or years, as in a table with time across."""
    cells = [cell.strip() for cell in sample(row) if cell.strip()]
    dated = [cell for cell in cells if is_heading_date(cell)]
    if len(dated) < 3 or any(is_number(cell) and cell not in dated for cell in cells):
        return False
    if len(dated) < 8 and 2 * len(dated) < len(cells) - 2:
        return False
    numbers = np.array([float(cell) for cell in dated if cell.removesuffix(".0").isdecimal()])
    if 2 * len(numbers) < len(dated):
        return True
    if not is_monotone(numbers) and len(numbers) < 8:
        return False
    # Measurements can lie in the range of years, but they do not march in step.
    steps = np.diff(np.unique(numbers))
    even = len(steps) > 1 and np.median(steps) <= 1.15 * steps.min()  # months have 28 to 31 days
    return bool(even or (len(row) > len(cells) + 8 and is_monotone(numbers)))


def _header(above: Sequence[Row], width: int, *, dated: bool) -> list[str] | None:
    """Of the rows above the body, the one that best tells the columns apart.

    The others are titles, groups of columns and units, and are joined to it where it needs them.
    """

    def merit(index: int) -> tuple[int, ...]:
        cells = [cell.strip() for cell in sample(above[index])]
        worded, timed = not any(map(is_date, cells)), any(map(mentions_time, cells))
        return len(set(cells[1:]) - {""}), worded, timed, (cells[0] or None) not in cells[1:], index

    if not above:
        return None
    if len(above) > 1 and (dates := _split_dates(*above[-2:])):
        return dates
    best = max(range(len(above))[-4:], key=merit)
    if is_time_header(above[-1]):
        best = len(above) - 1
    elif dated and _DETAIL.search(above[best][0]):
        titled = (i for i, row in enumerate(above) if _TITLE.fullmatch(row[0]))
        best = next((i for i in titled if merit(i)[0] >= merit(best)[0] - 1), best)
    # A title opens its row, and either stands alone or is cut in two by a comma.
    upper = [r for r in above[:best] if any(r[1:]) and not (r[0] and len(r) == 2 < width)][-5:]
    header = _joined([*upper, *above[best : best + 6]], len(upper))
    if 2 * sum(bool(cell.strip()) for cell in sample(header)) < width:
        return None
    header[0] = header[0].removeprefix("#")  # as numpy.savetxt writes
    for other in above[best + 1 :]:  # pandas puts the name of the index on a row of its own
        if other[0].strip() and not "".join(other[1:]).strip() and mentions_time(other[0]):
            header[0] = other[0]
    return header


def _joined(rows: Sequence[Row], best: int) -> list[str]:
    """The names in row ``best``. The nearest rows fill its blanks and tell its repeats apart."""
    if len(rows) == 1 or (_faults(rows[best]) == (0, 0) and len(rows[best]) >= len(rows[-1])):
        return list(rows[best])
    levels = _unmerged(rows)
    names = levels[best]
    for k in (*reversed(range(best)), *range(best + 1, len(rows))):
        pairs = list(zip(names, levels[k], strict=True))
        filled = [name or other for name, other in pairs]
        joined = filled.copy()
        for j, (name, other) in enumerate(pairs):
            if (j or name in names[1:]) and len({name, other, ""}) == 3 and not time_role(name):
                joined[j] = f"{other} {name}" if k < best else f"{name} {other}"
        names = min(names, filled, joined, key=_faults)
    # Beside "Workers All", a bare "All" says little without the heading that spans it.
    paths = [list(dict.fromkeys(filter(None, column))) for column in zip(*levels, strict=True)]
    uses = Counter(cell for path in paths for cell in path)
    return [
        " ".join(path[-2:]) if path[-1:] == [name] and uses[name] > 1 else name
        for name, path in zip(names, paths, strict=True)
    ]


def _faults(names: Row) -> tuple[int, int]:
    """The number of columns that have no name of their own, and of those that have none."""
    return len(names[1:]) - len(set(names[1:]) - {""}), names[1:].count("")


def _unmerged(rows: Sequence[Row]) -> list[list[str]]:
    """Headings repeated over the columns below them, as far as the next that stands as high."""
    size = max(len(row) for row in rows)
    levels = [[cell.strip() for cell in row] + [""] * (size - len(row)) for row in rows]
    for j in range(2, size):
        written = [k for k, level in enumerate(levels) if level[j]]
        for level in levels[: min(written, default=0)]:
            level[j] = level[j - 1]
    return levels
