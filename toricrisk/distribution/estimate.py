"""A figure that is known only up to sampling error."""

from dataclasses import dataclass
from statistics import NormalDist

from toricrisk.arithmetic import Number, between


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

    def __str__(self) -> str:
        return f"{self.value:.6g} \N{PLUS-MINUS SIGN} {self.standard_error:.2g}"
