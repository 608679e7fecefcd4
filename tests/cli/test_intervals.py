import csv
import re
from pathlib import Path

from exchrisk_jax import sweeps
from tests.cli.support import check_refused, document, figures, run
from tests.support import close

HISTORY = Path(__file__).parents[2] / "examples" / "defaults.csv"
CREDIT = f"credit {HISTORY} --rating B --n 1000"


def test_the_table_fits_and_the_report_has_the_plots(tmp_path):
    page = tmp_path / "report.html"
    done = run(CREDIT, "--models", "beta,comonotonic", "--interval", "95%", "--report", page)
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert re.search(r"^beta-high .*\d$", done.stdout, re.M)
    assert "no interval for comonotonic: this history is impossible" in done.stderr
    html = page.read_text()
    assert html.count("<svg") == 5
    assert "Likelihood region of the beta law" in html


def test_figures_from_a_history_are_called_estimates():
    for line in (f"{CREDIT} --models beta", f"fit {HISTORY} --rating B --models beta"):
        assert re.search(r"are estimates.*--interval", " ".join(run(line).stdout.split()))
    assert "estimates" not in run("credit --pd 0.1 --rho 0.1 --n 1000 --models beta").stdout


def test_a_fit_at_the_boundary_is_warned_of_and_has_an_interval(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text("year,obligors,defaults\n1,200,2\n2,200,3\n3,200,2\n4,200,1\n")
    line = f"credit {path} --n 1000 --models independent,beta"
    assert "--interval shows" in run(line, "--fit", "beta").stderr
    found = document(line, "--interval", 0.95)  # By moments, rho is negative.
    values = figures(found)
    assert any("greatest at rho = 0 for beta" in warning for warning in found["warnings"])
    close(values["beta-low", "TVaR", 0.99], values["independent-low", "TVaR", 0.99], 1e-5)
    assert values["beta-high", "TVaR", 0.99] > 1.3 * values["independent-high", "TVaR", 0.99]


def test_fit_and_a_sweep_give_the_figures_of_the_command(tmp_path):
    values = figures(document(CREDIT, "--models", "beta", "--interval", 0.9))
    fitted = figures(document(f"fit {HISTORY} --rating B --models beta --interval 0.9"))
    for key in (("beta-low", "pd", None), ("beta-high", "rho", None)):
        assert fitted[key] == values[key]
    close(values["beta-low", "mean", None], 1000 * fitted["beta-low", "pd", None], 1e-5)

    (tmp_path / "e.toml").write_text(
        f'command = "credit"\n[fixed]\nhistory = "{HISTORY}"\nrating = "B"\nmodels = "beta"\n'
        "interval = 0.9\n[grid]\nn = [100, 1000]\n"
    )
    sweeps.run(tmp_path / "e.toml", out=tmp_path / "out")
    with open(tmp_path / "out" / "results.csv") as file:
        cells = {(r["n"], r["method"], r["measure"], r["at"]): r for r in csv.DictReader(file)}
    swept = float(cells["1000", "beta-high", "TVaR", "0.999"]["value"])
    close(swept, values["beta-high", "TVaR", 0.999], 1e-9)


def test_bad_input():
    check_refused(run("credit --pd 0.1 --rho 0.1 --n 10 --interval 0.95"), "without a history")
    check_refused(run(CREDIT, "--interval", 95), "write 95%")
