import pytest
from toricrisk.papers import ghorbanloo

import toricrisk as tr


@pytest.mark.slow
def test_no_claim_fails_and_the_errata_are_those_known():
    report = tr.verify(ghorbanloo.claims())
    assert [finding for finding in report if finding.verdict == "failed"] == []
    assert [finding.claim for finding in report if finding.verdict == "erratum"] == [
        "Introduction, the density of Student's t",
        "Section 1.3.2, the two forms of expected shortfall agree",
        "Section 1.3.2, the lower limit of the integral",
    ]
