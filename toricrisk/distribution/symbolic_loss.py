"""The law of a loss whose amounts hold symbols."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy
from sympy import Expr

from toricrisk.arithmetic import Number
from toricrisk.distribution.formula import FormulaLaw
from toricrisk.distribution.law import Law

if TYPE_CHECKING:
    import pandas as pd

Outcomes = Sequence[tuple[Expr, Expr]]
"""Each possible loss, with its probability."""


class Multiple(FormulaLaw):
    """A law times an amount that is not negative. The order of its values is kept, and so are its quantiles."""

    quantity = "loss"

    def __init__(self, law: Law, scale: Expr) -> None:
        self._law, self._scale = law, scale

    def __repr__(self) -> str:
        return f"<{self._scale} times {self._law!r}>"

    def _mean_of(self, f: Callable[[Expr], Expr]) -> Expr:
        x = sympy.Dummy("x", real=True)
        return self._law.expect(f(self._scale * x), x)

    def mean(self) -> Expr:
        return self._scale * self._law.mean()

    def var(self) -> Expr:
        return self._scale**2 * self._law.var()

    def std(self) -> Expr:
        return self._scale * self._law.std()

    def _pgf(self, z: Expr) -> Expr:
        return self._law.pgf(z**self._scale)

    def _moment(self, order: int, central: bool) -> Expr:
        return self._scale**order * self._law.moment(order, central=central)

    def _cumulant(self, order: int) -> Expr:
        return self._scale**order * self._law.cumulant(order)

    def support(self) -> tuple[Expr, Expr]:
        low, high = self._law.support()
        return self._scale * low, self._scale * high

    def value_at_risk(self, level: Number) -> Any:
        return self._law.value_at_risk(level) * self._scale

    def expected_shortfall(self, level: Number) -> Any:
        return self._law.expected_shortfall(level) * self._scale

    def to_frame(self, *, numeric: bool = False) -> "pd.DataFrame":
        frame = self._law.to_frame(numeric=numeric)
        return frame.rename(index=lambda x: sympy.S(x) * self._scale).rename_axis(self.quantity)


class UnorderedLoss(FormulaLaw):
    """A loss whose values have no known order. Its mean and variance do not need the `outcomes` listed."""

    quantity = "loss"

    def __init__(
        self, outcomes: Callable[[], Outcomes], mean: Callable[[], Expr], variance: Callable[[], Expr]
    ):
        self._list, self._mean, self._variance = outcomes, mean, variance

    def __repr__(self) -> str:
        return "<Formulas for the law of a loss with symbols in its amounts>"

    @cached_property
    def _outcomes(self) -> Outcomes:
        return self._list()

    def _mean_of(self, f: Callable[[Expr], Expr]) -> Expr:
        return sympy.Add(*(mass * f(loss) for loss, mass in self._outcomes))

    def mean(self) -> Expr:
        return self._mean()

    def var(self) -> Expr:
        return self._variance()

    def support(self) -> tuple[Expr, Expr]:
        losses = [loss for loss, _ in self._outcomes]
        # The amounts are not negative, so where none or all can default, those are the ends.
        least, most = losses[0], losses[-1]

        def is_below(low: Expr, high: Expr) -> bool:
            return all(c >= 0 for c in (high - low).as_coefficients_dict().values())

        return (
            sympy.Min(least, *(loss for loss in losses if not is_below(least, loss)), evaluate=False),
            sympy.Max(most, *(loss for loss in losses if not is_below(loss, most)), evaluate=False),
        )

    def to_frame(self, *, numeric: bool = False) -> "pd.DataFrame":
        """Return `pmf` for each expression that the loss can be. Some may have the same value."""
        import pandas as pd

        losses, masses = zip(*self._outcomes, strict=True)
        frame = pd.DataFrame({"pmf": masses}, index=pd.Index(losses, name=self.quantity))
        if numeric and any(mass.free_symbols for mass in masses):
            self._refuse("Floats need numbers")
        return frame.map(float) if numeric else frame
