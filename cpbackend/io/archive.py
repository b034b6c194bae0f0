"""Results and summaries in .npz files that need no pickle.

The member ``cpbackend`` holds JSON: the format's version, and the object as a tree of nodes
``{kind: content}`` whose leaves name the other members. A field that a file lacks gets its default,
so later releases open it. Earlier ones cannot open a file with a new field, so a file that holds
one gets a new version.
"""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cpbackend.backend import Array, asarray, from_host, is_array, is_traced, to_numpy
from cpbackend.backend.types import Device
from cpbackend.findings import Background, Changes, Flag
from cpbackend.inputs.arguments import require_memory
from cpbackend.inputs.labelled import Cells, Labels
from cpbackend.io.atomic import replacing
from cpbackend.io.label_codec import decoded, encoded
from cpbackend.methods.monitor.arrivals import Pace
from cpbackend.methods.monitor.monitor import Monitor
from cpbackend.methods.monitor.step import MonitorState, Sums
from cpbackend.result import Segmentation
from cpbackend.segmentations import Segmentations
from cpbackend.stats.summary import Levels, Summary

_OF_REGRESSIONS = (
    "noise",
    "intercepts",
    "sup_f",
    "sequential_f",
    "sequential_pvalues",
    "_predictors",
)
#: The version that first held each record, or ``Record.field``, if that was not 1. A file gets the
#: lowest version that holds it, so that earlier releases open what they can.
_SINCE = {
    "Segmentations": 2,
    "Changes.durations": 3,
    "Background.turns": 3,
    "Monitor": 4,
    "cells": 4,
    **{f"Segmentation.{name}": 4 for name in _OF_REGRESSIONS},
}
FORMAT_VERSION = max(_SINCE.values())

_INDEX = "cpbackend"
_SAVED = Segmentation, Segmentations, Summary, Monitor
_PARTS = Changes, Background, Levels, MonitorState, Sums, Pace
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (*_SAVED, *_PARTS)}
#: What reading a damaged file can raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _UnknownError(Exception):
    """A sound file holds a record or a field that this release lacks."""


def save(
    path: str | os.PathLike[str], result: Segmentation | Summary | Monitor | Sequence[Any]
) -> None:
    """Write a result, a summary, a monitor or several to a file that every later release opens.

    The file is an .npz with the labels in it. It is written beside ``path`` and then renamed, so
    a failure leaves an earlier file as it was.

    Parameters
    ----------
    path : str or path
        Used as given; no suffix is added.
    result : Segmentation, Summary, Monitor, or a sequence of them
        On any backend.

    Examples
    --------
    >>> import tempfile
    >>> import cpbackend as cpb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cpb.save(f"{folder}/nile.npz", cpb.locate(cpb.datasets.nile()))
    ...     cpb.load(f"{folder}/nile.npz").labels
    [1899]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the path first, then the result, not a {type(path).__name__}.")
    for item in result if isinstance(result, tuple | list) else [result]:
        if not isinstance(item, _SAVED):
            raise TypeError(
                f"save takes results, summaries and monitors, not a {type(item).__name__}."
            )
    if is_traced(result):
        raise TypeError("A traced result cannot be saved. Return it from the trace first.")
    arrays = members_of(result)
    with replacing(Path(path)) as file:
        np.savez(file, **arrays)


def members_of(result: Any) -> dict[str, Any]:
    """The arrays of the .npz file that holds ``result``."""
    members: dict[int, tuple[str, np.ndarray, Array]] = {}
    content = _node(result, members)
    index = json.dumps({"format": _version(content), "content": content})
    arrays = {name: host for name, host, _ in members.values()}
    return {_INDEX: np.frombuffer(index.encode(), np.uint8)} | arrays


def load(path: str | os.PathLike[str], *, backend: str = "numpy", device: Device = None) -> Any:
    """Read what `save` wrote, onto any backend. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
        A file that `save` wrote.
    backend, device
        Where the arrays go, as in `asarray`. JAX in its 32-bit mode rounds them to 32 bits.

    Returns
    -------
    Segmentation, Summary, Monitor, or a tuple of them

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or from a later release.
    """
    beside = asarray([0.0], backend=backend, device=device, dtype="float32")  # which all have
    with Path(path).open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(_foreign(path))
        file.seek(0)
        try:
            members = _members(file)
            index = json.loads(members[_INDEX].tobytes()) if members else None
            if index is not None and index["format"] <= FORMAT_VERSION:
                return _Reader(members, beside).value(index["content"])
        except MemoryError:
            raise
        except _UnknownError as error:
            raise ValueError(
                f"{path} is from a later release: it holds {error}. Upgrade cpbackend."
            ) from None
        except OverflowError as error:
            raise ValueError(f"{path} cannot be loaded on {backend}: {error}") from error
        except _DAMAGE as error:
            raise ValueError(f"{path} is cut short or damaged. Save it again.") from error
    if index is None:
        raise ValueError(_foreign(path))
    raise ValueError(
        f"{path} has format version {index['format']}, but this release reads up to version "
        f"{FORMAT_VERSION}. Upgrade cpbackend."
    )


def _version(node: Any) -> int:
    """The lowest that holds a `_node`."""
    if not isinstance(node, dict):
        return max(map(_version, node), default=1) if isinstance(node, list) else 1
    ((kind, content),) = node.items()
    if kind not in _RECORDS:
        return _SINCE.get(kind) or _version(content)
    names = kind, *(f"{kind}.{field}" for field in content)
    return max(_version(list(content.values())), *(_SINCE.get(name, 1) for name in names))


def _members(file: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays of an .npz that `save` wrote; none for any other .npz."""
    with np.load(file, allow_pickle=False) as archive:
        if _INDEX not in archive:
            return {}
        entries, npy = archive.zip.infolist(), np.lib.format
        size = sum(entry.file_size for entry in entries)
        require_memory(size, f"Loading {file.name}", "Load it where there is more.")
        if damaged := archive.zip.testzip():  # NumPy would believe a header before its checksum
            raise zipfile.BadZipFile(damaged)
        for entry in entries:  # and would make room for whatever a header claims
            with archive.zip.open(entry) as member:
                is_first = npy.read_magic(member) == (1, 0)
                read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                shape, _, dtype = read(member)
            if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
                raise EOFError(entry.filename)
        return dict(archive)


def _foreign(path: str | os.PathLike[str]) -> str:
    return (
        f"{path} was not written by cpbackend.save. Read data with read_panel, and a pickle that "
        "you trust with pickle.load."
    )


def _node(value: Any, members: dict[int, tuple[str, np.ndarray, Array]]) -> Any:
    """``value`` as JSON. Its arrays go to ``members`` by identity, as a path's fits share some."""

    def member(array: Array) -> str:
        if id(array) not in members:
            members[id(array)] = f"a{len(members)}", to_numpy(array), array  # keeps its id
        return members[id(array)][0]

    if is_array(value):
        return {"array": member(value)}
    if isinstance(value, Cells):
        return {"cells": _node((value.dims, value.shape, value.coords), members)}
    if isinstance(value, Labels):
        if value.array.dtype.kind in "OT":
            return {"objects": list(map(encoded, value.array))}
        return {"labels": member(value.array)}
    if type(value).__name__ in _RECORDS:
        stored = value._asdict() if hasattr(value, "_fields") else value.__getstate__()
        fields = {name: _node(x, members) for name, x in stored.items() if x is not None}
        return {type(value).__name__: fields}
    if isinstance(value, tuple | list):
        return {"tuple": [_node(item, members) for item in value]}
    if isinstance(value, Mapping):
        return {"flags": [[*flag, _node(raised, members)] for flag, raised in value.items()]}
    return value


class _Reader:
    """Undoes `_node`, putting each array once beside a given one."""

    def __init__(self, members: dict[str, np.ndarray], beside: Array) -> None:
        self._members, self._beside = members, beside
        self._moved: dict[str, Array] = {}
        self._kinds: dict[str, Callable[[Any], Any]] = {
            "array": self._array,
            "objects": lambda labels: Labels(list(map(decoded, labels))),
            "labels": lambda name: Labels(members[name]),
            "cells": lambda parts: Cells(*self.value(parts)),
            "tuple": lambda items: tuple(map(self.value, items)),
            "flags": lambda flags: {Flag(name, note): self.value(x) for name, note, x in flags},
        }

    def value(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind in self._kinds:
            return self._kinds[kind](content)
        if kind not in _RECORDS:
            raise _UnknownError(f"a {kind!r:.80}")
        if unknown := content.keys() - signature(_RECORDS[kind]).parameters:
            raise _UnknownError(f"the field {min(unknown)!r:.80} of a {kind}")
        return _RECORDS[kind](**{name: self.value(x) for name, x in content.items()})

    def _array(self, name: str) -> Array:
        if name not in self._moved:
            self._moved[name] = from_host(self._members[name], self._beside)
        return self._moved[name]
