import numpy as np
import pytest
import sympy
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_close, assert_digits

LOGNORMAL = tr.PoissonLognormal(3, "1.4")
MERTON = tr.Merton("0.05", "0.2")
SHORT, LONG = tr.ExponentialMemory("0.9"), tr.PowerMemory("0.5")
T = sympy.Symbol("T", integer=True, positive=True)


@pytest.mark.parametrize(
    ("memory", "variance", "impact"),
    [
        (SHORT, "403648.7671314963214702", "9.999734386011124125231"),
        (LONG, "422345.6975330885527507", "18.58960382478415342236"),
        (tr.PowerMemory(1), "139555.8057557991341385", "5.187377517639620260805"),
        (tr.PowerMemory("1.5"), "76978.66450935546241041", "2.412874098703716435927"),
    ],
)
def test_reference_values_by_the_sum_and_by_the_closed_form(memory, variance, impact):
    process = LOGNORMAL.over_time(memory)
    for precision in ("float64", 22):
        assert_close(process.var(100, precision=precision), variance, precision)
        assert_close(process.impact("5/7", 100, precision=precision), impact, precision)
    assert_digits(process.var(T).subs(T, 100).evalf(22), variance, 22)


@pytest.mark.parametrize("memory", [SHORT, LONG, tr.ExponentialMemory(0)])
def test_mertons_closed_form_matches_the_sum_over_lags(memory):
    process = MERTON.over_time(memory, 100)
    assert_close(process.var(30), process.var(T).subs(T, 30).evalf(15), "float64")
    assert process.var(1) == pytest.approx(MERTON.defaults(100).var())
    assert process.var(2) == pytest.approx(2 * (process.autocovariance(0) + process.autocovariance(-1)))


def test_the_change_of_regime():
    processes = [LOGNORMAL.over_time(tr.PowerMemory(gamma)) for gamma in ("0.5", 1, "1.5")]
    assert [round(process.scaling_exponent(100), 3) for process in processes] == [1.451, 1.168, 1.046]
    for process, slack in zip(
        [*processes, LOGNORMAL.over_time(SHORT)], (1e-6, 0.02, 1e-6, 1e-6), strict=True
    ):
        assert process.var(10**30) / process.asymptotic_var(10**30) == pytest.approx(1, abs=slack)
    gamma = sympy.Symbol("gamma", positive=True)
    formula = LOGNORMAL.over_time(tr.PowerMemory(gamma)).asymptotic_var(T)
    for process in processes:
        assert_close(
            process.asymptotic_var(50),
            formula.subs({gamma: process.memory.gamma, T: 50}).evalf(15),
            "float64",
        )


@pytest.mark.parametrize(
    "process",
    [LOGNORMAL.over_time(SHORT), LOGNORMAL.over_time(LONG), tr.SelfExciting(2, "0.1", tr.PowerMemory(2))],
)
def test_periods_needed_is_the_first_length_that_suffices(process):
    periods = process.periods_needed("0.1")
    assert process.relative_error(periods) <= 0.1 < process.relative_error(periods - 1)


def test_impacts_over_all_time():
    assert LOGNORMAL.over_time(SHORT).impact(2, precision="exact") == 28
    assert tr.PowerMemory(2).impact(precision="exact") == sympy.pi**2 / 6
    assert LOGNORMAL.over_time(LONG).impact(-1) == -np.inf
    assert LOGNORMAL.over_time(LONG).impact(0) == 0
    assert MERTON.over_time(SHORT, 100).impact() == pytest.approx(5)


@pytest.mark.parametrize(
    "process",
    [
        tr.PoissonLognormal(3, "0.5").over_time(LONG),
        MERTON.over_time(SHORT, 50),
        tr.Merton("0.3", 1).over_time(LONG, 5),
        tr.SelfExciting(2, "0.1", SHORT),
        tr.SelfExciting(2, "0.2", LONG, dispersion=1),
    ],
)
def test_simulation_has_the_computed_moments(process):
    totals = process.simulate(12, samples=40_000, rng=1).sum(axis=1)
    for figure, values in [(process.mean(12), totals), (process.var(12), (totals - totals.mean()) ** 2)]:
        assert abs(values.mean() - figure) < 4 * values.std() / 200


@pytest.mark.parametrize("excitation", [Rational(1, 2), 1, 3])
def test_self_excitation_in_closed_form_matches_a_matrix_inverse(excitation):
    process = tr.SelfExciting(2, excitation, tr.ExponentialMemory("1/2"), dispersion=1)
    echoes = sympy.Matrix(
        6, 6, lambda t, s: int(t == s) - int(bool(t > s)) * excitation * Rational(1, 2) ** (t - s)
    ).inv()
    means = echoes * sympy.ones(6, 1) * 2
    assert process.mean(T).subs(T, 6) == sum(means)
    assert process.var(6, precision="exact") == sum(echoes * sympy.diag(*(2 * means)) * echoes.T)
    assert process.impact(1, 6, precision="exact") == sum(echoes[:, 0])


def test_self_excitation_settles_only_below_a_branching_ratio_of_one():
    calm = tr.SelfExciting(2, "0.1", tr.PowerMemory(3))
    assert calm.var(5000) / calm.asymptotic_var(5000) == pytest.approx(1, abs=1e-4)
    assert calm.impact(1, 5000) == pytest.approx(calm.impact())
    wild = tr.SelfExciting(2, "0.001", LONG)
    assert wild.branching_ratio() == wild.impact() == np.inf
    with pytest.raises(tr.InputError, match="grow without end"):
        wild.periods_needed("0.1")
    with pytest.raises(tr.LimitError, match="intensity passed"):
        tr.SelfExciting(2, 9, SHORT).simulate(100, rng=1)


@pytest.mark.parametrize(
    ("memory", "exact", "laplace"),
    [(SHORT, -8.54905039795, -8.56293294), (LONG, -7.85999646280, -7.88213455)],
)
def test_reference_likelihoods(memory, exact, laplace):
    process = LOGNORMAL.over_time(memory)
    assert round(process.log_likelihood([2, 0, 7], method="quadrature"), 11) == exact
    assert round(process.log_likelihood([2, 0, 7], method="laplace"), 8) == laplace
    sampled = process.log_likelihood([2, 0, 7], samples=200_000, rng=1)
    assert abs(sampled.value - exact) < 4 * sampled.standard_error < abs(laplace - exact)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tr.ExponentialMemory(1),
        lambda: tr.PowerMemory(0),
        lambda: LOGNORMAL.over_time(0.9),
        lambda: LOGNORMAL.over_time(SHORT).var(0),
        lambda: LOGNORMAL.over_time(SHORT).log_likelihood([1, -1]),
        lambda: tr.Merton(0, "0.2").over_time(SHORT, 10).relative_error(5),
        lambda: tr.SelfExciting(2, "0.1", LONG).var(T),
    ],
)
def test_bad_input(call):
    with pytest.raises(tr.InputError):
        call()
