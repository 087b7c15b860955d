from toricrisk.papers import novosyolov

import toricrisk as tr


def test_no_claim_fails_and_the_errata_are_those_expected():
    report = tr.verify(novosyolov.claims())
    assert [(finding.claim, finding.reason) for finding in report if finding.verdict == "failed"] == []
    errata = [finding.claim.split(",")[0] for finding in report if finding.verdict == "erratum"]
    assert errata == ["Example 2.2", "Example 2.3"]
    assert sum(f.claim.startswith(("Table 4", "Table 5")) and f.verdict == "confirmed" for f in report) == 55
