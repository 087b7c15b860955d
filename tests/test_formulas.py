"""Every family's formulas are good SymPy citizens, and agree with the same call made with numbers."""

import inspect
import math
import pickle

import numpy as np
import pytest
import sympy
from sympy import Rational
from sympy.core.symbol import Str

import toricrisk as tr
from tests.formula_catalogue import CATALOGUE, EDGES, ORDINARY, symbol, three_states

pytestmark = pytest.mark.filterwarnings("ignore::toricrisk.ToricRiskWarning")


class Case:
    def __init__(self, name):
        self.call, self.special, self.longest, self.knows_limits = CATALOGUE[name]
        self.symbols = {name: symbol(name) for name in inspect.signature(self.call).parameters}
        self.point = {name: Rational(ORDINARY[name]) for name in self.symbols}
        self.formula, self.expected = self.call(**self.symbols), self.number({})

    def number(self, changes):
        return float(self.call(**self.point | changes))

    def value(self, formula, changes=None):
        """Substitute one symbol at a time, the special values first, since they can then hide behind the others."""
        changes = changes or {}
        for name, number in (changes | self.point | changes).items():
            formula = formula.subs(self.symbols[name], number)
        return formula.evalf(12)

    def function(self, modules, formula=None):
        return sympy.lambdify(
            list(self.symbols.values()), self.formula if formula is None else formula, modules
        )

    def arguments(self):
        return [int(x) if self.symbols[name].is_integer else float(x) for name, x in self.point.items()]


def agrees(value, expected, tolerance=1e-8):
    value = complex(value)
    assert value == expected or abs(value - expected) <= tolerance * abs(expected) + 1e-14, (
        f"{value} != {expected}"
    )


def check_value(case):
    agrees(case.value(case.formula), case.expected)


def check_length(case):
    assert len(str(case.formula)) <= case.longest, len(str(case.formula))


def check_printing(case):
    text = sympy.latex(case.formula**2)
    assert text.count("{") == text.count("}")
    assert "_Dummy" not in text
    assert sympy.pretty(case.formula)


def check_copies(case):
    ours = {type(part).__name__: type(part) for part in sympy.preorder_traversal(case.formula)}
    read = eval(sympy.srepr(case.formula), vars(sympy) | {"Str": Str} | ours)
    assert pickle.loads(pickle.dumps(case.formula)) == read
    if (
        read != case.formula
    ):  # SymPy leaves a few products nested, and flattens them when it builds them again
        assert read == rebuilt(case.formula)


def rebuilt(part):
    return part.func(*map(rebuilt, part.args)) if part.args else part


def check_scipy(case):
    with np.errstate(all="ignore"):  # NumPy computes every branch of a Piecewise
        agrees(case.function("scipy")(*case.arguments()), case.expected, 1e-6)


def check_mpmath(case):
    agrees(case.function("mpmath")(*case.arguments()), case.expected, 1e-6)


def check_numpy(case):
    if case.formula.has(sympy.Integral):
        return
    arguments = case.arguments()
    reals = [i for i, x in enumerate(arguments) if isinstance(x, float)]
    with np.errstate(all="ignore"):
        agrees(case.function("numpy")(*arguments), case.expected)
        for modules in ("numpy", "scipy")[
            case.formula.has(sympy.gamma, sympy.loggamma) :
        ]:  # NumPy has no gamma
            values = case.function(modules)(
                *(np.full(2, x) if i in reals else x for i, x in enumerate(arguments))
            )
            agrees(values[1], case.expected)


def check_slopes(case):
    for name, variable in case.symbols.items():
        if not variable.is_integer:
            step = case.point[name] / 10**4
            ends = [case.number({name: case.point[name] + side * step}) for side in (1, -1)]
            expected, slope = (ends[0] - ends[1]) / float(2 * step), case.formula.diff(variable)
            assert abs(complex(case.value(slope)) - expected) <= 1e-5 * (
                abs(expected) + abs(case.expected)
            ), name


def check_special_values(case):
    """A special value gives the model's own answer there. Where the model has none, it may also be refused."""
    edges = [{name: x} for name in case.symbols for x in EDGES.get(name, ())]
    faults = []
    for given in (*edges, *case.special):
        changes = {name: Rational(x) for name, x in given.items()}
        try:
            expected = None if math.isnan(number := case.number(changes)) else number
        except (tr.ToricRiskError, AttributeError):  # a law that has become discrete has no pdf
            expected = None
        try:
            value = case.value(case.formula, changes)
        except tr.InputError as error:
            if expected is not None and case.knows_limits:
                faults.append((given, str(error)[:30], expected))
            continue
        is_number = value.is_number and not value.has(sympy.nan, sympy.Integral, sympy.Sum, sympy.Function)
        if not is_number or (
            expected is not None
            and not (value.is_extended_real and math.isclose(value, expected, rel_tol=1e-8, abs_tol=1e-14))
        ):
            faults.append((given, str(value)[:30], expected))
    assert not faults, faults


def test_a_formula_with_edges_reads_and_simplifies_as_the_plain_one():
    a, b, n = sympy.symbols("a b n")
    formula = three_states(a, b).default_probability("A", n)
    plain = 1 - (a * (1 - b) ** n - b * (1 - a) ** n) / (a - b)
    assert sympy.simplify(formula - plain) == 0
    assert sympy.simplify(sympy.sympify(str(1 - 2 * formula**2)) - (1 - 2 * plain**2)) == 0
    assert sympy.latex(a * formula) == rf"a \left({sympy.latex(formula)}\right)"
    assert sympy.expand(formula.diff(a, 2).subs(b, a).subs(n, 3)) == -2 * a
    assert formula.subs({a: 0.2, b: 0.2, n: 2}) == pytest.approx(0.04)
    assert formula.evalf(subs={a: 0.2, b: 0.2, n: 2}) == pytest.approx(0.04)
    assert sympy.simplify(formula.subs(n, 2).series(a, 0, 2).removeO()) == a * b
    hawkes = tr.SelfExciting(1, a, tr.ExponentialMemory("0.5")).mean(n)
    with pytest.raises(tr.InputError, match="no value there"):
        hawkes.diff(a).subs(a, 1)


def test_a_lambdified_integral_keeps_a_narrow_peak():
    rho = symbol("rho")
    mass = sympy.lambdify(rho, tr.Merton("0.01", rho).binomial_mixture(900, 270))
    expected = tr.Merton("0.01", "0.2").binomial_mixture(900, 270).evalf(15)
    assert mass(0.2) == pytest.approx(float(expected), rel=1e-12, abs=0)


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_formulas_are_good_citizens(name):
    case = Case(name)
    for check in CHECKS:
        check(case)
