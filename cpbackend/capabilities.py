"""What each public function supports. This one declaration drives the tests and the docs."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

from cpbackend.backend import ColumnSource, is_array, is_traced, kernel_choice
from cpbackend.backend.progress import watched
from cpbackend.backend.workplace import working_beside
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.inputs.memory import ran_out
from cpbackend.stats.summary import Summary

P = ParamSpec("P")
R = TypeVar("R")

Feature = Literal["batch", "jit", "vmap", "grad", "summary", "stream", "dask"]

#: The features of each function, by its name under ``cpbackend``. All run on every backend.
SUPPORTED: dict[str, frozenset[Feature]] = {}
_LESS = "Use fewer series or a shorter period, or average neighbouring time points."


def supports(*features: Feature) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Declare a public function's features, and run it on the device of its first argument.

    A long call shows its progress on a terminal, and says if it was slow for want of Numba.
    """

    def declare(function: Callable[P, R]) -> Callable[P, R]:
        module = function.__module__.removeprefix("cpbackend.")
        prefix = f"{module}." if module in ("weights", "functional") else ""
        name = prefix + function.__name__
        SUPPORTED[name] = frozenset(features)
        first = function.__code__.co_varnames[0]

        @wraps(function)
        def call(*args: P.args, **options: P.kwargs) -> R:
            def is_quiet() -> bool:
                return not options.get("progress", True) or any_traced(*args, *options.values())

            started = time.monotonic()
            try:
                with watched(name, is_quiet), working_on(args[0] if args else options.get(first)):
                    try:
                        return function(*args, **options)
                    except MemoryError as error:
                        raise ran_out(error, function.__name__, _LESS) from None
            finally:  # whoever gave up waiting has most need of the advice
                kernel_choice.advise_if_slow(name, started)

        return call

    return declare


def working_on(data: Any) -> AbstractContextManager[None]:
    """The context in which to compute on whatever a user passes as data."""
    return working_beside(_array_of(data))


def any_traced(*arguments: Any) -> bool:
    """Whether any of what a user passes is traced."""
    return any(map(is_traced, filter(is_array, map(_array_of, arguments))))


def _array_of(data: Any) -> Any:
    if isinstance(data, LabelledPanel):
        return _array_of(data.values)
    if isinstance(data, ColumnSource):
        return data.prototype
    if isinstance(data, Summary):
        return data.gram
    return None if isinstance(data, list | tuple | dict) else data  # these are read by NumPy
