import pytest
from toricrisk.papers import ghorbanloo

import toricrisk as tr


@pytest.mark.slow
def test_no_claim_fails_and_the_errata_are_those_known():
    report = tr.verify(ghorbanloo.claims())
    assert [finding for finding in report if finding.verdict == "failed"] == []
    assert [finding.kind for finding in report if finding.kind] == ["remark", "remark", "doubtful text"]
