"""The simulated law, against sorted samples and against known laws."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy import stats

import toricrisk as tr
from toricrisk.distribution.montecarlo import collect
from toricrisk.distribution.simulated import in_whole_units, simulate_law
from toricrisk.distribution.tally import MOST_CELLS

exponentials = np.random.Generator.standard_exponential


def tenths(samples=20_000, chance=0.2):
    def draw(generator, size):
        return generator.binomial(3, chance, size)

    return simulate_law(draw, samples, unit=Fraction(1, 10), bounds=(0, 3), rng=1)


def test_answers_are_those_of_the_sorted_samples():
    law, x = simulate_law(exponentials, 25_000, rng=1), np.sort(collect(exponentials, 25_000, rng=1))
    assert law.value_at_risk("0.99").value == x[24_749]
    assert law.sf(2).value == np.mean(x > 2)
    assert law.cdf([1, 2])[0].value == np.mean(x <= 1)
    found = [
        law.mean(),
        law.var(),
        law.expected_shortfall("0.99"),
        law.mean_excess(2),
        law.tranche_loss(1, 3),
    ]
    expected = [x.mean(), x.var(ddof=1), x[-250:].mean(), (x[x > 2] - 2).mean(), (x.clip(1, 3) - 1).mean()]
    assert [estimate.value for estimate in found] == pytest.approx(expected, rel=1e-12)


def test_standard_errors_are_the_spread_over_seeds():
    truths = {
        lambda law: law.mean(): 1,
        lambda law: law.var(): 1,
        lambda law: law.std(): 1,
        lambda law: law.sf(2): math.exp(-2),
        lambda law: law.value_at_risk("0.95"): math.log(20),
        lambda law: law.expected_shortfall("0.95"): math.log(20) + 1,
        lambda law: law.mean_excess(2): 1,
        lambda law: law.tranche_loss(1, 3): math.exp(-1) - math.exp(-3),
    }
    laws = [simulate_law(exponentials, 4000, rng=seed) for seed in range(300)]
    for ask, truth in truths.items():
        scores = [(estimate.value - truth) / estimate.standard_error for estimate in map(ask, laws)]
        assert 0.85 < np.std(scores) < 1.15
        assert abs(np.mean(scores)) < 0.25


def test_a_long_run_keeps_few_cells_its_atoms_and_its_far_tail():
    def draw(generator, size):
        return np.where(generator.random(size) < 0.3, 1.0, generator.standard_exponential(size))

    law, x = simulate_law(draw, 10**6, rng=2), np.sort(collect(draw, 10**6, rng=2))
    assert len(law.to_frame()) <= MOST_CELLS
    assert law.pmf(1).value == np.mean(x == 1)
    assert law.value_at_risk("0.9999").value == x[-101]
    assert law.mean().value == pytest.approx(x.mean(), rel=1e-12)
    pairs = [(law.sf(t), np.mean(x > t)) for t in (0.1, 0.7, 2, 5)]
    pairs += [(law.value_at_risk(k / 100), x[k * 10**4 - 1]) for k in (5, 30, 90, 99)]
    pairs += [(law.var(), x.var(ddof=1)), (law.expected_shortfall("0.9"), x[-(10**5) :].mean())]
    for estimate, of_every_sample in pairs:
        assert abs(estimate.value - of_every_sample) < 0.1 * estimate.standard_error


def test_the_grid_follows_exact_decimals():
    law = tenths()
    assert law.sf(0.3) == tr.Estimate(0, 0)
    assert law.sf("0.29999999999999999999") == law.pmf(0.3) == law.sf(0.2)
    assert law.pmf(0.15) == law.cdf(-0.1) == law.sf(math.inf) == tr.Estimate(0, 0)
    assert law.value_at_risk("0.999").value == law.expected_shortfall("0.999").value == 0.3
    assert law.value_at_risk(1).value == 0.3
    assert list(law.to_frame().index) == [0, 0.1, 0.2, 0.3]
    assert abs(law.pmf(0.1).value - stats.binom.pmf(1, 3, 0.2)) < 4 * law.pmf(0.1).standard_error


def test_a_quantile_on_a_step_owns_up_to_it():
    assert tenths().value_at_risk("0.512").standard_error > 0.02
    assert tenths().value_at_risk("0.7").standard_error == 0


@pytest.mark.parametrize(
    "ask",
    [
        lambda law: law.sf(0.2),
        lambda law: law.pmf(0.3),
        lambda law: law.mean_excess(0.2),
        lambda law: law.tranche_loss(0.2, 1),
        lambda law: law.value_at_risk("0.9999"),
        lambda law: law.value_at_risk(1),
        lambda law: law.expected_shortfall("0.9999"),
    ],
)
def test_a_tail_that_was_never_sampled_is_refused(ask):
    with pytest.raises(tr.PrecisionError, match="Raise samples"):
        ask(tenths(5000, 0.005))


def test_a_run_without_a_hit_gives_no_confident_number():
    law = tenths(1000, 1e-9)
    for ask in (law.mean, law.std, lambda: law.expected_shortfall("0.9")):
        with pytest.raises(tr.PrecisionError):
            ask()
    assert law.cdf(0).standard_error > 0
    assert law._repr_html_() is None


def test_bad_arguments_are_named():
    with pytest.raises(tr.InputError, match="cannot exceed"):
        tenths().mean_excess(0.3)
    with pytest.raises(tr.InputError, match="Swap"):
        tenths().tranche_loss(2, 1)
    with pytest.raises(tr.InputError, match="no value"):
        tenths().sf(sympy.Symbol("x"))


def test_whole_units_give_way_to_floats_when_sums_would_round():
    amounts, unit = in_whole_units([Fraction(3, 10), Fraction(1, 4)])
    assert (list(amounts), unit) == ([6, 5], Fraction(1, 20))
    assert in_whole_units([Fraction(1), Fraction(1, 10**17)])[1] is None


def test_it_pickles_shows_and_plots():
    law = pickle.loads(pickle.dumps(tenths()))
    assert law.summary(numeric=True).equals(tenths().summary(numeric=True))
    assert "\N{PLUS-MINUS SIGN}" in law._repr_html_()
    assert law.plot().get_yscale() == "log"
