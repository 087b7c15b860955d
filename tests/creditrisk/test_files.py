"""Reading books, and the command. The files here are made up."""

import json
from fractions import Fraction

import pandas as pd
import pytest

import toricrisk as tr

CLEAN = "name,exposure,pd,lgd,rating,w_US,w_EU\na,1500,0.02,0.5,A,0.25,0.5\n=b,2000,0.1,1,B,1,0\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "book.csv").write_text(text, encoding=encoding)
        return tmp_path / "book.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "Loan book\n\nBorrower;EAD;PD (%);Recovery rate;Grade;Weight US;Weight EU;Note\n"
        "a;1.500,00;2;50%;A;0,25;0,5;x\n\n=b;2.000,00;10;0%;B;1;;\n",
        "Name\tEAD\tPD\tLGD\tRating\tw_specific\tw_US (%)\tw_EU (%)\n"
        "a\t$1500\t200bp\t.5\tA\t1/4\t25\t50\n=b\t2e3\t10%\t1\tB\t0\t100\t0\n",
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(saved, text):
    expected = tr.read_portfolio(saved(CLEAN)).to_frame()
    assert list(expected.loc["a"]) == [1500, 0.02, 0.5, "A", 0.25, 0.5]
    pd.testing.assert_frame_equal(tr.read_portfolio(saved(text, "utf-16")).to_frame(), expected)


def test_a_workbook(saved, tmp_path):
    frame = tr.read_portfolio(saved(CLEAN.replace("=", ""))).to_frame()
    frame.to_excel(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(tr.read_portfolio(tmp_path / "book.xlsx").to_frame(), frame)


def test_weights_without_a_prefix(saved):
    path = saved("ead,pd,A,B\n1,0.1,0.333333333333334,0.666666666666667\n2,0.1,1,0\n")
    assert tr.read_portfolio(path, sectors=["b"], columns={"lgd": None}).sectors == ("B",)
    with pytest.warns(tr.ToricRiskWarning, match="read as sector weights"):
        assert list(tr.read_portfolio(path).specific) == [0, 0]
    with pytest.warns(tr.ToricRiskWarning, match="If 'A'.* holds it"):
        assert tr.read_portfolio(saved("ead,pd,A,B\n1,0.1,0.3,0.2\n2,0.1,1,0\n")).sectors == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ead,pd,Our LGD guess\n1,0.1,0.4\n", "every LGD is 1"),
        ("ead,PD (%),sd\n1,1,0.5\n", "row 2, column 'sd' is 0.5.*percent"),
        ("ead,pd,sector\n1,0.1,a\n1,0.1,\n", "row 3, column 'sector' is empty"),
    ],
)
def test_doubtful_files_get_a_warning(saved, text, message):
    with pytest.warns(tr.ToricRiskWarning, match=message):
        tr.read_portfolio(saved(text))


def test_a_wholly_specific_book_gets_no_sector(saved):
    assert tr.CreditRiskPlus(tr.read_portfolio(saved("ead,pd,sd,w_specific\n1,0.1,0.05,1\n"))).variance == {}


def test_sector_names_and_ratings_alone(saved):
    book = tr.read_portfolio(saved("exposure,rating,industry\n1,A,Oil\n2,B,specific\n"))
    assert (book.pd, book.sectors, list(book.specific)) == (None, ("Oil",), [0, Fraction(1)])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2000", "-2000", "row 3, column 'exposure' is -2000"),
        ("0.1,", "2,", "row 3, column 'pd' is 2, outside.*percent"),
        ("0.1,", ",", "row 3, column 'pd' is empty"),
        ("1,0\n", "1,0.1\n", "row 3: the weights sum to 1.1"),
        ("w_EU", "w_specific", "row 2: the weights sum to 0.75"),
        ("w_EU", "weight US", "name one sector"),
        ("pd,lgd,rating", "x,lgd,y", "no column for pd or rating"),
    ],
)
def test_bad_rows(saved, old, new, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_portfolio(saved(CLEAN.replace(old, new)))


def test_the_command_agrees_with_the_library(saved, command, tmp_path):
    path, table, picture = saved(CLEAN), tmp_path / "parts.csv", tmp_path / "tail.png"
    result = command(
        *("creditrisk", path, "--variance", "0.5", "--variance", "w_eu=2", "--unit", 500, "--level", "99%"),
        *("--digits", 25, "--json", "--contributions", table, "--plot", picture),
    )
    plus = tr.CreditRiskPlus(tr.read_portfolio(path), {"US": 0.5, "EU": 2}, unit=500)
    document, parts = json.loads(result.out), pd.read_csv(table, dtype=str)
    assert document["expected_shortfall"] == {"0.99": str(plus.losses(precision=25).expected_shortfall(0.99))}
    assert document["probability_above_exposure"] == str(plus.probability_above_exposure(precision=25))
    assert document["banding"]["losses_rounded"] == "1"
    assert list(parts["name"]) == ["a", "'=b"]
    assert list(parts["std"]) == list(map(str, plus.contributions("std", precision=25)))
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_command_reconciles_with_1997(shared, command, tmp_path):
    path, table = shared("data/csfb_example_1A.csv"), tmp_path / "parts.xlsx"
    result = command("creditrisk", path, "--spreadsheet-1997", "--contributions", table)
    assert "55,311,503" in result.out
    assert round(pd.read_excel(table, engine="calamine")["percentile 0.99"][0]) == 228_711


def test_a_chance_out_of_sight_is_only_bounded(saved, command):
    document = json.loads(command("creditrisk", saved("exposure,pd\n" + "1,0.01\n" * 50), "--json").out)
    truth = tr.CreditRiskPlus(tr.Portfolio([1] * 50, 0.01)).probability_above_exposure()
    assert document["probability_above_exposure"] is None
    assert truth <= float(document["probability_above_exposure_at_most"]) <= 1e-30
    assert "Mean" in command("creditrisk", saved("exposure,pd\n0,0\n")).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Sector 'US' has no variance, but 'a' ("),
        (["--variance", "US=1"], "book.csv, row 2)"),
        (["--variance", "1", "--unit", "1e-6"], "Use unit="),
        (["--variance", "x"], "not a number"),
        (["--variance", "1", "--variance", "2"], "twice"),
        (["--spreadsheet-1997", "--unit", "5"], "sets the unit"),
        (["--contributions", "BOOK"], "the book itself"),
    ],
)
def test_the_command_refuses_bad_input(saved, command, arguments, message):
    path = saved(CLEAN)
    result = command("creditrisk", path, *(path if item == "BOOK" else item for item in arguments))
    assert (result.status, result.out, path.read_text()) == (2, "", CLEAN)
    assert message in result.err


def test_a_bare_variance_does_not_hide_a_misspelt_sector(saved, command):
    path = saved("exposure,pd,sector\n1,0.1,Japan\n2,0.1,US\n")
    result = command("creditrisk", path, "--variance", "Jpan=2", "--variance", "0.25")
    assert (result.status, result.out) == (2, "")
    assert "'Jpan'" in result.err
