"""A panel whose series are worked on apart: in memory, or a few at a time on Dask's workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cpbackend.backend import UNKNOWN_WIDTH, gathered, is_array, to_numpy
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.frames import from_frame
from cpbackend.inputs.gate import Panel
from cpbackend.inputs.labelled import Cells

R = TypeVar("R")

#: For each value, a copy, and two copies of a result that holds a statistic and three spectra.
_FLOATS_HELD = 9
#: Past this many values, a result for each of a cube's values would amount to gathering the cube.
_LEAN_VALUES = 2**22


def unbatched(Y: Any) -> Any:
    """``Y`` such that every cell of a cube is a series, whatever the order of its dimensions."""
    return Y if is_array(Y) else from_frame(Y, "Y", batch=False) or Y


def is_on_workers(panel: Panel) -> bool:
    return hasattr(panel.values, "map_series")


def is_lean(panel: Panel) -> bool:
    """Whether the result must leave out whatever has an entry for every value."""
    is_cube = is_on_workers(panel) and isinstance(panel.names, Cells)
    return is_cube and panel.n * panel.d > _LEAN_VALUES


def in_reach(panel: Panel) -> Panel:
    """The panel in the host's memory with its values checked, unless it is on workers."""
    if panel.d != UNKNOWN_WIDTH and not is_lean(panel):
        require_memory(
            _FLOATS_HELD * to_numpy(panel.prototype[:1, ...]).itemsize * panel.n * panel.d,
            f"detect_each on {panel.n:,} x {panel.d:,} values",
            "Pass some of the series at a time.",
        )
    if is_on_workers(panel):
        return panel
    values = to_numpy(gathered(panel.values))
    if panel.names is not None and len(panel.names) != values.shape[1]:
        raise ValueError(f"Y has {len(panel.names)} names for {values.shape[1]} series.")
    panel = replace(panel, values=values, prototype=values, d=values.shape[1])
    panel.check()
    return panel


def map_series(
    work: Callable[[Panel], R], panel: Panel, columns: np.ndarray | None
) -> tuple[list[R], np.ndarray | None]:
    """``work`` on parts of a panel `in_reach` or of some ``columns``, and the series' order."""
    if not is_on_workers(panel):
        return [work(panel if columns is None else _holding(panel, panel.values[:, columns]))], None
    bare = replace(panel, values=None, prototype=None, names=None)
    try:
        parts = list(filter(None, panel.values.map_series(partial(_part, work, bare, columns))))
    except ValueError:
        panel.check()  # which knows where in the whole a bad value is
        raise
    return [found for _, found in parts], np.argsort(np.concat([own for own, _ in parts]))


def _part(work: Any, panel: Panel, wanted: Any, columns: np.ndarray, values: np.ndarray) -> Any:
    kept = slice(None) if wanted is None else np.isin(columns, wanted)
    if (panel := _holding(panel, values[:, kept])).d == 0:
        return None
    panel.check()
    return columns[kept], work(panel)


def _holding(panel: Panel, values: np.ndarray) -> Panel:
    return replace(panel, values=values, prototype=values, d=values.shape[1], names=None)
