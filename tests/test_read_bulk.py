"""The C parsers give what reading cell by cell does, or stand aside."""

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.io import bulk, parsers, text
from tests.files import as_csv

N = 500
MIDDLE = 380  # past the rows that are studied at the top, and before those at the bottom


@pytest.fixture(params=["arrow", "numpy"], autouse=True)
def parser(request, monkeypatch):
    monkeypatch.setattr(bulk, "MIN_BYTES", 0)
    monkeypatch.setattr(parsers, "ARROW_MIN_BYTES", 0 if request.param == "arrow" else np.inf)


def table(unit="D"):
    times = (np.datetime64("2000-01-01", unit) + np.arange(N)).astype(str)
    values = np.random.default_rng(0).normal(size=(N, 2)).round(4).astype(str)
    return [["date", "a", "b"], *np.column_stack([times, values]).tolist()]


def spoilt(column, cell, *, row=MIDDLE, unit="D"):
    rows = table(unit)
    rows[row][column] = cell
    return as_csv(rows)


def european(content):
    return content.translate(str.maketrans(",.", ";,"))


def long_table():
    pairs = ((2000 + k // 50, f"Zürich, {k % 50}" + " " * (k == MIDDLE)) for k in range(N))
    return as_csv([["year", "site", "x"], *([*pair, k / 8] for k, pair in enumerate(pairs))])


REGULAR = {
    "days": as_csv(table()),
    "seconds": as_csv(table("s")),
    "milliseconds": as_csv(table("ms")),
    "windows": "\ufeff" + as_csv(table(), lineterminator="\r\n"),
    "title and footer": as_csv([["Title"], [], *table(), [], ["Source: us"]]),
    "newest first": as_csv([table()[0], *table()[:0:-1]]),
    "no header, no time": as_csv(row[1:] for row in table()[1:]),
    "trailing separator": as_csv([*row, ""] for row in table()),
    "decimal commas": european(as_csv(table())),
    "a gap": spoilt(1, ""),
    "a named gap": spoilt(2, "n.a.", row=5),
    "long": long_table(),
    "a name on two lines": long_table().replace('2007,"Zürich, 3"', '2007,"Zürich,\n3"'),
}
SURPRISING = {
    "thousands": spoilt(1, "1,234.5"),
    "thousands points": european(spoilt(1, "777")).replace(";777;", ";1.234;"),
    "a word": spoilt(1, "broken"),
    "a rare gap": spoilt(1, "#DIV/0!"),
    "another kind of date": spoilt(0, "14 Jan 2001"),
    "a time of day": spoilt(0, "2001-01-14 06:00"),
    "a fraction of a second": spoilt(0, "2000-01-01T00:06:19.5", unit="s"),
    "a zone": spoilt(0, "2000-01-01T01:06:19+01:00", unit="s"),
    "no such day": spoilt(0, "2001-02-30"),
    "no date": spoilt(0, ""),
    "a repeated date": spoilt(0, "2000-01-05"),
    "a field too many": spoilt(2, "x").replace(",x", ",1,2"),
    "a field too few": spoilt(2, "x").replace(",x", ""),
    "the header again": as_csv([*table()[:MIDDLE], table()[0], *table()[MIDDLE:]]),
    "bare separators": as_csv([*table()[:MIDDLE], [""] * 3, *table()[MIDDLE:]]),
}


def outcome(path):
    try:
        panel = cpb.read_panel(path)
    except ValueError as error:
        return str(error)
    return panel.values, None if panel.times is None else panel.times.astype(str), panel.names


@pytest.mark.parametrize("case", REGULAR | SURPRISING)
def test_bulk_agrees_with_cell_by_cell(case, tmp_path, monkeypatch):
    path = tmp_path / "panel.csv"
    path.write_bytes((REGULAR | SURPRISING)[case].encode())
    with monkeypatch.context() as patch:
        if case in REGULAR:
            patch.delattr(text, "from_rows")  # so that only the quick way can succeed
        quick = outcome(path)
    monkeypatch.setattr(bulk, "MIN_BYTES", np.inf)
    np.testing.assert_equal(quick, outcome(path))


def test_a_legacy_letter_far_into_a_mapped_file(tmp_path):
    path = tmp_path / "panel.csv"
    path.write_bytes(long_table().replace("Zürich", "Z").replace('2007,"Z', '2007,"é').encode("l1"))
    assert "é, 0" in cpb.read_panel(path).names


@pytest.mark.parametrize("across", [False, True])
def test_a_wide_file(across, tmp_path, monkeypatch, rng):
    monkeypatch.delattr(text, "from_rows")
    monkeypatch.setattr(bulk, "_END_BYTES", 100)
    values, names = rng.normal(size=(12, 300)), [f"s{j}" for j in range(300)]
    rows = [["year", *names], *([2000 + i, *row] for i, row in enumerate(values.tolist()))]
    path = tmp_path / "panel.csv"
    path.write_text(as_csv(zip(*rows, strict=True) if across else rows))
    panel = cpb.read_panel(path)
    np.testing.assert_array_equal(panel.values, values)
    assert (panel.names, panel.times[-1]) == (names, 2011)
