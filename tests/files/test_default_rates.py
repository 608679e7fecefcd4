import io

import openpyxl
import pytest

from exchrisk_jax import InputError
from exchrisk_jax.files import RateHistory, read_counts_or_rates, read_history
from tests.files.support import said, text
from tests.support import close

OPTIONS = ("rating", "sheet", "block", "decimal", "columns", "where", "column_units")
AGENCY = (
    "Year,AAA,BBB,B,CCC/C|2001,0.00,0.34,3.70,45.45|2002,0.00,0.00,0.00,44.44|2003,0,0.23,1.25,32"
)


def read(rows, **options):
    source = text(rows) if isinstance(rows, str) else rows
    return read_counts_or_rates(source, **dict.fromkeys(OPTIONS) | options)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("year,default rate|2001,0.037|2002,0|2003,0.0125", {}),
        ("year,default_rate_pct|2001,3.7|2002,0|2003,1.25", {}),
        ("Year,ODR (bps)|2001,370|2002,0|2003,125", {}),
        ("Year,Rate|2001,3.7%|2002,0%|2003,1.25%", {}),
        ("Year,Defaults (%)|2001,3.7|2002,0|2003,1.25", {}),
        ("Year,Defaults|2001,3.7%|2002,0%|2003,1.25%", {}),
        ("Year,% defaulted|2001,3.7|2002,0|2003,1.25", {}),
        ("Annual default rate|0.037|0|0.0125", {}),
        ("Year;Default rate in %|2001;3,7|2002;0|2003;1,25", {}),
        ("Year,Default rate|,%|2001,3.7|2002,0|2003,1.25", {}),
        ("Year,2001,2002,2003|Default rate (%),3.7,0,1.25", {}),
        ("year,dr|2001,370|2002,0|2003,125", {"column_units": {"rate": "bps"}}),
        ("Jahr,Quote|2001,0.037|2002,0|2003,0.0125", {"columns": {"rate": "Quote"}}),
        ("year,rating,rate|2001,B,3.7|2001,A,0.1|2002,B,0|2003,B,1.25", {"rating": "b"}),
        ("year,rating,rate|2001,B,0.037|2002,B,0|2003,B,0.0125", {}),
        (AGENCY, {"rating": "B"}),
        (AGENCY + "|Mean,0,0.19,1.65,40.63|Standard deviation,0,0.2,1.9,7.5", {"rating": "B"}),
        (AGENCY + "|Weighted long-term average,0,0.2,1.7,41|2001-2003,0,0.2,1,40", {"rating": "B"}),
        (
            "Year,Baa,Caa-C,All rated|2001,0%,3.7%,1%|2002,0%,0%,0%|2003,0%,1.25%,1%",
            {"rating": "Caa-C"},
        ),
        ("Year,Inv-Grade,Spec-Grade|2001,0.1,3.7|2002,0,0|2003,0,1.25", {"rating": "spec-grade"}),
        ("Rating,2001,2002,2003|BB,0.5,0,0.1|B,3.7,0,1.25", {"rating": "B"}),
        (",BB,B|2001,0.5,3.7|2002,0,0|2003,0.1,1.25", {"rating": "B"}),
        ("Year,BB (%),B (%)|2001,0.5,3.7|2002,0,0|2003,0.1,1.25", {"rating": "B"}),
        (
            "Year,Default rate (A),Default rate (B)|2001,0,.037|2002,0,0|2003,0,.0125",
            {"rating": "B"},
        ),
        ("Year,Retail,SME|2001,0.01,0.037|2002,0.01,0|2003,0.02,0.0125", {"rating": "SME"}),
        (
            "Year,Total defaults,Default rate (%),Investment-grade default rate (%)"
            "|2001,37,3.7,0.2|2002,0,0,0|2003,12,1.25,0.1",
            {},
        ),
    ],
)
def test_every_form_gives_the_same_rates(rows, options):
    history = read(rows, **options)
    assert isinstance(history, RateHistory)
    close(history.rates, [0, 0.0125, 0.037])


def test_a_high_grade_takes_its_unit_from_the_other_grades_or_the_title():
    guessed = read(AGENCY, rating="BBB")
    assert said(guessed, "read in percent since they reach 45.45")
    titled = read(
        "Default rates by rating (%)||Year,A,BBB|2001,0,0.34|2002,0,0|2003,0,0.23", rating="BBB"
    )
    assert said(titled, "read in percent, as 'Default rates by rating (%)' says")
    for history in (guessed, titled):
        close(history.rates, [0, 0.0023, 0.0034])
    assert said(read("Year,A,BBB|2001,0,0.34|2002,0,0.23", rating="BBB"), "rate=percent")


def test_a_workbook_in_the_percent_format():
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in (
        ["year", "issuers", "default rate"],
        [2001, 1200, 31 / 1200],
        [2002, 1350, 64 / 1350],
    ):
        book.active.append(row)
        book.active.cell(book.active.max_row, 3).number_format = "0.0%"
    book.save(data)
    history = read(io.BytesIO(data.getvalue()))
    assert (history.defaults.tolist(), list(history.notes)) == ([31, 64], [])


@pytest.mark.parametrize(
    ("rows", "rating"),
    [
        ('year,obligors,default rate (%)|2001,"1,200",2.58|2002,"1,350",4.74', None),
        ("year;obligors;default rate (%)|2001;1.200;2,58|2002;1.350;4,74", None),
        ("year,obligors,defaults (bps)|2001,1200,258|2002,1350,474", None),
        ("year,rating,n,rate|2001,B,1200,0.0258|2001,A,9,0|2002,B,1350,0.0474", "B"),
        ("year,A issuers,A rate,B issuers,B rate|2001,9,0%,1200,2.58%|2002,9,0%,1350,4.74%", "B"),
        (",A,,B,|year,issuers,rate,issuers,rate|2001,9,0,1200,0.0258|2002,9,0,1350,0.0474", "B"),
        ("year,obligors,defaults,default rate|2001,1200,31,0.9|2002,1350,64,0.9", None),
    ],
)
def test_sizes_give_back_the_counts(rows, rating):
    history = read_history(text(rows), rating=rating)
    assert (history.obligors.tolist(), history.defaults.tolist()) == ([1200, 1350], [31, 64])
    assert not said(history, "rounding")
    assert not said(history, "no whole number")


def test_doubt_in_the_counts_is_said():
    coarse = read("year,obligors,rate (%)|2001,10500,2.6|2002,200,3")
    assert coarse.defaults.tolist() == [6, 273]
    assert said(coarse, "row 2", "in doubt in 1 of 2 years", "11 counts")
    adjusted = read("year,obligors,rate (%)|2001,100,2.64|2002,200,3.00")
    assert said(adjusted, "row 2", "no whole number", "2.64 of 100 obligors, taken as 3")


def test_what_is_left_out_or_may_be_a_size_is_said():
    history = read("year,Bestand,rate|2001,800,0.01|2002,900,-|2003,950,0.02")
    assert said(history, "row 3", "write 0 if there were no defaults")
    assert said(history, "`columns` obligors=Bestand")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (AGENCY, {}, "choose a `rating`; the file has AAA, BBB, B, CCC/C"),
        (AGENCY, {"rating": "BB"}, "there is no `rating` 'BB'"),
        ("year,BB,B|2001,1,12|2002,0,7", {"rating": "B"}, "only whole numbers"),
        ("year,rate|2001,370.5|2002,12", {}, "rate=bps"),
        ("year,rate (%)|2001,3.7|2002,-1", {}, "row 3: .* between 0 and 1"),
        ("year,rate (%)|2001,3.7|2002,x", {}, "row 3: .* must be a number"),
        ("year,rate (%)|2001,3.7|2001,1", {}, "the year 2001 is also in row 2"),
        ("year,default rate,odr|2001,0.1,0.2", {}, "mean the same"),
        ("year,B,B|2001,0.1,0.2", {"rating": "B"}, "mean the same"),
        ("year,n,rate|2001,,0.1|2002,10,0.1", {}, "row 2: n is missing"),
        ("year,rate|2001,0.1", {"column_units": {"pd": "percent"}}, "gives rate the unit"),
        ("name,pd,exposure|Acme,0.01,100|Bolt,0.02,50", {}, "there is no column of years"),
        ("year,defaults|2001,3|2002,1", {}, "a column is missing"),
        ("year,n,k|2001,9,1", {"column_units": {"rate": "percent"}}, "is for rates"),
    ],
)
def test_faults_are_named(rows, options, message):
    with pytest.raises(InputError, match=message):
        read(rows, **options)


def test_rates_alone_give_no_counts():
    with pytest.raises(InputError, match="has default rates but no obligors"):
        read_history(text("year,rate|2001,0.01|2002,0.02"))
