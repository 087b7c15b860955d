"""Kinds of finding, the evidence for an agreement, and comparing as a reader would."""

import pytest
import sympy
from sympy import Eq, O, Rational, exp

import toricrisk as tr
from toricrisk.cli.commands.verify import _load, bundled_papers

x, y, p = sympy.symbols("x y p")
n, k = sympy.symbols("n k", integer=True, positive=True)


def judged(printed, computed, **notes):
    return tr.verify([tr.Claim("c", printed, lambda precision: computed, **notes)]).findings[0]


@pytest.mark.parametrize(
    ("printed", "computed", "evidence"),
    [
        ("0.72", Rational(18, 25), "proved"),
        ("0.72", tr.Estimate(0.73, 0.01), "statistical"),
        ("1/3", 1 / 3, "sampled"),
        (True, True, "sampled"),
        (x**2 - 1, (x - 1) * (x + 1), "proved"),
        (sympy.sin(2 * x), 2 * sympy.sin(x) * sympy.cos(x), "sampled"),
        (sympy.sqrt(x**2), sympy.Symbol("x", positive=True), "proved"),
        (x + 1, y + 1, None),
        (0, sympy.binomial(n, k + 9), None),
        (0, sympy.binomial(n, 3 * k + 500), None),
        (sympy.binomial(n, k) + sympy.binomial(n, k - 1), sympy.binomial(n + 1, k), "sampled"),
        (1 + x + x**2 / 2 + O(x**3), exp(x), "proved"),
        (1 + x + x**2 / 3 + O(x**3), exp(x), None),
        (1 + x + O(x**3), exp(x), None),
        (1 + x + O(x**2), exp(x).series(x, 0, 5), "proved"),
        (1 + x + O(x**3), 1 + x + O(x**2), None),
        (1 + x, exp(x).series(x, 0, 2), "proved"),
        (1 - 1 / x + O(x**-2, (x, sympy.oo)), x / (x + 1), "proved"),
        (Eq(2 * x, 6 * y), Eq(3 * y, x), "proved"),
        (Eq(x**2 - (1 + y / p) * x, -y / p), Eq(p * x**2 - (p + y) * x + y, 0), "proved"),
        (Eq(p * x, p * y), Eq(x, y), "proved"),
        (Eq(x * (x - 1), 0), Eq(x, 1), None),
        (Eq(x * y, 0), Eq(x + y, 0), None),
        (Eq(x, 2 * y), Eq(x, 3 * y), None),
        (Eq(x, 1), Eq(y, 1), None),
        (Eq(x * y, 0), Eq(x, 0), None),
        (Eq(x * (y - 1), 0), Eq(p * (y - 1), 0), None),
        (Eq((x**2 - 1) / (x - 1), 0), Eq(x**2, 1), None),
        ("-0.00", 0.009, None),
        (Eq(x, 0), Eq(y, 0), None),
        (Eq(3 * sympy.sin(2 * x), 3 * y), Eq(2 * sympy.sin(x) * sympy.cos(x), y), "sampled"),
    ],
    ids=str,
)
def test_agreement_and_its_evidence(printed, computed, evidence):
    finding = judged(printed, computed)
    assert (finding.verdict, finding.evidence) == ("confirmed" if evidence else "failed", evidence)


@pytest.mark.parametrize(
    ("printed", "computed", "tolerance", "agrees"),
    [
        ("250", 252.4, "1%", True),
        ("250", 252.6, "1%", False),
        ("0.6", 0.64, "0.01", False),
        ("1/3", 0.3, 0.04, True),
        (x, 1.001 * x, "0.2%", True),
        (x, 1.003 * x, "0.2%", False),
    ],
)
def test_a_tolerance(printed, computed, tolerance, agrees):
    assert judged(printed, computed, tolerance=tolerance).verdict == ("confirmed" if agrees else "failed")


def test_the_difference_is_shown():
    assert [judged(*pair).difference for pair in [("1.53", 0.72), (x, 3 * x), (True, False)]] == [
        -0.81,
        2 * x,
        None,
    ]


@pytest.mark.parametrize(
    ("kind", "verdict"),
    [(None, "erratum"), ("misprint", "erratum"), ("doubtful text", "unverifiable"), ("remark", "derived")],
)
def test_only_errors_and_misprints_are_errata(kind, verdict):
    notes = {"correction": "0.72", "reason": "A slip.", "kind": kind}
    finding = judged("1.53", 0.72, **notes)
    assert (finding.verdict, finding.kind) == (verdict, kind or "error")
    assert (judged("0.72", 0.72, **notes).kind, judged("1.53", 9.0, **notes).verdict) == (None, "failed")


def test_an_exact_integral_is_enclosed_and_not_solved(monkeypatch):
    value = tr.Merton("1/5", "0.3").binomial_mixture(1, 1)
    monkeypatch.setattr(sympy.Integral, "_eval_integral", None)
    assert value.has(sympy.Integral)
    assert [judged(printed, value).verdict for printed in ("1/5", "1/6")] == ["confirmed", "failed"]


@pytest.mark.parametrize("paper", bundled_papers())
def test_each_bundled_finding_has_a_kind_a_ground_and_a_cause_of_its_own(paper):
    findings = [claim for claim in _load(paper) if claim.kind or claim.correction is not None]
    assert all(claim.kind and claim.rests_on for claim in findings)
    assert len({claim.reason for claim in findings}) == len(findings)
    # Of these we hold one table each, and it is right.
    assert bool(findings) != (paper in ("basel", "buergisser", "glasserman_li", "hull_white", "pykhtin"))
