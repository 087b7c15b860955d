"""The claims of section 2 of Fantazzini."""

from toricrisk.papers.fantazzini_portfolioview import claims

import toricrisk as tr


def test_no_claim_fails_and_the_errata_are_those_known():
    report = tr.verify(claims())
    assert report.passed
    assert report.counts()["erratum"] == 0
    assert all("panel" in f.claim or f.kind == "doubtful text" for f in report if f.verdict == "unverifiable")
    assert sum(finding.checks == "print" for finding in report) == 58 + 9
