"""A figure that is known only up to sampling error."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from toricrisk.arithmetic import Number, between
from toricrisk.figures import figure_text, grouped


@dataclass(frozen=True)
class Estimate:
    """A simulated or fitted figure, with its standard error."""

    value: float
    standard_error: float

    def confidence_interval(self, level: Number = "0.95") -> tuple[float, float]:
        """Return the normal-approximation interval that covers the true value with this probability."""
        outside = float(1 - between(level, "level", 0, 1, ends="()"))
        half_width = -NormalDist().inv_cdf(outside / 2) * self.standard_error
        return self.value - half_width, self.value + half_width

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        """A number's format, such as ``,.0f`` or ``.2%``, serves for the value and for the error."""
        if not spec or spec[-1] not in "eEfFgGn%,":
            return format(str(self), spec)
        return f"{self.value:{spec}} \N{PLUS-MINUS SIGN} {self.standard_error:{spec}}"

    def __str__(self) -> str:
        """Show the error to two digits, and the value down to the same place."""
        error = self.standard_error
        if not (0 < error < math.inf and math.isfinite(self.value)):
            return f"{figure_text(float(self.value)) or 'nan'} \N{PLUS-MINUS SIGN} {error:g}"
        place = math.floor(math.log10(error)) - 1
        if -8 <= place <= 10:
            return " \N{PLUS-MINUS SIGN} ".join(
                grouped(f"{round(x, -place):.{max(-place, 0)}f}") for x in (self.value, error)
            )
        digits = min(max(math.floor(math.log10(max(abs(self.value), error))) - place, 1), 15)
        return f"{self.value:.{digits}e} \N{PLUS-MINUS SIGN} {error:.1e}"
