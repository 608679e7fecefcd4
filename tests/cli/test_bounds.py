import pytest

from tests.cli.support import check_refused, document, figures, run
from tests.support import close, public_data


def final(found):
    return figures({"rows": [row for row in found["rows"] if row["part"] is None]})


def test_the_ladder(tmp_path):
    line = "bounds --mean 10 --sd 13 --assume unimodal,nonnegative --levels 0.75"
    found = document(line)
    steps = {
        r["part"]: r["value"]
        for r in found["rows"]
        if (r["method"], r["measure"]) == ("upper", "VaR")
    }
    assert list(steps) == [None, "mean and sd", "unimodal", "nonnegative"]
    close(list(steps.values()), [20, 32.51666, 24.740614, 20], 1e-7)
    assert "+ unimodal" in run(line, "--report", tmp_path / "r.html").stdout


def test_an_unbounded_side_says_so():
    result = run("bounds --mean 10 --levels 0.9")
    assert result.exit_code == 0
    assert "unbounded" in result.stdout and "unbounded above" in result.stderr


@pytest.mark.parametrize(
    "text",
    ["Loss\n1,5\n2\n4,5\n", "1.5\n2\n4.5\n", "Fires 2020\nid;date;loss\n1;x;1,5\n2;y;2\n3;z;4,5\n"],
)
def test_a_file_of_losses(tmp_path, text):
    (tmp_path / "x.csv").write_text(text)
    found = document("bounds --levels 0.5", tmp_path / "x.csv")
    close([found["inputs"]["mean"], final(found)["empirical", "VaR", 0.5]], [8 / 3, 2])


def test_public_losses():
    found = final(document("bounds --assume nonnegative", public_data("claims/danish_fire.csv")))
    assert (
        found["lower", "TVaR", 0.995]
        < found["empirical", "TVaR", 0.995]
        < found["upper", "TVaR", 0.995]
    )
    path = public_data("claims/frees_valdez_loss_alae.csv")
    check_refused(run("bounds", path), "choose a --column from loss, alae")
    inputs = document("bounds --column loss,alae", path)["inputs"]
    close([inputs["mean"], inputs["sd"]], [53797, 116942], 0, 1)


def test_contradictions_give_no_number():
    check_refused(run("bounds --mean -1 --sd 1 --assume nonnegative"), "contradict")
    check_refused(run("bounds --mean 0 --sd 1 --median 5"), "contradict")


def test_sharp_rows_with_a_negative_rho():
    found = final(
        document("credit --pd 0.049 --rho -0.0005 --n 1000 --sharp --loss 2 --levels 0.99")
    )
    assert found["exchangeable-lower", "TVaR", 0.99] == pytest.approx(100)
    assert ("sharp-lower", "TVaR", 0.99) not in found
    check_refused(run("credit --pd 0.049 --rho -0.01 --n 1000 --sharp"), "least feasible rho")
