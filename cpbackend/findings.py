"""What a method found, apart from how it is shown."""

from collections.abc import Mapping
from dataclasses import field, fields
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from cpbackend.backend import (
    Array,
    arange,
    engine,
    is_traced,
    like,
    namespace,
    record,
    static,
    to_numpy,
    tree_map,
    unshared,
)
from cpbackend.inputs.labelled import Labels
from cpbackend.model.seasons import Cycles

#: The change point in a slot that holds none.
NO_CHANGE = -1
#: What an unused slot holds, by field of `Changes`, where that is not zero.
BLANKS = {"points": NO_CHANGE, "intervals": NO_CHANGE, "pvalues": 1}
STEP, BEND = 1, 2
KINDS = (None, "level", "slope", "both")
BACKGROUNDS = ("flat", "trend", "wandering")


class Flag(NamedTuple):
    """Something that a user should know about a result."""

    name: str
    note: str  #: a sentence that says what happened and what to try


EMPTY = Flag("empty", "Not tested, since every value is missing.")
TOO_SHORT = Flag(
    "too_short",
    "Not tested, since a test takes six observed values, twice min_size, and two cycles of any "
    "season that is given.",
)
CONSTANT = Flag("constant", "Not tested, since all values are the same.")
#: Why `detect_each` leaves a series out.
SKIPS = (EMPTY.name, TOO_SHORT.name, CONSTANT.name)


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
    kinds: Array = None  #: `STEP` and `BEND`, added
    levels: Array = None
    slope_changes: Array = None
    durations: Array = None  #: 0 in an unused slot


@record
class Background:
    """What the changes stand out from."""

    kind: Array  #: an index into `BACKGROUNDS`
    outliers: Array = None  #: a mask of the rows
    #: Neither written nor read. Stored results have it, and must open whole.
    spectrum: Array = None
    #: The `Cycles` of each problem in turn, or of all.
    cycles: tuple[Cycles, ...] = static(default=((),))
    turns: Array = None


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
    _background: Background | None = None
    cost: str | None = static(default=None)
    noise: str | None = static(default=None)
    intercepts: Array = None
    sup_f: Array = None
    sequential_f: Array = None
    sequential_pvalues: Array = None
    _predictors: Labels | None = static(default=None)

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
                # JAX's search fails under `vmap` along an explicit axis.
                search = engine(points).on_automatic_axes(xp.searchsorted, points, tree_map)
                slot = (search or xp.searchsorted)(ordered, places)
                return xp.take(ordered, xp.minimum(slot, points.shape[0] - 1)) == places
            return xp.any(points[..., None] == places, axis=-2)

    @property
    def n_changes(self) -> Array:
        """The number of changes: ``(...)``."""
        points = self._changes.points
        with engine(points).scope(points):
            return namespace(points).count_nonzero(points > 0, axis=-1)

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
    def predictors(self) -> np.ndarray | None:
        """The input's name for each predictor of a regression, if it had any."""
        if self.coefficients is not None and self.method != "panel_breaks":
            return self.names
        return None if self._predictors is None else self._predictors.array

    @property
    def statistics(self) -> Array:
        """Each change's test statistic: ``(..., K)``."""
        return self._used(self._changes.statistics)

    @property
    def pvalues(self) -> Array:
        """Each change's p-value, allowing for the search: ``(..., K)``."""
        if (pvalues := self._changes.pvalues) is None:
            return None
        # An unused slot holds a number until it is read, or `jax_debug_nans` would stop on it.
        with engine(pvalues).scope(pvalues):
            return self._used(namespace(pvalues).where(self._changes.points > 0, pvalues, np.nan))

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
        """Each panel's step at a change, in its units: ``(..., K, d)``."""
        return self._used(self._changes.jumps)

    @property
    def levels(self) -> Array:
        """Each panel's level just before a change, without season and noise: ``(..., K, d)``."""
        return self._used(self._changes.levels)

    @property
    def slope_changes(self) -> Array:
        """Each panel's slope after a change less its slope before, per row: ``(..., K, d)``."""
        return self._used(self._changes.slope_changes)

    @property
    def kinds(self) -> list[Any] | None:
        """For each change, whether it is one of "level", of "slope" or of "both"."""
        return _named(KINDS, self._used(self._changes.kinds))

    @property
    def durations(self) -> Array:
        """The rows that each change takes to settle, 1 if it is abrupt: ``(..., K)``."""
        points, durations = self._changes.points, self._changes.durations
        if durations is None and self.method in ("detect", "detect_each"):
            with engine(points).scope(points):  # a stored result, whose changes are all abrupt
                durations = namespace(points).astype(points > 0, points.dtype)
        return self._used(durations)

    @property
    def turns(self) -> Array:
        """The rows at which a wandering background changes course. They carry no p-value."""
        return self._background and unshared(self._background.turns)

    @property
    def background(self) -> Any:
        """What was allowed for beside any season: "flat", "trend" or "wandering"."""
        return self._background and _named(BACKGROUNDS, self._background.kind)

    @property
    def periods(self) -> Array:
        """The seasonal periods that were allowed for, in rows: ``(..., P)``, padded with NaN."""
        if self._background is None:
            return None
        cycles, batch = self._background.cycles, tuple(self.valid.shape)
        width = max(map(len, cycles))
        table = np.array([[p for p, _ in own] + [np.nan] * (width - len(own)) for own in cycles])
        table = np.broadcast_to(table, (prod(batch), width)).reshape(*batch, width).copy()
        beside = self._changes.pvalues
        with engine(beside).scope(beside):
            return like(table, beside)

    @property
    def outliers(self) -> Array:
        """The rows that stand out from both sides in the panel: ``(..., m)``, padded with -1."""
        if self._background is None or (mask := self._background.outliers) is None:
            return None
        xp = namespace(mask)
        with engine(mask).scope(mask):
            rows = xp.sort(xp.where(mask, arange(0, self.n, mask), self.n), axis=-1)
            if not is_traced(mask):
                rows = rows[..., : int(to_numpy(mask).sum(axis=-1).max())]
            return xp.where(rows < self.n, rows, NO_CHANGE)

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


def _named(names: tuple[str | None, ...], codes: Array) -> Any:
    """The names of an array of codes, as nested lists."""
    if codes is None:
        return None
    return np.array(names, dtype=object)[to_numpy(codes)[None]].tolist()[0]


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
