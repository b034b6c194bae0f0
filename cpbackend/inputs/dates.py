"""Dates as people write them, a column at a time.

A column has few *shapes*, such as ``00/00/0000``. Each shape is matched once, and the digits of
all its rows are then read by position, so a million dates cost a few array operations.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
#: The lengths of period that a date may be written in.
FREQUENCIES = ("annual", "half-yearly", "quarterly", "monthly", "weekly", "daily")
_PERIODS = ("year", "H", "Q", "month", "W", "day")

_DAY = np.timedelta64(1, "D")


class Times(NamedTuple):
    """The time of each row."""

    labels: np.ndarray
    #: What orders the rows: ``datetime64`` in units of one period, numbers, or None for plain text.
    keys: np.ndarray | None
    remark: str = ""  #: a choice made in reading them, which the user should hear of

    def take(self, rows: np.ndarray | slice) -> "Times":
        return Times(self.labels[rows], None if self.keys is None else self.keys[rows])


class NotADateError(ValueError):
    def __init__(self, row: int) -> None:
        super().__init__(f"Row {row} holds no date, or one unlike the others.")
        self.row = row


class AmbiguousDatesError(ValueError):
    """The dates read equally well with the day first and with the month first."""


_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
#: The number of each month by its names and their abbreviations.
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}

_PARTS = {
    "Y": "(?P<year>0000)",
    "y": "(?P<year>0000|00)",
    "m": "(?P<month>00?)",
    "d": "(?P<day>00?)(?:st|nd|rd|th)?",
    "name": rf"(?P<name>{'|'.join(MONTHS)})\.?",
    "gap": "[-/., ]*(?:de )?",
    "weekday": r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?",
    "clock": r"(?:(?:t|,? +|_)(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)"
    r"(?:[.,](?P<fraction>0{1,9})0*)?)? ?(?P<noon>[ap]m)? ?"
    r"\(?(?:(?P<summer>[a-z]{1,2}dt|[cemw]est|bst)|z|utc|[a-z]{2,3}t(?:/[a-z]{2,3}t)?)?\)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)?)?)?",
}
_FORMS = [
    (period, re.compile(form.format(**_PARTS) + r"(?: ?(?:\*+|\(?[pre]\)?))?"))  # "provisional"
    for period, form in (
        ("day", "{weekday}{Y}(?:[-/年]|[.] ?){m}(?:[-/月]|[.] ?){d}[日.]?{clock}"),
        ("day", "{weekday}(?P<a>00?)(?P<mark>[-/.]) ?(?P<b>00?)[-/.] ?{y}{clock}"),
        ("day", "{weekday}{d}{gap}{name}{gap}{y}{clock}"),
        ("day", "{weekday}{name}{gap}{d}[-/, ]+{y}{clock}"),
        ("day", "{weekday}{name}{gap}{d}{clock} +{Y}"),
        ("day", "{Y}{gap}{name}{gap}{d}{clock}"),
        ("day", "{Y}m(?P<month>00)d(?P<day>00)"),
        ("day", "{Y}(?P<month>00)(?P<day>00)[t ](?P<hour>00):?(?P<minute>00):?(?P<second>00)?z?"),
        ("month", "{Y}(?:[-/年]|[- ]?m){m}月?"),
        ("month", "(?P<month>00?(?=[-/])|00)[-/.]{Y}"),
        ("month", "{name}{gap}'?{y}"),
        ("month", "{Y}{gap}{name}"),
        ("Q", "{Y}[-/.:_ ]*(?:q|t|qtr ?|quarter )0?(?P<part>0)"),
        ("Q", "(?:q|t|quarter )(?P<part>0)[-/.,' ]*{y}"),
        ("Q", "(?P<part>0)(?:q|t|(?:st|nd|rd|th|[.]) (?:quarter|quartal))[-/ ]*{y}"),
        ("H", "{Y}[- ]?[hs](?P<part>0)"),
        ("H", "[hs](?P<part>0)[- ]{Y}"),
        ("W", "{Y}[- ]?w(?P<part>00?)"),
        ("year", r"(?:x|y|yr|fy ?|year[ _]?)?{Y}(?:\.0| \[yr0000\]|年|[-/–]0000)?"),
    )
]
_LONGEST = 72
#: What stands between the start of an interval and its end.
_UNTIL = re.compile(r" (?:-|–|to) |/(?=0000-)")
_DIGITS = str.maketrans("123456789", "0" * 9)

Fields = dict[str, np.ndarray]


def is_date(text: str) -> bool:
    """Whether ``text`` is written like a date or a period, a bare year included."""
    text = text.strip()
    found = _form(text.translate(_DIGITS)) if len(text) <= _LONGEST else None
    if found is None:
        return False
    year = text[slice(*found[1].span("year"))]
    return len(year) == 2 or "1500" <= year <= "2200" or (found[0] == "day" and year > "1000")


def frequency_of(text: str) -> str:
    """One of `FREQUENCIES` for a date, even as yyyymm or yyyymmdd, and "" for any other text."""
    text = re.sub(r"^(\d{4})(0[1-9]|1[0-2])(\d\d)?$", r"\1-\2-\3", text.strip()).rstrip("-")
    found = _form(text.translate(_DIGITS)) if is_date(text) else None
    return FREQUENCIES[_PERIODS.index(found[0])] if found else ""


def parse_dates(texts: Sequence[str] | np.ndarray, order: str | None = None) -> Times:
    """Read dates, or periods of one length. ``order`` settles dates such as 01/02/2024."""
    period, fields, dotted = _read_fields(texts)
    if "a" in fields:
        return _settle_order(fields, order, dotted, str(texts[int(np.argmax(fields["a"]))]))
    year = _full_years(fields["year"])
    if period == "day":
        return _moments(fields, year, fields["month"], fields["day"])
    if period == "year":
        return years(year)
    if period != "month":
        return parts_of_years(year, fields["part"], period)
    if np.ptp(year) > 0 and np.array_equal(fields["month"], (year + 1) % 100):  # 2019/20
        return Times(np.asarray(texts, dtype=object), years(year).keys)
    return calendar(year, fields["month"])


def years(year: np.ndarray) -> Times:
    return Times(year, (year - 1970).astype("M8[Y]"))


def calendar(year: np.ndarray, month: np.ndarray, day: np.ndarray | None = None) -> Times:
    """Months, or days, from their numbers."""
    _require((month >= 1) & (month <= 12))
    keys = months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    if day is not None:
        keys = months.astype("M8[D]") + (day - 1) * _DAY
        _require(keys.astype("M8[M]") == months)
    return Times(keys, keys)


def parts_of_years(year: np.ndarray, part: np.ndarray, letter: str) -> Times:
    """Halves ("H"), quarters ("Q") or ISO weeks ("W"), labelled like 2024Q1."""
    count = {"H": 2, "Q": 4, "W": 53}[letter]
    _require((part >= 1) & (part <= count))
    if letter == "W":
        fourth = (year - 1970).astype("M8[Y]").astype("M8[D]") + 3 * _DAY  # always in week 1
        keys = fourth + (7 * (part - 1) - (fourth.astype(np.int64) + 3) % 7) * _DAY
        suffix = np.strings.add("-W", np.strings.zfill(part.astype(str), 2))
    else:
        keys = ((year - 1970) * count + part - 1).astype(f"M8[{12 // count}M]")
        suffix = np.strings.add(letter, part.astype("U1"))
    return Times(np.strings.add(year.astype("U4"), suffix), keys)


def coarsest(moments: np.ndarray) -> np.ndarray:
    """``datetime64`` values in days, seconds or milliseconds, if that loses nothing."""
    for unit in ("M8[D]", "M8[s]", "M8[ms]"):
        if np.can_cast(moments.dtype, unit):
            break
        if all(np.array_equal(x.astype(unit), x, equal_nan=True) for x in (moments[:9], moments)):
            return moments.astype(unit)
    return moments


@lru_cache(maxsize=4096)
def _form(shape: str) -> tuple[str, re.Match[str]] | None:
    shape = re.sub(r"\s", " ", shape.lower())
    for period, pattern in _FORMS:
        if match := pattern.fullmatch(shape):
            return period, match
    ends = [_form(end) for end in _UNTIL.split(shape)] if _UNTIL.search(shape) else []
    return ends[0] if len(ends) == 2 and all(end and end[0] == "day" for end in ends) else None


def _read_fields(texts: Sequence[str] | np.ndarray) -> tuple[str, Fields, bool]:
    """The kind of period, each numeric field by row, and whether points separate the fields."""
    cells = np.array([text.strip()[: _LONGEST + 1] for text in texts], dtype=str)
    codes = cells.view(np.uint32).reshape(len(cells), -1)
    masked = np.where(codes - ord("0") < 10, np.uint32(ord("0")), codes)
    shapes = masked.view(cells.dtype)[:, 0]
    groups: dict[str, list[int]] = defaultdict(list)
    for row, shape in enumerate(shapes[:1] if (masked == masked[0]).all() else shapes.tolist()):
        groups[shape].append(row)

    fields: Fields = defaultdict(lambda: np.zeros(len(cells), np.int64))
    period, dotted = None, False
    for shape, members in groups.items():
        found = _form(shape)
        if found is None or period not in (None, found[0]):
            raise NotADateError(members[0])
        period, match = found
        rows = slice(None) if len(groups) == 1 else np.array(members)
        for field, text in match.groupdict().items():
            if text is None:
                continue
            if field == "mark":
                dotted = text == "."
            elif field == "name":
                fields["month"][rows] = MONTHS[text]
            elif field in ("noon", "sign", "summer"):
                fields[field][rows] = -1 if text in ("am", "-") else 1
            else:
                digits = codes[rows, slice(*match.span(field))] - ord("0")
                places = 9 if field == "fraction" else len(text)
                fields[field][rows] = digits @ 10 ** (places - 1 - np.arange(len(text)))
    return str(period), fields, dotted


def _full_years(year: np.ndarray) -> np.ndarray:
    """Centuries that keep two-digit years together, start them by 2029 and end them by 2059."""
    short = year < 100
    if not short.any():
        return year
    present = np.unique(year[short])
    last = present[np.argmax(np.diff(present, append=present[0] + 100))]
    span = ((last - present) % 100).max()
    end = last + (2000 if last < 60 and last - span < 30 else 1900)
    return np.where(short, end - (last - year) % 100, year)


def _moments(fields: Fields, year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Times:
    days = calendar(year, month, day)
    if "hour" not in fields:
        return days
    hour, minute, second, noon = (fields[name] for name in ("hour", "minute", "second", "noon"))
    _require((hour <= 24) & (minute < 60) & (second <= 60))
    hour = np.where(noon == 0, hour, hour % 12 + 12 * (noon > 0))
    nano = ((hour * 60 + minute) * 60 + second) * 10**9 + fields["fraction"]
    fine = (nano % 1000).any() and year.min() > 1677 and year.max() < 2262  # the range of M8[ns]
    labels = coarsest(days.labels + nano.astype("m8[ns]").astype("m8[ns]" if fine else "m8[us]"))
    # Labels keep the local clock. Offsets only order the hour that repeats when clocks go back.
    offset = fields["sign"] * (fields["zone_hour"] * 60 + fields["zone_minute"])
    offset = np.where(fields["sign"] == 0, 60 * fields["summer"], offset)
    if labels.dtype == "M8[D]" or np.ptp(offset) == 0:
        return Times(labels, labels)
    return Times(labels, labels - (offset - offset.min()).astype("m8[m]"))


def _settle_order(fields: Fields, order: str | None, dotted: bool, example: str) -> Times:
    """Of the orders that give real dates, take the one in which they run on, and evenly."""
    a, b, c = fields["a"], fields["b"], fields["year"]
    arrangements = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    readings, failures = {}, []
    for name in [order] if order else arrangements:
        year, month, day = (
            np.where(fields["month"] > 0, fields[field], guess)  # some rows may be unambiguous
            for field, guess in zip(("year", "month", "day"), arrangements[name], strict=True)
        )
        try:
            readings[name] = _moments(fields, _full_years(year), month, day)
        except NotADateError as error:
            failures.append(error.row)
    if not readings:
        raise NotADateError(max(failures))
    names = list(readings)
    for plausible in (
        lambda name: not (dotted and name == "mdy"),
        lambda name: _runs_on(readings[name].labels),
        lambda name: _is_even(readings[name].labels),
        lambda name: name != "ymd",
        lambda name: "hour" in fields and _is_even(readings[name].labels, "M8[m]"),
    ):
        if len(names) > 1:
            names = [name for name in names if plausible(name)] or names
    chosen = readings[names[0]]
    if not all(np.array_equal(readings[name].labels, chosen.labels) for name in names[1:]):
        raise AmbiguousDatesError(
            f"Dates such as {example!r} could have the day or the month first. "
            'Pass date_order="dmy" or date_order="mdy".'
        )
    return chosen._replace(remark=DATE_ORDERS[names[0]])


def _runs_on(moments: np.ndarray) -> bool:
    steps = np.diff(np.unique(moments, return_index=True)[1])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_even(moments: np.ndarray, unit: str = "M8[D]") -> bool:
    """Whether no step is much longer than the shortest, allowing for long weekends."""
    steps = np.diff(np.unique(moments.astype(unit))).astype(np.int64)
    return len(steps) == 0 or bool(steps.max() <= 5 * steps.min())


def _require(valid: np.ndarray) -> None:
    if not valid.all():
        raise NotADateError(int(np.argmin(valid)))
