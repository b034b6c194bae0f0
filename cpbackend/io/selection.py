"""Picking columns and panels by name, and rows by period."""

from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cpbackend.inputs.dates import NotADateError, Times, parse_dates
from cpbackend.io.options import Options
from cpbackend.io.source import listed
from cpbackend.io.table import Table, tidy


def find_names(table: Table, wanted: Sequence[str], option: str) -> list[int]:
    """The positions of the columns that an option names."""
    if not wanted:
        return []
    return match_names([table.title(j) for j in range(len(table.names))], wanted, option)


def select_names(names: list[str], options: Options) -> list[int]:
    """The positions of the panels that ``columns`` picks and ``exclude`` does not."""
    chosen = list(range(len(names)))
    if options.columns:
        chosen = match_names(names, options.columns, "columns")
    if options.exclude:
        excluded = set(match_names(names, options.exclude, "exclude"))
        chosen = [k for k in chosen if k not in excluded]
        if not chosen:
            raise ValueError("Every panel is excluded. Pass fewer names to exclude=NAME.")
    return chosen


def match_names(names: Sequence[str], wanted: Sequence[str], option: str) -> list[int]:
    """Match each wanted name exactly, or else as a list with commas, or a pattern in any case."""
    exact = {name: position for position, name in enumerate(names)}
    found: list[int] = []
    for entry in map(tidy, wanted):
        if entry in exact:
            found.append(exact[entry])
            continue
        pattern = entry.casefold().replace("[", "[[]")
        matches = [k for k, name in enumerate(names) if fnmatchcase(name.casefold(), pattern)]
        if not matches and "," in entry:
            matches = match_names(names, entry.split(","), option)
        if not matches:
            close = get_close_matches(entry, names[:5000], n=3)
            hint = f"Did you mean {listed(close)}?" if close else f"There are {listed(names)}."
            raise ValueError(f"{option}={entry!r} matches no name in the file. {hint}")
        found += matches
    return list(dict.fromkeys(found))


def select_period(times: Times | None, count: int, options: Options) -> slice:
    """The rows, in time order, from ``start`` to ``end``, both included in full."""
    if times is None:
        times = Times(np.arange(count), np.arange(count))
    low = 0 if options.start is None else _rows_of(times, options.start, "start", options).start
    high = count if options.end is None else _rows_of(times, options.end, "end", options).stop
    if low >= high:
        raise ValueError(
            f"No time lies in the period asked for. The file runs from {times.labels[0]} to "
            f"{times.labels[-1]}; change start=TIME or end=TIME."
        )
    return slice(low, high)


def _rows_of(times: Times, bound: Any, option: str, options: Options) -> slice:
    """The rows that lie within one time, such as the months of "2008"."""
    text, keys = str(bound).strip(), times.keys
    for row in np.flatnonzero(times.labels == text) if times.labels.dtype.kind in "OU" else ():
        return slice(row, row + 1)
    try:
        if keys is None:
            raise NotADateError(0)
        if keys.dtype.kind != "M":
            return slice(keys.searchsorted(float(text)), keys.searchsorted(float(text), "right"))
        period = parse_dates([text], options.date_order).keys
    except ValueError:
        raise ValueError(
            f"{option}={text!r} is not a time like those of the file, such as {times.labels[0]}."
        ) from None
    assert period is not None
    following = (period.astype(np.int64) + 1).astype(period.dtype)
    unit = "M8[ns]" if keys.dtype == period.dtype == "M8[ns]" else "M8[us]"
    return slice(*keys.astype(unit).searchsorted(np.concatenate([period, following]).astype(unit)))
