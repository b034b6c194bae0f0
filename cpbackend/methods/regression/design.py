"""Least squares with given changes, for one regression or for a panel of them.

    Y[i] = fixed[i] @ γ[i] + own[i] @ α[i, segment] + common[i] @ β[segment] + noise

Arrays are ``(g, n, columns)``. Series with predictors of their own are g groups of one response.
Series that share their predictors are one group of many responses, and a group of one broadcasts.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    each_problem,
    identity,
    is_traced,
    like,
    namespace,
    record,
    replaced,
    static,
    tree_map,
)
from cpbackend.backend.linalg import qr_triangle
from cpbackend.backend.ranges import Index


@record
class Design:
    """The data, which are zero wherever they are not ``seen``."""

    Y: Array
    seen: Array  #: ``(g, n, 1)``, 1 or 0
    fixed: Array
    own: Array
    common: Array  #: may be None
    d: Array  #: the number of series, which ``Y`` may stand for with fewer
    rounding: Array  #: the sum of squares that rounding alone could leave
    eps: float = static()  #: the precision of the predictors

    @property
    def n(self) -> int:
        return self.Y.shape[1]

    @property
    def is_single(self) -> bool:
        return self.Y.shape[0] == self.Y.shape[2] == 1

    def between(self, start: Index, stop: Index, *points: Index) -> "Fit":
        """The fit of the rows ``start:stop`` alone. Under a trace the others are masked."""
        rows = {name: vars(self)[name] for name in ("Y", "seen", "fixed", "own", "common")}
        if is_traced(self.Y):
            row = arange(0, self.n, self.Y)[:, None]
            inside = astype((start <= row) & (row < stop), self.Y.dtype)
            return Fit(replaced(self, **tree_map(lambda x: x * inside, rows)), points)
        window = replaced(self, **tree_map(lambda x: x[:, int(start) : int(stop), :], rows))
        return Fit(window, [point - start for point in points])


class Span(NamedTuple):
    """What some columns span: in each group or, if they are ``pooled``, in all together."""

    basis: Array  #: ``(g, n, P)``, orthonormal but for columns of zeros
    influence: Array  #: ``(g, n, P)``: each coefficient is the product of a column with Y
    lost: Array  #: ``(g, P, P)``, the projection on the coefficients that are not identified
    pooled: bool

    def products(self, columns: Array, Y: Array) -> Array:
        products = columns.mT @ Y
        return namespace(Y).sum(products, axis=0, keepdims=True) if self.pooled else products

    def residuals(self, Y: Array) -> Array:
        return Y - self.basis @ self.products(self.basis, Y)

    def is_lost(self, layout: Array) -> Array:
        """Which of the sums of coefficients ``(m, P)`` the data do not determine: ``(g, m)``."""
        xp = namespace(layout)
        return xp.vecdot(layout @ self.lost, layout) > float(xp.finfo(layout.dtype).eps) ** 0.6

    def rank(self, d: Array) -> Array:
        """The number of coefficients that it takes in a panel of d series."""
        total = namespace(self.basis).sum(self.basis**2)
        return total if self.pooled else total * d / self.basis.shape[0]


def span(columns: Array, eps: float, *, pooled: bool = False, after: Span | None = None) -> Span:
    """The `Span` of ``columns``, or of what another leaves of them."""
    xp, count = namespace(columns), columns.shape[-1]
    if count == 0:
        return Span(columns, columns, columns[:, :0, :], pooled)
    squares = xp.sum(columns**2, axis=(0, 1) if pooled else 1, keepdims=True)
    norms = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    columns = columns if after is None else after.residuals(columns)
    tall = xp.reshape(columns, (1, -1, count)) if pooled else columns
    least = max(eps**0.75, 4 * tall.shape[1] ** 0.5 * float(xp.finfo(tall.dtype).eps))

    def factor(matrix: Array, norms: Array) -> tuple[Array, Array]:
        return tuple(xp.linalg.svd(qr_triangle(matrix) / norms, full_matrices=False)[1:])

    # JAX can deadlock in batched LAPACK calls: see `backend.positive`.
    singular, Vt = each_problem(factor, tall.shape[:1] if is_traced(tall) else (), tall, norms)
    kept = (singular > least)[..., None]
    directions = xp.where(kept, Vt, 0.0)
    to_basis = directions / xp.where(kept, singular[..., None], 1.0) / norms
    basis = columns @ to_basis.mT
    lost = identity(count, basis) - directions.mT @ directions
    return Span(basis, basis @ to_basis, lost, pooled)


class Fit:
    """The least squares of a design whose coefficients change at ``points``."""

    def __init__(self, design: Design, points: Sequence[Index]) -> None:
        xp, row = namespace(design.Y), arange(0, design.n, design.Y)
        self.design, self.edges = design, [0, *points, design.n]
        after = xp.stack([astype(row >= edge, design.Y.dtype) for edge in self.edges], axis=-1)
        self.segments = after[:, :-1] - after[:, 1:]  #: ``(n, K + 1)``, 1 or 0
        self.spans = [span(xp.concat([design.fixed, self.spread(design.own)], axis=-1), design.eps)]
        self.residuals = self.spans[0].residuals(design.Y)
        if design.common is not None:
            common = self.spread(design.common)
            self.spans.append(span(common, design.eps, pooled=True, after=self.spans[0]))
            self.residuals = self.spans[1].residuals(self.residuals)
        self.rss = xp.sum(self.residuals**2)

    @property
    def freedom(self) -> Array:
        """The values that are seen, less the coefficients."""
        seen, d = self.design.seen, self.design.d
        return namespace(seen).sum(seen) * d / seen.shape[0] - sum(s.rank(d) for s in self.spans)

    @cached_property
    def unbroken(self) -> "Fit":
        return Fit(self.design, [])

    @cached_property
    def leverage(self) -> Array:
        """``(g, n, 1)``"""
        return sum(namespace(s.basis).vecdot(s.basis, s.basis)[..., None] for s in self.spans)

    @property
    def spare(self) -> Array:
        """Each segment's residual degrees of freedom in each group: ``(g, K + 1)``."""
        return (self.design.seen - self.leverage)[..., 0] @ self.segments

    def layout(self) -> Array:
        """From the first span's coefficients to each segment's, the changing ones before the fixed.

        It is a matrix of ones and zeros: ``(K + 1, q + p, P)``.
        """
        p, q = self.design.fixed.shape[-1], self.design.own.shape[-1]
        count = len(self.edges) - 1
        index = [[*range(p + k * q, p + (k + 1) * q), *range(p)] for k in range(count)]
        columns = arange(0, p + count * q, self.rss)
        return astype(like(index, columns)[..., None] == columns, self.rss.dtype)

    def steps(self, change: int | None = None) -> list[Span]:
        """The spans of the steps in the coefficients: at one change, or at all."""
        xp, design, spans = namespace(self.segments), self.design, []
        eps = float(xp.finfo(self.segments.dtype).eps)
        for whole, block in zip(self.spans, (design.own, design.common), strict=False):
            if q := block.shape[-1]:
                levels = whole.influence[..., -q * self.segments.shape[1] :]
                steps = levels[..., q:] - levels[..., :-q]
                steps = steps if change is None else steps[..., change * q : (change + 1) * q]
                spans.append(span(steps, eps, pooled=whole.pooled))
        return spans

    def spread(self, columns: Array) -> Array:
        """A copy of ``columns`` for each segment, which is zero outside it."""
        xp = namespace(columns)
        return xp.concat([columns * x[:, None] for x in xp.unstack(self.segments.mT)], axis=-1)
