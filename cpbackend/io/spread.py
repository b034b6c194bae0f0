"""An axis that is spread over columns: the parts of a date, or positions within groups."""

import re

import numpy as np

from cpbackend.inputs.dates import NotADateError, Times
from cpbackend.inputs.time_axis import LEADING, are_years, holds_dates, is_whole, time_role
from cpbackend.io.roles import titles
from cpbackend.io.table import Table, count_distinct, factorize

#: What stands for no name: nothing, or the number that a program gave the column.
_UNNAMED = re.compile(r"(v|x|col(umn)?[ _]?)?\d+|", re.IGNORECASE)
#: Each part below the year: its names, and the least and the most that its largest value may be.
_PARTS = (
    (re.compile("m[omn]?|mon(th)?|mth|q|wk|doy|[jy]?day|day.of.year"), 12, 366),
    (re.compile("d[ady]?|day"), 28, 31),
    (re.compile("h[hr]?|hour"), 12, 24),
    (re.compile("m[imn]|min(ute)?"), 30, 59),
    (re.compile("ss|sec(ond)?"), 30, 59),
)
_CHROMOSOME = re.compile(r"#?(chr(om(osome)?)?|contig|scaffold|seqnames?)(?![a-z]{3})", re.I)
_START = re.compile(r"(chrom|bin)?_?(start|begin|pos(ition)?|bp|offset|maploc)(_\w+)?", re.I)
_END = re.compile(r"(chrom|bin)?_?(end|stop)(_\w+)?|", re.IGNORECASE)


def with_parts(table: Table, time: tuple[int, ...], taken: list[int]) -> tuple[int, ...]:
    """``time``, or a leading column of years, and the next columns for as long as they divide it."""
    if not time or time[0] not in table.other:
        free = (j for j in range(min(len(table.names), 3)) if j not in taken)
        unnamed = (j for j in free if re.fullmatch(r"(?i)y*|[vx]?\d", table.names[j]))
        parts = list(time) or [j for j in unnamed if are_years(table.column(j))][:1]
        if not parts or not are_years(table.column(parts[0])):
            return time
    else:
        parts = list(time)
    level = len(parts) - 1 if are_years(table.column(parts[0])) else 2
    if level == 2 and len(parts) < 3 and (len(parts) > 1 or not holds_dates(table.column(time[0]))):
        return time
    for j, (names, least, most) in enumerate(_PARTS[level:], parts[-1] + 1):
        if j >= len(table.names) - 1 or j in taken or j in table.other:
            break
        column, name = table.column(j), table.names[j].lower()
        unnamed_part = _UNNAMED.fullmatch(name) and parts[0] not in table.other
        if not (names.fullmatch(name) or unnamed_part) or not is_whole(column):
            break
        if not 0 <= column.min() <= column.max() <= most:
            break
        if not names.fullmatch(name) and not _cycles(table, parts, j, least):
            break
        parts.append(j)
        if column.max() > 12 and len(parts) == 2 and not level:  # weeks, or days of the year
            break
    return tuple(parts) if len(parts) > 1 else time


def _cycles(table: Table, parts: list[int], j: int, least: int) -> bool:
    """Whether a column runs through the values of a part of the time, as panels' numbers do not."""
    column, above = table.column(j), table.numbers[:, parts]
    same = (above[1:] == above[:-1]).all(axis=1)
    steps, top = np.diff(column)[same], column.max()
    if 2 * same.sum() < len(same) or min((steps < 0).mean(), (steps > 0).mean()) > 0.1:
        return False
    if len(parts) > 1:
        return same.all() or (top >= least and (len(parts) == 2 or column.min() == 0 or top == 24))
    dated = (np.floor(table.numbers[:, j + 1]) == above[:, 0]).all()  # a decimal year follows
    if top in (4, 52, 53) and not dated and not same.all():
        year, part = table.title(parts[0]), table.title(j)
        raise ValueError(
            f"{titles(table, [j])} could number the {'quarters' if top == 4 else 'weeks'} or the "
            f'panels. Pass time="{year},{part}" or panel="{part}".'
        )
    return bool(dated or top in (12, 365, 366) or (same.all() and top <= 12 and not steps.all()))


def position_columns(table: Table) -> tuple[int, ...]:
    """The columns of a group, of positions that rise within it, and of their ends if any."""
    for j in range(1, min(len(table.names) - 1, LEADING)):
        if not (_START.fullmatch(table.names[j]) or not any(table.names[: j + 1])):
            continue
        start, first = table.column(j), str(table.column(j - 1)[0])
        if not is_whole(start) or time_role(table.names[j - 1]) or np.isnan(start).any():
            continue
        if not (_CHROMOSOME.match(table.names[j - 1]) or _CHROMOSOME.match(first)):
            # Groups that share their positions are the panels of a long table.
            if not table.names[j] or 4 * count_distinct(start) < 3 * len(start):
                continue
            steps = np.diff(table.codes(j - 1))
            if (steps < 0).any() or steps.all() or (np.diff(start)[steps == 0] <= 0).any():
                continue
        end = table.column(j + 1)
        ends = _END.fullmatch(table.names[j + 1]) and is_whole(end) and (end >= start).all()
        return (j - 1, j, j + 1) if ends else (j - 1, j)
    return ()


def read_positions(table: Table, group: int, start: int) -> Times:
    """Labels such as chr2:1500. Groups keep the order in which they first appear."""
    places = table.column(start)
    if np.isnan(places).any():
        raise NotADateError(int(np.argmax(np.isnan(places))))
    groups = table.texts(group)
    groups = np.where(groups == "", "X", groups)  # among numbers, that name reads as "withheld"
    ranks = np.unique(places, return_inverse=True)[1]
    return Times(groups + ":" + table.texts(start), factorize(groups)[1] * len(ranks) + ranks)
