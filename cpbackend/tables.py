"""A result as a table with a row for each change: for frames, the repr and the command line."""

import importlib
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import datetime, time
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend import is_traced, to_numpy
from cpbackend.findings import Findings
from cpbackend.inputs.arguments import choice, integer
from cpbackend.inputs.dates import coarsest

_LIBRARIES = ("pandas", "polars")
_REPR_ROWS = 12
_NAME_WIDTH = 28


class Mover(NamedTuple):
    """A panel's part in a change."""

    panel: int
    name: Any  #: the panel's number if the input had no names
    jump: float | None  #: its mean after the change less its mean before, in its own units
    contribution: float


def movers(result: Findings, change: int, top: int) -> list[Mover]:
    """The panels that contributed most to one change, largest first."""
    if result.contributions is None:
        raise ValueError(f"{result.method} does not say which panels moved. Use detect.")
    points = to_numpy(result.changepoints).tolist()
    if result.changepoints.ndim > 1:
        raise ValueError("This result is a batch of problems. Read its contributions and jumps.")
    if (change := integer(change, "change")) not in points:
        raise ValueError(f"change must be one of the change points {points}, not {change}.")
    slot = points.index(change)
    shares = to_numpy(result.contributions[slot, :])
    jumps = None if result.jumps is None else to_numpy(result.jumps[slot, :])
    return [
        Mover(j, _name(result, j), None if jumps is None else float(jumps[j]), float(shares[j]))
        for j in _leaders(shares, integer(top, "top", low=1))
    ]


def _name(result: Findings, panel: int) -> Any:
    return panel if result._names is None else result._names[panel]


def change_columns(result: Findings, top: int = 3) -> dict[str, list[Any]]:
    """What the method knows of each change, by column. ``top_panels`` holds lists of names."""
    points = to_numpy(result.changepoints)
    used = points > 0

    def by_change(array: Any) -> np.ndarray:
        return to_numpy(array)[used]

    def labels(rows: list[int]) -> list[Any]:
        return [result._time(row) for row in rows]

    name = partial(_name, result)
    columns: dict[str, list[Any]] = {}
    if points.ndim > 1:
        problems = np.argwhere(used)[:, :-1].tolist()
        columns["problem"] = [p[0] if len(p) == 1 else tuple(p) for p in problems]
    columns["changepoint"] = points[used].tolist()
    columns["label"] = labels(columns["changepoint"])
    if result.intervals is not None:
        low, high = by_change(result.intervals).T.tolist()
        columns |= {"low": low, "high": high, "low_label": labels(low), "high_label": labels(high)}
    for key, array in (
        ("pvalue", result.pvalues),
        ("statistic", result.statistics),
        ("scale", result.scales),
    ):
        if array is not None:
            columns[key] = by_change(array).tolist()
    if result.drivers is not None:
        columns["top_panels"] = [
            [name(i) if i == j else (name(i), name(j)) for i, j in pairs[:top] if i >= 0]
            for pairs in by_change(result.drivers).tolist()
        ]
    elif result.contributions is not None and result.contributions.shape[-1] > 1:
        columns["top_panels"] = [
            [name(panel) for panel in _leaders(shares, top)]
            for shares in by_change(result.contributions)
        ]
    return columns


def _leaders(shares: np.ndarray, top: int) -> list[int]:
    """The panels with the largest positive shares, largest first."""
    best = np.sort(np.argpartition(-shares, min(top, len(shares)) - 1)[:top])
    return [int(j) for j in best[np.argsort(-shares[best], kind="stable")] if shares[j] > 0]


def to_frame(result: Findings, library: str | None = None) -> Any:
    """`change_columns` as a pandas frame or, by choice or for want of pandas, a Polars frame."""
    wanted = _LIBRARIES if library is None else (choice(library, "library", _LIBRARIES),)
    library = next(filter(find_spec, wanted), None)
    if library is None:
        raise ImportError(f"to_frame needs {' or '.join(wanted)}. Run: pip install {wanted[0]}")
    columns: dict[str, Any] = dict(change_columns(result))
    for key, cells in columns.items():
        if key == "top_panels":
            columns[key] = [", ".join(map(panel_text, panels)) for panels in cells]
        elif key.endswith("label") and result.times is not None:
            if result.times.dtype.kind in "Mm":
                dated = np.array(cells, dtype=result.times.dtype)
                columns[key] = dated.astype(_frame_unit(dated.dtype))
        elif not cells:
            columns[key] = np.array([], float if key in ("pvalue", "statistic") else np.int64)
    return importlib.import_module(library).DataFrame(columns)


def _frame_unit(dtype: np.dtype) -> np.dtype:
    """The nearest unit of time that both pandas and Polars hold."""
    if dtype.kind == "M" and np.can_cast(dtype, "M8[D]"):
        return np.dtype("M8[D]")
    return np.promote_types(dtype, f"{dtype.kind}8[ms]")


def describe(result: Findings) -> str:
    """The repr of a result: a line, then a table and the notes if there is more to say."""
    opening = f"Segmentation(method={result.method!r}, n={result.n}"
    if is_traced(result.valid):
        return f"{opening}, traced)"
    points = to_numpy(result.changepoints)
    if points.size > _REPR_ROWS:
        batch = f"batch={points.shape[:-1]}, " if points.ndim > 1 else ""
        opening += f", {batch}{int((points > 0).sum()):,} changes"
    else:
        opening += f", changepoints={points.tolist()}"
    cells = readable_columns(result)
    count = len(cells["change"])
    table = []
    if set(cells) == {"change", "label"} and 0 < count <= _REPR_ROWS:
        opening += f", labels=[{', '.join(cells['label'])}]"
    elif count and set(cells) - {"change", "problem"}:
        table = aligned({key: column[:_REPR_ROWS] for key, column in cells.items()})
        if count > _REPR_ROWS:
            table.append(f"... and {count - _REPR_ROWS:,} more; see to_frame()")
    return "\n".join([f"{opening})", *table, *(f"Note: {note}" for note in result.notes)])


def readable_columns(result: Findings, top: int = 3) -> dict[str, list[str]]:
    """`change_columns` under headings, rounded, and safe to print."""
    columns = change_columns(result, top)

    def texts(key: str) -> list[str]:
        return [printable(label) for label in label_texts(columns[key], result.times)]

    cells = {"problem": list(map(str, columns["problem"]))} if "problem" in columns else {}
    cells["change"] = list(map(str, columns["changepoint"]))
    if result.times is not None:
        cells["label"] = texts("label")
    if "low" in columns:
        ends = zip(texts("low_label"), texts("high_label"), strict=True)
        cells["95% interval"] = [low if low == high else f"{low} to {high}" for low, high in ends]
    if "pvalue" in columns:
        cells["p-value"] = ["<0.0001" if p < 1e-4 else f"{p:.2g}" for p in columns["pvalue"]]
    elif "statistic" in columns:
        cells["statistic"] = [f"{statistic:.4g}" for statistic in columns["statistic"]]
    if "scale" in columns:
        cells["scale"] = list(map(str, columns["scale"]))
    if "top_panels" in columns:
        cells["moved most"] = [
            "; ".join(shortened(printable(panel_text(panel))) for panel in panels)
            for panels in columns["top_panels"]
        ]
    return cells


def label_texts(labels: Sequence[Any], times: np.ndarray | None) -> list[str]:
    """Labels as text, with dates no more precise than the axis ``times`` that they come from."""
    if times is not None and times.dtype.kind == "M":
        unit = coarsest(times).dtype
        return [str(label.astype(unit)).replace("T", " ") for label in labels]
    if times is not None and all(isinstance(t, datetime) and t.time() == time() for t in times):
        return [str(label.date()) for label in labels]
    return [str(label) for label in labels]


def panel_text(panel: Any) -> str:
    """A panel's name, or the names of a pair."""
    return " & ".join(map(str, panel)) if isinstance(panel, tuple) else str(panel)


def printable(text: str) -> str:
    """``text`` with the characters that would steer a terminal written as escapes."""
    return "".join(ascii(c)[1:-1] if _steers(c) else c for c in text)


def _steers(character: str) -> bool:
    if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp"):
        return True
    return "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"  # direction


def shortened(text: str, width: int = _NAME_WIDTH) -> str:
    """``text`` without its middle, since long names often differ only at their ends."""
    return text if len(text) <= width else f"{text[: width - 11]}...{text[-8:]}"


def aligned(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines of a table with a heading over each column."""
    padded = []
    for heading, cells in columns.items():
        width = max(map(_width, [heading, *cells]))
        padded.append([cell + " " * (width - _width(cell)) for cell in [heading, *cells]])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _width(text: str) -> int:
    """The columns of a terminal that ``text`` fills."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)
