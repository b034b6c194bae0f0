"""Convex least-squares regression on equally spaced points.

The fit is a linear spline that bends upwards at each knot. The knots come from the active-set
method of Lawson and Hanson, with many added or dropped at once. They are held as a mask, so no
shape depends on the data, and a step costs O(m log m) for m points.
"""

from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    each_problem,
    full,
    namespace,
    pad,
    prefix_sum,
    while_loop,
    zeros,
)
from cpbackend.backend.small import sequential
from cpbackend.backend.tridiagonal import solve_tridiagonal


class _Spline(NamedTuple):
    fit: Array  #: convex, and straight except at the knots
    bends: Array  #: the rise in its slope at each point
    knots: Array
    settled: Array  #: the knots when the fit was last the best spline on them
    done: Array
    steps: Array


class _Pieces(NamedTuple):
    """The straight pieces between knots. Both ends of the series are knots."""

    starts: Array  #: each knot's position, in order and padded with m: ``(m + 1,)``
    lengths: Array  #: each piece's length, padded with ones
    index: Array  #: each point's piece
    along: Array  #: how far each point is along its piece, from 0 to 1

    def at_knots(self, x: Array) -> Array:
        return namespace(x).take(pad(x, after=1), self.starts[:-1])

    def spline(self, heights: Array) -> Array:
        """The line through the given height at each knot."""
        xp = namespace(heights)
        rise = _shifted(heights, -1) - heights
        return xp.take(heights, self.index) + self.along * xp.take(rise, self.index)


@sequential(axes=1)
@compiled
def shaped_fit(y: Array, *, shape: str) -> tuple[Array, Array]:
    """The "convex" or "concave" fit to ``y``, or the better for "auto", and if it converged."""
    xp, batch = namespace(y), y.shape[:-1]
    if y.shape[-1] < 3:
        return xp.asarray(y, copy=True), full(batch, True, y, xp.bool)
    size = xp.max(xp.abs(y), axis=-1, keepdims=True)
    signs = {"convex": (1,), "concave": (-1,), "auto": (1, -1)}[shape]
    problems = xp.stack([sign * y / size for sign in signs])
    fits, converged = each_problem(_convex_fit, problems.shape[:-1], problems)
    errors = xp.sum((fits - problems) ** 2, axis=-1, keepdims=True)
    first = errors[0, ...] <= errors[-1, ...]
    best = xp.where(first, signs[0] * fits[0, ...], signs[-1] * fits[-1, ...])
    return size * best, xp.all(converged, axis=0)


def _convex_fit(y: Array) -> tuple[Array, Array]:
    """The fit to one series of values at most 1 in size."""
    xp, m = namespace(y), y.shape[0]
    inner = pad(full(m - 2, True, y, xp.bool), 1, 1, value=False)

    def step(search: _Spline) -> _Spline:
        pieces = _pieces(search.knots, y)
        # Solving for a correction keeps the running sums small, and mends earlier rounding.
        heights = pieces.at_knots(search.fit) + _best_heights(pieces, y - search.fit)
        slopes = (_shifted(heights, -1) - heights) / pieces.lengths
        bends = xp.take(slopes - _shifted(slopes, 1), pieces.index)
        bends = xp.where(search.knots & inner, bends, 0.0)

        # Move towards that spline for as long as the fit stays convex.
        wrong = bends < 0
        room = xp.where(wrong, search.bends / xp.where(wrong, search.bends - bends, 1.0), 1.0)
        share, arrived = xp.min(room), ~xp.any(wrong)
        fit = search.fit + share * (pieces.spline(heights) - search.fit)
        knots = search.knots & ~(wrong & (room <= share))
        bends = xp.where(knots, xp.maximum(search.bends + share * (bends - search.bends), 0.0), 0.0)
        return _Spline(
            fit,
            bends,
            knots | (arrived & _wanted_knots(pieces, y - fit)),
            xp.where(arrived, knots, search.settled),
            arrived & xp.all(knots == search.settled),
            search.steps + 1,
        )

    everywhere, flat = full(m, True, y, xp.bool), zeros(m, y)
    start = _Spline(flat, flat, everywhere, ~everywhere, zeros((), y, xp.bool), zeros((), y))
    end = while_loop(lambda s: ~s.done & (s.steps < 100 + 10 * m), step, start, check_every=8)
    return end.fit, end.done


def _pieces(knots: Array, beside: Array) -> _Pieces:
    xp, m = namespace(knots), knots.shape[0]
    place = arange(0, m, knots)
    starts = pad(xp.sort(xp.where(knots, place, m)), after=1, value=m)
    lengths = astype(xp.maximum(starts[1:] - starts[:-1], 1), beside.dtype)
    index = xp.cumulative_sum(astype(knots, place.dtype)) - 1
    along = astype(place - xp.take(starts, index), beside.dtype) / xp.take(lengths, index)
    return _Pieces(starts, lengths, index, along)


def _best_heights(pieces: _Pieces, y: Array) -> Array:
    """The heights at the knots of the least-squares spline, by its normal equations."""
    xp, length = namespace(y), pieces.lengths

    def by_piece(x: Array) -> Array:
        totals = xp.take(pad(prefix_sum(x, axis=-1), 1), pieces.starts)
        return totals[1:] - totals[:-1]

    to_next = by_piece(pieces.along * y)
    squares = (length - 1) * (2 * length - 1) / (6 * length)
    links = (length * length - 1) / (6 * length)
    ground = 1 + (squares - links) + _shifted(squares - links, 1)
    # With every other sign reversed, the matrix is a chain's Laplacian plus a diagonal.
    signs = astype(1 - 2 * (arange(0, y.shape[0], y) % 2), y.dtype)
    right = signs * (by_piece(y) - to_next + _shifted(to_next, 1))
    return signs * solve_tridiagonal(links[:-1], ground, right[:, None])[:, 0]


def _wanted_knots(pieces: _Pieces, residuals: Array) -> Array:
    """The points at which a new bend would lower the error faster than at their neighbours."""
    xp = namespace(residuals)
    pull = _shifted(prefix_sum(prefix_sum(residuals, axis=-1), axis=-1), 1)
    pull = pull - pieces.spline(pieces.at_knots(pull))  # it is zero at the knots, but for rounding
    span = xp.take(pieces.lengths, pieces.index) ** 2 * pieces.along * (1 - pieces.along)
    clear = pull > 4 * xp.finfo(pull.dtype).eps * span
    return clear & (pull >= _shifted(pull, 1)) & (pull >= _shifted(pull, -1))


def _shifted(x: Array, by: int) -> Array:
    """``x[i - by]``."""
    return pad(x[:-by], by) if by > 0 else pad(x[-by:], after=-by)
