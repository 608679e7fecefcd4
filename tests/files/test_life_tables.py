import datetime
import gzip
import importlib.util
import io
from pathlib import Path

import numpy as np
import pytest

from exchrisk_jax import InputError, files, studies
from tests.support import close

CASES = Path(__file__).parent / "cases" / "life-tables"
MEN, WOMEN = [0.1, 0.2, 0.5], [0.05, 0.1, 0.4]


def read(text, **options):
    return files.read_mortality(io.StringIO(text.replace(" / ", "\n") + "\n"), **options)


def rows(*patterns):
    """Each pattern for the ages 60 to 62: x is the age, y the next, m and f the sexes' qx."""
    values = list(zip((60, 61, 62), MEN, WOMEN, (1000, 900, 720), strict=True))
    return "".join(
        "\n" + pattern.format(x=x, y=x + 1, m=m, f=f, l=lx, p=1 - m, k=1000 * m)
        for pattern in patterns
        for x, m, f, lx in values
    )


def in_arrears(rates, age):
    survival = np.cumprod(1 - rates.qx[age - rates.first_age :])
    return survival @ 1.04 ** -np.arange(1, survival.size + 1)


def published(number):
    if not (package := importlib.util.find_spec("pymort")):
        pytest.skip("pymort is not installed")
    return Path(package.origin).parent / "table_xml" / f"t{number}.xml"


@pytest.mark.parametrize(
    ("name", "options", "mean", "warning"),
    [
        ("select-columns.csv", {}, 2.386598, None),
        ("cmi-select.xml", {}, 2.386598, None),
        ("ultimate-by-issue-age.xml", {}, 1.651257, "jumps from 0.16 to 1 at age 62"),
        ("ultimate-by-issue-age.xml", {"table_ages": "issue"}, 2.386598, None),
        ("projected-years.csv", {"year": 2026}, 2.194530, None),
        ("ssa-layout.csv", {}, 2.194530, None),
        ("soa-export.csv", {}, 2.194530, None),
        ("ons-layout.csv", {"sex": "male"}, 2.194530, None),
        ("by-sex.csv", {"sex": "male"}, 2.194530, None),
    ],
)
def test_the_cases(name, options, mean, warning):
    rates = files.read_mortality(CASES / name, selected_at=60, **options)
    assert in_arrears(rates, 60) == pytest.approx(mean, abs=5e-7)
    assert [warning in note for note in rates.notes] == ([True] if warning else [])


def test_a_year_in_the_future():
    rates = files.read_mortality(CASES / "projected-years.csv")
    assert rates.year == 2095
    assert "2095, which is in the future" in rates.notes[0]
    assert not read("year,age,qx" + rows(f"{datetime.date.today().year},{{x}},{{m}}")).notes


@pytest.mark.parametrize(
    ("text", "age", "warning"),
    [
        ((CASES / "open-age.csv").read_text(), 60, "64, is open: 66% of these lives"),
        ((CASES / "open-age.csv").read_text(), 63, "64, is open: 90% of these lives"),
        ("age,lx" + rows("{x},{l}"), 60, "62, is open: 72% of these lives"),
        ("age,qx\n60,0.1\n61,0.1\n62,1", 60, "ends at 62: 81% of these lives"),
        ("age,qx" + rows("{x},{m}"), 61, "ends with 40.0% of these lives alive"),
        ("age,qx\n60,0.1\n61,0.5\n62,1", 60, None),
        ("age,qx\n60,0.95\n61,0.95\n62+,1", 60, None),
    ],
)
def test_a_table_that_ends_early(tmp_path, text, age, warning):
    (table := tmp_path / "table.csv").write_text(text)
    result = studies.annuity(age=age, mu=0.04, sigma=0.1, paths=0, table=table)
    assert [warning in note for note in result.warnings] == ([True] if warning else [])


EUROSTAT = "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2021 \t2022 \t2023 " + rows(
    *(
        f"A,{indicator},{sex},Y{{x}},BE\t0.9 \t{value} p\t: "
        for indicator in ("DEATHRATE", "PROBDEATH", "SURVIVORS")
        for sex, own in (("F", "{f}"), ("M", "{m}"), ("T", "0.3"))
        for value in [own if indicator == "PROBDEATH" else "0.7"]
    )
)
BOTH_SEXES = {
    "ons": "National Life Tables\nPeriod expectation of life\n\nMales,,,,,Females\n"
    "age,mx,qx,lx,,age,mx,qx,lx" + rows("{x},0.3,{m},{l},,{x},0.3,{f},{l}"),
    "ons, one column of ages": "Age,Males,,,,Females\nx,mx,qx,lx,,mx,qx,lx"
    + rows("{x},0.3,{m},{l},,0.3,{f},{l}"),
    "ages on the right, under a subtitle": "Males,,,Females\nBy age\nqx,age,,qx,age"
    + rows("{m},{x},,{f},{x}"),
    "centred labels": ",,Males,,,Females\nage,qx,lx,age,qx,lx" + rows("{x},{m},{l},{x},{f},{l}"),
    "ssa's page": "Exact age,Male,,,Female\n"
    + ",Death probability a,Number of lives b,Life expectancy" * 2
    + rows("{x},{m},{l},20,{f},{l},22"),
    "sexes under functions": ",qx,,lx\nage,Male,Female,Male,Female" + rows("{x},{m},{f},{l},{l}"),
    "suffixes": "age,qx_female,qx_male,lx_male" + rows("{x},{f},{m},{l}"),
    "brackets": "age,qx (M),qx (F)" + rows("{x},{m},{f}"),
    "camel case": "age,maleDeathProb,femaleDeathProb" + rows("{x},{m},{f}"),
    "bare": "Age,Men,Women" + rows("{x},{m},{f}"),
    "qx and qy": "x,qx,qy" + rows("{x},{m},{f}"),
    "a column": "Gender,age,qx" + rows("Total,{x},0.3", "Female,{x},{f}", "Male,{x},{m}"),
    "a column of any name": "age,group,qx" + rows("{x},men,{m}", "{x},women,{f}"),
    "stacked": "Males\nage,qx" + rows("{x},{m}") + "\n\nFemales\nage,qx" + rows("{x},{f}"),
    "stacked, one header": "age,qx\nMales" + rows("{x},{m}") + "\nFemales" + rows("{x},{f}"),
    "sexes and years": "age,male 2019,male 2020,female 2019,female 2020"
    + rows("{x},0.3,{m},0.3,{f}"),
    "ages across": "sex,60,61,62\nmale,0.1,0.2,0.5\nfemale,0.05,0.1,0.4",
    "eurostat's tsv": EUROSTAT,
    "eurostat's csv": "DATAFLOW,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG"
    + rows(
        "ESTAT,A,LIFEXP,M,Y{x},BE,2022,20.5,",
        "ESTAT,A,PROBDEATH,M,Y{x},BE,2021,0.3,",
        "ESTAT,A,PROBDEATH,M,Y{x},BE,2022,{m},p",
        "ESTAT,A,PROBDEATH,F,Y{x},BE,2022,{f},",
    ),
    "statistics canada": "REF_DATE,GEO,Age group,Sex,Element,VALUE"
    + rows(
        "2020/2022,Canada,{x} years,Males,Number of survivors at age x (lx),{l}",
        "2020/2022,Canada,{x} years,Males,Death probability between age x and x+1 (qx),{m}",
        "2020/2022,Canada,{x} years,Females,Death probability between age x and x+1 (qx),{f}",
    ),
}


@pytest.mark.parametrize("layout", BOTH_SEXES)
def test_layouts_of_both_sexes(layout):
    for sex, qx in (("male", MEN), ("F", WOMEN)):
        rates = read(BOTH_SEXES[layout], sex=sex)
        assert (rates.first_age, rates.notes) == (60, [])
        close(rates.qx, qx)
    if layout != "qx and qy":
        with pytest.raises(InputError, match="give `sex`"):
            read(BOTH_SEXES[layout])


CDC = "Probability of dying between ages x and x + 1,Number surviving to age x"
ONE_SEX = {
    "ssa": "Life table functions at 2.3 percent interest\nMales\n,,,,,o,..\n"
    "Year,x,q(x),l(x),L(x),e(x),M(x)" + rows("2019,{x},0.3,5,4,3,2", "2020,{x},{m},{l},4,3,2"),
    "ssa, ages across": "Death probabilities, males\nYear,60,61,62\n2019,.3,.4,.6\n2020,.1,.2,.5",
    "cdc": f"Table 2. Life table for males\nAge (years),{CDC}\n,qx,lx"
    + rows('{x}\u2013{y},{m},"{l:,}"'),
    "cdc, age below": f"Life table for males\n,{CDC}\nAge,qx,lx" + rows("{x}-{y},{m},{l}"),
    "cdc, one row": f"Males\nAge (years),{CDC}" + rows("{x}-{y},{m},{l}"),
    "years across": "Males\nage,2019,2020" + rows("{x},0.3,{m}"),
    "eurostat's browser": "Sex,,Males\nTIME,2019,,2020\nAGE (Labels)"
    + rows("{x} years,0.3,p,{m},p"),
    "titles in a row": "Males 2019,Published 2999\nage,qx" + rows("{x},{m}"),
    "px": "Males\nage,px" + rows("{x},{p}"),
    "per thousand": "Males\nage,1000qx" + rows("{x},{k}"),
    "per thousand by the title": "Deaths per 1000\nage,male" + rows("{x},{k}"),
}


@pytest.mark.parametrize("layout", ONE_SEX)
def test_layouts_of_one_sex(layout):
    for sex in (None, "male"):
        rates = read(ONE_SEX[layout], sex=sex)
        assert (rates.first_age, rates.notes) == (60, [])
        close(rates.qx, MEN)
    with pytest.raises(InputError, match="no `sex` female"):
        read(ONE_SEX[layout], sex="female")


@pytest.mark.parametrize(
    "ages",
    [
        ("0-1", "1-2", "2 and over"),
        ("Y_LT1", "Y1", "Y_GE2"),
        ("Y_LT1", "Y1", "Y_OPEN"),
        ("Less than 1 year", "1 year", "2 years or over"),
        ("<1", "1.0", "2+"),
    ],
)
def test_labels_of_ages(ages):
    rates = read("age,qx / {},0.1 / {},0.2 / {},1".format(*ages))
    assert (rates.first_age, rates.qx.tolist(), rates.open_ended) == (0, [0.1, 0.2, 1], True)


def test_other_functions():
    close(read("age,male,female" + rows("{x},{l},{l}"), sex="male").qx, [0.1, 0.2, 1])
    for text in ("age,mx / 60,0.5 / 61,2", "Death rates (period 1x1) / Age,Male / 60,0.5 / 61,2"):
        close(read(text).qx, [0.4, 1])
        assert "central death rates" in read(text).notes[0]
    close(read("age,60,61,62 / qx,0.1,0.2,0.5 / lx,10,9,7").qx, MEN)


SOA_SELECT = (
    "Table Name:,Made-up / Content Type:,CSO / Table # ,1 / Scaling Factor:,0 / "
    '"Row, Column (if applicable)->id:",Age,Duration / Row\\Column,1,2 / 60,.05,.16 / 61,.1,.24 / '
    'Table # ,2 / "Row, Column (if applicable)->id:",Age / Row\\Column,1 / 62,.3 / 63,.5'
)


@pytest.mark.parametrize(
    "text",
    [
        "x,q_[x],q_{[x]+1},q_{x+2},x+2 / 60,.05,.16,.3,62 / 61,.1,.24,.5,63",
        "x,q[x],q[x-1]+1,qx / 60,.05,, / 61,.1,.16, / 62,,.24,.3 / 63,,,.5",
        "Issue Age,1,2,Ult.,Att. Age / 60,.05,.16,.3,62 / 61,.1,.24,.5,63",
        "Age x,Duration 0,Duration 1,Durations 2+ / 60,.05,, / 61,.1,.16, / 62,,.24,.3 / 63,,,.5",
        "[x],l[x],l[x]+1,lx+2 / 60,1000,950,798 / 61,900,800,558.6 / 62,,,279.3",
        "issue age,duration,qx / 60,1,.05 / 60,2,.16 / 60,ult,.3 / 61,1,.1 / 61,2,.24 / 61,ult,.5",
        SOA_SELECT,
    ],
)
def test_select_tables(text):
    close(read(text, selected_at=60).qx[:4], [0.05, 0.16, 0.3, 0.5])
    ultimate = read(text)
    assert ultimate.first_age == 62
    close(ultimate.qx[:2], [0.3, 0.5])


def test_eurostat_when_commas_cut_more_rows_alike():
    close(read(EUROSTAT.replace("\t: \n", "\n", 5), sex="male").qx, MEN)


def test_what_was_read():
    ons = files.read_mortality(CASES / "ons-layout.csv", sex="female")
    assert [role.heading for role in ons.read[0].columns] == ["Females age", "Females qx"]
    eurostat = read(EUROSTAT, sex="both")
    assert (eurostat.year, eurostat.read[0].where) == (2022, {"indic_de": "PROBDEATH", "sex": "T"})
    (cmi,) = files.read_mortality(CASES / "cmi-select.xml", selected_at=60).read
    assert (cmi.file, cmi.rows) == ("cmi-select.xml", 5)
    assert cmi.columns[0][:2] == ("select qx", "attained age and duration")


def test_the_user_says():
    text = "a,b,c,land" + rows("{x},{m},{f},BE", "{x},0.3,0.3,NL")
    close(read(text, columns={"age": "a", "qx": "c"}, where={"land": "BE"}).qx, WOMEN)
    close(read(BOTH_SEXES["ons"], columns={"qx": "Females qx"}).qx, WOMEN)
    close(read(BOTH_SEXES["ons"], columns={"lx": "lx"}, sex="male").qx, [0.1, 0.2, 1])
    close(read(ONE_SEX["years across"], year=2019, columns={"qx": "2019"}).qx, [0.3] * 3)
    assert "`sex` chooses" in read(BOTH_SEXES["qx and qy"]).notes[0]


def test_an_unused_column_of_rates():
    rates = read("age,qx,qx loaded" + rows("{x},{m},{f}"))
    close(rates.qx, MEN)
    assert "not from 'qx loaded'" in rates.notes[0]


def test_a_data_frame_and_a_compressed_file():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"male": MEN, "female": WOMEN}, pandas.Index([60, 61, 62], name="age"))
    close(files.read_mortality(frame, sex="female").qx, WOMEN)
    packed = io.BytesIO(gzip.compress((CASES / "cmi-select.xml").read_bytes()))
    close(files.read_mortality(packed).qx, [0.3, 0.5, 1])


XML = (CASES / "cmi-select.xml").read_text()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ((CASES / "selection-factors.xml").read_text(), {}, "type is 'Selection Factors'"),
        (SOA_SELECT.replace("CSO", "Claim Incidence"), {}, "type is 'Claim Incidence'"),
        (XML, {"columns": {"qx": "a"}}, "`columns` cannot be used"),
        (XML, {"where": {"a": "b"}}, "`where` cannot be used"),
        (XML, {"year": 2000}, "has no years"),
        (XML, {"sex": "male"}, "does not tell the sexes apart"),
        ("age,qx / 0,0.1 / 1-4,0.2", {}, "abridged"),
        ("age,qx / 60,0.1 / 65,0.2 / 70,0.3", {}, "abridged"),
        ("age,qx / 60,0.1 / 61,", {}, "qx is missing"),
        ("age,qx / 60,0.1", {"table_ages": "issue"}, "not a select table"),
        ("age,qx / 60,0.1", {"sex": "x"}, "male, female or both"),
        ("age,sex,qx" + rows("{x},1,{m}", "{x},2,{f}"), {"sex": "male"}, "`where` sex=VALUE"),
        ("age,geo,qx" + rows("{x},BE,{m}", "{x},NL,{f}"), {}, "`where` geo=VALUE, of BE, NL"),
        ("age,male,female" + rows("{x},{p},{p}"), {"sex": "male"}, "does not look like qx"),
        ("age,male / 60,22.1 / 61,21.3", {}, "does not look like qx"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_published_tables():
    am92 = files.read_mortality(published(2360), selected_at=65)
    assert in_arrears(am92, 65) == pytest.approx(11.336952, abs=5e-7)
    # The database lists AFC00 and AMC00 in AM92's shape, but by issue age.
    assert files.read_mortality(published(2322), selected_at=65).qx[1] == 0.007401
    assert files.read_mortality(published(2319), selected_at=60).qx[1] == 0.006457
    assert "jumps" in files.read_mortality(published(3601), selected_at=45).notes[0]
    assert files.read_mortality(published(1501), year=1950).year == 1950
    assert files.read_mortality(published(2756)).qx[0] == (48726 - 42265) / 48726
    assert files.read_mortality(published(3123), where={"table": "annuitant"}).first_age == 50
    with pytest.raises(InputError, match="`where` table=NUMBER"):
        files.read_mortality(published(3123))
    with pytest.raises(InputError, match="Projection Scale"):
        files.read_mortality(published(923))


@pytest.mark.parametrize(
    "text",
    [
        "Age,qx / 1-2 . . . .,0.1 / 2-3 . . . .,0.2 / 3-4 . . . .,0.5",
        "Age,qx / 2-Jan,0.1 / 3-Feb,0.2 / 4-Mar,0.5",
        "Age,qx / 2024-02-01,0.1 / 2024-03-02,0.2 / 2024-04-03,0.5",
        "Age,qx,Age,qx / 1,0.1,3,0.5 / 2,0.2",
        "Mortality rates (qx) of the principal projection / per 1000 / age,2024 / 1,100 / 2,200 / "
        "3,500",
        "Rates per 1000 / Issue age,1,Ult. / 1,100,200 / 2,150,500",
    ],
)
def test_tables_from_print(text):
    rates = read(text, selected_at=1)
    assert (rates.first_age, list(rates.qx), list(rates.notes)) == (1, MEN, [])


def test_a_duration_beside_years_is_not_a_select_table():
    rates = read("year,age,duration,qx" + rows("2019,{x},{y},{f}", "2020,{x},{y},{m}"))
    assert list(rates.qx) == MEN


def test_columns_named_select_and_ultimate():
    rates = read("issue age,select,ultimate / 1,0.1,0.2 / 2,0.15,0.5", selected_at=1)
    assert list(rates.qx) == MEN


def test_rates_of_withdrawal_are_refused():
    with pytest.raises(InputError, match="does not look like qx"):
        read("Withdrawal rates / Age,Male,Female" + rows("{x},{m},{f}"), sex="male")


def test_a_life_with_no_first_select_rate_has_the_ultimate_rates():
    rates = read("x,q[x],q[x]+1,qx+2 / 60,,0.16,0.3 / 61,0.1,0.24,0.5", selected_at=60)
    assert (rates.first_age, list(rates.qx)) == (62, [0.3, 0.5])
