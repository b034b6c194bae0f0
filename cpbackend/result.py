"""The result type, and its form for series that were analysed apart."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal

from cpbackend import fits, tables
from cpbackend.backend import (
    Array,
    namespace,
    record,
    replaced,
    static,
    to_device,
    to_numpy,
    tree_map,
    unshared,
)
from cpbackend.backend.progress import watched
from cpbackend.backend.workplace import working_beside
from cpbackend.capabilities import any_traced, working_on
from cpbackend.findings import NO_CHANGE, SKIPS, Changes, Findings, Flag
from cpbackend.inputs.arguments import integer
from cpbackend.inputs.conditions import blanked
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.labelled import Labels
from cpbackend.tables import Mover
from cpbackend.tables import series as by_series

# Released pickles look for `Changes` and `Flag` here.
__all__ = [
    "NO_CHANGE",
    "STANDARD_WEIGHTS",
    "Changes",
    "Flag",
    "Segmentation",
    "Segmentations",
    "segmentation",
]

#: Details that can be the caller's own arrays.
_ARGUMENTS = ("weights", "lam")
#: The most series in one figure.
MAX_CHARTS = 48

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
        Each segment's regression.
    path : tuple of Segmentation
        For an exact method, the best fit with 0, 1, ..., K changes.
    """

    def movers(self, change: int, top: int = 10) -> list[Mover]:
        """The panels that contributed most to the change point ``change``, largest first.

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
        """A data frame with a row for each change: by default pandas, or else Polars."""
        return tables.to_frame(self, library)

    def fitted(self, Y: Any) -> Array:
        """``Y`` without its noise: an array of the same shape, on the same backend.

        For `detect` that is the changes with any trend, wandering and season. For the other
        methods it is each segment's mean, or its line under ``cost="trend"``.

        Examples
        --------
        >>> import cpbackend as cpb
        >>> flow = cpb.datasets.nile()
        >>> cpb.detect(flow).fitted(flow)[26:30].round()
        array([1098., 1098.,  850.,  850.])
        """
        with watched("fitted", lambda: any_traced(self.valid, Y)), working_on(Y):
            panel = fits.matching_panel(self, Y)
            fit = fits.fitted(self, panel)
        return fit[..., 0] if panel.is_1d else fit

    def segments(self, Y: Any, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each segment and panel of ``Y``.

        It has the segment's rows ``start:stop``, its ``first`` and ``last`` label, and the panel's
        mean ``level`` and ``slope`` per row there, both without season and outliers.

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
        """A Matplotlib figure of the changes in ``Y``, the data that this result came from."""
        from cpbackend.plotting import plot

        with watched("plot"), working_on(Y):
            return plot(self, Y, **options)

    def __repr__(self) -> str:
        return tables.describe(self)


@record
class Segmentations(Segmentation):
    """The result of `detect_each`: a batch of d results, which are looked up by name as in a dict.

    Arrays have the series first, so ``changepoints`` is ``(d, K)``, padded with -1, and ``jumps``
    is ``(d, K, 1)``. ``statistics`` is ``-log10`` of each change's p-value, and stays finite
    where that is too small for a float. Series without names go by their column's number.

    Attributes
    ----------
    alpha : float
        The level at which every change passes, as given or as found from ``fdr``.
    fdr : float or None
        The false discovery rate across series, if one was held.
    """

    alpha: float = static(default=0.05)
    fdr: float | None = static(default=None)

    def __len__(self) -> int:
        return self._changes.points.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (by_series.name_of(self, j) for j in range(len(self)))

    def __getitem__(self, name: Any) -> Segmentation:
        """One series' result, as `detect` gives it."""
        return self._one(by_series.column_of(self, name))

    def items(self) -> Iterator[tuple[Any, Segmentation]]:
        """Each series' name and result, in the order of the columns."""
        return zip(self, map(self._one, range(len(self))), strict=True)

    @property
    def flagged(self) -> dict[str, list[Any]]:
        """For each flag that is raised, the series that it concerns."""
        return by_series.flagged(self)

    @property
    def skipped(self) -> dict[Any, str]:
        """The series that were not tested, and why: "empty", "too_short" or "constant"."""
        flagged = self.flagged
        return {name: reason for reason in SKIPS for name in flagged.get(reason, ())}

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats that apply, in words, with the first few series that each concerns."""
        return by_series.series_notes(self)

    def movers(self, change: int, top: int = 10) -> list[Mover]:
        """Refused, since each change belongs to one series."""
        raise ValueError("Each change belongs to one series. See to_frame(), or call detect.")

    def to_frame(self, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each change, strongest first.

        Beside the columns for `detect` it has the name of the ``series``, its ``column`` in the
        data, its ``background`` and its ``flags``. The order is that of ``statistic``.
        """
        return by_series.ranked_frame(self, library)

    def fitted(self, Y: Any) -> Array:
        """``Y`` with each series replaced by its own fit: an array of the same shape."""
        with watched("fitted", lambda: any_traced(self.valid, Y)), working_on(Y):
            panel = by_series.matching_series(self, Y)
            fit = to_device(by_series.fits_of(self, panel, seasonal=True).T, panel.prototype)
        return fit[..., 0] if panel.is_1d else fit

    def segments(self, Y: Any, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each ``series`` and each of its own segments."""
        with watched("segments"), working_on(Y):
            return by_series.series_segments(self, by_series.matching_series(self, Y), library)

    def plot(  # type: ignore[override]
        self,
        Y: Any,
        *,
        top: int = 12,
        series: Sequence[Any] | None = None,
        title: str | None = None,
        transform: str | None = None,
        figure: Any = None,
    ) -> Any:
        """A Matplotlib figure with a small chart for each of the strongest series.

        Parameters
        ----------
        Y : array_like, shape (n, d)
            The data that this result came from.
        top : int
            The most series to draw, up to 48. If none has a change, those nearest to one are drawn.
        series : sequence of names, optional
            Draw these instead.
        title, transform, figure
            As for any other result.
        """
        from cpbackend.plotting import plot_series

        with working_on(Y):
            values = by_series.matching_series(self, Y).values
        if series is None:
            columns = by_series.strongest(self)[: integer(top, "top", 1, MAX_CHARTS)]
            remarks = [f"the strongest {len(columns)} series"] * (len(columns) < len(self))
        else:
            names = [series] if isinstance(series, str | int) else series
            columns, remarks = [by_series.column_of(self, name) for name in names], []
            integer(len(columns), "The number of series to draw", 1, MAX_CHARTS)
        level = (
            f"alpha {self.alpha:g}" if self.fdr is None else f"false discovery rate {self.fdr:g}"
        )
        remarks = [*filter(None, [transform]), level, *remarks]
        host, charts = tree_map(to_numpy, self), []
        for j in columns:
            one = replaced(host._one(j), _names=Labels([by_series.name_of(self, j)]))
            charts.append((one, as_panel(values[:, j], gaps=True), host._changes.statistics[j]))
        with watched("plot"), working_beside(None):
            return plot_series(host, charts, remarks, title, figure)

    def _one(self, j: int) -> Segmentation:
        own: dict[str, Any] = {x.name: vars(self).get(x.name) for x in fields(Segmentation)}
        own |= {"method": "detect", "_changes": replaced(self._changes, statistics=None)}
        own["_names"] = self._names and Labels(self._names.array[j : j + 1])
        assert self._background is not None
        own["_background"] = replaced(self._background, cycles=self._background.cycles[j : j + 1])
        return tree_map(lambda x: x[j, ...], Segmentation(**own))

    def __repr__(self) -> str:
        return by_series.describe_series(self, self.alpha, self.fdr)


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
