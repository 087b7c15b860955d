"""`toricrisk risk`, and the reports. The book is made up."""

import csv
import io
import json
import re
import sys

import openpyxl
import pytest

import toricrisk as tr
from toricrisk.figures import figure_text

TEXT = """name,EAD,PD,LGD,sector,rating,Note
=1+1,8000000,2.3%,0.5,Energy,A,x
<b>Bolt</b>,5000000,10.3%,0.6,Retail,B,x
Cork,4000000,8.9%,0.25,Energy,B,x
Dyne,6500000,6.1%,0.4,Retail,B,x
"""
CASES = {
    "merton --asset-correlation 0.2 --asset-correlation Energy=0.3 --sector-correlation 0.4": lambda book: (
        tr.FactorModel(book, {"Energy": "0.3", "Retail": "0.2"}, sector_correlation="0.4")
    ),
    "t-copula --asset-correlation 0.2 --dof 7 --unit 500000": lambda book: tr.FactorModel(
        book, "0.2", dof=7, unit=500000
    ),
    "CreditRisk+ --variance 0.5": lambda book: tr.CreditRiskPlus(book, "0.5", rounding="split"),
    "toric --default-correlation 0.05 --between 0.02": lambda book: tr.ToricBook(
        book, "0.05", between="0.02"
    ),
}


@pytest.fixture
def book(tmp_path):
    (path := tmp_path / "book.csv").write_text(TEXT)
    return path


@pytest.mark.parametrize("case", CASES)
def test_every_model_gives_what_python_does(command, book, case):
    result = command(
        "risk", book, "--model", *case.split(), "--defaulted", "Cork", "--level", "99%", "--json"
    )
    found, model = json.loads(result.out), CASES[case](tr.read_portfolio(book))
    law, stressed = model.losses(), model.given(defaulted="Cork")
    assert float(found["capital"]["0.99"]) == pytest.approx(law.value_at_risk("0.99") - law.mean())
    assert float(found["stressed"]["mean"]) == pytest.approx(stressed.losses().mean())
    for by in ("obligor", "sector"):
        shares = stressed.contributions(level="0.99", by=by).drop("specific", errors="ignore").to_dict()
        assert {name: float(x) for name, x in found["contributions"][by].items()} == pytest.approx(shares)
    assert "Not used: columns 'Note'" in result.err


def test_the_three_reports_hold_the_same_figures_and_keep_text(command, book, tmp_path):
    paths = [tmp_path / f"report.{suffix}" for suffix in ("html", "xlsx", "csv")]
    reports = [x for path in paths for x in ("--report", path)]
    printed = command(
        "risk", book, "--model", "merton", "--asset-correlation", "0.2", "--by", "rating", *reports
    ).out
    shortfall = tr.FactorModel(tr.read_portfolio(book), "0.2").losses().expected_shortfall("0.999")
    page = paths[0].read_text()
    for text in (printed, page):
        assert all(x in text for x in (f"{shortfall:,.0f}", "23,500,000", "Capital, 0.999", "By rating"))
    assert "<b>" not in page
    assert "Note" in page
    sheets = openpyxl.load_workbook(paths[1])
    [cell] = (row[1] for row in sheets["Risk figures"] if row[0].value == "Expected shortfall, 0.999")
    assert (cell.value, cell.number_format) == (pytest.approx(shortfall), "#,##0")
    assert [row[0].data_type for row in sheets["Largest contributors"] if row[0].value == "=1+1"] == ["s"]
    rows = list(csv.DictReader(io.StringIO(paths[2].read_text(encoding="utf-8-sig"))))
    shares = {row["row"]: float(row["value"]) for row in rows if row["column"] == "Shortfall, 0.999"}
    assert shares["A"] + shares["B"] == pytest.approx(shortfall)
    assert shares["'=1+1"] == pytest.approx(shares["A"])


def test_a_simulation_has_errors_and_the_book_may_be_piped(command, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    arguments = "--model", "merton", "--asset-correlation", "0.2", "--samples", 20_000, "--factor", "99%"
    result = command("risk", "-", *arguments, "--json", "--report", tmp_path / "report.xlsx")
    found = json.loads(result.out)
    assert (float(found["mean"]), float(found["standard_errors"]["mean"])) == (648_600, 0)
    assert float(found["stressed"]["standard_errors"]["mean"]) > 0
    assert float(found["stressed"]["mean"]) > 3 * 648_600
    assert result.err.startswith("standard input: read 4 rows")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("vasicek", "give merton, t-copula"),
        ("merton --variance 1", "merton has no --variance"),
        ("t-copula --asset-correlation 0.2", "needs --dof"),
        ("toric", "needs --default-correlation"),
        ("merton --asset-correlation 0.2 --defaulted Nobody", "No obligor is called 'Nobody'"),
        ("merton --asset-correlation 0.2 --samples 1000 --digits 9", "gives no digits"),
        ("merton --asset-correlation 0.2 --report report.pdf", "no known ending"),
    ],
)
def test_bad_options(command, book, arguments, message):
    result = command("risk", book, "--model", *arguments.split())
    assert (result.status, result.out) == (2, "")
    assert re.search(message, result.err)


def test_compare_simulates_a_law_that_takes_too_long():
    book = tr.Portfolio([k % 97 + 1 for k in range(300)], [0.01 + k / 3000 for k in range(300)])
    result = tr.compare(book, "0.02", models=["toric", "merton"], samples=20_000, time_limit="1e-6")
    assert "time_limit" in result.refused["toric"]
    assert result.matched.loc["merton", "method"] == "20,000 samples"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (117940647.4028, "117,940,647"),
        (1234567.891, "1,234,567.9"),
        (17895795278.49, "17,895,795,300"),
        (0.0123456789, "0.012345679"),
    ],
)
def test_money_has_no_exponent(value, text):
    assert figure_text(value) == text
