"""The special sums in the closed forms of long memory, with digits from ball arithmetic."""

from typing import Any

import sympy
from flint import arb
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, Scalar
from toricrisk.arithmetic.analytic import Unbounded, t
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.growth import Beyond
from toricrisk.arithmetic.lambdified import Evaluated
from toricrisk.arithmetic.sums import FiniteSum
from toricrisk.arithmetic.trapezoid import proved_bits
from toricrisk.arithmetic.unevaluated import EnclosedFunction, SelfEnclosing, enclosed_constants
from toricrisk.errors import LimitError

MAX_TERMS = 16_384
_WRITTEN_OUT = 12
_LARGEST_POWER = 1_000
_ROOT, _BASE = sympy.symbols("root base", positive=True, cls=sympy.Dummy)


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
        return -FiniteSum(sympy.log(k) * k**-s, (k, 1, n))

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


class Series(Evaluated, SelfEnclosing, sympy.Sum):
    """A sum from 1 to infinity whose terms fall geometrically. It is doubled in length until the rest is negligible."""

    def __new__(cls, term: Any, *limits: Any, **assumptions: Any) -> Any:
        return sympy.S.Zero if term == 0 else super().__new__(cls, term, *limits, **assumptions)

    def _as_ball(self, K: Balls) -> Scalar:
        term, index = self.function, self.limits[0][0]
        if term.has(sympy.Sum, sympy.Derivative):
            raise LimitError(
                "No bound is known on the rest of this series. Take a difference of values instead."
            )
        constants = enclosed_constants(K, term)
        special = term.atoms(sympy.factorial, sympy.zeta, sympy.hermite_prob, PowerSum) - constants.keys()

        def at(j: int) -> arb:
            known = {**constants, index: arb(j)}
            for part in special:
                arguments = [argument.xreplace({index: sympy.Integer(j)}) for argument in part.args]
                known[part] = _special(K, part.func, arguments, known)
            return K.substituted(term, known)

        total, count, envelope = sum(map(at, range(1, 9)), arb(0)), 8, _envelope(term, index)
        while count < MAX_TERMS:
            total, count = total + sum(map(at, range(count + 1, 2 * count + 1))), 2 * count
            rest = _remainder(K, envelope, count, constants)
            if rest <= abs(total.mid()) * arb(2) ** -proved_bits(K) + total.rad():
                return widened(total, rest)
        raise LimitError(
            f"This series needs more than {MAX_TERMS:,} terms: the correlation of one period with the next "
            "is too near 1. Ask about 200 periods or fewer, which are summed directly."
        )


def _some() -> sympy.Dummy:
    return sympy.Dummy(real=True)


def _envelope(term: sympy.Expr, index: sympy.Symbol) -> tuple[sympy.Expr, list[sympy.Expr]]:
    """Return the term at a far index t, with each of `_some` in [-1, 1]; and the exponents that must exceed 1.

    `_ROOT` stands for the root of t!, with which |He(n, x)| < 1.09 sqrt(n!) exp(x^2 / 4) by Cramer's inequality.
    A sum of k^-s from k = 2 is below 2^-s (1 + 2 / (s - 1)). What is left of 1 / t! is below `_BASE`^t.
    """
    plain, exponents = {sympy.factorial(index): _ROOT**2}, []
    for part in term.atoms(sympy.hermite_prob, sympy.zeta, PowerSum):
        if isinstance(part, sympy.hermite_prob) and (index - part.args[0]).is_nonnegative:
            plain[part] = _some() * _ROOT * sympy.exp(part.args[1] ** 2 / 4) * sympy.Rational(109, 100)
        elif part.has(index) and (isinstance(part, PowerSum) or len(part.args) == 1):
            exponents.append(s := part.args[-1])
            plain[part] = 1 + _some() * 2**-s * (1 + 2 / (s - 1))
    far = term.xreplace(plain).xreplace({_ROOT**-2: _some() * _BASE**index})
    return far.xreplace({index: t}), [s.xreplace({index: t}) for s in exponents]


def _remainder(
    K: Balls, envelope: tuple[sympy.Expr, list[sympy.Expr]], count: int, constants: dict[sympy.Expr, arb]
) -> arb:
    """Bound the terms past `count`. The bound on the integral comes from a falling curve, so it holds for them."""
    unknown = dict.fromkeys(envelope[0].free_symbols - {t}, arb(0, 1))
    region = Beyond(K, {**constants, **unknown, _BASE: arb.const_e() / count}, count)
    try:
        if envelope[0].has(_ROOT) or not all(region.sign(s - 1) == 1 for s in envelope[1]):
            raise Unbounded
        return arb(max(region.log_integral(region.of(envelope[0])), -1e15) + 1).exp()
    except Unbounded:
        return arb("inf")


def _special(K: Balls, function: Any, arguments: list[sympy.Expr], known: dict[sympy.Expr, arb]) -> arb:
    if function is PowerSum:
        return _power_sum(K, *arguments)
    if function is sympy.hermite_prob:
        degree, root = int(arguments[0]), arb(2).sqrt()
        return (K.substituted(arguments[1], known) / root).hermite_h(degree) / root**degree
    value = K.number(arguments[0])
    return value.zeta() if function is sympy.zeta else (value + 1).gamma()
