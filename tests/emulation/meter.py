"""What a piece of work would ask of a GPU."""

import ctypes
from contextlib import contextmanager
from dataclasses import dataclass, field

from tests.emulation.compiler import grid


@dataclass
class Counts:
    #: Kernels, library calls and copies, in any direction.
    launches: int = 0
    #: Bytes copied to the host.
    fetched: int = 0
    #: Bytes loaded and stored, as if there were no cache. A library reads each operand once.
    traffic: int = 0
    #: The same in the 32-byte sectors that each warp touches, which uncoalesced access inflates.
    sector_traffic: int = 0
    #: The most bytes that were allocated at once, the result among them.
    scratch: int = 0
    #: The number of blocks in each launch of each kernel, by its name.
    blocks: dict[str, list[int]] = field(default_factory=dict)
    traces: bool = False


#: The counts that are being kept, innermost last.
OPEN = [Counts()]


def note(*, launches=1, fetched=0, traffic=0):
    counts = OPEN[-1]
    counts.launches += launches
    counts.fetched += fetched
    counts.traffic += traffic
    counts.sector_traffic += traffic


@contextmanager
def metered(*, traffic=False):
    """Count the work inside. Kernels report their ``traffic`` only if asked, as that is slow."""
    import cupy

    counts, live = Counts(traces=traffic), {}

    class Peak(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, *, mem_ptr, mem_size, **_):
            live[mem_ptr] = mem_size
            counts.scratch = max(counts.scratch, sum(live.values()))

        def free_postprocess(self, *, mem_ptr, **_):
            live.pop(mem_ptr, None)

    requested, moved = (ctypes.c_int64.in_dll(grid(), f"bytes_{x}") for x in ("requested", "moved"))
    requested.value = moved.value = 0
    OPEN.append(counts)
    try:
        with Peak():
            yield counts
    finally:
        OPEN.pop()
        counts.traffic += requested.value
        counts.sector_traffic += moved.value


@contextmanager
def backwards():
    """Run blocks and threads in reverse. A result that differs depends on a race."""
    flag = ctypes.c_bool.in_dll(grid(), "backwards")
    flag.value = True
    try:
        yield
    finally:
        flag.value = False
