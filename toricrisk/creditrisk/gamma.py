"""E[exp(q X)] for a gamma factor X of mean 1 and variance v, in SymPy: (1 - v q)^(-1/v).

As a plain power it is NaN at v = 0, where the limit is exp(q). At a tiny v it loses every digit of a float,
and SymPy multiplies it out for a fraction. So it stays a function for as long as v is a symbol.
"""

from typing import Any

import sympy
from flint import arb
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Arithmetic, Balls, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.unevaluated import EnclosedFunction

_SMALL_VARIANCE = 0.01  # above this, a power in floats loses two digits at most
_LARGEST_POWER = 1000
_LARGEST_RADICAND_BITS = 300


class gamma_mgf(sympy.Function):
    """(1 - v q)^(-1/v), with its limit at v = 0. It prints as that power, and `doit` makes it one."""

    precedence = PRECEDENCE["Pow"]

    @classmethod
    def eval(cls, q: sympy.Expr, v: sympy.Expr) -> sympy.Expr | None:
        if v.is_zero or q.is_zero:
            return sympy.exp(q)
        if not v.is_number:
            return None
        is_plain = not _is_unwieldy(1 - v * q, 1 / v) if v.is_Rational else abs(v) > _SMALL_VARIANCE
        return _power(q, v) if is_plain else sympy.exp(-log1p(-v * q) / v)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        q, v = self.args
        return self / (1 - v * q) if argindex == 1 else self * q**2 * log_ratio(1, v * q)

    def doit(self, **hints: Any) -> sympy.Expr:
        return _power(*(arg.doit(**hints) for arg in self.args))

    def normal(self) -> sympy.Expr:
        """`simplify` calls this first, and so can compare the function with a power."""
        return _power(*self.args)

    def _eval_is_positive(self) -> bool | None:
        return _power(*self.args).is_positive

    def _sympystr(self, printer: Printer) -> Any:
        return printer._print(_power(*self.args))

    _pretty = _sympystr

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        text = printer._print(_power(*self.args))
        return str(text) if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _pythoncode(self, printer: Printer) -> Any:
        q, v = self.args
        return f"({printer._print(sympy.exp(q * log_ratio(0, v * q)))})"

    _numpycode = _mpmathcode = _pythoncode


class log_ratio(sympy.Function):
    """The nth derivative of -ln(1 - x) / x, which is n! / (n + 1) at x = 0."""

    @classmethod
    def eval(cls, n: sympy.Integer, x: sympy.Expr) -> sympy.Expr | None:
        if x.is_zero:
            return sympy.factorial(n) / (n + 1)
        return cls(n, x, evaluate=False)._eval_evalf(x._prec) if x.is_Float else None

    def fdiff(self, argindex: int = 2) -> sympy.Expr:
        return log_ratio(self.args[0] + 1, self.args[1])

    def _from_balls(self, K: Balls, n: arb, x: arb) -> arb:
        return x.hypgeom_2f1(n + 1, n + 1, n + 2) * (n + 1).gamma() / (n + 1)

    def doit(self, **hints: Any) -> sympy.Expr:
        x = sympy.Dummy()
        return (-sympy.log(1 - x) / x).diff(x, self.args[0]).subs(x, self.args[1].doit(**hints))

    def normal(self) -> sympy.Expr:
        return self.doit()

    def _eval_evalf(self, prec: int) -> sympy.Expr | None:
        n, x = self.args
        if x.free_symbols:
            return None
        series = sympy.hyper([n + 1, n + 1], [n + 2], x)  # free of the closed form's cancellation
        return (log_ratio(n, 0) * series)._eval_evalf(prec)

    def _pythoncode(self, printer: Printer) -> Any:
        n, x = self.args
        module = "mpmath" if printer.printmethod == "_mpmathcode" else "scipy.special"
        series = (
            f"{printer._module_format(module + '.hyp2f1')}({n + 1}, {n + 1}, {n + 2}, {printer._print(x)})"
        )
        return f"({series}*{sympy.factorial(n)}/{n + 1})"

    _numpycode = _mpmathcode = _pythoncode


class log1p(sympy.Function):
    """ln(1 + x), left as it is, since SymPy turns exp(c ln x) into a power and then multiplies it out."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.S.Zero if x.is_zero else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 / (1 + self.args[0])

    def _eval_is_extended_real(self) -> bool | None:
        return (1 + self.args[0]).is_positive or None

    def _eval_rewrite_as_log(self, x: sympy.Expr, **hints: Any) -> sympy.Expr:
        return sympy.log(1 + x)

    def _from_balls(self, K: Arithmetic, x: Scalar) -> Scalar:
        return K.log1p(x)


def _power(q: sympy.Expr, v: sympy.Expr) -> sympy.Expr:
    return (1 - v * q) ** (-1 / v)


def _is_unwieldy(base: sympy.Expr, exponent: sympy.Rational) -> bool:
    """SymPy writes out whole powers, and factorises what stands under a root."""
    radicand_bits = max(base.p, base.q).bit_length() * (exponent.q - 1) if base.is_Rational else 0
    return max(exponent.p, exponent.q) > _LARGEST_POWER or radicand_bits > _LARGEST_RADICAND_BITS


class gamma_coefficient(EnclosedFunction):
    """``gamma_coefficient(k, v)``: E[X^k] / k!, which is v^k C(k + 1/v - 1, k), and 1 / k! at v = 0."""

    precedence = PRECEDENCE["Mul"]

    @classmethod
    def eval(cls, k: sympy.Expr, v: sympy.Expr) -> sympy.Expr | None:
        if v.is_zero:
            return 1 / sympy.factorial(k)
        if k.is_Integer and 0 <= k <= (_LARGEST_POWER if v.is_Number else 20):
            return sympy.Mul(*((1 + j * v) / (j + 1) for j in range(k)))
        return sympy.S.One if v == 1 else None

    def _plain(self) -> sympy.Expr:
        k, v = self.args
        return v**k * sympy.binomial(k + 1 / v - 1, k, evaluate=False)

    normal = _plain

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        (k, v), j = self.args, sympy.Dummy("j", integer=True)
        if argindex == 2:
            return self * sympy.Sum(j / (1 + j * v), (j, 0, k - 1))
        return self * (sympy.log(v) + sympy.digamma(k + 1 / v) - sympy.digamma(k + 1))

    def doit(self, **hints: Any) -> sympy.Expr:
        return self._plain().doit(**hints)

    def _sympystr(self, printer: Printer) -> Any:
        return printer._print(self._plain())

    _pretty = _sympystr

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        text = printer._print(self._plain())
        return str(text) if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _as_ball(self, K: Balls) -> Scalar:
        k, v = map(K.number, self.args)
        return v**k * (1 / v).rising(k) / (k + 1).gamma()


class GammaQuantile(EnclosedFunction):
    """``GammaQuantile(level, v)``: the quantile of a gamma factor of mean 1 and variance v."""

    @classmethod
    def eval(cls, level: sympy.Expr, v: sympy.Expr) -> sympy.Expr | None:
        return sympy.S.One if v.is_zero else -sympy.log(1 - level) if v == 1 else None

    def _eval_is_positive(self) -> bool:
        return True

    def _as_ball(self, K: Balls) -> Scalar:
        """Newton's method in ln x on the smaller side, and then a change of sign that proves the root."""
        from scipy.special import gammainccinv, gammaincinv

        level, shape = self.args[0], K.number(1 / self.args[1])
        is_low = bool(2 * level < 1)
        side, inverse = (arb.gamma_lower, gammaincinv) if is_low else (arb.gamma_upper, gammainccinv)
        target = K.number(level if is_low else 1 - level)
        x = arb(max(inverse(float(shape), max(float(target), 1e-300)), 1e-300))
        for _ in range(100):
            mass = side(x, shape, regularized=1)
            step = (mass / target).log() * mass * (x - shape * x.log() + shape.lgamma()).exp()
            if step.contains(0):
                near = widened(x, x * (8 * step.abs_upper() + arb(2) ** (8 - K.bits)))
                low, high = (side(end, shape, regularized=1) - target for end in (near.lower(), near.upper()))
                if low * high < 0:
                    return near / shape
                break
            x = (x * (-step if is_low else step).exp()).mid()
        raise NeedsMoreDigits
