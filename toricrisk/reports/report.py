"""A report, apart from how it is written out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from toricrisk.arithmetic import Value
from toricrisk.distribution import Estimate
from toricrisk.figures import figure_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style = Literal["amount", "exposure", "share"]
WHOLE_FROM = 1_000_000
"""In a table with an amount this large, no amount shows a fraction of the currency."""


class Figure(NamedTuple):
    """A computed value, an `Estimate`, or None if there is none."""

    value: Value
    style: Style = "amount"

    @property
    def is_blank(self) -> bool:
        return self.value is None or (isinstance(self.value, float) and math.isnan(self.value))

    def text(self, is_whole: bool) -> str:
        value = self.value
        if self.is_blank:
            return ""
        if self.style == "share" and isinstance(value, Estimate):
            return f"{Estimate(100 * value.value, 100 * value.standard_error)}%"
        if self.style == "share":
            return f"{value:.2%}" if float(value) == 0 or abs(value) >= 1e-3 else f"{100 * float(value):.2g}%"
        # An exposure is a sum of inputs, so all its digits hold.
        if is_whole and isinstance(value, float) and abs(value) < (1e14 if self.style == "exposure" else 1e8):
            return f"{round(value):,}"
        return figure_text(value)


Cell = str | Figure


@dataclass(frozen=True)
class Section:
    """A table whose first column names its rows. A page or a terminal shows only the first `shown` of them."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    shown: int | None = None

    @property
    def is_whole(self) -> bool:
        cells = (cell for row in self.rows for cell in row if isinstance(cell, Figure) and not cell.is_blank)
        return any(cell.style != "share" and abs(float(cell.value)) >= WHOLE_FROM for cell in cells)

    @property
    def caption(self) -> str:
        is_cut = self.shown is not None and len(self.rows) > self.shown
        return f"{self.title} (the first {self.shown} of {len(self.rows):,})" if is_cut else self.title

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold figures."""
        return [any(isinstance(cell, Figure) for cell in column) for column in zip(*self.rows, strict=True)]

    def texts(self) -> list[list[str]]:
        is_whole = self.is_whole
        return [
            [x if isinstance(x, str) else x.text(is_whole) for x in row] for row in self.rows[: self.shown]
        ]


@dataclass(frozen=True)
class RiskReport:
    """`results` lead, with the picture after the first. `background` says what they rest on."""

    title: str
    results: Sequence[Section]
    draw: Callable[["Axes"], object]
    warnings: Sequence[str]
    background: Sequence[Section]
    conventions: Sequence[str]
