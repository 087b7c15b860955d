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
from tests.formula_catalogue import CATALOGUE, EDGES, ORDINARY, symbol

pytestmark = pytest.mark.filterwarnings("ignore::toricrisk.ToricRiskWarning")


class Case:
    def __init__(self, name):
        self.call, self.special, self.longest = CATALOGUE[name]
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
    assert pickle.loads(pickle.dumps(case.formula)) == case.formula
    ours = {type(part).__name__: type(part) for part in sympy.preorder_traversal(case.formula)}
    assert eval(sympy.srepr(case.formula), vars(sympy) | {"Str": Str} | ours) == case.formula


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
            expected = case.number(changes)
        except (tr.ToricRiskError, AttributeError):  # a law that has become discrete has no pdf
            expected = None
        try:
            value = case.value(case.formula, changes)
        except tr.InputError as error:
            if expected is not None:
                faults.append((given, str(error)[:30], expected))
            continue
        is_number = value.is_number and not value.has(sympy.nan, sympy.Integral, sympy.Sum, sympy.Function)
        if not is_number or (
            expected is not None
            and not (value.is_extended_real and math.isclose(value, expected, rel_tol=1e-8, abs_tol=1e-14))
        ):
            faults.append((given, str(value)[:30], expected))
    assert not faults, faults


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]


@pytest.mark.parametrize("name", CATALOGUE)
def test_formulas_are_good_citizens(name):
    case = Case(name)
    for check in CHECKS:
        check(case)
