"""Series of formulas with normal integrals, such as those in a small correlation.

SymPy's `series` cannot expand these integrals, and gives an infinite term for erfc(a + sqrt(x)). Here a formula is
expanded from its leaves up, in powers of s = sqrt(x).
"""

import math
from typing import Any

import sympy

from toricrisk.arithmetic.normal import NormalQuantile


class _NotSmooth(Exception):
    """The formula has no Taylor series in s that these rules can find."""


class _Expansion:
    """Truncated series as lists of coefficients. Each constant that is no polynomial hides behind a symbol."""

    def __init__(self, s: sympy.Symbol, length: int) -> None:
        self._s, self._length = s, length
        self._hidden: dict[sympy.Expr, sympy.Dummy] = {}
        self._variables: set[sympy.Symbol] = set()

    def tidy(self, value: sympy.Expr) -> sympy.Expr:
        """Return a coefficient as a product, whose sums are multiplied out."""
        factors = (self._shown(part) for part in sympy.Mul.make_args(sympy.factor(value)))
        return sympy.Mul(
            *(
                sympy.factor_terms(sympy.expand_mul(sympy.expand_multinomial(x)))
                if x.is_Add and len(x.args) > 2
                else x
                for x in factors
            )
        )

    def _shown(self, value: sympy.Expr) -> sympy.Expr:
        return value.xreplace({dummy: part for part, dummy in self._hidden.items()})

    def _constant(self, value: sympy.Expr) -> sympy.Expr:
        if value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            raise _NotSmooth
        if value.is_Atom or (value.is_Pow and value.base.is_Atom and value.exp.is_Rational):
            return value
        if value.is_Add or value.is_Mul:
            return value.func(*map(self._constant, value.args))
        if value.is_Pow and not value.has(*self._variables):  # (1 - p)^97 must not be multiplied out
            whole, rest = value.exp.as_coeff_Add()
            if whole.is_Integer and whole:
                base = self._hide(value.base) if value.base.is_Add else self._constant(value.base)
                return base**whole * self._constant(value.base**rest)
        if value.is_Pow and value.exp.is_Integer:
            return self._constant(value.base) ** value.exp
        if isinstance(value, sympy.erfc):  # Phi undoes its inverse
            for side in (1, -1):
                if isinstance(score := side * sympy.sqrt(2) * value.args[0], NormalQuantile):
                    return 2 * self._constant(1 - score.args[0] if side == 1 else score.args[0])
        return value if value.has(*self._variables) else self._hide(value)

    def _hide(self, value: sympy.Expr) -> sympy.Expr:
        return self._hidden.setdefault(value, sympy.Dummy())

    def _times(self, first: list[sympy.Expr], second: list[sympy.Expr]) -> list[sympy.Expr]:
        return [
            sympy.Add(*(first[j] * second[n - j] for j in range(n + 1))).expand() for n in range(self._length)
        ]

    def of(self, value: sympy.Expr) -> list[sympy.Expr]:
        zeros = [sympy.S.Zero] * self._length
        if value == self._s or not value.has(self._s):
            return [*([0, 1] if value == self._s else [self._constant(value)]), *zeros][: self._length]
        if value.is_Add:
            return [sympy.Add(*terms) for terms in zip(*map(self.of, value.args), strict=True)]
        if value.is_Mul:
            product, *others = map(self.of, value.args)
            for other in others:
                product = self._times(product, other)
            return product
        if isinstance(value, sympy.Integral):
            return self._integrated(value)
        moving = [k for k, part in enumerate(value.args) if part.has(self._s)]
        if len(moving) > 1 or not (value.is_Pow or isinstance(value, sympy.exp | sympy.log | sympy.erfc)):
            raise _NotSmooth
        start, *rest = self.of(value.args[moving[0]])
        z, start, step = sympy.Dummy(), sympy.factor_terms(self._shown(sympy.sympify(start))), [0, *rest]
        if value.is_Pow and start == 0 and not (value.exp.is_Integer and value.exp > 0):
            raise _NotSmooth
        outer = value.func(*(z if k in moving else part for k, part in enumerate(value.args)))
        total, power = zeros, [1, *zeros[1:]]
        for k in range(self._length):
            slope = self._constant(sympy.powsimp(outer.diff(z, k)).subs(z, start)) / math.factorial(k)
            total = [(old + slope * new).expand() for old, new in zip(total, power, strict=True)]
            power = self._times(power, step)
        return total

    def _integrated(self, integral: sympy.Integral) -> list[sympy.Expr]:
        """Expand a mean over a standard normal, or an integral over a range that shrinks to a point."""
        (t, *ends), *others = integral.limits
        if others or not ends:
            raise _NotSmooth
        (low, high), w = ends, sympy.Dummy()
        self._variables.add(w)
        if ends == [-sympy.oo, sympy.oo]:
            function = sympy.powsimp(integral.function * sympy.exp(t * t / 2), combine="exp").xreplace({t: w})

            def moment(n: int) -> sympy.Expr:
                return sympy.S.Zero if n % 2 else sympy.sqrt(2 * sympy.pi) * sympy.factorial2(n - 1)
        else:
            function = (high - low) * integral.function.xreplace({t: low + (high - low) * w})

            def moment(n: int) -> sympy.Expr:
                return sympy.Rational(1, n + 1)

        terms = [sympy.sympify(term).as_poly(w, domain=sympy.EXRAW) for term in self.of(function)]
        if any(term is None for term in terms):
            raise _NotSmooth
        return [sympy.Add(*(c * moment(n) for (n,), c in term.terms())).expand() for term in terms]


class Expandable:
    """Gives `series` to a SymPy class. List it before the SymPy base."""

    __slots__ = ()

    def _taylor(self: Any, x: sympy.Symbol, n: int) -> list[sympy.Expr] | None:
        """Return the terms below x^n."""
        s = sympy.Dummy(positive=True)
        expansion = _Expansion(s, max(2 * int(n), 1))
        try:
            coefficients = expansion.of(self.subs(x, s * s))
        except _NotSmooth:
            return None
        tidy = map(expansion.tidy, coefficients)
        return [c * sympy.sqrt(x) ** k for k, c in enumerate(tidy) if c != 0]

    def _eval_nseries(self: Any, x: sympy.Symbol, n: int, logx: Any = None, cdir: int = 0) -> sympy.Expr:
        if (terms := self._taylor(x, sympy.ceiling(n))) is None:
            return super()._eval_nseries(x, n, logx, cdir)  # type: ignore[misc]
        return sympy.Add(*terms) + sympy.Order(x**n, x)

    def _eval_as_leading_term(self: Any, x: sympy.Symbol, logx: Any = None, cdir: int = 0) -> sympy.Expr:
        terms = self._taylor(x, 0) or self._taylor(x, 3)
        return terms[0] if terms else super()._eval_as_leading_term(x, logx=logx, cdir=cdir)  # type: ignore[misc]
