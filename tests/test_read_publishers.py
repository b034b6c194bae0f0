"""Forms that publishers give their files, as they come and with other words and values."""

import numpy as np
import pytest

import cpbackend as cpb
from tests.files import DAYS, VALUES, as_csv, assert_clean, read, report_of, table

HOURS = np.datetime64("2023-03-29T20:00:00") + np.arange(20) * np.timedelta64(1, "h")


@pytest.mark.parametrize(
    ("name", "shape", "label", "series"),
    [
        ("date-hour-digits.csv", (144, 2), "2023-03-30T16:00:00", "kiosk"),
        ("time-interval.csv", (120, 2), "2022-02-03T12:00:00", "Kites [MW]"),
        ("code-row-under-header.csv", (60, 3), "2003-07-01", "GLASS"),
        ("sparse-text-column-long.csv", (60, 40), "2018-08-03", "40"),
        ("station-flags.txt", (60, 3), "2013-07", "glow"),
        ("two-line-comment-header.txt", (60, 3), None, "smoothed level"),
        ("merged-parent-heading.xlsx", (48, 14), None, "Upper: Kept bees All"),
        ("total-row-long.csv", (40, 3), "2021-05-21", "Oak"),
    ],
)
def test_the_shared_files(shared_data, name, shape, label, series):
    panel = cpb.read_panel(shared_data.parent / "cases" / "files" / name)
    assert (panel.values.shape, series in panel.names) == (shape, True)
    whole = panel.values[:, np.isfinite(panel.values).all(axis=0)]
    assert label in (None, str(panel.times[cpb.locate(whole).changepoints[0]]))


@pytest.mark.parametrize("layout", ["down", "long"])
@pytest.mark.parametrize(
    "form",
    [
        "{:%Y%m%d%H}",
        "{:%Y%m%d%H%M}",
        "{:%Y%m%d%H%M%S}",
        "{0:%d.%m.%Y %H:%M} - {0:%d.%m.%Y %H}:59 (UTC)",
        "{0:%d/%m/%Y %H:%M:%S} (CET) – {0:%d/%m/%Y %H}:59:59 (CET)",
        "{0:%Y-%m-%dT%H:%MZ}/{0:%Y-%m-%dT%H}:59Z",
    ],
)
def test_hours_in_digits_and_intervals(layout, form):
    rows = table(layout, time=form.format, times=HOURS.tolist())
    assert_clean(read(as_csv(rows)), times=HOURS)


@pytest.mark.parametrize("word", ["Transform:", "tcode", "Scale"])
def test_a_row_of_codes_under_the_header_is_no_data(word):
    header, *rows = table("down")
    content = as_csv([header, [word, 5, 2, 1], *rows])
    assert_clean(read(content))
    assert f"line 2, {word!r}" in report_of(content)


def test_a_remark_in_few_rows_is_a_label():
    header, *rows = table("long", values=np.tile(VALUES, (6, 1)), times=range(1900, 2020))
    rows = [[*row, "Fair" * (k == 5)] for k, row in enumerate(rows)]
    assert_clean(
        read(as_csv([[*header, "event"], *rows])),
        values=np.tile(VALUES, (6, 1)),
        times=range(1900, 2020),
    )


@pytest.mark.parametrize("total", [["", "Total", 9], ["Grand total", "", 9], ["Sum", "Zürich", 9]])
@pytest.mark.parametrize("place", [21, 61])
def test_totals_in_a_long_table_are_left_out(total, place):
    rows = table("long")
    assert_clean(read(as_csv([*rows[:place], total, *rows[place:]])))


@pytest.mark.parametrize("line", [2, 30, 61])
def test_a_word_for_a_value_is_refused_at_any_line_and_its_hint_works(line):
    rows = [[city, day, value] for day, city, value in table("long")]
    rows[line - 1][2] = "about 5"
    with pytest.raises(ValueError, match=f'at line {line},.*na="about 5"'):
        read(as_csv(rows))
    expected = VALUES.copy()
    expected.T.flat[line - 2] = np.nan
    assert_clean(read(as_csv(rows), na="about 5"), values=expected)


def test_a_column_of_words_and_numbers_in_a_long_table_is_passed_by_naming_the_values():
    content = as_csv([*row, k if k != 9 else "few"] for k, row in enumerate(table("long")))
    with pytest.raises(ValueError, match="value=NAME"):
        read(content)
    assert_clean(read(content, value="sales"))


def test_marks_remarks_and_headings_over_two_comment_lines():
    top = "# A pond\n#             mean      lowest     days\n#            level       level\n"
    lines = [f"{day} {a:8} {b:9}†{c:9}#" for day, (a, b, c) in zip(DAYS, VALUES, strict=True)]
    lines[-1] += "  Not yet checked"
    content = top + "\n".join(lines)
    assert_clean(read(content), names=["mean level", "lowest level", "days"])
    assert "line 23" in report_of(content)
    assert_clean(read(content, header=False), names=["column 2", "column 3", "column 4"])
