"""The gate for new rows: their shape, their names, their values and their times."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from cpbackend.backend import namespace, record, replaced, static
from cpbackend.inputs.clock import Clock
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.labelled import LabelledPanel, Labels
from cpbackend.inputs.time_axis import holds_dates, read_times

_DAY = 86_400.0


def arrived(rows: Any, d: int, names: Labels | None, *, gaps: bool) -> tuple[Any, Labels | None]:
    """One row or many as checked values, ``(n, d)``, in the history's order; and their labels."""
    is_plain_row = type(rows) is np.ndarray and rows.shape == (d,) and rows.dtype == float
    if is_plain_row and np.count_nonzero(np.isfinite(rows)) == d:  # most calls
        return rows[None], None
    rows = _with_time_axis(rows, d, names)
    if (len(rows) if isinstance(rows, list) else getattr(rows, "shape", (1,))[0]) == 0:
        return np.empty((0, d)), None
    panel = as_panel(rows, name="rows", min_rows=1, gaps=gaps)
    xp = namespace(panel.values)
    if panel.is_1d and d > 1 and panel.times is None:
        panel = Panel(panel.values.T, panel.prototype, (), 1, panel.n, "rows", gaps=gaps)
    values = panel.values
    if names is not None and panel.names is not None and not panel.is_1d and panel.names != names:
        for these, others, fault in ((names, panel.names, "lacks"), (panel.names, names, "has")):
            if odd := [x for x in these.array.tolist() if len(others.places(x)) != 1]:
                raise ValueError(
                    f"rows {fault} the series {odd[0]!r}, unlike the history, or repeats a name. "
                    "Pass each series of the history once, with NaN where it has no value."
                )
        values = xp.stack([values[:, panel.names.places(x)[0]] for x in names.array], axis=1)
    if panel.batch or panel.d != d:
        raise ValueError(
            f"rows must have the shape ({d},) or (n, {d}), like the history, not "
            f"{(*panel.batch, panel.n, panel.d)}."
        )
    if xp.any(xp.isinf(values) if gaps else ~xp.isfinite(values)):
        panel.check()
    return values, panel.times


def _with_time_axis(rows: Any, d: int, names: Labels | None) -> Any:
    """A number, or a row whose values have names, as a block of one row. Others as they are."""
    if isinstance(rows, int | float) or getattr(rows, "ndim", None) == 0:
        return np.reshape(float(rows), 1)
    if hasattr(rows, "_asdict") and names is not None and any(map(names.places, rows._fields)):
        rows = rows._asdict()
    if isinstance(rows, Mapping) and not hasattr(rows, "data_vars"):
        if np.ndim(next(iter(rows.values()), 0)):
            raise ValueError("A dict is one row, of numbers. Pass several rows as a data frame.")
        return LabelledPanel([list(rows.values())], names=list(rows))
    # A pandas Series is a row, unless it is a stretch of a monitor's only series.
    if hasattr(rows, "iloc") and rows.ndim == 1 and (d > 1 or Labels(rows.index) == names):
        times = None if rows.name is None else [rows.name]
        return LabelledPanel(rows.to_numpy(object, na_value=np.nan)[None], times, rows.index)
    return rows


@record
class Pace:
    """Carries on the history's `Clock`."""

    is_dated: bool = static(default=True)
    step: float | None = static(default=None)  #: the usual one; None if each row is a step
    is_whole: bool = static(default=True)  #: whether the history came in whole steps
    weekdays: bool = static(default=False)  #: whether time stands still at weekends
    last: tuple[float, ...] | None = static(default=None)  #: the latest of `_moments`
    since: int = static(default=0)  #: the rows without a time that have followed it

    def is_new(self, times: Labels) -> np.ndarray | None:
        """Which of the ``times`` are later than any so far, if they tell."""
        moments = _moments(times, self.is_dated)
        return None if moments is None or self.last is None else moments[0] > self.last[0]

    def after(self, times: Labels | None, n: int) -> tuple["Pace", np.ndarray]:
        """The pace after n more rows, and the steps from each row to the one before."""
        moments = None if times is None else _moments(times, self.is_dated)
        if times is None or moments is None:
            if times is not None and self.step is not None:
                raise ValueError(f"rows has the time {times[0]!r}, unlike those of the history.")
            return self if self.last is None else replaced(self, since=self.since + n), np.ones(n)
        absolute, wall = np.c_[self.last or (-np.inf, 0), moments]
        if not (is_later := np.diff(absolute) > 0).all():
            raise ValueError(
                f"Time must go forward, but {times[int(is_later.argmin())]} is not later than the "
                "row before it. Pass only new rows, oldest first."
            )
        steps = np.ones(n)
        if self.step is not None:
            days = (wall // _DAY).astype("M8[D]")
            steps = np.busday_count(days[:-1], days[1:]) if self.weekdays else np.diff(wall)
            steps = steps / self.step
            steps = np.where(self.is_whole & (np.abs(steps) > 0.5), steps.round(), steps)
            steps[0] -= self.since
        return replaced(self, last=tuple(moments[:, -1].tolist()), since=0), steps


def pace_of(times: Labels | None, clock: Clock) -> Pace:
    is_dated = times is None or _moments(times, False) is None
    moments = None if times is None else _moments(times, is_dated)
    if times is None or moments is None or not (np.diff(moments[0]) > 0).all():
        return Pace()
    step, last = float(np.ptp(moments[1]) / clock.local[-1]), tuple(moments[:, -1].tolist())
    if isinstance(times[0], str) or hasattr(times[0], "start_time"):  # which a clock does not read
        return Pace(last=last)
    weekdays = clock.periods[:1] == (5.0,) and bool(np.median(np.diff(moments[1])) == _DAY)
    is_whole = bool((clock.ticks % 1 == 0).all())
    return Pace(is_dated, 1.0 if weekdays else step, is_whole, weekdays, last)


def _moments(times: Labels, is_dated: bool) -> np.ndarray | None:
    """Dates in seconds, in UTC and on the wall clock, or numbers twice: ``(2, n)``. Else None."""
    labels, first = times.array, times[0]
    if isinstance(first, np.timedelta64) or not is_dated:
        is_number = isinstance(first, int | float | np.timedelta64) and not is_dated
        unit = np.timedelta64(1, "s") if isinstance(first, np.timedelta64) else 1
        return np.array([labels / unit] * 2, float) if is_number else None
    if isinstance(first, str) and holds_dates(labels):
        try:
            labels = np.asarray(read_times(["time"], [labels], None).keys)
        except ValueError:  # such as 01/02/2024 alone
            return None
    elif isinstance(first, datetime) and first.tzinfo is not None:
        return np.array([(x.timestamp(), x.replace(tzinfo=UTC).timestamp()) for x in labels]).T
    elif hasattr(first, "start_time"):
        labels = np.array([x.start_time for x in labels])
    elif not isinstance(first, date | np.datetime64):
        return None
    return np.array(
        [(labels.astype("M8[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")] * 2
    )
