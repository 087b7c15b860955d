import pickle

import numpy as np
import pytest
import sympy
from scipy import integrate, special, stats
from sympy import Rational
from sympy import stats as symbolic

import toricrisk as tr
from tests.digits import assert_close, assert_digits


def beta_binomial(n, k, a, b):
    return sympy.binomial(n, k) * sympy.rf(a, k) * sympy.rf(b, n - k) / sympy.rf(a + b, n)


@pytest.mark.parametrize(
    ("model", "precision"),
    [
        (lambda: tr.BernoulliMixture(symbolic.Beta("P", 2, 50)), "float64"),
        (lambda: tr.BernoulliMixture(symbolic.Beta("P", 2, 50)), 20),
        (lambda: tr.BernoulliMixture(stats.beta(2, 50)), "float64"),
        *((lambda: tr.BernoulliMixture.beta("2/52", "1/53"), each) for each in ("float64", 30, "exact")),
    ],
)
def test_every_form_of_a_beta_law_gives_the_beta_binomial(model, precision):
    mixture = pickle.loads(pickle.dumps(model()))
    law = mixture.defaults(40, precision=precision)
    for k in (0, 3, 40):
        assert_close(law.pmf(k), beta_binomial(40, k, 2, 50), precision)
    assert_close(law.var(), Rational(40 * 2 * 50 * 92, 52**2 * 53), precision)
    assert_close(mixture.default_correlation(precision=precision), Rational(1, 53), precision)
    assert_close(mixture.joint_pd(3, precision=precision), beta_binomial(3, 3, 2, 50), precision)


@pytest.mark.parametrize(("a", "b"), [(Rational(1, 2), Rational(1, 3)), (10**6, 5 * 10**8)])
def test_singular_and_very_narrow_densities(a, b):
    law = tr.BernoulliMixture(symbolic.Beta("P", a, b)).defaults(20)
    for k in (0, 7, 20):
        assert_close(law.pmf(k), beta_binomial(20, k, a, b), "float64")


def test_a_density_with_a_kink_is_split_there():
    law = tr.BernoulliMixture(symbolic.Triangular("P", 0, 1, 0.2)).defaults(3)
    assert law.pmf(3) == pytest.approx(stats.triang(0.2).moment(3), rel=1e-10)


def test_a_function_of_a_normal_variable_gives_mertons_law():
    factor = symbolic.Normal("Y", 0, 1)
    score = (tr.Merton.thresholds(["0.99", "0.01"], precision="exact")[1] * sympy.sqrt(5) - factor) / 2
    mixture = tr.BernoulliMixture(sympy.erfc(-score / sympy.sqrt(2)) / 2)
    assert_close(mixture.defaults(100).pmf(100), "1.023913868838391548780e-18", "float64")


def test_scenarios_are_exact_and_take_symbols():
    w = sympy.Symbol("w", positive=True)
    mixture = tr.BernoulliMixture({0: 1 - w, "1/2": w})
    assert mixture.defaults(3).pmf(3) == w / 8
    assert sympy.simplify(mixture.default_correlation() - (1 - w) / (2 - w)) == 0
    assert tr.BernoulliMixture(symbolic.Die("D", 3) / 10).joint_pd(1, precision="exact") == Rational(1, 5)


def test_an_exact_law_over_a_density_is_an_integral():
    assert tr.BernoulliMixture(symbolic.Uniform("P", 0, 1)).defaults(3, precision="exact").pmf(
        1
    ).doit() == Rational(1, 4)


@pytest.mark.parametrize(
    ("pd", "correlation", "expected"),
    [(0.2, 0, [0.64, 0.32, 0.04]), (0.2, 1, [0.8, 0, 0.2]), (0, 0.5, [1, 0, 0]), (0.5, "1/3", [1 / 3] * 3)],
)
def test_the_limits_of_the_beta_binomial(pd, correlation, expected):
    np.testing.assert_allclose(tr.BernoulliMixture.beta(pd, correlation).defaults(2).pmf([0, 1, 2]), expected)


@pytest.mark.parametrize(
    "intensity", [lambda: symbolic.Gamma("S", 2, 1.5), lambda: stats.gamma(2, scale=1.5)]
)
def test_a_gamma_intensity_gives_the_negative_binomial(intensity):
    law, expected, k = tr.PoissonMixture(intensity()).defaults(), stats.nbinom(2, 0.4), [-1, 0, 10, 300]
    for name in ("pmf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(law, name)(k), getattr(expected, name)(k), rtol=1e-10)
    assert law.var() == pytest.approx(7.5, rel=1e-10)
    beyond = np.arange(201, 600)
    assert law.mean_excess(200) == pytest.approx(
        expected.pmf(beyond) @ (beyond - 200) / expected.sf(200), rel=1e-9
    )


def test_poisson_tails_in_digits_match_the_exact_ones():
    mixture = tr.PoissonMixture({2: "1/2", 90: "1/2"})
    exact, digits = mixture.defaults(precision="exact"), mixture.defaults(precision=30)
    for k in (0, 50, 200):
        for name in ("cdf", "sf", "mean_excess"):
            assert_digits(getattr(digits, name)(k), getattr(exact, name)(k), 30)


def test_no_intensity_means_no_defaults():
    assert tr.PoissonMixture(0).defaults().value_at_risk(1) == 0


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda: {0.1: 0.5}, "sum to 1/2"),
        (lambda: {2: 1}, "must lie in"),
        (lambda: stats.norm(0.1, 0.01), "never be negative"),
        (lambda: symbolic.Exponential("P", 50), "never exceed 1"),
        (lambda: symbolic.Uniform("P", 0, 1) * symbolic.Uniform("Q", 0, 1), "one continuous"),
        (lambda: [0.1, 0.2], "Give a mapping"),
    ],
)
def test_bad_mixing_laws_are_refused(law, message):
    with pytest.raises(tr.InputError, match=message):
        tr.BernoulliMixture(law()).defaults(3).pmf(1)


def test_what_cannot_be_delivered_says_so():
    with pytest.raises(tr.PrecisionError, match="only float64"):
        tr.BernoulliMixture(stats.beta(2, 50)).defaults(3, precision=20).pmf(1)


def test_an_infinite_variance_is_not_given_a_value():
    with pytest.raises(tr.PrecisionError, match="may be infinite"):
        tr.PoissonMixture(symbolic.Pareto("S", 1, 1.5)).defaults().var()


Y, U = symbolic.Normal("Y", 0, 1), symbolic.Uniform("U", 0, 1)
BUMP = Rational(1, 100) + sympy.exp(-((Y - Rational(13, 10)) ** 2) * 500_000) / 2
PERIODIC = sympy.Piecewise(
    (Rational(1, 10), sympy.cos(4 * sympy.pi * U) > Rational(1, 2)), (Rational(1, 100), True)
)


@pytest.mark.parametrize("precision", ["float64", 20])
@pytest.mark.parametrize(
    ("pd", "expected"),
    [
        (PERIODIC, Rational(1, 25)),
        (BUMP, Rational(1, 100) + sympy.exp(-Rational(845_000, 1_000_001)) / sympy.sqrt(4_000_004)),
    ],
    ids=["periodic", "bump"],
)
def test_no_jump_and_no_narrow_bump_is_missed(pd, expected, precision):
    assert_close(tr.BernoulliMixture(pd).joint_pd(1, precision=precision), expected.evalf(30), precision)


def test_an_exact_mean_keeps_every_switch_point():
    formula = tr.BernoulliMixture(PERIODIC).joint_pd(1, precision="exact")
    assert_digits(formula.doit().evalf(10), "0.04", 10)


def test_a_pd_with_a_floor():
    floor, mixture = 3e-4, tr.BernoulliMixture(sympy.Max(Rational(3, 10_000), sympy.erfc(2 + Y / 2) / 2))
    kink = 2 * special.erfcinv(2 * floor) - 4
    below = integrate.quad(
        lambda y: special.erfc(2 + y / 2) / 2 * stats.norm.pdf(y), -15, kink, epsrel=1e-13
    )[0]
    assert mixture.joint_pd(1) == pytest.approx(below + floor * stats.norm.sf(kink), rel=1e-11)


def test_all_or_nothing_leaves_proved_zeros():
    law = tr.BernoulliMixture(sympy.Piecewise((1, Y > 2), (0, True))).defaults(3, precision=15)
    assert law.pmf(1) is sympy.S.Zero
    assert_digits(law.pmf(3), sympy.erfc(sympy.sqrt(2)).evalf(20) / 2, 15)


@pytest.mark.parametrize(("a", "b"), [(1, 0.6), (0.02, 0.05), (3, 0.97)])
def test_a_scipy_density_that_is_infinite_at_its_ends(a, b):
    law, expected = tr.BernoulliMixture(stats.beta(a, b)).defaults(500), stats.betabinom(500, a, b)
    np.testing.assert_allclose(law.pmf([0, 77, 500]), expected.pmf([0, 77, 500]), rtol=2e-11)


def test_an_end_without_a_bound_has_float64_but_no_digits():
    x = sympy.Symbol("x")
    density = 3 * sympy.sqrt(x) / sympy.sqrt(1 - x ** Rational(3, 2)) / 4
    mixture = tr.BernoulliMixture(symbolic.ContinuousRV(x, density, sympy.Interval(0, 1)))
    assert mixture.joint_pd(1) == pytest.approx(special.beta(5 / 3, 0.5) / 2, rel=1e-10)
    with pytest.raises(tr.PrecisionError, match="float64"):
        mixture.joint_pd(1, precision=15)


def test_heavy_tails_moments_and_generating_functions_of_a_poisson_mixture():
    pareto = tr.PoissonMixture(symbolic.Pareto("S", 1, Rational(5, 2))).defaults(precision=15)
    assert_digits(pareto.var(), Rational(35, 9), 15)
    assert_digits(
        pareto.pmf(40), (sympy.uppergamma(Rational(75, 2), 1) * 5 / 2 / sympy.factorial(40)).evalf(30), 15
    )
    gamma = tr.PoissonMixture(symbolic.Gamma("S", 2, "3/2")).defaults(precision=15)
    assert_digits(gamma.moment(3), 3 + 3 * Rational(27, 2) + 81, 15)
    assert_digits(gamma.pgf("1.4"), Rational(25, 4), 15)
    with pytest.raises(tr.PrecisionError, match="may be infinite"):
        gamma.pgf(2)


def test_the_beta_binomial_in_symbols():
    (n, k), (p, r) = sympy.symbols("n k", integer=True), sympy.symbols("p r")
    law, point = tr.BernoulliMixture.beta(p, r).defaults(n), {p: Rational(2, 52), r: Rational(1, 53)}
    mass = law.pmf(k)
    for size, count in [(40, 0), (40, 3), (40, 40), (1, 1), (0, 0), (4, 5)]:
        assert mass.subs(point).subs({n: size, k: count}) == beta_binomial(
            size, min(count, size), 2, 50
        ) * int(count <= size)
    assert_digits(
        mass.subs(point).subs({n: 3000, k: 90}).evalf(25), beta_binomial(3000, 90, 2, 50).evalf(30), 25
    )
    assert law.sf(k).subs({n: 9, k: 7}).subs(point) == sum(beta_binomial(9, i, 2, 50) for i in (8, 9))
    assert law.var().subs(point).subs(n, 40) == Rational(40 * 2 * 50 * 92, 52**2 * 53)
    assert mass.subs(r, 0).subs({n: 5, k: 2}) == 10 * p**2 * (1 - p) ** 3
    assert [mass.subs(r, 1).subs({n: 2, k: i}) for i in range(3)] == [1 - p, 0, p]
    assert sympy.expand(mass.diff(r).subs(r, 0).subs({n: 2, k: 2}).doit()) == p - p**2
    assert sympy.simplify(mass.rewrite(sympy.rf).subs(point).subs({n: 7, k: 2})) == beta_binomial(7, 2, 2, 50)
    assert sympy.lambdify([n, k, p, r], mass, "scipy")(40, 3, 2 / 52, 1 / 53) == pytest.approx(
        stats.betabinom.pmf(3, 40, 2, 50)
    )
    assert r"\prod" in sympy.latex(mass)
