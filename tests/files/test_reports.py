"""Tables as reports and exports have them: rows that are not data, and data that looks so."""

import gc
import io

import pytest

from exchrisk_jax import InputError, files
from tests.files.support import said, text
from tests.support import close

CR6 = "PD range,EAD,PD (%),Number of obligors|0.00 to <0.15,300,0.1,{n}|0.00 to <0.10,100,0.05,10"
CR6 += "|0.10 to <0.15,200,0.125,20|0.15 to <0.25,50,0.2,5"


def test_nested_ranges_count_once():
    found = files.read_book(text(CR6.format(n=30)), pooled=True)
    close(found.loss * found.counts, [100, 200, 50])
    assert said(found, "row 2", "split its range")
    assert said(files.read_book(text(CR6.format(n=90)), pooled=True), "row 2", "read as data")


@pytest.mark.parametrize(
    "rows",
    [
        "name,pd,loss|A,.01,100|of which SME,.02,30|B,.02,200",
        "name,pd,loss|----,--,----|A,.01,100|B,.02,200||(2 rows affected)",
        "name,PD\u00b9,Loss (EUR)\u00b2|A,.01,100|B,.02,200",
        "name,pd,loss|A,.01,100|B,.02,200|,.015,150",
        "name,pd,loss|(1),(2),(3)|A,.01,100|B,.02,200",
        "name,pd,loss|,0010,0020|A,.01,100|B,.02,200",
        "name,pd,loss,Loans|A,.01,100,80.5|B,.02,200,31.2",
        "name,pd,loss|Maximum,.01,100|B,.02,200",
        "name,pd,loss|A,.01,100||Average Inc,.02,200",
        "name,pd,loss|A,.01,100|# 2 Bank,.02,200",
        "quality,name,pd,loss|Average,A,.01,100|Average,B,.02,200",
    ],
)
def test_two_obligors(rows):
    found = files.read_book(text(rows))
    close([found.pd, found.loss, found.counts], [[0.01, 0.02], [100, 200], [1, 1]])


def test_a_long_book_has_its_inner_rows_checked():
    rows = [f"Firm {j},.01,{j}" for j in range(1, 201)]
    rows[100:100] = ["Total,.01,5050", "Mean,.01,50.5", "Source: Risk,,4", "of which new,.01,3"]
    close(files.read_book(text("|".join(["name,pd,loss", *rows]))).loss, list(range(1, 201)))
    assert gc.isenabled()


def test_pages_may_share_their_grades():
    pages = "grade,pd,loss|A,.01,1|B,.02,2|A,.01,3|B,.02,4||grade,pd,loss|B,.02,5" + "|A,.01,6" * 3
    assert files.read_book(text(pages)).pd.size == 8


def test_where_drops_a_row_with_too_many_cells():
    rows = "name,segment,pd,loss|A,firms,.01,100|{}"
    where = {"segment": "firms"}
    assert files.read_book(text(rows.format("B,retail,.02,2,000")), where=where).names == ["A"]
    for row in ("B,firms,.02,2,000", "Smith, J,firms,.02,200"):
        with pytest.raises(InputError, match="row 3: there are more cells"):
            files.read_book(text(rows.format(row)), where=where)


@pytest.mark.parametrize(("heading", "unit"), [("ead_eur", "EUR"), ("ead_usd_mn", "USD mn")])
def test_a_currency_is_shown_by_its_code(heading, unit):
    (source,) = files.read_book(text(f"pd,{heading}|.01,5")).read
    assert source.columns[-1].unit == unit


@pytest.mark.parametrize("data", [b"pd,loss\n0.01,1\x000\n", b"pd,loss\n0.01,1\x0000\n"])
def test_a_stray_nul_is_not_utf_16(data):
    with pytest.raises(InputError, match="NUL bytes"):
        files.read_book(io.BytesIO(data))


def test_units_that_pandas_took_for_the_header():
    frame = pytest.importorskip("pandas").read_csv(text(",%,%,|name,pd,lgd,ead|A,1,40,100"))
    found = files.read_book(frame)
    close([found.pd, found.loss], [[0.01], [40]])


def test_poisson_pools_are_not_percent():
    rows = "pd,ead,Default|" + ".01,5,Bernoulli|" * 3 + "91.4,1,Poisson"
    with pytest.raises(InputError, match=r"expected number.*`where` Default=Bernoulli") as refusal:
        files.read_book(text(rows))
    assert "percent" not in str(refusal.value)


@pytest.mark.parametrize(
    "footer", ["Mean,800|99.5th percentile,1983|N,3", "Mean,800|1 in 200,1983|Max,2000", ",800"]
)
def test_footers_of_a_sample(footer):
    found = files.read_losses(text(f"Claim,Loss|a,100|b,300|c,2000|{footer}"))
    assert found.values.sum() == 2400 and said(found, "row 5", "left out")


@pytest.mark.parametrize(
    ("rows", "phrase"),
    [
        ("Motor,Fire|10,5|20,1|5,9|7,30|10.5,11.25", "the mean of the others"),
        ("Sim,Motor,Fire|1,10,5|2,20,1|3,5,9|4,7,30|,9,7", "have no label"),
        ("Sim,Motor,Fire|1,10,5|1,20,1|2,5,9", "a draw of its own"),
        ("Currency,Motor,Fire|USD,10,5|JPY,20,1", "not converted"),
        ("EventID,Motor,Fire|17,10,5|204,20,1", "'EventID' is left out"),
        ("Sim,Motor,Fire|1,10,5|2,20,1|3,5,9|Capital,90,80", "among numbered rows"),
        ("Sim,Motor,Fire|1,10,5|2,20,1|3,6,9|Expected,12,5", "statistic (Expected)"),
        ("Percentile,Motor,Fire|half,10,5|top,20,1", "suggests quantiles"),
        ("As of,Motor,Fire|20200101,10,5|20200106,20,1", "'As of' is left out"),
        ("Rank,Motor,Fire|2,10,5|3,20,1|1,5,9", "'Rank' is left out"),
    ],
)
def test_doubts_about_scenarios(rows, phrase):
    found = files.read_scenarios(text(rows))
    assert found.names == ["Motor", "Fire"] and said(found, phrase)


@pytest.mark.parametrize("header", ["Sim,2024,2025", "Sim,1,2", ",0,1"])
def test_headings_that_are_numbers(header):
    found = files.read_scenarios(text(f"{header}|1,10,5|2,20,1|3,5,9|4,7,30"))
    assert found.names == header.split(",")[1:]
    close(found.values.sum(axis=0), [42, 45])


def test_subtotals_in_a_second_column():
    rows = "class,band,pd,loss|a,x,.01,6|a,y,.01,4|a,Subtotal,.01,10|b,x,.02,15|b,y,.02,5"
    close(files.read_book(text(f"{rows}|b,Subtotal,.02,20")).loss, [6, 4, 15, 5])


@pytest.mark.parametrize(
    ("rows", "phrase"),
    [
        ("class,pd,loss|Firms,.01,100|Large,.01,60|Small,.01,40|Total,,100", "total is 100"),
        ("class,pd,loss|Firms,.01,100|Firms - of which small,.01,40", "a part of another row"),
        ("Loan ID,pd,loss|L1,.01,100|L1,.01,100", "'Loan ID' repeats"),
    ],
)
def test_rows_that_may_count_twice(rows, phrase):
    assert said(files.read_book(text(rows)), phrase)


@pytest.mark.parametrize(
    "rows",
    [
        "Period,Date,Amount|1,2026-01-31,5|2,2026-02-28,5|3,2026-03-31,5",
        "Monthly projection|Period,Amount|1,5|2,5",
    ],
)
def test_periods_that_may_be_months(rows):
    assert said(files.read_payments(text(rows)), "'Period' is read as years")


def test_lines_that_only_sound_like_labels():
    found = files.read_scenarios(text("Motor,Run-off,Hybrid,Paid|9,1,1,1950|4,2,2,2010"))
    assert len(found.names) == 4 and not found.notes


@pytest.mark.parametrize(
    "rows",
    [
        "Payment #,Date,Payment|1,2026-12-31,5|2,2027-12-31,7",
        "Date,Expected benefit payments|2026-12-31,5|2027-12-31,7",
        ",amount|2026-12-31,5|2027-12-31,7",
    ],
)
def test_schedules(rows):
    found = files.read_payments(text(rows), as_at=2025)
    close([found.times, found.amounts], [[1, 2], [5, 7]])
    assert not found.notes
