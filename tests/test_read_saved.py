"""However a table was saved, it reads as the clean one does."""

import bz2
import csv
import gzip
import lzma
from datetime import date, datetime

import numpy as np
import pytest

from tests.files import DAYS, LAYOUTS, VALUES, as_csv, as_xlsx, assert_clean, read, table

pytestmark = pytest.mark.parametrize("layout", LAYOUTS)

MONTHS = [date(2019 + k // 12, k % 12 + 1, 1) for k in range(20)]


def serial(day):
    return (day - date(1899, 12, 30)).days


def european(x, thousands):
    return f"{x:,.2f}".translate(str.maketrans({",": thousands, ".": ","}))


BYTES = {
    "utf-8": str.encode,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "one pasted letter": lambda text: text.encode().replace("ü".encode(), b"\xfc"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "dos end": lambda text: text.encode() + b"\x1a",
    "sep line": lambda text: f"sep=,\n{text}".encode(),
    "code fence": lambda text: f"```csv\n{text}```\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode("utf-16")),
}
NUMBERS = {
    "thousands commas": "{:,.2f}".format,
    "decimal comma": lambda x: european(x, ""),
    "thousands points": lambda x: european(x, "."),
    "thousands spaces": lambda x: european(x, "\u202f"),
    "swiss": lambda x: f"{x:,.2f}".replace(",", "’"),
    "exponent": "{:.6E}".format,
    "minus sign": lambda x: str(x).replace("-", "−"),
    "brackets": lambda x: f"(${-x})" if x < 0 else f"${x}",
    "trailing minus": lambda x: f"{-x}-" if x < 0 else f" {x} ",
    "currency code": lambda x: european(x, ".") + " EUR",
    "percent": "{}%".format,
    "provisional": "{} p".format,
    "kept as text": "'{}".format,
}
SHAPES = {
    "titles": lambda rows: [["Sales by city"], ["Exported", "2024-03-01"], [], *rows],
    "title with a comma and a word for time": lambda rows: [["Each month", " Inc."], *rows],
    "groups": lambda rows: [["", "Sales"], *rows],
    "units": lambda rows: [rows[0], ["", *["EUR"] * (len(rows[0]) - 1)], *rows[1:]],
    "blank rows": lambda rows: [*rows[:2], [], [""] * len(rows[0]), *rows[2:], [" "]],
    "notes": lambda rows: [*rows, [], ["Source: BLS", " 2024"], ["1", "Provisional"], ["20 rows"]],
    "total": lambda rows: [*rows, ["Total", *["99"] * (len(rows[0]) - 1)]],
    "comment": lambda rows: [*rows[:2], ["# sensor swapped"], *rows[2:]],
    "header again": lambda rows: [*rows[:3], rows[0], *rows[3:]],
    "trailing separator": lambda rows: [[*row, ""] for row in rows],
    "margin": lambda rows: [[], *(["", *row] for row in rows)],
    "remarks": lambda rows: [[*row, "ok" if i else "remark"] for i, row in enumerate(rows)],
}


@pytest.mark.parametrize("how", BYTES)
def test_encodings_line_ends_and_compression(layout, how):
    assert_clean(read(BYTES[how](as_csv(table(layout)))))


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("how", NUMBERS)
def test_delimiters_and_spellings_of_numbers(layout, delimiter, quoting, how):
    rows = table(layout, number=NUMBERS[how])
    assert_clean(read(as_csv(rows, delimiter=delimiter, quoting=quoting)))


@pytest.mark.parametrize("save", [as_csv, as_xlsx])
@pytest.mark.parametrize("how", SHAPES)
def test_rows_and_columns_around_the_table(layout, save, how):
    assert_clean(read(save(SHAPES[how](table(layout)))))


@pytest.mark.parametrize("times", [DAYS, MONTHS], ids=["days", "months"])
@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d", "%a %b %d %X %Y", serial]
)
def test_spellings_of_dates(layout, times, form):
    rows = table(layout, time=form if callable(form) else lambda t: t.strftime(form), times=times)
    assert_clean(read(as_csv(rows)), times=times)


@pytest.mark.parametrize(
    "word", ["", "NA", "n/a", "NaN", "null", "..", "-", ":", "#N/A", "#DIV/0!"]
)
def test_spellings_of_missing(layout, word):
    values = VALUES.copy()
    values[[0, 7, -1], [0, 1, 2]] = np.nan
    rows = table(layout, values=values, number=lambda x: word if np.isnan(x) else x)
    assert_clean(read(as_csv(rows)), values=values)


def test_times_are_put_in_order(layout, rng):
    for order in (np.arange(20)[::-1], rng.permutation(20)):
        rows = table(layout, values=VALUES[order], times=[DAYS[k] for k in order])
        assert_clean(read(as_csv(rows)))


@pytest.mark.parametrize("number", [float, str, NUMBERS["thousands points"]])
def test_a_workbook_with_true_dates_behind_a_page_of_notes(layout, number):
    rows = table(layout, time=lambda t: datetime(t.year, t.month, t.day), number=number)
    assert_clean(read(as_xlsx([["Notes"], ["Version", 3]], rows)))


def test_text_that_a_spreadsheet_left_among_its_numbers_is_not_guessed_at(layout):
    whole = VALUES.round()
    rows = table(layout, values=whole, number=lambda x: f"{x / 1000:.3f}" if x > 999 else int(x))
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(as_xlsx(rows))
    assert_clean(read(as_xlsx(rows), decimal=","), values=whole)
