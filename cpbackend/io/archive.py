"""Results and summaries in .npz files that need no pickle.

The member ``cpbackend`` holds JSON: the format's version, and the object as a tree of nodes
``{kind: content}`` whose leaves name the other members. A field that a file lacks gets its default,
so later releases open it. Earlier ones would call a file with a new field damaged, so a file that
holds one gets a new version.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cpbackend.backend import Array, asarray, from_host, is_array, is_traced, to_numpy
from cpbackend.backend.types import Device
from cpbackend.findings import Background, Changes, Flag
from cpbackend.inputs.labelled import Cells, Labels
from cpbackend.io.atomic import replacing
from cpbackend.io.label_codec import decoded, encoded
from cpbackend.result import Segmentation
from cpbackend.segmentations import Segmentations
from cpbackend.stats.summary import Levels, Summary

#: The latest version of these files. Version 0 had only pickles, 2 added `Segmentations`, 3
#: durations and turns, and 4 a cube's coordinates. A file gets the lowest version that holds it, so
#: that earlier releases open what they can.
FORMAT_VERSION = 4

_INDEX = "cpbackend"
_RECORDS: dict[str, type] = {
    "Segmentation": Segmentation,
    "Segmentations": Segmentations,
    "Changes": Changes,
    "Background": Background,
    "Summary": Summary,
    "Levels": Levels,
}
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


def save(path: str | os.PathLike[str], result: Segmentation | Summary | Sequence[Any]) -> None:
    """Write a result, a summary or a sequence of them to a file that every later release opens.

    The file is an .npz with the labels in it. It is written beside ``path`` and then renamed, so
    a failure leaves an earlier file as it was.

    Parameters
    ----------
    path : str or path
        Used as given; no suffix is added.
    result : Segmentation, Summary, or a sequence of them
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
    items = result if isinstance(result, tuple | list) else [result]
    version = max(map(_version, items), default=1)
    if is_traced(result):
        raise TypeError("A traced result cannot be saved. Return it from the trace first.")
    members: dict[int, tuple[str, np.ndarray]] = {}
    index = json.dumps({"format": version, "content": _node(result, members)})
    arrays: dict[str, Any] = {_INDEX: np.frombuffer(index.encode(), np.uint8)}
    arrays.update(members.values())
    with replacing(Path(path)) as file:
        np.savez(file, **arrays)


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
    Segmentation, Summary, or a tuple of them

    Raises
    ------
    ValueError
        If the file is damaged, of another kind, or from a later release.
    """
    beside = asarray([0.0], backend=backend, device=device)
    with Path(path).open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(_foreign(path))
        file.seek(0)
        try:
            members = _members(file)
            index = json.loads(members[_INDEX].tobytes()) if members else None
            if index is not None and index["format"] <= FORMAT_VERSION:
                return _Reader(members, beside).value(index["content"])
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


def _version(item: object) -> int:
    if isinstance(item, Summary):
        return 1
    if not isinstance(item, Segmentation):
        raise TypeError(f"save takes results and summaries, not a {type(item).__name__}.")
    if isinstance(item._names, Cells):
        return 4
    if item._changes.durations is not None or item.turns is not None:
        return 3
    return 2 if isinstance(item, Segmentations) else 1


def _members(file: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays of an .npz that `save` wrote; none for any other .npz."""
    with np.load(file, allow_pickle=False) as archive:
        if damaged := archive.zip.testzip():  # NumPy would believe a header before its checksum
            raise zipfile.BadZipFile(damaged)
        return dict(archive) if _INDEX in archive else {}


def _foreign(path: str | os.PathLike[str]) -> str:
    return (
        f"{path} was not written by cpbackend.save. Read data with read_panel, and a pickle that "
        "you trust with pickle.load."
    )


def _node(value: Any, members: dict[int, tuple[str, np.ndarray]]) -> Any:
    """``value`` as JSON. Its arrays go to ``members`` by identity, as a path's fits share some."""

    def member(array: Array) -> str:
        if id(array) not in members:
            members[id(array)] = f"a{len(members)}", to_numpy(array)
        return members[id(array)][0]

    if is_array(value):
        return {"array": member(value)}
    if isinstance(value, Cells):
        return {"cells": _node((value.dims, value.shape, value.coords), members)}
    if isinstance(value, Labels):
        if value.array.dtype.kind in "OT":
            return {"objects": list(map(encoded, value.array))}
        return {"labels": member(value.array)}
    if isinstance(value, tuple | list):
        return {"tuple": [_node(item, members) for item in value]}
    if isinstance(value, Mapping):
        return {"flags": [[*flag, _node(raised, members)] for flag, raised in value.items()]}
    if type(value).__name__ in _RECORDS:
        fields = {name: _node(x, members) for name, x in vars(value).items() if x is not None}
        return {type(value).__name__: fields}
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
        if kind in _RECORDS:
            return _RECORDS[kind](**{name: self.value(x) for name, x in content.items()})
        return self._kinds[kind](content)

    def _array(self, name: str) -> Array:
        if name not in self._moved:
            self._moved[name] = from_host(self._members[name], self._beside)
        return self._moved[name]
