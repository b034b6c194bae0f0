"""Which columns of a table, from a frame or a file, tell the time."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from itertools import compress, count
from typing import Any

import numpy as np

from cpbackend.inputs.dates import (
    MONTHS,
    AmbiguousDatesError,
    NotADateError,
    Times,
    calendar,
    coarsest,
    is_date,
    parse_dates,
    parts_of_years,
    years,
)

_NAMES = {
    "year": "year yr yyyy jahr année annee año ano anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mois mes mese maand",
    "week": "week woche semaine semana",
    "day": "day tag jour día dia",
    "hour": "hour",
    "date": "date datum fecha datetime yearmonth yyyymm yyyymmdd",
    "time": "time timestamp period time_period zeit periode période periodo",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
#: These suggest time only as a whole name, and only if the values bear them out.
HINTS = ("t", "ds", "step", "fyear", "fy")
#: A column that only mentions time is looked for among this many at the left.
LEADING = 12
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")

Column = Callable[[int], np.ndarray]


def time_role(name: Any) -> str | None:
    """The part of the calendar that a column of this name holds, if any."""
    return _ROLES.get(name.strip().lower()) if isinstance(name, str) else None


def time_roles(names: Sequence[Any]) -> dict[int, str]:
    """The `time_role` of each column that has one. Most of a million names are ruled out in C."""
    known = map(_ROLES.__contains__, map(str.lower, map(str.strip, map(str, names))))
    return {j: role for j in compress(count(), known) if (role := time_role(names[j]))}


def mentions_time(name: Any) -> bool:
    """Whether a name such as "Fiscal year" or "time_s" has a word for time in it."""
    text = str(name).strip().lower()
    return text in HINTS or any(word in _ROLES for word in re.findall(r"[^\W\d_]+", text))


def time_columns(names: Sequence[Any], column: Column, other: Collection[int]) -> tuple[int, ...]:
    """The columns that together tell the time; none if the table has no time.

    ``other`` lists the columns that do not hold plain numbers. Dates are known by their look, and
    numbers only by their column's name.
    """
    named = time_roles(names)
    roles = {role: index for index, role in reversed(named.items())}
    year = part_numbers(column(roles["year"])) if "year" in roles else None
    year = year if year is not None and is_whole(year) else None
    dated = [index for index in other if holds_dates(column(index))]
    clocks = [index for index in other if _mostly(_CLOCK.fullmatch, column(index))]
    # Neither the date of the download nor that of a birth may displace the time.
    running = [
        index
        for index in dated
        if (clocks or _varies(column(index)))
        and (year is None or index in named or _agree(column(index), year))
    ]
    if running:
        best = max(running, key=lambda index: (index in named, mentions_time(names[index])))
        return (best, *clocks[:1])
    if year is not None:
        return (roles["year"], *_finer_parts(roles, column))
    for index in sorted({0, *named}):
        if index not in other and mentions_time(names[index]):
            values, role = column(index), named.get(index)
            if role == "date" or is_monotone(values) or (role and _is_grid(values)):
                return (index,)
    return tuple(dated[:1])


def is_temporal(values: np.ndarray) -> bool:
    """Whether labels are dates, periods or durations."""
    first = values[0]  # a pandas Period has a start_time, and a date of cftime a calendar
    is_typed = hasattr(first, "start_time") or hasattr(first, "calendar")
    return is_typed or isinstance(first, timedelta | np.timedelta64) or holds_dates(values)


def rises(keys: np.ndarray) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def labels_and_keys(names: list[Any], columns: list[np.ndarray], name: str) -> Times:
    """The times of data in Python. The labels are the user's own if they stand in one column."""
    labels = columns[0]
    try:
        if len(columns) > 1:
            return read_times(names, columns, None)
        if isinstance(labels[0], str):
            return Times(labels, read_times(names, columns, None).keys)
        absent = (
            [x is None or x != x for x in labels] if labels.dtype == object else labels != labels
        )
        if np.any(absent):
            raise NotADateError(int(np.argmax(absent)))
    except AmbiguousDatesError:  # only their order matters here, and it is the same either way
        return Times(labels, read_times(names, columns, "dmy").keys)
    except NotADateError as error:
        raise ValueError(
            f"The time of {name} at row {error.row} is {columns[-1][error.row]}, which is "
            "missing or no date like the others. Mend it or drop the row."
        ) from None
    return Times(labels, labels)


def checked_times(
    names: list[Any], columns: list[np.ndarray], name: str, remedy: str
) -> np.ndarray:
    """The labels of rows that must be in time order. ``remedy`` is for a time that repeats."""
    labels, keys, _ = labels_and_keys(names, columns, name)
    if keys is None or rises(keys):
        return labels
    if rises(keys[::-1]):
        warnings.warn(
            f"{name} has its newest row first, so each label is the last time before a change and "
            "each jump has the opposite sign. Sort it by time, oldest first.",
            stacklevel=2,
        )
        return labels
    if rows := first_repeat(keys):
        raise ValueError(
            f"{name} repeats the time {labels[rows[0]]}, at rows {rows[0]} and {rows[1]}. {remedy}"
        )
    row = int(np.argmin(keys[1:] > keys[:-1])) + 1
    raise ValueError(
        f"{name} is not in time order: {labels[row]} follows {labels[row - 1]} at row {row}. "
        "Sort it by time, oldest first."
    )


def _finer_parts(roles: dict[str, int], column: Column) -> list[int]:
    """The columns that divide the year."""
    for parts in (("month", "day", "hour"), ("month", "day"), ("month",), ("quarter",)):
        if all(part in roles for part in parts):
            return [roles[part] for part in parts]
    if "week" in roles:
        return [roles["week"]]
    coded = "time" in roles and _mostly(re.compile(r"[MQ]\d\d?").fullmatch, column(roles["time"]))
    return [roles["time"]] if coded else []


def read_times(names: Sequence[Any], columns: Sequence[np.ndarray], order: str | None) -> Times:
    """The times that the columns from `time_columns` tell, or `NotADateError`."""
    first = columns[0]
    if len(columns) > 1 and (time_role(names[0]) == "year" or are_years(first)):
        return _from_parts(names, columns)
    if len(columns) > 1 and str(columns[1][0]).removesuffix(".0").isdecimal():  # the hour
        return _with_clock(read_times(names[:1], [first], order), [*map(part_numbers, columns[1:])])
    if len(columns) > 1:
        days = coarsest(first).astype(str) if first.dtype.kind == "M" else first
        return parse_dates([f"{d} {t}" for d, t in zip(days, columns[1], strict=True)], order)
    if first.dtype.kind in "Mmf" and (absent := np.isnan(first)).any():
        raise NotADateError(int(np.argmax(absent)))
    if first.dtype.kind in "Mm":
        moments = coarsest(first) if first.dtype.kind == "M" else first
        return Times(moments, moments)
    if first.dtype.kind in "iuf":
        return _from_numbers(names[0], first)
    if holds_dates(first) or _mostly(is_date, first):
        return parse_dates([str(cell) for cell in first], order)
    return Times(first, None)


def holds_dates(values: np.ndarray) -> bool:
    """Whether a column is mostly dates, typed or as text. Bare years count as numbers."""
    if values.dtype.kind not in "OUT":
        return values.dtype.kind == "M"
    if len(values) and isinstance(values[0], date):
        return True
    return _mostly(lambda text: is_date(text) and not text.isdigit(), values)


def is_monotone(values: np.ndarray) -> bool:
    """Whether numbers only rise or only fall, ties allowed, and are not all the same."""
    if values.dtype.kind not in "iuf" or len(values) < 2 or values[0] == values[-1]:
        return False
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def is_whole(values: np.ndarray) -> bool:
    """Whether numbers are all integers or missing."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    parts = (values[:9], values)  # a few values settle it for most columns
    return not any((np.floor(part) < part).any() or np.isinf(part).any() for part in parts)


def looks_dated(values: np.ndarray) -> bool:
    """Whether numbers are all years, or all dates written as yyyymm or yyyymmdd."""
    return is_whole(values) and (_within(values, 1800, 2101) or _packed(values) is not None)


def are_years(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf" and _within(values, 1500, 2201) and is_whole(values)


def first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    """Two rows with the same key, if there are any."""
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(keys[order][1:] == keys[order][:-1])
    return (int(order[same[0]]), int(order[same[0] + 1])) if len(same) else None


def _mostly(test: Callable[[str], Any], values: np.ndarray) -> bool:
    sample = values[:: len(values) // 50 + 1].tolist()
    texts = [cell.strip() for cell in sample if isinstance(cell, str) and cell.strip()]
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)


def _agree(dates: np.ndarray, year: np.ndarray) -> bool:
    """Whether dates mostly lie in the years beside them, unlike the day a firm was founded."""
    rows = range(0, len(dates), len(dates) // 50 + 1)
    return 2 * sum(f"{year[row] % 100:02.0f}" in str(dates[row]) for row in rows) >= len(rows)


def _varies(values: np.ndarray) -> bool:
    return bool((values[:9] != values[0]).any() or (values != values[0]).any())


def _is_grid(values: np.ndarray) -> bool:
    """Whether numbers look like times out of order: evenly spaced, or all years or dates."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return len(steps) > 1 and (np.allclose(steps, steps[0]) or looks_dated(values))


def part_numbers(values: np.ndarray) -> np.ndarray:
    """Numbers from cells such as 3, "03", "M03", "Q3", "March" or "03:00"; NaN for any other."""
    if values.dtype.kind in "iuf":
        return values

    def number(cell: Any) -> float:
        text = str(cell).strip().lower().rstrip(".*")
        if re.fullmatch(r"\d\d?(:\d\d){1,2}", text):
            return sum(int(part) / 60**k for k, part in enumerate(text.split(":")))
        digits = text.lstrip("mqw")
        return MONTHS.get(text, int(digits) if digits.isdecimal() else np.nan)

    return np.array(list(map(cache(number), values.tolist())), dtype=float)


def _from_parts(names: Sequence[Any], columns: Sequence[np.ndarray]) -> Times:
    numbers = np.stack([part_numbers(column) for column in columns])
    if (broken := (~np.isfinite(numbers[:3]) | (numbers[:3] != numbers[:3].round())).any(0)).any():
        raise NotADateError(int(np.argmax(broken)))
    year, part, *finer = *numbers[:3].astype(np.int64), *numbers[3:]
    name, top = str(names[1]).lower(), part.max()
    role = time_role(name) or {"q": "quarter", "wk": "week"}.get(name)
    if role is None and not name.startswith("m") and (top > 53 or not finer):  # the values tell
        role = "day" if top > 53 or re.search("day|doy", name) else "week" if top > 12 else "month"
        role = "quarter" if (role, top) == ("month", 4) and np.ptp(year) > 0 else role
    if role == "week":
        return parts_of_years(year, part, "W")
    if role == "quarter" or str(columns[1][0]).startswith("Q"):
        return parts_of_years(year, part, "Q")
    if role == "day":
        days = calendar(year, np.ones_like(year)).labels + (part - 1).astype("m8[D]")
        return _with_clock(Times(days, days), finer)
    return _with_clock(calendar(year, part, *finer[:1]), finer[1:])


def _with_clock(days: Times, clock: Sequence[np.ndarray]) -> Times:
    """Days and their hours, minutes and seconds, as far as those are given."""
    if not clock:
        return days
    seconds = sum(part * unit for part, unit in zip(clock, (3600.0, 60.0, 1.0), strict=False))
    if days.labels.dtype.kind != "M" or np.isnan(seconds).any():
        raise NotADateError(int(np.argmax(np.isnan(seconds))))
    moments = days.labels + np.round(seconds).astype("m8[s]")
    return Times(moments, moments, days.remark)


def _from_numbers(name: Any, values: np.ndarray) -> Times:
    whole = is_whole(values) and np.abs(values).max() < 2**63
    if whole:
        values = values.astype(np.int64)
        if (packed := _packed(values)) is not None:
            return packed
        if are_years(values):
            return years(values)
    for unit, second in (("s", 1), ("ms", 1000)):
        if whole and mentions_time(name) and _within(values, 5e8 * second, 4e9 * second):
            moments = coarsest(values.astype(f"M8[{unit}]"))
            return Times(moments, moments, "Unix time, in UTC")
    words = re.findall(r"[^\W_]+", str(name))  # "Order date" promises dates, and not merely times
    if "date" in map(time_role, words) and _within(values, 10_000, 80_000):
        moments = coarsest(_SPREADSHEET_EPOCH + np.round(values * 86_400.0).astype("m8[s]"))
        return Times(moments, moments, "spreadsheet serial numbers")
    return Times(values, values)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= values[0] < high and low <= values.min() and values.max() < high)


def _packed(values: np.ndarray) -> Times | None:
    """Dates written as the integers yyyymm or yyyymmdd, perhaps with hour, minute and second."""
    with suppress(NotADateError):
        for unit in (100, 100**2, 100**3):
            if _within(values, 1900_00_00 * unit, 2200_00_00 * unit):
                digits = (values.astype(np.int64) * (100**3 // unit)).tolist()
                return parse_dates([f"{x // 100**3} {x % 100**3:06}" for x in digits])
        if _within(values, 1800_00_00, 2200_00_00):
            days = values.astype(np.int64)
            return calendar(days // 10_000, days // 100 % 100, days % 100)
        if _within(values, 1800_00, 2200_00):
            return calendar(*np.divmod(values.astype(np.int64), 100))
    return None
