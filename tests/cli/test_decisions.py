from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.cli.support import check_refused, document, run
from tests.support import close

SCENARIOS = Path(__file__).parents[2] / "examples" / "scenarios.csv"
INVEST = "invest --goal save --years 40 --rate 0.03 --drifts 0.06,0.1 --vols 0.1,0.2"


def rows(found):
    return {(row["method"], row["measure"], row["at"], row["part"]): row for row in found["rows"]}


@pytest.mark.optimised
@pytest.mark.slow
def test_invest(tmp_path):
    found = rows(
        document(
            INVEST,
            "--correlation",
            0.5,
            "--target",
            1000,
            "--levels",
            "0.95,0.99",
            "--report",
            tmp_path / "r.html",
        )
    )
    close(found["lower", "risky-share", 0.95, None]["value"], 0.92193, 1e-6)
    close(found["lower", "saving", 0.95, None]["value"], 11.138096408551394, 1e-10)
    assert found["simulated", "risky-share", 0.99, None]["value"] == 0
    checked = found["simulated", "optimum", 0.95, None]
    assert abs(checked["value"] - 89.6693) < 4 * 0.11 and 0 < checked["stderr"] < 0.01


def test_a_probability_that_rounds_to_one_singles_out_no_share():
    market = "--rate 0.01 --drifts 0.2 --vols 0.02 --objective probability --target 20 --paths 0"
    found = document(f"invest --goal save --years 10 {market}")
    assert "rounds to 1" in found["warnings"][0]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--correlation 1", "positive definite"),
        ("--correlation 0.1,0.2", "1, 1 or 4"),
        ("--correlation 0 --rate 0.2", "no tangency"),
    ],
)
def test_bad_markets(more, message):
    check_refused(run(f"{INVEST} {more}"), message)


def test_allocate(tmp_path):
    losses = np.loadtxt(SCENARIOS, delimiter=",", skiprows=2)
    totals, found = losses.sum(axis=1), rows(document("allocate --levels 0.95", SCENARIOS))
    close(
        found["tail", "capital", 0.95, "motor"]["value"], losses[np.argsort(totals)[-10:], 0].mean()
    )
    found = rows(document("allocate --law normal", SCENARIOS))
    close(
        found["wang", "capital", 0.99, None]["value"],
        totals.mean() + totals.std(ddof=1) * 100 * stats.norm.pdf(stats.norm.ppf(0.99)),
    )
    result = run("allocate --law student", SCENARIOS, "--report", tmp_path / "r.html")
    assert "wang is left out" in result.stderr and "no undercut" in result.stdout


def test_a_fitted_law_takes_the_moments_that_probabilities_state(tmp_path):
    (tmp_path / "s.csv").write_text("a,b,prob\n0,1,0.9\n10,0,0.06\n3,30,0.04\n")
    found = rows(document("allocate --law normal --levels 0.9", tmp_path / "s.csv"))
    mean, square = np.array([[1, 10, 33], [1, 100, 1089]]) @ [0.9, 0.06, 0.04]
    right = mean + (square - mean**2) ** 0.5 * 10 * stats.norm.pdf(stats.norm.ppf(0.9))
    close(found["tail", "capital", 0.9, None]["value"], right)
