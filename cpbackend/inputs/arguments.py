"""Checks of scalar arguments, and of the sizes they imply."""

import math
import operator
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from cpbackend.backend import is_array, is_traced, to_numpy
from cpbackend.inputs.memory import OutOfMemoryError, in_bytes, usable_memory

T = TypeVar("T")

#: Less than this is not worth the fraction of a millisecond that looking up the limits takes.
_SMALL_BYTES = 2**25


def integer(value: Any, name: str, low: int = 0, high: int | None = None) -> int:
    """``value`` as an int from ``low`` to ``high``, inclusive."""
    value = _on_host(value)
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer (static under jit), not {value!r}.") from None
    if whole < low or (high is not None and whole > high):
        bounds = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {bounds}, not {whole}.")
    return whole


def number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """``value`` as a finite float from ``low`` to ``high``, which ``strict`` excludes."""
    value = _on_host(value)
    try:
        if isinstance(value, str | bytes | bool | np.bool_ | np.complexfloating):
            raise TypeError
        real = float(value)
    except TypeError:
        raise TypeError(f"{name} must be a number (static under jit), not {value!r}.") from None
    except OverflowError:
        real = math.inf if value > 0 else -math.inf
    if not (math.isfinite(real) and (low < real < high if strict else low <= real <= high)):
        opening = "(" if strict or low == -math.inf else "["
        closing = ")" if strict or high == math.inf else "]"
        raise ValueError(f"{name} must be in {opening}{low:g}, {high:g}{closing}, not {real:g}.")
    return real


def _on_host(value: Any) -> Any:
    """A scalar of any array library, such as an entry of a result, as NumPy's."""
    is_scalar = is_array(value) and value.ndim == 0 and not is_traced(value)
    return to_numpy(value)[()] if is_scalar else value


def choice(value: T, name: str, options: Collection[str]) -> T:
    """``value``, which must be one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def generator(rng: Any) -> np.random.Generator:
    """A generator from a seed or a generator. None is seed 0, so runs repeat by default."""
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a non-negative integer seed or a numpy Generator, not {rng!r}."
        ) from None


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once work that needs ``size`` more bytes than the process holds, and may not.

    ``what`` opens the sentence, and ``remedy`` is a sentence that names the alternative.
    """
    if size < _SMALL_BYTES:
        return
    left, where = usable_memory()
    if size > left:
        raise OutOfMemoryError(
            f"{what} would need {in_bytes(size)} of memory, and {in_bytes(left)} is left {where}. "
            f"{remedy}"
        )
