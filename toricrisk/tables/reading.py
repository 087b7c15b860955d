"""The account of what was read from a table."""

import html
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from toricrisk.errors import listed, shown

ABOVE_HEADER = "above the header"


@dataclass(frozen=True, repr=False)
class Reading:
    """What became of every row and column of a table. Print it for a summary.

    Attributes
    ----------
    source : str
        The name of the file, or "The table".
    columns : dict
        The heading that served each role. A role of several columns, such as weights, has a list.
    unused : tuple
        The headings of the other columns. One without a heading is called like "column 7".
    rows : sequence of int
        The rows that were read: numbered as an editor shows them, or from 0 in a DataFrame.
    skipped : dict
        Why each other row that is not empty was left out.
    assumed : tuple of str
        What stands in for a column that the table lacks.
    offers : dict
        For an unused column, the role that `columns=` could give it.
    """

    source: str
    columns: Mapping[str, Any]
    unused: tuple[Hashable, ...]
    rows: Sequence[int]
    skipped: Mapping[int, str] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()
    offers: Mapping[Hashable, str] = field(default_factory=dict)

    @property
    def left_out(self) -> str:
        """The columns and rows that were not used, in words."""
        left = [f"columns {listed(self.unused, 24)}"] * bool(self.unused)
        for why in dict.fromkeys(self.skipped.values()):
            rows = [row for row, reason in self.skipped.items() if reason == why]
            left.append(f"row{'s' * (len(rows) > 1)} {listed(rows)} ({why})")
        return "; ".join(left) or "nothing"

    def __repr__(self) -> str:
        roles = "; ".join(
            f"{role} = {listed(heading) if isinstance(heading, list) else shown(heading)}"
            for role, heading in self.columns.items()
        )
        offers = ", ".join(f"--column {role}={heading}" for heading, role in self.offers.items())
        offers = f" To use more, pass columns= ({offers})." * bool(offers)
        assumed = f" Assumed: {'; '.join(self.assumed)}." * bool(self.assumed)
        return (
            f"{self.source}: read {len(self.rows):,} row{'s' * (len(self.rows) != 1)}: {roles}.{assumed}\n"
            f"Not used: {self.left_out}.{offers}"
        )

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(line)}</p>" for line in repr(self).splitlines())
