from datetime import datetime, timedelta

import numpy as np
import pytest

from cpbackend.inputs.dates import AmbiguousDatesError, NotADateError, is_date, parse_dates


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%m/%d/%y",
        "%y-%m-%d",
        "%d-%b-%y",
        "%d%b%Y",
        "%A, %B %d, %Y",
        "%Y年%m月%d日",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M",
        "%Y%m%dT%H%M%S",
    ],
)
def test_dates_agree_with_strptime(form, rng):
    steps = np.cumsum(rng.uniform(1, 3, 400))
    texts = [(datetime(1999, 3, 1) + timedelta(days=step)).strftime(form) for step in steps]
    expected = np.array([datetime.strptime(text, form) for text in texts], "M8[us]")
    assert all(map(is_date, texts))
    np.testing.assert_array_equal(parse_dates(texts).labels, expected)


@pytest.mark.parametrize(
    ("texts", "labels"),
    [
        (["Q4 2019", "2020-Q1", "2Q20"], ["2019Q4", "2020Q1", "2020Q2"]),
        (
            ["2019M12", "Jan-20", "févr. 2020", "3/2020"],
            ["2019-12", "2020-01", "2020-02", "2020-03"],
        ),
        (["1960 [YR1960]", "X1961", "1962*"], ["1960", "1961", "1962"]),
        (["2010/11", "2011/12", "2012/13"], ["2010/11", "2011/12", "2012/13"]),
        (["2020-W53", "2021W1"], ["2020-W53", "2021-W01"]),
        (["Jan-48", "Jan-75", "Jan-00", "Jan-20"], ["1948-01", "1975-01", "2000-01", "2020-01"]),
        (["01/15/48", "01/15/57"], ["1948-01-15", "1957-01-15"]),
        (["01/15/20", "01/15/57"], ["2020-01-15", "2057-01-15"]),
        (["2020-03-06 00:00-05:00", "2020-03-09 00:00-04:00"], ["2020-03-06", "2020-03-09"]),
    ],
)
def test_periods_get_standard_labels_in_order(texts, labels):
    times = parse_dates(texts)
    assert list(map(str, times.labels)) == labels
    assert (times.keys[1:] > times.keys[:-1]).all()


@pytest.mark.parametrize("zones", ["+02:00|+01:00", " EDT| EST", " CEST| CET", " AEDT| AEST"])
def test_zones_order_the_hour_that_repeats(zones):
    summer, winter = zones.split("|")
    keys = parse_dates([f"2020-10-25T02:30{summer}", f"2020-10-25T02:00{winter}"]).keys
    assert keys[1] - keys[0] == np.timedelta64(30, "m")


def test_even_spacing_settles_monthly_dates_and_otherwise_the_user_must():
    texts = [f"01/{month:02}/{year}" for year in (2020, 2021) for month in range(1, 13)]
    assert parse_dates(texts).labels[1] == np.datetime64("2020-02-01")
    with pytest.raises(AmbiguousDatesError, match="date_order"):
        parse_dates(texts[:12])
    assert parse_dates(texts[:12], "mdy").labels[1] == np.datetime64("2020-01-02")


@pytest.mark.parametrize("bad", ["2021-02-29", "2021-13-01", "2021-03", "", "2021-03-01 25:00"])
def test_an_impossible_date_is_placed(bad):
    with pytest.raises(NotADateError) as caught:
        parse_dates(["2021-01-01", "2021-01-02", bad])
    assert caught.value.row == 2
