"""A progress bar for long work on a terminal. Anywhere else, and for short work, it is silent."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

#: Work that ends within this many seconds shows no bar, and does not pay for importing tqdm.
DELAY = 1.0


@contextmanager
def progress(description: str, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield ``advance(count)``, to be called from one thread as ``total`` units of work get done.

    The bar goes to standard error and is erased at the end. ``CPBACKEND_PROGRESS=0`` hides it.
    """
    due = time.monotonic() + DELAY if _is_watched() else float("inf")
    done = 0
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(
                desc=description,
                total=total,
                initial=done,
                unit=f" {unit}",
                unit_scale=total is None or total >= 1000,
                leave=False,
            )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    if os.environ.get("CPBACKEND_PROGRESS") == "0":
        return False
    return sys.stderr is not None and sys.stderr.isatty()
