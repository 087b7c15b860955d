"""Ball arithmetic: every value carries a proved bound on its error."""

import math
import operator
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import flint
import mpmath
import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, Scalar, require_number
from toricrisk.errors import InputError, shown

PRECISION_LOCK = threading.RLock()
"""Held by all N-digit and exact work, since flint's and mpmath's precisions are process-wide."""

_outer_precisions: list[tuple[int, int]] = []
_METHODS = {
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.sin: "sin",
    sympy.cos: "cos",
    sympy.acos: "acos",
    sympy.asin: "asin",
    sympy.atan: "atan",
    sympy.erf: "erf",
    sympy.erfc: "erfc",
    sympy.gamma: "gamma",
    sympy.loggamma: "lgamma",
    sympy.Abs: "__abs__",
}


@contextmanager
def working_bits(bits: int) -> Iterator["Balls"]:
    """Set flint's and mpmath's precision for a block, and yield the arithmetic of that many bits."""
    with PRECISION_LOCK:
        _outer_precisions.append((flint.ctx.prec, mpmath.mp.prec))
        try:
            flint.ctx.prec = mpmath.mp.prec = bits
            yield Balls(bits)
        finally:
            flint.ctx.prec, mpmath.mp.prec = _outer_precisions.pop()


def _after_fork() -> None:
    """The thread that held the lock is not in the child, so nothing else would free it or restore the precisions."""
    if PRECISION_LOCK.acquire(blocking=False):
        PRECISION_LOCK.release()
        return
    PRECISION_LOCK._at_fork_reinit()  # type: ignore[attr-defined]
    while _outer_precisions:
        flint.ctx.prec, mpmath.mp.prec = _outer_precisions.pop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@dataclass(frozen=True)
class Balls(Arithmetic):
    """Arb's balls. Use them only inside `working_bits` or a kernel that `evaluate` runs."""

    bits: int

    def number(self, value: int | Fraction | sympy.Expr) -> Scalar:
        if isinstance(value, int | np.integer):
            return arb(int(value))
        if isinstance(value, Fraction | sympy.Rational):
            return arb(flint.fmpq(int(value.numerator), int(value.denominator)))
        if not isinstance(value, sympy.Expr):
            raise TypeError(f"{type(value).__name__} is not exact; pass it through exact() first")
        require_number(value)
        return self.substituted(value, {})

    def substituted(self, value: sympy.Expr, known: dict[sympy.Expr, arb]) -> arb:
        """Enclose an expression, given the balls of some of its parts. `known` gains the other parts."""
        if value not in known:
            known[value] = self._node(value, lambda part: self.substituted(part, known))
        return known[value]

    def _node(self, value: sympy.Expr, ball: Callable[[sympy.Expr], arb]) -> arb:
        if value.is_Rational:
            return self.number(value)
        if value is sympy.pi:
            return arb.pi()
        if value is sympy.E:
            return arb.const_e()
        if value.func is sympy.UnevaluatedExpr:
            return ball(value.args[0])
        if value.has(sympy.I):
            return self.by_agreement(value)
        if value.is_Add or value.is_Mul:
            return reduce(operator.add if value.is_Add else operator.mul, map(ball, value.args))
        if value.is_Pow:
            return ball(value.base) ** (int(value.exp) if value.exp.is_Integer else ball(value.exp))
        if value.func in _METHODS:
            return getattr(ball(value.args[0]), _METHODS[value.func])()
        if hasattr(value, "_from_balls"):  # our own functions take their arguments' balls
            return value._from_balls(self, *map(ball, value.args))
        if hasattr(value, "_as_ball"):  # our own SymPy classes enclose themselves
            return value._as_ball(self)
        return self.by_agreement(value)

    def by_agreement(self, value: sympy.Expr) -> arb:
        """Enclose what Arb has no rule for by the gap between two of SymPy's working precisions."""
        digits = math.ceil(self.bits * math.log10(2))
        coarse, fine = (value.evalf(n).as_real_imag() for n in (digits, digits + 15))
        if not all(part.is_Float or part.is_zero for part in (*coarse, *fine)):
            raise InputError(f"{shown(value)} does not evaluate to a finite real number.")
        first, second, imaginary = (self.number(sympy.Rational(x)) for x in (coarse[0], *fine))
        if not abs(imaginary) <= abs(second) * arb(2) ** -self.bits:
            raise InputError(f"{shown(value)} does not evaluate to a real number.")
        if second.is_zero():
            raise NeedsMoreDigits
        return widened(second, abs(first - second) + abs(second) * arb(2) ** -self.bits)

    def _function(self, name: str) -> Callable[[Scalar], Scalar]:
        composed: dict[str, Callable[[Scalar], Scalar]] = {
            "log_gamma": lambda x: arb(x).lgamma(),
            "normal_cdf": lambda x: (-x / arb(2).sqrt()).erfc() / 2,
            "normal_quantile": lambda p: _normal_quantile(arb(p)),
        }
        if name in composed:
            return composed[name]
        method = getattr(arb, name)
        return lambda x: method(x if type(x) is arb else arb(x))

    def convolve(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        product = (flint.arb_poly(first.tolist()) * flint.arb_poly(second.tolist())).coeffs()
        result = self.zeros(len(first) + len(second) - 1)
        result[: len(product)] = product
        return result


def _normal_quantile(p: arb) -> arb:
    return -arb(2).sqrt() * (2 * p).erfcinv()


def widened(value: Any, error: Any) -> arb:
    """Return the ball `value` with its radius increased by `error`."""
    return value + arb(0, arb(error).abs_upper())


def midpoint(value: arb) -> Fraction:
    """Return the centre of a finite ball, exactly."""
    mantissa, exponent = value.mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)
