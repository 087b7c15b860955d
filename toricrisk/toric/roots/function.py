"""`FittedRoot`: one SymPy function that knows its equations and which of their solutions it is."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import mpmath
import networkx as nx
import numpy as np
import sympy
from flint import arb
from sympy.printing.pretty.stringpict import prettyForm
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, Value, evaluate, exact
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import InputError
from toricrisk.toric.algebra import triangle
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.roots import taylor
from toricrisk.toric.roots.defining import X, cell_polynomial
from toricrisk.toric.roots.family import Family
from toricrisk.toric.roots.implicit import ImplicitDerivative
from toricrisk.toric.roots.series import series_terms
from toricrisk.toric.roots.tower import Tower

_HIGHEST_LEADING_ORDER = 64


class FittedRoot(EnclosedFunction):
    """A state's fitted probability on a graph with a cycle, as an algebraic function of the marginals.

    It prints as ``p_111(p, j)``, and `diff`, `subs`, `evalf`, `series`, `limit` and `lambdify` work on it.
    Its arguments are the state, the links, the marginals that move in each differentiation so far, and then
    the PDs and the joint PDs. Firms and marginals are numbered from 0.
    """

    is_real = True

    @classmethod
    def of(cls, family: Family, state: int, directions: taylor.Directions = ()) -> sympy.Expr:
        return cls(family.bits(state), family.links, tuple(sorted(directions)), *family.marginals)

    @classmethod
    def eval(cls, *arguments: Any) -> sympy.Expr | None:
        """Use the fewest roots that these marginals allow, and none where the value is plain."""
        family, state, directions = _read(*arguments)
        if any(value is sympy.nan for value in family.marginals):
            return sympy.nan
        if floats := sympy.Tuple(*family.marginals).atoms(sympy.Float):
            if family.symbols:
                return None
            bits = min(number._prec for number in floats)
            return _value(_unrounded(family, bits), state, directions, mpmath.libmp.prec_to_dps(bits))
        if directions:
            if state not in taylor.possible_states(family, directions):
                return sympy.S.Zero
            if family.impossible() or not family.is_independent():
                return None
            expansion = taylor.about_independence(family, Tower(family.marginals))
            return expansion.derivative(directions)[state].as_expr()
        reduction = family.reduction()
        if (plain := family.plain_cells()) is not None:
            return plain[state]
        if state in (reduction.states[cell] for cell in reduction.linear.free):
            return None
        return reduction.formula(state, lambda free: cls.of(family, free))

    @property
    def _parts(self) -> tuple[Family, int, taylor.Directions]:
        return _read(*self.args)

    @property
    def is_number(self) -> bool:
        return all(value.is_number for value in self.args[3:])

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return None if self.args[2] else True

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        return self.func(*self.args[:3], *(value.subs(old, new) for value in self.args[3:]))

    def polynomial(self, x: sympy.Symbol, *, time_limit: float | None = DEFAULT_SECONDS) -> sympy.Poly:
        """Return the polynomial in `x` that defines it, with the marginals in its coefficients, radicals and all."""
        family, state, directions = self._parts
        if directions:
            raise InputError("This is a derivative. Take the polynomial of the probability itself.")
        if not isinstance(x, sympy.Symbol) or x in self.free_symbols:
            raise InputError("Give a symbol for the polynomial's variable that the marginals do not use.")
        powers = sympy.collect(
            cell_polynomial(_decimals(family), state, Budget(time_limit, "The polynomial")), X
        )
        return sympy.Poly(powers.xreplace({X: x}), x)

    def _as_ball(self, K: Balls) -> arb:
        return _enclosed(K, *self._parts)

    @classmethod
    def _imp_(cls, state: Any, links: Any, directions: Any, *marginals: Any) -> Any:
        def one(bits: int, precision: Any, *numbers: Any) -> Value:
            family, number, moves = _read(state, links, directions, *map(sympy.sympify, numbers))
            if sympy.nan in family.marginals:
                return math.nan
            return _value(_unrounded(family, bits), number, moves, precision)

        if any(isinstance(x, mpmath.mpf) for x in marginals):
            return mpmath.mpf(one(mpmath.mp.prec, mpmath.mp.dps + 5, *marginals))
        with np.errstate(invalid="ignore"):
            return np.vectorize(one, otypes=[float])(53, 17, *marginals)[()]

    def _mpmathcode(self, printer: Printer) -> str:
        convert = printer._module_format("mpmath.mpmathify")
        shape = map(str, self.args[:3])
        return (
            f"FittedRoot({', '.join([*shape, *(f'{convert}({printer._print(x)})' for x in self.args[3:])])})"
        )

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        family, state, directions = self._parts
        chain = sympy.Add(
            *(
                slope * self.of(family, state, [*directions, rows])
                for value, rows in family.groups().items()
                if (slope := value.diff(symbol)) != 0
            )
        )
        if family.firms > 3 or directions:
            return chain
        return ImplicitDerivative(*self._implicitly(symbol), chain)

    def _implicitly(self, symbol: sympy.Symbol) -> tuple[sympy.Expr, sympy.Expr]:
        """The triangle's cubic rises through its root, so the denominator is positive off the boundary."""
        marginals = self._parts[0].marginals
        stand_ins = {value: sympy.Dummy() for value in marginals if not value.is_polynomial()}
        cubic = triangle.cubic(_TRIANGLE, [stand_ins.get(value, value) for value in marginals], X)
        back = {stand_in: value for value, stand_in in stand_ins.items()}

        def written(variable: sympy.Symbol) -> sympy.Expr:
            powers = sympy.Poly(cubic.as_expr().diff(variable), X).all_coeffs()[::-1]
            return sympy.Add(*(sympy.factor(c).xreplace(back) * self**k for k, c in enumerate(powers)))

        slopes = (value.diff(symbol) * written(stand_in) for value, stand_in in stand_ins.items())
        return -sympy.Add(written(symbol), *slopes), written(X)

    def _eval_rewrite_as_Piecewise(self, *arguments: Any, **hints: Any) -> sympy.Expr | None:
        family, _, directions = self._parts
        return triangle.cardano(_TRIANGLE, family.marginals) if family.firms == 3 and not directions else None

    _eval_rewrite_as_sqrt = _eval_rewrite_as_Piecewise

    def _eval_rewrite_as_ComplexRootOf(self, *arguments: Any, **hints: Any) -> sympy.Expr | None:
        family, state, directions = self._parts
        if directions or family.symbols:
            return None
        cells = family.exact_cells(Budget(DEFAULT_SECONDS, "The minimal polynomial"))
        return cells and cells.number(state).as_expr()

    def _terms(self, x: sympy.Symbol, order: int) -> dict[sympy.Expr, sympy.Expr]:
        family, state, directions = self._parts
        return series_terms(FittedRoot.of, _decimals(family), state, directions, x, order)

    def _eval_nseries(self, x: sympy.Symbol, n: Any, logx: Any, cdir: Any = 0) -> sympy.Expr:
        if not self.has(x):
            return self
        if cdir == -1:
            return self.subs(x, -x)._eval_nseries(x, n, logx).removeO().subs(x, -x) + sympy.Order(x**n, x)
        terms = self._terms(x, int(sympy.ceiling(n))) if n > 0 else {}
        return sympy.Add(*(c * x**k for k, c in terms.items() if k < n), sympy.Order(x**n, x))

    def _eval_as_leading_term(self, x: sympy.Symbol, logx: Any = None, cdir: Any = 0) -> sympy.Expr:
        if cdir == -1:
            return self.subs(x, -x).as_leading_term(x).subs(x, -x)
        order = 1
        while not (terms := self._terms(x, order)):
            if (order := 2 * order) > _HIGHEST_LEADING_ORDER:
                raise sympy.PoleError(f"{self} has no term below {x}**{_HIGHEST_LEADING_ORDER}.")
        return terms[min(terms)] * x ** min(terms)

    def _shown(self) -> tuple[str, list[str], Sequence[sympy.Expr]]:
        """Return the state, the places of the arguments to differentiate in, and the arguments.

        Like firms show one PD and one joint PD.
        """
        family, _, directions = self._parts
        state, firms, size = "".join(map(str, self.args[0])), family.firms, len(family.marginals)
        blocks = [tuple(range(firms)), tuple(range(firms, size))]
        if set(directions) <= set(blocks) and all(len({family.marginals[k] for k in b}) == 1 for b in blocks):
            places = [str(blocks.index(rows) + 1) for rows in directions]
            return state, places, [family.marginals[0], family.marginals[-1]]
        return state, ["+".join(str(row + 1) for row in rows) for rows in directions], family.marginals

    def _name(self) -> str:
        state, places, _ = self._shown()
        return f"D[{', '.join(places)}](p_{state})" if places else f"p_{state}"

    def _sympystr(self, printer: Printer) -> str:
        return f"{self._name()}({', '.join(map(printer._print, self._shown()[2]))})"

    def _pretty(self, printer: Any) -> prettyForm:
        return printer._helper_print_function(
            sympy.Function(self._name().replace("(", "").replace(")", "")), self._shown()[2]
        )

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        state, places, values = self._shown()
        slopes = "".join(
            rf"\partial_{{{place}}}" + f"^{{{count}}}" * (count > 1) + " "
            for place, count in Counter(places).items()
        )
        text = rf"{slopes}p_{{{state}}}{{\left({', '.join(map(printer._print, values))}\right)}}"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}" if places else f"{text}^{{{exp}}}"


_TRIANGLE = FirmGraph(nx.complete_graph(3))


def _read(state: Any, links: Any, directions: Any, *marginals: Any) -> tuple[Family, int, taylor.Directions]:
    family = Family(tuple((int(u), int(v)) for u, v in links), marginals)
    return (
        family,
        int("".join(str(int(bit)) for bit in state), 2),
        [tuple(map(int, rows)) for rows in directions],
    )


def _enclosed(K: Balls, family: Family, state: int, directions: taylor.Directions) -> arb:
    return taylor.enclosed_derivative(K, family, state, directions) if directions else family.cells(K)[state]


def _value(family: Family, state: int, directions: taylor.Directions, digits: int) -> sympy.Expr:
    if directions and family.is_independent():  # many derivatives are 0 there, which balls cannot show
        return FittedRoot.of(family, state, directions).evalf(digits)
    return evaluate(lambda K: _enclosed(K, family, state, directions), digits)  # type: ignore[arg-type]


def _decimals(family: Family) -> Family:
    """Read each float as the decimal that it prints as, which for a double may have 17 digits."""
    floats = sympy.Tuple(*family.marginals).atoms(sympy.Float)
    return family.at(
        {x: exact(float(x) if x._prec == 53 and float(x) == x else x, "A marginal") for x in floats}
    )


def _unrounded(family: Family, bits: int) -> Family:
    """Also put a joint PD that rounding alone has moved past a bound back on it."""
    values = list(_decimals(family).marginals)
    for row, (u, v) in enumerate(family.links, family.firms):
        if all(values[k].is_real for k in (row, u, v)):
            inside = min(max(values[row], values[u] + values[v] - 1, sympy.S.Zero), values[u], values[v])
            if abs(values[row] - inside) * 2 ** (bits - 4) <= min(values[u], values[v]):
                values[row] = inside
    return Family(family.links, tuple(values))
