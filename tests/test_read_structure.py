"""Comments, stacked tables, tall headers and times that are spread over columns."""

import io

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from cpbackend.io import bulk, text
from tests.files import read, report_of
from tests.publishers import published

NAN = np.nan


def lines(content):
    return content.replace("|", "\n")


def assert_published(panel, known):
    note = str(known.form)
    np.testing.assert_array_equal(panel.values, known.values, note, strict=True)
    np.testing.assert_array_equal(panel.times.astype("M8[s]"), known.times, note)
    if known.names is None:
        assert all(name.startswith("column ") for name in panel.names or ()), note
    else:
        assert panel.names == known.names, note


@pytest.mark.parametrize("start", range(0, 300, 100))
def test_any_combination_of_forms_is_read_back_exactly(start):
    for known in map(published, range(start, start + 100)):
        assert_published(read(known.content), known)


def test_the_quick_way_reads_them_alike(monkeypatch):
    monkeypatch.setattr(bulk, "MIN_BYTES", 0)
    monkeypatch.setattr(bulk, "MARGIN", 18)
    monkeypatch.setattr(bulk, "_FOOTER_LINES", 8)
    for known in map(published, range(300, 400)):
        assert_published(read(known.content), known)


def test_comments_above_a_large_file_leave_it_to_the_quick_way(monkeypatch, rng):
    monkeypatch.setattr(bulk, "MIN_BYTES", 0)
    monkeypatch.delattr(text, "from_rows")
    values, file = rng.normal(size=(500, 2)), io.StringIO()
    np.savetxt(file, values, header="Made in 3 runs\n\nleft right", footer="The end")
    panel = read(file.getvalue())
    np.testing.assert_array_equal(panel.values, values)
    assert panel.names == ["left", "right"]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (
            "a,b,c|#N/A,2,u|3.5,1,v|--,2,u|***,4,u|1,1,v",
            [[NAN, 2], [3.5, 1], [NAN, 2], [NAN, 4], [1, 1]],
        ),
        ("name,2001,2002,2003|% change,1,2,3|# of users,4,5,6", [[1, 4], [2, 5], [3, 6]]),
        ("id,a|#1,1.5|#2,3.5|#3,2", [[1.5], [3.5], [2]]),
        ("year,a|2000,1|#2001,7|2002,2|2003,1", [[1], [2], [1]]),
        ("year a|2000 1|# 2001 7|2002 2|2003 1", [[1], [2], [1]]),
        ("a|3|1|NA|3|1|NA|4", [[3], [1], [NAN], [3], [1], [NAN], [4]]),
        ("a,b|0,1|1,1|a,b|0,1|1,0", [[0, 1], [1, 1], [0, 1], [1, 0]]),
        ("year,id,x|2000,1,1.5|2001,1,2|year,id,x|2000,2,4|2001,2,5", [[1.5, 4], [2, 5]]),
        ("year,a|2000,1|2001,3||Stat,a|Mean,2|Max,3|Min,1", [[1], [3]]),
        ("Title|# t,a|0,1999|1,1991|2,1995", [[1999], [1991], [1995]]),
        ("year,id,x|2000,1,1|2000,2,4|year,id,x|2000,3,2|2000,4,5", [[1, 4, 2, 5]]),
        ("year,q,p|2000,3,1.5|2001,5,2.5|2002,4,2", [[3, 1.5], [5, 2.5], [4, 2]]),
        ("site,position,x|a,0,1.5|a,1,2|a,2,3|b,0,4|b,1,5|b,2,6", [[1.5, 4], [2, 5], [3, 6]]),
    ],
)
def test_what_only_looks_like_one_of_the_forms(content, values):
    np.testing.assert_array_equal(read(lines(content)).values, values)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Date,Sales,,Cost|,North,South,", ["Sales North", "Sales South", "Cost"]),
        ("Field,a,a,b|Site,1,2,1|Date,,,", ["a 1", "a 2", "b 1"]),
        (",Jobs,Pay,|,,,|Date,,Men,Women|,level,level,level", ["Jobs", "Men", "Women"]),
        ("Title,Jobs,Pay,Rate: %|CDID,AB,CD,EF|Unit,,,%|Notes,,,", ["Jobs", "Pay", "Rate: %"]),
        ("Sales, by shop|Date,,a,b", ["column 2", "a", "b"]),
        ("# Sales, by shop, town, and year|Date,a,b,c", ["a", "b", "c"]),
        ("% Date,a,b,c|% Checked by the keeper", ["a", "b", "c"]),
    ],
)
def test_the_names_in_a_header(header, names):
    assert read(lines(f"{header}|2001-01,1,2,3|2001-02,3,1,2|2001-03,2,2,1")).names == names


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_the_merged_headings_that_pandas_writes(depth, rng):
    levels = [["Coast", "Hills"], ["Wheat", "Oats"], ["Sown", "Sold"], ["Low", "High"]][:depth]
    columns, file = pd.MultiIndex.from_product(levels), io.BytesIO()
    days = pd.date_range("2001-01-01", periods=5, name="Date")
    frame = pd.DataFrame(rng.normal(size=(5, 2**depth)).round(3), days, columns)
    frame.to_excel(file)
    for content in (file.getvalue(), frame.to_csv()):
        panel = read(content)
        np.testing.assert_array_equal(panel.values, frame)
        assert panel.names == list(map(" ".join, columns))


def test_names_are_preferred_to_codes_unless_the_codes_are_asked_for():
    content = lines("Code,Name,2000,2001,2002|US,United States,1,2,4|FR,France,2,2,1")
    assert read(content).names == ["United States", "France"]
    assert read(content, columns="France").names == ["France"]
    assert read(content, columns="FR").names == ["FR"]
    assert read(content, panel="Code").names == ["US", "FR"]
    assert read(content.replace("Code,Name", "Ticker,Sector")).names == ["US", "FR"]


@pytest.mark.parametrize(
    ("header", "form", "step"),
    [
        ("", "%m,%Y", "MS"),
        ("", "%Y,%b", "MS"),
        ("", "%d,%m,%Y", "D"),
        ("", "%m,%d,%Y", "D"),
        ("", "%Y,%j", "D"),
        ("YEAR,DOY,HR,x", "%Y,%j,%H", "6h"),
        ("year,month,day,time,x", "%Y,%m,%d,%H:%M", "90min"),
        ("year,month,day,hour,minute,x", "%Y,%m,%d,%H,%M", "10min"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_parts_of_a_time_in_any_order(header, form, step, order, rng):
    times, values = pd.date_range("2001-12-01", periods=70, freq=step), rng.normal(size=70)
    rows = [f"{time:{form}},{value}" for time, value in zip(times, values, strict=True)]
    panel = read("\n".join([header, *rows[::order]]))
    np.testing.assert_array_equal(panel.times.astype("M8[s]"), times)
    np.testing.assert_array_equal(panel.values.T, [values])


@pytest.mark.parametrize(("header", "count"), [("", 3), ("", 7), ("year,station,x", 12)])
def test_numbered_panels_are_no_months(header, count):
    rows = (f"{2001 + k // count},{k % count + 1},{k}.5" for k in range(3 * count))
    assert read("\n".join([header, *rows])).values.shape == (3, count)


@pytest.mark.parametrize(
    ("header", "groups", "jitter"),
    [
        ("chromosome,start,end,x", ["chr1", "chr2", "chr10"], 0),
        ("track name=x", ["chr1", "chr2", "chrX"], 0),
        ("#CHROM,POS,END,x", ["1", "2", "X"], 1),
        ("road,start,end,x", ["North", "East", "West"], 1),
        ("", ["1", "2", "3"], 1),
    ],
)
def test_positions_label_the_rows(header, groups, jitter, rng):
    places = [(groups[k // 5], k % 5 * 100 + k * jitter) for k in range(15)]
    values = rng.normal(size=15)
    rows = (f"{g},{p},{p + 90},{x}" for (g, p), x in zip(places, values, strict=True))
    content, labels = "\n".join([header, *rows]), [f"{g}:{p}" for g, p in places]
    panel = read(content)
    np.testing.assert_array_equal(panel.values.T, [values])
    assert panel.times.tolist() == labels
    assert read(content, start=labels[6]).times.tolist() == labels[6:]


def test_years_above_the_quarters_of_a_long_table():
    periods = ["2000", "2001", "2000Q1", "2000Q2", "2000Q3"]
    rows = (f"{t},{name},{k}.5" for k, t in enumerate(periods) for name in "ab")
    content = "\n".join(["period,name,x", *rows])
    assert (read(content).names, read(content).values[:, 0].tolist()) == (
        ["a", "b"],
        [2.5, 3.5, 4.5],
    )
    assert read(content, frequency="annual").values[:, 0].tolist() == [0.5, 1.5]


def test_what_is_left_out_is_reported_with_the_way_to_it():
    months = "|".join(f"2001{month:02},{month}.5" for month in range(1, 7))
    tables, mixed = (
        lines(f",a|{months}||Yearly|,a|2001,7|2002,8"),
        lines(f",a|{months}|2001,7|2002,8"),
    )
    assert "table=2 (line 11)" in report_of(tables)
    assert 'frequency="annual"' in report_of(mixed)
    for panel in (read(tables, table=2), read(mixed, frequency="annual")):
        assert (panel.times.tolist(), panel.values.tolist()) == ([2001, 2002], [[7], [8]])
    across = lines("name,2000,2001,2000Q1,2000Q2,2000Q3|a,1,2,4,3,1|b,2,2,1,5,5")
    assert read(across).values.T.tolist() == [[4, 3, 1], [1, 5, 5]]
    assert read(across, frequency="annual").values.T.tolist() == [[1, 2], [2, 2]]


@pytest.mark.parametrize("code", ["-200", "-1", "-9.99", "-777", "999.9", "9999", "32767"])
def test_a_likely_code_for_missing_is_pointed_out(code, rng):
    cells = rng.normal(50, 2, 40).round(1).astype(str).astype(object)
    cells[10:14] = code
    content = "a\n" + "\n".join(cells)
    assert f"pass na={code}." in report_of(content)
    assert np.isnan(read(content, na=code).values).sum() == 4


@pytest.mark.parametrize("cells", ["0 0 51 52 53", "-1 -1 0 1 2 3", "-200 51 52 53", "-1 -1 1 1"])
def test_ordinary_extremes_are_not(cells):
    assert "na=" not in report_of("a\n" + cells.replace(" ", "\n"))


def test_panels_that_each_last_a_short_while():
    content = "day,user,x\n" + "".join(f"{k // 2},u{k // 4}_{k % 2},{k}.5\n" for k in range(40))
    panel = read(content)
    assert (panel.values.shape, np.isfinite(panel.values).sum()) == ((20, 20), 40)
    assert read(content, repeats="sum").values[:2].tolist() == [[2], [6]]


@pytest.mark.parametrize("header", ["date,id,value", "date,id,"])
def test_an_empty_column_of_values_is_named_as_the_cause(header):
    with pytest.raises(ValueError, match=r"no values: '(value|column 3)' is empty"):
        read(lines(f"{header}|2020-01-01,1,|2020-01-01,2,|2020-01-02,1,|2020-01-02,2,"))


def test_nanoseconds_stay_apart():
    stamps, file = 1_700_000_000 * 10**9 + np.array([1, 2, 7]), io.BytesIO()
    frame = pd.DataFrame({"timestamp": stamps, "a": [1.5, 2, 1]})
    frame.to_parquet(file)
    content = frame.assign(timestamp=pd.to_datetime(stamps)).to_csv(index=False)
    for saved in (file.getvalue(), content):
        np.testing.assert_array_equal(read(saved).times, stamps.astype("M8[ns]"))
    assert read(content, start=pd.Timestamp(stamps[1])).values.tolist() == [[2], [1]]


@pytest.mark.parametrize(
    ("name", "shape", "label", "series"),
    [
        ("comment_header.txt", (96, 2), "2005-07", "monthly average"),
        ("year_month_noheader.txt", (96, 2), "2005-07", "column 4"),
        ("two_tables.csv", (48, 2), "2002-09", "Alpha"),
        ("stacked_frequencies.csv", (48, 1), "2003-01", "Widget rate: %"),
        ("stacked_year_quarter.csv", (16, 1), "2003Q1", "Widget rate: %"),
        ("three_header_rows.csv", (30, 15), "2021-01-25", "Close AAA"),
        ("four_row_header.xlsx", (24, 21), "2002-01", "Suland: Unemployment Rate"),
        ("bins.cnr", (90, 3), "chr2:3003504", "log2"),
        ("stars.csv", (20, 2), "2000", "Feb"),
    ],
)
def test_files_in_the_forms_of_real_publishers(shared_data, name, shape, label, series):
    panel = cpb.read_panel(shared_data.parent / "cases" / "files" / name)
    assert (panel.values.shape, series in panel.names) == (shape, True)
    filled = cpb.LabelledPanel(pd.DataFrame(panel.values).ffill().to_numpy(), panel.times)
    assert str(cpb.locate(filled).labels[0]) == label
