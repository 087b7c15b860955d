"""Exact results of Merton's and Vasicek's models, as series in a small asset correlation."""

import pytest
import sympy
from sympy import Rational

import toricrisk as tr

p, rho, n, k = sympy.symbols("p rho n k", positive=True)
PD, SMALL = Rational(3, 100), Rational(1, 10**8)


@pytest.mark.parametrize(
    "figure",
    [
        lambda m, **x: m.default_correlation(**x),
        lambda m, **x: m.defaults(7, **x).pmf(2),
        lambda m, **x: m.vasicek().losses(**x).value_at_risk("0.99"),
        lambda m, **x: m.vasicek().losses(**x).expected_shortfall("0.99"),
        lambda m, **x: m.vasicek().losses(**x).std(),
    ],
)
def test_what_a_series_leaves_out_is_of_its_order(figure):
    series = figure(tr.Merton(p, rho)).series(rho, 0, 2)
    assert series.getO() == sympy.Order(rho**2)
    value = series.removeO().subs({p: PD, rho: SMALL}).evalf(40)
    assert abs(value - figure(tr.Merton(PD, SMALL), precision=30)) < 2 * SMALL**2


def test_the_first_order_in_symbolic_counts_is_the_curvature_of_the_binomial():
    series = tr.Merton(p, rho).binomial_mixture(n, k).series(rho, 0, 2).removeO()
    binomial = sympy.binomial(n, k) * p**k * (1 - p) ** (n - k)
    density = sympy.exp(-(sympy.erfinv(2 * p - 1) ** 2)) / sympy.sqrt(2 * sympy.pi)
    expected = binomial + rho * density**2 * binomial.diff(p, 2) / 2
    point = {p: PD, n: 41, k: 3, rho: Rational(1, 7)}
    assert abs(series.subs(point).evalf(30) / expected.subs(point).evalf(30) - 1) < 1e-25
