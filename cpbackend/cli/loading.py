"""The data that a command was pointed at: read into memory, or opened as a stream."""

import argparse
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import cpbackend as cpb
from cpbackend.backend import ColumnSource, gathered
from cpbackend.cli.flags import PICKING, READING, given
from cpbackend.cli.methods import METHODS, Method
from cpbackend.cli.regressions import series_with
from cpbackend.cli.terminal import UsageError, flag
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.source import MAX_BYTES, Report, counted
from cpbackend.streaming import HDF5_SUFFIXES

#: An array larger than this is streamed, if the method and the flags allow.
STREAM_BYTES = 2**28


def load(
    arguments: argparse.Namespace, method: Method, report: Report
) -> LabelledPanel | ColumnSource:
    options = given(arguments, PICKING | READING)
    # With --each, an empty series belongs in the answer, unless the gaps are to be removed.
    keep_empty = arguments.each and arguments.missing in (None, "skip")
    read = partial(cpb.read_panel, keep_empty=keep_empty, report=report)
    if arguments.file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("Standard input is a terminal. Name a file, or pipe one in.")
        return read(getattr(sys.stdin, "buffer", sys.stdin), **options)
    path = Path(arguments.file)
    size, suffix = path.stat().st_size, path.suffix.lower()
    if path.is_dir() and not any((path / n).exists() for n in ("zarr.json", ".zarray", ".zgroup")):
        raise ValueError(f"{path} is a folder, and no Zarr array. Name a file in it.")
    is_store = path.is_dir() or suffix in HDF5_SUFFIXES
    if not is_store and not (suffix == ".npy" and size > STREAM_BYTES):
        return read(path, **options)

    dataset = options.pop("sheet", None)
    source: Any = cpb.stream(path, dataset=dataset)
    n, d = source.shape
    if source.across and options.get("layout") == "across":  # as the stream has found
        del options["layout"]
    size = n * d * source.prototype.dtype.itemsize
    obstacle = _needs_memory(arguments, method, options)
    if size > STREAM_BYTES and obstacle is None:
        report(f"Streaming {counted(n, 'time point')} for {counted(d, 'panel')}.")
        where = {"backend": arguments.backend, "device": arguments.device}
        return cpb.stream(path, dataset=dataset, **where)
    if obstacle:  # it is held as bytes and as numbers
        what = f"With {obstacle} the array is loaded whole, which"
        require_memory(2 * size, what, "Leave out that flag, and it is streamed.")
    if size > (limit := options.get("max_bytes", MAX_BYTES)):
        raise ValueError(
            f"{obstacle or 'This'} needs the array in memory, and it is past the size limit of "
            f"{limit / 1e6:,g} MB. Raise that with max_bytes=N."
        )
    if not is_store:
        return read(path, **options)
    return read(LabelledPanel(gathered(source), *source.labels), **options)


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


def _needs_memory(
    arguments: argparse.Namespace, method: Method, options: dict[str, Any]
) -> str | None:
    """The flag that rules out a stream, if any."""
    if not method.streams:
        return f"--method {method.name}"
    if arguments.missing not in (None, "skip", "error"):
        return f"--missing {arguments.missing}"
    if arguments.transform:
        return "--transform"
    return next((flag(name) for name in options if name != "max_bytes"), None)
