"""What every fitted toric law answers, whether its members are single firms or sectors."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    NeedsMoreDigits,
    Number,
    Precision,
    Scalar,
    cached,
    choice,
    evaluate,
    working_bits,
)
from toricrisk.arithmetic.memory import require_memory
from toricrisk.arithmetic.precision import Enclosed
from toricrisk.arithmetic.vectors import nearest_float, readable
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.grid import floor, integer_array, position
from toricrisk.distribution.law import exact_level, of_exposures
from toricrisk.distribution.quantile import quantile
from toricrisk.errors import InputError, LimitError, PrecisionError, listed, warn
from toricrisk.figures import figure_text
from toricrisk.montecarlo import sample_count, seed_sequence
from toricrisk.toric import contributions as split
from toricrisk.toric.derivatives import Derivatives, Event, Gradient
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.measure import Fixed, Measure, Solved

if TYPE_CHECKING:
    import pandas as pd

MAX_SAMPLED = 10**9
SPARE_BITS = 1600
"""Each rise in precision refits the model, so a value is declared indistinguishable from 0 early."""


class FittedLaw(ABC):
    """The loss laws, their shares and their derivatives.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    """

    def __init__(self, marginals: Marginals, solved: Solved, precision: Precision, given: Fixed = ()) -> None:
        self._marginals, self._solved, self.precision, self._given = marginals, solved, precision, given
        self._laws: dict[tuple[int, ...], FiniteLaw] = {}
        self._multiplicities = np.ones(len(marginals), dtype=np.int64)  # the firms or pairs in each feature

    @abstractmethod
    def _grid(
        self, exposure: Any = None, lgd: Any = None, unit: Number = None, rounding: str = "up"
    ) -> LossGrid:
        """Return the grid for the arguments of `losses`."""

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Any:
        return evaluate(kernel, self.precision, spare_bits=SPARE_BITS)

    def _measure(self, K: Arithmetic, grid: LossGrid | None = None) -> Measure:
        return self._solved.measure(K, self._given, by_state=grid is not None and grid.has_gaps)

    def _masses(self, grid: LossGrid, K: Arithmetic) -> np.ndarray:
        return self._measure(K, grid).loss_masses(grid.units, grid.points)

    def _law(self, grid: LossGrid) -> FiniteLaw:
        """The last few laws are kept, so that shares and repeated calls need no second summation."""
        key = tuple(grid.units.tolist())
        if (law := self._laws.get(key)) is None:
            law = FiniteLaw(partial(self._masses, grid), grid.points)
            self._laws = {**dict(list(self._laws.items())[-1:]), key: law}
        return law

    def _distribution(self, grid: LossGrid, quantity: str) -> Distribution:
        return Distribution(
            self._law(grid), self.precision, unit=grid.unit, quantity=quantity, spare_bits=SPARE_BITS
        )

    def _index(self) -> "pd.Index":
        import pandas as pd

        return pd.Index(self._marginals.names, tupleize_cols=False)

    def defaults(self) -> Distribution:
        """Return the law of the number of defaults."""
        return self._distribution(self._grid(1, 1), "defaults")

    def losses(
        self, exposure: Any = None, lgd: Any = None, *, unit: Number = None, rounding: str = "up"
    ) -> Distribution:
        """Return the law of the loss.

        Parameters
        ----------
        exposure, lgd : mapping, sequence or one value for all
            By default the graph's attributes of these names; `lgd` is 1 if there are none.
        unit : number, optional
            Round each firm's loss to a multiple of this. Without it, nothing is rounded.
        rounding : "up" or "nearest"
        """
        grid = self._grid(exposure, lgd, unit, rounding)
        if unit is not None:
            self._question_rounding(grid)
        return of_exposures(self._distribution(grid, "loss"), grid.exposures)

    def _question_rounding(self, grid: LossGrid) -> None:
        pds = (
            np.array([nearest_float(pd) for pd in self._marginals.pd])
            * self._multiplicities[: len(grid.units)]
        )
        before, after = pds @ grid.unrounded, pds @ grid.units.astype(float) * float(grid.unit)
        if abs(after - before) > before / 100:
            warn(
                f"Rounding to multiples of {readable(grid.unit)} moves the expected loss by {after / before - 1:+.1%}, "
                f"from {figure_text(float(before))} to {figure_text(float(after))}. A smaller unit moves it less."
            )

    def contributions(
        self,
        measure: str = "expected_shortfall",
        level: Number = None,
        *,
        exposure: Any = None,
        lgd: Any = None,
        unit: Number = None,
        rounding: str = "up",
    ) -> "pd.Series":
        """Return each firm's share of a risk figure of `losses`; the shares add up to it.

        `measure` is "expected_shortfall" or "value_at_risk" (the mean loss given that the total is the
        VaR), which need a `level`; or "mean", or "std" (the covariance with the total, over its standard
        deviation).
        """
        import pandas as pd

        is_moment = choice(measure, "measure", split.MEASURES) in ("mean", "std")
        if is_moment != (level is None):
            need = "takes no level" if is_moment else "needs a level, such as level='0.99'"
            raise InputError(f"{measure} {need}.")
        grid = self._grid(exposure, lgd, unit, rounding)
        units, law = grid.units, self._law(grid)
        share = Fraction(0) if is_moment else exact_level(level, "()" if measure == "value_at_risk" else "[)")
        threshold = quantile(law, share, self.precision) if share else 0

        def shares(K: Arithmetic) -> np.ndarray:
            if measure == "std":
                return split.std_shares(
                    K, self._measure(K), units, law, len(self._marginals), self._certain()
                )
            if not share:
                return self._measure(K).moments
            if measure == "value_at_risk":
                return split.quantile_shares(K, self._measure(K, grid), units, law, threshold)
            return split.shortfall_shares(K, self._measure(K, grid), units, law, threshold, share)

        amounts = cached(lambda K: shares(K)[: len(units)] * K.array(units) * K.number(grid.unit))
        return pd.Series(self._each(amounts), index=self._index(), name=measure)

    def _each(self, amounts: Callable[[Arithmetic], np.ndarray]) -> Any:
        """Evaluate the members' shares. One that cannot be told from 0 must not hide the others."""
        try:
            return self._evaluate(amounts)
        except PrecisionError as error:
            if error.enclosure is None or not isinstance(self.precision, int):
                raise
        intervals = evaluate(amounts, Enclosed(self.precision), spare_bits=SPARE_BITS)
        unknown = np.array([bool(span.inf <= 0 <= span.sup and span.measure > 0) for span in intervals])
        values = self._evaluate(lambda K: np.where(unknown, K.zeros(len(unknown)), amounts(K)))
        values[unknown] = np.nan
        names = [self._marginals.names[member] for member in np.flatnonzero(unknown).tolist()]
        warn(
            f"The share of {listed(names)} cannot be told from 0, so it is NaN. enclosures() gives its interval."
        )
        return values

    def _certain(self) -> list[int]:
        """Return the members whose state is known."""
        return [k for k, pd in enumerate(self._marginals.pd) if pd in (0, 1)] + [
            firm for firm, _ in self._given
        ]

    def sample(self, samples: int, *, rng: Any = None) -> "pd.DataFrame":
        """Return independent draws, one a row, with each firm's (or sector's) number of defaults."""
        import pandas as pd

        count, names = sample_count(samples, fewest=1), len(self._marginals.names)
        if count * (names + 40) > MAX_SAMPLED:
            raise LimitError(
                f"{count:,} samples do not fit; draw up to {MAX_SAMPLED // (names + 40):,} at a time."
            )
        require_memory(FLOAT64, count * names, f"{count:,} samples", "Draw fewer at a time.")
        generator = np.random.default_rng(seed_sequence(rng))
        try:
            draws = self._measure(FLOAT64).sample(generator, count)
        except NeedsMoreDigits:
            with working_bits(256) as K:
                draws = self._measure(K).sample(generator, count)
        return pd.DataFrame(draws.astype(np.int64), columns=self._index(), copy=False)

    @staticmethod
    def _refuse_unused(losses: dict[str, Any]) -> None:
        if losses:
            raise InputError(
                f"This event does not depend on {listed(losses)}. Drop that, or use loss_above=."
            )

    def _derivatives_above(self, defaults: Number, loss: Number, losses: dict[str, Any]) -> Derivatives:
        if loss is None:
            self._refuse_unused(losses)
            grid, x, name = self._grid(1, 1), defaults, "defaults_above"
        else:
            grid, x, name = self._grid(**losses), loss, "loss_above"
        threshold = floor(position(x, grid.unit, name))
        is_uncertain = 0 <= threshold < grid.points[-1]
        return self._derivatives(partial(self._above, grid, threshold) if is_uncertain else None)

    def _above(self, grid: LossGrid, threshold: int, K: Arithmetic) -> tuple[Scalar, np.ndarray]:
        tail = self._law(grid).above(K, integer_array([threshold]))[0]
        return tail, self._measure(K, grid).tail_moments(grid.units, threshold, K.number(1), K.number(0))

    def _derivatives(self, event: Event | None) -> Derivatives:
        gradient = Gradient(event, self._given, self._solved, self._marginals, self._multiplicities)
        return gradient.read(self._evaluate)

    def enclosures(self) -> Self:
        """Return this law with every answer as the `sympy.Interval` that is proved to hold it.

        The intervals are the balls from which the digits of an N-digit fit are read.
        """
        if not isinstance(self.precision, int):
            raise InputError(
                f"A fit with precision={self.precision!r} has no enclosures. Fit with precision=30, say."
            )
        view = copy.copy(self)
        view.__dict__.pop("fields", None)
        view.__dict__.pop("couplings", None)
        view.precision = Enclosed(self.precision)
        return view
