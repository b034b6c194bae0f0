"""Values with a label for each time point and a name for each panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
