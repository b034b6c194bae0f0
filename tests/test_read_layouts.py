"""Finding the time and the panels, and the options that override or narrow what is found."""

import numpy as np
import pytest

import cpbackend as cpb
from tests.files import DAYS, LAYOUTS, NAMES, VALUES, as_csv, assert_clean, read, report_of, table

#: Each holds the panels [1.5, 2, 3] and [4, 5, 6], with these times and names. Rows end at "|".
FORMS = {
    "no header": ("1.5,4|2,5|3,6", None, None),
    "savetxt": ("# a b|1.5e0 4e0|2e0 5e0|3e0 6e0", None, "a b"),
    "pandas": (",0,1|0,1.5,4|1,2,5|2,3,6", "0 1 2", "0 1"),
    "R": ('"a","b"|"1",1.5,4|"2",2,5|"3",3,6', "1 2 3", "a b"),
    "uneven t": ("t,a,b|0,1.5,4|1,2,5|9,3,6", "0 1 9", "a b"),
    "id beside the date": ("id,a,when,b|3,1.5,2020Q1,4|8,2,2020Q2,5|9,3,2020Q3,6", "Q", "a b"),
    "year and quarter": ("year,qtr,a,b|2020,1,1.5,4|2020,2,2,5|2020,3,3,6", "Q", "a b"),
    "year written once": ("Year,Month,a,b|2020,Jan,1.5,4|,Feb,2,5|,Mar,3,6", "M", "a b"),
    "decimal date too": (
        "year,month,decimal date,a,b|2020,1,2020.04,1.5,4|2020,2,2020.12,2,5|2020,3,2020.2,3,6",
        "M",
        "a b",
    ),
    "nameless yyyymm": (",a,b|202003,3,6|202002,2,5|202001,1.5,4", "M", "a b"),
    "unix time": (
        "timestamp,a,b|1577836800,1.5,4|1577923200,2,5|1578009600,3,6",
        "2020-01-01 2020-01-02 2020-01-03",
        "a b",
    ),
    "details above": (
        "CDID,a,b|Release date,2024-01-01,2024-01-02|2000,1.5,4|2001,2,5|2002,3,6",
        "Y",
        "a b",
    ),
    "stacked names": (
        "Price,Close,Open|Ticker,X,X|Date,,|2000,1.5,4|2001,2,5|2002,3,6",
        "Y",
        "Close Open",
    ),
    "flags across": ("geo\t2000 \t2001 \t2002 |a\t1.5 p\t2 \t3 e|b\t4 \t5 bp\t6 ", "Y", "a b"),
    "years above quarters": (",2020,,|name,Q1,Q2,Q3|a,1.5,2,3|b,4,5,6", "Q", "a b"),
    "years in names": (
        "name,id,y_2002,y_2001,y_2000|a,7,3,2,1.5|b,9,6,5,4",
        "y_2000 y_2001 y_2002",
        "a b",
    ),
    "steps across": ("name,t1,t2,t3|a,1.5,2,3|b,4,5,6", "t1 t2 t3", "a b"),
    "numbers across": ("name,1,2,3|a,1.5,2,3|b,4,5.0,6", "1 2 3", "a b"),
    "months across": ("name,Jan,Feb,Mar|a,1.5,2,3|b,4,5,6", "Jan Feb Mar", "a b"),
    "long steps": ("unit,k,x|a,0,1.5|a,1,2|a,2,3|b,0,4|b,1,5|b,2,6", "0 1 2", "a b"),
    "long numbers": ("id,t,y|1,0,1.5|2,0,4|1,1,2|2,1,5|1,2,3|2,2,6", "0 1 2", "1 2"),
    "long codes": (
        "fips,fyear,y|01001,2000,1.5|01001,2001,2|01001,2002,3|01003,2000,4|01003,2001,5|"
        "01003,2002,6",
        "Y",
        "01001 01003",
    ),
    "long, typed in two ways": (
        "year,k,x|2000,a,1.5|2001,A,2|2002,a.,3|2000,b,4|2001,b,5|2002,b,6",
        "Y",
        "a b",
    ),
    "long, where case matters": (
        "year,k,x|2000,a,1.5|2001,a,2|2002,a,3|2000,A,4|2001,A,5|2002,A,6",
        "Y",
        "a A",
    ),
    "hours past midnight": (
        "when,a,b|3/9/2024 23:00,1.5,4|3/10/2024 0:00,2,5|3/10/2024 1:00,3,6",
        "2024-03-09T23:00:00 2024-03-10T00:00:00 2024-03-10T01:00:00",
        "a b",
    ),
    "no header, trailing commas": ("1.5,4,|2,5,|3,6,", None, None),
    "long merged": ("city,year,x|a,2000,1.5|,2001,2|,2002,3|b,2000,4|,2001,5|,2002,6", "Y", "a b"),
    "long with the day of download": (
        "LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE|"
        + "|".join(
            f"12/03/24 23:00:00,{row}"
            for row in ("a,2000,1.5", "a,2001,2", "a,2002,3", "b,2000,4", "b,2001,5", "b,2002,6")
        ),
        "Y",
        "a b",
    ),
    "long with a day of founding": (
        "firm,founded,year,x|a,1985-06-17,2000,1.5|a,1985-06-17,2001,2|a,1985-06-17,2002,3|"
        "b,1977-11-23,2000,4|b,1977-11-23,2001,5|b,1977-11-23,2002,6",
        "Y",
        "a b",
    ),
}
TIMES = {"Y": "2000 2001 2002", "Q": "2020Q1 2020Q2 2020Q3", "M": "2020-01 2020-02 2020-03"}


def lines(text):
    return text.replace("|", "\n")


@pytest.mark.parametrize("form", FORMS)
def test_the_time_and_the_panels_are_found(form):
    text, times, names = FORMS[form]
    panel = read(lines(text))
    np.testing.assert_array_equal(panel.values.T, [[1.5, 2, 3], [4, 5, 6]])
    assert (times and " ".join(map(str, panel.times))) == TIMES.get(times, times)
    assert (panel.times is None) == (times is None)
    assert panel.names == (names and names.split())


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("x|0,5|1,5|0,25", {}, [[0.5], [1.5], [0.25]]),
        ('Report|""|x|1.5|""|2', {}, [[1.5], [np.nan], [2]]),
        ("a,probe|3,1|1,2|4,3|1,4|5,5|9,6", {}, [[3], [1], [4], [1], [5], [9]]),
        ("NA,NA|1.5,2|1,3", {}, [[np.nan, np.nan], [1.5, 2], [1, 3]]),
        ("0,1|1,1|0,1|1,0", {"header": True}, [[1, 1], [0, 1], [1, 0]]),
        ("a,b|1,7|2,3|3,5", {"time": "none"}, [[1, 7], [2, 3], [3, 5]]),
        ("1,7,3|9,3,5", {"layout": "across"}, [[1, 9], [7, 3], [3, 5]]),
        ("9,9,9|a,b|1.5,2|0,3", {"skip_rows": 1}, [[1.5, 2], [0, 3]]),
        ("a~b|1.5~2|0~3", {"delimiter": "~"}, [[1.5, 2], [0, 3]]),
        ("t;a|1;1.234|2;5.678", {"decimal": ","}, [[1234], [5678]]),
        ("t\ta|1\t987|2\t1,230|3\t998|4\t1,004", {}, [[987], [1230], [998], [1004]]),
        ("a,b|-999.0,2|1,gone|5,0", {"na": ["-999", "gone"]}, [[np.nan, 2], [1, np.nan], [5, 0]]),
        ("year,a|2000,1|2001,2|2001,6|2002,4", {"repeats": "mean"}, [[1], [4], [4]]),
        ("year,a|2000,1|2001,2|2001,|2002,4", {"repeats": "last"}, [[1], [2], [4]]),
        (
            "year,k,x|2000,a,1|2000,a,2|2000,b,5|2001,a,4",
            {"repeats": "sum", "panel": "k"},
            [[3, 5], [4, np.nan]],
        ),
        (
            "year,k,x,z|2000,a,1,7|2000,b,2,8|2001,a,3,9|2001,b,4,6",
            {"value": "z"},
            [[7, 8], [9, 6]],
        ),
    ],
)
def test_small_files_and_overrides(text, options, values):
    np.testing.assert_array_equal(read(lines(text), **options).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,a", "no rows of numbers"),
        ("date,a|01/02/2024,1|01/03/2024,2|01/04/2024,3", "day or the month first.*date_order"),
        ("t;a|1;1.234|2;5.678", "'5.678'.*decimal="),
        ("year,a|2000,1|2001,2|2001,3|2002,4|2003,1", "2001 is repeated, at line 3 and line 4"),
        ("year,k,x|2000,a,1|2000,b,2|2001,a,3|2001,b,3|2001,b,4", "repeated for 'b'.*repeats="),
        ("year,a|2000,1|2001,about 2|2002,3", "'about 2' at line 3.*na="),
        ("year,a|2000,1.5|2001,2,5|2002,3.5", "Line 3 has 3 fields"),
        ('year,a|2000,1|2001,"2|2002,3', "Line 3 has a quote"),
        ("date,a|2024-02-28,1|2024-02-30,2|2024-03-01,3", "line 3 is '2024-02-30'"),
        ("p,q,x|u,a,1.5|v,a,2|w,a,3|u,b,4|v,b,5|w,b,6", "pair of 'p', 'q'.*time="),
        ("<html><table><tr><td>1", "HTML"),
        ('[{"a": 1}]', "JSON"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(lines(text))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_panels_and_a_period_are_picked(layout):
    text = as_csv(table(layout))
    panel = read(text, columns=["z*", "New York, NY"], start="2021-02", end="2021-02-10")
    assert_clean(panel, values=VALUES[7:17, ::2], times=DAYS[7:17], names=NAMES[::2])
    assert_clean(read(text, exclude="Zürich"), values=VALUES[:, 1:], names=NAMES[1:])
    with pytest.raises(ValueError, match="Did you mean 'Zürich'"):
        read(text, columns="Zurich")
    with pytest.raises(ValueError, match="runs from 2021-01-25"):
        read(text, start=2022)


def test_every_choice_is_reported():
    text = lines("Title|year;a;b;who|2002;1,5;;x y|2001;-999;;x y|2000;3;;x y|Total;4;;")
    report = report_of(text)
    for fact in ("1 row of titles", "'Total'", "semicolons", "reversed", "'who'", "'b'", "na=-999"):
        assert fact in report


def test_a_legacy_code_page_gives_the_numbers_and_can_be_named():
    content = lines("год,Москва|2000,1|2001,5|2002,2").encode("cp1251")
    assert read(content).values.tolist() == [[1], [5], [2]]
    assert "encoding=" in report_of(content)
    assert read(content, encoding="cp1251").names == ["Москва"]


def test_the_world_bank_file_as_downloaded(shared_data):
    import pandas as pd

    path = shared_data / "worldbank_gdp_growth_raw.csv"
    frame = pd.read_csv(path, skiprows=4, index_col=0, dtype=str)
    frame = frame.loc[:, "1961":"2023"].map(float).dropna(how="all").T
    assert_clean(cpb.read_panel(path), values=frame, times=frame.index, names=list(frame))
    assert "3,173 missing values" in report_of(path.read_bytes())
