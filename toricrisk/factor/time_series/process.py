"""The questions that every process of yearly default counts answers."""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    evaluate,
    exact,
    integer,
    positive,
    rational,
)
from toricrisk.distribution.continuous import without_float64
from toricrisk.distribution.law import as_array, elementwise
from toricrisk.distribution.montecarlo import Seed, batch_size_for, collect, sample_count
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.parameters import Parametrized
from toricrisk.factor.time_series.memory import count_or_symbol, evaluated, horizon_of

MAX_SIMULATED_PERIODS = 1_000_000
MAX_NEEDED_PERIODS = 10**30
_SEARCH_DIGITS = 45
MAX_INTENSITY = 1e18
"""NumPy draws no larger Poisson count."""


class CountProcess(Parametrized, ABC):
    """Counts of defaults, one for each period. `periods` may be an array, or a symbol for a formula."""

    @abstractmethod
    def _mean(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        """Return the mean of the total count."""

    @abstractmethod
    def _variance(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        """Return the variance of the total count."""

    @abstractmethod
    def _leading_variance(self, periods: sympy.Expr) -> sympy.Expr:
        """Return the leading term of that variance."""

    @abstractmethod
    def _impact(self, shock: sympy.Expr, periods: sympy.Expr, precision: Precision) -> Any:
        """Return the impact of a shock that is not 0."""

    @abstractmethod
    def _draw(self, periods: int, generator: np.random.Generator, size: int) -> np.ndarray:
        """Return `size` paths of counts."""

    def _each(self, kernel: Any, periods: Number, precision: Precision | None) -> Value:
        chosen = self._precision(precision, *as_array(periods).flat)

        def at(periods: Number) -> Value:
            length = count_or_symbol(periods, "periods")
            return evaluate(lambda K: kernel(K, length), chosen)

        return elementwise(at, periods)

    def mean(self, periods: Number = 1, *, precision: Precision | None = None) -> Any:
        """Return the mean of the total count over this many periods."""
        return self._each(self._mean, periods, precision)

    def var(self, periods: Number = 1, *, precision: Precision | None = None) -> Any:
        """Return V(T), the variance of the total count over this many periods."""
        return self._each(self._variance, periods, precision)

    def asymptotic_var(self, periods: Number, *, precision: Precision | None = None) -> Any:
        """Return the leading term of V(T): linear under short memory, and faster once gamma is 1 or less."""

        def kernel(K: Arithmetic, length: sympy.Expr) -> Scalar:
            return without_float64(lambda K: K.number(self._leading_variance(length)))(K)

        return self._each(kernel, periods, precision)

    def _require_defaults(self) -> None:
        if self._mean(EXACT, sympy.S.One) == 0 or self._variance(EXACT, sympy.S.One) == 0:
            raise InputError("The count is the same in every period, so it has no variance to compare.")

    def scaling_exponent(self, periods: Number, *, precision: Precision | None = None) -> Any:
        """Return log2(V(2T) / V(T)), which tends to 1 for normal diffusion, and to 2 - gamma if gamma < 1."""
        self._require_defaults()

        def kernel(K: Arithmetic, length: sympy.Expr) -> Scalar:
            return K.log(self._variance(K, 2 * length) / self._variance(K, length)) / K.log(K.number(2))

        return self._each(kernel, periods, precision)

    def relative_error(self, periods: Number, *, precision: Precision | None = None) -> Any:
        """Return the standard error of a PD estimated from this many periods, as a share of its mean."""
        self._require_defaults()
        return self._each(lambda K, T: K.sqrt(self._variance(K, T)) / self._mean(K, T), periods, precision)

    def periods_needed(self, relative_error: Number) -> int:
        """Return the length of the shortest history that estimates the PD with this relative error."""
        target = rational(positive(relative_error, "relative_error"), "relative_error")
        self._leading_variance(sympy.Integer(2))  # refuses a process that never settles

        def excess(periods: int) -> Any:
            error = self.relative_error(periods, precision="float64" if periods < 10**6 else _SEARCH_DIGITS)
            ratio = EXACT.number(rational(error, "error") / target).evalf(_SEARCH_DIGITS)
            return 0 if abs(ratio - 1) < (1e-13 if periods < 10**6 else 1e-40) else sympy.log(ratio)

        # The error is nearly a power of the length, so secants between logarithms soon close the bracket.
        low, high, periods, last = 0, None, 1, None
        while high is None or high - low > 1:
            if periods > MAX_NEEDED_PERIODS:
                raise LimitError(
                    f"A relative error of {shown(relative_error)} needs over {MAX_NEEDED_PERIODS:.0e} periods."
                )
            x, gap = sympy.log(sympy.Float(periods, _SEARCH_DIGITS)), excess(periods)
            low, high = (low, periods) if gap <= 0 else (periods, high)
            slope = -0.5 if last is None else (gap - last[1]) / (x - last[0])
            guess = int(sympy.exp(x + min(-gap / min(slope, -1e-3), 1 + x / 2))) + 1
            periods, last = max(low + 1, guess if high is None else min(guess, high - 1)), (x, gap)
        return high

    def impact(self, shock: Number = 1, horizon: Number = None, *, precision: Precision | None = None) -> Any:
        """Return the effect of one shock, summed over `horizon` periods from its own; None is all time.

        For a factor, the shock is in its standard deviations toward more defaults, and the effect is on the
        expected log intensity (or normal score of the PD). For `SelfExciting`, both are counts of defaults.
        """
        size, periods = exact(shock, "shock"), horizon_of(horizon)
        chosen = self._precision(precision, size, periods)
        return evaluated(size, chosen) if size == 0 else self._impact(size, periods, chosen)

    def simulate(
        self, periods: Number, *, samples: Number = 1, rng: Seed = None, executor: Executor | None = None
    ) -> np.ndarray:
        """Return simulated counts, with a row for each sample and a column for each period."""
        length = integer(periods, "periods", 1)
        if length > MAX_SIMULATED_PERIODS:
            raise LimitError(f"periods is {shown(periods)}; the limit is {MAX_SIMULATED_PERIODS:,}.")
        self._precision("float64")
        options = {"rng": rng, "executor": executor, "batch_size": batch_size_for(4 * length)}
        return collect(partial(self._draw, length), sample_count(samples, 1), **options)


def poisson_counts(generator: np.random.Generator, intensity: np.ndarray) -> np.ndarray:
    """Draw Poisson counts."""
    if not np.all(intensity < MAX_INTENSITY):
        raise LimitError(
            f"A simulated intensity passed {MAX_INTENSITY:.0e}. Use fewer periods or milder parameters."
        )
    return generator.poisson(intensity)
