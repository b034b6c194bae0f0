"""Whether a table is long, and which dimension of a cube is its time.

Files, frames, xarray objects and streams are all judged here.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from itertools import combinations
from typing import Any

import numpy as np

from cpbackend.inputs.time_axis import (
    HINTS,
    LEADING,
    Column,
    are_years,
    first_repeat,
    is_temporal,
    mentions_time,
    part_numbers,
    rises,
    time_role,
)

#: Names for what tells the series apart, which is never their time.
_SERIES = re.compile(r"(?i)(\w+_)?id|firm|entity|series|site|station|lat(itude)?|lon(gitude)?")
#: Fewer rows could count up, or pair two columns off, by chance.
MIN_ROWS = 6


def crossed_time(
    names: Sequence[Any], column: Column, other: Collection[int], levels: int = 0
) -> tuple[int, ...]:
    """The time of a long table that has no dates, or both candidates if they cannot be told apart.

    Times and series cross: most pairs of them occur, and none twice. The first columns may be the
    ``levels`` of an index, which never cross by chance.
    """
    leading, rows = range(min(len(names), LEADING)), len(column(0))
    hinted = [j for j in leading if mentions_time(names[j])]
    keyed = [j for j in leading if _SERIES.fullmatch(str(names[j]))]
    could_be_long = hinted or keyed or levels > 1 or (other and len(names) <= LEADING)
    if rows < MIN_ROWS or len(names) < 3 or not could_be_long:
        return ()
    codes = [codes_of(column(j)) for j in leading]
    counts = [own.max() + 1 for own in codes]
    for i, j in combinations(leading, 2):
        if min(counts[i], counts[j]) < 2 or not rows <= counts[i] * counts[j] <= 2 * rows:
            continue
        if 2 * max(counts[i], counts[j]) > rows:  # a measurement beside a remark
            continue
        if first_repeat(codes[i] * counts[j] + codes[j]):
            continue
        times = [k for k in (i, j) if k in hinted]
        times = times or [k for k in (i, j) if k not in other and k not in keyed]
        if len(times) == 1 or i in other or i in hinted or j < levels:
            return tuple(times) if len(times) == 1 else (i, j)
    # Several columns may name the series. A count of steps then stays, goes on or starts again.
    for j in (j for j in hinted if j not in other and str(names[j]).lower() in HINTS):
        steps = np.diff(column(j))
        if MIN_ROWS <= counts[j] <= rows / 2 and np.isin(steps, (0, 1, 1 - counts[j])).all():
            return (j,)
    return ()


def codes_of(values: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct value."""
    values = values.astype(str) if values.dtype == object else values
    return np.unique(values, return_inverse=True)[1]


def time_dimension(
    sizes: Mapping[Any, int], coords: Mapping[Any, tuple[Any, np.ndarray]], usual: Any, name: str
) -> tuple[Any, Any]:
    """The dimension of time, and the name that tells so: its own, a coordinate's, or None.

    ``coords`` has the dimension and the values of each coordinate. Dates outrank a name for time,
    and that outranks durations and a name that mentions time. Failing all, it is the ``usual`` one.
    """

    def rank(key: Any, dim: Any) -> tuple[bool, ...]:
        values, role = coords[key][1] if key in coords else np.zeros(1), time_role(key)
        timed, span = is_temporal(values), isinstance(values[0], np.timedelta64 | timedelta)
        if key != dim and role not in ("date", "time"):  # it may be the day that each site opened
            return False, False, False, timed and values.dtype != object and rises(values)
        return timed and not span, key == "time", bool(role), timed or mentions_time(key)

    dims = [dim for dim in sizes if sizes[dim] > 1 or dim == usual] or list(sizes)
    keys = {dim: [dim, *(key for key in coords if coords[key][0] == dim)] for dim in dims}
    best = {dim: max(rank(key, dim) for key in keys[dim]) for dim in dims}
    tied = [dim for dim in dims if best[dim] == max(best.values())]
    if len(tied) == 1 and any(best[time := tied[0]]):
        told = [key for key in keys[time] if key in coords and any(rank(key, time))]
        return time, time if time in told else max(told, key=lambda k: rank(k, time), default=time)
    is_place = _SERIES.fullmatch(str(usual)) or (len(sizes) > 2 and usual in ("x", "y", "z"))
    if len(sizes) == 1 or not (usual is None or is_place or any(best[tied[0]])):
        return usual, None
    likeliest = next((dim for dim in tied if not _SERIES.fullmatch(str(dim))), tied[0])
    raise ValueError(
        f"Any of the dimensions {tuple(tied)} of {name} could be its time. Call that one 'time', "
        f"as in {name}.rename({{{likeliest!r}: 'time'}})."
    )


def series_levels(
    names: Sequence[Any], column: Column, time: Sequence[int], name: str
) -> list[int]:
    """The levels of an index that name the series, and are no part of the ``time``."""
    keys = [j for j in range(len(names)) if j not in time and not mentions_time(names[j])]
    for j in keys:
        is_vague = len(str(names[j])) <= 3 and not _SERIES.fullmatch(str(names[j]))
        if is_vague and j > time[0] and are_years(column(time[0])):
            parts = {4: "quarter", 12: "month", 52: "week", 53: "week"}
            if part := parts.get(part_numbers(column(j)).max()):
                named = (
                    [{time[0]: "year", j: word}.get(k, x) for k, x in enumerate(names)]
                    for word in (part, "id")
                )
                calls = " or ".join(f"{name}.rename_axis({levels})" for levels in named)
                raise ValueError(
                    f"Level {j} of the index of {name} could divide the year or number the series. "
                    f"Name it, as in {calls}."
                )
    return keys
