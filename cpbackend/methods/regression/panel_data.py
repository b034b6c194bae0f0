"""From the user's X and Y to the design of a panel, and from its fit back to each series."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from cpbackend.backend import (
    Array,
    astype,
    full,
    gathered,
    is_traced,
    like,
    map_columns,
    namespace,
    pad,
    reduce_columns,
    stop_gradient,
    to_numpy,
    tree_map,
    widen,
    without_level,
)
from cpbackend.backend.types import Tree
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.conditions import require
from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.predictors import as_predictors
from cpbackend.methods.regression.design import Design, Fit
from cpbackend.stats.summary import gram_factor


class PanelData:
    """Checked data. X is ``(g, n, q)``, where g is 1 if the series share it and have no gaps."""

    def __init__(self, X: Any, Y: Any, intercepts: str | None, gaps: bool) -> None:
        panel = as_panel(Y, needs="columns", gaps=gaps)
        if panel.batch:
            raise ValueError(f"Y must have the shape (n, d), not {tuple(panel.values.shape)}.")
        X, labels = as_predictors(X, panel)
        self.predictors = labels.pop("predictors")
        self.panel = replace(panel, times=labels["times"], names=labels["names"])
        self.xp = xp = namespace(panel.prototype)
        self.intercepts, self.X = intercepts, widen(xp.moveaxis(stop_gradient(X), 1, 0))
        self.seen, self.Y = xp.ones_like(self.X[:1, :, :1]), panel.values
        self.eps = float(xp.finfo(X.dtype).eps)
        bad = xp.isinf(X) if gaps else ~xp.isfinite(X)
        self.valid = require(~xp.any(bad), f"X has {'missing or ' * (not gaps)}infinite values.")

        self._moments = None
        if self.X.shape[0] == 1 and panel.d > panel.n:
            require_memory(48 * panel.n**2, "The Gram matrix of Y", "Tell a stream its n_panels.")
            self._moments = reduce_columns(_moments, self.Y, centred=intercepts is not None)
            witness = xp.linalg.diagonal(self._moments[0])
        else:
            self.Y = gathered(self.Y)
            witness = xp.vecdot(self.Y, self.Y)
        is_whole = xp.all(xp.isfinite(witness)) & ~xp.any(xp.isnan(X))
        if self.X.shape[0] > 1 or (gaps and not is_traced(is_whole) and not is_whole):
            self._separate()
            witness = xp.sum(self.Y**2, axis=(0, 2))
        elif is_traced(is_whole):
            self.valid = self.valid & is_whole
        self.valid = self.valid & self.panel.check_squares(stop_gradient(witness))

    def design(self, slopes: str) -> tuple[Design, Array]:
        """What the search sees, and its unit. A wide panel is n series with its Gram matrix."""
        xp, X, precision = self.xp, self.X, (16 * self.eps) ** 2
        if self._moments is None:
            Y = widen(self.Y if self.Y.ndim == 3 else self.Y[None, ...])
            d = like(Y.shape[0] * Y.shape[2], Y)
        else:
            (gram, total, d), precision = self._moments, self.eps
            if slopes == "own":
                Y = gram_factor(gram)[None, ...]
            else:  # common slopes explain the mean of the series, and nothing of the rest
                mean = total / xp.sqrt(d)
                Y = xp.concat([mean, gram_factor(gram - mean * mean.mT)], axis=1)[None, ...]
                X = pad(X * xp.sqrt(d), after=self.panel.n, axis=0)
        if slopes == "common" and Y.shape[2] > 1:
            Y = xp.permute_dims(Y, (2, 1, 0))
            X = xp.broadcast_to(X, (Y.shape[0], *X.shape[1:]))
        unit = xp.max(xp.abs(Y))
        Y = Y / xp.where(unit > 0, unit, 1.0)
        rounding = precision * xp.maximum(xp.sum(Y**2), 1.0)
        design = Design(Y, self.seen, *self._columns(X, slopes), d, rounding, self.eps)
        return stop_gradient((design, unit))

    def predictors_only(self, slopes: str) -> Design:
        """The design of the series themselves, with no response."""
        one = like(1.0, self.X)
        return Design(self.seen, self.seen, *self._columns(self.X, slopes), one, one, self.eps)

    def across(self, kernel: Callable[..., Tree], *arrays: Array) -> Tree:
        """``kernel(Y, *arrays)``, from ``(g, n, r)`` to ``(g, m, r)``, as ``(m, d)``."""
        arrays = tree_map(lambda x: astype(x, self.panel.prototype.dtype), arrays)
        if self.X.shape[0] > 1:
            return tree_map(lambda x: x[..., 0].mT, kernel(self.Y, *arrays))
        return stop_gradient(map_columns(kernel, self.Y, *(x[0, ...] for x in arrays)))

    def _columns(self, X: Array, slopes: str) -> tuple[Array, Array, Array]:
        """The fixed, own and common columns. An intercept comes last."""
        ones, none = self.seen, self.seen[..., :0]
        fixed, own = (ones if self.intercepts == how else none for how in ("fixed", "changing"))
        if slopes == "common":
            return fixed, own, X
        return fixed, self.xp.concat([X, own], axis=-1), None

    def _separate(self) -> None:
        """Give each series its own predictors, which are zero at its gaps."""
        xp, self._moments = self.xp, None
        cell_bytes, remedy = 200 * (self.X.shape[-1] + 1), "Fill the gaps and share X."
        self.panel.require_room(cell_bytes, "A regression for each series", remedy)
        Y = stop_gradient(gathered(self.Y)).mT[..., None]
        is_gap = xp.isnan(Y) | xp.any(xp.isnan(self.X), axis=-1, keepdims=True)
        seen = ~(is_gap & self.panel.gaps)
        require(xp.any(seen), "X and Y have too few values: no row of any series is complete.")
        self.X, self.Y = xp.where(seen, self.X, 0.0), xp.where(seen, Y, 0.0)
        self.seen = astype(seen, self.X.dtype)

    def require_identified(self, design: Design) -> None:
        """Refuse predictors that are collinear over all the rows, but not for want of values."""
        if is_traced(design.Y):
            return
        xp, fit = namespace(design.Y), Fit(design, [])
        block, q = fit.spans[-1], self.X.shape[-1]
        lost = to_numpy(xp.linalg.diagonal(block.lost)) > 1e-3
        if not block.pooled:
            counts = to_numpy(xp.sum(design.seen, axis=1))
            lost = lost[:, design.fixed.shape[-1] :][:, :q] & (counts > lost.shape[1])
        if not lost.any():
            return
        series = int(lost.any(axis=1).argmax())
        (columns,), named = lost[series].nonzero(), self.predictors
        culprits = ", ".join(repr(j if named is None else named[j]) for j in columns.tolist())
        name = series if self.panel.names is None else self.panel.names[series]
        where = f" in series {name!r}" * (not lost.any(axis=1).all())
        constant = ", or it is constant over time, as the intercepts are" * bool(self.intercepts)
        raise ValueError(
            f"The coefficient of predictor {culprits} cannot be identified{where}: it is zero or "
            f"collinear with others{constant}. Drop it{' or that series' * bool(where)}."
        )


def _moments(block: Array, *, centred: bool) -> tuple[Array, Array, Array]:
    """The Gram matrix, the sum of the series, and their number. An intercept takes any level."""
    block = without_level(block) if centred else block
    total = block @ full((block.shape[1], 1), 1.0, block)
    gram = widen(block @ block.mT)
    return gram, widen(total), full((), block.shape[1], gram)
