"""Laws as objects of algebra, against brute force, SciPy and closed forms."""

import itertools
import math
import pickle
from collections import Counter
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import toricrisk as tr

R, from_pmf = sympy.Rational, tr.Distribution.from_pmf
x, z, t = sympy.symbols("x z t")
TABLE = {-2: R(1, 10), 0: R(2, 5), R(3, 2): R(3, 10), 7: R(1, 5)}
PRECISIONS = ["float64", 25, "exact"]


def close(value, expected, precision):
    """Compare with a value that is right to 30 digits."""
    expected = sympy.N(expected, 35)
    gap = abs(sympy.N(value, 35) - expected)
    return gap <= abs(expected) * (1e-10 if precision == "float64" else 2e-24)


def negative_binomial(precision, exposure=1):
    """One gamma sector: shape 2, and each further default has the chance 3/13."""
    book = tr.Portfolio([exposure] * 3, ["0.2"] * 3, 1)
    return tr.CreditRiskPlus(book, variance="0.5", unit=exposure).losses(precision=precision)


def negative_binomial_mass(k):
    return (k + 1) * R(10, 13) ** 2 * R(3, 13) ** k


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_table_has_the_moments_of_its_generating_function(precision):
    law = from_pmf(TABLE, precision=precision)
    mgf = sum(p * sympy.exp(t * k) for k, p in TABLE.items())
    for n in range(1, 6):
        assert close(law.moment(n), mgf.diff(t, n).subs(t, 0), precision)
        assert close(law.cumulant(n), sympy.log(mgf).diff(t, n).subs(t, 0), precision)
        central = sum(p * (k - R(33, 20)) ** n for k, p in TABLE.items())
        assert close(law.moment(n, central=True), central, precision)
    assert close(law.pgf("0.7"), mgf.subs(t, sympy.log(R(7, 10))), precision)
    assert close(
        law.expect(sympy.Abs(x) ** R(1, 3)), sum(p * abs(k) ** R(1, 3) for k, p in TABLE.items()), precision
    )
    assert close(law.expect(lambda k: max(k - 1, 0)), R(27, 20), precision)
    assert close(law.expect(lambda k: k == 7), R(1, 5), precision)
    assert close(law.expect(x > 0), R(1, 2), precision)
    assert [float(v) for v in (*law.support(), *law.ppf([0, "0.5", "0.51", 1]))] == [-2, 7, -2, 0, 1.5, 7]
    assert float(law.moment(0)) == float(law.pgf(1)) == 1


def test_formulas_in_symbols_come_short():
    p, a = sympy.symbols("p a")
    loan = from_pmf({0: 1 - p, 1: p})
    three = sum([loan, loan, loan])
    assert three.pgf(z) == (1 - p + p * z) ** 3
    assert sympy.expand(three.cumulant(3) - 3 * p * (1 - p) * (1 - 2 * p)) == 0
    assert sympy.count_ops(three.cumulant(4)) < 14
    assert (
        loan.expect(sympy.exp(a * x), x)
        == loan.expect(sympy.Lambda(x, sympy.exp(a * x)))
        == loan.pgf(sympy.exp(a))
    )
    assert three.support() == (0, 3)
    assert from_pmf([0.25, 0.75]).pgf(z) == 0.25 + 0.75 * z
    hub = tr.HubModel(6, pd="0.1", default_correlation="0.03", bad_year="0.2").defaults(precision="exact")
    assert sympy.count_ops(hub.cumulant(3)) < 8


def test_float64_keeps_its_digits_where_terms_cancel_or_underflow():
    assert from_pmf({1: 0.3, 2: 0.4, 3: 0.3}).cumulant(3) == 0
    shifted = from_pmf({10**9: "0.9", 10**9 + 1: "0.1"})
    assert shifted.cumulant(3) == pytest.approx(0.072, rel=1e-12)
    assert shifted.pgf("0.999999999") == pytest.approx(
        math.exp(10**9 * math.log1p(-1e-9)) * (1 - 1e-10), rel=1e-12
    )
    binomial = tr.BernoulliMixture({"0.01": 1}).defaults(400)
    assert binomial.pmf(400) == 0
    assert binomial.support() == (0, 400)
    assert binomial.pgf(-5) == pytest.approx(0.94**400, rel=1e-10)
    assert binomial.pgf(300) == pytest.approx(3.99**400, rel=1e-10)
    assert binomial.cumulant(9) == pytest.approx(
        400 * float(from_pmf(["0.99", "0.01"], precision=20).cumulant(9))
    )


def test_support_and_expect_pass_over_impossible_points():
    law = from_pmf({0: 0, 1: "0.5", 4: "0.5", 9: 0})
    assert law.support() == (1, 4)
    assert law.expect(1 / x) == law.expect(lambda k: 1 / k) == 0.625
    with pytest.raises(tr.InputError, match="no finite real value at 1"):
        law.expect(lambda k: math.log(k - 1))
    with pytest.raises(tr.InputError, match="no finite real value at 1"):
        law.expect(sympy.sqrt(x - 2))


tables = st.dictionaries(
    st.sampled_from([-3, 0, 1, 2, 5, Fraction(1, 4), Fraction(7, 3), 10**20]), st.integers(1, 9), min_size=1
).map(lambda weights: {k: Fraction(w, sum(weights.values())) for k, w in weights.items()})


@given(tables, tables, st.sampled_from(PRECISIONS))
def test_a_sum_is_the_law_of_all_pairs(first, second, precision):
    expected = Counter()
    for (a, p), (b, q) in itertools.product(first.items(), second.items()):
        expected[a + b] += p * q
    total = from_pmf(first, precision=precision) + from_pmf(second, precision="exact")
    assert total.precision == precision
    assert len(total.to_frame()) == len(expected)
    for point, mass in expected.items():
        assert close(total.pmf(point), R(mass), precision)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_sums_of_unbounded_laws_keep_their_far_tails(precision):
    total = negative_binomial(precision, 2) + (
        from_pmf(TABLE, precision="exact") + negative_binomial(precision, 3)
    )
    masses = Counter()
    for (a, p), i, j in itertools.product(TABLE.items(), range(85), range(75)):
        masses[Fraction(a) + 2 * i + 3 * j] += (
            Fraction(p) * (i + 1) * (j + 1) * Fraction(10**4 * 3 ** (i + j), 13 ** (4 + i + j))
        )
    for level in (-3, 1.5, 75):
        above = {k: p for k, p in masses.items() if k > level}
        assert close(total.sf(level), R(sum(above.values())), precision)
        excess = sum((k - Fraction(level)) * p for k, p in above.items())
        assert close(total.tranche_loss(level, math.inf), R(excess), precision)
    assert close(total.moment(3), R(sum(k**3 * p for k, p in masses.items())), precision)
    assert [float(end) for end in total.support()] == [-2, math.inf]
    quantile = total.value_at_risk("0.99")
    assert total.sf(quantile) <= 0.01 < total.sf(quantile - 0.5)
    assert pickle.loads(pickle.dumps(total)).sf(3) == total.sf(3)


def test_two_independent_sectors_add_up_to_the_whole_book():
    book = tr.Portfolio([3, 5, 4], ["0.1", "0.2", "0.05"], 1, sector=["a", "a", "b"])
    parts = [tr.Portfolio([3, 5], ["0.1", "0.2"], 1), tr.Portfolio([4], ["0.05"], 1)]
    whole, *laws = (tr.CreditRiskPlus(each, variance="0.7", unit=1).losses() for each in (book, *parts))
    assert sum(laws).sf([0, "50%", 400]) == pytest.approx(whole.sf([0, 6, 400]), rel=1e-9, abs=0)
    assert (10 + whole).expected_shortfall("0.99") == pytest.approx(10 + whole.expected_shortfall("0.99"))


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    "f",
    [
        x**4 - x,
        sympy.Max(x - 3, 0) ** 2,
        sympy.Min(x, R(5, 2)),
        sympy.exp(x / 3) + sympy.Abs(x - 1),
        sympy.Piecewise((1, sympy.Eq(x, 30)), (0, True)),
    ],
    ids=str,
)
def test_closed_means_under_an_unbounded_law(precision, f):
    value = negative_binomial(precision).expect(f)
    assert close(value, sum(f.subs(x, k) * negative_binomial_mass(k) for k in range(80)), precision)


@pytest.mark.parametrize("precision", PRECISIONS[:2])
@pytest.mark.parametrize(
    "f", [sympy.sqrt(x), sympy.log(1 + x), x / (x + 2), x * sympy.exp(-x), sympy.cos(x)], ids=str
)
def test_series_under_an_unbounded_law_are_proved(precision, f):
    value = negative_binomial(precision).expect(f)
    assert close(value, sum(f.subs(x, k) * negative_binomial_mass(k) for k in range(60)), precision)


def test_python_functions_under_an_unbounded_law():
    law, exact = negative_binomial("float64"), negative_binomial("exact")
    assert exact.expect(lambda k: k * (k - 1)) == exact.pgf(z).diff(z, 2).subs(z, 1) == R(27, 50)
    assert law.expect(np.sqrt) == pytest.approx(law.expect(sympy.sqrt), rel=1e-12)
    assert law.expect(lambda k: 1 if k == 200 else 0) == pytest.approx(
        float(negative_binomial_mass(200)), rel=1e-9, abs=0
    )

    def is_two(k):
        return k == 2

    assert law.expect(lambda k: int(is_two(k))) == pytest.approx(law.pmf(2))
    with pytest.raises(tr.InputError, match="cannot be proved"):
        exact.expect(lambda k: 1 if k == 200 else 0)
    with pytest.raises(tr.InputError, match="no closed form"):
        exact.expect(sympy.sqrt)
    with pytest.raises(tr.InputError, match="infinite"):
        law.expect(5**x)
    with pytest.raises(tr.InputError, match="infinite"):
        law.pgf(-5)
    with pytest.raises(tr.ToricRiskError):
        law.expect(lambda k: math.exp(2 * k))


TIMES = {
    "open": lambda precision: tr.RatingWalk(up="0.1", down="0.6", top=None).time_to_default(
        2, precision=precision
    ),
    "walk": lambda precision: tr.RatingWalk(up="0.2", down="0.5", top=4).time_to_default(
        2, precision=precision
    ),
    "matrix": lambda precision: tr.MigrationMatrix(
        [["0.3", "0.5", "0.2"], ["0.1", "0.2", "0.7"], [0, 0, 1]], ["A", "B", "D"]
    ).time_to_default("A", precision=precision),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_to_default_agree_with_their_masses(name):
    k = np.arange(500)
    masses = TIMES[name]("float64").pmf(k)
    for precision in PRECISIONS:
        law = TIMES[name](precision)
        for point in (0.4, -0.7, 1.05):
            assert float(law.pgf(point)) == pytest.approx(masses @ point**k, rel=1e-11)
        assert float(law.moment(4)) == pytest.approx(masses @ k**4, rel=1e-11)
        assert float(law.cumulant(3)) == pytest.approx(masses @ (k - masses @ k) ** 3, rel=1e-10)
        assert [float(end) for end in law.support()] == [np.flatnonzero(masses)[0], math.inf]
        with pytest.raises(tr.InputError, match="infinite"):
            law.pgf(-3)
    assert float(law.pgf(z).diff(z, 3).subs(z, 0)) / 6 == pytest.approx(masses[3])


def test_a_time_that_must_end_has_a_last_point():
    matrix = tr.MigrationMatrix([[0, "0.6", "0.4"], [0, 0, 1], [0, 0, 1]], ["A", "B", "D"])
    law = matrix.time_to_default("A")
    assert law.support() == (1, 2)
    assert (law + law).support() == (2, 4)
    assert tr.RatingWalk(up=0, down=1, top=None).time_to_default(3).support() == (3, 3)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_poisson_mixtures_have_moments_and_a_generating_function(precision):
    law = tr.PoissonMixture({"0.5": "0.7", 4: "0.3"}).defaults(precision=precision)
    pgf = R(7, 10) * sympy.exp((z - 1) / 2) + R(3, 10) * sympy.exp(4 * (z - 1))
    assert close(law.pgf(3), pgf.subs(z, 3), precision)
    assert close(law.cumulant(4), sympy.log(pgf.subs(z, sympy.exp(t))).diff(t, 4).subs(t, 0), precision)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_continuous_laws_agree_with_other_roads(precision):
    rate = tr.Vasicek("0.03", "0.2").losses(precision=precision)
    three = tr.Merton("0.03", "0.2").joint_pd(3, precision=30)
    assert close(rate.moment(3), three, precision)
    finer = tr.Vasicek("0.03", "0.2").losses(precision=30)
    assert close(rate.expect(sympy.Max(x - R(1, 10), 0)), finer.tranche_loss("0.1", 1), precision)
    assert [float(end) for end in rate.ppf([0, 1])] == [0, 1]
    intensity = tr.PoissonLognormal(3, "0.7").intensity(precision=precision)
    w = sympy.exp(R(49, 100))
    assert close(intensity.cumulant(3), 27 * w ** R(3, 2) * (w - 1) ** 2 * (w + 2), precision)
    assert close(intensity.expect(sympy.sqrt), sympy.sqrt(3) * w ** R(1, 8), precision)


def test_python_functions_under_a_continuous_law():
    rate = tr.Vasicek("0.03", "0.2").losses()
    assert rate.expect(lambda p: max(p - 0.1, 0)) == pytest.approx(rate.tranche_loss("0.1", 1), rel=1e-9)
    assert rate.expect(lambda p: 1 if p > 0.4 else 0) == pytest.approx(rate.sf("0.4"), rel=1e-9)
    assert rate.pgf(2) == pytest.approx(rate.expect(np.exp2), rel=1e-10)
    assert rate.moment(3, central=True) == pytest.approx(rate.expect(lambda p: np.power(float(p) - 0.03, 3)))
    with pytest.raises(tr.ToricRiskError):
        tr.PoissonLognormal(3, "0.7").intensity().expect(math.exp)
    with pytest.raises(tr.InputError, match="cannot be proved"):
        tr.Vasicek("0.03", "0.2").losses(precision=20).expect(math.sqrt)


@pytest.mark.parametrize(
    "law",
    [
        lambda: from_pmf({**TABLE, 3: 0}, precision="exact"),
        lambda: negative_binomial(20, 5) + -1,
        lambda: TIMES["open"]("float64"),
        lambda: tr.PoissonLognormal(3, "0.7").defaults(),
        lambda: tr.Vasicek("0.03", "0.2").losses(),
        lambda: tr.PoissonLognormal(3, "0.7").intensity(precision=20),
    ],
)
def test_draws_follow_the_law(law):
    law, n = law(), 20_000
    draws = law.rvs(n, rng=4)
    for point in np.quantile(draws, [0.05, 0.3, 0.6, 0.78, 0.99], method="lower"):
        share = float(law.cdf(point))
        assert abs(np.mean(draws <= point) - share) <= 4 * math.sqrt(share * (1 - share) / n)
    assert np.array_equal(law.rvs((2, 3), random_state=1), law.rvs(6, rng=1).reshape(2, 3))
    assert np.ndim(law.rvs(rng=1)) == 0
    assert law.rvs(0).shape == (0,)


def test_scipys_names_mean_what_they_do_there():
    peer = stats.binom(12, 0.3)
    law = from_pmf(peer.pmf(np.arange(13)))
    levels = [0.01, 0.4, 0.999, 1]
    assert law.ppf(levels).tolist() == peer.ppf(levels).tolist()
    assert law.support() == peer.support()
    assert law.moment([2, 5]) == pytest.approx([peer.moment(2), peer.moment(5)])
    assert law.expect(np.sqrt) == pytest.approx(peer.expect(np.sqrt))
    assert from_pmf(law.to_frame()["pmf"], precision=20).cdf(12) == sympy.Float(1, 20)


def test_error_bars_of_a_simulated_law_cover():
    from toricrisk.distribution.simulated import simulate_law

    truth = from_pmf(stats.binom(20, 0.1).pmf(np.arange(21)))
    questions = [
        lambda law: law.moment(3),
        lambda law: law.moment(3, central=True),
        lambda law: law.cumulant(4),
        lambda law: law.pgf("0.6"),
        lambda law: law.expect(np.sqrt),
    ]
    expected, scores = [ask(truth) for ask in questions], []
    for seed in range(100):
        law = simulate_law(
            lambda rng, n: rng.binomial(20, 0.1, n), 50_000, unit=Fraction(1), bounds=(0, 20), rng=seed
        )
        for ask, value in zip(questions, expected, strict=True):
            try:
                found = ask(law)
            except tr.PrecisionError:
                found = tr.Estimate(math.nan, 1)
            scores.append((found.value - value) / found.standard_error)
    scores = np.reshape(scores, (100, -1))
    assert np.all(np.isnan(scores).sum(axis=0) <= [0, 5, 50, 0, 0])
    assert np.all(np.abs(np.sqrt(np.nanmean(scores**2, axis=0)) - 1) < 0.25)
    assert law.support() == (0, 20)
    assert law.rvs(20_000, rng=1).mean() == pytest.approx(2, abs=0.04)
    for rare in (x > 15, sympy.exp(x**2)):
        with pytest.raises(tr.PrecisionError, match="too few"):
            law.expect(rare)
    with pytest.raises(tr.InputError, match="rvs"):
        truth + law


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_pmf({0: "0.5", 1: "0.4"}), "sum to 9/10"),
        (lambda: from_pmf([0.5, 0.5001]), "sum to 1.0001"),
        (lambda: from_pmf([x, 1 - 2 * x]), "sum to 1 - x"),
        (lambda: from_pmf({0: 1.2, 3: -0.2}), "The probability of 0"),
        (lambda: from_pmf([0.5, math.nan]), "The probability of 1 is NaN"),
        (lambda: from_pmf({1: "0.5", "1.0": "0.5"}), "twice"),
        (lambda: from_pmf({x: 1}), "A value of pmf"),
        (lambda: from_pmf({}), "empty"),
        (lambda: from_pmf(pd.DataFrame({"p": [1]})), "a mapping or a Series"),
        (lambda: from_pmf([x, 1 - x], precision=20), "no value"),
        (lambda: from_pmf([x, 1 - x]).rvs(3), "no value"),
        (lambda: from_pmf(TABLE).moment(1.5), "whole number"),
        (lambda: from_pmf(TABLE).cumulant(0), "at least 1"),
        (lambda: from_pmf(TABLE).expect("x**2"), "give a function"),
        (lambda: from_pmf(TABLE).expect(x * z), "variable="),
        (lambda: from_pmf(TABLE, precision=30).expect(math.exp), "rounded float"),
        (lambda: from_pmf(TABLE, precision=30).expect(lambda k: mpmath.exp(k)), "rounded float"),
        (lambda: from_pmf(TABLE, precision=30).expect(np.exp), "SymPy's functions"),
        (lambda: from_pmf(TABLE).pgf(-1), "above 0"),
        (lambda: from_pmf(TABLE).pgf(0), "infinite"),
        (lambda: from_pmf(TABLE).rvs(-1), "size"),
        (lambda: from_pmf(TABLE) + "a", "amount added"),
        (lambda: negative_binomial("float64").pgf(z), "exact"),
        (lambda: tr.Vasicek("0.03", "0.2").losses() + from_pmf(TABLE), "from_pmf"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


def test_limits_are_met_before_the_work():
    for call in (
        lambda: from_pmf(TABLE).moment(10**6),
        lambda: tr.PoissonLognormal(3, "1.4").defaults().expect(sympy.sqrt(x)),
        lambda: from_pmf(TABLE).rvs(10**12),
        lambda: from_pmf({0: "0.5", 10**9: "0.5"}, precision="exact").pgf("0.9"),
        lambda: (negative_binomial("float64") + from_pmf({0: "0.5", "1e-9": "0.5"})).sf(1),
    ):
        with pytest.raises(tr.LimitError):
            call()
