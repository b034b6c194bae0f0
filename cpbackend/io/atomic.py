"""Files that are written whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def is_read_only(target: Path) -> bool:
    """Whether a file is protected. Renaming another over it would succeed all the same."""
    return target.is_file() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222)


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file beside ``target`` that takes its place at the end, unless there was an error."""
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with target.open("wb") as file:
            yield file
        return
    if is_read_only(target):
        raise PermissionError(errno.EACCES, "The file is read-only", str(target))
    final = target.resolve()
    draft = final.with_name(f".cpbackend-{secrets.token_hex(6)}")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, draft)
        draft.replace(final)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        draft.unlink(missing_ok=True)
