"""One small panel, and the many ways of saving it."""

import csv
import io
from datetime import date, timedelta

import numpy as np

import cpbackend as cpb

NAMES = ["Zürich", "São Paulo", "New York, NY"]
DAYS = [date(2021, 1, 25) + timedelta(days=day) for day in range(20)]
CHANGE = 12
VALUES = np.round(
    np.random.default_rng(0).normal([2500, -3, 100], [100, 1, 5], size=(20, 3))
    + np.outer(np.arange(20) >= CHANGE, [900, 8, -150]),
    2,
)
LAYOUTS = ("down", "across", "long")


def table(layout, *, time=str, number=str, values=VALUES, times=DAYS):
    """Rows of cells, the header first."""
    labels = list(map(time, times))
    cells = [list(map(number, row)) for row in values.tolist()]
    if layout == "down":
        return [["date", *NAMES], *([t, *row] for t, row in zip(labels, cells, strict=True))]
    series = list(zip(NAMES, zip(*cells, strict=True), strict=True))
    if layout == "across":
        return [["city", *labels], *([name, *row] for name, row in series)]
    triples = ([t, name, x] for name, row in series for t, x in zip(labels, row, strict=True))
    return [["date", "city", "sales"], *triples]


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def as_xlsx(*sheets):
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"Page {number}")
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def read(content, **options):
    file = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
    return cpb.read_panel(file, **options)


def report_of(content, **options):
    sentences = []
    read(content, **options, report=sentences.append)
    return " ".join(sentences)


def assert_clean(panel, *, values=VALUES, times=DAYS, names=NAMES):
    np.testing.assert_array_equal(panel.values, values)
    assert list(map(str, panel.times)) == list(map(str, times))
    assert panel.names == names
