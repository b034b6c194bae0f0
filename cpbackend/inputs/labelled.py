"""Values with a label for each time point and a name for each panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend import Array, to_numpy


@dataclass(frozen=True, eq=False)
class LabelledPanel:
    """A panel with labels, which every function takes in place of an array.

    Parameters
    ----------
    values : array, shape (n, d) or (n,)
        On any backend.
    times : sequence of length n, optional
        A label for each row, such as its date.
    names : sequence of length d, optional
        A name for each series.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> sales = cpb.LabelledPanel([3, 3, 8, 8], times=["Jan", "Feb", "Mar", "Apr"])
    >>> cpb.locate(sales).labels
    ['Mar']
    """

    values: Array
    times: Sequence[Any] | np.ndarray | None = None
    names: Sequence[Any] | np.ndarray | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_numpy(self.values), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        span = "" if self.times is None else f", {self.times[0]} to {self.times[-1]}"
        return f"LabelledPanel(shape={np.shape(self.values)}{span})"


class Labels:
    """The labels of one axis. They compare by value, so they can be static under `jit`."""

    def __init__(self, labels: Sequence[Any] | np.ndarray) -> None:
        if isinstance(labels, np.ndarray):
            self.array = labels.copy()
        else:
            self.array = np.fromiter(labels, dtype=object, count=len(labels))
        self.array.flags.writeable = False

    def __setstate__(self, state: dict[str, np.ndarray]) -> None:
        self.array = state["array"]
        self.array.flags.writeable = False  # which a pickle forgets

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: int) -> Any:
        """One label as a Python object; times stay NumPy's, whose ``item`` can be an integer."""
        label = self.array[index]
        is_plain = isinstance(label, np.number | np.str_) and label.dtype.kind != "m"
        return label.item() if is_plain else label

    def places(self, label: Any) -> list[int]:
        """Where ``label`` stands."""
        return self._places.get(label, [])

    @property
    def has_integers(self) -> bool:
        return any(isinstance(label, int | np.integer) for label in self._places)

    @cached_property
    def _places(self) -> dict[Any, list[int]]:
        places: dict[Any, list[int]] = {}
        for index in range(len(self)):
            places.setdefault(self[index], []).append(index)
        return places

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, Labels) and np.array_equal(self.array, other.array)
        )

    def __hash__(self) -> int:
        return len(self)


class Coordinate(NamedTuple):
    name: Any
    dims: tuple[Any, ...]
    values: Labels  #: flattened
    attrs: tuple[tuple[str, Any], ...]


class Cells(Labels, Sequence):
    """The names of a cube's cells, made when asked for: a label, or a tuple of them."""

    def __init__(self, dims: tuple[Any, ...], shape: tuple[int, ...], coords: Any) -> None:
        self.dims, self.shape, self.coords = dims, shape, tuple(map(Coordinate._make, coords))
        given = {x.name: x.values for x in self.coords if x.dims == (x.name,)}
        self.axes = [
            given.get(dim) or Labels(np.arange(size)) for dim, size in zip(dims, shape, strict=True)
        ]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Cells, (self.dims, self.shape, tuple(map(tuple, self.coords)))

    @cached_property
    def array(self) -> np.ndarray:  # type: ignore[override]
        if len(self.dims) == 1:
            return self.axes[0].array
        return Labels(list(product(*self.axes))).array  # type: ignore[call-overload]

    def __len__(self) -> int:
        return prod(self.shape)

    def __getitem__(self, index: int) -> Any:  # type: ignore[override]
        place = np.unravel_index(range(len(self))[index], self.shape)
        name = tuple(axis[int(k)] for axis, k in zip(self.axes, place, strict=True))
        return name if len(name) > 1 else name[0]

    def places(self, label: Any) -> list[int]:
        parts = label if len(self.dims) > 1 and isinstance(label, tuple) else (label,)
        if len(parts) != len(self.dims):
            return []
        found = product(*map(Labels.places, self.axes, parts))
        return [int(np.ravel_multi_index(place, self.shape)) for place in found]

    @property
    def has_integers(self) -> bool:
        return len(self.dims) == 1 and self.axes[0].has_integers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cells) and self.__reduce__() == other.__reduce__()

    __hash__ = Labels.__hash__
