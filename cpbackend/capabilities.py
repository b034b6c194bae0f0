"""What each public function supports. This one declaration drives the tests and the docs."""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

from cpbackend.backend import (
    Array,
    ColumnSource,
    engine,
    is_array,
    is_dask,
    is_traced,
    kernel_choice,
    tree_leaves,
    tree_map,
    uncompiled,
)
from cpbackend.backend.progress import watched
from cpbackend.backend.workplace import working_beside
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.inputs.memory import ran_out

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

        # Warnings count on one frame between the caller and ``function``, so whatever calls for
        # more sets its context and starts again.
        @wraps(function)
        def call(*args: Any, **options: Any) -> R:
            if again := uncompiled(call):
                return again(*args, **options)
            arrays = [*map(_array_of, args), *map(_array_of, options.values())]
            data = arrays[0] if args else _array_of(options.get(first))
            for library in {*map(engine, arrays)}:
                if relaxed := library.on_automatic_axes(call, arrays, _map_arrays):
                    return relaxed(*args, **options)

            def is_quiet() -> bool:
                return not options.get("progress", True) or is_traced(arrays)

            started = time.monotonic()
            with watched(name, is_quiet), working_beside(data, *arrays):
                try:
                    with kernel_choice.unless_numba_fails():
                        return function(*args, **options)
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
    return is_traced([*map(_array_of, arguments)])


def _array_of(data: Any) -> Any:
    """The array that tells the library and the device of whatever a user passes."""
    if is_array(data):
        return data
    if isinstance(data, LabelledPanel):
        return _array_of(data.values)
    if isinstance(data, ColumnSource):
        return data.prototype
    if is_dask(data):
        return data._meta
    if _is_xarray(data):
        # Of a file that is opened lazily, `data` would read the values.
        held = [x.variable._data for x in getattr(data, "data_vars", {"": data}).values()]
        return _array_of(max(held, key=lambda x: x.ndim, default=None))
    if type(data) in (list, tuple, dict):  # these are read by NumPy
        return None
    return next(filter(is_array, tree_leaves(data)), None)  # a summary, or a state


def _map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    def unwrapping(leaf: Any) -> Any:
        if isinstance(leaf, LabelledPanel):
            return replace(leaf, values=unwrapping(leaf.values))
        if not _is_xarray(leaf):
            return function(leaf)
        held = {key: x.data for key, x in leaf.items()} if hasattr(leaf, "data_vars") else leaf.data
        return leaf.copy(deep=False, data=tree_map(function, held))

    return tree_map(unwrapping, tree)


def _is_xarray(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)
