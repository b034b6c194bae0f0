"""The time of each row, in usual steps, from the input's labels."""

from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np

from cpbackend.inputs.labelled import Labels

_DAY, _YEAR = 86_400.0, 365.25 * 86_400
#: The calendar's cycles, in seconds: an hour, a day, a week and a year.
_CYCLES = (3600.0, _DAY, 7 * _DAY, _YEAR)
#: Months differ by 10% in length, and a change of the clocks moves a day by 4%.
_NEARLY_WHOLE = 0.12
#: Rows are uneven if one lies this share of the whole span from where even rows would put it.
_UNEVEN = 0.05


class Clock(NamedTuple):
    ticks: np.ndarray  #: rising from 0; the row numbers unless the labels say otherwise
    periods: tuple[float, ...] = ()  #: the calendar's cycles, in steps
    shifts: np.ndarray | None = None  #: the steps by which the clocks have been put forward

    @property
    def local(self) -> np.ndarray:
        """The ticks on the wall clock, which seasons follow. They may skip, or go back."""
        return self.ticks if self.shifts is None else self.ticks + self.shifts

    def at(self, rows: np.ndarray) -> "Clock":
        shifts = None if self.shifts is None else self.shifts[rows] - self.shifts[rows[0]]
        return Clock(self.ticks[rows] - self.ticks[rows[0]], self.periods, shifts)

    @property
    def is_uneven(self) -> bool:
        even = np.linspace(0, self.ticks[-1], len(self.ticks))
        return bool(np.abs(self.ticks - even).max() > max(_UNEVEN * self.ticks[-1], 2))


def read_clock(times: Labels | None, n: int) -> Clock:
    """The clock of dates or numbers that rise. Any other labels leave the rows evenly spaced."""
    rows = Clock(np.arange(n, dtype=float))
    labels = None if times is None else _plain(times.array)
    if times is None or labels is None:
        return rows
    is_dated = labels.dtype.kind in "Mm"
    if labels.dtype.kind == "M" and np.can_cast(labels.dtype, "M8[D]"):
        labels = labels.astype("M8[D]")
    steps = np.diff(labels) / np.timedelta64(1, "s") if is_dated else np.diff(labels.astype(float))
    if not (np.isfinite(steps) & (steps > 0)).all():
        return rows
    usual = float(np.quantile(steps, 0.5, method="lower"))
    offsets = _offsets(times.array)
    if labels.dtype.kind == "M" and usual == _DAY:
        days = (labels + offsets.astype("m8[s]")).astype("M8[D]")
        if np.is_busday(days).all():
            ticks = np.busday_count(days[0], days).astype(float)
            return Clock(ticks, (5.0, 5 * _YEAR / _CYCLES[2]))
    counts = steps / usual
    if (np.abs(counts - counts.round()) <= _NEARLY_WHOLE * counts.round()).all():
        counts = (steps / steps[counts.round() == 1].mean()).round()
    ticks = np.concat([[0], np.cumsum(counts)])
    if not is_dated:
        return Clock(ticks)
    periods = np.array(_CYCLES) / (steps.sum() / ticks[-1])
    periods = np.where(np.abs(periods - periods.round()) < 0.05, periods.round(), periods)
    shifts = (offsets - offsets[0]) / usual
    # An hour more or less in a long step has been rounded away.
    is_shifted = np.abs(shifts).max() > _NEARLY_WHOLE
    return Clock(ticks, tuple(periods[periods >= 2].tolist()), shifts if is_shifted else None)


def _offsets(labels: np.ndarray) -> np.ndarray:
    """The seconds by which each label's wall clock is ahead of UTC; one zero if none has a zone."""
    if getattr(labels[0], "tzinfo", None) is None:
        return np.zeros(1)
    offsets = (label.utcoffset() if isinstance(label, datetime) else None for label in labels)
    return np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])


def _plain(labels: np.ndarray) -> np.ndarray | None:
    """The labels as NumPy's times or numbers, if they are such."""
    if labels.dtype.kind in "Mmiuf":
        return labels
    if all(isinstance(label, date | np.datetime64) and label == label for label in labels):
        return np.array([np.datetime64(_naive(label)) for label in labels])
    if all(isinstance(label, int | float | np.integer | np.floating) for label in labels):
        return labels.astype(float)
    return None


def _naive(moment: date | np.datetime64) -> date | np.datetime64:
    if isinstance(moment, datetime) and moment.tzinfo is not None:
        return moment.astimezone(UTC).replace(tzinfo=None)
    return moment
