"""One array for each active lane, seen as the array of a single problem."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_ACTIVE: ContextVar[np.ndarray] = ContextVar("active lanes")


def active() -> np.ndarray:
    """The rising numbers of the lanes that are being computed."""
    return _ACTIVE.get()


@contextmanager
def only(lanes: np.ndarray) -> Iterator[None]:
    """The context in which only these lanes are computed."""
    token = _ACTIVE.set(lanes)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def aligned(*operands: Any) -> list[Any]:
    """Their `data`, with axes added after the first so that they broadcast. Scalars stay."""
    arrays = [x.data if type(x) is Lanes else x for x in operands]
    ndim = max(getattr(x, "ndim", 0) for x in arrays)
    return [
        x[(slice(None),) + (None,) * (ndim - x.ndim)] if 0 < getattr(x, "ndim", 0) < ndim else x
        for x in arrays
    ]


def elementwise(function: Callable[..., np.ndarray]) -> Callable[..., "Lanes"]:
    return lambda *operands: Lanes(function(*aligned(*operands)))


def _both_ways(function: Callable[..., np.ndarray]) -> tuple[Callable[..., "Lanes"], ...]:
    forward = elementwise(function)
    return forward, lambda right, left: forward(left, right)


class Lanes:
    """``data[i]`` is the array of the i-th active lane. If all are the same, there is only one."""

    __slots__ = ("_cut", "_lanes", "_whole", "dtype", "ndim", "shape")
    __array_ufunc__ = None  # so that NumPy's scalars defer to these operators

    def __init__(self, data: np.ndarray) -> None:
        self._whole, self._lanes = self._cut = data, _ACTIVE.get()
        self.shape, self.ndim, self.dtype = data.shape[1:], data.ndim - 1, data.dtype

    @property
    def data(self) -> np.ndarray:
        """Inside a branch, an array from outside it is cut to the branch's lanes when first used."""
        lanes = _ACTIVE.get()
        if lanes is self._lanes or len(self._whole) == 1:
            return self._whole
        if lanes is not self._cut[1]:
            self._cut = self._whole.take(np.searchsorted(self._lanes, lanes), axis=0), lanes
        return self._cut[0]

    @property
    def mT(self) -> "Lanes":
        return Lanes(self.data.mT)

    def __getitem__(self, key: Any) -> "Lanes":
        return Lanes(self.data[(slice(None), *(key if type(key) is tuple else (key,)))])

    def __bool__(self) -> bool:
        raise TypeError("Lanes may disagree. Use cond or while_loop.")

    def __matmul__(self, other: "Lanes") -> "Lanes":
        if other.ndim == 1:
            return (self @ other[:, None])[..., 0]
        if self.ndim == 1:
            return (self[None, :] @ other)[..., 0, :]
        a, b = self.data, other.data
        if a.shape[-1] == 1:  # an outer product, which NumPy would not give to BLAS
            return self * other
        if len(b) == 1 and b.ndim == 3 and a.size:  # one large product beats many small ones
            return Lanes((a.reshape(-1, a.shape[-1]) @ b[0]).reshape(*a.shape[:-1], b.shape[-1]))
        if len(a) == 1 < len(b) and a.ndim == 3 and b.shape[-1] == 1:
            return (other.mT @ self.mT).mT
        return Lanes(np.matmul(*aligned(self, other)))

    def __pow__(self, exponent: Any) -> "Lanes":
        base, exponent = aligned(self, exponent)
        return Lanes(base**exponent)  # unlike np.power, this knows squares and roots

    __rpow__ = _both_ways(np.power)[1]
    __add__, __radd__ = _both_ways(np.add)
    __sub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __rmul__ = _both_ways(np.multiply)
    __truediv__, __rtruediv__ = _both_ways(np.divide)
    __floordiv__, __rfloordiv__ = _both_ways(np.floor_divide)
    __mod__, __rmod__ = _both_ways(np.remainder)
    __and__, __rand__ = _both_ways(np.bitwise_and)
    __or__, __ror__ = _both_ways(np.bitwise_or)
    __lt__, __gt__ = _both_ways(np.less)
    __le__, __ge__ = _both_ways(np.less_equal)
    __eq__, __ne__ = map(elementwise, (np.equal, np.not_equal))  # type: ignore[assignment]
    __neg__, __invert__ = map(elementwise, (np.negative, np.invert))
