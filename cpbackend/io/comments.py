"""Comment lines, the last of which may be the header."""

import re
from collections.abc import Sequence
from itertools import islice

from cpbackend.inputs.dates import is_date
from cpbackend.inputs.time_axis import mentions_time, time_role
from cpbackend.io.numbers import is_missing, is_number
from cpbackend.io.outline import is_time_header, sample

#: What opens a comment, unlike a spreadsheet's #N/A or #DIV/0!.
MARK = re.compile(r"(?!#N/?[ABDV]\b|#[A-ZÄ¡¿/0]+[!?])(?:[#%!;*]++|//++|--++(?![\d.])) *+")
#: Two or three comments that are spaced out, and not prose, just above the first row.
_HEADINGS = re.compile(
    r"(?P<above>(?:(?:[#%!].*|[ \r]*)\n)*?)(?P<headings>(?:[#%!](?=.*\S  +\S).*\n){2,3})"
    r"(?P<row> *[-\w].*)"
)


def uncommented(rows: list[list[str]], spaced: bool, header: bool | None) -> Sequence[int]:
    """The rows that are no comments. A header among the comments is kept, and loses its mark."""
    marked = {i for i, row in enumerate(rows) if MARK.match(row[0])}
    numeric = (i for i, row in enumerate(rows) if i not in marked and _has_number(row))
    if not marked or not (data := list(islice(numeric, 50))):
        return range(len(rows))
    model = sorted((rows[i] for i in data[-9:]), key=len)[len(data[-9:]) // 2]
    widths = len(model), len(model) - (not model[-1])
    labelled = not is_number(model[0]) and not is_date(model[0]) and not is_missing(model[0])
    # The mark may belong to a missing value such as ***, or to a label such as "% change".
    for i, row in [(i, rows[i]) for i in marked if len(rows[i]) in widths]:
        is_gap = is_missing(row[0]) and row[0][0] != "#"
        if (_has_number(row) and (labelled or is_gap)) or (is_gap and all(map(is_missing, row))):
            marked.remove(i)
    above = [i for i in range(data[0]) if re.search(r"\w", "".join(sample(rows[i])))]
    plain = (rows[i] for i in above if i not in marked and len(rows[i]) > 1 + spaced)
    adjacent = headless = not any(len(row) in widths and all(row[:2]) for row in plain)
    for i in reversed([i for i in above if i in marked]):
        cells = [MARK.sub("", rows[i][0], 1), *rows[i][1:]]
        cells = cells[spaced and not cells[0] :]
        fits = len(cells) in widths and (_could_head(cells, spaced) if header is None else header)
        adjacent = adjacent and (fits or not spaced)
        if fits and (adjacent or time_role(cells[0]) or (headless and mentions_time(cells[0]))):
            marked.remove(i)
            rows[i] = cells if spaced or time_role(cells[0]) else rows[i]
    return [i for i in range(len(rows)) if i not in marked]


def with_aligned_header(text: str) -> str:
    """Text in columns, with the headings that run over several comment lines joined on the last."""
    if (top := _HEADINGS.match(text)) is None or not _has_number(cells := top["row"].split()):
        return text
    spans = [cell.span() for cell in re.finditer(r"\S+", top["row"])]
    names, lines = [""] * len(cells), top["headings"].splitlines()
    for line in lines:
        words = line[1:].split()
        if len(words) == len(cells) or _has_number(words):
            return text
        for word in re.finditer(r'[^\s"]+', f" {line[1:]}"):
            gaps = [max(start - word.end(), word.start() - end) for start, end in spans]
            names[gaps.index(min(gaps))] += f" {word[0]}"
    header = "#\n" * (len(lines) - 1) + "#" + "".join(f' "{name.strip()}"' for name in names)
    return f"{top['above']}{header}\n{text[top.start('row') :]}" if names[-1] else text


def _has_number(row: list[str]) -> bool:
    return any(map(is_number, sample(row)))


def _could_head(cells: list[str], spaced: bool) -> bool:
    """Whether a comment is neither a row that was struck out nor a sentence."""
    if is_date(cells[0]) or is_number(cells[0]):
        return is_time_header(cells) or ("".join(cells).isdecimal() and not spaced)
    return not (spaced and any(cell.endswith((",", ":")) for cell in cells))
