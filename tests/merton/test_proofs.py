"""The models' integrals are enclosures: even at a few bits, each ball holds a value found another way."""

import mpmath
import numpy as np
import pytest
import sympy
from flint import acb, arb
from scipy import special
from sympy import Rational as R

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from toricrisk.arithmetic import FLOAT64, working_bits
from toricrisk.factor.grades import GradedBook
from toricrisk.factor.limits.lognormal import PoissonLognormalLaw
from toricrisk.mixture.binomial import BinomialSizes
from toricrisk.mixture.poisson import poisson_log_size
from toricrisk.portfolio.severities import Severities


def pair(pds, rho, dof):
    return GradedBook(pds, [rho, rho], Severities(np.array([1, 2])), dof=sympy.S(dof)).book


@pytest.mark.parametrize(
    ("pds", "rho", "dof"),
    [
        ((R(1, 100), R(7, 10)), R(1, 5), sympy.oo),
        ((R(1, 10**30), R(1, 10**9)), R(3, 10), sympy.oo),
        ((R(1, 100), R(1, 50)), 1 - R(1, 10**9), sympy.oo),
        ((R(1, 100), R(7, 10)), R(1, 5), R(7, 2)),
        ((R(1, 10**5), R(1, 10)), R(3, 5), 1),
        ((R(1, 100), R(1, 100)), R(1, 5), 5),
        ((R(1, 100), R(1, 100)), R(1, 10**8), 400),
        ((R(1, 100), R(1, 30)), 0, R(1, 2)),
    ],
    ids=str,
)
def test_a_pair_holds_its_copula_and_its_pds(pds, rho, dof):
    """The copula is an integral over the correlation, and the book one over the factor and the shock."""
    both = tr.Copula(asset_correlation=rho, dof=dof).cdf(*pds, precision=20)
    with working_bits(64) as K:
        book = pair(pds, sympy.S(rho), dof)
        masses = book.masses(K)
        assert masses[3].contains(arb(str(both)))
        assert (masses[1] + masses[3]).contains(K.number(pds[0]))
        assert masses[3].rel_accuracy_bits() >= 20
        covariance = book.covariances(K)[0] - K.number(pds[0] * (1 - pds[0]))
        assert covariance.overlaps(2 * (arb(str(both)) - K.number(pds[0] * pds[1])))


def test_the_t_copula_of_seven_obligors_keeps_its_mean_and_matches_float64():
    pds = ["0.01", "0.02", "0.005", "0.03", "0.001", "0.05", "0.015"]
    model = tr.FactorModel(tr.Portfolio(range(1, 8), pds), asset_correlation="0.2", dof=4)
    masses = model.losses(precision=12).pmf(np.arange(29))
    assert float(masses @ np.arange(29)) == pytest.approx(0.595, rel=1e-11)
    np.testing.assert_allclose(masses.astype(float), model.losses().pmf(np.arange(29)), rtol=1e-10)


@pytest.mark.slow
def test_the_t_copulas_contributions_conditioning_and_sensitivities_have_digits():
    model = tr.FactorModel(tr.Portfolio([1, 2, 4], ["0.08", "0.02", "0.6"]), asset_correlation="0.3", dof=6)
    for ask in (
        lambda precision: model.contributions("expected_shortfall", level="0.9", precision=precision),
        lambda precision: model.given(defaulted=0).default_probabilities(precision=precision),
    ):
        np.testing.assert_allclose(np.array(ask(10), dtype=float), ask("float64"), rtol=2e-9)
    proved, rough = (
        model.sensitivities("expected_shortfall", level="0.9", precision=p) for p in (10, "float64")
    )
    for name in ("pd", "dependence"):
        found, expected = (np.array(getattr(each, name), dtype=float) for each in (proved, rough))
        np.testing.assert_allclose(found, expected, rtol=2e-9)


@pytest.mark.slow
def test_the_exact_law_of_like_obligors_below_one_degree_of_freedom():
    model = tr.FactorModel(tr.Portfolio([1, 1], "0.3"), asset_correlation="0.4", dof="0.6")
    both = tr.Copula(asset_correlation="0.4", dof="0.6").cdf("0.3", "0.3", precision=15)
    assert_digits(model.defaults(precision="exact").pmf(2).evalf(6), both, 6)


def test_the_exact_t_copula_and_its_derivative_have_proved_digits():
    rho, point = sympy.Symbol("rho", positive=True), R(3, 10)
    both = tr.FactorModel(tr.Portfolio([1, 2], ["0.02", "0.1"]), asset_correlation=rho, dof=5).losses().pmf(3)
    formula = tr.Copula(asset_correlation=rho, dof=5).cdf("0.02", "0.1")
    assert_digits(both.subs(rho, point).evalf(6), formula.subs(rho, point).evalf(12), 6)
    assert_digits(both.diff(rho).subs(rho, point).evalf(6), formula.diff(rho).subs(rho, point).evalf(12), 6)


def poisson_answers(k, x):
    at_least, above = (
        mpmath.exp(-x) * x**j / mpmath.factorial(j) * mpmath.hyp1f1(1, j + 1, x) for j in (k, k + 1)
    )
    excess = x * at_least - k * above
    at_most = mpmath.exp(-x) * mpmath.fsum(x**j / mpmath.factorial(j) for j in range(k + 1))
    return {
        "mass": x**k * mpmath.exp(-x) / mpmath.factorial(k),
        "above": above,
        "at_most": at_most,
        "excess": excess,
    }


def test_the_bounds_on_poisson_laws_hold_off_the_real_line():
    generator, counts = np.random.default_rng(2), np.array([1, 6, 70])
    with working_bits(128) as K:
        for centre in (1e-6, 0.4, 5, 60, 200):
            for across, up in centre * generator.choice([0.01, 0.3, 1.5], (3, 2)):
                box = acb(arb(centre, across), arb(0, up))
                answers = [
                    poisson_answers(int(k), mpmath.mpc(centre + side * across, up))
                    for side in (-1, 1)
                    for k in counts
                ]
                for question in answers[0]:
                    logs = np.array([float(mpmath.log(abs(each[question]))) for each in answers]).reshape(
                        2, 3
                    )
                    for arithmetic in (K, FLOAT64):
                        assert (logs <= poisson_log_size(arithmetic, question, counts, box) + 1e-9).all()


@pytest.mark.parametrize(("median", "alpha", "k"), [(3, R(7, 5), 40), (R(1, 10), R(1, 20), 9)])
def test_the_poisson_lognormal_law_holds_arbs_own_integral(median, alpha, k):
    with working_bits(128) as K:
        m, a = K.number(median), K.number(alpha)
        truth = acb.integral(lambda y, _: (k * a * y - m * (a * y).exp() - y * y / 2).exp(), -14, 14).real
        truth *= m**k / arb.fac_ui(k) / (2 * K.pi).sqrt()
    law, counts = PoissonLognormalLaw(sympy.S(median), alpha), np.array([k - 1, k, k + 1])
    with working_bits(64) as K:
        above, at_most, excess = (ask(K, counts) for ask in (law.above, law.at_most, law.excess))
        for ball in (
            law.mass(K, counts)[1],
            above[0] - above[1],
            at_most[1] - at_most[0],
            excess @ [1, -2, 1],
        ):
            assert ball.contains(truth)
            assert ball.rad() < 1e-5


def test_the_moments_and_the_generating_function_of_the_poisson_lognormal_law():
    model, counts = tr.PoissonLognormal(2, "0.3"), np.arange(60)
    masses = model.defaults().pmf(counts)
    assert model.defaults().moment(3) == pytest.approx(masses @ counts**3, rel=1e-10)
    assert_close(float(masses @ (-0.3) ** counts), model.defaults(precision=15).pgf("-0.3"), "float64")
    assert_digits(model.defaults(precision="exact").pgf(0).evalf(12), masses[0], 11)
    with pytest.raises(tr.InputError, match="infinite"):
        model.defaults().pgf(2)


def test_the_bounds_on_the_binomial_law_hold_off_the_real_line():
    generator, k = np.random.default_rng(3), np.arange(41)
    with working_bits(128), np.errstate(invalid="ignore"):
        for centre in (1e-9, 0.03, 0.5, 0.97):
            for across, up in min(centre, 1 - centre) * generator.choice([0.01, 0.3, 1.5], (4, 2)):
                p = acb(arb(centre, across), arb(0, up))
                points = centre + across * np.linspace(-1, 1, 9)[:, None] + 1j * up
                logs = (
                    np.log(special.comb(40, k)) + k * np.log(abs(points)) + (40 - k) * np.log(abs(1 - points))
                )
                assert (logs <= BinomialSizes(40)(p, 1 - p) + 1e-9).all()


@pytest.mark.slow
def test_a_steep_book_gives_a_probability_far_below_its_others():
    book, rho = tr.Portfolio([1, 2], ["0.001", "0.3"]), "0.9999"
    safe_alone = tr.Merton(asset_correlation=rho).losses(book, precision=10).pmf(1)
    assert_digits(safe_alone, tr.Copula(asset_correlation="-0.9999").cdf("0.001", "0.7", precision=15), 10)
