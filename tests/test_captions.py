"""Shortened names stay distinct, and words stay inside the figure."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import cpbackend as cpb
from cpbackend.tables import shortened, shortened_apart
from tests.figures import chart, texts

PARTS = ["province/territory", "province/territories"], ["Northmarch", "Southmarch"], ["a", "b"]
NAMES = [" / ".join([*parts, "WHOLESALE MEGAWATT HOURS"]) for parts in product(*PARTS)]


@pytest.fixture
def frame(rng):
    hours = pd.date_range("2021-10-30 00:00:01", periods=60, freq="h", tz="Europe/Berlin")
    return pd.DataFrame(rng.normal(size=(60, 8)) + 9 * (np.arange(60) >= 57)[:, None], hours, NAMES)


def test_names_that_differ_anywhere_stay_apart(rng):
    for _ in range(200):
        names = ["".join(rng.choice(["a", "b", " "], 60, p=[0.96, 0.02, 0.02])) for _ in range(12)]
        short = shortened_apart(names)
        assert len(set(short)) == len(set(names)) == len(set(zip(names, short, strict=True)))
        assert max(map(len, short)) <= 33
    assert shortened_apart([NAMES[0], "x"]) == [shortened(NAMES[0]), "x"]


def test_movers_are_told_apart_in_the_table_and_the_figure(frame):
    result = cpb.detect(frame, trend=False, season=False)
    assert len(set(repr(result).splitlines()[2].split("level")[1].strip().split("; "))) == 3
    assert len(set(texts(chart(result.plot(frame), "heat map").get_yticklabels()))) == 8


@pytest.mark.parametrize("as_text", [False, True])
def test_captions_stay_inside_the_figure(frame, as_text):
    frame = frame.assign(**{"W" * 99: frame[NAMES[0]]})
    if as_text:
        frame.index = [f"the nightly build number {k}" for k in range(60)]
    result = cpb.detect_each(frame, trend=False, season=False)
    figure = result.plot(frame, title="A title that goes on and on. " * 5)
    figure.draw_without_rendering()
    titles = [axes._left_title for axes in figure.axes]
    assert len(set(texts(titles))) == 9
    for text in (*figure.texts, *titles, *(text for axes in figure.axes for text in axes.texts)):
        assert 0 <= text.get_window_extent().x0 < text.get_window_extent().x1 <= figure.bbox.x1
