"""What a method found, apart from how it is shown."""

from collections.abc import Mapping
from dataclasses import field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from cpbackend.backend import (
    Array,
    arange,
    engine,
    is_traced,
    namespace,
    record,
    static,
    to_numpy,
    unshared,
)
from cpbackend.inputs.labelled import Labels

#: The change point in a slot that holds none.
NO_CHANGE = -1


class Flag(NamedTuple):
    """Something that a user should know about a result."""

    name: str
    note: str  #: a sentence that says what happened and what to try


@record
class Changes:
    """What is known of each change, in a fixed number K of slots so that it can be traced.

    Used slots come first, in time order. `Segmentation` documents the fields.
    """

    points: Array
    statistics: Array = None
    pvalues: Array = None
    intervals: Array = None
    contributions: Array = None
    jumps: Array = None
    scales: Array = None
    drivers: Array = None


@record
class Findings:
    """The data of a `Segmentation`, which documents it. Tables and figures are made from this."""

    _changes: Changes
    valid: Array
    method: str = static()
    n: int = static()
    statistic: Array = None
    weights: Array = None
    rss: Array = None
    lam: Array = None
    duality_gap: Array = None
    converged: Array = None
    iterations: Array = None
    coefficients: Array = None
    standard_errors: Array = None
    path: tuple[Self, ...] | None = None
    _flags: Mapping[Flag, Array] = field(default_factory=dict)
    _times: Labels | None = static(default=None)
    _names: Labels | None = static(default=None)

    @property
    def changepoints(self) -> Array:
        """The change points in time order: ``(..., K)``."""
        return self._used(self._changes.points)

    @property
    def is_change(self) -> Array:
        """A mask, ``(..., n - 1)``, whose entry ``u - 1`` says whether u is a change point."""
        points = self._changes.points
        xp = namespace(points)
        with engine(points).scope(points):
            places = arange(1, self.n, points, points.dtype)
        if points.ndim == 1 and points.shape[0] > 1:  # K can be of the order of n
            ordered = xp.where(points > 0, points, self.n)
            slot = xp.minimum(xp.searchsorted(ordered, places), points.shape[0] - 1)
            return xp.take(ordered, slot) == places
        return xp.any(points[..., None] == places, axis=-2)

    @property
    def n_changes(self) -> Array:
        """The number of changes: ``(...)``."""
        return namespace(self.valid).count_nonzero(self._changes.points > 0, axis=-1)

    @property
    def labels(self) -> list[Any]:
        """The label of each new segment's first row; its number if the input had no labels."""

        def label(points: Any) -> Any:
            if isinstance(points, list):
                return [label(point) for point in points]
            return None if points == NO_CHANGE else self._time(points)

        return label(to_numpy(self.changepoints).tolist())

    @property
    def times(self) -> np.ndarray | None:
        """The input's label for each row, if it had any."""
        return None if self._times is None else self._times.array

    @property
    def names(self) -> np.ndarray | None:
        """The input's name for each panel, if it had any."""
        return None if self._names is None else self._names.array

    @property
    def statistics(self) -> Array:
        """Each change's test statistic: ``(..., K)``."""
        return self._used(self._changes.statistics)

    @property
    def pvalues(self) -> Array:
        """Each change's p-value, allowing for the search: ``(..., K)``."""
        return self._used(self._changes.pvalues)

    @property
    def intervals(self) -> Array:
        """A 95% interval for each change point, both ends included: ``(..., K, 2)``."""
        return self._used(self._changes.intervals)

    @property
    def contributions(self) -> Array:
        """Each panel's share of the evidence for each change: ``(..., K, d)``."""
        return self._used(self._changes.contributions)

    @property
    def jumps(self) -> Array:
        """Each panel's mean after a change less its mean before, in its units: ``(..., K, d)``."""
        return self._used(self._changes.jumps)

    @property
    def scales(self) -> Array:
        """The wavelet scale that found each change, 1 being the finest: ``(..., K)``."""
        return self._used(self._changes.scales)

    @property
    def drivers(self) -> Array:
        """The pairs of series that drove each change, strongest first: ``(..., K, m, 2)``."""
        return self._used(self._changes.drivers)

    @property
    def flags(self) -> dict[str, Array]:
        """Whether each of the method's caveats applies, by name. These can be read in a trace."""
        return {flag.name: unshared(raised) for flag, raised in self._flags.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats that apply, in words."""
        notes = [flag.note for flag, raised in self._flags.items() if to_numpy(raised).any()]
        return tuple(notes if to_numpy(self.valid).all() else [_INVALID, *notes])

    def _time(self, row: int) -> Any:
        return row if self._times is None else self._times[row]

    def _used(self, slots: Array) -> Array:
        points = self._changes.points
        if slots is None or is_traced(points) or not to_numpy(self.valid).all():
            return unshared(slots)
        count = int((to_numpy(points) > 0).sum(axis=-1).max())
        return unshared(slots[(slice(None),) * (points.ndim - 1) + (slice(0, count), ...)])


class _Copied:
    """A field that hands out copies, so that nothing done to one changes the result."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: object, owner: type) -> Array:
        return self if result is None else unshared(vars(result).get(self.name))

    def __set__(self, result: object, value: Array) -> None:
        vars(result)[self.name] = value


for _field in fields(Findings):
    if not _field.name.startswith("_"):
        setattr(Findings, _field.name, _Copied(_field.name))

_INVALID = "The result is invalid: the traced input held NaN, infinity or a bad argument."
