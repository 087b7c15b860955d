"""A function of an exact matrix in closed form, as the residues of f(z) (zI - P)^-1 at the eigenvalues."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.core.symbol import Str
from sympy.polys.matrices import DomainMatrix

from toricrisk.arithmetic import exact
from toricrisk.arithmetic.continued import Continued, Transparent
from toricrisk.errors import LimitError

MAX_STATES = 24
MAX_SYMBOLS = 12

Taylor = Callable[[sympy.Expr, int], sympy.Expr]
"""``f(x, k)`` is the k-th Taylor coefficient of a function at x."""


def _taylor(kind: str, t: sympy.Expr) -> Taylor:
    if kind == "logarithm":
        return lambda x, k: sympy.log(x) if k == 0 else -((-1 / x) ** k) / k
    if kind == "exponential":
        return lambda x, k: t**k * sympy.exp(t * x) / sympy.factorial(k)
    return lambda x, k: (
        sympy.KroneckerDelta(t, k) if x == 0 else sympy.ff(t, k) / sympy.factorial(k) * x ** (t - k)
    )


class SpectralEntry(Transparent):
    """An entry of a function of a matrix that holds symbols. Its formula divides by the gaps between eigenvalues.

    The arguments are that formula, the function's kind and time, the entry's place in row-major order, the number
    of distinct eigenvalues, and the matrix's entries. Once `subs` has merged eigenvalues, it is derived afresh.
    """

    def __new__(cls, *arguments: Any) -> Any:
        formula, kind, t, place, distinct, entries = map(sympy.sympify, arguments)
        entries = sympy.Tuple(*(exact(x, "An entry of the matrix") for x in entries))
        if _distinct_eigenvalues(entries) < distinct or formula.has(sympy.nan, sympy.zoo):
            return _derived(kind.name, t, entries).flat[int(place)]
        if not entries.free_symbols:
            return formula
        return super().__new__(cls, formula, kind, t, place, distinct, entries)

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        formula, kind, t, place, distinct, entries = self.args
        if t.has(x) or 4 * len(entries) > MAX_STATES**2:
            divisors = (power.base for power in formula.atoms(sympy.Pow) if power.exp.is_negative)
            return Continued(formula.diff(x), *((base,) for base in divisors))
        # The derivative is the upper right block of the same function of [[P, P'], [0, P]].
        P = _square(entries)
        block, (i, j) = (
            sympy.BlockMatrix([[P, P.diff(x)], [0 * P, P]]).as_explicit(),
            divmod(int(place), P.rows),
        )
        return SpectralEntry(
            formula.diff(x), kind, t, (2 * i + 1) * P.rows + j, distinct, sympy.Tuple(*block)
        )


def _square(entries: sympy.Tuple) -> sympy.Matrix:
    return sympy.Matrix(entries).reshape(*[math.isqrt(len(entries))] * 2)


def _with_stand_ins(matrix: sympy.Matrix) -> tuple[sympy.Matrix, dict[sympy.Expr, sympy.Dummy]]:
    """Constants such as log(2) take part as if they were symbols."""
    atoms = matrix.atoms(sympy.Function, sympy.NumberSymbol, Transparent) | {
        x for x in matrix.atoms(sympy.Pow) if not x.exp.is_Integer
    }
    stand_ins = {atom: sympy.Dummy() for atom in atoms}
    return matrix.xreplace(stand_ins), stand_ins


@lru_cache(maxsize=256)
def _distinct_eigenvalues(entries: sympy.Tuple) -> int:
    P = DomainMatrix.from_Matrix(_with_stand_ins(_square(entries))[0]).to_field().to_dense()
    return int(sympy.Poly.from_list(P.charpoly(), sympy.Dummy(), domain=P.domain).sqf_part().degree())


@lru_cache(maxsize=16)
def _derived(kind: str, t: sympy.Expr, entries: sympy.Tuple) -> np.ndarray:
    return matrix_function(np.array(_square(entries)), kind, t)


def _out_of_reach(why: str) -> LimitError:
    return LimitError(f"No closed form is offered: {why}. Give numbers, and ask for float64 or for digits.")


def check_size(size: int) -> None:
    if size > MAX_STATES:
        raise _out_of_reach(f"the limit is {MAX_STATES} states")


def matrix_function(matrix: np.ndarray, kind: str, t: sympy.Expr = sympy.S.One) -> np.ndarray:
    """Return the "power" t of a matrix, the "exponential" of t times it, or its "logarithm".

    Eigenvalues come as radicals up to degree 2, and as polynomial roots above.
    """
    check_size(len(matrix))
    whole = sympy.Matrix(matrix.tolist())
    if whole.has(sympy.CRootOf, sympy.RootSum):
        raise _out_of_reach("the entries already hold roots of polynomials")
    f, entries = _taylor(kind, t), sympy.Tuple(*whole)
    whole, stand_ins = _with_stand_ins(whole)
    if len(whole.free_symbols) > MAX_SYMBOLS:
        raise _out_of_reach(f"the limit is {MAX_SYMBOLS} symbols and irrational constants")
    z = sympy.Dummy("z")
    P = DomainMatrix.from_Matrix(whole).to_field().to_dense()
    coefficients, unit = P.charpoly(), DomainMatrix.eye(len(matrix), P.domain).to_dense()
    adjugate = [unit]  # of zI - P, by falling powers of z
    for coefficient in coefficients[1:-1]:
        adjugate.append(adjugate[-1] * P + unit * coefficient)
    characteristic = sympy.Poly.from_list(coefficients, z, domain=P.domain)
    factors = [(factor.monic(), times) for factor, times in characteristic.factor_list()[1]]
    layers, restore = [layer.to_list() for layer in adjugate], {new: old for old, new in stand_ins.items()}

    @cache
    def cofactor(factor: sympy.Poly, times: int) -> sympy.Poly:
        """Return 1 / (the rest of the characteristic polynomial), modulo this factor's power."""
        rest = characteristic.exquo(factor**times)
        return (rest if factor.degree() == 1 else rest * factor.diff(z)).invert(factor**times)

    def residues(numerator: sympy.Poly, factor: sympy.Poly, times: int) -> sympy.Expr:
        if factor.degree() == 1:
            root = -factor.TC()
            local = (numerator * cofactor(factor, times)).rem(factor**times).shift(root)
            return sympy.Add(
                *(
                    sympy.factor(c).xreplace(restore) * f(sympy.factor(root).xreplace(restore), times - 1 - k)
                    for (k,), c in local.terms()
                    if c != 0
                )
            )
        numerator, remainder = numerator.div(factor ** (times - 1))
        if not remainder.is_zero:
            raise _out_of_reach("an irrational eigenvalue is repeated")
        if numerator.rem(factor).is_zero:
            return sympy.S.Zero
        if factor.free_symbols_in_domain:
            below = characteristic.exquo(factor**times) * factor.diff(z)
            weight = numerator.rem(factor).as_expr() / below.rem(factor).as_expr()
        else:
            weight = (numerator * cofactor(factor, times)).rem(factor).as_expr()
        weight = weight.xreplace(restore)
        if factor.degree() > 2 and factor.free_symbols_in_domain:
            return sympy.RootSum(
                factor.as_expr().xreplace(restore), sympy.Lambda(z, weight * f(z, 0)), z, auto=False
            )
        return sympy.Add(*(weight.xreplace({z: x}) * f(x, 0) for x in roots(factor)))

    @cache
    def roots(factor: sympy.Poly) -> list[sympy.Expr]:
        if factor.degree() > 2:
            return sympy.Poly(factor.as_expr(), z).all_roots(radicals=False)
        _, b, c = factor.all_coeffs()
        return [((s * sympy.sqrt(sympy.factor(b * b - 4 * c)) - b) / 2).xreplace(restore) for s in (1, -1)]

    result, distinct = np.empty(matrix.shape, dtype=object), sum(factor.degree() for factor, _ in factors)
    for i, j in np.ndindex(matrix.shape):
        numerator = sympy.Poly.from_list([layer[i][j] for layer in layers], z, domain=P.domain)
        result[i, j] = entry = sympy.Add(*(residues(numerator, *factor) for factor in factors))
        if any(x.exp.is_negative and x.free_symbols & entries.free_symbols for x in entry.atoms(sympy.Pow)):
            parts = Str(kind), t, sympy.Integer(i * len(matrix) + j), sympy.Integer(distinct), entries
            result[i, j] = sympy.Expr.__new__(SpectralEntry, entry, *parts)
    return result
