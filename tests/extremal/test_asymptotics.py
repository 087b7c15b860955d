import math

import numpy as np
import pytest
import sympy
from scipy import integrate, optimize, special, stats

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from tests.extremal.models import BENCHMARK, benchmark, from_pds, three_classes
from toricrisk.arithmetic import FLOAT64
from toricrisk.factor.partial_moment import PartialMoment, log_partial_moment


@pytest.mark.parametrize("dof", BENCHMARK)
def test_benchmark(dof):
    model = benchmark(dof)
    found = model.asymptotic_sf(62.5), model.asymptotic_mean_excess(62.5)
    assert found == pytest.approx(BENCHMARK[dof][2:4], rel=1e-11, abs=0)


@pytest.mark.slow
def test_three_classes():
    model = three_classes()
    assert model.asymptotic_sf(125) * 250**4 == pytest.approx(514912.932334, rel=1e-11)
    assert model.asymptotic_mean_excess(125) / 250 == pytest.approx(0.0586615878221, rel=1e-11)
    formula = model.asymptotic_sf(125, precision="exact")
    assert_digits(model.asymptotic_sf(125, precision=16), formula.evalf(18), 16)


@pytest.mark.parametrize(
    ("dof", "n", "ratio"),
    [(12, 100, 0.849), (12, 250, 1.215), (12, 1000, 1.059), (12, 10_000, 1.007), (20, 250, 1.793)],
)
def test_the_law_approaches_the_asymptote(dof, n, ratio):
    model = benchmark(dof, n)
    assert model.losses().sf(n / 4) / model.asymptotic_sf(n / 4) == pytest.approx(ratio, abs=5e-4)


def test_formulas_in_symbols_give_the_digits():
    n, b, a, nu, rho = sympy.symbols("n b a nu rho", positive=True)
    model = benchmark(nu, n, thresholds=[a], loading=rho)
    point = {n: 250, b: sympy.Rational(1, 4), a: sympy.S.Half, nu: 12, rho: sympy.Rational(1, 4)}
    sf = model.asymptotic_sf(n * b)
    assert sympy.simplify(n * sf.diff(n) / sf) == -nu / 2
    elementary = sympy.expand_func(sf.subs(point))
    assert not elementary.has(PartialMoment)
    assert_digits(benchmark().asymptotic_sf(62.5, precision=40), elementary.evalf(50), 40)
    excess = model.asymptotic_mean_excess(n * b).subs(point).evalf(16)
    assert_digits(benchmark().asymptotic_mean_excess(62.5, precision=14), excess, 14)


@pytest.mark.slow
def test_the_derivative_in_x_matches_a_difference():
    x = sympy.Symbol("x", positive=True)
    for model in (benchmark(), benchmark(sizes=[100, 150], exposures=1, thresholds=["0.5", "0.6"])):
        difference = np.diff(model.asymptotic_sf([62.4999, 62.5001]))[0] / 0.0002
        slope = model.asymptotic_sf(x).diff(x).subs(x, sympy.Rational(125, 2)).evalf(8)
        assert float(slope) == pytest.approx(difference, rel=1e-6)


@pytest.mark.slow
def test_digits_of_two_classes_join_those_of_one():
    close = benchmark(sizes=[100, 150], exposures=1, thresholds=["0.5", "0.5" + "0" * 25 + "1"])
    for name in ("asymptotic_sf", "asymptotic_mean_excess"):
        assert_digits(
            getattr(close, name)(62.5, precision=18), getattr(benchmark(), name)(62.5, precision=25), 18
        )


@pytest.mark.parametrize(
    ("loading", "thresholds", "x"), [(0.9, [1, 3], 100), (0.999, [1, 2], 50), (0.5, [1, 2], 199.999)]
)
def test_mixed_books_match_the_theorems_as_stated(loading, thresholds, x):
    """Integrate over Z outside and W inside, with the root in w, where the product does the reverse."""
    model = tr.CommonShock(sizes=100, thresholds=thresholds, scale=1000, loading=loading, dof=3)
    noise = math.sqrt(1 - loading**2)

    def surplus(w, z):
        return sum(100 * special.ndtr((loading * z - a * w) / noise) for a in thresholds) - x

    def mean(function):
        start = noise * special.ndtri(x / 200) / loading

        def integrand(z):
            return function(optimize.brentq(surplus, 0, 100, args=z), z) * stats.norm.pdf(z)

        return integrate.quad(integrand, start + 1e-9, start + 10, epsabs=0, epsrel=1e-9)[0]

    def inside(root, z):
        return integrate.fixed_quad(lambda w: surplus(w, z) * w**2, 0, root, n=400)[0]

    moment, alpha = mean(lambda root, z: root**3), 2 * 1.5**1.5 / math.gamma(1.5)
    assert model.asymptotic_sf(x) == pytest.approx(alpha / 3 * moment / 1000**3, rel=1e-7, abs=0)
    assert model.asymptotic_mean_excess(x) == pytest.approx(3 * mean(inside) / moment, rel=1e-7)


def test_a_tiny_loading_does_not_cancel():
    model = tr.CommonShock(sizes=10, thresholds=100, loading="0.001", dof="0.5")
    assert_close(
        model.asymptotic_mean_excess(9.99999), model.asymptotic_mean_excess(9.99999, precision=12), "float64"
    )


@pytest.mark.parametrize("order", ["-1/2", "0", "3/2", "11", "500"])
def test_partial_moments_by_quadrature_match_the_confluent_functions(order):
    order, m = sympy.Rational(order), np.array([-3000, -30, -4, 0, 1, 7, 300])
    expected = [float(sympy.log(PartialMoment(order, int(value)).evalf(25))) for value in m]
    assert log_partial_moment(FLOAT64, float(order), m * 1.0) == pytest.approx(expected, rel=1e-13, abs=1e-13)


@pytest.mark.parametrize(
    ("model", "x", "reason"),
    [
        (benchmark(), 2, "not above the mean loss of 2.3"),
        (benchmark(), -1, "x is -1"),
        (benchmark(loading=0), 62.5, "loading is 0"),
        (benchmark(math.inf), 62.5, "no shock"),
        (benchmark(n=1, scale=20), 0.5, "one obligor"),
        (from_pds([1] * 9, [0.6] + [0.01] * 8, "0.2", 4), 5, "50% or more"),
    ],
)
def test_it_says_why_an_asymptote_does_not_apply(model, x, reason):
    for asymptote in (model.asymptotic_sf, model.asymptotic_mean_excess):
        with pytest.raises(tr.InputError, match=reason):
            asymptote(x)


def test_beyond_the_total_exposure():
    assert list(benchmark().asymptotic_sf([250, 251, math.inf])) == [0, 0, 0]
    with pytest.raises(tr.InputError, match="cannot exceed 250"):
        benchmark().asymptotic_mean_excess(250)


def test_an_asymptote_above_one_warns():
    with pytest.warns(tr.ToricRiskWarning, match="far from the limit"):
        assert benchmark().asymptotic_sf(5) > 1
