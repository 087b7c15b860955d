"""The special sums in the closed forms of long memory, with digits from ball arithmetic."""

from typing import Any

import sympy
from flint import arb
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, Scalar
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.quadrature import tolerance_bits
from toricrisk.arithmetic.unevaluated import EnclosedFunction, SelfEnclosing, enclosed_constants
from toricrisk.errors import LimitError

MAX_TERMS = 16_384
_WRITTEN_OUT = 12
_LARGEST_POWER = 1_000


class Logarithm(EnclosedFunction):
    """The logarithm of a fraction, which SymPy will not fold into a power."""

    def _eval_is_extended_real(self) -> bool:
        return True

    def _as_ball(self, K: Balls) -> Scalar:
        return K.number(self.args[0]).log()

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return printer._print_log(sympy.log(self.args[0], evaluate=False), exp)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return base**exponent, without writing out a fraction of a million digits."""
    if base.is_Rational and base not in (0, 1) and exponent.as_coeff_Mul()[0] > _LARGEST_POWER:
        return sympy.exp(exponent * Logarithm(base))
    return base**exponent


class PowerSum(EnclosedFunction):
    """H(n, s), the sum of k**-s for k from 1 to n. SymPy's `harmonic` would write out a million terms."""

    @classmethod
    def eval(cls, n: sympy.Expr, s: sympy.Expr) -> sympy.Expr | None:
        if s == 0:
            return n
        if n.is_Integer and (n <= _WRITTEN_OUT or (s.is_Integer and abs(s) * n <= 1000)):
            return sympy.Add(*(sympy.Integer(k) ** -s for k in range(1, n + 1)))
        return None

    def _eval_is_extended_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 2) -> sympy.Expr:
        (n, s), k = self.args, sympy.Dummy("k", integer=True, positive=True)
        if argindex == 1:
            return sympy.harmonic(k, s).diff(k).subs(k, n)
        return -sympy.Sum(sympy.log(k) * k**-s, (k, 1, n))

    def _eval_rewrite_as_harmonic(self, n: sympy.Expr, s: sympy.Expr, **hints: Any) -> sympy.Expr:
        return sympy.harmonic(n, s)

    def _as_ball(self, K: Balls) -> Scalar:
        return _power_sum(K, *self.args)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        body = "H_{{{}}}^{{({})}}".format(*map(printer._print, self.args))
        return body if exp is None else rf"\left({body}\right)^{{{exp}}}"


def _power_sum(K: Balls, n: sympy.Expr, s: sympy.Expr) -> arb:
    after = K.number(n + 1)
    if s == 1:
        return after.digamma() + arb.const_euler()
    return K.number(s).zeta() - K.number(s).zeta(after)


class Series(SelfEnclosing, sympy.Sum):
    """A sum from 1 to infinity whose terms fall geometrically. It is doubled in length until it settles."""

    def _as_ball(self, K: Balls) -> Scalar:
        term, index = self.function, self.limits[0][0]
        constants = enclosed_constants(K, term)
        special = term.atoms(sympy.factorial, sympy.zeta, sympy.hermite_prob, PowerSum) - constants.keys()

        def at(j: int) -> arb:
            known = {**constants, index: arb(j)}
            for part in special:
                arguments = [argument.xreplace({index: sympy.Integer(j)}) for argument in part.args]
                known[part] = _special(K, part.func, arguments, known)
            return K.substituted(term, known)

        total, count, tolerance = sum(map(at, range(1, 9)), arb(0)), 8, arb(2) ** -int(tolerance_bits(K))
        while count < MAX_TERMS:
            block = [at(j) for j in range(count + 1, 2 * count + 1)]
            total, count, size = total + sum(block), 2 * count, sum(abs(value.mid()) for value in block)
            if not size > tolerance * abs(total.mid()) + total.rad():
                return widened(total, size)
        raise LimitError(
            f"This series needs more than {MAX_TERMS:,} terms: the correlation of one period with the next "
            "is too near 1. Ask about 200 periods or fewer, which are summed directly."
        )


def _special(K: Balls, function: Any, arguments: list[sympy.Expr], known: dict[sympy.Expr, arb]) -> arb:
    if function is PowerSum:
        return _power_sum(K, *arguments)
    if function is sympy.hermite_prob:
        degree, root = int(arguments[0]), arb(2).sqrt()
        return (K.substituted(arguments[1], known) / root).hermite_h(degree) / root**degree
    value = K.number(arguments[0])
    return value.zeta() if function is sympy.zeta else (value + 1).gamma()
