"""A result as a table with a row for each change: for frames, the repr and the command line."""

from cpbackend.tables.columns import Mover, change_columns, is_gradual, movers, turn_rows
from cpbackend.tables.description import (
    background_lines,
    background_text,
    count_text,
    describe,
    readable_columns,
)
from cpbackend.tables.frames import segments, to_frame
from cpbackend.tables.text import (
    aligned,
    label_texts,
    panel_text,
    printable,
    shortened,
    shortened_apart,
)

__all__ = [
    "Mover",
    "aligned",
    "background_lines",
    "background_text",
    "change_columns",
    "count_text",
    "describe",
    "is_gradual",
    "label_texts",
    "movers",
    "panel_text",
    "printable",
    "readable_columns",
    "segments",
    "shortened",
    "shortened_apart",
    "to_frame",
    "turn_rows",
]
