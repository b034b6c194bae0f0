"""Arrays, Parquet, workbooks and archives; and files that are damaged or too large."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cpbackend.io.source import read_bytes
from tests.files import DAYS, LAYOUTS, NAMES, VALUES, as_csv, as_xlsx, assert_clean, read, table


def saved(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def frame(layout):
    header, *rows = table(layout, time=str if layout == "across" else pd.Timestamp, number=float)
    return pd.DataFrame(rows, columns=header)


@pytest.mark.parametrize(
    "array",
    [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f4"), VALUES.astype("i2"), VALUES > 0],
)
def test_npy(array):
    np.testing.assert_array_equal(read(saved(np.save, array), na="-999").values, array)
    np.testing.assert_array_equal(read(saved(np.save, array.T), layout="across").values, array)


def test_npz_with_labels_or_several_arrays():
    times = np.array(DAYS, "M8[D]")
    assert_clean(read(saved(np.savez_compressed, Y=VALUES[::-1], times=times[::-1], names=NAMES)))
    several = saved(np.savez, a=VALUES, b=-VALUES)
    with pytest.raises(ValueError, match="sheet=NAME: 'a', 'b'"):
        read(several)
    np.testing.assert_array_equal(read(several, sheet="b").values, -VALUES)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_parquet_from_pandas_and_polars(layout):
    assert_clean(read(saved(frame(layout).to_parquet, row_group_size=7)))
    assert_clean(read(saved(pl.from_pandas(frame(layout)).write_parquet)))


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (pd.date_range("2021-01-25", periods=20, tz="Asia/Tokyo"), "2021-01-25"),
        (pd.period_range("2001Q2", periods=20, freq="Q"), "2001Q2"),
        (pd.period_range("2001-05", periods=20, freq="M"), "2001-05"),
        (pd.period_range("2001", periods=20, freq="Y"), "2001"),
        (pd.RangeIndex(1990, 2010), "1990"),
    ],
)
def test_the_index_of_a_parquet_file_is_its_time(index, first):
    panel = read(saved(pd.DataFrame(VALUES, index, NAMES).to_parquet))
    np.testing.assert_array_equal(panel.values, VALUES)
    assert str(panel.times[0]) == first


@pytest.mark.parametrize("levels", [["date", "city"], ["city", "date"]])
def test_the_merged_cells_that_pandas_writes(levels):
    indexed = frame("long").sort_values("date", kind="stable") if levels[0] == "date" else None
    indexed = (frame("long") if indexed is None else indexed).set_index(levels)
    assert_clean(read(saved(indexed.to_excel)))


def test_sheets_and_members_are_picked_by_name_or_number():
    tables = table("down"), table("long", values=-VALUES)
    book = as_xlsx(*tables)
    assert_clean(read(book))
    archive = zipped({"a.csv": as_csv(tables[0]), "b.csv": as_csv(tables[1]), "read.me": ""})
    for content, sheet in ((book, "page 2"), (book, 2), (archive, "b.csv")):
        assert_clean(read(content, sheet=sheet), values=-VALUES)
    with pytest.raises(ValueError, match=r"no sheet 'Q3'.*'Page 1'"):
        read(book, sheet="Q3")


def test_formulas_that_were_never_calculated_are_not_taken_for_gaps():
    rows = table("down", number=float)
    rows[5][2] = "=B6/2"
    with pytest.raises(ValueError, match=r"formula.*C6"):
        read(as_xlsx(rows))


class Marker:
    """Unpickling one makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Marker(tmp_path / "loaded")])
    for content in (
        saved(np.save, objects),
        saved(np.savez, Y=objects),
        saved(np.savez, Y=VALUES, names=objects),
        pickle.dumps(objects),
        gzip.compress(pickle.dumps(objects)),
    ):
        with pytest.raises(ValueError, match="pickle"):
            read(content)
    assert not any(tmp_path.iterdir())


def test_the_size_limit_holds_for_every_format():
    zeros = b"0,0\n" * 10**6
    scattered = "year,k,x\n" + "".join(f"{k // 2},s{k},1\n" for k in range(2000))
    for content, options in (
        (zeros, {}),
        (gzip.compress(zeros), {}),
        (zipped({"a.csv": zeros}), {}),
        (b"\n" * 10**5, {}),
        (saved(np.savez_compressed, np.zeros(10**6)), {}),
        (saved(pl.DataFrame({"a": np.zeros(10**6)}).write_parquet), {}),
        (as_xlsx([{"A": 1, "XFD": 1}] * 20), {}),
        (scattered, {"panel": "k", "layout": "long"}),
    ):
        with pytest.raises(ValueError, match=r"size limit.*max_bytes"):
            read(content, max_bytes=10**6, **options)


def test_a_bomb_is_refused_long_before_the_limit():
    bomb = gzip.compress(bytes(2**24)) * 600  # 10 GB
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_bytes(io.BytesIO(bomb), len(bomb), 10**9)


def test_a_damaged_file_gives_a_plain_error_or_a_panel(rng):
    content = as_csv(table("long")).encode()
    binary = [
        gzip.compress(content),
        saved(np.save, VALUES),
        saved(np.savez, VALUES),
        saved(frame("down").to_parquet),
        as_xlsx(table("down")),
    ]
    for whole in binary:
        with pytest.raises(ValueError, match=r"cut short|damaged|cannot be unpacked"):
            read(whole[: len(whole) // 2])
    for whole in [*binary, *(as_csv(table(layout)).encode() for layout in LAYOUTS)] * 25:
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=3)] = rng.choice(list(b'\0\n",;-9e \xff'), 3)
        try:
            assert read(damaged.tobytes()).values.ndim == 2
        except ValueError as error:
            assert str(error).endswith((".", "?"))  # noqa: PT017 (a sentence of ours)
