import numpy as np
import pytest

from exchrisk_jax import InputError, files
from tests.reserving.support import INCREMENTS

TOTALS = np.cumsum(INCREMENTS, axis=1)


def wide(values, origin=lambda i: 2001 + i, development=lambda j: j + 1, corner="origin"):
    lines = [[corner, *map(development, range(values.shape[1]))]]
    lines += [
        [origin(i), *("" if np.isnan(x) else int(x) for x in row)] for i, row in enumerate(values)
    ]
    return "\n".join(",".join(map(str, line)) for line in lines)


def long(values, origin=lambda i: 2001 + i, development=lambda i, j: j + 1):
    cells = np.argwhere(~np.isnan(values))[::-1]
    return "dev,origin,paid\n" + "\n".join(
        f"{development(i, j)},{origin(i)},{values[i, j]}" for i, j in cells
    )


def by_calendar(values):
    return np.array([np.roll(row, i) for i, row in enumerate(values)])


@pytest.fixture
def read(tmp_path):
    def saved(text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return files.read_triangles(tmp_path / "t.csv", **options)

    return saved


LAYOUTS = {
    "wide": wide,
    "months": lambda v: wide(v, development=lambda j: 12 * j + 12, corner="Ann\u00e9e \\ mois"),
    "from zero": lambda v: wide(v, lambda i: i, lambda j: j, ""),
    "words": lambda v: (
        "Paid claims\n\n" + wide(v, lambda i: f"AY{2001 + i}", lambda j: f"Dev {j + 1}")
    ),
    "wide by calendar": lambda v: wide(by_calendar(v), development=lambda j: 2001 + j),
    "formatted labels": lambda v: wide(v, lambda i: f"2 {i + 1:03}", lambda j: f"{j + 1:.2E}"),
    "ordinals": lambda v: wide(v, lambda i: f"{2007 + i}-{8 + i:02}", lambda j: f"{j + 1}th"),
    "ranges": lambda v: wide(
        v, lambda i: f"{(96 + i) % 100:02}", lambda j: f"{12 * j}-{12 * j + 12}"
    ),
    "offsets": lambda v: wide(v, development=lambda j: f"N+{j}" if j else "N", corner="2000"),
    "a year in the corner": lambda v: wide(v, corner="2000"),
    "long": long,
    "long by calendar": lambda v: long(v, development=lambda i, j: 2001 + i + j),
    "numbered calendar": lambda v: long(v, lambda i: i + 1, lambda i, j: i + j + 1),
    "dates": lambda v: long(v, lambda i: f"{2001 + i}-01-01", lambda i, j: f"31/12/{2001 + i + j}"),
    "year starts": lambda v: long(
        v, lambda i: f"{2001 + i}-01-01", lambda i, j: f"{2001 + i + j}-01-01"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("values", "cumulative"), [(TOTALS, True), (INCREMENTS, False)])
def test_every_layout_reads_alike(read, layout, values, cumulative):
    found = read(LAYOUTS[layout](values))
    one = found.by_key[""]
    assert found.cumulative == cumulative
    np.testing.assert_array_equal(one.values, values)
    np.testing.assert_array_equal(one.months - one.months[0, 0], 12 * np.indices((10, 10)).sum(0))


@pytest.mark.parametrize(
    ("origin", "development", "step", "months"),
    [
        (lambda i: 2001 + i, lambda j: j + 1, 4, (12, 3)),
        (lambda i: 2001 + i, lambda j: 3 * j + 3, 4, (12, 3)),
        (lambda i: 2001 + i, lambda j: j + 1, 12, (12, 1)),
        (lambda i: f"{2001 + i // 4}Q{i % 4 + 1}", lambda j: j, 1, (3, 3)),
        (lambda i: [201411, 201412, 201501, 201502, 201503][i], lambda j: j + 1, 1, (1, 1)),
        (lambda i: f"{2007 + i}-{8 + i:02}", lambda j: j + 1, 1, (12, 12)),
        (lambda i: f"2011/{8 + i:02}", lambda j: j + 1, 1, (1, 1)),
        (lambda i: i + 1, lambda j: 3 * j + 3, 1, (3, 3)),
    ],
)
def test_periods_follow_the_labels_and_the_diagonal(read, origin, development, step, months):
    i, j = np.indices((5, 4 * step + 1))
    one = read(wide(np.where(i * step + j <= 4 * step, j + 1, np.nan), origin, development)).by_key[
        ""
    ]
    assert (one.months[1, 0] - one.months[0, 0], one.months[0, 1] - one.months[0, 0]) == months


def test_a_missing_origin_keeps_its_place_in_time(read):
    lines = wide(TOTALS).split("\n")
    one = read("\n".join(lines[:4] + lines[5:])).by_key[""]
    assert np.diff(one.months[:5, 0]).tolist() == [12, 12, 24, 12]


def test_keys_filters_and_one_bad_triangle(read):
    rows = long(TOTALS).split("\n")
    text = "\n".join(
        [
            f"co,line,{rows[0]},other",
            *(f"{c},x,{r},1" for c in "AB" for r in rows[1:]),
            "C,x,1,2001,oops,1",
        ]
    )
    found = read(text, by=["co", "LINE"], value="Paid").by_key
    assert list(found) == ["A/x", "B/x", "C/x"]
    assert "must be a number" in str(found["C/x"])
    np.testing.assert_array_equal(
        read(text, where={"co": "b"}, value="paid").by_key[""].values, TOTALS
    )
    for options, message in [
        ({}, "choose a `value` from paid, other"),
        ({"value": "paid", "where": {"co": "Z"}}, "co has A, B, C"),
        ({"value": "paid", "by": ["nope"]}, "`by` names no column"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, **options)
    with pytest.raises(InputError, match="give `by` or `where`"):
        read(text.rsplit("\n", 1)[0], value="paid")


def test_an_unclear_triangle_needs_its_flag(read):
    text = wide(np.random.default_rng(0).uniform(90, 110, (10, 10)) + 0 * TOTALS)
    with pytest.raises(InputError, match="give `cumulative` or `incremental`"):
        read(text)
    assert not read(text, cumulative=False).cumulative


@pytest.mark.parametrize("heading", ["", "NaN", "#REF!", "1*"])
def test_a_first_development_with_a_damaged_heading_is_refused(read, heading):
    with pytest.raises(InputError, match="column 2 has figures"):
        read(wide(TOTALS, development=lambda j: j + 1 if j else heading))


def test_a_column_before_the_developments_is_left_out_with_a_note(read):
    found = read(wide(np.c_[TOTALS[:, 0], TOTALS], development=lambda j: j or "premium"))
    np.testing.assert_array_equal(found.by_key[""].values, TOTALS)
    assert "'premium' is left out" in found.notes[0]


@pytest.mark.parametrize("heading", ["", "AY,0.5,1.5,2.5,3.5\n", "AY,365,730,1095,1460\n"])
@pytest.mark.parametrize("first", [2001, 1])
def test_small_claims_are_not_taken_for_developments(read, heading, first):
    claims = ["10,18,23,25", "11,20,26", "12,22", "14"]
    with pytest.raises(InputError, match="developments across the top"):
        read(heading + "\n".join(f"{first + i},{row}" for i, row in enumerate(claims)))
