"""The columns that name the panels of a long table, or the rows of one with time across."""

import fnmatch
import re
import unicodedata

import numpy as np

from cpbackend.inputs.time_axis import is_whole
from cpbackend.io.options import Options
from cpbackend.io.roles import is_empty, is_label, is_mostly_numbers
from cpbackend.io.source import Report, listed
from cpbackend.io.table import Table, are_codes, count_distinct, factorize, tidy


def panel_columns(table: Table, rest: list[int], rows: np.ndarray, options: Options) -> list[int]:
    """The columns that tell apart the rows of one time: text first, then whole numbers.

    Unless the user has named the values, one of the columns must be left for them.
    """
    # A name comes back time after time, unlike a remark or a count.
    most = 4 * np.bincount(rows).max()
    labels = [j for j in rest if j in table.other and is_label(table, j)]
    whole = [j for j in rest if j not in table.other and is_whole(table.column(j))]
    text = [j for j in labels[:20] if table.codes(j).max() < most]
    blank = options.repeats == "error" and is_empty(table, len(table.names) - 1)
    for candidates in (text, text + whole[:20]):
        keys = identifying(table, candidates, rows)
        enough = options.value or len({*labels, *keys}) < len(rest) + blank
        if keys and enough and key_codes(table, keys).max() < most:
            return keys
    # Or else each name lasts a short while, as a customer does in a log of events.
    brief = [j for j in labels[:20] if 4 * table.codes(j).max() < 3 * len(rows)]
    keys = identifying(table, brief, rows) if options.repeats == "error" else []
    return keys or _useful(table, text, rows)


def name_for(table: Table, key: int, rest: list[int], options: Options) -> int:
    """The column that spells out the codes in ``key``, unless panels are picked by their codes."""
    first = str(table.column(key)[0])
    coded = re.search("(?i)code|fips|iso", table.names[key]) or are_codes([first])
    for j in rest if first == first.upper() else ():
        titled = re.search("(?i)name|title|label", table.names[j]) or (coded and j == key + 1)
        if titled and j != key and not is_mostly_numbers(table, j):
            asked = [re.split("[,:]", x)[0].upper() for x in options.columns + options.exclude]
            picked = any(fnmatch.filter(set(table.texts(key)), name) for name in asked)
            if not picked and np.array_equal(table.codes(j), table.codes(key)):
                return j
    return key


def panels_of(
    table: Table, keys: list[int], rows: np.ndarray, report: Report
) -> tuple[np.ndarray, np.ndarray]:
    """A row of each panel, and each row's panel.

    "Ohio" and "OHIO." are one panel, typed in two ways, unless they occur at the same time.
    """
    examples, panels = factorize(key_codes(table, keys))
    if not keys:
        return examples, panels
    names = key_names(table, keys, examples)
    folded = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    kept, merged = factorize(np.array(folded, dtype=object))
    if len(kept) == len(names):
        return examples, panels
    count = rows.max() + 1
    if count_distinct(merged[panels] * count + rows) < count_distinct(panels * count + rows):
        return examples, panels
    strays = np.delete(np.array(names, dtype=object), kept)
    report(f"Took {listed(strays)} for other spellings of earlier names.")
    return examples[kept], merged[panels]


def identifying(table: Table, candidates: list[int], rows: np.ndarray) -> list[int]:
    """The first column, or failing that the first few, that no two rows of one time share."""
    for j in candidates:
        if _count_pairs(table, [j], rows) == len(rows):
            return [j]
    keys = _useful(table, candidates, rows)
    return keys if _count_pairs(table, keys, rows) == len(rows) else []


def _useful(table: Table, candidates: list[int], rows: np.ndarray) -> list[int]:
    """The columns that each tell more rows apart than those before them."""
    keys: list[int] = []
    count = _count_pairs(table, keys, rows)
    for j in candidates:
        if count < len(rows) and (more := _count_pairs(table, [*keys, j], rows)) > count:
            keys, count = [*keys, j], more
    return keys


def _count_pairs(table: Table, keys: list[int], rows: np.ndarray) -> int:
    return count_distinct(key_codes(table, keys) * (rows.max() + 1) + rows)


def key_codes(table: Table, keys: list[int]) -> np.ndarray:
    """A number from 0 for each combination of the given columns."""
    codes = np.zeros(len(table.numbers), np.int64)
    for position, j in enumerate(keys):
        own = table.codes(j)
        codes = factorize(codes * (own.max() + 1) + own)[1] if position else own
    return codes


def key_names(table: Table, keys: list[int], rows: np.ndarray | slice = slice(None)) -> list[str]:
    parts = (map(tidy, table.texts(j)[rows]) for j in keys)
    return [" / ".join(filter(None, row)) or "(no name)" for row in zip(*parts, strict=True)]
