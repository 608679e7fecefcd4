"""A workbook's cells reach a reader as what they are."""

import datetime
import io
import zipfile
from pathlib import Path

import openpyxl
import pytest

from exchrisk_jax import InputError
from exchrisk_jax.files import read_book, read_losses, read_scenarios, read_triangles
from exchrisk_jax.files._source._sheet import read_sheet

CASES = Path(__file__).parent / "cases"
BOOK = [["name", "pd", "ead"], ["A", 0.01, 1000], ["B", 0.02, 2000], ["C", 0.04, 500]]


def workbook(rows, change=lambda sheet: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return file


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return file


def edited(file, old, new):
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(old in text for text in parts.values())
    return zipped({name: text.replace(old, new) for name, text in parts.items()})


def mean(book):
    return float(book.pd @ book.loss)


@pytest.mark.parametrize(
    ("case", "expected"), [("percent-format", 54), ("hidden-sheet", 10), ("far-cell", 50)]
)
def test_the_cases_that_are_read(case, expected):
    assert mean(read_book(CASES / "books" / f"{case}.xlsx")) == pytest.approx(expected, rel=1e-14)


def test_the_cases_that_are_refused():
    with pytest.raises(InputError, match=r"cell B3 holds the formula =B2\*2"):
        read_book(CASES / "books" / "uncomputed-formula.xlsx")
    with pytest.raises(InputError, match="cell A4 holds the error #REF!"):
        read_losses(CASES / "other" / "losses-error-cell.xlsx")


@pytest.mark.parametrize(
    ("value", "code", "cell"),
    [
        (0.0007, "0.0%", "0.07%"),
        (1, "0%", "100%"),
        (-0.25, "0.0%;[Red](0.0%)", "-25%"),
        (2.5, '0.00"%"', "2.5%"),
        (2.5, r"0.00\%", "2.5%"),
        (2.5, "0.00_%", "2.5"),
        (1.125, '#,##0.00 "days"', "1.125"),
        (1e-9, "0.00E+00", "1e-09"),
        (7, "Standard", "7"),
        (7, "[$USD-409] General", "7"),
        (45657, "mmm-yy", "2024-12-31"),
        (45657.75, "[$-409]d/m/yy h:mm AM/PM;@", "2024-12-31T18:00:00"),
        (1.5, "[h]:mm", "36:00:00"),
    ],
)
def test_number_formats(value, code, cell):
    file = workbook([[value]], lambda sheet: setattr(sheet["A1"], "number_format", code))
    assert read_sheet(file).lines[0].cells == [cell]


def test_dates_from_1900_and_from_1904():
    dates = [line.cells[0] for line in read_sheet(CASES / "other" / "payments-dates.xlsx").lines]
    assert dates[1:] == ["2027-12-31", "2028-12-31"]
    epoch = datetime.datetime(1904, 1, 1)
    file = workbook([[datetime.date(2024, 2, 29)]], lambda s: setattr(s.parent, "epoch", epoch))
    assert read_sheet(file).lines[0].cells == ["2024-02-29"]


def test_a_column_in_percent_that_is_only_partly_formatted_gets_a_warning():
    rows = [["PD (%)", "ead"], [0.02, 1], [0.05, 1]]
    book = read_book(workbook(rows, lambda sheet: setattr(sheet["A2"], "number_format", "0%")))
    assert list(book.pd) == [0.02, 0.0005]
    assert any("others that are divided by 100" in note for note in book.notes)
    losses = read_losses(io.StringIO("loss (%)\n2%\n0.05\n"))
    assert any("row 3: 0.05 is divided by 100" in note for note in losses.notes)


def test_a_stored_number_keeps_its_point_among_decimal_commas():
    file = workbook([["pd", "ead"], [0.125, 1.125], ["0,5", "1.000,5"]])
    assert list(read_book(file).loss) == list(read_book(file, decimal=",").loss) == [1.125, 1000.5]


@pytest.mark.parametrize("name", ["typed.xls", "small.xls", "typed.xlsb"])
def test_binary_workbooks(name):
    """Written by xlwt and SheetJS, each with a hidden sheet, and an error in an unused column."""
    path = CASES / "workbooks" / name
    book = read_book(path)
    assert (list(book.pd), book.names[0]) == ([0.0215, 0.05, 0.07], "\u00c5sa")
    assert book.read[0].sheet == "Book"
    assert any("1 row that the sheet hides" in note for note in book.notes) == (name != "small.xls")
    assert read_sheet(path).lines[1].cells[2:5] == ["1000.125", "45", "2027-12-31"]
    with pytest.raises(InputError, match="cell F3 holds the error #DIV/0!"):
        read_losses(path, columns=["check"])


def test_open_document():
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "style", "table", "text")
    )

    def cell(text, kind="string", more=""):
        start = f'<table:table-cell office:value-type="{kind}" {more}>'
        return f"{start}<text:p>{text}</text:p></table:table-cell>"

    cells = [
        cell("a<text:s/><text:span>b</text:span>"),
        cell("2,15 %", "percentage", 'office:value="0.0215"'),
        cell("2%", "float", 'office:value="2" table:number-columns-repeated="2"'),
        cell("31.12.24", "date", 'office:date-value="2024-12-31"'),
        cell("#REF!", more='table:formula="of:=[.#REF!]"'),
        '<table:table-cell table:formula="of:=1+1"/>',
        '<table:table-cell table:number-columns-repeated="16000"/>',
    ]
    content = f"""<office:document-content {spaces}><office:automatic-styles>
        <style:style style:name="h"><style:table-properties table:display="false"/></style:style>
        </office:automatic-styles><office:body><office:spreadsheet>
        <table:table table:name="Old" table:style-name="h">
        <table:table-row>{cell("x")}</table:table-row></table:table>
        <table:table table:name="New"><table:table-row table:number-rows-repeated="2"/>
        <table:table-row table:visibility="filter">{"".join(cells)}</table:table-row>
        <table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>
        </table:table></office:spreadsheet></office:body></office:document-content>"""
    sheet = read_sheet(zipped({"content.xml": content}))
    assert sheet.lines == [(3, ["a b", "2.15%", "2%", "2%", "2024-12-31", "#REF!", "=1+1"])]
    assert (sheet.title, sheet.layout.hidden_rows) == ("New", [range(3, 4)])
    assert "cell F3" in sheet.lines[0].cells[5].cause


@pytest.mark.parametrize("fault", ["#DIV/0!", "=C2*2"])
def test_a_fault_matters_only_in_a_column_that_is_used(fault):
    noted = [[*BOOK[0], "memo"], *([*row, fault] for row in BOOK[1:])]
    assert mean(read_book(workbook(noted))) == 70
    assert read_losses(workbook([["loss", "memo"], [5, fault], [7, fault]])).values.sum() == 12
    with pytest.raises(InputError, match="cell D2"):
        read_book(workbook(noted), where={"memo": "x"})
    for column, letter in enumerate("ABC"):
        for place in (1, 2, 3):
            rows = [list(row) for row in BOOK]
            rows[place][column] = fault
            with pytest.raises(InputError, match=f"cell {letter}{place + 1}"):
                read_book(workbook(rows))


@pytest.mark.parametrize("fault", ["#VALUE!", "=1+1"])
@pytest.mark.parametrize(
    ("read", "rows", "cell"),
    [
        (read_losses, [["loss"], [...], [5], [7]], "A2"),
        (read_losses, [["loss"], [5], [7], [...]], "A4"),
        (read_losses, [[...], [5], [7]], "A1"),
        (read_losses, [["loss"], [...], [...]], "A2"),
        (read_losses, [["id", "loss"], [1, ...], [2, ...]], "B2"),
        (read_losses, [["note", "loss"], ["a", 5], [None, ...], ["b", 7]], "B3"),
        (read_scenarios, [["a", "b", "c"], [1, 2, ...], [4, 3, ...], [9, 5, ...]], "C2"),
        (read_scenarios, [["a", "b"], [1, 2], [..., ...], [9, 5]], "A3"),
        (read_book, [*BOOK, [..., ..., ...]], "[ABC]5"),
        (read_triangles, [["year", 1, 2, 3], [2021, 5, 8, 9], [2022, 6, ...], [2023, 7]], "C3"),
        (read_triangles, [["year", 1, 2, 3], [2021, 5, 8, ...], [2022, 6, 9], [2023, 7]], "D2"),
        (read_triangles, [["year", 1, 2, 3], [2021, 5, 8, 9], [2022, 6, 9], [..., 7]], "A4"),
    ],
)
def test_a_fault_is_never_passed_over(read, rows, cell, fault):
    with pytest.raises(InputError, match=f"cell {cell}"):
        read(workbook([[fault if x is ... else x for x in row] for row in rows]))


def test_not_available_is_a_missing_cell_as_in_csv():
    rows = [["year", 1, 2, 3], [2021, 5, 8, 9], [2022, 6, 9, "#N/A"], [2023, 7, "#N/A", "#N/A"]]
    text = io.StringIO("\n".join(",".join(map(str, row)) for row in rows))
    ours, exported = (read_triangles(file)[0][""].values for file in (workbook(rows), text))
    assert ours.tobytes() == exported.tobytes()


def test_a_formula_gives_its_stored_value_but_not_a_placeholder():
    file = workbook([*BOOK, ["D", 0.5, "=C4*2"]])
    assert mean(read_book(edited(file, "</f><v />", "</f><v>1000</v>"))) == 570
    with pytest.raises(InputError, match="cell C5 holds the formula"):
        read_book(zero := edited(file, "</f><v />", "</f><v>0</v>"))
    assert mean(read_book(edited(zero, 'fullCalcOnLoad="1"', ""))) == 70


def test_only_the_chosen_sheet_is_read_and_a_hidden_one_can_be_named():
    def add(sheet):
        other = sheet.parent.create_sheet("Old")
        other.sheet_state = "veryHidden"
        other.append(["pd", "ead"])
        other.append([0.5, 1234])

    assert mean(read_book(workbook(BOOK, add), sheet="old")) == 617
    damaged = edited(workbook(BOOK, add), "<v>1234</v>", "<v>")
    assert read_book(damaged).read[0].sheet == "Sheet"
    with pytest.raises(InputError, match="the workbook cannot be read"):
        read_book(damaged, sheet="Old")


def test_what_is_hidden_or_far_away_gets_a_warning():
    def change(sheet):
        sheet.row_dimensions[3].hidden = sheet.column_dimensions["C"].hidden = True
        sheet["XFD1048576"] = sheet["ZZ2"] = 5

    book = read_book(workbook(BOOK, change))
    assert mean(book) == 70
    for words in ("ZZ2 ('5'), XFD1048576", "filters out, from row 3", "column 'ead'"):
        assert any(words in note for note in book.notes)


def test_a_merged_label_serves_its_rows_and_a_merged_amount_does_not():
    rows = [["region", "pd", "ead"], ["N", 0.01, 1000], [None, 0.02, 2000], ["S", 0.04, 500]]
    file = workbook(rows, lambda sheet: sheet.merge_cells("A2:A3"))
    assert mean(read_book(file, where={"region": "N"})) == 50
    with pytest.raises(InputError, match="row 3: ead is missing"):
        read_book(workbook(BOOK, lambda sheet: sheet.merge_cells("C2:C3")))


@pytest.mark.parametrize("name", ["workbooks/typed.xls", "workbooks/typed.xlsb"])
def test_a_workbook_that_is_cut_short_is_refused(name):
    data = (CASES / name).read_bytes()
    for size in (8, 600, len(data) // 2):
        with pytest.raises(InputError, match="cannot be read"):
            read_sheet(io.BytesIO(data[:size]))


def test_an_uncomputed_formula_in_xls_is_refused():
    with pytest.raises(InputError, match="cell A3 holds the formula"):
        read_losses(CASES / "workbooks" / "formula.xls")
