import io

import openpyxl
import pytest

from exchrisk_jax import InputError, credit
from exchrisk_jax.files import read_history
from tests.files.support import text
from tests.support import close, public_data

LONG = "year,rating,obligors,defaults\n2001,B,1200,31\n2001,A,900,0\n2002,B,1350,64\n"
FORMS = {
    "clean": LONG.encode(),
    "wide": b"year,Aobligors,Adefaults,Bobligors,Bdefaults\n2001,900,0,1200,31\n2002,,,1350,64\n",
    "mark": LONG.encode("utf-8-sig"),
    "utf-16": LONG.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Ausfälle für 2001\n\n" + LONG.replace(",", ";")).encode("cp1252"),
    "thousands": b"Year;Grade;Firms;Defaults\n2002;b;1.350;64\n2001;b;1.200;31,0\n",
    "quoted": b',year,rating,n,k\n,2001,B,"1,200",31\n,2002,B,"1,350",64\n,Total,,"2,550",95\n',
}


def read(tmp_path, data, **options):
    path = tmp_path / "history.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_history(path, **{"rating": "B", **options})


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_counts(tmp_path, form):
    history = read(tmp_path, FORMS[form])
    assert (history.obligors.tolist(), history.defaults.tolist()) == ([1200, 1350], [31, 64])


def test_a_workbook(tmp_path):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["notes"])
    sheet = book.create_sheet("data")
    for row in (["year", "obligors", "defaults"], [2001, 1200, 31]):
        sheet.append(row)
    book.save(data)
    assert read(tmp_path, data.getvalue(), rating=None, sheet="data").defaults.tolist() == [31]
    with pytest.raises(InputError, match="choose a `sheet` from Sheet, data"):
        read(tmp_path, data.getvalue())


def test_what_is_left_out_is_said(tmp_path):
    assert "row 4: left out, as it is a total" in read(tmp_path, FORMS["quoted"]).notes[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "the file is empty"),
        (b"\x89PNG\0\0\0\x01\0", "neither a text table nor a workbook"),
        ("a,b\n1,2\n", "Expected obligors, and defaults.*`columns` obligors=HEADING,defaults="),
        (LONG + "2003,B,10,11\n", r"row 5: more defaults \(11\) than obligors \(10\)"),
        (LONG + "2003,B,10,-1\n", "row 5: defaults must be a whole number"),
        (LONG + "2003,B,10,\n", "row 5: defaults is missing"),
        (LONG + "2002,B,10,1\n", "row 5: the year 2002 is also in row 4"),
        (LONG + "2003,B,1,200,31\n", "row 5: there are more cells"),
        (LONG.replace(",B,", ",C,"), "there is no `rating` 'B'; the file has C, A"),
    ],
)
def test_faults_are_named(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    ("rating", "expected"),
    [
        ("B", [0.0489603018, 0.00312652881, 0.0156651]),
        ("BBB", [0.00232910962, 4.67525421e-06, -0.000322546932]),
    ],
)
def test_standard_and_poors(layout, rating, expected):
    history = read_history(public_data(f"credit/sp_defaults_1981_2000_{layout}.csv"), rating=rating)
    estimates = credit.estimate_moments(history.obligors, history.defaults)
    close(estimates[:2], expected[:2], 2e-9)
    close(estimates.rho, expected[2], 4e-6)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (
            "Jahr,Bestand,Ausfall|2001,1200,31|2002,1350,64",
            {"columns": {"obligors": "bestand", "defaults": "3"}},
        ),
        (
            "year,region,n,k|2001,EU,1200,31|2001,US,5,9|2002,EU,1350,64",
            {"where": {"region": "eu"}},
        ),
        (
            ",A,,B,|year,obligors,defaults,obligors,defaults|2001,9,0,1200,31|2002,9,0,1350,64",
            {"rating": "B"},
        ),
        ("Year,2001,2002|Issuers,1200,1350|Defaults,31,64", {}),
        ("year,obligors,defaults|2001,1200,31|2002,1350,64|Mean,1275,47.5|* to June, 2002", {}),
    ],
)
def test_layouts_and_choices(rows, options):
    history = read_history(text(rows), **options)
    assert (history.obligors.tolist(), history.defaults.tolist()) == ([1200, 1350], [31, 64])


def test_another_count_of_defaults_is_named():
    rows = "year,obligors,defaults,default rate,technical defaults|2001,100,3,0.03,5"
    (note,) = read_history(text(rows)).notes
    assert "not from 'technical defaults'" in note
