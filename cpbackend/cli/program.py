"""The commands, and what becomes of their errors."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cpbackend import __version__
from cpbackend.cli import backends, compare, detect_command, interrupts, watch
from cpbackend.cli.terminal import UsageError, say
from cpbackend.inputs.memory import ran_out

_COMMANDS: dict[str, tuple[Any, str]] = {
    "detect": (detect_command, "find the change points in a file"),
    "watch": (watch, "raise an alarm when the new rows of a file or a pipe change"),
    "backends": (backends, "list the array libraries and devices that are usable here"),
    "bench": (compare, "time the same work on every backend and device, and check that they agree"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # names need not fit the locale
    try:
        interrupts.restore()
        arguments = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"Warning: {message}")
            code = _COMMANDS[arguments.command][0].run(arguments)
        sys.stdout.flush()
    except UsageError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
    except (ValueError, TypeError, ImportError) as error:
        return _fail(str(error), 1)
    except MemoryError as error:
        remedy = "Pick fewer panels with columns=NAME, or a shorter period with start=TIME."
        return _fail(str(ran_out(error, "The command", remedy)), 1)
    except KeyboardInterrupt:
        return 130
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpbackend",
        description="Find the change points that the series of a panel have in common.",
        epilog="Start with: cpbackend detect FILE",
    )
    parser.add_argument("--version", action="version", version=f"cpbackend {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        module.add_arguments(
            commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        )
    return parser


def _fail(message: str, code: int) -> int:
    say(f"cpbackend: error: {message}")
    return code
