"""Missing values: numbers that stand for them, and panels and times that have nothing else."""

import re

import numpy as np

from cpbackend.inputs.dates import Times
from cpbackend.io.numbers import number_codes
from cpbackend.io.options import Options
from cpbackend.io.roles import Grid
from cpbackend.io.source import Report, counted, listed

#: Numbers that loggers and old formats write for "missing". The first kind is seldom anything else.
_CODES = re.compile(r"(-999+(\.9+)?|-99\.99)|-?(9*0?\.?99+|99+\.9|3276[78]|65535)|-(\d)\4*0*")


def without_codes(grid: Grid, options: Options, report: Report) -> Grid:
    """NaN for the numbers that the user says mean "missing", and a word on any that may."""
    values = grid.values
    if codes := number_codes(options.na):
        stored = np.array(codes, np.promote_types(values.dtype, np.float32))
        values = np.where(np.isin(values, stored), np.nan, values)
    # A code that recurs is in any large sample, which spares a pass over the rest.
    some = values[:: len(values) // 10_000 + 1, :: values.shape[1] // 200 + 1]
    ends = [(column, pick.reduce(column)) for column in some.T for pick in (np.fmin, np.fmax)]
    found = set()
    for column, end in (*ends, (some[:0, 0], np.fmin.reduce(values, axis=None))):
        code = _CODES.fullmatch(str(end).removesuffix(".0"))
        if code and (code[1] or _stands_apart(column, end)):
            found.add(code[0])
    for text in sorted(found):
        report(f"The value {text} may stand for missing. If it does, pass na={text}.")
    return grid._replace(values=values)


def _stands_apart(column: np.ndarray, code: float) -> bool:
    """Whether a value recurs, and lies further from the others than they do from each other."""
    rest = column[np.isfinite(column) & (column != code)].astype(float)
    telling = np.count_nonzero(column == code) > 1 and len(np.unique(rest)) > 2
    return bool(telling and np.abs(rest - code).min() > np.ptp(rest))


def without_empty(grid: Grid, period: slice, report: Report, *, keep_panels: bool) -> Grid:
    """The rows of a period, less panels that have no value and times at its ends that have none."""
    values, names, times = grid.values[period], grid.names, grid.times
    size = values.size
    if times is None and period.start:
        times = Times(np.arange(len(grid.values)), None)
    times = times and times.take(period)
    # A panel with a value at the first time is not empty, which spares a pass over the rest.
    suspects = np.flatnonzero(np.isnan(values[0]))
    empty = suspects[np.isnan(values[:, suspects]).all(axis=0)]
    if len(empty) == values.shape[1]:
        raise ValueError("Every value is missing.")
    if len(empty) and not keep_panels:
        every = np.array(names or list(map(str, range(values.shape[1]))), object)
        report(f"Left out {counted(len(empty), 'panel')} with no values: {listed(every[empty])}.")
        values, names = np.delete(values, empty, axis=1), np.delete(every, empty).tolist()
    if times is not None and np.isnan(values[[0, -1]]).all(axis=1).any():
        filled = np.flatnonzero(~np.isnan(values).all(axis=1))
        kept = slice(filled[0], filled[-1] + 1)
        gone = counted(len(values) - len(values[kept]), "time")
        report(f"Left out {gone} with no values at the start or end.")
        values, times = values[kept], times.take(kept)
    if dropped := size - values.size:
        total = counted(dropped + int(np.isnan(values).sum()), "missing value")
        report(f"That removed {dropped:,} of {total}.")
    return grid._replace(values=values, times=times, names=names)
