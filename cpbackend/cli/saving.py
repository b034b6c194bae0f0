"""Output files, written whole or not at all, and never over the input."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cpbackend.cli.terminal import UsageError
from cpbackend.io.atomic import is_read_only, replacing

#: Endings that promise a format which is not text.
_BINARY = re.compile(
    r"\.(xls[xmb]?|ods|numbers|parquet|pq|feather|arrow|orc|np[yz]|h5|hdf5?|nc|zarr|mat|pkl|pickle"
    r"|rds|rdata|dta|sav|db|sqlite3?|zip|gz|bz2|xz|zst|docx?|pdf|png|jpe?g|svg)"
)


def check_targets(targets: Sequence[Path], source: str) -> None:
    """Refuse, before any work is done, paths that cannot or must not be written."""
    if len({target.resolve() for target in targets}) < len(targets):
        raise UsageError("--plot and --output name the same file.")
    for target in targets:
        if _is_input(target, source):
            raise UsageError(f"{target} is the input, or part of it. Name another file to write.")
        if target.is_dir():
            raise UsageError(f"{target} is a folder. Name a file to write.")
        if not (folder := target.resolve().parent).is_dir():
            raise UsageError(f"The folder {target.parent} does not exist.")
        if is_read_only(target):
            raise UsageError(f"{target} is read-only. Name another file, or make it writable.")
        if (target.is_file() or not target.exists()) and not os.access(folder, os.W_OK):
            raise UsageError(f"The folder {target.parent} is read-only. Name a file elsewhere.")


def check_format(target: Path | None) -> None:
    """Refuse to write text under a name that promises another format."""
    if target is not None and _BINARY.fullmatch(target.suffix.lower()):
        instead = shlex.quote(str(target.with_suffix(".csv")))
        raise UsageError(
            f"The changes are written as a table, CSV or JSON, and not as {target.suffix}. Pass "
            f"-o {instead}, which spreadsheets and data frames read. For a figure see --plot."
        )


def _is_input(target: Path, source: str) -> bool:
    """By the file's identity, since links and redirection give one file many names."""
    with suppress(OSError, ValueError, AttributeError):  # a file that is absent is no input
        if source != "-" and Path(source).resolve() in target.resolve().parents:
            return True
        known = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
        return target.is_file() and os.path.samestat(known, target.stat())
    return False


def save(target: Path, content: bytes) -> None:
    with replacing(target) as file:
        file.write(content)
