"""From the values in a file to those that a method needs: transformed, and with gaps dealt with."""

import numpy as np

from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.source import Report, counted

TRANSFORMS = {"diff": "differences", "log": "logarithms", "log-return": "log returns"}
GAPS = ("skip", "interpolate", "drop-panels", "drop-rows", "error")


def transformed(panel: LabelledPanel, transform: str | None, report: Report) -> LabelledPanel:
    """A difference takes the label of the later of its two times."""
    if transform is None:
        return panel
    checked = as_panel(panel)
    values, times = checked.values, panel.times
    if transform != "diff":
        if (bad := values <= 0).any():
            row, column = map(int, np.argwhere(bad)[0])
            raise ValueError(
                f"--transform {transform} needs positive values, but the one at "
                f"{checked.place((row, column))} is {values[row, column]:g}. Use --transform diff, "
                "or leave the panel out with --exclude NAME."
            )
        values = np.log(values)
    if transform != "log":
        values, times = np.diff(values, axis=0), _times(panel)[1:]
    report(f"Took {TRANSFORMS[transform]}.")
    return LabelledPanel(values, times, panel.names)


def without_gaps(panel: LabelledPanel, how: str, report: Report) -> tuple[LabelledPanel, int]:
    """The panel with its missing values treated as ``how`` says, and their number."""
    values = panel.values
    gaps = np.isnan(values)
    if not (count := int(np.count_nonzero(gaps))):
        return panel, 0
    found = f"{counted(count, 'missing value')} ({_percent(count / gaps.size)})"
    if how == "error":
        first = as_panel(panel).place(tuple(map(int, np.argwhere(gaps)[0])))
        raise ValueError(f"There are {found}, the first at {first}. See --missing.")
    if how == "skip":
        report(f"Found {found}, and used the observed values.")
        return panel, count
    rows, columns = np.ones(len(values), bool), ~gaps.all(axis=0)
    if how == "interpolate":
        values = _interpolated(values, gaps)
        done = "filled them by straight lines, and with the nearest value at the ends"
    elif how == "drop-rows":
        rows, columns = ~gaps.any(axis=1), np.ones_like(columns)
        done = f"dropped the {counted(int((~rows).sum()), 'row')} with any"
    else:
        columns = ~gaps.any(axis=0)
        done = f"dropped the {counted(int((~columns).sum()), 'panel')} with any"
    if not (rows.any() and columns.any()):
        raise ValueError(f"--missing {how} leaves no data, given {found}.")
    report(f"Found {found}, and {done}. See --missing.")
    names = np.arange(len(columns)) if panel.names is None else np.array(panel.names, object)
    times = panel.times if rows.all() else _times(panel)[rows]
    return LabelledPanel(values[np.ix_(rows, columns)], times, names[columns].tolist()), count


def _percent(share: float) -> str:
    """Two digits, but never 100% of what is less than all."""
    if 0.99 < share < 1:
        return "over 99%"
    return np.format_float_positional(100 * share, precision=2, fractional=False, trim="-") + "%"


def _times(panel: LabelledPanel) -> np.ndarray:
    """Rows with no label go by their number, so that they can be found once some are gone."""
    return np.arange(len(panel.values)) if panel.times is None else np.asarray(panel.times)


def _interpolated(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    filled, rows = values.copy(), np.arange(len(values))
    for j in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        seen = ~gaps[:, j]
        filled[~seen, j] = np.interp(rows[~seen], rows[seen], values[seen, j])
    return filled
