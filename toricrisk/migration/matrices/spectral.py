"""A function of an exact matrix in closed form, as the residues of f(z) (zI - P)^-1 at the eigenvalues."""

from collections.abc import Callable
from functools import cache

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from toricrisk.errors import LimitError

MAX_STATES = 24
MAX_SYMBOLS = 12

Taylor = Callable[[sympy.Expr, int], sympy.Expr]
"""``f(x, k)`` is the k-th Taylor coefficient of a function at x."""


def logarithm(x: sympy.Expr, k: int) -> sympy.Expr:
    return sympy.log(x) if k == 0 else -((-1 / x) ** k) / k


def power(t: sympy.Expr) -> Taylor:
    return lambda x, k: (
        sympy.KroneckerDelta(t, k) if x == 0 else sympy.ff(t, k) / sympy.factorial(k) * x ** (t - k)
    )


def exponential(t: sympy.Expr) -> Taylor:
    return lambda x, k: t**k * sympy.exp(t * x) / sympy.factorial(k)


def _out_of_reach(why: str) -> LimitError:
    return LimitError(f"No closed form is offered: {why}. Give numbers, and ask for float64 or for digits.")


def check_size(size: int) -> None:
    if size > MAX_STATES:
        raise _out_of_reach(f"the limit is {MAX_STATES} states")


def matrix_function(matrix: np.ndarray, f: Taylor) -> np.ndarray:
    """Return f(matrix). Eigenvalues come as radicals up to degree 2, and as polynomial roots above."""
    check_size(len(matrix))
    whole = sympy.Matrix(matrix.tolist())
    if whole.has(sympy.CRootOf, sympy.RootSum):
        raise _out_of_reach("the entries already hold roots of polynomials")
    # Constants such as log(2) take part as if they were symbols.
    atoms = whole.atoms(sympy.Function, sympy.NumberSymbol) | {
        x for x in whole.atoms(sympy.Pow) if not x.exp.is_Integer
    }
    stand_ins = {atom: sympy.Dummy() for atom in atoms}
    whole = whole.xreplace(stand_ins)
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

    result = np.empty(matrix.shape, dtype=object)
    for i, j in np.ndindex(matrix.shape):
        numerator = sympy.Poly.from_list([layer[i][j] for layer in layers], z, domain=P.domain)
        result[i, j] = sympy.Add(*(residues(numerator, *factor) for factor in factors))
    return result
