"""One gamma sector in symbolic sizes, the tail's asymptote, and the algebra of the law."""

import numpy as np
import pytest
import sympy
from scipy import stats
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_digits

n, k = sympy.symbols("n k", integer=True, positive=True)
p, v, x = sympy.symbols("p v x", positive=True)


def test_one_sector_in_symbolic_sizes_is_the_computed_law():
    formula = tr.CreditRiskPlus.negative_binomial(n, k, pd=p, variance=v)
    for variance in (Rational(7, 10), 0):
        law = tr.CreditRiskPlus(tr.Portfolio([1] * 37, "0.03"), variance).defaults(precision=30)
        for count in (0, 3, 40):
            at = {n: 37, k: count, p: Rational(3, 100)}
            assert_digits(law.pmf(count), formula.subs(at).subs(v, variance), 30)
            assert_digits(law.pmf(count), formula.subs(v, variance).subs(at), 30)
    expected = stats.nbinom(1 / 0.7, 1 / (1 + 0.7 * 90)).pmf(400)
    assert sympy.lambdify((n, k, p, v), formula)(3000, 400, 0.03, 0.7) == pytest.approx(expected, rel=1e-11)
    # At v = 0 the slope is the Poisson mass times ((k - mean)^2 - k) / 2.
    slope = formula.diff(v).subs({n: 20, k: 5, p: Rational(1, 10)}).subs(v, 0)
    assert float(slope) == pytest.approx(stats.poisson(2).pmf(5) * 2)


def test_the_asymptote_of_a_geometric_law_is_the_law():
    model = tr.CreditRiskPlus(tr.Portfolio([50], p), 1, unit=10)
    assert sympy.simplify(model.tail_asymptote(x).subs(x, 170) - (p / (1 + p)) ** 4) == 0


@pytest.mark.parametrize(
    ("sizes", "variance", "correlation"),
    [
        ([1, 3, 2, 5], {"X": "0.6", "Y": "1.4"}, None),
        ([1, 3, 2, 5], "0.8", "0.3"),
        ([2, 5, 5, 2], "0.8", None),  # two sectors tie
        ([1, 2, 6, 12], {"X": "0.6", "Y": "1.4"}, None),  # the ruling sector has the period 6
        ([1, 2, 5, 10], {"X": 0, "Y": "0.7"}, None),
    ],
)
def test_the_asymptote_is_off_by_a_constant_over_x(sizes, variance, correlation):
    book = tr.Portfolio(sizes, "0.2", weights={"X": ["0.9", "0.9", 0, 0], "Y": [0, 0, "0.9", "0.9"]})
    model = tr.CreditRiskPlus(book, variance, sector_correlation=correlation, unit=1)
    formula, law = model.tail_asymptote(x, precision=17), model.losses()
    points = np.array([[600], [1200]]) + np.arange(6)
    near, far = sympy.lambdify(x, formula)(points) / law.sf(points) - 1
    assert np.abs(2 * far - near).max() < 3e-4
    assert np.abs(far).max() < 0.01
    assert model.tail_asymptote(1201) == pytest.approx((far[1] + 1) * law.sf(1201), rel=1e-11)
    assert_digits(model.tail_asymptote(47, precision=25), model.tail_asymptote(x).subs(x, 47).evalf(35), 25)


def test_the_asymptote_in_symbols_has_the_right_slope():
    formula = tr.CreditRiskPlus(tr.Portfolio([1, 3, 4], p), v).tail_asymptote(x)

    def number(pd):
        return tr.CreditRiskPlus(tr.Portfolio([1, 3, 4], pd), "0.7").tail_asymptote(30, precision=40)

    at, step = {p: Rational(1, 20), v: Rational(7, 10), x: 30}, Rational(1, 10**12)
    assert abs(formula.subs(at).evalf(30) / number(at[p]) - 1) < 1e-28
    slope = (number(at[p] + step) - number(at[p] - step)) / (2 * step)
    assert abs(formula.diff(p).subs(at).evalf(25) / slope - 1) < 1e-18
    with pytest.raises(tr.InputError, match="No factor is random"):
        tr.CreditRiskPlus(tr.Portfolio([1, 3], "0.1")).tail_asymptote(x)
    with pytest.raises(tr.InputError, match="Which sector"):
        tr.CreditRiskPlus(tr.Portfolio([1, 3], p, sector=["X", "Y"]), v).tail_asymptote(x)


@pytest.mark.parametrize("defaulted", [(), 1])
def test_the_law_has_its_generating_function_and_moments(defaulted):
    book = tr.Portfolio([1, 3, 4], ["0.1", "0.03", "0.2"], sector=["X", "Y", "X"])
    law = tr.CreditRiskPlus(book, "0.7", sector_correlation="0.4").given(defaulted=defaulted).losses()
    points = np.arange(400)
    assert law.pgf("1.1") == pytest.approx(law.pmf(points) @ 1.1**points, rel=1e-11)
    assert law.moment(4) == pytest.approx(law.pmf(points) @ points**4, rel=1e-11)
    assert law.cumulant(3) == pytest.approx(law.pmf(points) @ (points - law.mean()) ** 3, rel=1e-10)
    with pytest.raises(tr.InputError, match="infinite"):
        law.pgf(3)
