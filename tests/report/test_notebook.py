"""A result in a notebook: its frame, its tables and its plots."""

import dataclasses
import io
import json
import pickle
import sys

import pandas as pd
import pytest

from exchrisk_jax import InputError, report, studies
from exchrisk_jax.result import Curve, Plot, Result, Role, Row, Source

TEXT = "<script>$x$</script>"
PLOT = Plot(
    title=TEXT, caption=TEXT, x_label="x", y_label="y", curves=[Curve("exact", [1, 2], [3, 4])]
)
RESULT = Result(
    command="portfolio",
    inputs={},
    rows=[Row("exact", "mean", None, None, 54.0), Row("exact", "TVaR", 0.99, TEXT, 7.5, 0.25)],
    warnings=[TEXT],
    heading=[TEXT],
    summary=TEXT,
    read=[Source(TEXT, TEXT, 1, 2, 3, 2, [Role("pd", TEXT)], [TEXT], {})],
    plots=[PLOT],
)


def test_the_frame_holds_the_rows(monkeypatch):
    exported = pd.read_csv(io.StringIO(report.to_csv(RESULT)))
    numbers = ["at", "value", "stderr"]
    pd.testing.assert_frame_equal(RESULT.to_frame()[numbers], exported[numbers])
    assert RESULT.to_frame("polars").rows() == list(RESULT.rows)
    assert dataclasses.replace(RESULT, rows=[]).to_frame().shape == (0, 6)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        RESULT.to_frame()


def test_users_text_stays_text():
    html = RESULT._repr_html_()
    assert "<script" not in html and "<style" not in html
    assert "&lt;script&gt;" in html and ">54</td>" in html and "data:image/png" in html
    assert str(RESULT) == f"{report.to_table(RESULT)}\nWarning: {TEXT}"


def test_a_plot_gives_its_figure():
    for figure in (PLOT.figure(), RESULT.plot(), RESULT.plot(-1), RESULT.plot("SCRIPT")):
        assert figure.axes[0].lines[0].get_xydata().tolist() == [[1, 3], [2, 4]]
    assert PLOT._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no plot 1"):
        RESULT.plot(1)


def test_a_study_of_a_frame_names_it_and_plots_on_request(tmp_path):
    losses = pd.DataFrame({"loss": [4.0, 10, 16]})
    result, stale = studies.bounds(losses), studies.bounds(losses)
    assert json.loads(report.to_json(result))["inputs"]["losses"] == "<DataFrame>"
    assert not result.plots and "the DataFrame" in report.to_html(result)
    assert len(result.plot().axes) == len(studies.bounds(losses, plots=True).plots)
    losses.to_csv(path := tmp_path / "losses.csv", index=False)
    with open(path) as file:
        opened = pickle.loads(pickle.dumps(studies.bounds(file)))
    assert (opened.rows, opened.inputs["losses"]) == (result.rows, str(path))
    losses.loc[0, "loss"] = 5
    with pytest.raises(InputError, match="has changed"):
        stale.plot()
