"""What a result knows of each change, as plain values by column."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.findings import KINDS, Findings
from cpbackend.inputs.arguments import integer


class Mover(NamedTuple):
    """A panel's part in a change."""

    panel: int
    name: Any  #: the panel's number if the input had no names
    jump: float | None  #: its step at the change, in its own units
    contribution: float


def movers(result: Findings, change: int, top: int) -> list[Mover]:
    """The panels that contributed most to one change, largest first."""
    if result.contributions is None:
        raise ValueError(f"{result.method} does not say which panels moved. Use detect.")
    points = to_numpy(result.changepoints).tolist()
    if result.changepoints.ndim > 1:
        raise ValueError("This result is a batch of problems. Read its contributions and jumps.")
    if (change := integer(change, "change")) not in points:
        raise ValueError(f"change must be one of the change points {points}, not {change}.")
    slot = points.index(change)
    shares = to_numpy(result.contributions[slot, :])
    jumps = None if result.jumps is None else to_numpy(result.jumps[slot, :])
    return [
        Mover(j, name_of(result, j), None if jumps is None else float(jumps[j]), float(shares[j]))
        for j in _leaders(shares, integer(top, "top", low=1))
    ]


def name_of(result: Findings, panel: int) -> Any:
    return panel if result._names is None else result._names[panel]


def change_columns(result: Findings, top: int = 3) -> dict[str, list[Any]]:
    """What the method knows of each change, by column. ``top_panels`` holds lists of names.

    The levels and the change of slope are those of the first of them.
    """
    points = to_numpy(result.changepoints)
    used = points > 0

    def by_change(array: Any) -> np.ndarray:
        return to_numpy(array)[used]

    def labels(rows: list[int]) -> list[Any]:
        return [result._time(row) for row in rows]

    name = partial(name_of, result)
    columns: dict[str, list[Any]] = {}
    if points.ndim > 1:
        problems = np.argwhere(used)[:, :-1].tolist()
        columns["problem"] = [p[0] if len(p) == 1 else tuple(p) for p in problems]
    columns["changepoint"] = points[used].tolist()
    columns["label"] = labels(columns["changepoint"])
    ends = {}
    if result.intervals is not None:
        low, high = by_change(result.intervals).T.tolist()
        ends = {"low": low, "high": high, "low_label": labels(low), "high_label": labels(high)}
    if result.coefficients is None:  # a regression's go after the columns that were released
        columns |= ends
    for key, array in (
        ("pvalue", result.pvalues),
        ("statistic", result.statistics),
        ("scale", result.scales),
    ):
        if array is not None:
            columns[key] = by_change(array).tolist()
    columns |= ends
    if result.drivers is not None:
        columns["top_panels"] = [
            [name(i) if i == j else (name(i), name(j)) for i, j in pairs[:top] if i >= 0]
            for pairs in by_change(result.drivers).tolist()
        ]
    elif result.contributions is not None and result.contributions.shape[-1] > 1:
        columns["top_panels"] = [
            [name(panel) for panel in _leaders(shares, top)]
            for shares in by_change(result.contributions)
        ]
    if (kinds := result._used(result._changes.kinds)) is not None:
        leader = by_change(result.contributions).argmax(axis=1)[:, None]
        before, jumps, bends = (
            np.take_along_axis(by_change(x), leader, axis=1)[:, 0]
            for x in (result.levels, result.jumps, result.slope_changes)
        )
        columns["kind"] = [KINDS[kind] for kind in by_change(kinds)]
        columns |= {"before": before.tolist(), "after": (before + jumps).tolist()}
        columns["slope_change"] = bends.tolist()
    if (durations := result.durations) is not None:
        columns["duration"] = by_change(durations).tolist()
    return columns


def turn_rows(result: Findings) -> list[int]:
    return [] if result.turns is None else to_numpy(result.turns).tolist()


def is_gradual(result: Findings) -> bool:
    """Whether any change takes more than a row to settle."""
    return result.durations is not None and bool((to_numpy(result.durations) > 1).any())


def _leaders(shares: np.ndarray, top: int) -> list[int]:
    """The panels with the largest positive shares, largest first."""
    best = np.sort(np.argpartition(-shares, min(top, len(shares)) - 1)[:top])
    return [int(j) for j in best[np.argsort(-shares[best], kind="stable")] if shares[j] > 0]
