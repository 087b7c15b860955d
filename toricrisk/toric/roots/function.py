"""`FittedRoot`: one SymPy function that knows its equations and which of their solutions it is."""

import math
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import combinations_with_replacement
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
from toricrisk.errors import InputError, LimitError
from toricrisk.toric.algebra import triangle
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.roots import taylor
from toricrisk.toric.roots.defining import X, cell_polynomial
from toricrisk.toric.roots.family import Family
from toricrisk.toric.roots.puiseux import puiseux
from toricrisk.toric.roots.quotient import OnBoundary, Quotient
from toricrisk.toric.roots.tower import Tower, leaves_of

_HIGHEST_LEADING_ORDER = 64


class _SeriesBudget(Budget):
    """SymPy's `series` takes no time_limit."""

    def exceeded(self) -> LimitError:
        return LimitError(
            f"The series was not finished within {DEFAULT_SECONDS} s. Ask for fewer terms, or give some symbols values."
        )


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
        powers = sympy.collect(cell_polynomial(family, state, Budget(time_limit, "The polynomial")), X)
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
        return np.vectorize(one, otypes=[float])(53, 17, *marginals)[()]

    def _mpmathcode(self, printer: Printer) -> str:
        convert = printer._module_format("mpmath.mpmathify")
        shape = map(str, self.args[:3])
        return (
            f"FittedRoot({', '.join([*shape, *(f'{convert}({printer._print(x)})' for x in self.args[3:])])})"
        )

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        family, state, directions = self._parts
        if family.firms == 3 and not directions:
            return self._implicit_derivative(symbol)
        return sympy.Add(
            *(
                slope * self.of(family, state, [*directions, rows])
                for value, rows in _groups(family).items()
                if (slope := value.diff(symbol)) != 0
            )
        )

    def _implicit_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        """The triangle's cubic rises through its root, so the denominator is positive off the boundary."""
        marginals = self._parts[0].marginals
        stand_ins = {value: sympy.Dummy() for value in marginals if not value.is_polynomial()}
        cubic = triangle.cubic(_TRIANGLE, [stand_ins.get(value, value) for value in marginals], X)
        back = {stand_in: value for value, stand_in in stand_ins.items()}

        def written(variable: sympy.Symbol) -> sympy.Expr:
            powers = sympy.Poly(cubic.as_expr().diff(variable), X).all_coeffs()[::-1]
            return sympy.Add(*(sympy.factor(c).xreplace(back) * self**k for k, c in enumerate(powers)))

        slopes = (value.diff(symbol) * written(stand_in) for value, stand_in in stand_ins.items())
        return Quotient(-sympy.Add(written(symbol), *slopes), written(X))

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

    def _eval_nseries(self, x: sympy.Symbol, n: Any, logx: Any, cdir: Any = 0) -> sympy.Expr:
        if not self.has(x):
            return self
        if cdir == -1:
            return self.subs(x, -x)._eval_nseries(x, n, logx).removeO().subs(x, -x) + sympy.Order(x**n, x)
        terms = _series(*self._parts, x, int(sympy.ceiling(n))) if n > 0 else {}
        return sympy.Add(*(c * x**k for k, c in terms.items() if k < n), sympy.Order(x**n, x))

    def _eval_as_leading_term(self, x: sympy.Symbol, logx: Any = None, cdir: Any = 0) -> sympy.Expr:
        if cdir == -1:
            return self.subs(x, -x).as_leading_term(x).subs(x, -x)
        order = 1
        while not (terms := _series(*self._parts, x, order)):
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


def _groups(family: Family) -> dict[sympy.Expr, tuple[int, ...]]:
    """Return the places of each distinct marginal."""
    values = family.marginals
    return {value: tuple(row for row, other in enumerate(values) if other == value) for value in values}


def _enclosed(K: Balls, family: Family, state: int, directions: taylor.Directions) -> arb:
    return taylor.enclosed_derivative(K, family, state, directions) if directions else family.cells(K)[state]


def _value(family: Family, state: int, directions: taylor.Directions, digits: int) -> sympy.Expr:
    if directions and family.is_independent():  # many derivatives are 0 there, which balls cannot show
        return FittedRoot.of(family, state, directions).evalf(digits)
    return evaluate(lambda K: _enclosed(K, family, state, directions), digits)  # type: ignore[arg-type]


def _unrounded(family: Family, bits: int) -> Family:
    """Read floats as decimals, and put a joint PD that rounding alone has moved off its bound back on it."""
    values = [exact(value, "A marginal") for value in family.marginals]
    for row, (u, v) in enumerate(family.links, family.firms):
        for bound, size in ((min(values[u], values[v]), values[row]), (values[u] + values[v] - 1, 1)):
            if bound >= 0 and abs(values[row] - bound) <= size * sympy.Rational(1, 2 ** (bits - 3)):
                values[row] = bound
    return Family(family.links, tuple(values))


@lru_cache(maxsize=128)
def _cached_series(
    family: Family, state: int, directions: tuple[tuple[int, ...], ...], order: int
) -> dict[Fraction, sympy.Expr]:
    """The marginals are polynomials in `_T`."""
    budget, base = _SeriesBudget(DEFAULT_SECONDS, ""), family.at({_T: sympy.S.Zero})
    root = FittedRoot.of(family, state, directions)
    if (
        not isinstance(root, FittedRoot)
        or root._parts != (family, state, list(directions))
        or not root.has(_T)
    ):
        return _by_powers(root.series(_T, 0, order).removeO() if root.has(_T) else root)
    samples = base.samples(3)
    if samples and all(base.at(sample).impossible() == family.impossible() for sample in samples):
        return {
            Fraction(k): c for k, c in enumerate(_taylor(family, state, directions, order, budget)) if c != 0
        }
    if directions:
        raise OnBoundary
    return puiseux(family, state, _T, Fraction(order), FittedRoot.of(base, state), budget)


_T = sympy.Dummy("t", positive=True)


def _by_powers(series: sympy.Expr) -> dict[Fraction, sympy.Expr]:
    terms: dict[Fraction, sympy.Expr] = {}
    whole = {leaf: sympy.Dummy() for leaf in leaves_of(series) if not (leaf.is_Symbol or leaf.has(_T))}
    back = {stand_in: leaf for leaf, stand_in in whole.items()}
    for term in sympy.Add.make_args(sympy.expand(series.xreplace(whole))):
        c, power = term.xreplace(back).as_coeff_exponent(_T)
        if c.has(_T) or not power.is_Rational or power < 0:
            raise InputError(
                "A marginal has no series in non-negative powers at this point, so the fit has none."
            )
        terms[Fraction(power.p, power.q)] = terms.get(Fraction(power.p, power.q), 0) + c
    return {power: c for power, c in terms.items() if c != 0}


def _series(
    family: Family, state: int, directions: taylor.Directions, x: sympy.Symbol, order: int
) -> dict[sympy.Expr, sympy.Expr]:
    """Return the coefficients of the powers of x below `order`.

    The fit is Lipschitz in the marginals, up to the boundary, so their own series may be cut at that order.
    """
    expansions = {}
    for value in _groups(family):
        moving = value.xreplace({x: _T})
        cut = moving if moving.is_polynomial(_T) else moving.series(_T, 0, order).removeO()
        expansions[value] = _by_powers(cut)
    step = math.lcm(*(power.denominator for terms in expansions.values() for power in terms))
    moved = tuple(
        value
        if not value.has(x)
        else sympy.Add(*(c * _T ** int(power * step) for power, c in expansions[value].items()))
        for value in family.marginals
    )
    terms = _cached_series(Family(family.links, moved), state, tuple(directions), order * step)
    return {sympy.Rational(power / step): c for power, c in terms.items()}


def _taylor(
    family: Family, state: int, directions: taylor.Directions, order: int, budget: Budget
) -> list[sympy.Expr]:
    """Return the coefficients about marginals at which the fit is analytic."""
    base, powers = family.at({_T: sympy.S.Zero}), {value: _by_powers(value) for value in _groups(family)}
    if not directions and not base.impossible() and base.is_independent():
        tower = Tower(family.marginals)
        moves = [
            [tower.element(powers[value].get(Fraction(k), sympy.S.Zero)) for value in family.marginals]
            for k in range(1, order)
        ]
        return [
            cells[state].as_expr() for cells in taylor.about_independence(base, tower).along(moves, budget)
        ]
    gaps = {
        rows: sympy.Poly(value - value.xreplace({_T: 0}), _T)
        for value, rows in _groups(family).items()
        if value.has(_T)
    }
    terms: list[list[sympy.Expr]] = [[] for _ in range(order)]
    for degree in range(order):
        for chosen in combinations_with_replacement(gaps, degree):
            budget.check()
            gap = math.prod((gaps[rows] for rows in chosen), start=sympy.Poly(1, _T))
            slope = FittedRoot.of(base, state, [*directions, *chosen])
            for (k,), c in gap.terms():
                if k < order:
                    terms[k].append(c * slope / math.prod(map(math.factorial, Counter(chosen).values())))
    return [sympy.Add(*row) for row in terms]
