"""The RSS of many segments, or of many places of a change, from running sums of products."""

from math import inf
from typing import Any

from cpbackend.backend import Array, arange, namespace, pad, prefix_sum
from cpbackend.methods.regression.design import Design, Fit, span
from cpbackend.methods.regression.least_squares import split_windows

#: A symmetric matrix of arrays, by the rows of its upper triangle.
Triangle = list[list[Any]]

#: In units of the precision: added to sums of squares, so that an empty pivot explains nothing.
_RIDGE = 64


def eliminated(rows: Triangle, count: int) -> Triangle:
    """The Schur complement of the first ``count`` rows."""
    for _ in range(count):
        (pivot, *head), *rows = rows
        ratios = [entry / pivot for entry in head]
        rows = [
            [entry - ratio * other for entry, other in zip(row, head[i:], strict=True)]
            for i, (row, ratio) in enumerate(zip(rows, ratios, strict=True))
        ]
    return rows


class SegmentCosts:
    """The RSS of segments, less the sum of their squares, from running sums of products."""

    def __init__(self, design: Design, Y: Array) -> None:
        self.xp = xp = namespace(Y)
        spans = Fit(design, []).spans  # orthonormal columns keep the sums accurate
        self.own, self.ridge = spans[0].basis.shape[-1], _RIDGE * float(xp.finfo(Y.dtype).eps)
        columns = [x for block in spans for x in xp.unstack(block.basis, axis=-1)]
        self.cross = None
        if Y.shape[-1] > 1:  # (q, n + 1, r)
            self.cross = xp.stack([_running(x.mT * Y[0, ...], 0) for x in columns])
            self.squares = xp.moveaxis(self.cross, 0, 1) @ xp.moveaxis(self.cross, 0, 2)
        response = [] if Y.shape[-1] > 1 else [Y[..., 0]]
        self.sums = [
            [_running(x * other, 1) for other in [*columns[i:], *response]]
            for i, x in enumerate(columns)
        ]
        if not self.own:
            self.sums = self._pooled(self.sums)
        self.groups = self.sums[0][-1].shape[0]

    def __call__(self, stops: slice, starts: slice) -> Array:
        """The table for two ranges of rows: ``(stops, starts)``."""
        q = len(self.sums)
        rows = [
            [
                (x[:, stops, None] + self.ridge * (j == 0)) - x[:, None, starts]
                for j, x in enumerate(row)
            ]
            for row in self.sums
        ]
        if self.cross is None:
            rows = self._pooled(eliminated([*rows, [0.0]], self.own))
            return eliminated(rows, q - self.own)[0][0][0, ...]
        # With C and S the sums of x xᵀ and x yᵀ, the fit explains tr(C⁻¹ S Sᵀ).
        bordered = [[*row, *(float(i == j) for j in range(q))] for i, row in enumerate(rows)]
        inverse, cost = eliminated(bordered + [[0.0] * (q - i) for i in range(q)], q), 0.0
        mixed = self.cross[:, None, stops, :] @ self.cross[None, :, starts, :].mT
        for i, row in enumerate(inverse):
            for j, entry in enumerate(row, i):
                squares = self.squares[stops, i, j, None] + self.squares[None, starts, i, j]
                outer = squares - mixed[i, j, ...] - mixed[j, i, ...]
                cost = cost + (1 + (i < j)) * entry[0, ...] * outer
        return cost

    def _pooled(self, rows: Triangle) -> Triangle:
        def total(x: Any) -> Array:
            is_one = isinstance(x, float) or x.shape[0] == 1
            return x if is_one else self.xp.sum(x, axis=0, keepdims=True)

        return [list(map(total, row)) for row in rows]


def _running(x: Array, axis: int) -> Array:
    return pad(prefix_sum(x, axis), before=1, axis=axis)


def rss_with_another(fit: Fit, margin: int) -> Array:
    """The RSS with one more change at each place, and infinity where none fits: ``(n - 1,)``.

    All coefficients are fitted anew. Those that change are the series' own, or are all common.
    """
    xp, design, pooled = namespace(fit.rss), fit.design, fit.design.common is not None
    X = span(design.common if pooled else design.own, design.eps, pooled=pooled).basis

    def summed(x: Array, is_wanted: bool) -> Array:
        return xp.sum(x, axis=0, keepdims=True) if is_wanted else x

    def running(other: Array, pooled: bool) -> Array:
        return prefix_sum(summed(X[..., None] * other[..., None, :], pooled), 1)

    gram, scores, q = running(X, pooled), running(fit.residuals, pooled), X.shape[-1]
    for block in fit.spans:
        taken = running(block.basis, block.pooled)
        gram = gram - summed(taken @ taken.mT, pooled)
    ridge = _RIDGE * float(xp.finfo(X.dtype).eps)
    rows = [
        [*(gram[..., i, j, None] + ridge * (i == j) for j in range(i, q)), scores[..., i, :]]
        for i in range(q)
    ]
    rss = fit.rss + xp.sum(eliminated([*rows, [0.0]], q)[0][0], axis=(0, 2))[:-1]
    places = arange(1, design.n, rss)
    is_near = xp.stack([xp.abs(places - edge) < margin for edge in fit.edges])
    return xp.where(xp.any(is_near, axis=0), inf, rss)


def split_profile(fit: Fit) -> Array:
    """The RSS, up to a constant, with the one change of ``fit`` at each place: ``(n - 1,)``."""
    design, n = fit.design, fit.design.n
    if design.is_single and design.common is None and not design.fixed.shape[-1]:
        series = namespace(fit.rss).concat([design.own, design.Y], axis=-1)[0, ...].mT
        first = arange(0, 1, series)  # this scan's memory does not grow as the square of q
        _, gains = split_windows(series, first, first + n, first + 1, width=n, eps=design.eps)
        return -gains[0, :-1]
    if design.common is None or not design.own.shape[-1]:
        return rss_with_another(fit.unbroken, 1)
    costs, places = SegmentCosts(design, fit.unbroken.residuals), slice(1, n)
    return costs(places, slice(0, 1))[:, 0] + costs(slice(n, n + 1), places)[0, :]
