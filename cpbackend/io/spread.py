"""An axis that is spread over columns: the parts of a date, or positions within groups."""

import re

import numpy as np

from cpbackend.inputs.dates import NotADateError, Times
from cpbackend.inputs.time_axis import are_years, holds_dates, is_whole, part_numbers
from cpbackend.io.table import Table, count_distinct, factorize

#: No name, or the number that a program gave the column.
_UNNAMED = r"(v|x|col(umn)?[ _]?)?\d+|"
#: Each part below the year: its names, and what its largest value may be if it has no name.
_PARTS = (
    ("m[omn]?|mon(th)?|mth|q|wk|doy|[jy]?day|day.of.year", (4, 12, 52, 53, 365, 366)),
    ("d[ady]?|day", range(28, 32)),
    ("h[hr]?|hour|time", range(12, 25)),
    ("m[imn]|min(ute)?", range(30, 60)),
    ("ss|sec(ond)?", range(30, 60)),
)
_CHROMOSOME = re.compile(r"(?i)(chr(om(osome)?)?|contig|scaffold|seqnames?)(?![a-z]{2})")
_START = re.compile(r"(?i)(chrom|bin)?_?(start|begin|pos(ition)?|bp|offset|maploc)(_\w+)?")
_END = re.compile(r"(?i)(chrom|bin)?_?(end|stop)(_\w+)?|")


def with_parts(table: Table, time: tuple[int, ...], taken: list[int]) -> tuple[int, ...]:
    """``time``, or a leading column of years, and the next columns as long as they divide it."""
    free = (j for j, name in enumerate(table.names[:3]) if re.fullmatch(f"(?i)y+|{_UNNAMED}", name))
    parts = list(time) or [j for j in free if j not in taken and are_years(table.column(j))][:1]
    if parts and are_years(table.column(parts[0])):
        level = len(parts) - 1
    elif len(parts) == 1 and holds_dates(table.column(parts[0])):
        level = 2
    else:
        return time
    while level < len(_PARTS) and len(table.numbers) > 2:
        near = (max(parts) + 1, *reversed(range(parts[0])[-2:]))
        free = (j for j in near if j not in (*parts, *taken) and j < len(table.names) - 1)
        if (j := next((j for j in free if _divides(table, parts, j, level)), None)) is None:
            break
        parts.append(j)
        level += 2 if not level and part_numbers(table.column(j)).max() > 53 else 1
    return tuple(parts) if len(parts) > 1 else time


def _divides(table: Table, parts: list[int], j: int, level: int) -> bool:
    """Whether a column runs through a part of the time, as the numbers of panels or rows do not."""
    (names, tops), first = _PARTS[level], table.column(parts[0])
    named = re.fullmatch(names, name := table.names[j].lower())
    if not named and not (re.fullmatch(_UNNAMED, name) and are_years(first)):
        return False
    column = part_numbers(table.column(j))
    same = np.all([np.diff(table.codes(k)) == 0 for k in parts], axis=0)
    steps, top = np.diff(column)[same], column.max()
    whole = is_whole(column) or ":" in str(table.column(j)[0])
    if not (whole and (level < 2) <= column.min() <= top <= max(tops) and same.mean() > 0.4):
        return False
    if min((steps < 0).mean(), (steps > 0).mean()) > 0.1:
        return False
    if named or (j > parts[0] and (np.floor(table.numbers[:, j + 1]) == first).all()):
        return True  # by its name, or by a decimal year beside it
    if same.all() or (np.diff(column) == 1).all():
        return bool(same.all() and (level or top <= 12))
    if not level and top in (4, 52, 53):
        year, part = table.title(parts[0]), table.title(j)
        raise ValueError(
            f"The numbers in {part!r} could be {'quarters' if top == 4 else 'weeks'} or panels. "
            f'Pass time="{year},{part}" or panel="{part}".'
        )
    return top in tops and (level < 2 or column.min() == 0 or top == 24)


def position_columns(table: Table) -> tuple[int, ...]:
    """The columns of a group, of positions that rise within it, and of their ends if any."""
    for j in range(1, min(len(table.names) - 1, 6)):
        name, (group, start, end) = table.names[j], map(table.column, (j - 1, j, j + 1))
        if (name and not _START.fullmatch(name)) or not is_whole(start) or are_years(group):
            continue
        ends = bool(_END.fullmatch(table.names[j + 1])) and j + 2 < len(table.names)
        ends = ends and is_whole(end) and bool((end >= start).all())
        if not _CHROMOSOME.match(table.names[j - 1]) and not _CHROMOSOME.match(str(group[0])):
            # Groups that share their positions are the panels of a long table.
            if not (name or ends) or 4 * count_distinct(start) < 3 * len(start):
                continue
            steps = np.diff(table.codes(j - 1), prepend=-1)
            if steps.min() < 0 or steps.mean() > 0.4 or np.diff(start)[steps[1:] == 0].min() <= 0:
                continue
        return (j - 1, j, j + 1) if ends else (j - 1, j)
    return ()


def read_positions(table: Table, group: int, start: int) -> Times:
    """Labels such as chr2:1500. Groups keep the order in which they first appear."""
    if (absent := np.isnan(table.column(start))).any():
        raise NotADateError(int(np.argmax(absent)))
    groups, ranks = table.texts(group), np.unique(table.column(start), return_inverse=True)[1]
    groups = np.where(groups == "", "X", groups)  # among numbers, that name was read as "withheld"
    return Times(groups + ":" + table.texts(start), factorize(groups)[1] * len(ranks) + ranks)
