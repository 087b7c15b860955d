"""Symbolic results, against integrals over the factor and against the model's own numbers."""

import numpy as np
import pytest
import sympy
from sympy import Rational

import toricrisk as tr
from tests.creditrisk.books import paper_model, small_model
from tests.digits import assert_close, assert_digits

z, t = sympy.symbols("z t")
p, q, v, w, x = sympy.symbols("p q v w x", positive=True)
POINT = {p: Rational(1, 10), q: Rational(1, 4), v: Rational(2, 3), w: Rational(3, 5)}


def pair(p=p, q=q, v=v, w=w, exposure=(10, 20), **options):
    book = tr.Portfolio(exposure, [p, q], weights={"s": [w, 1]})
    return tr.CreditRiskPlus(book, {"s": v}, **{"unit": 10, **options})


def test_the_pgf_is_the_integral_over_the_factor():
    plus = pair(v="1/2")
    given = sympy.exp(p * (1 - w + w * x) * (z - 1) + q * x * (z**2 - 1)).subs(POINT).subs(z, Rational(1, 3))
    expected = sympy.integrate(given * 4 * x * sympy.exp(-2 * x), (x, 0, sympy.oo))
    assert sympy.simplify(plus.pgf("1/3").subs(POINT) - expected) == 0
    assert plus.pgf(1) == 1


def test_symbols_give_the_same_figures_as_numbers():
    symbolic, numeric = pair(), pair(*POINT.values())
    law, numbers = symbolic.losses(), numeric.losses(precision=30)
    assert law.precision == "exact"
    pairs = [
        *zip(law.pmf([0, 10, 20, 50]), numbers.pmf([0, 10, 20, 50]), strict=True),
        (law.sf(25), numbers.sf(25)),
        (law.std(), numbers.std()),
        (law.tranche_loss(5, 30), numbers.tranche_loss(5, 30)),
        (symbolic.losses(method="recursion").pmf(30), numbers.pmf(30)),
        (symbolic.defaults().pmf(2), numeric.defaults(precision=30).pmf(2)),
        (symbolic.cumulant(4), numeric.cumulant(4, precision=30)),
        (symbolic.default_correlation(0, 1), numeric.default_correlation(0, 1, precision=30)),
        *zip(symbolic.contributions("std"), numeric.contributions("std", precision=30), strict=True),
    ]
    for formula, number in pairs:
        assert_digits(number, formula.subs(POINT), 30)


def test_probabilities_are_the_taylor_coefficients():
    plus = pair()
    expected = plus.pgf(z).diff(z, 3).subs(z, 0) / 6
    gap = (plus.losses().pmf(30) - expected).diff(v).subs(POINT)
    assert abs(gap.evalf(40)) < 1e-35
    assert sympy.limit(plus.losses().pmf(0), v, 0).equals(sympy.exp(-p - q))


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_cumulants_are_derivatives_of_the_log_mgf(order):
    plus = small_model()
    expected = sympy.expand_log(sympy.log(plus.mgf(t)), force=True).diff(t, order).subs(t, 0)
    for precision in ("exact", "float64", 30):
        assert_close(plus.cumulant(order, precision=precision), expected, precision)


def test_the_characteristic_function_is_the_sum_over_the_law():
    plus, points = small_model(), 100 * np.arange(400)
    expected = plus.losses().pmf(points) @ np.exp(0.003j * points)
    assert complex(plus.characteristic_function(0.003)) == pytest.approx(expected, rel=1e-12)
    assert complex(plus.pgf(complex(np.exp(0.3j)))) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("quantity", ["loss", "defaults"])
def test_a_over_b_is_the_log_derivative(quantity):
    for plus in (pair(), small_model()):
        (top, bottom), pgf = plus.log_derivative(z, quantity), plus.pgf(z, quantity)
        assert top.is_polynomial(z)
        assert bottom.subs(z, 0) == 1
        gap = (pgf.diff(z) / pgf - top / bottom).subs(POINT).subs(z, Rational(2, 7))
        assert abs(gap.evalf(40)) < 1e-35


def test_the_joint_pgf_of_the_bands():
    plus = pair(w=1)
    assert plus.bands == [1, 2]
    assert plus.joint_pgf([z, t]).doit() == (1 - v * (p * (z - 1) + q * (t - 1))) ** (-1 / v)
    assert plus.joint_pgf({2: t}) == plus.joint_pgf([1, t])
    with pytest.raises(tr.InputError, match="each of the 2 bands"):
        plus.joint_pgf([z])


def test_default_correlations_follow_from_the_joint_pgf():
    plus = pair(*POINT.values())
    log = sympy.log(plus.joint_pgf([sympy.exp(z), sympy.exp(t)]))
    covariance, first, second = (log.diff(*by).subs({z: 0, t: 0}) for by in ((z, t), (z, z), (t, t)))
    products = {"counts": first * second, "indicators": Rational(27, 1600), "first-order": Rational(1, 40)}
    for definition, product in products.items():
        matrix = plus.default_correlation(definition=definition, precision=30)
        assert_digits(matrix.loc[1, 0], covariance / sympy.sqrt(product), 30)
        assert plus.default_correlation(1, 1, definition=definition) == 1


def test_symbolic_exposures():
    plus = pair(w=1, exposure=[x, 15], counted_pd="banded")
    assert plus.pgf(z).doit() == (1 - v * (p * (z ** (x / 10) - 1) + 3 * q / 4 * (z**2 - 1))) ** (-1 / v)
    assert sympy.expand(plus.cumulant(1) - p * x - 15 * q) == 0
    assert sympy.expand(plus.contributions("mean")[0]) == p * x
    assert sympy.simplify(plus.defaults().mean() - p - 3 * q / 4) == 0
    with pytest.raises(tr.InputError, match="symbolic loss"):
        plus.losses()


def test_a_huge_exponent_is_not_multiplied_out():
    value = paper_model("1e-6").pgf(z).subs(z, Rational(99, 100))
    law = paper_model("1e-6").losses()
    assert float(value) == pytest.approx(law.pmf(range(1500)) @ 0.99 ** np.arange(1500), rel=1e-12)


@pytest.mark.parametrize("variance", ["0.3", "0.123", "517/1009", "0.987", 400, sympy.sqrt(2)])
def test_awkward_roots_stay_quick(variance):
    plus = pair(0.0123456789, 0.337867086, variance, 0.974349474)
    assert_digits(plus.losses(precision=30).sf(20), plus.losses(precision="exact").sf(20), 30)


def test_what_symbols_cannot_give():
    with pytest.raises(tr.InputError, match="ordering"):
        pair().losses().value_at_risk(0.99)
    with pytest.raises(tr.InputError, match="no value"):
        pair().losses(precision=30)
    with pytest.raises(tr.InputError, match="infinite"):
        small_model().mgf(1)
    with pytest.raises(tr.LimitError, match="terms"):
        pair().losses().pmf(3000)


def test_an_automatic_unit_rounds_nothing_beside_a_symbolic_loss():
    plus = pair(v=0, exposure=[x, "0.2"], unit=None)
    assert sympy.expand(plus.cumulant(2)) == p * x**2 + q / 25


@pytest.mark.parametrize("variance", [0, 1e-16, Rational(1, 10**12), 0.005, 0.3])
def test_a_symbolic_variance_may_be_replaced_by_a_tiny_one(variance):
    formula = pair(v=v).losses().pmf(20).subs({**POINT, v: v})
    expected = pair(POINT[p], POINT[q], variance, POINT[w]).losses().pmf(20)
    assert float(formula.subs(v, variance)) == pytest.approx(expected, rel=1e-13)
    assert float(formula.evalf(subs={v: variance})) == pytest.approx(expected, rel=1e-13)
    for module in ("numpy", "mpmath"):
        assert sympy.lambdify(v, formula, module)(float(variance)) == pytest.approx(expected, rel=1e-13)


def test_derivatives_in_the_variance_hold_at_zero():
    none = tr.CreditRiskPlus(tr.Portfolio([1], p), v).losses().pmf(0)
    expansion = sympy.exp(-p + v * p**2 / 2 - v**2 * p**3 / 3)  # of -ln(1 + v p) / v
    for order in (1, 2):
        assert sympy.expand(none.diff(v, order).subs(v, 0) - expansion.diff(v, order).subs(v, 0)) == 0
        plain = ((1 + v * p) ** (-1 / v)).diff(v, order).subs(POINT)
        assert abs((none.diff(v, order).subs(POINT) - plain).evalf(30, chop=True)) < 1e-30
    assert none.diff(v).subs({p: 0.5, v: 1e-16}) == pytest.approx(np.exp(-0.5) / 8, rel=1e-13)


def test_a_symbolic_factor_prints_and_simplifies_as_a_power():
    none, power = tr.CreditRiskPlus(tr.Portfolio([1], p), v).losses().pmf(0), (1 + v * p) ** (-1 / v)
    assert (str(none), sympy.latex(none)) == (str(power), sympy.latex(power))
    assert str(none**2) == f"({power})**2"
    assert sympy.simplify(none * (1 + v * p) - (1 + v * p) ** (1 - 1 / v)) == 0


@pytest.mark.parametrize("argument", [-5, 5j, sympy.exp(3 + sympy.I)])
def test_a_divergent_series_has_no_value_in_any_direction(argument):
    with pytest.raises(tr.InputError, match="infinite"):
        tr.CreditRiskPlus(tr.Portfolio([1, 3], "0.1"), 1).pgf(argument)
