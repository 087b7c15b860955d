"""The claims of Fantazzini's section 1."""

from toricrisk.papers import fantazzini_creditrisk as paper

import toricrisk as tr


def test_no_claim_fails_and_the_errata_are_the_known_ones():
    report = tr.verify(paper.claims())
    assert {finding.verdict for finding in report} == {"confirmed", "erratum"}
    assert {finding.claim for finding in report if finding.verdict == "erratum"} == {
        *("Eq. (5)", "Eq. before (15), the mean", "Eq. after (19), a mixture", "Eq. (22)"),
        *("Eq. (27), the degree of B", "Eq. (29)", "Eq. (47)", "FFT, step 5"),
        *("Section 1.6, mean", "Section 1.6, standard deviation"),
        *(f"Section 1.6, quantile, {level}" for level in paper.QUANTILES),
    }
