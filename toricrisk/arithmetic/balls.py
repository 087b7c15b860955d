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
from flint import acb, arb

from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, Scalar, require_number
from toricrisk.arithmetic.functions import (
    CONSTANTS,
    MAX_TERMS,
    RULES,
    Ball,
    Unprovable,
    branches,
    polynomial_root,
    rewritten,
    sign_of,
)
from toricrisk.errors import InputError, shown

PRECISION_LOCK = threading.RLock()
"""Held by all N-digit and exact work, since flint's and mpmath's precisions are process-wide."""

_ELEMENTARY = (
    *(sympy.Symbol, sympy.Add, sympy.Mul, sympy.Pow, sympy.sin, sympy.cos, sympy.exp, sympy.binomial),
    *(sympy.Piecewise, sympy.Tuple, sympy.Rel, sympy.And),
)
_outer_precisions: list[tuple[int, int]] = []

ENCLOSERS: dict[type, Callable[["Balls", Any], arb]] = {}
"""Rules for SymPy's own classes that modules above this one supply."""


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
        ball = self._enclosed(value, known)
        if type(ball) is not acb:
            return ball
        if not ball.imag.contains(0):
            raise InputError(f"{shown(value)} does not evaluate to a real number.")
        return ball.real

    def _enclosed(self, value: sympy.Expr, known: dict[sympy.Expr, Ball]) -> Ball:
        ball = known.get(value)
        if ball is None:
            ball = known[value] = self._node(value, known)
        return ball

    def _node(self, value: sympy.Expr, known: dict[sympy.Expr, Ball]) -> Ball:
        if value.is_Add or value.is_Mul:
            parts = [self._enclosed(part, known) for part in value.args]
            return reduce(operator.add if value.is_Add else operator.mul, parts)
        if value.is_Pow:
            base = self._enclosed(value.base, known)
            if value.exp.is_Integer:
                return base * base if value.exp == 2 else base ** int(value.exp)
            return (acb(base) if type(base) is arb and base < 0 else base) ** self._enclosed(value.exp, known)
        if rule := RULES.get(value.func):
            parts = [self._enclosed(part, known) for part in value.args]
            return rule(*(map(acb, parts) if acb in map(type, parts) else parts))
        if value.is_Rational or value.is_Float:
            return self.number(sympy.Rational(value))
        if hasattr(value, "_from_balls"):  # our own functions take their arguments' balls
            return value._from_balls(self, *(self.substituted(part, known) for part in value.args))
        if hasattr(value, "_as_ball"):  # our own SymPy classes enclose themselves
            return value._as_ball(self)
        return self._rare_node(value, known)

    def _rare_node(self, value: sympy.Expr, known: dict[sympy.Expr, Ball]) -> Ball:
        if value in CONSTANTS:
            return CONSTANTS[value]()
        if value.is_Symbol:
            require_number(value)
        if value is sympy.nan or value is sympy.zoo or value.is_Number:
            raise InputError(f"{shown(value)} does not evaluate to a finite real number.")
        if isinstance(value, sympy.Piecewise):
            possible = branches(value, lambda gap: sign_of(self.substituted(gap, known)))
            if len(possible) > 1 and possible[-1] is sympy.nan:
                raise NeedsMoreDigits
            return reduce(arb.union, (self.substituted(branch, known) for branch in possible))
        if isinstance(value, sympy.CRootOf):
            return polynomial_root(value)
        if isinstance(value, sympy.hyper):
            upper, lower = ([acb(self._enclosed(x, known)) for x in side] for side in (value.ap, value.bq))
            return acb(self._enclosed(value.argument, known)).hypgeom(upper, lower)
        if isinstance(value, sympy.Sum | sympy.Product) and all(x.is_Integer for x in value.limits[-1][1:]):
            index, low, high = value.limits[-1]
            if -1 <= high - low < MAX_TERMS:
                return self._term_by_term(value, index, range(low, high + 1), known)
            if value.has(sympy.binomial):  # SymPy's search for a closed form would not end
                raise Unprovable(
                    f"Digits are proved for sums of up to {MAX_TERMS:,} terms. Use a smaller size."
                )
        if base := next((base for base in type(value).__mro__ if base in RULES), None):
            return RULES[base](*(self.substituted(part, known) for part in value.args))
        if type(value) in ENCLOSERS:
            return ENCLOSERS[type(value)](self, value)
        if (plainer := rewritten(value)) != value and not plainer.has(value):
            return self._enclosed(plainer, known)
        raise Unprovable(
            f"No digits of {shown(value)} can be proved, as ball arithmetic has no rule for it. Ask for "
            "float64, which is then an estimate, or give a decimal in its place."
        )

    def _term_by_term(
        self, value: Any, index: sympy.Symbol, span: range, known: dict[sympy.Expr, Ball]
    ) -> Ball:
        term = value.func(value.function, *value.limits[:-1]) if len(value.limits) > 1 else value.function
        fixed = {part: ball for part, ball in known.items() if not part.has(index)}
        varying = (part for part in sympy.preorder_traversal(term) if part.has(index))
        is_elementary = all(isinstance(part, _ELEMENTARY) or hasattr(part, "_from_balls") for part in varying)

        def at(k: int) -> Ball:
            """Rebuilding the term in SymPy is far slower, but settles what a ball cannot, such as 0^0."""
            if is_elementary:
                parts = {**fixed, index: arb(k)}
                ball = self._enclosed(term, parts)
                if k == span[0]:
                    fixed.update({part: x for part, x in parts.items() if not part.has(index)})
                if ball.is_finite():
                    return ball
            return self._enclosed(term.xreplace({index: sympy.Integer(k)}), dict(fixed))

        terms = map(at, span)
        return sum(terms, arb(0)) if isinstance(value, sympy.Sum) else math.prod(terms, start=arb(1))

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
