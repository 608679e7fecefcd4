import pytest

from exchrisk_jax import InputError, files
from tests.support import close, public_data

XTBML = """<XTbML><Table><MetaData><AxisDef id="Age"/><AxisDef id="Duration"/></MetaData><Values>
<Axis t="60"><Axis><Y t="1">0.01</Y><Y t="2">0.02</Y></Axis></Axis></Values></Table>
<Table><MetaData><AxisDef id="Age"/></MetaData><Values><Axis>
<Y t="60">0.1</Y><Y t="61">0.2</Y><Y t="62">0.3</Y></Axis></Values></Table></XTbML>"""


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "time,amount\n1,1200.5\n2,-30\n",
        'Plan B\n\nYear,Cash flow (USD),note\n2,($30.00),\n1,"$1,200.50",x\nTotal,1170.5\n',
        "Monat;month;Betrag\nx;12;1.200,50 \u20ac\nx;24;-30 \u20ac\n",
        "1\t1200.5\n2\t-30\n",
        "Amount\n1 200,5\n-30\n",
    ],
)
def test_payments_as_people_save_them(saved, text):
    found = files.read_payments(saved(text))
    assert (found.times.tolist(), found.amounts.tolist()) == ([1, 2], [1200.5, -30])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,amount\n1,5\n2,\n", "row 3: amount is missing"),
        ("time,amount\n-1,5\n", "row 2: time must be 0 or more"),
        ("year,amount\n2027,5\n", "not calendar years"),
        ("date,amount\n2027-01-01,5\n", "no column gives the time"),
        ("time;amount\n1;1.250\n", "`decimal`"),
    ],
)
def test_bad_payments(saved, text, message):
    with pytest.raises(InputError, match=message):
        files.read_payments(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "age,qx\n99,0.5\n98,0.2\n100+,1\n",
        "Age;q_x (%)\n98;20\n99;50\n100;100\n",
        "x,lx\n98,1000\n99,800\n100,400\n101,0\n",
        "Title, with\ta tab\n\n Year  Age  qx  lx  Lx\n"
        + "".join(
            f" {y}  {98 + j}  {q}  1  1\n"
            for y, qs in ((2001, "111"), (2002, (0.2, 0.5, 1)))
            for j, q in enumerate(qs)
        ),
    ],
)
def test_life_tables(saved, text):
    rates = files.read_mortality(saved(text))
    assert rates.first_age == 98
    close(rates.qx, [0.2, 0.5, 1])


def test_select_rates_run_into_the_ultimate_ones(saved):
    close(files.read_mortality(saved(XTBML), selected_at=60).qx, [0.01, 0.02, 0.3])
    close(files.read_mortality(saved(XTBML)).qx, [0.1, 0.2, 0.3])
    assert "ultimate" in files.read_mortality(saved(XTBML), selected_at=61).notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,qx\n98,0.2\n99,1.5\n", "row 3: qx must be between 0 and 1, but is 1.5"),
        ("age,qx\n98,0.2\n100,1\n", "age 99 is missing"),
        ("age,lx\n98,5\n99,6\n", "cannot rise"),
        (XTBML.replace("0.3", "3"), "qx at age 62"),
        (XTBML[:-9], "XML cannot be read"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><XTbML>&b;</XTbML>', "XML cannot be read"),
    ],
)
def test_bad_life_tables(saved, text, message):
    with pytest.raises(InputError, match=message):
        files.read_mortality(saved(text))


def test_public_life_tables():
    hmd = public_data("mortality/hmd_france_males_2019_2021.txt")
    latest, first = files.read_mortality(hmd), files.read_mortality(hmd, year=2019)
    assert (latest.year, latest.qx.size, latest.qx[109], first.qx[0]) == (
        2021,
        111,
        0.55307,
        0.00414,
    )
    assert files.read_mortality(public_data("mortality/soa_t17.xml")).qx[99] == 0.64743
    select = files.read_mortality(public_data("mortality/soa_t3265.xml"), selected_at=65)
    assert (select.first_age, select.qx.size) == (65, 56)
