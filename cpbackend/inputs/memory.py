"""The memory that this process may still use, and the error for work that needs more."""

import os
import sys

from cpbackend.backend import container
from cpbackend.backend.workplace import free_device_memory

#: Taken for the size of a machine that does not tell it, as on Windows.
_UNKNOWN_MACHINE = 64 * 10**9


class OutOfMemoryError(ValueError, MemoryError):
    """Work that does not fit. Callers may catch a refusal and a failed allocation as either."""


def usable_memory() -> tuple[int, str]:
    """The bytes left to this process under its tightest limit, and what sets that limit.

    What other processes hold is not counted, so that the same job always gets the same answer.
    Inside a call on a GPU it is what that has free.
    """
    if (free := free_device_memory()) is not None:
        return free, "on the GPU"
    held = _held()
    resident = held.get("RssAnon", 0)
    room = [(_machine() - resident, "on this machine")]
    for (limit,) in container.limits("memory", ("memory.limit_in_bytes",), ("memory.max",)):
        room.append((limit - resident, "under the container's limit"))
    if sys.platform != "win32":
        import resource

        kinds = (resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")
        for kind, field, flag in kinds:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append((limit - held.get(field, 0), f"under ulimit {flag}"))
    left, where = min(room)
    return max(left, 0), where


def in_bytes(size: float) -> str:
    """A size in words, such as "250 MB" or "7.2 GB"."""
    if size < 1e9:
        return f"{size / 1e6:,.0f} MB"
    return f"{size / 1e9:,.{int(size < 1e11)}f} GB"


def ran_out(error: MemoryError, what: str, remedy: str) -> MemoryError:
    """The error to raise for an allocation that failed although no guard foresaw it."""
    if isinstance(error, OutOfMemoryError):
        return error
    left, where = usable_memory()
    return OutOfMemoryError(
        f"{what} ran out of memory, with {in_bytes(left)} left {where}. {remedy}"
    )


def _machine() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return _UNKNOWN_MACHINE


def _held() -> dict[str, int]:
    """The bytes that the process holds, by the names that Linux gives them; elsewhere nothing."""
    lines = container.lines_of(container.PROC / "status")
    fields = (line.split() for line in lines if line.endswith(" kB"))
    return {name.rstrip(":"): 1024 * int(size) for name, size, *_ in fields if size.isdecimal()}
