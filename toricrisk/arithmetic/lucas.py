"""Powers, and sums of powers of eigenvalues, with a symbol for the exponent.

Written in the eigenvalues, these divide by their difference, and SymPy's derivative of x^n divides by x. As
functions of a trace t and a determinant d they are polynomials, so no value of those is special. LaTeX shows
the eigenvalues, and `doit` writes them out.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy
from flint import arb, arb_mat, fmpq, fmpq_mat
from sympy import Expr
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer

from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import InputError, shown

_WRITTEN_DEGREE = 8
_WRITTEN_BITS = 100_000
_X = sympy.Dummy("x")


def eigenvalues(t: Expr, d: Expr) -> tuple[Expr, Expr]:
    """Return the roots of x^2 - t x + d."""
    if d == 0:
        return t, d
    root = sympy.sqrt(t**2 - 4 * d)
    half = sympy.S.Half
    return sympy.Mul(half, t + root, evaluate=False), sympy.Mul(half, t - root, evaluate=False)


def _companion(pairs: Sequence[Any]) -> list[list[Any]]:
    """Return a matrix whose characteristic polynomial is the product of the pairs' quadratics."""
    factors = (np.array([1, -t, d], dtype=object) for t, d in zip(pairs[::2], pairs[1::2], strict=True))
    size = len(pairs)
    return [(-reduce(np.convolve, factors)[1:]).tolist(), *np.eye(size - 1, size, dtype=int).tolist()]


class _OfEigenvalues(EnclosedFunction):
    """The arguments are n, and then t and d. Its value is part of the n-th power of their matrix."""

    @staticmethod
    def _part(power: Any) -> Any:
        raise NotImplementedError

    def _written(self, n: Expr, *pairs: Expr) -> Expr:
        raise NotImplementedError

    @classmethod
    def eval(cls, n: Expr, *pairs: Expr) -> Expr | None:
        if n.is_Float and n == float(int(n)):
            return cls(int(n), *pairs)
        if not n.is_Integer:
            return None
        if n < 0:
            return sympy.S.Zero
        if all(x.is_Rational for x in pairs):
            if n * sum(math.log2(abs(x.p) + x.q) for x in pairs) > _WRITTEN_BITS:
                return None
            value = cls._part(fmpq_mat(_companion([fmpq(x.p, x.q) for x in pairs])) ** int(n))
            return sympy.Rational(int(value.p), int(value.q))
        if n > _WRITTEN_DEGREE:
            return pairs[0] ** n if pairs[1:] == (0,) else None
        letters = {x: x if x.is_Rational else sympy.Dummy() for x in pairs}
        power = sympy.Matrix(_companion([letters[x] for x in pairs])).to_DM() ** int(n)
        return sympy.expand(cls._part(power.to_Matrix())).xreplace({y: x for x, y in letters.items()})

    def _as_ball(self, K: Balls) -> arb:
        n, *pairs = self.args
        if not n.is_Integer:
            raise InputError(f"The exponent is {shown(n)}, but must be a whole number.")
        return self._part(arb_mat(_companion([K.number(x) for x in pairs])) ** int(n))

    def doit(self, **hints: Any) -> Expr:
        return self._written(*(x.doit(**hints) for x in self.args))

    def fdiff(self, argindex: int = 1) -> Expr:
        """The exponent is whole, but the formula in the eigenvalues has a slope in it."""
        return self._written(_X, *self.args[1:]).diff(_X).xreplace({_X: self.args[0]})

    def _eval_is_real(self) -> bool | None:
        return all(x.is_real for x in self.args[1:]) or None

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return rf"\left({self._shown(printer)}\right)" + (f"^{{{exp}}}" if exp else "")

    def _shown(self, printer: Printer) -> str:
        return str(printer._print(self._written(*self.args)))


class LucasV(_OfEigenvalues):
    """``LucasV(n, t, d)`` is x^n + y^n, where x + y = t and x y = d."""

    @staticmethod
    def _part(power: Any) -> Any:
        return power[0, 0] + power[1, 1]

    def _written(self, n: Expr, *pairs: Expr) -> Expr:
        return sympy.Add(*(sympy.Pow(x, n, evaluate=not x.is_Mul) for x in eigenvalues(*pairs)))

    def fdiff(self, argindex: int = 1) -> Expr:
        n, t, d = self.args
        if argindex == 1:
            return super().fdiff(argindex)
        return (-1) ** argindex * n * Homogeneous(n + 1 - argindex, t, d)


class Homogeneous(_OfEigenvalues):
    """``Homogeneous(n, t, d, ...)`` is the coefficient of x^n in 1 / ((1 - t x + d x^2) ...), and 0 if n < 0.

    That is the sum of all products of n eigenvalues: for one pair, (x^(n+1) - y^(n+1)) / (x - y).
    """

    @staticmethod
    def _part(power: Any) -> Any:
        return power[0, 0]

    def _written(self, n: Expr, *pairs: Expr) -> Expr:
        roots = Counter(x for t, d in zip(pairs[::2], pairs[1::2], strict=True) for x in eigenvalues(t, d))
        roots = Counter({x: count for x, count in roots.items() if x.doit() != 0}) or Counter([sympy.S.Zero])
        if len(pairs) == 2 and len(roots) == 2:
            x, y = (sympy.Pow(root, n + 1, evaluate=False) for root in roots)
            return (x - y) / sympy.sqrt(pairs[0] ** 2 - 4 * pairs[1])
        roots = Counter(x.doit() for x in roots.elements())
        residues = (
            (_X ** (n + roots.total() - 1) / sympy.Mul(*((_X - y) ** m for y, m in roots.items() if y != x)))
            .diff(_X, count - 1)
            .subs(_X, x)
            / math.factorial(count - 1)
            for x, count in roots.items()
        )
        return sympy.Add(*residues)

    def _shown(self, printer: Printer) -> str:
        n, *pairs = self.args
        if len(pairs) == 2 or (len(pairs) == 4 and pairs[-1] == 0):
            return super()._shown(printer)
        below = sympy.Mul(*(1 - t * _X + d * _X**2 for t, d in zip(pairs[::2], pairs[1::2], strict=True)))
        return rf"\left[x^{{{printer._print(n)}}}\right] {printer._print(1 / below)}"

    def fdiff(self, argindex: int = 1) -> Expr:
        if argindex == 1:
            return super().fdiff(argindex)
        n, *pairs = self.args
        pair, is_determinant = divmod(argindex - 2, 2)
        return (-1) ** is_determinant * Homogeneous(
            n - 1 - is_determinant, *pairs, *pairs[2 * pair : 2 * pair + 2]
        )


class Power(EnclosedFunction):
    """x^n for a whole n, and 0 if n < 0: the weight of n things, of which there cannot be fewer than none."""

    precedence = PRECEDENCE["Pow"]

    @classmethod
    def eval(cls, x: Expr, n: Expr) -> Expr | None:
        if n.is_Float and n == float(int(n)):
            return cls(x, int(n))
        return (x**n if n >= 0 else sympy.S.Zero) if n.is_Integer else None

    @classmethod
    def _of_floats(cls, *arguments: Any) -> Any:
        x, n = np.asarray(arguments[0], dtype=float), np.asarray(arguments[1])
        return np.where(n >= 0, x ** np.maximum(n, 0), 0)[()]

    def _as_ball(self, K: Balls) -> arb:
        raise InputError(f"The exponent is {shown(self.args[1])}, but must be a whole number.")

    def doit(self, **hints: Any) -> Expr:
        return sympy.Pow(*(x.doit(**hints) for x in self.args))

    def fdiff(self, argindex: int = 1) -> Expr:
        x, n = self.args
        return n * Power(x, n - 1) if argindex == 1 else self * sympy.log(x)

    def _sympystr(self, printer: Printer) -> str:
        return "**".join(printer.parenthesize(x, self.precedence, strict=False) for x in self.args)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        text = printer._print(sympy.Pow(*self.args, evaluate=False))
        return rf"\left({text}\right)^{{{exp}}}" if exp else str(text)
