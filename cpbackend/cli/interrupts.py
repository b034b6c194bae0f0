"""Ctrl-C while the library loads, which is before `main` can catch it."""

import signal
import sys
import threading
from pathlib import Path

_suspended = False


def suspend() -> None:
    """If this process is the command, let Ctrl-C end it at once: it has nothing to tidy yet."""
    global _suspended
    if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        _suspended = True


def restore() -> None:
    """Make Ctrl-C an exception again, so that a file that is half written is removed."""
    global _suspended
    if _suspended:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _suspended = False


def _is_command() -> bool:
    if not sys.argv or threading.current_thread() is not threading.main_thread():
        return False
    if sys.argv[0] == "-m":  # Python is still looking for the module, whose name precedes the rest
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "cpbackend"
    return Path(sys.argv[0]).name in ("cpbackend", "cpbackend.exe")
