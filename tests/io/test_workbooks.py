"""Made-up workbooks are read as Excel shows them."""

import io
import re
import zipfile
from fractions import Fraction

import openpyxl
import pytest

import toricrisk as tr

BOOK = [
    ["Name", "EAD", "PD", "w_Oil"],
    ["Ash", 120, 0.01, 1],
    ["Elm", 310, 0.03, 0.5],
    ["Oak", 75, 0.02, 0.25],
]


@pytest.fixture
def sheet():
    page = openpyxl.Workbook().active
    for row in BOOK:
        page.append(row)
    return page


@pytest.fixture
def read(tmp_path):
    """Save and read; `changes` are made in the sheet's XML, to write what openpyxl cannot."""

    def run(page, *changes, **options):
        page.parent.save(stream := io.BytesIO())
        with zipfile.ZipFile(stream) as source, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as target:
            for name in source.namelist():
                content = source.read(name)
                for old, new in changes if "worksheets" in name else ():
                    content, count = re.subn(old, new, content)
                    assert count
                target.writestr(name, content)
        return tr.read_portfolio(tmp_path / "book.xlsx", **options)

    return run


def test_a_cover_sheet_is_passed_over(sheet, read):
    cover = sheet.parent.create_sheet("Cover", 0)
    for row in [["Report", "Loans"], ["Author", "Risk"]]:
        cover.append(row)
    book = read(sheet)
    assert (list(book.exposure), book.reading.source) == ([120, 310, 75], "book.xlsx, sheet 'Sheet'")
    sheet.parent.copy_worksheet(sheet)
    with pytest.warns(tr.ToricRiskWarning, match="several sheets .'Sheet', 'Sheet Copy'."):
        read(sheet)


def test_merged_cells(sheet, read):
    sheet.merge_cells("D2:D4")
    assert list(read(sheet).weights["Oil"]) == [1, 1, 1]
    sheet.merge_cells("B2:B3")
    with pytest.raises(tr.InputError, match="row 3, column 'EAD' is merged with the cell above"):
        read(sheet)


def test_a_number_merged_across_columns(sheet, read):
    sheet.merge_cells("C3:D3")
    with pytest.raises(tr.InputError, match="row 3, column 'w_Oil' is merged with the number to its left"):
        read(sheet)


@pytest.mark.parametrize(("cell", "error"), [("A3", "#REF!"), ("B4", "#DIV/0!"), ("D4", "#N/A")])
@pytest.mark.parametrize("changes", [(), [(rb' r="[A-Z]*\d+"', b"")]], ids=["placed", "in sequence"])
def test_error_values(sheet, read, cell, error, changes):
    sheet[cell] = error
    with pytest.raises(tr.InputError, match=f"row {cell[1]}, column .* is '{error}'"):
        read(sheet, *changes)


def test_an_error_in_an_unused_column_does_no_harm(sheet, read):
    sheet["E1"], sheet["E2"] = "Margin", "#DIV/0!"
    assert read(sheet).reading.unused == ("Margin",)


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"], ids=["openpyxl", "XlsxWriter"])
def test_formulas_that_were_never_calculated(sheet, read, said, stored):
    sheet["B3"] = "=B2*2"
    with pytest.raises(tr.InputError, match="row 3, column 'EAD' is a formula that was never calculated"):
        said(read, sheet, (rb"<v ?/>|<v></v>", stored))


def test_a_formula_that_gave_zero(sheet, read):
    sheet["B3"], sheet.parent.calculation.fullCalcOnLoad = "=B2*0", False
    assert read(sheet, (rb"<v ?/>|<v></v>", b"<v>0</v>")).exposure[1] == 0


@pytest.mark.parametrize("heading", ["PD", "PD (%)"])
@pytest.mark.parametrize(
    ("value", "code"),
    [(0.007, "0.00%"), (0.7, '0.00"%"'), (0.7, r"0.0\%"), (70, '0" bp"'), (0.007, "[Red]0.0%;-0%")],
)
def test_percent_formats(sheet, read, heading, value, code):
    sheet["C1"] = heading
    for row in "234":
        sheet["C" + row], sheet["C" + row].number_format = value, code
    assert list(read(sheet).pd) == [Fraction(7, 1000)] * 3


def test_padding_is_no_percent_sign(sheet, read):
    sheet["C1"] = "PD (%)"
    for row in "234":
        sheet["C" + row], sheet["C" + row].number_format = 1.5, "0.00_%"
    assert read(sheet).pd[0] == Fraction(15, 1000)


def test_currency_formats(sheet, read):
    sheet["B2"].number_format = sheet["B3"].number_format = "[$€-407] #,##0"
    assert list(read(sheet).exposure) == [120, 310, 75]
    sheet["B4"].number_format = '"$"#,##0'
    with pytest.raises(tr.InputError, match="mixes the currencies"):
        read(sheet)


def test_a_workbook_holds_15_digits(sheet, read):
    book = read(sheet, (rb"<v>120</v>", repr(200_000 * 0.55).join(["<v>", "</v>"]).encode()))
    assert (book.exposure[0], book.band(10_000).units[0]) == (110_000, 11)


def test_hidden_rows_and_columns_are_counted_with_a_warning(sheet, read, said):
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["C"].hidden = True
    book, warnings = said(read, sheet)
    assert len(book) == 3
    assert re.search("row 3 is hidden(.|\n)*column 'PD' is hidden", warnings)


def test_sample_files(shared, said):
    def book(name):
        return said(tr.read_portfolio, shared(f"inputs/{name}.xlsx"))

    assert [list(weights) for weights in book("merged_cells")[0].weights.values()] == [[1, 1, 1]]
    assert book("quoted_percent")[0].pd[0] == Fraction(5, 1000)
    assert 110_000 in list(book("computed_exposure")[0].exposure)
    assert "hidden" in book("hidden_row")[1]
