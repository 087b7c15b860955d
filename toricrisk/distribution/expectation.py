"""The mean of a user's function under a law on the integers."""

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Balls,
    NeedsMoreDigits,
    Precision,
    Scalar,
    working_bits,
)
from toricrisk.distribution.functions import USE_SYMPY, UserFunction, eventual_form, majorant, undefined_at
from toricrisk.distribution.grid import float_points
from toricrisk.distribution.integer_laws import (
    MAX_ORDER,
    MAX_SUMMED_POINTS,
    IntegerLaw,
    endless_sum,
    is_possible,
)
from toricrisk.distribution.moments import require_no_underflow, signed_sum, weighted_sum
from toricrisk.errors import InputError, LimitError, PrecisionError, ToricRiskError
from toricrisk.progress import track

MAX_EXACT_CALLS = MAX_SUMMED_POINTS
_CHECKED_POINTS = 50
_FLOAT64_BITS = 96
_NEGLIGIBLE = 1e-16

Kernel = Callable[[Arithmetic], Scalar]


class Expectation:
    """E[f(unit N)]."""

    def __init__(self, law: IntegerLaw, unit: Fraction, f: UserFunction) -> None:
        self._law, self._unit, self._f = law, unit, f
        self._formula = None if f.is_python else f.formula

    def kernel(self, precision: Precision) -> Kernel:
        """Return the kernel of the mean. Only in float64 may it be an estimate, and only for a Python function."""
        law, f = self._law, self._f
        may_estimate = precision == "float64" and f.is_python
        if law.size is not None:
            k = law.points(0, law.size)
            if may_estimate:
                values = self._floats(k)
                return lambda K: self._sum_of_floats(K, k, values)
            formula = self._formula
            if formula is None or self._closed_part(formula) != (formula.expand(), 0):
                return lambda K: self._sum(K, k)
            return lambda K: self._polynomial_mean(K, formula)
        formula = f.confirmed(point * self._unit for point in law.points(0, _CHECKED_POINTS).tolist())
        self._formula = formula
        kernel = None if formula is None else self._without_end(formula, precision)
        if kernel is not None:
            return kernel
        if may_estimate:
            return self._estimate
        raise InputError(
            "This law has no last point, and no bound on the growth of f is evident, so its mean cannot be proved. "
            f"{USE_SYMPY}, or ask a float64 law for an estimate with a Python function."
        )

    def _floats(self, k: np.ndarray) -> np.ndarray:
        whole, unit = k.tolist(), self._unit
        points = [j * unit.numerator for j in whole] if unit.denominator == 1 else float_points(whole, unit)
        return self._f.floats(track(list(points), "Calling f"))

    def _sum_of_floats(self, K: Arithmetic, k: np.ndarray, values: np.ndarray) -> Scalar:
        masses, defined = self._law.mass(K, k), np.isfinite(values)
        for point, mass in zip(k[~defined].tolist(), masses[~defined], strict=True):
            if is_possible(K, mass):
                raise undefined_at(point * self._unit)
        masses, values = masses[defined], values[defined]
        require_no_underflow(K, masses, values)
        return np.sum(masses * (values if K is FLOAT64 else K.array(map(Fraction, values))))

    def _sum(self, K: Arithmetic, k: np.ndarray, less: sympy.Expr = sympy.S.Zero) -> Scalar:
        """Add up f, less a formula, over these points."""
        _require_calls(len(k))
        masses, values = self._law.mass(K, k), K.zeros(len(k))
        for i, point in enumerate(track(k.tolist(), "Calling f")):
            if K is FLOAT64 or not masses[i] == 0:  # noqa: SIM201
                value = self._value(K, point * self._unit, less)
                if value is not None:
                    values[i] = value
                elif is_possible(K, masses[i]):
                    raise undefined_at(point * self._unit)
        return weighted_sum(K, masses, values)

    def _value(self, K: Arithmetic, point: Fraction, less: sympy.Expr) -> Scalar | None:
        """Return f less a formula, or None if it has no value. Balls are quick; exact values settle ties and zeros."""
        x, formula = self._f.x, self._formula
        if formula is not None and K is not EXACT:
            bits = K.bits if isinstance(K, Balls) else _FLOAT64_BITS
            with working_bits(bits) as balls, suppress(ToricRiskError, NeedsMoreDigits):
                known = {x: balls.number(point)}
                ball = balls.substituted(formula, known) - balls.substituted(less, known)
                is_narrow = ball.is_finite() and ball.rel_accuracy_bits() > bits - 32
                if ball.is_zero() or (is_narrow and (K is not FLOAT64 or 1e-300 < abs(ball) < 1e300)):
                    return float(ball) if K is FLOAT64 else ball
        value = self._f.exactly(point) - less.xreplace({x: sympy.Rational(point)})
        return None if value is sympy.nan else K.number(value)

    def _closed_part(self, formula: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the terms that are powers of x, and those that are constants to the power x."""
        x, powers, geometric = self._f.x, [], []
        for term in sympy.Add.make_args(formula.expand()):
            varying = term.as_independent(x, as_Add=False)[1]
            if varying.is_polynomial(x) and sympy.degree(varying, x) <= MAX_ORDER // 2:
                powers.append(term)
            elif self._rate(varying) is not None:
                geometric.append(term)
        return sympy.Add(*powers), sympy.Add(*geometric)

    def _rate(self, varying: sympy.Expr) -> sympy.Expr | None:
        """Return r if this is exp(r x) for a real r."""
        rate = sympy.S.Zero
        for base, exponent in (factor.as_base_exp() for factor in sympy.Mul.make_args(varying)):
            slope = exponent / self._f.x
            if base.has(self._f.x) or slope.has(self._f.x) or base.is_nonpositive:
                return None
            rate += slope * sympy.log(base)
        return rate

    def _polynomial_mean(self, K: Arithmetic, polynomial: sympy.Expr) -> Scalar:
        weights = sympy.Poly(polynomial, self._f.x).all_coeffs()[::-1]
        moments = self._law.moments(K, len(weights) - 1)
        return signed_sum(K, [K.number(c * self._unit**n) * moments[n] for n, c in enumerate(weights)])

    def _geometric_mean(self, K: Arithmetic, term: sympy.Expr) -> Scalar:
        K.escalate()
        weight, varying = term.as_independent(self._f.x, as_Add=False)
        z = K.exp(K.number(self._rate(varying) * self._unit))  # type: ignore[operator]
        return K.number(weight) * self._law.generating(K, z)

    def _without_end(self, formula: sympy.Expr, precision: Precision) -> Kernel | None:
        """Take what moments and the generating function give, and sum what is left as far as it matters."""
        law, x, t = self._law, self._f.x, sympy.Dummy("t", nonnegative=True)
        eventual, last = eventual_form(formula, x)
        polynomial, geometric = self._closed_part(eventual)
        closed = polynomial + geometric
        left = (eventual - closed).expand()
        start = 1 if last is None else last + 1
        bound = majorant(left.xreplace({x: start + t}), t)
        if bound is None or sympy.degree(bound + t, t) > MAX_ORDER // 2:
            return None
        if left != 0 and precision == "exact":
            raise InputError(
                "This law has no last point, and the mean of f under it has no closed form here. "
                "Ask the model for a number of digits."
            )
        head = law.count_up_to(math.floor(start / self._unit))

        def kernel(K: Arithmetic) -> Scalar:
            parts = [self._geometric_mean(K, term) for term in sympy.Add.make_args(geometric) if term != 0]
            parts.append(self._polynomial_mean(K, polynomial))
            if left != 0:  # by Cauchy and Schwarz, the rest is within sqrt(E[bound^2] P(N > k))
                scale = K.sqrt(self._polynomial_mean(K, (bound.xreplace({t: x}) ** 2).expand()))
                parts.append(
                    endless_sum(
                        K, law, lambda k: self._sum(K, k, closed), lambda k, p: scale * K.sqrt(p), head
                    )
                )
            elif last is not None:
                _require_calls(head)
                parts.append(self._sum(K, law.points(0, head), closed))
            return signed_sum(K, parts)

        return kernel

    def _estimate(self, K: Arithmetic) -> Scalar:
        """Double the points until the law is spent and the last half adds nothing."""
        law, total, size, start, stop = self._law, K.number(0), 0.0, 0, 32
        while stop <= MAX_SUMMED_POINTS:
            left = float(law.above(K, law.points(stop - 1, stop))[0])
            if left < _NEGLIGIBLE:
                k = law.points(start, stop)
                values = self._floats(k)
                added = float(self._sum_of_floats(K, k, np.abs(values)))
                total, size, start = total + self._sum_of_floats(K, k, values), size + added, stop
                if left == 0 or added < _NEGLIGIBLE * size:
                    return total
            stop *= 2
        raise PrecisionError(
            f"The mean of f does not settle within {MAX_SUMMED_POINTS:,} points, and may be infinite. "
            "Use a larger unit, or average over rvs()."
        )


def _require_calls(count: int) -> None:
    if count > MAX_EXACT_CALLS:
        raise LimitError(
            f"This takes f exactly at {count:,} points, and the limit is {MAX_EXACT_CALLS:,}. "
            "Use a larger unit, or float64 and a function written with NumPy."
        )
