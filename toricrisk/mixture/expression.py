"""A mixing law given as a formula in one random variable. Its means are proved, in float64 too."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Balls,
    NeedsMoreDigits,
    Scalar,
    evaluate,
    exact,
    working_bits,
)
from toricrisk.arithmetic.analytic import Region, Unbounded
from toricrisk.arithmetic.base import require_number
from toricrisk.arithmetic.gauss import FLOAT64_WORKING_BITS, Part, concave_tail, gauss
from toricrisk.arithmetic.integrals import Integrand, Stretch, stretches
from toricrisk.arithmetic.quadrature import CheckedIntegral
from toricrisk.errors import InputError
from toricrisk.mixture.mixing import Averaged, Mixing, out_of_range, power_of

_PROBES = (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5.25)
_FAR = (2.0**5, 2.0**12, 2.0**30)
_LARGEST_FLOAT = 1e50
_FLOAT64_BITS = 56


class Expression(Mixing):
    """The law of `value`, a formula in x, where x has this density from `low` to `top`."""

    def __init__(
        self,
        density: sympy.Expr,
        value: sympy.Expr,
        limits: tuple[Any, Any, Any],
        name: str,
        high: int | None,
    ) -> None:
        self.name, self.high, self.limits = name, math.inf if high is None else high, limits
        self._formulas = sympy.Tuple(density, value, 1 - value)
        self.parameters = tuple(sympy.Tuple(self._formulas, *limits).free_symbols - {limits[0]})

    def mean_of(self, K: Arithmetic, f: Averaged) -> Scalar:
        if K is EXACT:
            terms = f.weighted_sum(*(np.array([part], dtype=object) for part in self._formulas))
            return np.frompyfunc(lambda term: CheckedIntegral(term, self.limits), 1, 1)(terms)
        with working_bits(K.bits if isinstance(K, Balls) else FLOAT64_WORKING_BITS) as fine:
            parts = [_Share(self, K, Integrand(fine, each), f).part() for each in self._stretches()]
            return gauss(K, parts)

    def _stretches(self) -> list[Stretch]:
        return stretches(self._formulas if self.high == 1 else self._formulas[:2], *self.limits)


class RandomExpression(Expression):
    """An expression in one continuous sympy.stats variable. It is checked before its first number."""

    def __init__(self, value: sympy.Expr, variable: Any, name: str, high: int | None) -> None:
        x, law = sympy.Dummy("x", real=True), variable.pspace.distribution
        law = law.xreplace({number: exact(number, name) for number in law.atoms(sympy.Float)})
        density = sympy.sympify(law.pdf(x)).replace(sympy.beta, _beta)
        is_misstated = type(law).__name__ == "KumaraswamyDistribution"  # SymPy gives it no upper end
        limits = x, law.set.inf, sympy.S.One if is_misstated else law.set.sup
        super().__init__(density, exact(value.xreplace({variable: x}), name), limits, name, high)

    def mean_of(self, K: Arithmetic, f: Averaged) -> Scalar:
        if K is not EXACT:
            require_number(sympy.Tuple(*self.parameters))
        if K is not EXACT and abs(self._total - 1) > 1e-9:
            raise InputError(
                f"The density of the {self.name} integrates to {self._total:.10g}, not 1. Check its constant "
                "and its support; it must have no atom."
            )
        return super().mean_of(K, f)

    @cached_property
    def _total(self) -> float:
        """Also look where the law has too little mass for an integral to look."""
        with working_bits(FLOAT64_WORKING_BITS) as K:
            for stretch in self._stretches():
                share = _Share(self, K, Integrand(K, stretch), power_of(0))
                for t in _PROBES:
                    share.row(arb(min(t + 2.0**-10, stretch.length - 2.0**-10)))
        return evaluate(lambda K: Expression.mean_of(self, K, power_of(0)), "float64")


def _beta(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """Write the beta function so that SymPy works out no huge factorial."""
    top, bottom, both = (sympy.loggamma(x, evaluate=bool(x.free_symbols)) for x in (a, b, a + b))
    return sympy.exp(top + bottom - both, evaluate=False)


class _Share:
    """What one stretch adds to the mean of a function."""

    def __init__(self, law: Expression, K: Arithmetic, integrand: Integrand, f: Averaged) -> None:
        self.law, self.K, self.integrand, self.f = law, K, integrand, f
        self.values = integrand.stretch.values
        self.envelope = sympy.S.One if f.envelope is None or law.high == 1 else f.envelope(self.values[0])

    def part(self) -> Part:
        length = self.integrand.stretch.length
        tail: Callable[[float], Any] = self.log_tail
        is_open = self.K is FLOAT64 and length == math.inf
        if is_open and all(self.integrand.log_tail(t, self.envelope) == math.inf for t in _FAR):
            tail = self._estimated_tail()
        return Part(self.total, partial(self.integrand.bounded, log_size=self._log_size), 0, length, tail)

    def row(self, t: arb) -> tuple[arb, arb, arb]:
        """Return the weight, the value, and one minus the value."""
        try:
            weight, value, *rest = self.integrand.at(t, _FLOAT64_BITS if self.K is FLOAT64 else 0)
        except InputError:
            raise InputError(
                f"The {self.law.name} or its density is not a real number on all of the variable's support, "
                "{} to {}. Check both.".format(*self.law.limits[1:])
            ) from None
        if weight < 0:
            raise InputError(
                f"The density of the {self.law.name}'s variable is negative on part of its support, "
                "{} to {}. Check both.".format(*self.law.limits[1:])
            )
        if (value < 0 or value > self.law.high) and not weight.is_zero():
            raise out_of_range(self.law.name, float(value))
        return weight, value, rest[0] if rest else 1 - value

    def total(self, nodes: np.ndarray, weights: np.ndarray) -> Any:
        rows = np.array([self.row(t) for t in nodes], dtype=object).T
        rows[0] *= weights
        if self.K is not FLOAT64:
            return self.f.weighted_sum(*rows)
        weights, values, rests = rows.astype(float)
        if self.f.envelope is not None and values.max() > _LARGEST_FLOAT:
            raise NeedsMoreDigits
        return self.f.weighted_sum(weights, values.clip(0, 1e300), rests.clip(0))

    def _log_function(self, region: Region) -> Any:
        try:
            if self.law.high == 1:
                return self.f.log_size(*(region.plain(region.of(value)) for value in self.values))
            value = region.plain(region.of(self.values[0]))
            return self.f.log_size(value, 1 - value)
        except Unbounded:
            return math.inf

    def _log_size(self, region: Region, weight: float) -> Any:
        if math.isinf(weight):
            return weight
        size = self._log_function(region)
        if region.is_real and self.envelope == 1:
            size = np.fmin(size, self.f.log_scale)
        return weight + np.where(np.isnan(size), math.inf, size)

    def log_tail(self, start: float) -> Any:
        mass, size = self.integrand.log_tail(start), self._log_function(self.integrand.beyond(start))
        return np.fmin(mass + size, self.integrand.log_tail(start, self.envelope) + self.f.log_scale)

    def _estimated_tail(self) -> Callable[[float], Any]:
        """Float64 takes it on trust that a tail goes on falling as it has."""
        at = partial(self.integrand.at, formulas=[self.integrand.stretch.weight * self.envelope], bits=20)
        tail = concave_tail(lambda nodes: np.array([at(t)[0] for t in nodes]))
        return lambda start: tail(start) + self.f.log_scale if start < _FAR[1] else math.inf
