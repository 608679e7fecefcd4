"""Forms of a file that could give a wrong number without an error."""

import numpy as np
import pytest

from exchrisk_jax import InputError, files
from tests.support import close


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "file.csv").write_text(text.replace("/", "\n") + "\n")
        return path

    return save


@pytest.mark.parametrize(
    ("heading", "in_year"),
    [("time (months)", 12), ("Time in months", 12), ("term [days]", 365.25), ("quarter", 4)],
)
def test_the_unit_of_time_in_a_heading(saved, heading, in_year):
    close(files.read_payments(saved(f"{heading},amount/6,1/18,2")).times * in_year, [6, 18])


@pytest.mark.parametrize("label", ["Total portfolio", "All", "Book total", ""])
def test_a_row_that_adds_up_the_others(saved, label):
    book = files.read_book(saved(f"name,pd,loss/A,0.1,5/B,0.2,7/C,0.1,9.5/{label},0.13,21.5"))
    assert book.names == ["A", "B", "C"]
    assert "row 5: left out" in book.notes[0]
    losses = files.read_losses(saved(f"claim id,loss/1,5/2,7/3,9.5/{label},21.5"))
    close(losses.values[:, 0], [5, 7, 9.5])


def test_subtotals_and_names_like_them(saved):
    rows = "A,.1,5/B,.1,7/Total retail,,12/Total SA,.1,4/D,.1,2/Total firms,,6/E,.1,1/F,.1,1"
    book = files.read_book(saved(f"name,pd,loss/{rows}"))
    assert book.names == ["A", "B", "Total SA", "D", "E", "F"]
    history = files.read_history(
        saved("year,obligors,defaults/2001,50,1/2002,70,2/All years,120,3")
    )
    close(history.obligors, [50, 70])


def test_a_sum_that_may_be_chance_is_kept(saved):
    losses = files.read_losses(saved("loss/1/2/4/7"))
    assert losses.values.size == 4
    assert "label it Total" in losses.notes[0]
    assert not files.read_payments(saved("time,amount/1,5/2,5/3,5/4,15")).notes


def test_a_column_that_adds_up_the_others(saved):
    assert files.read_scenarios(saved("a,b,Total loss/1,2,3/5,1,6")).names == ["a", "b"]
    found = files.read_scenarios(saved("a,b,c/1,2,3/5,1,6"))
    assert found.names == ["a", "b", "c"]
    assert "sum of the others" in found.notes[0]


def test_a_dash_for_no_cents(saved):
    found = files.read_payments(saved("time;amount/1;1.000,-/2;2.500,50/3;40-"))
    close(found.amounts, [1000, 2500.5, -40])


def test_claims_beside_years(saved):
    close(files.read_losses(saved("claim,year/5,2001/9,2002")).values[:, 0], [5, 9])


@pytest.mark.parametrize("heading", ["LGD rate", "Loss-given-default", "downturn_lgd"])
def test_names_for_the_loss_given_default(saved, heading):
    book = files.read_book(saved(f"pd (bps),ead,{heading}/0.5,100,0.4"))
    close([book.pd[0], book.loss[0]], [5e-5, 40])


def test_an_amount_recovered_is_not_passed_over_in_silence(saved):
    assert "'recovery' is not used" in files.read_book(saved("pd,ead,recovery/.1,9,4")).notes[0]


@pytest.mark.parametrize(("heading", "per"), [("qx (x1000)", 1e3), ("qx (per 100 000)", 1e5)])
def test_scaled_rates(saved, heading, per):
    close(files.read_mortality(saved(f"age,{heading}/30,0.5/31,0.7")).qx * per, [0.5, 0.7])


def test_a_quote_that_is_not_closed(saved):
    for rows in ('"B,0.1,5/C,0.1,6', '"B,0.1,5/"C",0.1,6/D,0.1,1'):
        with pytest.raises(InputError, match="row 3: a quotation mark"):
            files.read_book(saved(f"name,pd,loss/A,0.1,2/{rows}"))
    assert files.read_book(saved('name,pd,loss/"A/Unit 2, Hull",0.1,2')).loss.size == 1


def long_rows(side, label):
    cells = ((i, j) for i in range(side) for j in range(side - i))
    return ["{},{},{}".format(*label(i, j), 100 + i + 10 * j) for i, j in cells]


@pytest.mark.parametrize("name", ["non-cumulative paid", "Decumulated"])
def test_a_column_that_is_not_cumulative(saved, name):
    rows = long_rows(4, lambda i, j: (2001 + i, j + 1))
    assert not files.read_triangles(saved("/".join([f"origin,dev,{name}", *rows]))).cumulative


def test_numbered_calendar_periods_without_a_first_cell(saved):
    def read(label):
        rows = long_rows(5, label)
        return files.read_triangles(saved("/".join(["ay,dev,value", *rows[1:]]))).by_key[""]

    lags = read(lambda i, j: (i + 1, j + 1))
    for first in (1, 97):
        own = read(
            lambda i, j, first=first: (f"{(first + i) % 100:02}", f"{(first + i + j) % 100:02}")
        )
        np.testing.assert_array_equal(own.values, lags.values)


def test_numbered_origins_take_their_length_from_the_heading(saved):
    rows = ["accident quarter,development quarter,paid", *long_rows(4, lambda i, j: (i + 1, j + 1))]
    found = files.read_triangles(saved("/".join(rows))).by_key[""]
    assert found.assumed.startswith("quarterly origins and quarterly development")


@pytest.mark.parametrize(
    "head", ["Claim amount", "Gross loss", "Fire losses/loss", "Year end,2023/loss", "2023/loss"]
)
def test_thousands_marked_by_spaces_under_any_heading(saved, head):
    close(files.read_losses(saved(f"{head}/10 389/9 167/5 230")).values[:, 0], [5230, 9167, 10389])


def test_other_columns_of_losses(saved):
    for text in ("id loss/1 250/2 300", "Losses 2023/loss/EUR 250/EUR 300", "2023/loss/250/300"):
        close(files.read_losses(saved(text)).values[:, 0], [250, 300])


def test_units_and_marks_of_payments(saved):
    found = files.read_payments(saved("time,amount/(months),-/6,1.250/18,$ -"))
    close(found[:2], [[0.5, 1.5], [1.25, 0]])
    assert "read as 1.25; `decimal`" in found.notes[-1]
    with pytest.raises(InputError, match="time is split"):
        files.read_payments(saved("year,month,amount/0,6,1/0,9,1"))


ROWS = ["100,160,180,190", "120,200,230", "90,150", "95"]
GRID = [
    [100, 160, 180, 190],
    [120, 200, 230, np.nan],
    [90, 150] + [np.nan] * 2,
    [95] + [np.nan] * 3,
]


def wide(labels, rows=ROWS):
    return "/".join(f"{label},{row}" for label, row in zip(labels, rows, strict=True))


@pytest.mark.parametrize(
    ("header", "labels", "period"),
    [
        ("Schadenjahr,Anzahl,1,2,3,4", ["2021,41", "2022,39", "2023,45", "2024,12"], "yearly"),
        ("x,End of accident year,One year later,Two years later,3 years later", "1234", "yearly"),
        ("x,1. Jahr,2. Jahr,3. Jahr,4. Jahr", ["FY98", "FY99", "FY00", "FY01"], "yearly"),
        ("x,+0,+1,+2,+3", ["Q3-21", "Q4-21", "Q1-22", "Q2-22"], "quarterly"),
        ("x,Month 1,Month 2,Month 3,Month 4", "1234", "monthly"),
    ],
)
def test_labels_of_a_wide_triangle(saved, header, labels, period):
    found = files.read_triangles(saved(f"{header}/{wide(labels)}")).by_key[""]
    np.testing.assert_array_equal(found.values, GRID)
    assert found.assumed.startswith(f"{period} origins and {period} development")


def test_a_first_development_with_an_unknown_name_is_refused(saved):
    with pytest.raises(InputError, match="'Current' is not a development"):
        files.read_triangles(saved(f"origin,Current,1,2,3/{wide('1234')}"))


def test_zeros_before_each_origin(saved):
    rows = ["0," * j + row for j, row in enumerate(ROWS)]
    found = files.read_triangles(saved(f"x,2001,2002,2003,2004/{wide(range(2001, 2005), rows)}"))
    np.testing.assert_array_equal(found.by_key[""].values, GRID)


def test_keys_of_a_batch(saved):
    blocks = [wide([f"{key},1", ",2", ",3", ",4"]) for key in ("Total", *"abcdefghijklmnopqrst")]
    blocks.append(wide(["X,1", ",2", ",3", ",4"], ["100,60,20,10", "120,80,30", "90,60", "95"]))
    found = files.read_triangles(saved("/".join(["lob,Jahr,1,2,3,4", *blocks])), by=["lob"])
    np.testing.assert_array_equal(found.by_key["Total"].values, GRID)
    assert found.notes[-1] == "X: the rows look incremental, but are read as cumulative"


def test_zeros_in_the_whole_future_are_refused(saved):
    rows = [row + ",$ -" * j for j, row in enumerate(ROWS)]
    with pytest.raises(InputError, match="leave future cells blank"):
        files.read_triangles(saved(f"x,1,2,3,4/{wide('1234', rows)}"))


def test_a_row_of_units_scales_its_column(saved):
    close(files.read_book(saved("name,pd,exposure/,(%),EUR/A,0.5,100")).pd, [0.005])


def test_subtotals_of_every_group(saved):
    rows = "A,.1,100/Total retail,.1,100/B,.1,200/Total firms,.1,200/Total book,.1,300"
    assert files.read_book(saved(f"name,pd,loss/{rows}")).names == ["A", "B"]
    found = files.read_scenarios(saved("a,b,Total P&C,c,Total group/10,20,30,1,31/11,25,36,4,40"))
    assert found.names == ["a", "b", "c"]


@pytest.mark.parametrize(
    "text",
    [
        "Time (years; paid quarterly),amount/1,100/2,100/3,200",
        "Year (12 months),Amount (per 100 nominal)/1,100/2,100/3,200",
        "time,days,amount (indexed at 2%)/1,365,100/2,730,100/3,1095,200",
        "item,time,amount/a,1,100/b,2,100/Total due,3,200",
        'note,time,amount/"3 May, paid, late/closed",1,100/b,2,100/,3,200',
    ],
)
def test_payments_that_only_look_like_traps(saved, text):
    found = files.read_payments(saved(text))
    close(found[:2], [[1, 2, 3], [100, 100, 200]])
    assert not found.notes


def test_other_files_that_only_look_like_traps(saved):
    found = files.read_scenarios(saved("motor BP/120 340/95 410"))
    close(found.values, [[120, 340], [95, 410]])
    close(files.read_losses(saved("Loss (100%)/100/200")).values[:, 0], [100, 200])
    book = files.read_book(saved("name,pd,loss/A,.1,100/B,.1,100/Total SA,.1,200/D,.1,50"))
    assert len(book.names) == 4
    rows = ["origin,dev,Nationwide cumulative", *long_rows(4, lambda i, j: (2001 + i, j + 1))]
    assert files.read_triangles(saved("/".join(rows))).cumulative
    marked = wide(["x,1", ",2", "x,3", ",4"])
    found = files.read_triangles(saved(f"use,origin,1,2,3,4/{marked}"), where={"use": "x"})
    assert found.by_key[""].origins == ["1", "3"]


def test_an_empty_development_of_increments(saved):
    path = saved(f"x,1,2,3,4/{wide('123', ['9,5,,1', '9,5', '9'])}")
    assert "between developments 2 and 4" in files.read_triangles(path, cumulative=False).notes[0]
