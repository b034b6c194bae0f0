"""Numbers, and the lack of one, as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

#: The spellings of "missing", in lower case. So is any cell that holds only dots, dashes or stars.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "n.d.", "nd", "nan", "null", "none", "<na>", "nat", "missing"}
    | {"?", ":", "x", "(x)", "[x]", "(na)", "(d)", "(s)", "\\n", "k.a.", "#n/a n/a", "n/e"}
)
_NOTHING = re.compile(r"[-–—.…*]+|#[\w/]+[!?]?|: ?[a-z]{1,3}")  # also #DIV/0! and Eurostat's ": c"
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", **dict.fromkeys("$€£¥₹₩₽%")})
#: Statistics offices mark a figure as provisional, revised or estimated.
_FOOTNOTE = re.compile(r"(?<=\d)(?: ?[*#†‡]+| [bdepru]{1,3}| ?\([a-zA-Z]\))$")
_CURRENCY = re.compile(r"(?<![A-Za-z])(USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|US\$|R\$|kr\.?|zł|Kč)")
#: How exporters keep a spreadsheet from reformatting a cell.
_AS_TEXT = re.compile(r'^(?:="(.*)"|\'(.*))$')
#: Most cells are a plain number or an ISO date, and need no closer look.
_EVIDENT = re.compile(r"(?P<number>-?\d+(?:[.,]\d+)?$)|\d{4}-\d\d")
_DIGIT = re.compile(r"\d")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"  # or lakhs
    return re.compile(
        rf"(?P<sign>[-+]?) ?(?=[{decimal}]?\d)(?P<whole>{groups}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?:[eEdD](?P<exponent>[-+]?\d+))?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class NumberStyle:
    """How a file writes its numbers."""

    decimal: str = "."
    #: The user's own spellings of "missing", such as -999.
    absent: Collection[str] = ()

    def read(self, cell: str) -> float | None:
        """The number in a cell; NaN if it says "missing"; None if it holds anything else."""
        if cell in self.absent:
            return math.nan
        if "_" not in cell and (self.decimal == "." or "." not in cell):
            try:
                return float(cell.replace(self.decimal, "."))
            except ValueError:
                pass
        text = cell.strip()
        if text.lower() in MISSING or text in self.absent or _NOTHING.fullmatch(text):
            return math.nan
        return _read_styled(text, self.decimal) if _DIGIT.search(text) else None

    def read_column(self, cells: Sequence[str] | np.ndarray) -> np.ndarray | None:
        """A column's numbers, or None if any cell holds something else."""
        if len(cells) and self.read(cells[0]) is None:
            return None
        if self.decimal == "." and not self.absent and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        numbers = []
        for cell in cells:
            if (number := self.read(cell)) is None:
                return None
            numbers.append(number)
        return np.array(numbers)


_STYLES = {mark: NumberStyle(mark) for mark in _PATTERNS}


def _read_styled(text: str, decimal: str) -> float | None:
    text = unicodedata.normalize("NFKC", _FOOTNOTE.sub("", text.rstrip("¹²³⁴⁵⁶⁷⁸⁹⁰")))
    text = _AS_TEXT.sub(r"\1\2", _CURRENCY.sub("", text).translate(_SIGNS).strip())
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    if not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    sign, whole, fraction, exponent = match.groups("0")
    return float(f"{sign}{''.join(filter(str.isdigit, whole))}.{fraction}e{exponent}")


def is_number(cell: str) -> bool:
    """Whether a cell holds a number with either decimal mark."""
    if found := _EVIDENT.match(cell):
        return found["number"] is not None
    if not _DIGIT.search(cell):
        return cell.strip().lstrip("+-").lower() in ("inf", "infinity")
    return any(style.read(cell) is not None for style in _STYLES.values())


def is_missing(cell: str) -> bool:
    number = _STYLES["."].read(cell)
    return number is not None and math.isnan(number)


def number_codes(spellings: Collection[str]) -> list[float]:
    """Those spellings of "missing" that are numbers. As such, -999 also stands for -999.0."""
    numbers = (_STYLES["."].read(text.replace(",", ".")) for text in spellings)
    return [number for number in numbers if number is not None and not math.isnan(number)]


def decimal_mark(
    rows: Sequence[Sequence[str]], delimiter: str | None, *, typed: bool = False
) -> str:
    """The decimal mark that the cells show. 1,5 and 1.234,5 show one, but 1,234 does not.

    ``typed`` says that the cells are the text among a sheet's true numbers. A spreadsheet leaves
    as text what it cannot read, so its own convention is then no guide.
    """
    votes: Counter[str] = Counter()
    doubtful: dict[int, str] = {}
    marked = ((j, c) for row in rows for j, c in enumerate(row) if "." in c or "," in c)
    for column, cell in marked:
        point, comma = (style.read(cell) for style in _STYLES.values())
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
        elif point is not None and not math.isnan(point):
            doubtful[column] = cell
        if votes.total() >= 200:
            break
    if votes or not doubtful:
        return "," if votes[","] > votes["."] else "."
    if delimiter == ",":  # where the comma is decimal, spreadsheets separate with semicolons
        return "."
    for column, cell in islice(doubtful.items(), 100):
        cells = [row[column].strip().lstrip("-") for row in rows[:5000] if column < len(row)]
        mark = "," if "," in cell else "."
        bare = [text for text in cells if text.isdecimal() and column > 0]
        # Decimals are either padded on every number or on none, so "987" and "1,230" in one
        # column show a thousands mark.
        padded = sum(mark in text and text.endswith("0") for text in cells)
        if padded and sum(len(text) == 3 for text in bare) > 1:
            return "." if mark == "," else ","
        if mark == "," or delimiter == ";" or bare or typed:
            raise ValueError(
                f"The mark in {cell.strip()!r} could separate decimals or thousands. "
                'Pass decimal="." or decimal="," to say which mark is decimal.'
            )
    return "."
