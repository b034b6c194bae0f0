"""The flags of ``cpbackend detect`` that stand for keywords of the library."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from cpbackend.inputs.dates import DATE_ORDERS, FREQUENCIES
from cpbackend.io.options import LAYOUTS, REPEATS
from cpbackend.io.source import MAX_BYTES
from cpbackend.methods.segment.models import COSTS

Flags = dict[str, dict[str, Any]]

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def identifier(text: str) -> str:
    """A name typed with hyphens or underscores, as the library spells it."""
    return text.lower().replace("-", "_")


def _size(text: str) -> int:
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)b?", text.lower())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 4GB")
    return int(float(match[1]) * 1000 ** " kmgt".index(match[2] or " "))


def _share(text: str) -> float:
    if not (match := re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?) ?(%?)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.05 or 5%")
    return float(match[1]) / (100 if match[2] else 1)


def _number_or(word: str) -> Callable[[str], float | str]:
    def read(text: str) -> float | str:
        try:
            return word if text.lower() == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f'{text!r} is neither a number nor "{word}"') from None

    return read


def _season(text: str) -> float | tuple[float, ...] | str | bool:
    if text in ("auto", "none"):
        return "auto" if text == "auto" else False
    try:
        periods = tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a period in rows such as 12 or 24,168, nor none or auto"
        ) from None
    return periods[0] if len(periods) == 1 else periods


def _flag(help: str, metavar: str | None = None, **settings: Any) -> dict[str, Any]:
    return {"help": help, **({"metavar": metavar} if metavar else {}), **settings}


def _names(help: str) -> dict[str, Any]:
    return _flag(help, "NAME", action="append")


#: Keywords of `read_panel` that say which data to take.
PICKING: Flags = {
    "sheet": _flag("the sheet, or array of a .npz file, by name or number", "NAME"),
    "table": _flag("which of several tables in the file or sheet, from 1", "N", type=int),
    "frequency": _flag("which of mixed periods to keep", choices=FREQUENCIES),
    "columns": _names("keep these panels: a name, a list with commas, or a pattern like 'CA_*'"),
    "exclude": _names("leave out these panels"),
    "start": _flag("the first time to keep, such as 2008 or 2008-09-15", "TIME"),
    "end": _flag("the last time to keep", "TIME"),
}

#: Keywords of `read_panel` that override what it finds.
READING: Flags = {
    "layout": _flag(
        "time down the rows, across the header, or a row for each time and panel", choices=LAYOUTS
    ),
    "time": _names("the column of times, a list such as year,month, or 'none'"),
    "panel": _names("the column that names the panels, in the layouts across and long"),
    "value": _names("the column of values, in the layout long"),
    "repeats": _flag("how to combine the values of a repeated time", choices=REPEATS),
    "date_order": _flag("how to read 01/02/2024", choices=tuple(DATE_ORDERS)),
    "decimal": _flag("the decimal mark: . or ,", "C", choices=(".", ",")),
    "delimiter": _flag(
        "a character, 'tab' or 'space'", "C", type=lambda text: _DELIMITER_NAMES.get(text, text)
    ),
    "encoding": _flag("such as cp1251 or shift_jis", "NAME"),
    "na": _flag("a further spelling of 'missing', such as -999", "TEXT", action="append"),
    "header": _flag("whether the first row has names", action=argparse.BooleanOptionalAction),
    "skip_rows": _flag("lines at the top to pass over", "N", type=int),
    "max_bytes": _flag(f"the size limit once unpacked ({MAX_BYTES // 10**9}GB)", "N", type=_size),
}

#: Keywords of the methods. A method takes those that its signature has.
TUNING: Flags = {
    "n_changes": _flag("the number of changes to find", "K", type=int),
    "penalty": _flag("the cost of each change, or 'bic'", "X", type=_number_or("bic")),
    "cost": _flag("what is fitted in each segment; mean by default", choices=tuple(COSTS)),
    "gamma": _flag("the scale of the kernel of --cost rbf", "X", type=float),
    "alpha": _flag("the chance of a false alarm; 0.05 by default", "P", type=float),
    "fdr": _flag("in place of --alpha, the false discovery rate across series", "Q", type=float),
    "max_changes": _flag("report at most this many changes", "K", type=int),
    "min_size": _flag("the fewest rows in a segment", "N", type=int),
    "trend": _flag(
        "let segments slope, or keep them flat; by default the data decide",
        action=argparse.BooleanOptionalAction,
    ),
    "season": _flag(
        "seasonal periods in rows, 'none' or 'auto'", "PERIOD[,PERIOD...]", type=_season
    ),
    "noise": _flag(
        "'auto' corrects for serial dependence; the last two are for regressions",
        choices=("white", "auto", "robust", "hac"),
    ),
    "weights": _flag("the weights of the CUSUM", choices=("auto", "standard", "simple")),
    "lam": _flag("the penalty", "X", type=float),
    "tol": _flag("the duality gap at which to stop", "X", type=float),
    "max_iter": _flag("the most iterations", "N", type=int),
    "candidates": _flag("find this many changes, then keep the best", "K", type=int),
    "threshold": _flag("a number, or for sbs_mvts 'paper'", "X", type=_number_or("paper")),
    "aggregate": _flag("how to combine the CUSUMs", choices=("threshold", "average", "max")),
    "neighbourhood": _flag("the least distance between changes", "N", type=int),
    "n_scales": _flag("the number of wavelet scales", "N", type=int),
    "rng": _flag("the seed for --threshold paper", "N", type=int),
    "response": _flag("the column to explain", "NAME"),
    "predictors": _names("the columns that explain it, or 'none'; by default all others"),
    "intercept": _flag("fit an intercept; on by default", action=argparse.BooleanOptionalAction),
    "algorithm": _flag(
        "how to pick candidates",
        type=identifier,
        choices=("adaptive_lasso", "least_squares", "scad", "mcp", "exact"),
    ),
    "fixed": _names("the predictors whose coefficients do not change, such as '(intercept)'"),
    "slopes": _flag("each series' own, by default, or common", choices=("own", "common")),
    "intercepts": _flag("each series'; fixed by default", choices=("fixed", "changing", "none")),
    "test": _flag("how to confirm them", choices=("cusum", "chi2", "none")),
    "n_blocks": _flag("the number of blocks of rows", "N", type=int),
    "select_variables": _flag("also find which coefficients are zero", action="store_true"),
}

#: Keywords of `Segmentation.select`, whose ``top`` is ``largest`` here.
SELECTING: Flags = {
    "direction": _flag("keep only rises, or only falls", choices=("up", "down")),
    "min_jump": _flag("the least step, in the units of the data", "X", type=float),
    "min_relative": _flag("the least step, as 0.05 or 5%% of the level before", "X", type=_share),
    "largest": _flag("keep this many, those with the largest steps", "K", type=int),
}

FLAG_NAMES = frozenset({*PICKING, *READING, *TUNING, *SELECTING, "missing", "backend", "device"})


def given(arguments: argparse.Namespace, flags: Flags) -> dict[str, Any]:
    """The keywords that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name in flags if (value := getattr(arguments, name)) is not None}
