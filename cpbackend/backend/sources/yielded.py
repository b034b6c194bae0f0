"""A stream over blocks that a function or an iterator yields."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np

from cpbackend.backend.columns import UNKNOWN_WIDTH
from cpbackend.backend.host import host_array, rounded
from cpbackend.backend.invalid import BadValues, bad_values_in, varies_in
from cpbackend.backend.sources.streams import MAX_HELD_BYTES, Loader, Stream
from cpbackend.backend.types import Array

_EMPTY = "The source is empty: it yielded no panels."


class YieldedStream(Stream):
    """The blocks of ``start()``, cut anew to the width that suits the device.

    ``prototype_for`` maps the dtype of the first block to the stream's prototype.
    """

    def __init__(
        self,
        start: Callable[[], Iterable[Any]],
        prototype_for: Callable[[np.dtype], Array],
        *,
        n_panels: int | None,
        may_round: bool,
    ) -> None:
        self._start, self._may_round = start, may_round
        self._used: Iterator[Any] | None = None
        blocks = self._restart()
        first = next(blocks, None)
        if first is None:
            raise ValueError(_EMPTY)
        shape = (len(first), n_panels or UNKNOWN_WIDTH)
        super().__init__(shape, prototype_for(first.dtype), "the source")
        #: The pass that is under way, which the first sweep completes.
        self._begun: Iterator[np.ndarray] | None = chain([first.copy()], blocks)
        #: All of a panel that turned out to be small.
        self._kept: list[np.ndarray] | None = None
        if n_panels is None or n_panels <= shape[0]:
            self._look_ahead(self._begun)
        self._width = min(self._width, self.shape[1])

    def _look_ahead(self, blocks: Iterator[np.ndarray]) -> None:
        """Read on until it is known whether d exceeds n, on which every method's plan depends."""
        (n, declared), head, width, size = self.shape, deque[np.ndarray](), 0, 0
        for block in blocks:
            head.append(block.copy())  # the source may fill the same buffer again
            width, size = width + block.shape[1], size + block.nbytes
            if width > n or size > MAX_HELD_BYTES:
                break
        else:
            if width == 0:
                raise ValueError(_EMPTY)
            self._require_width(width)
            self._kept = list(head)
            return
        self._begun = chain((head.popleft() for _ in range(len(head))), blocks)
        if width <= n and declared == UNKNOWN_WIDTH:
            raise ValueError(
                f"The source is too long (n = {n:,}) to be read ahead until its width is known, "
                "which decides whether to form n x n matrices. Pass n_panels."
            )

    def _restart(self) -> Iterator[np.ndarray]:
        blocks = self._start()
        if hasattr(blocks, "shape") or not isinstance(blocks, Iterable):
            raise TypeError(
                f"The source must yield blocks of columns, but it returned {type(blocks).__name__}."
            )
        iterator = iter(blocks)
        if iterator is self._used:
            raise ValueError(
                "The source is a one-shot iterator that has been read, and this call needs another "
                "pass. Pass stream a function that yields the blocks anew, or summarize it once."
            )
        self._used = iterator
        return _as_blocks(iterator)

    def _loaders(self) -> Iterator[Loader]:
        begun, self._begun = self._begun, None
        blocks = self._kept or begun or self._restart()
        accounts, width, varies = [], 0, False
        for block in self._recut(blocks):
            width += block.shape[1]
            if width > self.shape[1]:
                self._require_width(width, "at least ")
            if self.bad_values is None:
                accounts.append(_account_of(block))
                varies = varies or bool(varies_in(block))
            yield partial(np.asarray, block)
        self._require_width(width)
        if accounts:
            self.bad_values, self.varies = reduce(operator.add, accounts), varies

    def _recut(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Copies of one width, so that tiny blocks cost little and JAX compiles once."""
        n, width, start, filled = self.shape[0], self._width, 0, 0
        for index, block in enumerate(blocks):
            if len(block) != n:
                raise ValueError(
                    f"Block {index} of the source has {len(block)} rows, but the first had {n}. "
                    "Blocks are sets of panels, and must all have the same length in time."
                )
            if not self._may_round:
                block = rounded(block, self._dtype, "The source", first_panel=start)
            start += block.shape[1]
            while block.shape[1]:
                if filled == 0:
                    out = np.empty((n, width), self._dtype)
                count = min(width - filled, block.shape[1])
                out[:, filled : filled + count], block = block[:, :count], block[:, count:]
                filled = (filled + count) % width
                if filled == 0:
                    yield out
        if filled:
            yield out[:, :filled]

    def _require_width(self, width: int, qualifier: str = "") -> None:
        n, d = self.shape
        if d not in (width, UNKNOWN_WIDTH):
            raise ValueError(
                f"The source yielded {qualifier}{width} panels, where n_panels or an earlier pass "
                f"said {d}. It must yield them all each time, so it cannot be truncated or draw on "
                "a one-shot iterator."
            )
        self.shape = (n, width)


def _as_blocks(items: Iterator[Any]) -> Iterator[np.ndarray]:
    for index, item in enumerate(items):
        block = host_array(item, f"Block {index} of the source")
        if block.ndim not in (1, 2) or len(block) == 0:
            raise ValueError(
                f"Block {index} of the source has shape {block.shape}. A block must have shape "
                "(n, width), or (n,) for one panel, with n > 0."
            )
        yield block[:, None] if block.ndim == 1 else block


def _account_of(block: np.ndarray) -> BadValues:
    """Noted on the way, because a second pass to explain a NaN may not be possible."""
    if np.isfinite(block).all():
        return replace(bad_values_in(block[:, :1]), width=np.full(2, block.shape[1]))
    return bad_values_in(block)
