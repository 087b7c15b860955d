import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import toricrisk as tr
from tests.digits import assert_digits
from toricrisk.factor.student import StudentCDF, StudentQuantile, float_quantile

levels = st.sampled_from([0, 1e-12, 0.003, 0.25, 0.5, 0.75, 0.999, 1])
copulas = st.builds(
    tr.Copula,
    asset_correlation=st.sampled_from([-1, -0.99, -0.3, 0, 0.2, 0.9999, 1]),
    dof=st.sampled_from([0.5, 1, 4, 300, math.inf]),
)


@pytest.mark.parametrize(
    ("rho", "dof", "u", "v"), [(0.3, 4, 0.01, 0.02), (-0.6, 2.5, 0.3, 0.9), (0.8, 30, 1e-9, 0.4)]
)
def test_cdf_matches_the_conditional_t_law(rho, dof, u, v):
    h, k = (optimize.brentq(lambda x, p=p: stats.t.cdf(x, dof) - p, -99, 99, xtol=1e-15) for p in (u, v))

    def given_first(x):
        spread = math.sqrt((dof + x * x) * (1 - rho**2) / (dof + 1))
        return stats.t.pdf(x, dof) * stats.t.cdf((k - rho * x) / spread, dof + 1)

    expected = integrate.quad(given_first, -np.inf, h, epsabs=0, epsrel=1e-12)[0]
    assert tr.Copula(asset_correlation=rho, dof=dof).cdf(u, v) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("dof", [3, math.inf])
def test_the_orthant_probability_to_forty_digits(dof):
    assert_digits(tr.Copula(asset_correlation="0.5", dof=dof).cdf("0.5", "0.5", precision=40), "1/3", 40)


def test_the_gaussian_default_correlation():
    found = tr.Copula(asset_correlation="0.2").default_correlation("0.01", precision=22)
    assert_digits(found, "0.02413304839125754721203", 22)


def test_a_tiny_default_correlation_does_not_cancel():
    slope = stats.norm.pdf(stats.norm.ppf(0.01)) ** 2 / 0.0099
    assert tr.Copula(asset_correlation=1e-13).default_correlation(0.01) == pytest.approx(
        slope * 1e-13, rel=1e-10, abs=0
    )
    assert tr.Copula(asset_correlation=0).default_correlation(0.01, precision=20) is sympy.S.Zero
    assert tr.Copula(asset_correlation=0, dof=4).default_correlation(0.01) > 0.05


@given(copulas, levels, levels)
def test_frechet_bounds_and_radial_symmetry(copula, u, v):
    value, (lower, upper) = copula.cdf(u, v), copula.frechet_bounds(u, v)
    assert lower <= value <= upper
    assert copula.cdf(1 - u, 1 - v) == pytest.approx(1 - u - v + value, abs=1e-11)


@pytest.mark.parametrize("dof", [4, math.inf])
def test_pdf_is_the_mixed_difference_of_cdf(dof):
    copula = tr.Copula(asset_correlation="0.4", dof=dof)
    corners = copula.cdf([[0.1999], [0.2001]], [0.6999, 0.7001])
    assert copula.pdf(0.2, 0.7) == pytest.approx(np.diff(np.diff(corners), axis=0).item() / 4e-8, rel=1e-5)


def test_tail_dependence_is_the_limit_of_the_diagonal():
    t, gaussian = (tr.Copula(asset_correlation="0.5", dof=dof) for dof in (4, math.inf))
    assert t.cdf(1e-40, 1e-40) / 1e-40 == pytest.approx(t.tail_dependence(), rel=1e-10)
    assert gaussian.tail_dependence() == 0
    assert 0 < gaussian.cdf(1e-40, 1e-40) / 1e-40 < 1e-13
    assert [tr.Copula(asset_correlation=rho).tail_dependence() for rho in (-1, 1)] == [0, 1]
    cauchy = tr.Copula(asset_correlation=0, dof=1).tail_dependence(precision=30)
    assert_digits(cauchy, 1 - sympy.sqrt(2) / 2, 30)


def test_a_symbolic_copula():
    rho = sympy.Symbol("rho", positive=True)
    formula = tr.Copula(asset_correlation=rho, dof=4).cdf("0.01", "0.02")
    expected = tr.Copula(asset_correlation="0.3", dof=4).cdf("0.01", "0.02", precision=20)
    assert_digits(formula.subs(rho, sympy.Rational(3, 10)).evalf(15), expected, 15)


@pytest.mark.parametrize("dof", [3, math.inf])
def test_samples_follow_the_cdf(dof):
    copula = tr.Copula(asset_correlation="-0.4", dof=dof)
    share, expected = (copula.sample(40_000, rng=1) <= [0.1, 0.3]).all(axis=1).mean(), copula.cdf(0.1, 0.3)
    assert abs(share - expected) < 4 * math.sqrt(expected / 40_000)


@pytest.mark.parametrize("p", ["1e-100", "0.02", "0.4999", "0.99"])
def test_student_quantiles_against_closed_forms(p):
    p = sympy.Rational(p)
    assert_digits(StudentQuantile(p, 2).evalf(50), (2 * p - 1) / sympy.sqrt(2 * p * (1 - p)), 50)
    assert_digits(StudentCDF(-1 / p, 1).evalf(50), sympy.atan(p) / sympy.pi, 50)
    for dof in (0.5, 12, 10_000):
        exact = StudentQuantile(p, sympy.Rational(dof)).evalf(20)
        assert float_quantile(np.array(float(p)), dof) == pytest.approx(float(exact), rel=1e-12)


def test_bad_input():
    with pytest.raises(tr.InputError, match="asset_correlation is 1.2"):
        tr.Copula(asset_correlation=1.2)
    with pytest.raises(tr.InputError, match="v is 2"):
        tr.Copula(asset_correlation=0.2).cdf(0.5, 2)
    with pytest.raises(tr.InputError, match="pd is 0"):
        tr.Copula(asset_correlation=0.2).default_correlation(0)
    with pytest.raises(tr.InputError, match="no density"):
        tr.Copula(asset_correlation=1).pdf(0.5, 0.5)


def test_the_derivative_where_the_lower_bound_has_its_kink():
    u, copula = sympy.Symbol("u", positive=True), tr.Copula(asset_correlation="0.3", dof=4)
    slope = copula.cdf(u, "0.1").diff(u).subs(u, sympy.Rational(9, 10)).evalf(10)
    h = stats.t.ppf(0.9, 4)  # given one variable, the other is a t with one more degree of freedom
    assert float(slope) == pytest.approx(stats.t.cdf(-1.3 * h / math.sqrt(0.91 * (4 + h * h) / 5), 5))
