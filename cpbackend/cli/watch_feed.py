"""The rows of a file or a pipe that a monitor has not seen.

New lines of text are read under the first lines of their file, the *head*, so that their columns,
dates and numbers are taken as those were. Any other file is read whole, and its old rows dropped.
"""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from cpbackend.inputs.labelled import LabelledPanel, Labels
from cpbackend.io.read import read_panel
from cpbackend.io.source import Report
from cpbackend.methods.monitor.monitor import Monitor

#: How the files that have no lines begin: ZIP (as Excel's are), Parquet, NumPy and the compressed.
_BINARY = re.compile(rb"PK\x03\x04|PAR1\x15|\x93NUMPY|\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ")
#: So many bytes before the bookmark tell a file that has grown from one that was rewritten.
_TAIL = 256


class Bookmark(NamedTuple):
    """It is kept with the monitor, so its bytes are Latin-1 text."""

    head: str = ""
    offset: int = 0  #: the bytes of the file that have been read
    tail: str = ""
    rows: int = 0  #: the rows of the file that have been read


class Feed:
    def __init__(self, name: str, options: dict, bookmark: Bookmark, report: Report) -> None:
        self._name, self._options, self.bookmark, self._report = name, options, bookmark, report
        #: Whether rows that were seen may come again, as from a source that has been restarted.
        self._may_repeat = True
        #: How many those are, and whether that can be told, for rows without a time.
        self._repeated, self._is_continued = 0, True

    def batches(self, least: int | None) -> Iterator[LabelledPanel]:
        """Of rows as they come. A pipe's first has at ``least`` so many, or with None, all."""
        return self._of_pipe(least) if self._name == "-" else self._of_file()

    def unseen(self, rows: LabelledPanel, watch: Monitor) -> LabelledPanel:
        if not len(rows.values):
            return rows
        if rows.times is None or (is_new := watch._pace.is_new(Labels(rows.times))) is None:
            if not self._is_continued:
                raise ValueError(
                    f"{self._name} was cut or replaced, and has no times to tell which rows are "
                    "new. Delete the state to learn anew, or pipe the new rows in."
                )
            return part(rows, slice(self._repeated, None))
        # A time without values is left out, as it is by the reader at the end of a file.
        kept = ~np.isnan(rows.values).all(axis=1) & (is_new | (not self._may_repeat))
        self._may_repeat &= not is_new.any()
        return part(rows, kept)

    def _of_pipe(self, least: int | None) -> Iterator[LabelledPanel]:
        pending, has_ended = b"", False
        while not has_ended:
            more = sys.stdin.buffer.read1(2**20)  # type: ignore[union-attr]
            pending, has_ended = pending + more, not more
            data = self._lines(pending, has_ended)
            if not (data and (has_ended or (least is not None and data.count(b"\n") >= least))):
                continue
            rows = self._below_head(data) if self.bookmark.head else self._read(data)
            if has_ended or len(rows.values) >= (least or 0):
                self.bookmark = Bookmark(self.bookmark.head or self._head(data, rows))
                pending, least = pending[len(data) :], 0
                yield rows

    def _of_file(self) -> Iterator[LabelledPanel]:
        with Path(self._name).open("rb") as file:
            rows = self._appended(file)
            rows = self._whole(file) if rows is None else rows
        if rows is not None and len(rows.values):
            yield rows

    def _appended(self, file: BinaryIO) -> LabelledPanel | None:
        """The rows after the bookmark. None if the file must be read whole to tell."""
        head, offset, tail, count = self.bookmark
        if not (offset and _holds(file, head, 0) and _holds(file, tail, offset - len(tail))):
            return None
        data, self._may_repeat = self._lines(file.read(), True), False
        try:
            rows = self._below_head(data)
        except ValueError:  # the whole file may be clear, or else gives the true line of the fault
            self._may_repeat = True
            return None
        count += len(rows.values)
        self.bookmark = Bookmark(head, offset + len(data), _tail(tail, data), count)
        return rows

    def _whole(self, file: BinaryIO) -> LabelledPanel | None:
        """All the rows. None if there can be no new one, as just after a rotation."""
        head, _, _, count = self.bookmark
        is_same = _holds(file, head, 0)
        file.seek(0)
        is_text = not _BINARY.match(data := file.read())
        data = self._lines(data, True) if is_text else data
        if head.encode("latin-1").startswith(data):
            return None
        rows = self._read(data)
        self._repeated, self._is_continued = count, is_same and len(rows.values) >= count
        # With a line for each time and series, more lines may yet come for the last time.
        is_long = is_text and data.count(b"\n") >= 2 * len(rows.values)
        if is_long and np.isnan(rows.values[-1]).any():
            rows = part(rows, slice(-1))
        is_plain = is_text and not is_long and "end" not in self._options
        place = (self._head(data, rows), len(data), _tail("", data)) if is_plain else ("", 0, "")
        self.bookmark = Bookmark(*place, len(rows.values))
        return rows

    def _lines(self, data: bytes, is_all: bool) -> bytes:
        """The whole ones."""
        end = data.rfind(b"\n") + 1
        end += end % 2 and data[end : end + 1] == b"\0"  # the rest of a newline in UTF-16
        if is_all and data[end:].strip():
            self._report("The last line has no newline yet, so it was not read.")
        return data[:end]

    def _read(self, data: bytes) -> LabelledPanel:
        return read_panel(io.BytesIO(data), keep_empty=True, **self._options)

    def _head(self, data: bytes, whole: LabelledPanel) -> str:
        """The first lines, enough to be read alone as they are in the ``whole``."""
        size = len(b"\n".join(data.split(b"\n", 16)[:16])) + 2
        while size < len(data):
            with suppress(ValueError):
                own = self._read(self._lines(data[:size], False))
                first = part(whole, slice(len(own.values)))
                is_alike = np.array_equal(own.values, first.values, equal_nan=True)
                if is_alike and np.array_equal(own.times, first.times):  # type: ignore[arg-type]
                    break
            size *= 2
        return self._lines(data[:size], False).decode("latin-1")

    def _below_head(self, data: bytes) -> LabelledPanel:
        head = self.bookmark.head.encode("latin-1")
        first, lines = self._read(head), head.splitlines(keepends=True)
        if self._may_repeat:  # the header, and those rows of the head whose times would clash
            known = set(lines if first.times is not None else lines[: -len(first.values)])
            data = b"".join(x for x in data.splitlines(keepends=True) if x not in known)
        both = self._read(head + data)
        if both.values.shape[1] != first.values.shape[1]:  # as when a counter seems to skip
            raise ValueError(
                "The new lines give other series than the first did. Name the time with time=NAME."
            )
        return part(both, slice(len(first.values), None))


def _holds(file: BinaryIO, text: str, offset: int) -> bool:
    file.seek(offset)
    return file.read(len(text)) == text.encode("latin-1")


def _tail(before: str, data: bytes) -> str:
    return (before + data[-_TAIL:].decode("latin-1"))[-_TAIL:]


def part(panel: LabelledPanel, rows: slice | np.ndarray) -> LabelledPanel:
    times = None if panel.times is None else np.asarray(panel.times)[rows]
    return LabelledPanel(panel.values[rows], times, panel.names)
