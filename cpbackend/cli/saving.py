"""Output files, written whole or not at all, and never over the input."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cpbackend.cli.terminal import UsageError
from cpbackend.io.atomic import replacing


def check_targets(targets: Sequence[Path], source: str) -> None:
    """Refuse, before any work is done, paths that cannot or must not be written."""
    if len({target.resolve() for target in targets}) < len(targets):
        raise UsageError("--plot and --output name the same file.")
    for target in targets:
        if _is_input(target, source):
            raise UsageError(f"{target} is the input, or part of it. Name another file to write.")
        if target.is_dir():
            raise UsageError(f"{target} is a folder. Name a file to write.")
        if not target.resolve().parent.is_dir():
            raise UsageError(f"The folder {target.parent} does not exist.")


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
