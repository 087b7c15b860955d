import json

import pandas as pd
import pytest
import sympy

import toricrisk as tr

x, y = sympy.symbols("x y", positive=True)


def verdict(printed, value, **details):
    (finding,) = tr.verify([tr.Claim("here", printed, lambda precision: value, **details)])
    return finding.verdict


@pytest.mark.parametrize(
    ("printed", "value", "expected"),
    [
        ("0.667", sympy.Rational(2, 3), "confirmed"),
        ("0.666", sympy.Rational(2, 3), "confirmed"),
        ("-0.666", sympy.Rational(-2, 3), "confirmed"),
        ("0.668", sympy.Rational(2, 3), "failed"),
        ("0.6670", sympy.Rational(2, 3), "failed"),
        ("0.334", sympy.Rational(1, 3), "failed"),
        ("0.5", sympy.Float("0.6", 30), "failed"),
        ("66.7%", 2 / 3, "confirmed"),
        ("1.2e-20", 1.249e-20, "confirmed"),
        ("10", 11, "failed"),
        (10, sympy.Rational(101, 10), "failed"),
        ("2/3", sympy.Float("0.666666666666666666666666666667", 30), "confirmed"),
        ("2/3", sympy.Float("0.666666666666666666666", 30), "failed"),
        ((x**2 - y**2) / (x - y), x + y, "confirmed"),
        (sympy.exp(x) * sympy.sqrt(y), sympy.exp(x + sympy.log(y) / 2), "confirmed"),
        (sympy.exp(-x), sympy.exp(x), "failed"),
        (sympy.Eq(x, y), sympy.Eq(y - x, 0), "confirmed"),
        (sympy.eye(2), [[1, 0], [0, 1]], "confirmed"),
        (sympy.eye(2), [[1, 0], [1, 1]], "failed"),
        (True, False, "failed"),
        (True, 1, "failed"),
        (None, 3, "derived"),
        ("1", float("nan"), "failed"),
        ("1.00", tr.Estimate(1.2, 0.1), "confirmed"),
        ("1.00", tr.Estimate(1.2, 0.01), "failed"),
    ],
)
def test_verdicts_are_computed(printed, value, expected):
    assert verdict(printed, value) == expected


def test_an_erratum_must_agree_with_its_correction():
    assert verdict("1.53", 0.72, correction="0.72", reason="A slip.") == "erratum"
    assert verdict("1.53", 0.8, correction="0.72", reason="A slip.") == "failed"
    assert verdict("1.53", 1.53, correction="0.72", reason="A slip.") == "confirmed"
    assert verdict("1.53", 1.5, standard_error="0.02") == "confirmed"


def test_a_broken_computation_fails_alone():
    report = tr.verify(
        [tr.Claim("a", "1", lambda precision: 1 / 0), tr.Claim("b", "1", reason="The data are secret.")]
    )
    assert report.to_frame()["verdict"].tolist() == ["failed", "unverifiable"]
    assert "ZeroDivisionError" in report.findings[0].reason
    assert not report.passed


def test_a_table_makes_a_claim_of_each_filled_cell():
    printed = pd.DataFrame({2: ["0.5", None], 3: ["0.33", "0.76"]}, index=[1, 2])
    claims = tr.Claim.table(
        "Table 1",
        printed,
        lambda key, precision: sympy.Rational(*key),
        corrections={(2, 3): "0.67"},
        reason="Swapped.",
    )
    found = {finding.claim: finding.verdict for finding in tr.verify(claims)}
    assert found == {"Table 1, 1, 2": "confirmed", "Table 1, 1, 3": "confirmed", "Table 1, 2, 3": "erratum"}


def test_the_precision_rises_to_the_print():
    printed = str(sympy.pi.evalf(60))
    assert tr.verify(
        [tr.Claim("pi", printed, lambda precision: sympy.pi.evalf(precision))], precision=10
    ).passed


@pytest.mark.parametrize(
    "arguments", [{"printed": 0.5}, {"printed": "__import__('os')"}, {"computed": None}, {"correction": "2"}]
)
def test_a_claim_that_could_not_be_judged_is_refused(arguments):
    with pytest.raises(tr.InputError):
        tr.Claim("here", **{"printed": "1", "computed": lambda precision: 1, **arguments})


def test_the_command_runs_a_users_file(command, tmp_path):
    paper = tmp_path / "mine.py"
    paper.write_text(
        "import toricrisk as tr\nprint('hello')\nclaims = [tr.Claim('[b]Eq. 1', '0.4', lambda p: 0.5)]\n"
    )
    result = command("verify", paper, "--json")
    assert result.status == 1
    (finding,) = json.loads(result.out)
    expected = {
        "paper": "mine",
        "claim": "[b]Eq. 1",
        "verdict": "failed",
        "printed": "0.4",
        "computed": "0.5",
    }
    assert finding.items() >= expected.items()
    assert "[b]Eq. 1" in command("verify", paper).out
    paper.write_text("claims = [\nundefined]")
    broken = command("verify", paper)
    assert (broken.status, broken.err) == (
        2,
        f"Error: {paper}, line 2: NameError: name 'undefined' is not defined\n",
    )
    assert "Python code" in command("verify", "--help").out


t, n = sympy.Symbol("t"), sympy.Symbol("n", integer=True)


@pytest.mark.parametrize(
    ("printed", "value", "expected"),
    [
        (sympy.Abs(t), t, "failed"),
        (sympy.Abs(n), n, "failed"),
        (sympy.Min(x, 1), x, "failed"),
        (sympy.Min(n, 10), n, "failed"),
        (sympy.floor(x), 0, "failed"),
        (sympy.Piecewise((x, x < 2), (2, True)), x, "failed"),
        (0, sympy.Max(x - 100, 0), "failed"),
        (sympy.Max(x - y, 0), x - sympy.Min(x, y), "confirmed"),
        (sympy.Max(sympy.sqrt(t), 1), sympy.sqrt(sympy.Max(t, 1)), "confirmed"),
        (0, sympy.sin(x) ** 2 + sympy.cos(x) ** 2 - 1, "confirmed"),
        (0, sympy.sqrt(2 + sympy.sqrt(3)) - (sympy.sqrt(6) + sympy.sqrt(2)) / 2, "confirmed"),
        (0, sympy.exp(-500 - x), "failed"),
        (0, sympy.pi - sympy.Rational(str(sympy.pi.evalf(70))), "failed"),
        (1234567890123, 1234567890124.0, "failed"),
        (1234567890123, 1234567890123.0, "confirmed"),
        (None, sympy.nan, "failed"),
    ],
)
def test_pieces_zeros_and_counts(printed, value, expected):
    assert verdict(printed, value) == expected


def test_no_entry_of_a_table_is_dropped():
    for table in (pd.Series(["9", "1"], index=["a", "a"]), pd.DataFrame([["9", "1"]], columns=["a", "a"])):
        with pytest.raises(tr.InputError, match="two entries"):
            tr.Claim.table("T", table, lambda key, precision: 1)


def test_standard_errors_may_be_a_table_too():
    printed, errors = pd.DataFrame([["1.2", "1.2"]]), pd.DataFrame([["0.1", None]])
    claims = tr.Claim.table("T", printed, lambda key, precision: 1, standard_errors=errors)
    assert [finding.verdict for finding in tr.verify(claims)] == ["confirmed", "failed"]
    assert len(tr.Claim.table("T", pd.Series(["1", None, ""]), lambda key, precision: 1)) == 1


def test_a_file_may_print_and_import_but_not_pass_by_exiting(command, tmp_path):
    paper = tmp_path / "paper.py"
    (tmp_path / "beside_the_paper.py").write_text("large = 10**5000")
    paper.write_text(
        "import sys, beside_the_paper, toricrisk as tr\n"
        "claims = [tr.Claim('a', None, lambda p: print('working') or beside_the_paper.large),\n"
        "          tr.Claim('b', '1', lambda p: sys.exit(0))]"
    )
    result = command("verify", paper, "--json")
    first, second = json.loads(result.out)
    assert (result.status, first["computed"], second["verdict"]) == (1, "1" + "0" * 5000, "failed")
    paper.write_text("raise SystemExit(0)")
    assert command("verify", paper).status == 2
