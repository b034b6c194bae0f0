"""The device that the present call computes on."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.types import Array

_DATA: ContextVar[Array] = ContextVar("data", default=None)


@contextmanager
def working_beside(x: Array, *others: Array) -> Iterator[None]:
    """The context in which to compute on ``x``. What is no array stands for the host."""
    token = _DATA.set(x)
    try:
        with engine(x).scope(x, *others):
            yield
    finally:
        _DATA.reset(token)


def free_device_memory() -> int | None:
    """The bytes that the present call may still allocate, unless its memory is the host's."""
    x = _DATA.get()
    return engine(x).free_memory(x)
