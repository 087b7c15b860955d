"""The claims of Fantazzini's section 1."""

from toricrisk.papers import fantazzini_creditrisk as paper

import toricrisk as tr


def test_no_claim_fails_and_the_errata_are_the_known_ones():
    report = tr.verify(paper.claims())
    assert report.passed
    errata = {finding.claim for finding in report if finding.verdict == "erratum"}
    assert errata == {"Eq. (5)", "Eq. before (15), the mean", *paper.CHANGES_A_RESULT}
