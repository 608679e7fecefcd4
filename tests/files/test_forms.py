"""Every reader gives the clean file's result from each form in which people save it."""

import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies as st

from exchrisk_jax import InputError, files

# The first column of each is a label or a small whole number, and the last is an amount.
TABLES = {
    "history": (
        lambda p: files.read_history(p)[1:3],
        [["year", "defaults", "obligors"], [2001, 12, 1200], [2002, 0, 34_500]],
    ),
    "book": (
        lambda p: files.read_book(p)[1:4],
        [["name", "pd", "loss"], ["Soci\u00e9t\u00e9", 0.02, 1200.5], ["B", 0.5, 34_500]],
    ),
    "payments": (
        lambda p: files.read_payments(p)[:2],
        [["time", "amount"], [1, 1200.5], [2, -34_500]],
    ),
    "mortality": (
        lambda p: files.read_mortality(p).qx,
        [["age", "lx"], [90, 34_500], [91, 1200.5]],
    ),
    "losses": (lambda p: files.read_losses(p).values, [["id", "loss"], [1, 1200.5], [2, 34_500]]),
    "scenarios": (
        lambda p: files.read_scenarios(p).values,
        [["scenario", "a", "b"], [1, 0.5, 1200.5], [2, 3, -34_500]],
    ),
    "triangle": (
        lambda p: files.read_triangles(p).by_key[""].values,
        [["\u5e74", "1", "2"], [2001, 1200.5, 34_500], [2002, 1300, None]],
    ),
}


def written(value, style, is_last, missing):
    if value is None or isinstance(value, str):
        return missing if value is None else value
    thousands, decimal, currency, brackets = style
    text = f"{abs(value):,}" if is_last else str(value)
    text = (currency * is_last + text).translate({44: thousands, 46: decimal})
    return text if value >= 0 else f"({text})" if brackets else f"-{text}"


@pytest.mark.parametrize("name", TABLES)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    delimiter=st.sampled_from(",;\t"),
    style=st.sampled_from(
        [
            ("", ".", "", False),
            (",", ".", "$", True),
            (".", ",", "\u20ac ", False),
            ("\u00a0", ",", "", True),
        ]
    ),
    missing=st.sampled_from(["", "NA", "-"]),
    flags=st.lists(st.booleans(), min_size=6, max_size=6),
)
def test_forms(tmp_path_factory, name, encoding, line_end, delimiter, style, missing, flags):
    (read, rows), path = TABLES[name], tmp_path_factory.getbasetemp() / "form.csv"
    title, indented, gaps, total, turned, shouted = flags
    path.write_text(
        "\n".join(",".join(str(x) for x in row if x is not None) for row in rows), "utf-8"
    )
    clean = read(path)

    header, body = [f" {cell.upper()} " if shouted else cell for cell in rows[0]], rows[1:]
    body = body[::-1] if turned and name != "book" else body
    lines = [
        header,
        *(
            [written(x, style, j == len(row) - 1, missing) for j, x in enumerate(row)]
            for row in body
        ),
    ]
    lines = (
        [["Figures for the board"]] * title
        + lines
        + [["Total", *["7"] * (len(header) - 1)]] * total
    )
    quoted = ([f'"{c}"' if delimiter in c else c for c in [""] * indented + line] for line in lines)
    path.write_bytes(
        (line_end * (1 + gaps)).join(map(delimiter.join, quoted)).encode(encoding, "replace")
    )
    np.testing.assert_array_equal(read(path), clean)


@pytest.mark.parametrize("name", TABLES)
def test_a_workbook_on_standard_input(tmp_path, monkeypatch, name):
    (read, rows), book = TABLES[name], openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(data := io.BytesIO())
    (tmp_path / "clean.csv").write_text(
        "\n".join(",".join(str(x) for x in row if x is not None) for row in rows), "utf-8"
    )
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data.getvalue())))
    np.testing.assert_array_equal(read("-"), read(tmp_path / "clean.csv"))


@pytest.mark.parametrize("name", TABLES)
@given(st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, name, data):
    (read, rows), path = TABLES[name], tmp_path_factory.getbasetemp() / "damaged.csv"
    cells = [["" if x is None else str(x) for x in row] for row in rows]
    junk = st.sampled_from(
        ["", "x", "1e999", "-1", "0", '"', "1,2", "nan", "Total", "2001", "\0", "1/2", "9" * 400]
    )
    for _ in range(data.draw(st.integers(1, 4))):
        row = data.draw(st.sampled_from(cells))
        row[data.draw(st.integers(0, len(row) - 1))] = data.draw(junk)
    path.write_text("\n".join(map(",".join, cells)), "utf-8")
    try:
        found = np.asarray(read(path))
    except InputError as error:
        assert "damaged.csv" in str(error)
    else:
        assert found.size and not np.isinf(found).any()


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "f.csv").write_text(text, "utf-8")
        return tmp_path / "f.csv"

    return save


@pytest.mark.parametrize("first", ["NaN", "n/a", "(EUR)", "in USD"])
def test_a_first_loss_that_is_absent_is_not_the_header(saved, first):
    found = files.read_losses(saved(f"loss\n{first}\n2\n3\n"))
    assert (found.names, found.values[:, 0].tolist()) == (["loss"], [2, 3])
    assert "row 2: left out" in found.notes[0]


@pytest.mark.parametrize("first", ["#DIV/0!", "inf", "about 1.68", "1.5*", "####"])
@pytest.mark.parametrize("label", ["", "fire,"])
def test_a_first_loss_that_is_damaged_is_refused(saved, first, label):
    rows = ["kind," * bool(label) + "loss", *(label + x for x in (first, "2", "3", "4"))]
    with pytest.raises(InputError, match="row 2: loss must be a number"):
        files.read_losses(saved("\n".join(rows)))


def test_a_header_that_is_a_guess_is_named(saved):
    assert "'l.5' is taken as the header" in files.read_losses(saved("loss\nl.5\n2\n3")).notes[0]


def test_full_width_digits_are_digits(saved):
    found = files.read_losses(saved("loss\n\uff11\uff0e\uff15\n2\n"))
    assert found.values[:, 0].tolist() == [1.5, 2]


def test_a_line_with_no_values_is_named(saved):
    found = files.read_scenarios(saved("a,b,c\n1,,2\n3,,4\n"))
    assert found.names == ["a", "c"]
    assert "'b' is left out, as it has no values" in found.notes[0]


def test_a_missing_column_is_told_from_a_missing_header(saved):
    with pytest.raises(InputError, match=r"a column is missing.*found name, pd"):
        files.read_book(saved("name,pd\nA,0.1\n"))
