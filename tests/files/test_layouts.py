"""The layouts that every reader shares, and the options that say where the table is."""

import numpy as np
import pytest

from exchrisk_jax import InputError, files
from tests.files.support import CASES, said, text
from tests.support import close

BOOK = "A,0.01,100|B,0.02,200"


def book(rows, **options):
    return files.read_book(text(rows), **options)


@pytest.mark.parametrize(
    "rows",
    [
        "name,pd,loss|,%,EUR m|A,1,100|B,2,200",
        "name,pd,loss|Unit,bps,'000|A,100,100|B,200,200",
        ",in %,kEUR|name,pd,loss|A,1,100|B,2,200",
        ",Risk (%),Amounts|name,pd,loss|A,1,100|B,2,200",
        f"name,Probability,Loss|,of default,amount|{BOOK}",
        f"name,pd,loss|,one year,net|{BOOK}",
        f"# made on 3 May, 2024|# pd, loss, 3|name,pd,loss|// first page|{BOOK}|# end, 2, rows",
        f"name,pd,loss|Obligor,probability,amount in EUR|{BOOK}",
        "name,pd,,loss,lgd,count|A,0.01,,100,1,1|B,0.02,,200,1,1|Total,0.03",
        f"# name,pd,loss|{BOOK}",
        f"name,pd,loss|{BOOK}|* estimated, not audited, see page, four",
        f"name,pd,loss|{BOOK}|Source: Risk, 2023|(1) through the cycle|2. Net of collateral",
        f"name,pd,loss|{BOOK}||Prepared by,J. Smith",
        f"name,pd,loss|{BOOK}|Weighted average,0.017,150|Max,0.02,200|SD,0.007,70",
        f"name,pd,loss|{BOOK}||Count,2,2",
        f"name,pd,loss|{BOOK}|Max,0.02,200",
        f"name,pd,loss|Mean,0.015,150|{BOOK}",
        f"name,pd,loss|{BOOK}||Limits|sector,limit,used|retail,5,3",
        f"sector,limit|retail,5||name,pd,loss|{BOOK}",
        "sector,limit|" + "retail,5|" * 80 + f"|name,pd,loss|{BOOK}",
        "name,pd,loss,,grade,pd|A,0.01,100,,1,0.1|B,0.02,200,,2,0.2|,,,,3,0.3",
        "grade,limit,,name,pd,loss|1,5,,A,0.01,100|2,5,,B,0.02,200|3,5",
        "name,pd,loss|A,0.01,100,,checked|B,0.02,200",
        "name,pd,,loss|A,0.01,,100|B,0.02,,200",
        ",name,pd,loss|0,A,0.01,100|1,B,0.02,200",
        '"name" "pd" "loss"|"1" "A" 0.01 100|"2" "B" 0.02 200',
        "The book|name,A,B,Total|pd,0.01,0.02,|loss,100,200,300",
    ],
)
def test_layouts_of_one_book(rows):
    found = book(rows)
    assert found.names == ["A", "B"]
    close([found.pd, found.loss], [[0.01, 0.02], [100, 200]])


@pytest.mark.parametrize(
    "names",
    [
        "Max,Ann,Bo",
        "Ann,Bo,Max",
        "BB,CCC,SD",
        "#1,#2,#3",
        "#A,#B,#C",
        "A,B,Factors Inc",
        "Best,Average,Worst",
        "A,CDF,B",
        "A,Note 3: senior,B",
    ],
)
def test_names_that_only_look_like_statistics_or_comments(names):
    rows = "|".join(f"{name},0.0{j},{50 - j}" for j, name in enumerate(names.split(","), start=1))
    assert book(f"name,pd,loss|{rows}").names == names.split(",")


@pytest.mark.parametrize("row", ["C,tbd,tbd", "C,n/a,n/a", "C,0.1,1,000"])
@pytest.mark.parametrize("form", ["{row}|{book}", "{book}|{row}", "A,.1,1|{row}|{book}"])
def test_a_damaged_row_is_no_remark(row, form):
    with pytest.raises(InputError, match=r"row \d"):
        book("name,pd,loss|" + form.format(row=row, book=BOOK))


def test_the_record_gives_rows_and_units():
    (source,) = files.read_book(CASES / "books/units-row.csv").read
    assert (source.header_row, source.first_row, source.last_row, source.rows) == (2, 4, 5, 2)
    units = {each.role: each.unit for each in source.columns}
    assert units == {"name": None, "pd": "percent", "lgd": "percent", "exposure": "EUR 000"}


def test_the_blocks_that_a_refusal_offers_can_be_read():
    path = CASES / "books/two-tables.csv"
    with pytest.raises(InputError, match=r"2:4 \(Base case\) or 7:9 \(Stress case\).*2:4,8:9"):
        files.read_book(path)
    close(files.read_book(path, block="2:4").pd, [0.005, 0.03])
    close(files.read_book(path, block="a7:d9").pd, [0.015, 0.09])
    assert files.read_book(path, block="2:4,8:9").pd.size == 4
    assert said(files.read_book(CASES / "books/side-table.csv"), "`block` E:F")
    close(files.read_book(CASES / "books/side-table.csv", block="E:F").pd, [0.94, 0.05])
    for block, message in (("second", "takes rows"), ("40:50", "holds no cells")):
        with pytest.raises(InputError, match=message):
            files.read_book(path, block=block)


def test_pages_are_joined_with_a_warning():
    found = book(f"name,pd,loss|{BOOK}||Page 2|Name,PD,Loss|C,0.1,5")
    assert found.names == ["A", "B", "C"]
    assert said(found, "2 tables are read as one", "1:3 or 6:7")
    cases = f"name,pd,loss|Base|{BOOK}|Stress|A,0.1,100|B,0.2,200"
    assert said(book(cases), "row 5", "repeat those above", "1:2,6:7")
    close(book(cases, block="1:2,6:7").pd, [0.1, 0.2])
    with pytest.raises(InputError, match="different units"):
        book(f"name,pd,loss|{BOOK}|name,pd,loss|,%,EUR|C,1,5")


@pytest.mark.parametrize(
    ("read", "rows", "expected"),
    [
        (lambda *a, **k: files.read_losses(*a, **k).values, "loss|5|7", [[5], [7]]),
        (lambda *a, **k: files.read_scenarios(*a, **k).values, "a,b|5,7|6,9", [[5, 7], [6, 9]]),
        (lambda *a, **k: files.read_payments(*a, **k).amounts, "time,amount|1,5|2,7", [5, 7]),
        (lambda *a, **k: files.read_history(*a, **k).defaults, "n,defaults|50,5|70,7", [5, 7]),
        (lambda *a, **k: files.read_mortality(*a, **k).qx, "age,qx|98,0.5|99,1", [0.5, 1]),
        (
            lambda *a, **k: files.read_triangles(*a, cumulative=True, **k).by_key[""].values,
            "AY,1,2|2001,5,7|2002,6",
            [[5, 7], [6, np.nan]],
        ),
    ],
)
def test_every_reader_takes_a_block_and_passes_footers(read, rows, expected):
    np.testing.assert_array_equal(
        read(text(f"{rows.replace('5', '4')}||{rows}"), block="5:7"), expected
    )
    footed = f"# run 7, final|{rows}||Average,6|Source: Finance, May, 2024"
    np.testing.assert_array_equal(read(text(footed)), expected)


def test_factors_under_a_triangle():
    rows = "AY,1,2,3|2001,5,7,8|2002,6,9|2003,7|Development factors,1.45,1.14|Selected,1.4,1.1"
    found = files.read_triangles(text(rows))
    assert found.by_key[""].origins == ["2001", "2002", "2003"]
    assert said(found, "left out", "Development factors")


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (f"name,Risk 1y (fraction),Net-Amount|{BOOK}", {"pd": "risk_1y", "loss": "net amount"}),
        (f"name,x,x|{BOOK}", {"pd": "#2", "loss": "3"}),
        (f"Title|name,,loss|{BOOK}", {"pd": "2"}),
        (BOOK, {"name": "1", "pd": "2", "loss": "3"}),
        ("name,PD,,loss|,life,1y,|A,.5,.01,100|B,.5,.02,200", {"pd": "PD 1y"}),
        (
            ",Stress,,Base,|name,pd,loss,pd,loss|A,1,1,.01,100|B,1,1,.02,200",
            {"pd": "base pd", "loss": "base loss"},
        ),
        ("name,A,B|risk,0.01,0.02|net,100,200", {"pd": "risk", "loss": "net"}),
    ],
)
def test_the_user_names_the_columns(rows, columns):
    found = book(rows, columns=columns)
    close([found.pd, found.loss], [[0.01, 0.02], [100, 200]])


def test_a_repeated_heading_is_refused_with_its_places():
    with pytest.raises(InputError, match="`columns` pd=#2 or `columns` pd=#3"):
        book("name,pd,pd,loss|A,0.1,0.2,5")


@pytest.mark.parametrize(
    ("keys", "wanted", "amounts"),
    [
        (["2023.0", "2023", "2024"], 2023, [1, 2]),
        (["0.50", "50%", "5"], "0.5", [1, 2]),
        (["01", "1", "001"], "01", [1]),
        (["Life", "LIFE", "Total"], "life", [1, 2]),
        (["Life", "Life", "Total"], "total", [4]),
    ],
)
def test_where(keys, wanted, amounts):
    rows = "|".join(f"{key},{j + 1},{2**j}" for j, key in enumerate(keys))
    found = files.read_payments(text(f"The key,time,amount|{rows}"), where={"the_key": wanted})
    close(found.amounts, amounts)
    assert found.read[0].where == {"The key": str(wanted)}


def test_rows_that_where_drops_are_not_checked():
    rows = "name,unit,pd,loss|A,x,0.01,100|B,y,7,none|Total,y,,5"
    found = book(rows, where={"unit": "x"})
    assert found.names == ["A"]
    assert not said(found, "total")
