"""Triangles as regulators, filings and claims systems lay them out."""

import pathlib

import numpy as np
import pytest

from exchrisk_jax import InputError, files

CASES = pathlib.Path(__file__).parent / "cases" / "triangles"
NAN = np.nan
PAID = np.array(
    [[100, 150, 165, 170], [110, 168, 183, NAN], [120, 175, NAN, NAN], [130, NAN, NAN, NAN]]
)
ROWS = "2020,100,150,165,170\n2021,110,168,183\n2022,120,175\n2023,130\n"
OTHER = "2020,200,210,215,216\n2021,220,230,233\n2022,240,251\n2023,260\n"
BY_CALENDAR = "2020,100,150,165,170\n2021,$ \u2014,110,168,183\n2022,,,120,175\n2023,,,,130\n"
FACTORS = "2020,1.5,1.1,1.03\n2021,1.527,1.089\n2022,1.458\n"


@pytest.fixture
def read(tmp_path):
    def saved(text, **options):
        if text.endswith(".csv"):
            return files.read_triangles(CASES / text, **options)
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return files.read_triangles(tmp_path / "t.csv", **options)

    return saved


def check(found, months=12, values=PAID):
    one = found.by_key[""]
    totals = one.values if found.cumulative else one.values.cumsum(axis=1)
    np.testing.assert_allclose(totals, values, rtol=1e-14)
    steps = np.indices(values.shape).sum(axis=0)
    np.testing.assert_array_equal(one.months - one.months[0, 0], months * steps)


def long(header, labels, values=PAID):
    cells = np.argwhere(~np.isnan(values))
    return header + "".join(f"\n{labels(i, j)},{values[i, j]}" for i, j in cells)


def beside(left, right, width):
    pairs = zip(left.splitlines(), [*right.splitlines(), ""], strict=False)
    return "\n".join(a + "," * (width - a.count(",")) + b for a, b in pairs)


YEARLY = {
    "s1901": ("s1901.csv", {}, "prior"),
    "schedule p": ("schedule-p.csv", {}, "prior"),
    "origins across": ("origins-across.csv", {}, None),
    "calendar and lag": ("cal-and-lag.csv", {}, None),
    "timestamps": ("timestamps.csv", {}, None),
    "index total": ("index-total.csv", {}, None),
    "listing": ("claim-listing.csv", {"grain": "year"}, "last payment is in 2023-08"),
    "listing as at": ("claim-listing.csv", {"grain": "year", "as_at": 2023}, None),
    "full square": ("full-square.csv", {"as_at": "2023"}, None),
    "totals by grain": ("index-total.csv", {"grain": "year"}, "running totals"),
    "origins on the right": (
        "12,24,36,48,AY\n100,150,165,170,2020\n110,168,183,,2021\n120,175,,,2022\n130,,,,2023",
        {},
        None,
    ),
    "schedule p part 3 in three header rows": (
        ",,CUMULATIVE PAID NET LOSSES,,,,11,12\n,,1,2,3,4,Number of Claims Closed,"
        "Number of Claims Open\n,Years in Which Losses Were Incurred,2020,2021,2022,2023\n"
        "2.,2020,100,150,165,170,9,3\n3.,2021,XXX,110,168,183,8,3\n"
        "4.,2022,XXX,XXX,120,175,7,2\n5.,2023,XXX,XXX,XXX,130,5,1",
        {},
        None,
    ),
    "schedule p part 2 with dots": (
        "Years in Which Losses Were Incurred,INCURRED NET LOSSES,,,,DEVELOPMENT\n,1,2,3,4,11\n"
        ",2020,2021,2022,2023,One Year\n2. 2020.....,...100,...150,...165,...170,...5\n"
        "3. 2021.....,...XXX...,...110,...168,...183,...15\n"
        "4. 2022.....,...XXX...,...XXX...,...120,...175,...55\n"
        "5. 2023.....,...XXX...,...XXX...,...XXX...,...130,...XXX...",
        {},
        None,
    ),
    "figures under the dollar signs": (
        "Accident Year,2020,,2021,,2022,,2023\n,Unaudited\n2020,$,100,$,150,$,165,$,170\n"
        "2021,,,110,,168,,183\n2022,,,,,120,,175\n2023,,,,,,,130",
        {},
        None,
    ),
    "a month that all rows share": (
        ",Month,1,2,3,4\n" + "".join(f"{x[:4]},12{x[4:]}\n" for x in ROWS.split()),
        {},
        "'Month' is left out",
    ),
    "year n first": (
        "Year,0,1,2,3\nN,130\nN-1,120,175\nN-2,110,168,183\nN-3,100,150,165,170",
        {},
        None,
    ),
    "years beside n": (
        "Year,,0,1,2,3\n"
        + "\n".join(map("{},{}".format, ["N-3", "N-2", "N-1", "N"], ROWS.split())),
        {},
        None,
    ),
    "lags after dates of loss": (
        long(
            "loss_date,development,paid",
            lambda i, j: f"202{i}-0{i * i % 7 + 1}-14,{j}",
            np.diff(PAID, prepend=0),
        ),
        {"grain": "year"},
        None,
    ),
    "an empty row under total": (
        long("Total,origin,dev,paid", lambda i, j: "\n" * int(i == 1 > j) + f"Total,202{i},{j}"),
        {},
        None,
    ),
    "footnotes run on": (f"Accident Year,20201,20211,20221,2023\n{BY_CALENDAR}", {}, None),
    "dates in words": (
        "AY" + "".join(f',"December 31, {2020 + j}"' for j in range(4)) + f"\n{BY_CALENDAR}",
        {},
        None,
    ),
    "provisions": (
        long("origin,dev,outstanding", lambda i, j: f"{2020 + i},{j}", np.diff(PAID, prepend=0)),
        {},
        "still to be paid",
    ),
    "claims to date": (
        long(
            "loss_date,valuation_date,paid_to_date", lambda i, j: f"202{i}-03-14,202{i + j}-12-31"
        ),
        {"grain": "year"},
        None,
    ),
    "payments by check": (
        long(
            "loss_date,check_date,payment",
            lambda i, j: f"03/14/2{i},12/20/2{i + j}",
            np.diff(PAID, prepend=0),
        ),
        {"grain": "year"},
        None,
    ),
    "s1901 in full": (
        "S.19.01.21\nGross Claims Paid (non-cumulative)\n(absolute amount)\n"
        ",,Development year,,,,,,,In Current year,Sum of years (cumulative)\n"
        ",Year,0,1,2,3,4 & +\n,,C0010,C0020,C0030,C0040,C0110,,,C0170,C0180\n"
        "Prior,R0100,,,,,2,,R0100,2,2\nN-3,R0160,100,50,15,5,,,R0160,5,170\n"
        "N-2,R0170,110,58,15,0,,,R0170,15,183\nN-1,R0180,120,55,0,0,,,R0180,55,175\n"
        "N,R0190,130,0,0,0,,,R0190,130,130\n,,,,,,,Total,R0260,207,660\n\n"
        "Gross undiscounted Best Estimate Claims Provisions\n,Year,0,1,2,3,4 & +\n"
        ",,C0200,C0210,C0220,C0230,C0300\nPrior,R0100,,,,,9\nN-3,R0160,80,30,9,4\n"
        "N-2,R0170,85,31,8\nN-1,R0180,90,33\nN,R0190,95\n",
        {},
        "2 triangles",
    ),
    "s1901 by codes": (
        ",C0010,C0020,C0030,C0040\nR0100,,,,2\nR0220,100,50,15,5\nR0230,110,58,15\n"
        "R0240,120,55\nR0250,130\n",
        {},
        "prior",
    ),
    "schedule p in full": (
        "SCHEDULE P - PART 3B\n,CUMULATIVE PAID NET LOSSES ($000 OMITTED)\n,1,2,3,4,5\n"
        "Years in Which Losses Were Incurred,2020,2021,2022,2023,Number of Claims Closed\n"
        "1. Prior.....,000,20,28,30,7\n2. 2020.....,100,150,165,170,9\n"
        "3. 2021.....,XXX,110,168,183,8\n4. 2022.....,XXX,XXX,120,175,6\n"
        "5. 2023.....,XXX,XXX,XXX,130,3\n",
        {},
        "prior",
    ),
    "10-K": (
        'Cumulative Paid Claims\n,"For the Years Ended December 31,"\n'
        "Accident Year,2020*,,2021*,,2022*,,2023,\n,(Unaudited)\n2020,$,100,$,150,$,165,$,170\n"
        "2021,,\u2014,,110,,168,,183\n2022,,,,,,120,,175\n2023,,,,,,,,130\nTotal,,,,,,,$,658\n"
        '"All outstanding liabilities before 2020, net of reinsurance",,,,,,,,12\n',
        {},
        "before 2020",
    ),
    "IFRS 17": (
        "Accident year,2019 and prior,2020,2021,2022,2023,Total\nEstimate of claims:\n"
        "At end of accident year,,100,110,120,130\n- one year later,,150,168,175\n"
        "- two years later,,165,183\n- three years later,40,170\n"
        "Current estimate,40,170,183,175,130,698\nCumulative payments,38,160,150,140,90,578\n",
        {},
        "prior",
    ),
    "numbered origins across": (
        "lag,1,2,3,4\n1,100,110,120,130\n2,150,168,175\n3,165,183\n4,170\n",
        {"columns": {"development": "lag"}},
        None,
    ),
    "factors below": (f"AY,12,24,36,48\n{ROWS}LDF,1.49,1.09,1.03\nTail,,,,1.01\n", {}, "LDF"),
    "short names of factors": (f"AY,1,2,3,4\n{ROWS}f,1.49,1.09\n3-yr,1.5,1.1\n", {}, "'f'"),
    "a total with no label": (f"AY,1,2,3,4\n{ROWS},460,493,348,170\n", {}, "a total"),
    "the date of the export": (
        long("ay,valuation_date,lag,paid", lambda i, j: f"{2020 + i},2023-12-31,{j}"),
        {},
        None,
    ),
    "bare factors": (f"AY,12,24,36,48\n{ROWS}\n,1.49,1.09,1.03\n", {}, "no origin"),
    "factor triangle": (f"AY,12,24,36,48\n{ROWS}\nAY,12-24,24-36,36-48\n{FACTORS}", {}, "first"),
    "second below": (f"Paid\nAY,1,2,3,4\n{ROWS}Incurred\nAY,1,2,3,4\n{OTHER}", {}, "2 (Incurred)"),
    "second below, by title": (
        f"Incurred claims\nAY,1,2,3,4\n{OTHER}\nPaid claims\nAY,1,2,3,4\n{ROWS}",
        {"columns": {"value": "paid"}},
        None,
    ),
    "second beside": (beside(f"AY,1,2,3,4\n{ROWS}", f"AY,1,2,3,4\n{OTHER}", 6), {}, "2 triangles"),
    "second beside, by number": (
        beside(f"AY,1,2,3,4\n{OTHER}", f"AY,1,2,3,4\n{ROWS}", 5),
        {"value": "2"},
        None,
    ),
    "a page break": ("AY,1,2,3,4\n" + ROWS.replace("2022", "\nAY,1,2,3,4\n2022"), {}, None),
    "named columns": (
        long("jaar,stand,bedrag", lambda i, j: f"{2020 + i},{j}"),
        {"columns": {"origin": "jaar", "development": "stand", "value": "bedrag"}},
        None,
    ),
    "day numbers": (
        long("origin,valuation date,paid", lambda i, j: f"{2020 + i},{44196 + 365 * (i + j)}"),
        {},
        None,
    ),
    "a long prior": (
        long("ay,cy,paid\n2019 & prior,2023,9", lambda i, j: f"{2020 + i},{2020 + i + j}"),
        {},
        "prior",
    ),
}


@pytest.mark.parametrize("layout", YEARLY)
def test_yearly_layouts(read, layout):
    text, options, warning = YEARLY[layout]
    found = read(text, **options)
    check(found)
    assert any(warning in note for note in found.notes) if warning else not found.notes


MONTHS = ["Nov-22", "Dec-22", "Jan-23", "Feb-23"]
SHORT = {
    "years beside quarters": (
        "Year,Quarter,1,2,3,4\n2022,Q3,100,150,165,170\n,Q4,110,168,183\n2023,Q1,120,175\n,Q2,130",
        3,
    ),
    "ay and aq": (long("AY,AQ,dev,paid", lambda i, j: f"{2022 + i // 2},{(i + 2) % 4 + 1},{j}"), 3),
    "codes as floats": (long("accident_quarter,dev,paid", lambda i, j: f"20230{i + 1}.0,{j}"), 3),
    "apostrophes": (long("origin,dev,paid", lambda i, j: f"Q{i + 1}'23,{j}"), 3),
    "quarters in the heading": ("yyyyqq.csv", 3),
    "quarters in the corner": (
        "Accident quarter,1,2,3,4\n"
        + ROWS.replace("2023", "20234")
        .replace("2022", "20233")
        .replace("2021", "20232")
        .replace("2020", "20231"),
        3,
    ),
    "year and quarter apart": (
        long(
            "acc_year,acc_qtr,lag,paid", lambda i, j: f"{2022 + (i + 2) // 4},{(i + 2) % 4 + 1},{j}"
        ),
        3,
    ),
    "quarters of development": (
        long("origin,dev_quarter,paid", lambda i, j: f"{i + 1},{j + 1}"),
        3,
    ),
    "health, long": (
        long("Incurred Month,Paid Month,Paid", lambda i, j: f"{MONTHS[i]},{MONTHS[i + j]}"),
        1,
    ),
    "health, by lag": (long("service_month,lag_months,paid", lambda i, j: f"20230{i + 1},{j}"), 1),
    "health, paid down the side": (
        f"Paid month,{','.join(MONTHS)}\nNov-22,100,0,0,0\nDec-22,50,110,0,0\nJan-23,15,58,120,0\n"
        "Feb-23,5,15,55,130\n",
        1,
    ),
    "health, no years": (
        "Incurred,Nov,Dec,Jan,Feb\nNov,100,50,15,5\nDec,,110,58,15\nJan,,,120,55\nFeb,,,,130\n",
        1,
    ),
}


@pytest.mark.parametrize("layout", SHORT)
def test_quarters_and_months(read, layout):
    text, months = SHORT[layout]
    found = read(text)
    check(found, months)
    assert not found.notes


def test_running_totals_are_made_coarser(read):
    """Quarterly totals by year are the running sums of the quarterly payments by year."""
    paid = np.random.default_rng(1).integers(1, 99, (10, 10)).astype(float)
    paid[np.indices(paid.shape).sum(axis=0) > 9] = NAN

    def labels(i, j):
        return f"{2021 + (i + 2) // 4}Q{(i + 2) % 4 + 1},{3 * j + 3}"

    totals = long("origin,age,cumulative", labels, paid.cumsum(axis=1))
    payments = read(long("origin,age,incremental", labels, paid), grain="year").by_key[""]
    check(read(totals, grain="year"), values=payments.values.cumsum(axis=1))
    with pytest.raises(InputError, match="2021Q3 has no running total at 2021-12-31"):
        read(totals.replace(f"2021Q3,6,{paid[0, :2].sum()}\n", ""), grain="year")


def test_a_first_row_of_small_numbers_is_no_header(read):
    found = read("line,paid,dev,origin\nfire,2,0,1\nfire,3,1,1\nfire,4,0,2")
    check(found, values=np.array([[2, 3], [4, NAN]]))


def test_totals_of_single_claims_are_not_added_up_unseen(read):
    text = long("origin,dev,paid", lambda i, j: f"{2020 + i},{j}", PAID / 2)
    text += text.removeprefix("origin,dev,paid")
    assert "give `cumulative`" in read(text, grain="year").notes[0]
    check(read(text, grain="year", cumulative=True))


def test_incurred_claims_may_ease_at_every_step(read):
    rows = "AY,1,2,3,4\n2020,99,97,96,95\n2021,98,95,94\n2022,97,96\n2023,99"
    assert read(f"Incurred claims\n{rows}").cumulative
    with pytest.raises(InputError, match="either kind"):
        read(rows)


def test_dollars_have_no_decimal_comma(read):
    found = read("AY\t1\t2\n2022\t$1,000\t$1,500\n2023\t$1,100")
    check(found, values=np.array([[1000, 1500], [1100, NAN]]))


def test_codes_that_may_be_quarters(read):
    text = long("origin,dev,paid", lambda i, j: f"{[202203, 202204, 202301, 202302][i]},{j}")
    assert "`origin_months` 3" in read(text).notes[0]
    check(read(text, origin_months=3), 3)


def test_a_valuation_date_holds_out_the_later_diagonals(read):
    assert "`as_at` 2023" in read("full-square.csv").notes[0]
    found = read("full-square.csv", as_at="2022-12-31")
    check(found, values=np.where(np.indices((3, 3)).sum(axis=0) < 3, PAID[:3, :3], NAN))
    later = [[NAN, NAN, NAN], [NAN, NAN, 183], [NAN, 175, 195]]
    np.testing.assert_array_equal(found.held_out[""], later)
    assert "as at 2023-12-31" in read("full-square.csv", as_at="2024-06-30").notes[0]
    assert read("part-year.csv", as_at=2022).by_key[""].values.shape == (3, 3)


def test_absent_cells(read):
    assert "`absent` zero" in read("sparse-incremental.csv").notes[0]
    assert not read("sparse-incremental.csv", absent="unknown").notes
    values = read("sparse-incremental.csv", absent="zero").by_key[""].values
    np.testing.assert_array_equal(
        values[:3, :4], [[100, 50, 0, 10], [110, 0, 20, 0], [120, 60, 0, NAN]]
    )
    gapped = "AY,1,2,3,4\n" + ROWS.replace("168", "")
    assert read(gapped, absent="zero").by_key[""].values[1, 1] == 110


def test_a_listing_by_quarter_and_by_key(read):
    text = (
        "line,loss date,paid date,paid\na,1/15/2023,2/20/2023,5\na,1/16/2023,3/31/2023,7\n"
        "a,2/1/2023,7/1/2023,3\na,5/1/2023,9/9/2023,4\na,6/1/2023,,0\nb,1/5/2023,1/25/2023,1\n"
        "b,4/5/2023,4/25/2023,2\n"
    )
    found = read(text, grain="quarter", by=["line"]).by_key
    assert found["a"].origins == ["2023Q1", "2023Q2"]
    np.testing.assert_array_equal(found["a"].values, [[12, 0, 3], [0, 4, NAN]])
    np.testing.assert_array_equal(found["b"].values, [[1, 0, 0], [2, 0, NAN]])


def test_doubts_of_a_listing(read):
    text = "loss date,paid date,ccy,paid\n1/2/2023,3/12/2023,EUR,5\n1/3/2023,4/12/2023,USD,\n"
    notes = " ".join(read(text, grain="year").notes)
    assert all(part in notes for part in ("EUR, USD", "row 3: paid is missing", "either way round"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("part-year.csv", {}, "2023-09-30.*`as_at` 2022-12-31"),
        ("claim-listing.csv", {}, "give `grain`"),
        ("claim-listing.csv", {"grain": "year", "as_at": "2023Q3"}, "`as_at` 2022-12-31"),
        ("claim-listing.csv", {"grain": "week"}, "`grain` must be one of"),
        ("part-year.csv", {"grain": "year"}, "2023-09-30.*`as_at` 2022-12-31"),
        ("full-square.csv", {"as_at": 2019}, "before the first valuation"),
        ("loss date,paid date,x\n2020-05-04,2020-02-01,1", {"grain": "year"}, "before its origin"),
        ("a,b,c\n2020,x,1", {}, "origin=HEADING,development=HEADING"),
        ("AY,1,2,3,4\n" + ROWS.replace("2021", "2O21"), {}, "'2O21' is not a year"),
        ("AY,1,2,3,4\n" + ROWS.replace("2023", "Current"), {}, "'Current' is not a year"),
        ("AY,1,2,3,4\n" + ROWS, {"columns": {"origin": "UY"}}, "names no column with 'UY'"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
