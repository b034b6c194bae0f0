"""Names, labels and cells as text that is safe to print."""

import os
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import datetime, time
from typing import Any

import numpy as np

from cpbackend.inputs.dates import coarsest

_NAME_WIDTH = 28


def label_texts(labels: Sequence[Any], times: np.ndarray | None) -> list[str]:
    """Labels as text, with dates no more precise than the axis ``times`` that they come from."""
    if times is not None and times.dtype.kind == "M":
        unit = coarsest(times).dtype
        return [str(label.astype(unit)).replace("T", " ") for label in labels]
    if times is not None and all(isinstance(t, datetime) and t.time() == time() for t in times):
        return [str(label.date()) for label in labels]
    return [str(label) for label in labels]


def panel_text(panel: Any) -> str:
    """A panel's name, or the names of a pair."""
    return " & ".join(map(str, panel)) if isinstance(panel, tuple) else str(panel)


def printable(text: str) -> str:
    """``text`` with the characters that would steer a terminal written as escapes."""
    return "".join(ascii(c)[1:-1] if _steers(c) else c for c in text)


def _steers(character: str) -> bool:
    if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
        return True
    return "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"  # direction


def shortened(text: str, width: int = _NAME_WIDTH) -> str:
    """``text`` without its middle, since long names often differ only at their ends."""
    return text if len(text) <= width else f"{text[: width - 11]}...{text[-8:]}"


def shortened_apart(texts: Sequence[str], width: int = _NAME_WIDTH) -> list[str]:
    """`shortened`, but texts that would look alike show the word at which they part."""
    short = {text: shortened(text, width) for text in texts}
    for is_last_resort in (False, False, False, True):
        alike: dict[str, list[str]] = {}
        for text, shown in short.items():
            alike.setdefault(shown, []).append(text)
        for group in (group for group in alike.values() if len(group) > 1):
            shared = os.path.commonprefix(group)  # noqa: RUF071 - these are no paths
            start = max(shared.rfind(" ") + 1, len(shared) - width // 4)
            for k, text in enumerate(group, 1):
                parted = f"{text[:4]}...{shortened(text[start:], width - 7)}"
                short[text] = f"{short[text]} ({k})" if is_last_resort else parted
    return [short[text] for text in texts]


def aligned(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines of a table with a heading over each column."""
    padded = []
    for heading, cells in columns.items():
        width = max(map(_width, [heading, *cells]))
        padded.append([cell + " " * (width - _width(cell)) for cell in [heading, *cells]])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _width(text: str) -> int:
    """The columns of a terminal that ``text`` fills."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)
