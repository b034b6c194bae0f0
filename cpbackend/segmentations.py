"""The result for series that were analysed apart."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any, Literal

from cpbackend.backend import (
    Array,
    record,
    replaced,
    static,
    to_device,
    to_numpy,
    tree_map,
)
from cpbackend.backend.progress import watched
from cpbackend.backend.workplace import working_beside
from cpbackend.capabilities import any_traced, working_on
from cpbackend.findings import SKIPS
from cpbackend.inputs.arguments import integer
from cpbackend.inputs.gate import as_panel
from cpbackend.inputs.labelled import Labels
from cpbackend.result import Segmentation
from cpbackend.tables import Mover
from cpbackend.tables import series as by_series
from cpbackend.tables.datasets import maps

#: The most series in one figure.
MAX_CHARTS = 48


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
        """One series' result, as `detect` gives it but without ``turns``."""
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
        """Refused, since each change belongs to one series.

        Parameters
        ----------
        change, top
            As for any other result.
        """
        raise ValueError("Each change belongs to one series. See to_frame(), or call detect.")

    def to_frame(self, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each change, strongest first.

        Beside the columns for `detect` it has the name of the ``series``, its ``column`` in the
        data, its ``background`` and its ``flags``. The order is that of ``statistic``.

        Parameters
        ----------
        library : {"pandas", "polars"}, optional
            By default pandas if it is installed, and otherwise Polars.
        """
        return by_series.ranked_frame(self, library)

    def to_xarray(self) -> Any:
        """An xarray Dataset of maps on the cube's own coordinates, or else along ``series``.

        It has ``n_changes``, which is NaN for a series that was not tested, and the strongest
        change's ``changepoint``, ``date``, ``jump`` and ``pvalue``, missing where there is none.
        """
        return maps(self)

    def plot_map(self, *, title: str | None = None, figure: Any = None) -> Any:
        """A Matplotlib figure of the date of each cell's strongest change, for a cube of two axes.

        Parameters
        ----------
        title, figure
            As for `plot`.
        """
        from cpbackend.plotting import plot_map

        return plot_map(self, self._level(), title, figure)

    def fitted(self, Y: Any) -> Array:
        """``Y`` with each series replaced by its own fit: an array of the same shape.

        Parameters
        ----------
        Y : array_like, shape (n, d) or (n,)
            The data that this result came from.
        """
        with watched("fitted", lambda: any_traced(self.valid, Y)), working_on(Y):
            panel = by_series.matching_series(self, Y)
            fit = to_device(by_series.fits_of(self, panel, seasonal=True).T, panel.prototype)
        return fit[..., 0] if panel.is_1d else fit

    def segments(self, Y: Any, library: Literal["pandas", "polars"] | None = None) -> Any:
        """A data frame with a row for each ``series`` and each of its own segments.

        Parameters
        ----------
        Y : array_like, shape (n, d) or (n,)
            The data that this result came from.
        library : {"pandas", "polars"}, optional
            By default pandas if it is installed, and otherwise Polars.
        """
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

        if series is None:
            columns = by_series.strongest(self)[: integer(top, "top", 1, MAX_CHARTS)]
            remarks = [f"the strongest {len(columns)} series"] * (len(columns) < len(self))
        else:
            names = [series] if isinstance(series, str | int) else series
            columns, remarks = [by_series.column_of(self, name) for name in names], []
            integer(len(columns), "The number of series to draw", 1, MAX_CHARTS)
        remarks = [*filter(None, [transform]), self._level(), *remarks]
        with working_on(Y):
            values = by_series.matching_series(self, Y, columns).values
        host, charts = tree_map(to_numpy, self), []
        for j, series in zip(columns, values.T, strict=True):
            one = replaced(host._one(j), _names=Labels([by_series.name_of(self, j)]))
            charts.append((one, as_panel(series, gaps=True), host._changes.statistics[j]))
        with watched("plot"), working_beside(None):
            return plot_series(host, charts, remarks, title, figure)

    def _level(self) -> str:
        return f"alpha {self.alpha:g}" if self.fdr is None else f"false discovery rate {self.fdr:g}"

    def _one(self, j: int) -> Segmentation:
        own: dict[str, Any] = {x.name: vars(self).get(x.name) for x in fields(Segmentation)}
        own |= {"method": "detect", "_changes": replaced(self._changes, statistics=None)}
        own["_names"] = self._names and Labels([self._names[j]])
        assert self._background is not None
        own["_background"] = replaced(self._background, cycles=self._background.cycles[j : j + 1])
        return tree_map(lambda x: x[j, ...], Segmentation(**own))

    def __repr__(self) -> str:
        return by_series.describe_series(self, self.alpha, self.fdr)
