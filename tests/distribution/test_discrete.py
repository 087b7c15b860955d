import pickle
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import scipy.stats
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr
from tests.digits import assert_close
from toricrisk.distribution import Distribution, FiniteLaw, UnboundedLaw
from toricrisk.distribution.grid import integer_array

R = sympy.Rational
PRECISIONS = ["exact", "float64", 40]


def convert(masses, K):
    return K.array(masses)


def law_of(table, precision, unit=1):
    points = integer_array(sorted(table))
    masses = partial(convert, [table[point] for point in sorted(table)])
    return Distribution(FiniteLaw(masses, points), precision, unit=Fraction(unit))


def poisson(mean, precision):
    def head(K, size):
        masses = [K.exp(-K.number(mean))]
        for n in range(1, size):
            masses.append(masses[-1] * mean / n)
        return masses

    return Distribution(UnboundedLaw(head, lambda K: (K.number(mean),) * 2), precision)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_one_loan(precision):
    loan = law_of({0: R("0.98"), 100: R("0.02")}, precision)
    assert_close(loan.expected_shortfall("0.95"), 40, precision)
    assert_close(loan.mean_excess(0), 100, precision)
    assert_close(loan.value_at_risk(1), 100, precision)
    assert_close(loan.std(), 14, precision)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_tie_counts_as_reaching_the_level_but_a_near_tie_does_not(precision):
    assert law_of({0: R("0.95"), 1: R("0.05")}, precision).value_at_risk(0.95) == 0
    pd = R("0.05") + R(1, 10**15)
    assert_close(law_of({0: 1 - pd, 1: pd}, precision).value_at_risk(0.95), 1, precision)


@pytest.mark.parametrize("precision", PRECISIONS)
@given(
    weights=st.dictionaries(st.integers(-3, 30), st.integers(0, 9), min_size=1).filter(
        lambda w: any(w.values())
    ),
    tenths=st.integers(-12, 95),
    width=st.integers(0, 40),
    percent=st.integers(1, 99),
)
def test_every_figure_matches_its_definition(precision, weights, tenths, width, percent):
    table = {point: R(weight, sum(weights.values())) for point, weight in weights.items()}
    law, x, level = law_of(table, precision, "0.3"), R(tenths, 10), R(percent, 100)
    atoms = sorted((point * R("0.3"), mass) for point, mass in table.items())

    def expect(function):
        return sum((function(value) * mass for value, mass in atoms), R(0))

    tail = expect(lambda v: int(bool(v > x)))
    assert_close(law.sf(float(x)), tail, precision)
    assert_close(law.cdf(float(x)), 1 - tail, precision)
    assert_close(law.pmf(float(x)), expect(lambda v: int(v == x)), precision)
    assert_close(law.var(), expect(lambda v: v**2) - expect(lambda v: v) ** 2, precision)
    top = x + R(width, 10)
    assert_close(law.tranche_loss(x, top), expect(lambda v: min(v, top) - min(v, x)), precision)
    if tail:
        assert_close(law.mean_excess(x), expect(lambda v: max(v - x, 0)) / tail, precision)
    reached, area, var = R(0), R(0), None
    for value, mass in atoms:
        area += value * max(reached + mass - max(reached, level), 0)
        reached += mass
        var = value if var is None and reached >= level else var
    assert_close(law.value_at_risk(level), var, precision)
    if var >= 0:
        assert_close(law.expected_shortfall(level), area / (1 - level), precision)


@pytest.mark.parametrize("precision", ["float64", 12])
def test_an_unbounded_law_extends_into_its_far_tail(precision):
    law = poisson(10, precision)
    assert float(law.sf(59)) == pytest.approx(scipy.stats.poisson.sf(59, 10), rel=1e-10, abs=0)
    assert float(law.value_at_risk("0.999999999")) == scipy.stats.poisson.isf(1e-9, 10)
    k = np.arange(41, 200)
    masses = scipy.stats.poisson.pmf(k, 10)
    assert float(law.mean_excess(40)) == pytest.approx((k - 40) @ masses / masses.sum(), rel=1e-10)


def test_arrays_keep_their_shape_and_infinities_have_limits():
    law = law_of({0: R(1, 4), 2: R(3, 4)}, "float64")
    assert law.sf([[-np.inf, 0], [1.5, np.inf]]).tolist() == [[1, 0.75], [0.75, 0]]
    assert law.pmf(np.arange(3)).tolist() == [0.25, 0, 0.75]
    assert law.value_at_risk(["0.25", "0.26"]).tolist() == [0, 2]
    assert law.tranche_loss(1, np.inf) == 0.75
    assert law.cdf(10**30) == 1
    assert law.sf([]).shape == (0,)


def test_symbols_answer_what_needs_no_ordering():
    p = sympy.Symbol("p")
    law = law_of({0: 1 - p, 3: p}, "exact")
    assert sympy.expand(law.var() - 9 * p * (1 - p)) == 0
    assert law.sf(1) == p
    with pytest.raises(tr.InputError, match="ordering"):
        law.value_at_risk("0.9")


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda law: law.value_at_risk(99), "write '99%'"),
        (lambda law: law.sf(float("nan")), "NaN"),
        (lambda law: law.mean_excess(2), "cannot exceed 2"),
        (lambda law: law.tranche_loss(2, 1), "Swap"),
    ],
)
def test_bad_questions_are_named(question, message):
    with pytest.raises(tr.InputError, match=message):
        question(law_of({0: R(1, 4), 2: R(3, 4)}, "float64"))


def test_tables_plots_and_pickles():
    law = law_of({0: R(2, 3), 2: R(1, 3)}, 20, "0.5")
    frame = law.to_frame()
    assert str(frame.loc[1, "pmf"]) == "0.33333333333333333333"
    assert law.to_frame(numeric=True)["sf"].tolist() == [1 / 3, 0]
    assert law.summary(numeric=True)["value_at_risk 0.99"] == 1
    assert law.plot(label="$a$").get_legend().get_texts()[0].get_text() == r"\$a\$"
    assert pickle.loads(pickle.dumps(law)).mean() == law.mean()
