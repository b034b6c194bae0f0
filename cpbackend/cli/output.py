"""A result as a table to read, as JSON and as CSV."""

import csv
import io
import json
import math
import re
from typing import Any

import numpy as np

from cpbackend.backend import to_numpy
from cpbackend.cli.terminal import with_flags
from cpbackend.result import Segmentation
from cpbackend.segmentations import Segmentations
from cpbackend.tables import (
    aligned,
    background_lines,
    change_columns,
    count_text,
    label_texts,
    panel_text,
    printable,
    readable_columns,
    turn_rows,
)
from cpbackend.tables.coefficients import regression_lines
from cpbackend.tables.series import level_text, ranked_cells, ranked_columns, tally

#: Version 0 had no such key.
_JSON_VERSION = 1
_DETAILS = ("rss", "lam", "duality_gap", "converged", "coefficients", "standard_errors")
_OF_REGRESSIONS = ("intercepts", "sup_f", "sequential_f", "sequential_pvalues")
#: Where a spreadsheet could see a formula start, whichever delimiter it splits at.
_FORMULA = re.compile(r"""(^|[,;])(?=[\s"]*[=+\-@＝＋－＠])""")


def as_table(result: Segmentation, top: int) -> str:
    is_each = isinstance(result, Segmentations)
    cells = ranked_cells(result) if is_each else readable_columns(result, top)
    count = len(cells["change"])
    if isinstance(result, Segmentations):
        lines = [f"{tally(result)}.", with_flags(level_text(result, result.alpha, result.fdr))]
    else:
        lines = [f"{count_text(result)} found by {result.method}."]
    if count:
        renamed = {"change": "rows before", "label": "new segment starts"}
        order = sorted(cells, key=lambda heading: (heading != "series", heading != "label"))
        lines += ["", *aligned({renamed.get(key, key): cells[key] for key in order})]
    lines += regression_lines(result, top)
    if result.rss is not None:
        is_squares = result.cost in (None, "mean", "trend")
        name = "Residual sum of squares" if is_squares else f"Total {result.cost} cost"
        lines += ["", f"{name}: {float(result.rss):.6g}"]
    if background := background_lines(result):
        lines += ["", *background]
    if result.notes:
        lines += ["", *(f"Note: {note}" for note in result.notes)]
    return "\n".join(lines) + "\n"


def as_json(result: Segmentation, top: int, facts: dict[str, Any]) -> str:
    """One object. ``facts`` are those about the input, which the result does not hold."""
    columns = _plain_columns(result, top)
    changes = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    document = {
        "format": _JSON_VERSION,
        "method": result.method,
        "n": result.n,
        **facts,
        "changepoints": columns["changepoint"],
        "labels": columns["label"],
        "changes": changes,
    }
    if result.cost is not None:
        document["cost"] = result.cost
    for name in _DETAILS + _OF_REGRESSIONS:
        if (detail := getattr(result, name)) is not None:
            document[name] = to_numpy(detail).tolist()
    if isinstance(result, Segmentations):
        flagged = {flag: _plain_names(names) for flag, names in result.flagged.items()}
        document |= {"alpha": result.alpha, "fdr": result.fdr, "flagged": flagged}
    elif result.background is not None:
        rows, turns = to_numpy(result.outliers).tolist(), turn_rows(result)
        document |= {"background": result.background, "periods": to_numpy(result.periods).tolist()}
        document |= {
            "outliers": rows,
            "outlier_labels": _plain_labels(result, list(map(result._time, rows))),
            "turns": turns,
            "turn_labels": _plain_labels(result, list(map(result._time, turns))),
        }
    if result.coefficients is not None:
        document |= {"predictors": np.asarray(result.predictors).tolist(), "noise": result.noise}
    if result.method == "panel_breaks":
        document["series"] = np.asarray(result.names).tolist()
    return json.dumps(_finite({**document, "notes": result.notes}), allow_nan=False) + "\n"


def as_csv(result: Segmentation, top: int) -> str:
    columns = _plain_columns(result, top)
    if "top_panels" in columns:
        columns["top_panels"] = [", ".join(map(panel_text, row)) for row in columns["top_panels"]]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(
            _FORMULA.sub(r"\1'", printable(c)) if isinstance(c, str) else c for c in row
        )
    return text.getvalue()


def _plain_columns(result: Segmentation, top: int) -> dict[str, list[Any]]:
    """`change_columns`, with labels that are numbers or text."""
    if isinstance(result, Segmentations):
        columns = ranked_columns(result)
        columns["series"] = _plain_names(columns["series"])
    else:
        columns = change_columns(result, top)
    for key in columns.keys() & {"label", "low_label", "high_label"}:
        columns[key] = _plain_labels(result, columns[key])
    return columns


def _plain_names(names: list[Any]) -> list[Any]:
    return [name if isinstance(name, int | float) else panel_text(name) for name in names]


def _plain_labels(result: Segmentation, labels: list[Any]) -> list[Any]:
    is_plain = result.times is None or result.times.dtype.kind in "iuf"
    return labels if is_plain else label_texts(labels, result.times)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
