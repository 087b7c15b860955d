from toricrisk.papers import bogdanov

import toricrisk as tr

ERRATA = {
    "Text: any PDs and correlations can be matched",
    "Theorem 1: (5) and (6) are sufficient",
    "Remark 1: multilinear binomials in all 16 variables of K4",
    "Example 1, f(2) in the mean and the variance",
    "Example 1, variance",
    "Example 2, a hypersurface: codimension",
    "Example 2, independent rows",
    "Example 2, the two further binomials and their logarithms",
}


def test_no_claim_fails_and_the_errata_are_those_expected():
    for precision in (30, "float64"):
        report = tr.verify(bogdanov.claims(), precision=precision)
        assert [finding for finding in report if finding.verdict == "failed"] == []
        assert {finding.claim for finding in report if finding.verdict == "erratum"} == ERRATA
    computed = {finding.claim: finding.computed for finding in report}
    assert computed["Example 2, generators that a law on the hypersurface can break"] == 40
    assert computed["Example 2, ML degree (counted numerically)"] == 43
