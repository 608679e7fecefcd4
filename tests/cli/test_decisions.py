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


def wealth_quantile(share, level, pairs=50_000):
    """A quantile of INVEST's final wealth and its standard error, by NumPy alone.

    The 40 annual shocks are split into one normal z and an independent rest. Wealth rises with z,
    so given the rest P(wealth <= x) is Phi at a root. The rest is drawn in antithetic pairs.
    """
    weights = share * np.array([5, 4]) / 9  # The tangency portfolio at a correlation of 0.5.
    variance = weights @ np.array([[0.01, 0.01], [0.01, 0.04]]) @ weights
    drift = 0.03 + weights @ np.array([0.03, 0.07])
    years = np.arange(1, 41)
    direction = np.cumsum(np.exp(drift * years)[::-1])[::-1]
    direction /= np.linalg.norm(direction)
    shocks = np.random.default_rng(0).standard_normal((pairs, 40))
    rest = np.cumsum(shocks - np.outer(shocks @ direction, direction), axis=1) * variance**0.5
    logs = (drift - variance / 2) * years + np.stack([rest, -rest])
    loadings = np.cumsum(direction) * variance**0.5

    z = np.full((2, pairs), stats.norm.ppf(level))
    log_x = np.log(np.exp(logs + z[..., None] * loadings).sum(axis=-1)).mean()
    for _ in range(6):  # Newton's method, for each root and for the quantile in turn.
        terms = np.exp(logs + z[..., None] * loadings)
        wealth = terms.sum(axis=-1)
        derivative = terms @ loadings / wealth
        z += (log_x - np.log(wealth)) / derivative
        cdf, density = stats.norm.cdf(z).mean(axis=0), np.mean(stats.norm.pdf(z) / derivative)
        log_x -= (cdf.mean() - level) / density
    return np.exp(log_x), np.exp(log_x) * stats.sem(cdf) / density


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
    share = found["simulated", "risky-share", 0.95, None]["value"]
    expected, stderr = wealth_quantile(share, 0.05)
    tolerance = 4 * np.hypot(stderr, checked["stderr"])
    close(checked["value"], expected, 0, tolerance)
    assert checked["stderr"] > 0
    # The lower bound's own value would not pass.
    assert found["lower", "optimum", 0.95, None]["value"] > expected + tolerance
    # On the same draws, the share beats its neighbours, one of which is about the lower bound's.
    assert all(expected > wealth_quantile(share + step, 0.05)[0] for step in (-0.03, 0.03))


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
