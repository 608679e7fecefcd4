"""Data frames, open files and compressed files are read as the files that they stand for."""

import bz2
import datetime
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from exchrisk_jax import InputError, files
from exchrisk_jax.files._source import _bytes
from exchrisk_jax.files._source._sheet import read_sheet

BOOK = "name,pd,ead\nA,0.01,1000.125\nB,0.02,2000\nC,0.125,500\n"
LONG = "origin,development,paid\n" + "".join(
    f"{2020 + i},{j + 1},{100 + 50 * j + i}\n" for i in range(4) for j in range(4 - i)
)
TABLES = {
    files.read_book: BOOK,
    files.read_history: "year,obligors,defaults\n2001,100,2\n2002,120,5\n2003,90,0\n",
    files.read_losses: "loss\n1.125\n7.375\n3.5\n",
    files.read_scenarios: "fire,motor\n1.5,2\n7,3\n4,9\n",
    files.read_payments: "time,amount\n0.5,10\n2,30\n",
    files.read_mortality: "age,qx\n60,0.125\n61,0.25\n62,1\n",
    files.read_triangles: LONG,
}


def numbers(read):
    if isinstance(read, files.Triangles):
        return numbers(read[0][""])
    return [field.tobytes() for field in read if isinstance(field, np.ndarray)]


def frame(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("read", TABLES)
def test_every_reader_takes_every_source(read, tmp_path):
    text, path = TABLES[read], tmp_path / "table.csv"
    path.write_text(text)
    expected = numbers(read(path))
    assert expected
    sources = [
        *(frame(text), frame(text).convert_dtypes(), frame(text).astype("category")),
        *(pl.read_csv(path), pl.scan_csv(path), io.StringIO(text)),
        *(io.BytesIO(codec.compress(text.encode())) for codec in (gzip, bz2, lzma)),
    ]
    with open(path) as as_text, open(path, "rb") as as_bytes:
        for source in [*sources, as_text, as_bytes, as_text]:
            assert numbers(read(source)) == expected


def test_an_index_is_a_column_unless_it_only_numbers_the_rows():
    book = frame(BOOK)
    assert files.read_book(book.set_index("name")).names == ["A", "B", "C"]
    assert files.read_book(book.set_index("name", drop=False)).names == ["A", "B", "C"]
    assert files.read_scenarios(book[["pd", "ead"]].iloc[[2, 0]]).names == ["pd", "ead"]
    times = pd.Series([10, 30], pd.Index([0.5, 2], name="time"))
    assert list(files.read_payments(times).times) == [0.5, 2]


def test_a_triangle_in_each_shape_that_pandas_gives():
    long = frame(LONG)
    indexed = long.set_index(["origin", "development"])
    wide = indexed["paid"].unstack()
    shapes = [indexed, indexed["paid"], indexed.unstack(), wide, wide.reset_index()]
    shapes += [wide.rename_axis(index=None), wide.reset_index(drop=True), pd.DataFrame(wide.values)]
    for shape in shapes:
        values = files.read_triangles(shape)[0][""].values
        np.testing.assert_array_equal(values, wide.values)


def test_headings_that_are_numbers_are_not_data():
    values = np.array([[1.0, 2.5], [7, 3], [4, 9]])
    for table in (pd.DataFrame(values), pd.DataFrame(values, columns=[101, 102])):
        np.testing.assert_array_equal(files.read_scenarios(table).values, values)


def test_the_types_of_cells():
    day = datetime.datetime(2024, 12, 31)
    table = pd.DataFrame(
        {
            "a": np.float32([0.01, np.nan]),
            "b": [day, None],
            "c": pd.period_range("2024Q4", periods=2, freq="Q"),
            "d": pd.array([2**60 + 1, None], "Int64"),
        }
    )
    rows = [["0.01", "2024-12-31", "2024Q4", str(2**60 + 1)], ["", "", "2025Q1"]]
    assert [line.cells for line in read_sheet(table).lines[1:]] == rows
    table = pl.DataFrame({"a": [day.date()], "b": [float("nan")], "c": [float("inf")]})
    assert read_sheet(table).lines[1].cells == ["2024-12-31", "", "inf"]


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_a_missing_loss_in_a_series_is_noted(series):
    losses = files.read_losses(series([3.0, None, 1.0]))
    assert list(losses.values[:, 0]) == [1, 3]
    assert any("row 3: left out" in note for note in losses.notes)


def saved(save, *args):
    save(file := io.BytesIO(), *args)
    return file.getvalue()


def archive(file):
    with zipfile.ZipFile(file, "w") as opened:
        opened.writestr("book.csv", BOOK)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'[{"pd": 0.01, "ead": 5}]', "a JSON file"),
        (b"[\n 1.5,\n 2\n]\n", "a JSON file"),
        (gzip.compress(b'{"a": 1}\n{"a": 2}\n', mtime=0), "a JSON file"),
        (saved(np.save, np.ones(3)), "a NumPy file"),
        (saved(np.savez, np.ones(3)), "a NumPy archive"),
        (saved(pl.DataFrame({"a": [1]}).write_parquet), "a Parquet file"),
        (pickle.dumps({"a": 1}), "a Python pickle"),
        (b"%PDF-1.7\n1 0 obj", "a PDF file"),
        (b"<html><table><tr><td>1", "an HTML page"),
        (saved(archive), "a zip archive, not a workbook.*book.csv"),
        (gzip.compress(BOOK.encode())[:-12], "compressed file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(data, message):
    with pytest.raises(InputError, match=message):
        files.read_losses(io.BytesIO(data))


def test_a_title_in_brackets_is_not_json():
    assert (
        files.read_losses(io.StringIO("[2023] claims\nid,loss\n1,5\n2,7\nSource [1]")).values.size
        == 2
    )


def test_the_size_limit_holds_after_unpacking(monkeypatch):
    monkeypatch.setattr(_bytes, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="once it is unpacked"):
        files.read_losses(io.BytesIO(gzip.compress(b"1\n" * 501)))


def test_what_cannot_be_read_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(b"loss\n\xff\n")
    with open(path, encoding="utf-8") as text, pytest.raises(InputError, match="with 'rb'"):
        files.read_losses(text)
    for source, message in [(text, "closed"), (3, "of type int"), (pd.DataFrame(), "is empty")]:
        with pytest.raises(InputError, match=message):
            files.read_losses(source)
