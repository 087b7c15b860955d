from toricrisk.papers import hisakado_mori

import toricrisk as tr


def test_no_claim_fails_and_the_notes_give_no_erratum():
    report = tr.verify(hisakado_mori.claims())
    assert report.passed
    assert {finding.kind for finding in report} == {None, "doubtful text", "remark"}
    assert report.counts()["erratum"] == 0
