"""`Claim`: something that a paper prints, beside the computation that checks it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from toricrisk.arithmetic import Number, choice, non_negative, positive
from toricrisk.arithmetic.base import require_number
from toricrisk.errors import InputError, shown
from toricrisk.verification.agreement import EVIDENCE, check_printed

ERRATA = ("error", "misprint")
KINDS = (*ERRATA, "doubtful text", "remark")


@dataclass(frozen=True)
class Claim:
    """A printed figure, formula or statement, and how to compute it. `verify` gives the verdict.

    Parameters
    ----------
    name : str
        The place in the paper.
    printed : str, int, bool, SymPy value or None
        What the paper prints. A figure is text, and its last digit sets the tolerance. An int, a
        ratio such as ``"1/3"`` or a SymPy expression, equation or matrix must agree exactly. True
        stands for a statement that the paper makes. None means that the paper prints no value.
    computed : callable or None
        Takes the precision, and returns the value. It may be an `Estimate`. None means that the
        claim cannot be checked, and needs a `reason`.
    correction : like `printed`, optional
        What should have been printed. Needs a `reason`.
    reason : str, optional
        Why the paper is wrong, or why the claim cannot be checked.
    standard_error : number, optional
        That of a printed figure which the paper simulated.
    sigmas : number
        How many standard errors (the printed and the computed one combined) still count as agreement.
    paper : str, optional
        The paper's name, for reports.
    tolerance : number, optional
        How far the value may be from the print, in place of the last digit. Text such as "1%" is relative.
    kind : "error", "misprint", "doubtful text" or "remark", optional
        What a correction or a reason points out. Only the first two are errata; a correction alone is an error.
    rests_on : str, optional
        The words or the figure in the paper on which the finding rests.
    checks : "result" or "print"
        Whether the computation reproduces a result, or only checks the print against itself.
    evidence : "proved", "sampled" or "statistical", optional
        What an agreement amounts to, where the comparison cannot tell, as for a statement.
    """

    name: str
    printed: Any = None
    computed: Callable[[Any], Any] | None = None
    _: KW_ONLY
    correction: Any = None
    reason: str | None = None
    standard_error: Number = None
    sigmas: Number = 3
    paper: str | None = None
    tolerance: Number = None
    kind: str | None = None
    rests_on: str | None = None
    checks: str = "result"
    evidence: str | None = None

    def __post_init__(self) -> None:
        place = f"Claim {shown(self.name)}"
        check_printed(self.printed, f"{place}: printed")
        check_printed(self.correction, f"{place}: correction")
        require_number(positive(self.sigmas, f"{place}: sigmas"))
        for name in ("standard_error", "tolerance"):
            if getattr(self, name) is not None:
                require_number(non_negative(getattr(self, name), f"{place}: {name}"))
        for name, options in {"kind": KINDS, "checks": ("result", "print"), "evidence": EVIDENCE}.items():
            if getattr(self, name) is not None or name == "checks":
                choice(getattr(self, name), f"{place}: {name}", options)
        if self.kind in ERRATA and self.correction is None:
            raise InputError(f"{place} is called {shown(self.kind)}, so it needs a `correction`.")
        if self.computed is not None and not callable(self.computed):
            raise InputError(f"{place}: computed must be a function, such as `lambda precision: ...`.")
        if self.computed is None and not self.reason:
            raise InputError(f"{place} has no computation. Give `computed`, or a `reason` why there is none.")
        if self.correction is not None and (self.printed is None or not self.reason):
            raise InputError(f"{place} has a correction, so it needs `printed` and a `reason`.")

    @classmethod
    def table(
        cls,
        name: str,
        printed: Any,
        computed: Callable[[Any, Any], Any],
        *,
        corrections: Mapping[Any, Any] | None = None,
        standard_errors: Mapping[Any, Number] | None = None,
        reason: str | None = None,
        sigmas: Number = 3,
        paper: str | None = None,
        tolerance: Number = None,
        kind: str | None = None,
        checks: str = "result",
    ) -> list["Claim"]:
        """Make one claim for each entry of a printed table.

        `printed` is a mapping or a Series from keys to entries, or a DataFrame, whose keys are
        (row, column) and whose blank cells are left out. `computed(key, precision)` gives one entry.
        `corrections` and `standard_errors` take the same forms, with the same keys. `reason` and `kind` are
        those of the corrections.
        """
        place = f"Table {shown(name)}"
        if not callable(computed):
            raise InputError(f"{place}: computed must be a function, such as `lambda key, precision: ...`.")
        entries = _entries(printed, f"{place}: printed")
        corrections = {} if corrections is None else _entries(corrections, f"{place}: corrections")
        standard_errors = (
            {} if standard_errors is None else _entries(standard_errors, f"{place}: standard_errors")
        )
        for key in [*corrections, *standard_errors]:
            if key not in entries:
                raise InputError(f"{place} has no entry {shown(key)}.")
        return [
            cls(
                f"{name}, {', '.join(map(str, key)) if isinstance(key, tuple) else key}",
                entry,
                partial(computed, key),
                correction=corrections.get(key),
                reason=reason if key in corrections else None,
                standard_error=standard_errors.get(key),
                sigmas=sigmas,
                paper=paper,
                tolerance=tolerance,
                kind=kind if key in corrections else None,
                checks=checks,
            )
            for key, entry in entries.items()
        ]


def _entries(table: Any, name: str) -> dict[Any, Any]:
    """Return a table's filled cells by key."""
    if hasattr(table, "columns"):
        rows = table.astype(object).iterrows()
        cells = [((row, column), cell) for row, line in rows for column, cell in line.dropna().items()]
    elif hasattr(table, "items"):
        cells = list((table.dropna() if hasattr(table, "dropna") else table).items())
    else:
        raise InputError(f"{name} must be a mapping, a Series or a DataFrame.")
    entries = {}
    for key, cell in cells:
        if isinstance(cell, str) and not cell.strip():
            continue
        if key in entries:
            raise InputError(
                f"{name} has two entries for {shown(key)}. Give each row and column its own label."
            )
        entries[key] = cell
    return entries
