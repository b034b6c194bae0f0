"""Panels that are read on the host and moved to a device one block at a time."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from typing import TypeAlias

import numpy as np

from cpbackend.backend.columns import UNKNOWN_WIDTH, ColumnSource
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.host import fingerprint
from cpbackend.backend.progress import progress
from cpbackend.backend.threads import map_ahead, thread_count
from cpbackend.backend.types import Array, Kernel, Merge, Tree

#: Returns one floating block on the host. It may be called from any thread.
Loader: TypeAlias = Callable[[], np.ndarray]
#: A block's fingerprint, its width, and what the kernel made of it.
_Outcome: TypeAlias = tuple[int, int, tuple[Tree, Tree]]
_Outcomes: TypeAlias = Generator[_Outcome, None, None]

#: Blocks stay this wide however long the panel is, since a narrower one costs as much to read.
_MIN_WIDTH = 16
#: The most that is read at once for the sake of a source's own layout.
MAX_HELD_BYTES = 2**28


class Stream(ColumnSource):
    """A source whose blocks come in order. Every pass must bring the same values."""

    def __init__(self, shape: tuple[int, int], prototype: Array, origin: str) -> None:
        self.shape, self.prototype = shape, prototype
        #: What the user would call the source, for messages.
        self.origin = origin
        self._engine = engine(prototype)
        self._dtype = self._engine.to_numpy(prototype).dtype
        self._width = max(_MIN_WIDTH, self._engine.transfer_size(prototype) // shape[0])
        self._fingerprints: list[int] = []

    def __repr__(self) -> str:
        n, d = self.shape
        width = "?" if d == UNKNOWN_WIDTH else d
        return f"Stream({self.origin}, shape=({n}, {width}), dtype={self._dtype})"

    @abstractmethod
    def _loaders(self) -> Iterator[Loader]:
        """One pass, in blocks of ``_width`` columns. This runs on the caller's thread."""

    def _fingerprint(self, block: np.ndarray) -> int:
        return fingerprint(block)

    def sweep(self, kernel: Kernel, args: Sequence[Tree], merge: Merge) -> tuple[Tree, Tree]:
        def compute(block: Array) -> tuple[Tree, Tree]:
            return self._engine.sweep(kernel, block, args, merge)

        run = self._on_host if isinstance(self.prototype, np.ndarray) else self._on_device
        # Closing stops the threads and erases the bar as soon as anything fails.
        with closing(run(compute)) as outcomes, closing(self._checked(outcomes)) as parts:
            return self._engine.join(parts, merge)

    def host_blocks(self) -> Iterator[np.ndarray]:
        blocks = (load() for load in self._loaders())
        outcomes = ((self._fingerprint(block), block.shape[1], (None, block)) for block in blocks)
        return (block for _, block in self._checked(outcomes))

    def _on_host(self, compute: Kernel) -> _Outcomes:
        """Each thread reads a block and computes on it, while a spare one reads ahead."""
        cores = threading.Semaphore(thread_count())

        def work(load: Loader) -> _Outcome:
            block = load()
            with cores:
                return self._fingerprint(block), block.shape[1], compute(block)

        return map_ahead(work, self._loaders(), thread_count() + 1)

    def _on_device(self, compute: Kernel) -> _Outcomes:
        """One thread reads ahead while the device computes."""

        def read(load: Loader) -> tuple[int, np.ndarray]:
            return self._fingerprint(block := load()), block

        part = None
        with closing(map_ahead(read, self._loaders(), 1)) as blocks:
            for mark, block in blocks:
                moved = self._engine.put(block, self.prototype)
                self._engine.wait(part)  # or blocks would pile up on a device slower than the disk
                part = compute(moved)
                yield mark, block.shape[1], part

    def _checked(self, outcomes: _Outcomes) -> Generator[tuple[Tree, Tree], None, None]:
        total, start = None if self.shape[1] == UNKNOWN_WIDTH else self.shape[1], 0
        with progress(f"Reading {self.origin}", total, "panels") as advance:
            for index, (mark, width, part) in enumerate(outcomes):
                if index == len(self._fingerprints):
                    self._fingerprints.append(mark)
                elif mark != self._fingerprints[index]:
                    raise ValueError(
                        f"Two passes over {self.origin} disagree in panels {start} to "
                        f"{start + width - 1}. A source must give the same values in the same "
                        "order each time: seed it if it is random, or make a new stream if it "
                        "has changed."
                    )
                start += width
                advance(width)
                yield part
