"""The result type."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from cpbackend import fits, tables
from cpbackend.backend import (
    Array,
    namespace,
    record,
    tree_map,
    uncompiled,
    unshared,
)
from cpbackend.backend.progress import watched
from cpbackend.capabilities import any_traced, working_on
from cpbackend.findings import NO_CHANGE, Changes, Findings, Flag
from cpbackend.inputs.conditions import blanked
from cpbackend.inputs.gate import Panel
from cpbackend.tables import Mover
from cpbackend.tables.datasets import changes_dataset
from cpbackend.tables.selection import selected

# Released pickles look for `Changes` and `Flag` here.
__all__ = ["NO_CHANGE", "STANDARD_WEIGHTS", "Changes", "Flag", "Segmentation", "segmentation"]

#: Details that can be the caller's own arrays.
_ARGUMENTS = ("weights", "lam")

STANDARD_WEIGHTS = Flag(
    "standard_weights",
    "The estimated variance of the CUSUM was not positive, so the standard weights were used.",
)


@record
class Segmentation(Findings):
    """Change points, and what the method knows about them. Immutable, and a pytree under JAX.

    A change point is the number of observations before the change, so ``Y[:u]`` and ``Y[u:]``
    are its two sides. Attributes that a method does not provide are None. Each reading of an
    array gives a copy, which is the reader's to change.

    Under a trace, and in a batch, the number K of slots is fixed, and a slot that holds no
    change has the change point -1. Slots that no problem uses are dropped outside the trace.

    Attributes
    ----------
    method : str
    n : int
        The number of time points.
    valid : bool array, shape (...)
        False where traced input held a value that would otherwise have raised an error. Every
        change point is then -1.
    statistic : array, shape (..., n - 1)
        The evidence for a change at each place.
    weights : array, shape (..., n - 1)
        The weights that were used.
    rss : array, shape (...)
        The residual sum of squares of the fit, or for `segment` its total cost.
    cost : str
        The name of the cost that `segment` minimised.
    lam, duality_gap, converged, iterations : arrays, shape (...)
        The penalty of an iterative solver, its relative duality gap, and how it ended.
    coefficients, standard_errors : arrays, shape (..., K + 1, q)
        Each segment's regression. Where a panel's series have their own, ``(K + 1, d, q)``.
    intercepts : array, shape (K + 1, d)
        Those of `panel_breaks`.
    noise : str
        What a regression's tests and standard errors assumed: "white", "robust" or "hac".
    sup_f, sequential_f, sequential_pvalues : arrays, shape (len(path) - 1,)
        For an exact regression, the tests of each count against none and against one fewer.
    durations : integer array, shape (..., K)
        The rows that each change of `detect` takes to settle, 1 if it is abrupt. A gradual step is
        one change of kind "level", dated by its onset.
    turns : integer array, shape (at most 8,)
        The rows at which the wandering background of `detect` takes a new course. They describe,
        and carry no p-value. Empty on other backgrounds, and None in a batch or under a trace.
    path : tuple of Segmentation
        For an exact method, the best fit with 0, 1, ..., K changes.
    """

    def movers(self, change: int, top: int = 10) -> list[Mover]:
        """The panels that contributed most to the change point ``change``, largest first.

        Parameters
        ----------
        change : int
            One of ``changepoints``.
        top : int
            The most panels to list.

        Examples
        --------
        >>> import numpy as np
        >>> import cpbackend as cpb
        >>> Y = np.random.default_rng(0).normal(size=(60, 100))
        >>> Y[40:, 7] += 9.5
        >>> [(mover.panel, round(mover.jump)) for mover in cpb.detect(Y).movers(40, top=1)]
        [(7, 9)]
        """
        return tables.movers(self, change, top)

    def to_frame(self, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each change.

        Parameters
        ----------
        library : {"pandas", "polars"}, optional
            By default pandas if it is installed, and otherwise Polars.
        """
        return tables.to_frame(self, library)

    def to_xarray(self) -> Any:
        """An xarray Dataset along the dimension ``change``, on the coordinates of the data.

        It has each change's ``changepoint`` and ``date`` and, as far as the method gives them, its
        ``pvalue`` and each series' ``jump`` and ``contribution``.
        """
        return changes_dataset(self)

    def select(
        self,
        *,
        direction: Literal["up", "down"] | None = None,
        min_jump: float | None = None,
        min_relative: float | None = None,
        top: int | None = None,
    ) -> Self:
        """The result of `detect` or `detect_each` with only the changes that matter.

        Each is judged by the series that moved most. Nothing is tested again, so dates, sizes and
        p-values stay. The flag ``selected`` says whether any change was left out.

        Parameters
        ----------
        direction : {"up", "down"}, optional
            That of the step, or of a bend that has none.
        min_jump : float, optional
            The least step, in the units of the data.
        min_relative : float, optional
            The least step as a share of the level before it, such as 0.05 for 5%.
        top : int, optional
            Of those that pass, keep this many with the largest steps: in each problem of a batch,
            and over all the series of `detect_each`.

        Examples
        --------
        >>> import cpbackend as cpb
        >>> result = cpb.detect(cpb.datasets.nile())
        >>> result.select(direction="down", min_relative=0.2).labels
        [1899]
        >>> result.select(min_jump=300).labels
        []
        """
        with working_on(self.valid):
            return selected(self, direction, min_jump, min_relative, top)

    def fitted(self, Y: Any) -> Array:
        """``Y`` without its noise: an array of the same shape, on the same backend.

        For `detect` that is the changes with any trend, wandering and season. For the other
        methods it is each segment's mean, or its line under ``cost="trend"``.

        Parameters
        ----------
        Y : array_like, shape (n, d) or (n,)
            The data that this result came from.

        Examples
        --------
        >>> import cpbackend as cpb
        >>> flow = cpb.datasets.nile()
        >>> cpb.detect(flow).fitted(flow)[26:30].round()
        array([1098., 1098.,  850.,  850.])
        """
        if again := uncompiled(self.fitted):
            return again(Y)
        with watched("fitted", lambda: any_traced(self.valid, Y)), working_on(Y):
            panel = fits.matching_panel(self, Y)
            fit = fits.fitted(self, panel)
        return fit[..., 0] if panel.is_1d else fit

    def segments(self, Y: Any, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each segment and panel of ``Y``.

        It has the segment's rows ``start:stop``, its ``first`` and ``last`` label, and the panel's
        mean ``level`` and ``slope`` per row there, both without season and outliers.

        Parameters
        ----------
        Y : array_like, shape (n, d) or (n,)
            The data that this result came from.
        library : {"pandas", "polars"}, optional
            By default pandas if it is installed, and otherwise Polars.

        Examples
        --------
        >>> import cpbackend as cpb
        >>> flow = cpb.datasets.nile()
        >>> cpb.detect(flow).segments(flow)[["first", "last", "level"]].round()
           first  last   level
        0   1871  1898  1098.0
        1   1899  1970   850.0
        """
        with watched("segments"), working_on(Y):
            return tables.segments(self, fits.matching_panel(self, Y), library)

    def plot(self, Y: Any, **options: Any) -> Any:
        """A Matplotlib figure of the changes.

        Parameters
        ----------
        Y : array_like, shape (n, d) or (n,)
            The data that this result came from.
        **options
            ``top``, the number of leading series to draw; ``title``; ``transform``, words for what
            ``Y`` holds; ``X``, the predictors of a regression; and an empty ``figure`` to draw on.
        """
        from cpbackend.plotting import plot

        with watched("plot"), working_on(Y):
            return plot(self, Y, **options)

    def __repr__(self) -> str:
        return tables.describe(self)


def segmentation(
    method: str,
    panel: Panel,
    changes: Changes,
    *,
    valid: Array,
    flags: Mapping[Flag, Array] | None = None,
    cost: str | None = None,
    **details: Any,
) -> Segmentation:
    """The result for a panel: labelled, in its dtype, and blanked where it is not ``valid``."""
    xp = namespace(changes.points)

    def finish(x: Array) -> Array:
        return blanked(panel.output(x), valid) if xp.isdtype(x.dtype, "real floating") else x

    given = {name: unshared(details[name]) for name in details.keys() & _ARGUMENTS}
    points = xp.where(valid[..., None], changes.points, NO_CHANGE)
    return Segmentation(
        tree_map(finish, Changes(**{**vars(changes), "points": points})),
        valid,
        method,
        panel.n,
        _flags=dict(flags or {}),
        _times=panel.times,
        _names=panel.names,
        cost=cost,
        **tree_map(finish, details | given),
    )
