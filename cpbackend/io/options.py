"""The user's word on how to read a file. `read_panel` documents each option."""

from dataclasses import dataclass
from typing import Any

from cpbackend.inputs.arguments import choice, integer
from cpbackend.inputs.dates import DATE_ORDERS, FREQUENCIES

LAYOUTS = ("down", "across", "long")
REPEATS = ("error", "mean", "sum", "first", "last")


@dataclass(frozen=True)
class Options:
    layout: str | None
    sheet: str | int | None
    table: int | None
    frequency: str | None
    time: tuple[str, ...] | None  #: empty if the file is said to have no time
    panel: tuple[str, ...]
    value: tuple[str, ...]
    columns: tuple[str, ...]
    exclude: tuple[str, ...]
    start: Any
    end: Any
    repeats: str
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_order: str | None
    na: tuple[str, ...]
    header: bool | None
    skip_rows: int
    max_bytes: int

    def __post_init__(self) -> None:
        known = {"layout": LAYOUTS, "decimal": ".,", "date_order": DATE_ORDERS}
        for name, options in (*known.items(), ("frequency", FREQUENCIES)):
            if getattr(self, name) is not None:
                choice(getattr(self, name), name, tuple(options))
        choice(self.repeats, "repeats", REPEATS)
        integer(1 if self.table is None else self.table, "table", 1)
        integer(self.skip_rows, "skip_rows")
        integer(self.max_bytes, "max_bytes", 1)
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n'
        ):
            raise ValueError(f"delimiter must be one ASCII character, not {self.delimiter!r}.")
