"""Messages for the person at the terminal."""

import re
import shlex
import sys

from cpbackend.cli.flags import FLAG_NAMES
from cpbackend.tables import printable

#: A keyword of the library, with its value or, if it is clearly no English word, without.
_KEYWORD = re.compile(r"""(?<![\w'"-])([a-z_]+)=(?:"([^"]+)")?|(?<![\w'"-])([a-z]+_[a-z_]+)\b""")
#: Keywords whose flags do not spell their values as Python does.
_SWITCHES = {"trend=True": "--trend", "trend=False": "--no-trend", "season=False": "--season none"}


class UsageError(Exception):
    """The flags do not go together."""


def say(message: str) -> None:
    """Write a line to standard error, with the library's keywords spelt as flags."""
    print(printable(with_flags(message)), file=sys.stderr)


def with_flags(message: str) -> str:
    for keyword, switch in _SWITCHES.items():
        message = message.replace(keyword, switch)
    return _KEYWORD.sub(_as_flag, message)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _as_flag(match: re.Match[str]) -> str:
    keyword, value, bare = match.groups()
    if (keyword or bare) not in FLAG_NAMES:
        return match[0]
    if bare or not value:
        return flag(bare) if bare else f"{flag(keyword)} "
    # As it must be typed: a value that opens with a dash would be taken for a flag.
    return f"{flag(keyword)}{'=' if value[0] == '-' else ' '}{shlex.quote(value)}"
