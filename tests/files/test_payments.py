import datetime

import pytest

from exchrisk_jax import InputError, files, studies
from tests.files.support import CASES, said, text
from tests.support import close


def read(rows, **options):
    return files.read_payments(text(rows), **options)


@pytest.mark.parametrize(
    "as_at", [2026, "2026Q4", "2026-12", "2026-12-31", datetime.date(2026, 12, 31)]
)
def test_dates_in_a_workbook(as_at):
    found = files.read_payments(CASES / "other/payments-dates.xlsx", as_at=as_at)
    assert (found.times.tolist(), found.amounts.tolist(), found.notes) == ([1, 2], [100, 100], [])
    assert found.read[0].columns[0] == ("date", "Date", "years from 2026-12-31, actual/actual")


@pytest.mark.parametrize(
    "date",
    [
        *("2028-06-30", "2028-06-30 00:00:00", "20280630", "30/06/2028", "6/30/28", "30.6.2028"),
        *("30-Jun-28", '"June 30, 2028"', "Jun 2028", "2028-06", "2028Q2", "46934"),
    ],
)
def test_ways_to_write_a_date(date):
    close(read(f"date,amount|{date},5", as_at=2026).times, [1 + 182 / 366])


def test_day_and_month_are_not_guessed():
    rows = "date,amount|01/02/2027,5"
    with pytest.raises(InputError, match="`date_order`"):
        read(rows, as_at=2026)
    close(read(rows, as_at=2026, date_order="dmy").times, [32 / 365])
    close(read(rows, as_at=2026, date_order="mdy").times, [2 / 365])
    close(read(f"{rows}|01/13/2027,5", as_at=2026).times, [2 / 365, 13 / 365])
    assert said(read(rows.replace("/", "."), as_at=2026), "day first")


def test_past_payments_and_calendar_years():
    found = read("year,amount|2025,7|2026,5|2027,9|Total,21", as_at=2026)
    close(found[:2], [[0, 1], [5, 9]])
    assert said(found, "row 2", "1 payment, 7 in all")
    assert said(found, "due now")
    assert found.read[0].first_row == 3
    close(read("year,quarter,amount|2027,1,5|2027,Q4,5", as_at=2026).times, [90 / 365, 1])
    close(read("date,amount|2025-02-28,1|2028-02-29,1", as_at="2024-02-29").times, [1, 4])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("date,amount|2027-01-01,5", {}, "`as_at`"),
        ("time,amount|1,5", {"as_at": 2026}, "no column has dates"),
        ("date,amount|2020-01-01,5", {"as_at": 2026}, "every payment is before"),
        ("date,amount|2027-02-30,5", {"as_at": 2026}, "row 2: '2027-02-30' is not a date"),
        ("date,amount|13/01/2027,5|01/13/2027,5", {"as_at": 2026}, "has the month first"),
        ("date,amount|2027-01-01,5", {"as_at": "1/2/2026"}, "`as_at` must be a date"),
        ("when,amount|1,5", {}, "`columns` time=HEADING"),
        ("Year,1,2|Pensions,5,6", {}, "found Year, Pensions. Give `columns` amount=HEADING"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(InputError, match=message):
        read(rows, **options)


@pytest.mark.parametrize(
    "rows",
    [
        (CASES / "other/payments-across.csv").read_text(),
        "Plan A|,1,2,3,Total|Payments,100,110,120,330",
        "Item,Year 1,Year 2,Year 3|Cash flow,100,110,120",
        "Timing,Values|Year,Amount|1,100|2,110|3,120",
        "time,amount|1,100|2,110|3,120|NPV,300",
        "Tenor,Amount|12M,100|2Y,110|3Y,120",
        "time,amount|months,EUR|12,100|24,110|36,120",
    ],
)
def test_layouts(rows):
    close(read(rows)[:2], [[1, 2, 3], [100, 110, 120]])


def test_money_in_and_out():
    path = CASES / "other/payments-in-and-out.csv"
    found = files.read_payments(path)
    close(found.amounts, [100, 100])
    assert said(found, "from 'Claims'", "'Expenses'", "`columns` amount='Net cash flow'")
    for columns in (
        {"amount": "net cash flow"},
        {"amount": "Claims+Expenses", "income": "Premiums"},
    ):
        found = files.read_payments(path, columns=columns)
        assert (found.amounts.tolist(), found.notes) == ([60, 70], [])
    close(read("year,out,in|1,,5|2,9", columns={"income": "in"}).amounts, [-5, 9])
    assert not read("year,amount,discount factor,PV|1,5,0.9,4.5").notes
    assert said(read("year,case,amount|1,base,5|1,stress,9"), "added up", "`where` case=")


def test_dates_with_no_header():
    close(read("2027-12-31,5|2028-12-31,6", as_at=2026)[:2], [[1, 2], [5, 6]])


def test_a_heading_that_is_a_number():
    found = read("date,1,2|2027-12-31,5,7", columns={"amount": "2"}, as_at=2026)
    assert found.amounts.tolist() == [7]


def test_payments_shown_as_negative():
    assert said(read("time,amount|1,-5|2,(9)"), "give `gains`")
    found = read("time,amount|1,-5|2,(9)", gains=True)
    assert (found.amounts.tolist(), found.notes) == ([5, 9], [])


def test_the_commands_pass_the_date_on():
    path, returns = CASES / "other/payments-dates.xlsx", {"mu": 0.05, "sigma": 0.1, "paths": 0}
    dated = studies.provision(path, as_at=datetime.date(2026, 12, 31), **returns)
    assert dated.rows == studies.provision(text("time,amount|1,100|2,100"), **returns).rows
    assert dated.inputs["as_at"] == "2026-12-31"
    with pytest.raises(InputError, match="`as_at` cannot be used without a file"):
        studies.provision(years=2, as_at=2026, **returns)
