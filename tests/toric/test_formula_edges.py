"""Formulas at the values that a researcher tries next."""

import networkx as nx
import pandas as pd
import pytest
import sympy
from sympy import Rational, log
from sympy.stats import ContinuousRV, Kumaraswamy, Uniform

import toricrisk as tr

n, k, a, b, c, p, r = sympy.symbols("n k a b c p r")
WEIGHTS = {a: Rational(2, 7), b: Rational(13, 5)}


def like(shape):
    return tr.LikeFirms(shape, n).law(log(a), log(b))


def listed(shape):
    graph = {"ring": nx.cycle_graph(7), "path": nx.path_graph(7), "star": nx.star_graph(6)}[shape]
    return tr.ToricModel(graph).law(*map(log, WEIGHTS.values()), precision="exact")


@pytest.mark.parametrize("shape", ["ring", "path", "star"])
def test_a_share_of_the_size_need_not_be_whole(shape):
    count, known, point = like(shape).defaults(), listed(shape).defaults(), {n: 7, **WEIGHTS}
    assert count.sf(n / 2).subs(point) == known.sf(3)
    assert count.cdf(c * n).subs({**point, c: Rational(1, 3)}) == known.cdf(2)
    assert count.pmf(n / 2).subs(point) == 0
    assert count.pmf((n - 1) / 2).subs(point) == known.pmf(3)
    floats = {n: 7.0, k: 3.0, a: 2 / 7, b: 2.6}
    assert float(count.pmf(k).subs(floats)) == pytest.approx(float(known.pmf(3)))
    with pytest.raises(tr.InputError, match="whole numbers"):
        count.pmf(k).subs({**point, k: Rational(5, 2)})


@pytest.mark.parametrize("shape", ["ring", "path"])
def test_a_firm_past_the_end_is_refused(shape):
    point = {n: 7, **WEIGHTS}
    assert like(shape).joint_pd(1, k).subs({**point, k: 6}) == listed(shape).joint_pd(1, 6)
    for place in (7, -1):
        with pytest.raises(tr.InputError):
            like(shape).joint_pd(1, k).subs({**point, k: place})
    with pytest.raises(tr.InputError):
        like(shape).default_correlation(0, 9).subs(point)


def test_like_firms_take_only_the_exact_precision():
    assert tr.LikeFirms("path", 4).fit("0.1", "0.02", precision="exact").defaults().mean() == Rational(2, 5)
    with pytest.raises(tr.InputError, match="ToricModel"):
        tr.LikeFirms("ring", 50).law(-2, 1, precision=20)


def test_series_of_a_sum_over_a_symbolic_size():
    mean = tr.SectorModel({"B": n}).law(-log(4), c).defaults().mean()
    # At independence the slope is Cov(K, K (K - 1) / 2) = n (n - 1) p^2 (1 - p), with p = 1 / 5.
    assert sympy.expand(mean.series(c, 0, 2).removeO().subs(n, 6)) == Rational(6, 5) + Rational(24, 25) * c
    with pytest.raises(tr.LimitError, match="size"):
        tr.SectorModel({"B": n}).law(log(a), 1).defaults().mean().series(a, 0, 2)


@pytest.mark.slow
def test_long_sums_have_the_digits_of_their_models():
    tail = tr.BernoulliMixture.beta(p, r).defaults(n).sf(k)
    value = tail.subs({n: 1200, k: 100, p: Rational(1, 50), r: Rational(1, 30)}).evalf(20)
    assert (
        abs(value / tr.BernoulliMixture.beta("1/50", "1/30").defaults(1200, precision=25).sf(100) - 1) < 1e-19
    )


@pytest.mark.slow
def test_a_laws_answers_have_their_limits():
    fit = tr.ToricModel(nx.complete_graph(3)).fit(p, default_correlation=r)
    # As p falls, all three default with the chance p r, and just two with a far smaller one.
    assert fit.defaults().mean_excess(1).subs(p, 0) == 2
    assert fit.given(defaulted=0).defaults().pmf(3).subs(p, 0) == r
    with pytest.raises(tr.InputError):
        tr.BernoulliMixture(a * Uniform("U", 0, 1)).default_correlation().subs(a, 0)


def test_a_ratio_at_a_pd_of_zero_is_refused():
    sector = tr.SectorModel({"B": n}).law(log(a), log(b))
    for ratio in (
        like("ring").default_correlation(0, 1),
        like("star").defaults().mean_excess(1),
        sector.default_correlation("B", "B"),
        tr.ToricModel(nx.cycle_graph(4)).law(log(a), log(b)).default_correlation(0, 1),
    ):
        with pytest.raises(tr.InputError, match="no value"):
            ratio.subs(n, 5).subs(a, 0)
    with pytest.raises(tr.InputError, match="no value"):
        sector.joint_pd("B", "B").subs(n, 1)


def test_too_long_a_sum_stays_unevaluated():
    total = tr.SectorModel({"B": n}).law(-3, c).partition_function()
    assert total.subs({n: 200_000, c: Rational(1, 10**6)}).evalf(20).has(sympy.Sum)


def test_the_beta_binomials_cumulants_are_closed_forms():
    law, known = tr.BernoulliMixture.beta(p, r).defaults(n), tr.BernoulliMixture.beta(p, "1/7").defaults(3)
    assert not law.cumulant(4).has(sympy.Sum)
    for value, expected in (
        (law.cumulant(4), known.cumulant(4)),
        (law.moment(5, central=True), known.moment(5, central=True)),
    ):
        assert sympy.expand(value.subs({n: 3, r: Rational(1, 7)}) - expected) == 0


def test_a_sector_has_a_pd_at_any_size():
    formula = tr.SectorModel({"B": n}).law(log(a), log(b)).default_probability("B")
    law = tr.SectorModel({"B": 2}).law(-log(9), log(2), precision="exact")
    assert law.default_probability("B") == formula.subs({n: 2, a: "1/9", b: 2}) == Rational(11, 101)
    assert law.given(defaulted="B").default_probability("B") == Rational(2, 11)


def test_a_density_must_not_be_negative():
    with pytest.raises(tr.InputError, match="negative"):
        tr.BernoulliMixture(ContinuousRV(c, 6 * c - 2, sympy.Interval(0, 1))).joint_pd()
    assert tr.BernoulliMixture(Kumaraswamy("K", Rational(1, 2), 20)).joint_pd(1) == pytest.approx(1 / 231)


def test_an_unnamed_column_of_counts_brings_a_warning():
    table = pd.DataFrame({"A": [0, 0, 1, 1], "B": [0, 1, 0, 1], 0: [60, 5, 9, 2], "year": range(2001, 2005)})
    model = tr.ToricModel(nx.path_graph("AB"))
    with pytest.warns(tr.ToricRiskWarning, match="frequency=0"):
        model.estimate(table)
    assert model.estimate(table, frequency=0).observations == 76
    assert model.estimate(table.drop(columns=0)).observations == 4
