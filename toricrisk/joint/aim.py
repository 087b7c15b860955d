"""What a user asks of a simulation: the tail to aim at, and how long to run."""

from dataclasses import dataclass
from fractions import Fraction

from toricrisk.arithmetic import Number, between, choice, rational
from toricrisk.distribution.grid import is_percentage
from toricrisk.distribution.law import exact_level, level_label
from toricrisk.distribution.montecarlo import FEWEST_EFFECTIVE, sample_count
from toricrisk.distribution.simulated import SimulatedDistribution
from toricrisk.errors import InputError, PrecisionError
from toricrisk.portfolio import Portfolio

METHODS = ("plain", "importance")
USUAL_SAMPLES = 100_000
USUAL_LEVEL = Fraction(999, 1000)

_FEWEST_WEIGHTED = 200  # fewer may hold none from the body of the law


@dataclass(frozen=True)
class Aim:
    """The shortfall at a `level`, or the probability of a loss `above` an amount; or the usual levels."""

    level: Fraction | None = None
    above: Fraction | None = None

    def __bool__(self) -> bool:
        return self != Aim()

    def __str__(self) -> str:
        if self.above is not None:
            return f"the probability of a loss above {float(self.above):.10g}"
        return f"the shortfall at {level_label(self.level)}" if self.level else "the mean"

    def is_met(self, relative_error: float, law: SimulatedDistribution) -> bool:
        """Say whether the figure has this error, on enough samples to judge that by."""
        try:
            if self.above is not None:
                start: Number = self.above
            else:
                start = law.value_at_risk(self.level).value if self.level else 0
            found = law.sf(start) if self.above is not None else law.expected_shortfall(self.level)
        except PrecisionError:
            return False
        if not found.standard_error:
            return True
        is_judged = law.effective_samples(start) >= FEWEST_EFFECTIVE
        return bool(is_judged and found.standard_error <= relative_error * found.value)


@dataclass(frozen=True)
class Request:
    """Without a `relative_error`, the `samples` are all drawn; with one, at most those."""

    samples: int
    aim: Aim = Aim()
    relative_error: float | None = None
    method: str | None = None

    @classmethod
    def of(
        cls,
        book: Portfolio,
        samples: Number,
        level: Number,
        above: Number,
        relative_error: Number,
        method: object,
    ) -> "Request":
        if level is not None and above is not None:
            raise InputError("Both level and above are given. Aim the samples with one of them.")
        if level is None and above is None and relative_error is not None:
            level = USUAL_LEVEL
        if above is not None:
            book.exposure.require_numbers()
            above = rational(above, "above") * (sum(book.exposure) if is_percentage(above) else 1)
            between(above, "above", 0, 10**300)
        if samples is None:
            most = max(min(10**8, 10**10 // max(len(book), 1)), USUAL_SAMPLES)
            samples = USUAL_SAMPLES if relative_error is None else most
        if (count := sample_count(samples)) < _FEWEST_WEIGHTED and method in (None, "importance"):
            if method is not None:
                raise InputError(f"samples is {count}, but importance sampling needs {_FEWEST_WEIGHTED}.")
            method = "plain"
        return cls(
            count,
            Aim(None if level is None else exact_level(level, "[)"), above),
            None
            if relative_error is None
            else float(between(relative_error, "relative_error", 0, 1, ends="()")),
            None if method is None else choice(method, "method", METHODS),
        )
