"""Run the examples on a page of the manual, and compare what they print with what it shows.

A ``python`` block is run, and a ``text`` block straight after it is what it prints. In a
``console`` block the lines after ``$`` are run by the shell, and the rest is what they print.
"""

import contextlib
import difflib
import io
import math
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(
    r"^```(?P<language>python|console)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    flags=re.MULTILINE | re.DOTALL,
)
_DECIMAL = re.compile(r"(\d+\.\d+(?:e[-+]\d+)?)")
#: Lets the second digit of a printed figure differ by machine. Dates and counts must be equal.
_TOLERANCE = 0.1


def replayed(page: Path) -> str:
    """The page, showing what its examples print now. They run in the working directory."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}

    def replay(block: re.Match[str]) -> str:
        if block["language"] == "console":
            commands = re.findall(r"^\$ (.*)", block["code"], flags=re.MULTILINE)
            return f"```console\n{''.join(f'$ {line}{_shell(line)}' for line in commands)}```\n"
        blank_lines = "\n" * text.count("\n", 0, block.start("code"))  # errors then name the line
        printed = _python(compile(blank_lines + block["code"], str(page), "exec"), names)
        if block["shown"] is None:
            return block[0]
        return f"{text[block.start() : block.start('shown')]}{printed}```\n"

    return _BLOCK.sub(replay, text)


def differences(shown: str, printed: str) -> str:
    """A diff of the two texts, or nothing if they agree but for spacing and rounding."""
    old, new = (_DECIMAL.split(" ".join(text.split())) for text in (shown, printed))
    if old[::2] == new[::2] and all(
        math.isclose(float(a), float(b), rel_tol=_TOLERANCE)
        for a, b in zip(old[1::2], new[1::2], strict=True)
    ):
        return ""
    lines = (text.splitlines(keepends=True) for text in (shown, printed))
    return "".join(difflib.unified_diff(*lines, "shown", "printed"))


def pictures(page: Path) -> list[Path]:
    """The files of the pictures on a page."""
    links = re.findall(r"!\[[^\]]*\]\(([^)]*)\)", page.read_text(encoding="utf-8"))
    return [(page.parent / link).resolve() for link in links]


def _python(code: Any, names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return _trimmed(printed.getvalue())


def _shell(command: str) -> str:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
    ran = subprocess.run(
        command,
        shell=True,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if ran.returncode:
        raise RuntimeError(f"{command} ended with {ran.returncode}:\n{ran.stdout}")
    return f"\n{_trimmed(ran.stdout)}"


def _trimmed(printed: str) -> str:
    return "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
