"""Probabilities on cycles as algebraic functions, against the published polynomials and the numeric fit."""

import pickle
import random
import time
from fractions import Fraction

import mpmath
import networkx as nx
import numpy as np
import pytest
import sympy
from sympy import Rational

import toricrisk as tr
from toricrisk.toric.roots.coefficient import PolynomialRoot
from toricrisk.toric.roots.function import FittedRoot
from toricrisk.toric.roots.implicit import ImplicitDerivative

slow = pytest.mark.slow
p, q, j, r, x = sympy.symbols("p q j r x")
K3, C4, K4, C5 = (
    tr.ToricModel(graph)
    for graph in (nx.complete_graph(3), nx.cycle_graph(4), nx.complete_graph(4), nx.cycle_graph(5))
)
AT = {p: Rational(13, 100), r: Rational(27, 100)}


def everyone(model, pd=p, **links):
    links = links or {"default_correlation": r}
    return model.fit(pd, precision="exact", **links).probability("1" * len(model.firms))


def agree(formula, digits, places=30):
    return abs(formula.evalf(places + 3) - digits) <= abs(digits) / 10**places


def vanishes(polynomial, values, root):
    terms = [c.xreplace(values) * root**k for k, c in enumerate(polynomial.all_coeffs()[::-1])]
    return abs(sum(terms)) < sum(map(abs, terms)) / 10**30


def test_the_known_polynomials_of_like_firms():
    cubic = x**3 + 3 * (p**2 - j * p - j) * x**2 - j**3 * (1 - 3 * p + 3 * j)
    cubic += (p**3 - 6 * j * p**2 + 3 * j**2 * p + 3 * j**2 + 2 * j**3) * x
    assert K3.fit(p, j).minimal_polynomial("111") == sympy.Poly(cubic, x)
    for model, degree, ending in ((C4, 5, [1868160, 1]), (K4, 7, [456643, -1269])):
        general = model.fit(p, j).minimal_polynomial("1111").as_expr()
        there = sympy.Poly(general.subs({p: Rational(1, 10), j: Rational(1, 40)}), x).clear_denoms(True)[1]
        assert (there.degree(), there.all_coeffs()[-2:]) == (degree, ending)
        assert there == model.fit("1/10", "1/40", precision="exact").minimal_polynomial("1111")


def test_the_general_triangle_has_bogdanovs_cubic():
    polynomial = K3.fit(K3.pd_symbols, K3.joint_symbols).minimal_polynomial("111")
    assert sympy.expand(polynomial.as_expr() - K3.cubic().as_expr().subs(K3.symbols["111"], x)) == 0


@pytest.mark.parametrize(("model", "degree"), [(K3, 3), (C4, 5), (K4, 7), pytest.param(C5, 6, marks=slow)])
def test_formulas_and_polynomials_agree_with_the_numeric_fit(model, degree):
    rng, fit = random.Random(degree), model.fit(p, j)
    states = ["1" * len(model.firms), "101".ljust(len(model.firms), "0")]
    assert max(len(str(formula)) for formula in fit.probabilities()) < 160
    for _ in range(3):
        pd = Rational(rng.randrange(2, 800), 1000)
        values = {p: pd, j: pd**2 + Rational(rng.randrange(-1, 90), 101) * pd * (1 - pd)}
        digits = model.fit(*values.values(), precision=40)
        for state, formula in fit.probabilities().items():
            assert agree(formula.subs(values), digits.probability(state))
        for state in states:
            assert fit.minimal_polynomial(state).degree() == degree
            assert vanishes(fit.minimal_polynomial(state), values, digits.probability(state))


@pytest.mark.parametrize(
    ("graph", "pds", "state", "degree"),
    [
        (nx.path_graph(3), [p, p, p], "101", 1),
        (nx.path_graph(2), [p, q], "11", 2),
        (nx.complete_graph(3), [p, p, "1/3"], "011", 6),
        (nx.diamond_graph(), [p] * 4, "1110", 3),
        (nx.lollipop_graph(3, 1), [p] * 4, "1011", 3),
    ],
)
def test_glued_graphs_and_radicals_have_polynomials_over_the_rational_functions(graph, pds, state, degree):
    model, values = tr.ToricModel(graph), {**AT, q: Rational(2, 7)}
    polynomial = model.fit(pds, default_correlation=r).minimal_polynomial(state)
    digits = model.fit([values.get(pd, pd) for pd in pds], default_correlation=AT[r], precision=40)
    assert polynomial.degree() == degree
    assert polynomial.domain.is_PolynomialRing
    assert vanishes(polynomial, values, digits.probability(state))


def test_a_polynomial_on_the_boundary_and_a_variable_that_is_taken():
    joints = dict(zip(C4.links, [0, j, j, j], strict=True))
    polynomial = C4.fit(x, joints).minimal_polynomial("0111")
    digits = C4.fit("0.2", {link: value and "0.05" for link, value in joints.items()}, precision=40)
    assert polynomial.gen == sympy.Symbol("y")
    assert vanishes(polynomial, {x: Rational(1, 5), j: Rational(1, 20)}, digits.probability("0111"))
    assert C4.fit(x, joints).minimal_polynomial("1111").as_expr() == polynomial.gen


@pytest.mark.parametrize("model", [K3, C4])
def test_derivatives_agree_with_the_numeric_fit(model):
    state, values = "101".ljust(len(model.firms), "1"), {p: Rational(13, 100), j: Rational(4, 100)}
    formula = model.fit(p, j).probability(state)
    slopes = model.fit(*values.values(), precision=35).derivatives(state)
    assert len(str(formula.diff(p))) < 400
    assert agree(formula.diff(p).subs(values), sum(slopes.pd.values()))
    assert agree(formula.diff(j).subs(values), sum(slopes.joint.values()))
    step = Rational(1, 10**20)
    for first, second in ((p, j), (j, j)):
        ends = [
            formula.diff(first).subs({**values, second: values[second] + h}).evalf(60) for h in (step, -step)
        ]
        assert agree(formula.diff(first, second).subs(values), (ends[0] - ends[1]) / (2 * step))


@slow
def test_the_derivatives_member_takes_symbols_on_a_cycle():
    fit, values = C4.fit(p, "1/25"), {p: AT[p]}
    slope = fit.derivatives("1111").pd[0]  # the four firms are alike, so this is a quarter of the whole
    assert agree(4 * slope.subs(values), fit.probability("1111").diff(p).subs(values).evalf(35))
    assert agree(
        4 * slope.diff(p).xreplace(values), fit.probability("1111").diff(p, 2).subs(values).evalf(35)
    )


def test_unlike_firms_on_a_cycle_take_a_symbol():
    pds = ["0.2", "0.3", "0.25"]
    formula = C4.fit([p, *pds], "0.05").defaults().sf(2)
    digits = C4.fit([AT[p], *pds], "0.05", precision=35)
    assert agree(formula.subs(AT), digits.defaults().sf(2))
    assert agree(formula.diff(p).subs(AT), digits.derivatives(defaults_above=2).pd[0])


@pytest.mark.parametrize("model", [K3, C4, K4])
def test_special_values_give_the_limit(model):
    root, firms = everyone(model), len(model.firms)
    assert [root.subs(*special) for special in ((p, 0), (p, 1), (r, 0), (r, 1))] == [0, 1, p**firms, p]
    assert everyone(model, joint=j).subs(j, 0) == 0
    slope = len(model.links) * p ** (firms - 1) * (1 - p)
    assert sympy.expand(root.diff(r).subs(r, 0) - slope) == 0
    with pytest.raises(tr.InfeasibleError):
        root.subs({p: Rational(1, 10), r: Rational(-1, 5)})


def test_fractions_of_roots_give_their_limits():
    fit = K3.fit(p, default_correlation="1/8")
    third = fit.given(defaulted=[0, 1]).default_probability(2)
    assert third.subs(p, 0) == 1
    assert agree(
        third.subs(AT),
        K3.fit(AT[p], default_correlation="1/8", precision=35).given(defaulted=[0, 1]).default_probability(2),
    )
    glued = tr.ToricModel(nx.diamond_graph()).fit(p, default_correlation="1/8")
    assert [glued.probability("1111").subs(p, end) for end in (0, 1)] == [0, 1]
    assert glued.default_correlation(0, 3).subs(p, 0) == Rational(1, 8)
    with pytest.raises(tr.InputError, match="no value there"):
        fit.couplings[0, 1].subs(p, 0)


def test_a_rational_value_shows_as_one():
    assert everyone(K3).subs({p: Rational(1, 2), r: Rational(1, 5)}) == Rational(1, 5)
    assert everyone(K3).subs({p: Rational(1, 2), r: Rational(-1, 3)}) == 0
    assert K3.fit(p, p - Rational(1, 3)).probability("111") == 0


@slow
def test_derivatives_on_the_boundary_are_limits_or_clear_errors():
    root = everyone(K3)
    assert (root.diff(p).subs(p, 0), root.diff(p).subs(r, 1)) == (r, 1)
    near = root.diff(r).subs({p: AT[p], r: 1 - Rational(1, 10**40)}).evalf(35)
    assert agree(root.diff(r).subs(r, 1).subs(AT), near)
    with pytest.raises(tr.InputError, match="infinite"):
        everyone(K3, default_correlation=Rational(1, 8)).diff(p, 2).subs(p, 0)
    with pytest.raises(tr.InputError, match="boundary"):
        everyone(C4).diff(p).subs(p, 0)
    with pytest.raises(tr.InputError, match="boundary"):
        sympy.lambdify((p, r), root.diff(p))(0.0, 0.3)


def test_the_triangle_at_small_pds():
    series = everyone(K3).series(p, 0, 2)
    third = Rational(1, 3)
    assert series.getO() == sympy.Order(p**2)
    assert (series.coeff(p, 1), series.coeff(p ** (4 * third))) == (r, -(r**third) * (1 - r))
    assert sympy.limit(everyone(K3) / p, p, 0) == r


@pytest.mark.parametrize(
    ("model", "pd", "links", "variable", "point", "side", "order"),
    [
        (K3, p, {"default_correlation": r}, p, 0, 1, 4),
        (K3, p, {"default_correlation": r}, p, 1, -1, 2),
        (K3, p, {"default_correlation": r}, r, 1, -1, 3),
        (K3, p, {"default_correlation": r}, r, Rational(1, 4), 1, 3),
        (K3, p, {"joint": 3 * p**2}, p, 0, 1, 6),
        (K3, sympy.sqrt(p), {"default_correlation": "1/8"}, p, 0, 1, 1),
        (C4, p, {"default_correlation": r}, p, 0, 1, 2),
        (K3, [p, p, 4 * p], {"default_correlation": "1/8"}, p, 0, 1, 2),
        (K4, p, {"default_correlation": "1/5"}, p, 0, 1, 3),
        (K4, ["0.1", "0.2", "0.3", "0.25"], {"default_correlation": r}, r, 0, 1, 4),
        pytest.param(K3, [p, 2 * p, 3 * p], {"default_correlation": r}, p, 0, 1, 3, marks=slow),
        pytest.param(K4, p, {"default_correlation": r}, p, 0, 1, 3, marks=slow),
        pytest.param(C5, p, {"default_correlation": r}, p, 0, 1, 2, marks=slow),
    ],
)
def test_series_agree_with_the_numeric_fit(model, pd, links, variable, point, side, order):
    root, gap = everyone(model, pd, **links), Rational(1, 10**60)
    series = root.series(variable, point, order, dir="+" if side > 0 else "-").removeO()
    values, digits = {**AT, variable: point + side * gap}, 60 * order + 20
    assert abs(series.subs(values).evalf(digits) - root.subs(values).evalf(digits)) < 10**6 * gap**order


def test_a_series_that_differs_by_region_or_has_no_side_is_refused():
    joints = dict(zip(K3.links, [p / 5, p / 5, q * p], strict=True))  # the smallest of them leads
    with pytest.raises(tr.InputError, match="No one series"):
        everyone(K3, joint=joints).series(p, 0, 2)
    with pytest.raises(tr.InputError, match='dir="-"'):
        everyone(K3).series(r, 1, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: everyone(K3),
        lambda: everyone(K3).diff(p),
        lambda: everyone(C4).diff(p, r),
        lambda: C4.fit(p, default_correlation=r).defaults().sf(1),
        lambda: everyone(K3).diff(r).subs(r, 1),
        lambda: K3.fit(p, default_correlation=r).given(defaulted=0).defaults().pmf(2),
    ],
)
def test_formulas_are_good_sympy_citizens(make):
    formula = make()
    digits = formula.subs(AT).evalf(30)
    names = {type(part).__name__: type(part) for part in sympy.preorder_traversal(formula)}
    assert sympy.sympify(sympy.srepr(formula), locals=names) == formula
    assert pickle.loads(pickle.dumps(formula)) == formula
    assert "Dummy" not in sympy.latex(formula**2) + sympy.pretty(formula) + str(formula)
    assert formula.evalf(subs=AT) == pytest.approx(float(digits), rel=1e-12)
    for module in ("numpy", "scipy"):
        values = sympy.lambdify((p, r), formula, module)(np.array([0.13, 0.13]), 0.27)
        assert values == pytest.approx([float(digits)] * 2, rel=1e-11)
    with mpmath.workdps(30):
        value = sympy.lambdify((p, r), formula, "mpmath")(mpmath.mpf("0.13"), mpmath.mpf("0.27"))
        assert abs(value - digits) < abs(digits) / 10**26


def test_printing():
    root = everyone(K3, joint=j)
    assert isinstance(root, FittedRoot)
    assert (str(root), sympy.latex(root)) == ("p_111(p, j)", r"p_{111}{\left(p, j\right)}")
    assert str(everyone(C4, joint=j).diff(j)) == "D[2](p_1111)(p, j)"
    assert isinstance(root.diff(p), ImplicitDerivative)
    assert sympy.sympify(str(1 / root.diff(p))) == sympy.sympify(str(1 / root.diff(p).doit()))


def test_floats_on_a_bound_are_not_rounded_off_it():
    function, pds = sympy.lambdify((p, r), everyone(K3)), np.linspace(0.01, 0.99, 15)
    assert function(pds, 1.0) == pytest.approx(pds, rel=1e-14)
    assert everyone(K3).subs({p: 0.13, r: 0.27}) == pytest.approx(function(0.13, 0.27), rel=1e-13)


def test_a_derivative_keeps_its_digits_in_floats_near_the_boundary():
    slope = everyone(K3, "0.1").diff(r)
    digits = slope.subs(r, Rational("0.999999")).evalf(20)
    for value in (sympy.lambdify(r, slope)(0.999999), slope.subs(r, 0.999999), slope.xreplace({r: 0.999999})):
        assert value == pytest.approx(digits, rel=1e-13)
    assert slope.subs(r, 1.0) == pytest.approx(slope.subs(r, 1 - Rational(1, 10**20)).evalf(), rel=1e-13)


def test_the_series_of_a_derivative_is_the_derivative_of_the_series():
    root = everyone(K3, default_correlation="1/8")
    assert sympy.expand(root.diff(p).series(p, 0, 2).removeO() - root.series(p, 0, 3).removeO().diff(p)) == 0


def test_rewriting_in_radicals_and_as_a_plain_root():
    root = everyone(K3)
    digits = root.subs(AT).evalf(35)
    assert agree(root.rewrite(sympy.Piecewise).xreplace(AT), digits)
    assert root.subs(AT).rewrite(sympy.CRootOf) == everyone(K3, AT[p], default_correlation=AT[r])
    assert vanishes(root.polynomial(x), AT, digits)


def test_a_polynomial_root_is_differentiated_implicitly():
    root = PolynomialRoot(-1, -p, -1, 0, 1)
    assert agree(root.subs(p, 6), 2)
    assert agree(root.diff(p).subs(p, 6), Rational(1, 11))


def test_a_derivation_too_large_stops_within_its_time_limit():
    fit, start = K4.fit(K4.pd_symbols, K4.joint_symbols, time_limit=1), time.monotonic()
    with pytest.raises(tr.LimitError, match="time limit of 1 s"):
        fit.minimal_polynomial("1111")
    assert time.monotonic() - start < 30
    assert fit.probability("1111").subs(dict.fromkeys(K4.joint_symbols.values(), 0)) == 0


def test_irrational_marginals_of_any_kind_have_values():
    joint = sympy.pi / 100
    assert agree(
        everyone(C4, Fraction(1, 10), joint=joint), C4.fit("0.1", joint, precision=35).probability("1111")
    )
