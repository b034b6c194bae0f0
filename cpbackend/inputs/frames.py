"""Data frames to labelled panels."""

from typing import Any

from cpbackend.inputs.labelled import LabelledPanel


def from_frame(data: Any, name: str) -> LabelledPanel | None:
    """``data`` as a labelled panel, or None if it is no kind of frame."""
    return data if isinstance(data, LabelledPanel) else None
