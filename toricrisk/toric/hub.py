"""`HubModel`: a sector whose firms are tied to one extra vertex, which is not counted.

The model is due to Filiz, Guo, Morton and Sturmfels.
With field f for a firm, s for the hub and coupling c, the count is y Bin(N, a) + (1 - y) Bin(N, b), where
a = expit(f + c), b = expit(f), and y / (1 - y) = e^s ((1 + e^(f + c)) / (1 + e^f))^N.
"""

from typing import Any, cast

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    between,
    evaluate,
    non_negative,
    probability,
    rational,
    resolve_precision,
)
from toricrisk.arithmetic.binomial import binomial
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.lucas import Power
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.formula import CountFormula, whole_or_symbol
from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.symbolic_loss import Multiple
from toricrisk.errors import InfeasibleError, InputError, LimitError
from toricrisk.immutable import Immutable
from toricrisk.mixture.classes import Classes
from toricrisk.toric.calibration.reasons import rounded_range

MAX_FIRMS = {"exact": 2000, "float64": 1_000_000}


class HubModel(Immutable):
    """One sector as a star: its hub stands for a bad year, in which every firm's PD is higher.

    Parameters
    ----------
    size : int or symbol
        The number of firms.
    pd, default_correlation : number or symbol
        Of each firm, and of each pair.
    bad_year : number or symbol
        The chance of a bad year, which the other two leave free.

    Examples
    --------
    >>> hub = HubModel(100, pd="0.02", default_correlation="1/49", bad_year="0.1")
    >>> hub.conditional_pds(precision="exact")
    {'bad_year': 2/25, 'good_year': 1/75}
    """

    def __init__(self, size: Number, *, pd: Number, default_correlation: Number, bad_year: Number) -> None:
        count = whole_or_symbol(size, "size", 1)
        self.size: Any = int(count) if count.is_Integer else count
        self.pd = between(pd, "pd", 0, 1)
        self.default_correlation = probability(default_correlation, "default_correlation")
        self.bad_year = between(bad_year, "bad_year", 0, 1, ends="()")
        p, y = self.pd, self.bad_year
        variance = self.default_correlation * p * (1 - p)
        self._bad, self._good = p + sympy.sqrt(variance * (1 - y) / y), p - sympy.sqrt(variance * y / (1 - y))
        if not (variance + y).free_symbols and (sign(self._good) < 0 or sign(1 - self._bad) < 0):
            self._refuse()

    def _refuse(self) -> None:
        p, y, rho = self.pd, self.bad_year, self.default_correlation
        odds = p / (1 - p) * (1 - y) / y
        most, symbol = sympy.Min(odds, 1 / odds), sympy.Symbol("default_correlation")
        raise InfeasibleError(
            f"A hub with these values would need a PD outside [0, 1] in one kind of year. With this pd and bad_year "
            f"it admits a default correlation in {rounded_range(sympy.S.Zero, most)}; with this pd and default "
            f"correlation, a bad_year in {rounded_range(rho * p / (1 - p + rho * p), p / (p + rho * (1 - p)))}.",
            symbol <= most,
        )

    def __repr__(self) -> str:
        values = f"pd={self.pd}, default_correlation={self.default_correlation}, bad_year={self.bad_year}"
        return f"HubModel({self.size}, {values})"

    def _repr_latex_(self) -> str:
        return f"$P(K = k) = {sympy.latex(self.pmf(sympy.Symbol('k')))}$"

    def _precision(self, precision: Precision | None) -> Precision:
        return resolve_precision(precision, (self.size, self.pd, self.default_correlation, self.bad_year))

    def conditional_pds(self, *, precision: Precision | None = None) -> dict[str, Number]:
        """Return a firm's PD in a bad year and in a good one."""
        return evaluate(
            lambda K: {"bad_year": K.number(self._bad), "good_year": K.number(self._good)},
            resolve_precision(precision, (self.pd, self.default_correlation, self.bad_year)),
        )

    def parameters(self, *, precision: Precision | None = None) -> dict[str, Number]:
        """Return the star's ``field`` for a firm, ``hub_field`` and ``coupling``."""
        a, b, y = self._bad, self._good, self.bad_year
        if b == 0 or a == 1:
            raise InputError("A PD is 0 or 1 in one kind of year, so the parameters are infinite.")
        values = {
            "field": sympy.log(b / (1 - b)),
            "hub_field": sympy.log(y / (1 - y)) + self.size * sympy.log((1 - a) / (1 - b)),
            "coupling": sympy.log(a * (1 - b) / (b * (1 - a))),
        }
        values = {name: continued(value, (b,), (1 - a,)) for name, value in values.items()}
        precision = self._precision(precision)
        return evaluate(lambda K: {name: K.number(value) for name, value in values.items()}, precision)

    def pmf(self, k: Number) -> sympy.Expr:
        """Return the closed form of P(k defaults), for a symbol or a count from 0 to `size`."""
        if not getattr(k, "free_symbols", None):
            k = whole_or_symbol(k, "k", 0, self.size)
        return self._mass(k)

    def _mass(self, k: sympy.Expr) -> sympy.Expr:
        years = (self.bad_year, self._bad), (1 - self.bad_year, self._good)
        ways, power = (sympy.binomial, sympy.Pow) if isinstance(self.size, int) else (binomial, Power)
        return ways(self.size, k) * sum(
            weight * power(p, k) * power(1 - p, self.size - k) for weight, p in years
        )

    def _generating(self, z: sympy.Expr) -> sympy.Expr:
        years = (self.bad_year, self._bad), (1 - self.bad_year, self._good)
        return sympy.Add(*(weight * Power(1 - p + p * z, self.size) for weight, p in years))

    def _masses(self, K: Arithmetic) -> np.ndarray:
        firms = Classes([self.size], [1])
        bad, good = (firms.law(K, K.array([p]), K.array([1 - p])) for p in (self._bad, self._good))
        return bad * K.number(self.bad_year) + good * K.number(1 - self.bad_year)

    def _law(self, precision: Precision | None, amount: Number, quantity: str) -> Distribution:
        precision = self._precision(precision)
        if self.size > (limit := MAX_FIRMS.get(str(precision), MAX_FIRMS["float64"])):
            raise LimitError(
                f"The law of {self.size:,} firms is past the limit of {limit:,} at this precision."
            )
        law = _HubLaw(self) if amount else FiniteLaw(_certain, 1)
        return Distribution(
            law, precision, unit=rational(amount or 1, "exposure times lgd"), quantity=quantity
        )

    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults; with a symbol for the size, as formulas in it and the count."""
        if isinstance(self.size, int):
            return self._law(precision, 1, "defaults")
        self._precision(precision)
        return cast(Distribution, CountFormula(self.size, self._mass, *_moments(self), self._generating))

    def losses(
        self, exposure: Number, lgd: Number = 1, *, precision: Precision | None = None
    ) -> Distribution:
        """Return the law of the loss when each firm has this exposure and LGD."""
        amount = non_negative(exposure, "exposure")
        loss = amount * probability(lgd, "lgd")
        if isinstance(self.size, int) and not loss.free_symbols:
            return of_exposures(self._law(precision, loss, "loss"), [self.size * amount])
        counts = self.defaults(precision=resolve_precision(precision, [self.size, loss]))
        return cast(Distribution, of_exposures(Multiple(counts, loss), [self.size * amount]))


def _moments(hub: HubModel) -> tuple[sympy.Expr, sympy.Expr]:
    mean = hub.size * hub.pd
    return mean, mean * (1 - hub.pd) * (1 + (hub.size - 1) * hub.default_correlation)


class _HubLaw(FiniteLaw):
    """The moments come from the marginals: summed over the masses, their radicals would not cancel."""

    def __init__(self, hub: HubModel) -> None:
        super().__init__(hub._masses, hub.size + 1)
        (self._mean, self._variance), self._generating = _moments(hub), hub._generating

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        return self._generating(z) if K is EXACT else super().generating(K, z)

    def mean(self, K: Arithmetic) -> Scalar:
        return K.number(self._mean)

    def variance(self, K: Arithmetic) -> Scalar:
        return K.number(self._variance)


def _certain(K: Arithmetic) -> np.ndarray:
    return K.ones(1)
