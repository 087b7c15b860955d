import numpy as np
import pytest
import sympy
from scipy import integrate, special, stats
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_close, assert_digits

MERTON = tr.Merton("0.01", "0.2")
VASICEK = tr.Vasicek("0.01", "0.2")
LOGNORMAL = tr.PoissonLognormal(3, "1.4")
COUNTS = {
    0: "0.1857364445361269361488",
    1: "0.1555678437935243619579",
    10: "0.02009573105347071020480",
    100: "1.265465128871803935964e-4",
    1000: "5.230081461979622221296e-8",
}


@pytest.mark.parametrize("precision", ["float64", 22])
def test_reference_values(precision):
    law = VASICEK.losses(precision=precision)
    assert_close(law.cdf("0.05"), "0.9720724659009498514273", precision)
    assert_close(law.value_at_risk("0.999"), "0.1455252661310713334144", precision)
    assert_close(law.expected_shortfall("0.999"), "0.1814355314328261017102", precision)
    law = LOGNORMAL.defaults(precision=precision)
    for k, mass in COUNTS.items():
        assert_close(law.pmf(k), mass, precision)
    assert_close(law.mean(), "7.993368725788251415072", precision)


@pytest.mark.parametrize(
    ("law", "x", "top"), [(VASICEK.losses(), 0.1, 1), (LOGNORMAL.intensity(), 20, np.inf)]
)
def test_continuous_laws_agree_with_integrals_of_their_density(law, x, top):
    def mean(function, low=x):
        return integrate.quad(lambda t: function(t) * law.pdf(t), low, top, epsabs=0, epsrel=1e-9)[0]

    assert mean(lambda t: 1) == pytest.approx(law.sf(x), rel=1e-8)
    assert mean(lambda t: t - x) / law.sf(x) == pytest.approx(law.mean_excess(x), rel=1e-8)
    assert integrate.quad(law.sf, x, 2 * x)[0] == pytest.approx(law.tranche_loss(x, 2 * x), rel=1e-8)
    assert law.value_at_risk(law.cdf(x)) == pytest.approx(x, rel=1e-10)
    assert law.expected_shortfall(law.cdf(x)) == pytest.approx(x + law.mean_excess(x), rel=1e-10)
    assert list(law.cdf([-1, 0, np.inf])) == [0, 0, 1]
    assert law.mean_excess(-1) == pytest.approx(law.mean() + 1)
    assert law.tranche_loss(0, np.inf) == pytest.approx(law.expected_shortfall(0))
    assert law.to_frame()["cdf"].is_monotonic_increasing
    assert law.plot().get_yscale() == "log"


def test_vasicek_at_the_extremes():
    assert VASICEK.losses().var() == pytest.approx(MERTON.joint_pd() - 1e-4)
    assert [tr.Vasicek("0.1", r).losses().pdf(0) for r in ("0.2", "0.5", "0.7")] == [0, np.inf, np.inf]
    assert tr.Vasicek("0.5", "0.5").losses().pdf([0, 0.3, 1]) == pytest.approx(1)
    assert tr.Vasicek("0.01", 0).losses().expected_shortfall("0.999") == 0.01
    assert list(tr.Vasicek("0.01", 1).losses().value_at_risk(["0.99", "0.991"])) == [0, 1]
    assert [tr.Vasicek(pd, "0.2").losses().value_at_risk("0.5") for pd in (0, 1)] == [0, 1]
    for pd, correlation in [("1e-12", "0.2"), ("0.01", "1e-14"), ("0.01", "0.999999999")]:
        quick, sure = (tr.Vasicek(pd, correlation).losses(precision=each) for each in ("float64", 15))
        assert_close(quick.expected_shortfall("0.99"), sure.expected_shortfall("0.99"), "float64")
        assert_close(quick.sf("0.0100000001"), sure.sf("0.0100000001"), "float64")


def test_the_granularity_adjustment_is_the_gap_to_a_finite_pool():
    n, law = 20_000, VASICEK.losses()
    finite = MERTON.defaults(n)
    gap = finite.expected_shortfall("0.999") / n - law.expected_shortfall("0.999")
    assert VASICEK.granularity_adjustment(n, "0.999", measure="expected_shortfall") == pytest.approx(
        gap, rel=2e-3
    )
    # A count's VaR moves in steps, so compare on average over many levels.
    levels = np.linspace(0.99, 0.999, 150)
    gaps = finite.value_at_risk(levels) / n - law.value_at_risk(levels)
    assert VASICEK.granularity_adjustment(n, levels).mean() == pytest.approx(gaps.mean(), rel=0.05)
    uneven = tr.Portfolio([1, 1, 2], "0.01")
    assert VASICEK.granularity_adjustment(uneven, "0.99") == VASICEK.granularity_adjustment("8/3", "0.99")
    with pytest.raises(tr.InputError, match="does not"):
        tr.Vasicek("0.01", 0).granularity_adjustment(100, "0.99")


def test_the_derivation_of_vasiceks_law_gives_what_the_model_evaluates():
    steps, law = tr.Vasicek.derivation(), VASICEK.losses(precision=20)
    values = {"p": "0.01", "rho": "0.2", "x": "0.05", "q": "0.999", "N": 100}
    point = {steps.symbols[name]: Rational(value) for name, value in values.items()}
    assert steps["limit"] == steps.symbols["G"] * steps.symbols["s"]
    assert_digits(law.cdf("0.05"), steps["cdf"].subs(point).evalf(25), 20)
    assert_digits(law.pdf("0.05"), steps["density"].subs(point).evalf(25), 20)
    assert_digits(law.value_at_risk("0.999"), steps["value at risk"].subs(point).evalf(25), 20)
    assert_digits(steps["expected shortfall"].subs(point).evalf(8), law.expected_shortfall("0.999"), 8)
    point[steps.symbols["x"]] = Rational(str(law.value_at_risk("0.999")))
    assert_close(
        VASICEK.granularity_adjustment(100, "0.999"),
        steps["granularity adjustment"].subs(point).evalf(20),
        "float64",
    )
    assert "$$" in steps._repr_markdown_()


def test_only_the_logistic_model_has_the_poisson_lognormal_limit():
    steps = tr.PoissonLognormal.derivation()
    median, alpha, y, z = (steps.symbols[name] for name in ("lambda_0", "alpha", "y", "z"))
    intensity = median * sympy.exp(alpha * y)
    assert MERTON.logistic().derivation()["ratio"] == 1
    assert steps["generating function"] == sympy.exp(intensity * (z - 1))
    assert (steps["probit, bad years"], steps["probit, good years"]) == (sympy.oo, 0)
    assert steps["probit, shrinking correlation"] == intensity


@pytest.mark.slow
def test_with_the_mean_count_fixed_the_probit_model_tends_to_no_defaults():
    empty = [
        tr.Merton(Rational(3, n), "0.2").binomial_mixture(n, 0).evalf(8) for n in (10**3, 10**12, 10**30)
    ]
    assert empty[0] < empty[1] < empty[2]
    assert empty[2] > 0.98


def test_distances():
    assert LOGNORMAL.distance(1000) == pytest.approx(2.25e-3, rel=1e-3)
    assert [float(f"{LOGNORMAL.distance(10**e, link='probit'):.2g}") for e in (3, 6, 12)] == [
        0.029,
        0.012,
        0.0056,
    ]
    k = np.arange(301)
    gaps = LOGNORMAL.merton(300).defaults(300).pmf(k) - LOGNORMAL.defaults().pmf(k)
    assert LOGNORMAL.distance(300, link="probit") == pytest.approx(gaps.clip(0).sum(), rel=1e-8)
    correlation = MERTON.default_correlation()
    beta = stats.betabinom.pmf(k, 300, 0.01 * (1 / correlation - 1), 0.99 * (1 / correlation - 1))
    assert MERTON.distance(MERTON.beta_binomial(), 300) == pytest.approx(
        (beta - MERTON.defaults(300).pmf(k)).clip(0).sum()
    )
    assert VASICEK.distance(100) == pytest.approx(MERTON.defaults(100).pmf(0))
    assert tr.Vasicek("0.5", "0.5").distance(9) == pytest.approx(0.1)


def test_the_maps_between_the_probit_and_the_poisson_model_are_inverse():
    back = LOGNORMAL.merton(1000).poisson_lognormal(1000)
    assert_digits(back.median.evalf(20), 3, 19)
    assert_digits(back.alpha.evalf(20), "1.4", 19)


def test_the_logistic_model():
    errors = [MERTON.logistic(beta).link_error() for beta in ("1.3", "1.702", sympy.sqrt(8 / sympy.pi))]
    assert np.round(errors, 4).tolist() == [0.0590, 0.0095, 0.0177]
    nodes, weights = special.roots_hermitenorm(200)
    pds = special.expit(special.logit(0.01) / 0.8**0.5 - 0.851 * nodes)
    np.testing.assert_allclose(MERTON.logistic().conditional_pd(nodes[::20]), pds[::20], rtol=1e-12)
    for precision in ("float64", 15):
        law = MERTON.logistic().defaults(20, precision=precision)
        assert float(law.pmf(4)) == pytest.approx(
            weights @ stats.binom.pmf(4, 20, pds) / weights.sum(), rel=1e-9
        )


@pytest.mark.parametrize(
    ("median", "alpha", "k"), [(3, "1.4", 40), (3, "0.001", 60), (300, "0.03", 400), ("1e-12", 3, 5)]
)
def test_the_tails_of_the_count_add_up_from_its_masses(median, alpha, k):
    model = tr.PoissonLognormal(median, alpha)
    law, sure, counts = model.defaults(), model.defaults(precision=15), np.arange(k + 1)
    masses = law.pmf(counts)
    assert law.cdf(k) == pytest.approx(masses.sum(), rel=1e-11)
    assert law.sf(k - 1) - law.sf(k) == pytest.approx(masses[k], rel=1e-9, abs=0)
    assert law.tranche_loss(0, k) == pytest.approx(masses @ counts + k * law.sf(k), rel=1e-10, abs=0)
    for name in ("pmf", "sf", "mean_excess"):
        assert_close(getattr(law, name)(k), getattr(sure, name)(k), "float64")


def test_huge_counts_follow_the_intensity_and_no_spread_is_poisson():
    assert LOGNORMAL.defaults().sf(10**8) == pytest.approx(LOGNORMAL.intensity().sf(10**8), rel=1e-6, abs=0)
    assert tr.PoissonLognormal(3, 0).defaults().sf(30) == pytest.approx(
        stats.poisson.sf(30, 3), rel=1e-10, abs=0
    )
    assert tr.PoissonLognormal(0, 1).defaults().pmf(0) == 1
    assert_digits(LOGNORMAL.defaults(precision="exact").pmf(10).evalf(20), COUNTS[10], 20)
