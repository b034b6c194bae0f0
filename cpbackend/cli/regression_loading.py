"""Reading a file for ``--response``, which decides between one regression and a panel."""

import argparse
from contextlib import suppress
from typing import Any

from cpbackend.cli.loading import load
from cpbackend.cli.methods import METHODS, Method
from cpbackend.cli.regressions import series_with
from cpbackend.io.source import Report


def load_regression(
    arguments: argparse.Namespace, method: Method, report: Report
) -> tuple[Method, Any]:
    """The data, and `panel_breaks` in place of ``method`` if several series have the response."""
    said: list[str] = []
    data: Any = load(arguments, method, said.append)
    is_found = any(arguments.response in str(name).split(": ") for name in data.names or ())
    if not is_found and arguments.value is None and arguments.file != "-":
        # A long table gives only its column "y" or "value", if it has one, unless asked for all.
        again: list[str] = []
        with suppress(ValueError):
            whole: Any = load(
                argparse.Namespace(**vars(arguments) | {"value": ["*"]}), method, again.append
            )
            if len(series_with(whole, arguments.response)) > 1:
                data, said = whole, again
    for sentence in said:
        report(sentence)
    is_panel = len(series_with(data, arguments.response)) > 1
    return METHODS["panel_breaks"] if is_panel else method, data
