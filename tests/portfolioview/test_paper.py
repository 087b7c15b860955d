"""The claims of section 2 of Fantazzini."""

from toricrisk.papers.fantazzini_portfolioview import claims

import toricrisk as tr


def test_no_claim_fails_and_the_errata_are_those_known():
    report = tr.verify(claims())
    assert report.passed
    assert [finding.claim for finding in report if finding.verdict == "erratum"] == [
        "Section 2.4, entries of the covariance matrix",
        "Section 2.3, step 3, a row's sum once negative entries are 0 (made-up row, r = 5)",
        "Section 2.4, panel refit, macro2, upper end",
    ]
    assert all("panel" in finding.claim for finding in report if finding.verdict == "unverifiable")
