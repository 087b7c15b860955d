"""`Claim`: something that a paper prints, beside the computation that checks it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from toricrisk.arithmetic import Number, non_negative, positive
from toricrisk.arithmetic.base import require_number
from toricrisk.errors import InputError, shown
from toricrisk.verification.agreement import check_printed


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

    def __post_init__(self) -> None:
        place = f"Claim {shown(self.name)}"
        check_printed(self.printed, f"{place}: printed")
        check_printed(self.correction, f"{place}: correction")
        require_number(positive(self.sigmas, f"{place}: sigmas"))
        if self.standard_error is not None:
            require_number(non_negative(self.standard_error, f"{place}: standard_error"))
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
    ) -> list["Claim"]:
        """Make one claim for each entry of a printed table.

        `printed` is a mapping or a Series from keys to entries, or a DataFrame, whose keys are
        (row, column) and whose blank cells are left out. `computed(key, precision)` gives one entry.
        `corrections` and `standard_errors` take the same forms, with the same keys.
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
