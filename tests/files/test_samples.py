import pytest

from exchrisk_jax import InputError, files, studies
from tests.files.support import CASES, said, text
from tests.support import close


def test_statistics_are_no_losses():
    found = files.read_losses(CASES / "other/losses-statistics.csv")
    close(found.values[:, 0], [100, 300, 2000])
    assert said(found, "row 6", "Average, Max, Count")


@pytest.mark.parametrize(
    "rows",
    [
        "Draw,Gross|1,5|2,9|3,7",
        "Event ID,Accident year,Gross|803,2001,5|17,2001,9|44,2003,7",
        "# losses, in EUR|# Gross|5|9|7",
        "Gross|EUR 000|5|9|7||Amounts are before reinsurance",
        "Claim,Gross,,Mean,7|a,5,,Max,9|b,9|c,7",
        "Gross,5,9,7",
        "Gross|5|9|7||Average|7",
        "Claim,Gross|a,5|b,9|c,7|Number of claims,3|Largest,9|Average claim,7",
        "Valued at,2024-12-31|Claims,3||Claim,Gross|a,5|b,9|c,7",
        ",Gross|,5|,9|,7|Mean,7|99.5%,9",
    ],
)
def test_layouts_of_losses(rows):
    found = files.read_losses(text(rows))
    assert (found.names, found.values[:, 0].tolist()) == (["Gross"], [5, 7, 9])


@pytest.mark.parametrize(
    "rows",
    [
        "Anything,a,b|1,5,1|2,9,2|3,7,3|4,1,6",
        "Seed,5||Trial #,a,b|1,5,1|2,9,2|3,7,3|4,1,6",
        "# a,b|5,1|9,2|7,3|1,6",
        "# a b|5.0 1.0|9.0 2.0|7.0 3.0|1.0 6.0",
        '"a" "b"|"1" 5 1|"2" 9 2|"3" 7 3|"4" 1 6',
        "Scenario,1,2,3,4|a,5,9,7,1|b,1,2,3,6",
        "Line,Sim 1,Sim 2,Sim 3,Sim 4|a,5,9,7,1|b,1,2,3,6",
        "Sim,a,b|1,5,1|2,9,2|3,7,3|4,1,6|Mean,5.5,3|VaR 99.5%,9,6",
        "Setting,Value,,a,b|seed,7,,5,1|,,,9,2|,,,7,3|,,,1,6",
        "a,b,,line,premium|5,1,,a,7|9,2,,b,4|7,3|1,6",
    ],
)
def test_layouts_of_scenarios(rows):
    found = files.read_scenarios(text(rows))
    assert found.names == ["a", "b"]
    close(found.values, [[5, 1], [9, 2], [7, 3], [1, 6]])


def test_an_index_gets_no_capital_but_a_line_named_like_one_does():
    found = files.read_scenarios(CASES / "other/scenarios-index.csv")
    assert found.names == ["Motor", "Property"]
    assert found.read[0].unused == ["Sim Year"]
    names = ["Prior year", "Equity index", "Run-off"]
    assert files.read_scenarios(text(",".join(names) + "|5,30,2|9,10,8|7,20,4")).names == names


def test_what_is_read_in_doubt():
    assert said(files.read_losses(text("id,loss|a,5|b,7|c,9||Threshold,4")), "row 6", "`block` 1:5")
    assert said(files.read_scenarios(text("a,b|EUR m,EUR k|5,1|6,2")), "units differ")


def test_two_rows_of_headings():
    found = files.read_scenarios(text("Motor,,Home|Gross,Net,Gross,Net|5,4,9,1|7,2,8,3"))
    assert found.names == ["Motor Gross", "Motor Net", "Home Gross", "Home Net"]


def test_profits():
    path = CASES / "other/scenarios-profits.csv"
    assert said(files.read_scenarios(path), "'Motor P&L'", "`gains`")
    found = files.read_scenarios(path, gains=True)
    assert found.values[-1].tolist() == [-60, 900]
    assert not said(found, "`gains`")
    assert said(files.read_losses(text("x|-5|-9")), "`gains`")
    assert said(files.read_losses(text("x|" + "5|6|7|" * 7 + "-90")), "long tail")
    assert not files.read_losses(text("Loss of profits|5|-1|9")).notes
    close(files.read_losses(text("x|-5|9|1"), gains=True).values[:, 0], [-9, -1, 5])


def test_roles():
    rows = "cat,a,b,likelihood|7,5,1,3|3,9,2,1"
    assert said(files.read_scenarios(text(rows)), "`columns` weight=likelihood")
    found = files.read_scenarios(text(rows), columns={"weight": "likelihood", "label": "cat"})
    assert (found.names, found.weights.tolist(), found.notes) == (["a", "b"], [0.75, 0.25], [])
    summed = files.read_losses(text(rows), columns={"loss": "a+b"})
    close(summed.values[:, 0], [6, 11])
    assert said(summed, "'likelihood' is not used")
    assert files.read_scenarios(text("k,a,b|1,5,1|2,9,2"), where={"k": 2}).names == ["a", "b"]
    with pytest.raises(InputError, match="no role 'pd': the roles are loss"):
        files.read_losses(text(rows), columns={"pd": "a"})
    with pytest.raises(InputError, match="not both"):
        studies.bounds(text(rows), column=["a"], columns={"loss": "b"})


def test_capital_from_a_file_with_comments():
    path = CASES / "other/scenarios-comments.csv"
    for gains, expected in ((False, [30, 9, 21]), (True, [-1, -1, 0])):
        rows = studies.allocate(path, levels=[0.8], gains=gains).rows
        close([row.value for row in rows if row.method == "tail"][:3], expected)
