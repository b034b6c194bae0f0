"""Files that are written whole or not at all."""

import errno
import os
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterator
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
    draft = final.with_name(_prefix(final) + secrets.token_hex(6))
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


@contextmanager
def locked(target: Path, on_wait: Callable[[], None]) -> Iterator[None]:
    """One process at a time at ``target``. The system drops the lock of one that is killed."""
    final, has_waited = target.resolve(), False
    with final.with_name(f"{final.name}.lock").open("ab") as lock:
        while not _took(lock):
            if not has_waited:
                on_wait()
            has_waited = True
            time.sleep(0.1)
        for draft in final.parent.glob(f"{_prefix(final)}*"):  # which such a process left
            draft.unlink()
        yield


def _took(lock: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _prefix(final: Path) -> str:
    """Of the drafts of one file. Its own name may be too long to add to."""
    return f".cpbackend-{zlib.crc32(os.fsencode(final.name)):08x}-"
