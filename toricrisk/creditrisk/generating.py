"""The members of CreditRisk+ that come straight from its generating function."""

from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import sympy

from toricrisk.arithmetic import (
    EXACT,
    Number,
    Precision,
    Value,
    evaluate,
    integer,
    non_negative,
    positive,
    probability,
)
from toricrisk.creditrisk import formulas
from toricrisk.creditrisk.asymptote import tail_asymptote
from toricrisk.creditrisk.compound import Compound
from toricrisk.creditrisk.gamma import gamma_coefficient, gamma_mgf
from toricrisk.creditrisk.given import Terms
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.joint.model import BookModel

MAX_ORDER = 200


class GeneratingModel(BookModel):
    unit: Fraction

    @abstractmethod
    def _terms(self, quantity: str) -> Terms: ...

    def _compound(self, quantity: str, user: str) -> Compound:
        if not self._terms(quantity).is_plain:
            raise InputError(
                f"Given a default, the model is no longer of the form that {user} needs. Use losses()."
            )
        return self._terms(quantity).bands[0].compound

    def _generating(self, quantity: str, marks: Callable[[Compound], list[sympy.Expr]]) -> sympy.Expr:
        return self._terms(quantity).mean_of(EXACT, lambda each: each.marked(EXACT, marks(each)))

    def _scale(self, quantity: str) -> Fraction:
        return self.unit if quantity == "loss" else Fraction(1)

    def pgf(self, z: Any, quantity: str = "loss") -> sympy.Expr:
        """Return E[z^N], where N is the ``"loss"`` in units or the number of ``"defaults"``."""
        z = formulas.argument(z, "z")
        return self._terms(quantity).mean_of(EXACT, lambda each: each.generating(EXACT, z))

    def mgf(self, t: Any, quantity: str = "loss") -> sympy.Expr:
        """Return E[exp(t L)], with the loss in currency."""
        slope = formulas.argument(t, "t") * EXACT.number(self._scale(quantity))
        return self._generating(quantity, lambda each: [sympy.exp(slope * n) for n in each.sizes.tolist()])

    def characteristic_function(self, t: Any, quantity: str = "loss") -> sympy.Expr:
        """Return E[exp(i t L)], with the loss in currency."""
        return self.mgf(sympy.I * formulas.argument(t, "t"), quantity)

    def joint_pgf(self, t: Any) -> sympy.Expr:
        """Return E[prod_j t_j^N_j], eq. (47), where N_j counts the defaults in band j.

        `t` is a sequence in the order of `bands`, or a mapping by band in which those left out get 1.
        """
        marks = formulas.band_marks(self._terms("loss").bands[0].compound, t)
        return self._generating("loss", lambda each: marks)

    def log_derivative(self, z: sympy.Symbol, quantity: str = "loss") -> tuple[sympy.Expr, sympy.Expr]:
        """Return the polynomials A(z) and B(z) of G'/G = A/B, eq. (27), with B(0) = 1."""
        return formulas.log_derivative(self._compound(quantity, "log_derivative"), z)

    def cumulant(self, order: int, quantity: str = "loss", *, precision: Precision | None = None) -> Value:
        """Return a cumulant, in currency: the first is the mean, and the second the variance."""
        n, compound = integer(order, "order", 1), self._compound(quantity, "cumulant")
        precision = self._precision(precision)
        most = MAX_ORDER if precision != "exact" or not self._has_symbols() else 12
        if n > most:
            raise LimitError(f"order is {shown(order)}; the limit here is {most}.")
        return evaluate(
            lambda K: compound.cumulants(K, n)[-1] * K.number(self._scale(quantity) ** n), precision
        )

    def _has_symbols(self) -> bool:
        return self._precision(None) == "exact"

    def tail_asymptote(
        self, x: Number, quantity: str = "loss", *, precision: Precision | None = None
    ) -> Value:
        """Return the leading term of P(L > x) as x grows along the grid: C x^(a - 1) z^(-x).

        For a symbol x this is a formula, whose constants are exact or have the digits of `precision`.
        """
        place = positive(x, "x") / EXACT.number(self._scale(quantity))
        chosen = "exact" if precision is None and place.free_symbols else self._precision(precision)
        return tail_asymptote(self._compound(quantity, "tail_asymptote"), place, chosen)

    @staticmethod
    def negative_binomial(obligors: Number, defaults: Number, *, pd: Number, variance: Number) -> sympy.Expr:
        """Return P(that many defaults) among like obligors of one sector, as a formula. All may be symbols."""
        n, k = non_negative(obligors, "obligors"), non_negative(defaults, "defaults")
        for count, name in ((n, "obligors"), (k, "defaults")):
            if count.is_number:
                integer(count, name)
        mean, v = n * probability(pd, "pd"), non_negative(variance, "variance")
        return gamma_coefficient(k, v) * (mean / (1 + v * mean)) ** k * gamma_mgf(-mean, v)
