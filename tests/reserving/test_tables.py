"""Triangles from data frames, from `chainladder` and from files, as far as their reserves."""

import numpy as np
import pytest

from exchrisk_jax import InputError, files, reserving, studies
from tests.files.test_triangle_layouts import CASES, PAID

YEARS = [2020, 2021, 2022, 2023]


def triangle_of(found):
    one = found.by_key[""]
    return reserving.Triangle(one.values, cumulative=found.cumulative, months=one.months)


@pytest.mark.parametrize(
    ("name", "options", "mean", "sd"),
    [
        ("s1901.csv", {}, 116.83, 6.43),
        ("claim-listing.csv", {"grain": "year"}, 116.83, 6.43),
        ("sparse-incremental.csv", {"absent": "zero"}, 93.90, 59.59),
    ],
)
def test_reserves_of_files(name, options, mean, sd):
    found = reserving.chain_ladder(triangle_of(files.read_triangles(CASES / name, **options)))
    assert (found.total, found.total_error) == pytest.approx((mean, sd), abs=0.005)


def test_pandas_frames():
    pd = pytest.importorskip("pandas")
    quarters = pd.period_range("2020Q3", periods=4, freq="Q")
    wide = pd.DataFrame(PAID, index=quarters, columns=[3, 6, 9, 12])
    long = wide.rename_axis(index="origin", columns="lag").stack().dropna().rename("paid")
    for frame in (wide, wide.reset_index(), long.reset_index()):
        found = reserving.Triangle(frame)
        assert found.origins == ("2020Q3", "2020Q4", "2021Q1", "2021Q2")
        assert found.times().tolist() == [0.25, 0.5, 0.75]
        np.testing.assert_array_equal(found.observed.cumsum(axis=1), PAID)
    for frame in (pd.DataFrame(PAID), pd.DataFrame(PAID, index=YEARS)):
        np.testing.assert_array_equal(reserving.Triangle(frame).observed.cumsum(axis=1), PAID)
    prior = pd.DataFrame(PAID, index=["Prior", *YEARS[1:]], columns=[1, 2, 3, 4])
    with pytest.warns(UserWarning, match="prior"):
        assert reserving.Triangle(prior, cumulative=True).shape == (3, 3)


def test_polars_frames():
    pl = pytest.importorskip("polars")
    ages = {str(12 * j + 12): PAID[:, j] for j in range(4)}
    # A frame of origins alone is a sequence of rows, as it iterates.
    rows = {str(year): row for year, row in zip(YEARS, PAID, strict=True)}
    for columns in ({"year": YEARS} | ages, ages, rows):
        found = reserving.Triangle(pl.DataFrame(columns), cumulative=True)
        np.testing.assert_array_equal(found.observed.cumsum(axis=1), PAID)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_chainladder_triangles():
    cl = pytest.importorskip("chainladder")
    raa, quarterly = cl.load_sample("raa"), cl.load_sample("quarterly")
    for own in (raa, raa.cum_to_incr(), raa.dev_to_val(), quarterly["paid"]):
        found = reserving.Triangle(own)
        expected = cl.Chainladder().fit(own.incr_to_cum().val_to_dev()).ibnr_.sum()
        assert reserving.chain_ladder(found).total == pytest.approx(expected, rel=1e-9)
    assert (found.origins[0], found.developments[0], found.times()[0]) == ("1995", "3", 0.25)
    with pytest.raises(InputError, match="choose a `value` from incurred, paid"):
        reserving.Triangle(quarterly)
    lines = files.read_triangles(cl.load_sample("auto"), value="paid", by=["lob"])
    assert sorted(lines.by_key) == ["CommercialAuto", "PersonalAuto"]


@pytest.mark.slow
def test_the_study_takes_a_triangle():
    own = reserving.Triangle(PAID, cumulative=True, origins=YEARS)
    rows = studies.reserve(own, paths=0).rows
    assert rows == studies.reserve(CASES / "cal-and-lag.csv", paths=0).rows
    earlier = files.read_triangles(own, as_at=2022)
    assert earlier.by_key[""].origins == ["2020", "2021", "2022"]
    assert earlier.held_out[""][2, 1] == 175
    for options in ({"incremental": True}, {"by": ["line"]}):
        with pytest.raises(InputError, match="cannot be"):
            studies.reserve(own, **options)


@pytest.mark.parametrize("by", [[], ["line"]])
def test_a_file_past_the_limit_is_refused(tmp_path, by):
    rows = [f"a,{i + 1}," + ",".join(["1"] * (253 - i)) for i in range(253)]
    header = "line,origin," + ",".join(str(j + 1) for j in range(253))
    (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
    with pytest.raises(InputError, match="253 by 253 is past the limit"):
        studies.reserve(tmp_path / "t.csv", by=by)


def test_among_several_a_triangle_past_the_limit_gives_only_a_warning(tmp_path):
    rows = [f"a,{i + 1}," + ",".join(["1"] * (253 - i)) for i in range(253)]
    rows += ["b,1,9,5,2", "b,2,8,6", "b,3,10"]
    header = "line,origin," + ",".join(str(j + 1) for j in range(253))
    (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
    result = studies.reserve(tmp_path / "t.csv", by=["line"], incremental=True, paths=0)
    assert {row.part for row in result.rows} == {"b"}
    assert any(w.startswith("a: ") and "past the limit" in w for w in result.warnings)
