"""`verify`: run claims, and give each a verdict."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import Precision, exact, resolve_precision
from toricrisk.distribution import Estimate
from toricrisk.errors import InputError, shown
from toricrisk.progress import track
from toricrisk.verification.agreement import Allowance, agreement, difference, printed_digits
from toricrisk.verification.claim import Claim

if TYPE_CHECKING:
    import pandas as pd

VERDICTS = ("confirmed", "erratum", "derived", "unverifiable", "failed")
_WHEN_CORRECTED = {"doubtful text": "unverifiable", "remark": "derived"}


@dataclass(frozen=True)
class Finding:
    """The verdict on one claim, with the values that led to it.

    Attributes
    ----------
    paper, claim, verdict, printed, computed, correction, reason
    kind, rests_on, checks
        As in the `Claim`. A correction that was not needed leaves no kind.
    evidence : "proved", "sampled", "statistical" or None
        What the agreement with the print, or with its correction, amounts to.
    difference
        The computed value less the printed one.
    """

    paper: str | None
    claim: str
    verdict: str
    printed: Any
    computed: Any
    correction: Any
    reason: str | None
    kind: str | None = None
    rests_on: str | None = None
    evidence: str | None = None
    checks: str | None = None
    difference: Any = None


@dataclass(frozen=True)
class Report:
    """The findings of `verify`, in the order of the claims."""

    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        """Whether no claim failed."""
        return all(finding.verdict != "failed" for finding in self.findings)

    def counts(self) -> dict[str, int]:
        """Return the number of claims with each verdict."""
        tally = Counter(finding.verdict for finding in self.findings)
        return {verdict: tally[verdict] for verdict in VERDICTS}

    def to_frame(self) -> "pd.DataFrame":
        """Return one row a claim."""
        import pandas as pd

        columns = list(Finding.__dataclass_fields__)
        cells = np.empty((len(self.findings), len(columns)), dtype=object)
        for row, finding in enumerate(self.findings):
            for column, name in enumerate(columns):  # one by one, or a matrix would be unpacked
                cells[row, column] = getattr(finding, name)
        return pd.DataFrame(cells, columns=columns, dtype=object)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.findings)

    def __len__(self) -> int:
        return len(self.findings)

    def __repr__(self) -> str:
        tally = ", ".join(f"{count} {verdict}" for verdict, count in self.counts().items() if count)
        return f"<Report: {tally or 'no claims'}>"

    def _repr_html_(self) -> str:
        texts = self.to_frame().map(lambda value: "" if value is None else str(value))
        return str(texts.to_html(index=False, escape=True))


def verify(claims: Iterable[Any], *, precision: Precision = 30) -> Report:
    """Run claims (or lists of them, as `Claim.table` makes), and report a verdict on each.

    The verdict is ``confirmed`` if the computation agrees with the print, ``erratum`` if it agrees with
    the stated correction instead, ``derived`` if nothing is printed, ``unverifiable`` if there is no
    computation, and otherwise ``failed``. A correction of doubtful text gives ``unverifiable``, and one that
    is a remark ``derived``. A number of digits is raised for a figure printed with more.

    Examples
    --------
    >>> import sympy
    >>> verify([Claim("Pi", printed="3.1415", computed=lambda precision: sympy.pi)])
    <Report: 1 confirmed>
    """
    checked = resolve_precision(precision)
    return Report(tuple(_judge(claim, checked) for claim in track(list(flatten(claims)), "Checking claims")))


def flatten(claims: Any) -> Iterator[Claim]:
    """Yield the claims of nested lists."""
    if isinstance(claims, Claim):
        yield claims
    elif isinstance(claims, Iterable) and not isinstance(claims, str | bytes):
        for item in claims:
            yield from flatten(item)
    else:
        raise InputError(f"Expected a Claim or a list of them, but got {shown(claims)}.")


def _judge(claim: Claim, precision: Precision) -> Finding:
    def finding(
        verdict: str, value: Any = None, reason: str | None = None, evidence: str | None = None
    ) -> Finding:
        found = Finding(
            claim.paper, claim.name, verdict, claim.printed, value, None, reason, rests_on=claim.rests_on
        )
        if verdict != "confirmed" or claim.correction is None:
            kind = claim.kind or (None if claim.correction is None else "error")
            found = replace(found, correction=claim.correction, kind=None if verdict == "failed" else kind)
        if claim.printed is None or value is None:
            return found
        gap = difference(claim.printed, value)
        if verdict == "confirmed" and getattr(gap, "free_symbols", None) and claim.tolerance is None:
            gap = gap * 0
        return replace(
            found, evidence=evidence and (claim.evidence or evidence), checks=claim.checks, difference=gap
        )

    if claim.computed is None:
        return finding("unverifiable", reason=claim.reason)
    if isinstance(precision, int):
        precision = max(precision, printed_digits(claim.printed) + 10, printed_digits(claim.correction) + 10)
    error, sigmas = float(exact(claim.standard_error or 0, "")), float(exact(claim.sigmas, ""))
    allowance, value = Allowance(error, sigmas, claim.tolerance), None
    try:
        value = claim.computed(precision)
        is_nan = isinstance(value, float | np.floating | Estimate) and np.isnan(float(value))
        if value is None or is_nan or value is sympy.nan or value is sympy.zoo:
            return finding("failed", value, "The computation gave no value.")
        if claim.printed is None:
            return finding("derived", value, claim.reason)
        if evidence := agreement(claim.printed, value, allowance):
            return finding(
                "confirmed", value, None if claim.correction is not None else claim.reason, evidence
            )
        exactly = replace(allowance, standard_error=0.0)
        if claim.correction is not None and (evidence := agreement(claim.correction, value, exactly)):
            return finding(_WHEN_CORRECTED.get(claim.kind or "", "erratum"), value, claim.reason, evidence)
    except (Exception, SystemExit) as failure:  # one broken claim must not hide the verdicts on the rest
        return finding("failed", value, f"{type(failure).__name__}: {failure}")
    also = "" if claim.correction is None else ", and from the correction"
    return finding("failed", value, f"The computed value differs from the printed one{also}.")
