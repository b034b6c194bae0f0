"""What Linux's control groups allow this process. Elsewhere there are no limits."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


@cache
def cpu_quota() -> int:
    """The cores whose time the process may use, rounded up."""
    quotas = limits("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",))
    return min((-(-quota // period) for quota, period in quotas), default=sys.maxsize)


def limits(controller: str, v1: tuple[str, ...], v2: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers in some files, for the process's group and each above it that sets a limit."""
    for line in lines_of(PROC / "cgroup"):
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        group, files = Path(name.lstrip("/")), v1 if controllers else v2
        for folder in (group, *group.parents):
            paths = (_CGROUPS / controllers / folder / file for file in files)
            words = " ".join(text for path in paths for text in lines_of(path)).split()
            if words and all(map(str.isdecimal, words)):
                yield list(map(int, words))


def lines_of(path: Path) -> list[str]:
    """The lines of a file of the system, or none if it cannot be read."""
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
