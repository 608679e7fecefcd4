"""A rate or a probability that lacks its percent sign."""

import pytest

from exchrisk_jax import sweeps
from exchrisk_jax._options import STUDIES
from tests.cli.support import check_refused, document, run

RATES = [
    (command, name)
    for command, declaration in STUDIES.items()
    for name, each in declaration.declared.items()
    if each.metavar == "RATE" or name in ("drifts", "vols")
]


@pytest.mark.parametrize(("command", "name"), RATES)
def test_every_rate_is_doubted_past_a_half_and_has_an_example(command, name):
    option = STUDIES[command].declared[name]

    def doubts(text):
        return option.type.doubts(name, option.type.parse(name, text))

    assert "write 0.75% or 0.0075" in doubts("0.75")[0]
    assert not doubts("0.5") + doubts("75%") + doubts("100%")
    assert "%" in option.help and "year" in option.help


def test_the_warning_reaches_the_output_and_the_figures_stay():
    line = "provision --years 3 --sigma 0.1 --paths 0 --mu"
    slip, meant = document(line, "-3"), document(line, "-300%")
    assert slip["warnings"][0].startswith("`mu` -3 is read as -300%")
    assert (slip["rows"], slip["warnings"][1:]) == (meant["rows"], meant["warnings"])


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("bounds --mean 1 --sd 1 --levels 95%,99.5", "write 99.5% or 0.995"),
        ("bounds --mean 1 --sd 1 --quantiles 75:2", "write 75% or 0.75"),
        ("credit --n 10 --rho 0.01 --pd 4.9", "write 4.9% or 0.049"),
        ("annuity --age 60 --mu 0 --sigma 0 --indexation 2", "write 2% or 0.02"),
        ("provision --years 20 --mu 0.03 --sigma 10", "--sigma 10 is read as 1000%"),
    ],
)
def test_a_refusal_suggests_the_sign(line, hint):
    check_refused(run(line), hint)


@pytest.mark.parametrize("line", ["--levels 150%", "--levels 100", "--sd -5"])
def test_no_sign_is_suggested_where_it_would_not_help(line):
    result = run(f"bounds --mean 1 {line}")
    assert result.exit_code == 2 and "percent" not in result.stderr


def test_an_experiment_warns_of_its_own_values(tmp_path):
    text = 'command = "provision"\n[fixed]\nyears = 3\npaths = 0\nsigma = "60%"\n'
    (path := tmp_path / "e.toml").write_text(text + "[grid]\nmu = [0.03, 3]\n")
    warnings = sweeps.run(path, out=tmp_path / "out").warnings
    assert warnings[0].startswith("mu 3 is read as 300%") and "sigma" not in str(warnings)
    assert (tmp_path / "out" / "warnings.csv").read_text().count("is read as") == 1
