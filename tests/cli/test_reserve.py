from pathlib import Path

import numpy as np
import pytest

from tests.cli.support import check_refused, document, run
from tests.files.test_triangles import LAYOUTS, TOTALS, long
from tests.reserving.support import INCREMENTS, TABLES
from tests.support import close, public_data

EXAMPLE = Path(__file__).parents[2] / "examples" / "triangle.csv"
QUICK = "reserve --mu 0.03 --sigma 0.05 --paths 4096 --replicates 2000 --levels 0.9"


def values(found):
    return {tuple(row.values())[:4]: row["value"] for row in found["rows"]}


@pytest.mark.slow
def test_layouts_give_the_same_rows_and_origins_add_up(tmp_path):
    (tmp_path / "t.csv").write_text(LAYOUTS["numbered calendar"](TOTALS))
    found = document(QUICK, EXAMPLE)
    assert found["rows"] == document(QUICK, tmp_path / "t.csv")["rows"]
    assert not found["warnings"]
    rows = values(found)
    for method in ("chain-ladder", "lower", "upper", "bootstrap"):
        close(
            sum(rows[method, "mean", None, str(i)] for i in range(1, 11)),
            rows[method, "mean", None, None],
            1e-9,
        )
    close(
        sum(v for k, v in rows.items() if k[1] == "payment"),
        rows["chain-ladder", "mean", None, None],
    )

    table = run(QUICK, EXAMPLE, "--report", tmp_path / "r.html").stdout
    assert "Read as incremental" in table and max(map(len, table.splitlines())) <= 80
    assert (tmp_path / "r.html").read_text().count("<svg") == 6


def test_the_published_variant():
    line = "reserve --model gamma --variant hoedemakers --mu 0.08605 --sigma 0.11 --paths 0"
    rows = values(document(line, "--levels", 0.95, "--replicates", 200, EXAMPLE))
    for method in ("lower", "upper"):
        close(
            rows[method, "VaR", 0.95, None],
            TABLES["ibnr_glm_quantiles"]["printed"][method][0],
            0,
            10,
        )
    low, high = (rows[f"lower-refitted-{p}%", "VaR", 0.95, None] for p in (2.5, 97.5))
    assert low < rows["lower", "VaR", 0.95, None] < high


@pytest.mark.slow
def test_no_triangle_of_a_batch_stops_the_others(tmp_path):
    late = np.where(np.arange(10) < 9, 0 * TOTALS, TOTALS)
    late[9, 0] = 5
    books = {"good": TOTALS, "empty": 0 * TOTALS, "late": late}
    text = "".join(f"{k},{row}\n" for k, v in books.items() for row in long(v).split("\n")[1:])
    (tmp_path / "t.csv").write_text("key,dev,origin,value\n" + text)
    found = document(QUICK, "--by", "key", "--cumulative", tmp_path / "t.csv")
    rows, alone = values(found), values(document(QUICK, EXAMPLE))
    assert all(alone[*key[:3], None] == value for key, value in rows.items() if key[3] == "good")
    assert rows["upper", "TVaR", 0.9, "empty"] == 0
    assert any(w.startswith("late: there is no factor") for w in found["warnings"])


@pytest.mark.parametrize(
    ("name", "options", "periods"),
    [
        ("fretri1dis1418_trapezoid_wide.csv", "", 39),
        ("qpaid_wide.csv", "", 44),
        ("raa_long.csv", "", 9),
        ("usworkcomp8807_incremental_wide.csv", "--incremental", 19),
        ("xyz_missing_early_diagonals_long.csv", "--value Paid", 10),
    ],
)
@pytest.mark.slow
def test_public_triangles(name, options, periods):
    rows = values(document(f"reserve --paths 0 {options}", public_data(f"triangles/{name}")))
    close(rows["lower", "mean", None, None], rows["chain-ladder", "mean", None, None], 1e-9)
    assert sum(key[1] == "payment" for key in rows) == periods


def test_bad_input(tmp_path):
    (tmp_path / "t.csv").write_text(LAYOUTS["wide"](np.where(INCREMENTS == 69752, -1, INCREMENTS)))
    check_refused(run("reserve --model gamma", tmp_path / "t.csv"), "origin 2001, development 10")
    check_refused(run("reserve --model gama", EXAMPLE), "did you mean gamma")
    check_refused(run("reserve --cumulative --incremental", EXAMPLE), "only one of --cumulative")
