"""`bridge_norms` in one read of a short panel and two of a long one; see ``bridge.cu``."""

from functools import partial

import cupy

from cpbackend.backend.kernels.cuda.launch import (
    ENOUGH_BLOCKS,
    THREADS,
    launch,
    pieces,
    power_of_two,
)
from cpbackend.backend.types import Array

#: The rows of a thread, as in ``bridge.cu``.
_RUN = 16
#: A warp reads this many values at once, so a tile is no narrower unless the panel is.
_WARP = 32
#: A block sums at least this many columns, so that its float64 sums are small beside its input.
_LEAST_SPAN = 64
#: The totals in a sector of memory, which is the least that is read.
_SECTOR = 4

_launch = partial(launch, "bridge.cu")


def bridge_norms(panels: Array) -> Array:
    *batch, n, d = panels.shape
    Y = panels.reshape(-1, n, d)
    width = _width(n, d, _WARP)
    stretches = pieces(n, THREADS // width * _RUN)
    tiles = len(Y) * stretches * pieces(d, width)
    starts = None
    if stretches > 1:
        starts, across = cupy.empty((len(Y), stretches + 1, d)), _width(stretches, d, _SECTOR)
        _launch("stretch_totals", tiles, Y, width, starts)
        _launch("stretch_starts", len(Y) * pieces(d, across), Y, across, stretches, starts)
    span = width * max(tiles // ENOUGH_BLOCKS, pieces(_LEAST_SPAN, width))
    spans = pieces(d, span)
    norms = cupy.empty((len(Y), spans, n))
    _launch("span_norms", len(Y) * stretches * spans, Y, width, span, starts, norms)
    return (norms.sum(axis=1) if spans > 1 else norms).reshape(*batch, n)


def _width(rows: int, columns: int, least: int) -> int:
    """The columns that a block's threads cover: more than ``least`` if the rows are few."""
    return min(power_of_two(columns), max(least, THREADS // power_of_two(pieces(rows, _RUN))))
