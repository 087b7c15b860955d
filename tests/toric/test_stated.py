"""Laws from fields and couplings, against sums over all states and against the fit of their own marginals."""

import itertools
import pickle
import random
from fractions import Fraction

import mpmath
import networkx as nx
import pandas as pd
import pytest
import sympy
from sympy import Rational, exp, log

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from tests.toric.planted import model_with, plant

h, J, a, b, z = sympy.symbols("h J a b z")


def logarithms(planted):
    theta = {key: log(Rational(value)) for key, value in planted.theta.items()}
    return {i: theta[i, i] for i in planted.graph}, {link: theta[link] for link in planted.graph.edges}


@pytest.mark.parametrize(
    ("engine", "precision"), [("dense", "exact"), *itertools.product(["dense", "sparse"], ["float64", 30])]
)
def test_a_law_answers_as_the_fit_of_its_marginals(engine, precision):
    planted = plant(3, graph=nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (1, 4)]))
    law = pickle.loads(
        pickle.dumps(model_with(planted.graph, engine).law(*logarithms(planted), precision=precision))
    )
    fit, exposure = planted.fit("dense", 45), [3, 1, "2.5", 4, 7]
    assert_close(law.probability("10110"), Rational(planted.law[1, 0, 1, 1, 0]), precision)
    assert_close(law.partition_function(), Rational(1 / planted.law[0, 0, 0, 0, 0]), precision)
    questions = [
        lambda x: x.probabilities()["01101"],
        lambda x: x.default_probabilities()[3],
        lambda x: x.joint_pd(0, 1),
        lambda x: x.default_correlation(0, 4),
        lambda x: x.defaults().var(),
        lambda x: x.losses(exposure).expected_shortfall("0.8"),
        lambda x: x.losses(exposure, unit=1, rounding="split").sf(6),
        lambda x: x.contributions("expected_shortfall", "0.8", exposure=exposure)[2],
        lambda x: x.contributions("std", exposure=exposure)[1],
        lambda x: x.given(defaulted=1, survived=3).defaults().sf(2),
        lambda x: x.given(defaulted=1).default_probability(4),
        lambda x: x.derivatives(defaults_above=2).default_correlation[1, 2],
        lambda x: x.derivatives("11100").pd[0],
        lambda x: x.couplings[2, 1],
        lambda x: x.spin_fields[2],
    ]
    for question in questions:
        value = question(law)
        assert_close(
            *(
                (value.evalf(35), question(fit), 33)
                if precision == "exact"
                else (value, question(fit), precision)
            )
        )
    assert law.sample(5, rng=1).shape == (5, 5)


def test_symbols_on_a_square():
    law = tr.ToricModel(nx.cycle_graph(4)).law(log(a), log(b))
    total = 1 + 4 * a + 2 * a**2 + 4 * a**2 * b + 4 * a**3 * b**2 + a**4 * b**4
    assert law.partition_function() == total
    assert law.defaults().sf(2) == (4 * a**3 * b**2 + a**4 * b**4) / total
    assert sympy.cancel(law.defaults().mean() - a * total.diff(a) / total) == 0
    assert sympy.cancel(law.defaults().pgf(z) - total.subs(a, a * z) / total) == 0
    assert sympy.cancel(law.default_correlation(0, 2).subs(b, 1)) == 0
    with pytest.raises(tr.InputError, match="no value"):
        law.sample(3)
    root = tr.ToricModel(nx.path_graph(2)).law(log(2) / 2, 0, precision="exact")
    assert root.minimal_polynomial("00").all_coeffs() == [1, -6, 1]


@pytest.mark.parametrize("precision", ["float64", 30, "exact"])
def test_spins(precision):
    graph, rng = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3)]), random.Random(1)
    fields = [Rational(rng.randint(-90, 20), 70) for _ in graph]
    couplings = {link: Rational(rng.randint(-30, 60), 70) for link in graph.edges}
    weights = {
        s: exp(sum(map(sympy.Mul, fields, s)) + sum(c * s[u] * s[v] for (u, v), c in couplings.items()))
        for s in itertools.product((-1, 1), repeat=4)
    }
    law, total = (
        tr.ToricModel(graph).law(fields, couplings, spins=True, precision=precision),
        sum(weights.values()),
    )
    for value, expected in (
        (law.partition_function(), total),
        (law.probability("1011"), weights[1, -1, 1, 1] / total),
    ):
        assert_close(
            *((value.evalf(30), expected, 30) if precision == "exact" else (value, expected, precision))
        )
    assert_close(law.spin_fields[2], fields[2], precision)
    assert_close(law.spin_couplings[3, 2], couplings[2, 3], precision)


@pytest.mark.parametrize("spins", [False, True])
@pytest.mark.parametrize("precision", ["float64", 30, "exact"])
def test_sectors_equal_their_graph(precision, spins, said):
    fields, of = {"A": "-1.3", "B": "-0.4"}, "AABBB"
    couplings = {("A", "A"): "0.3", ("A", "B"): "-0.1", ("B", "B"): "0.2"}
    law, _ = said(tr.SectorModel({"A": 2, "B": 3}).law, fields, couplings, spins=spins, precision=precision)
    pairs = {(u, v): couplings[of[u], of[v]] for u, v in itertools.combinations(range(5), 2)}
    whole = tr.ToricModel(nx.complete_graph(5)).law([fields[s] for s in of], pairs, spins=spins, precision=45)
    exposure = [3, 3, 2, 2, 2]
    for value, expected in [
        (law.partition_function(), whole.partition_function()),
        (law.probability([1, 2]), 6 * whole.probability("10110")),
        (law.default_correlation("A", "B"), whole.default_correlation(0, 4)),
        (
            law.given(defaulted="B", survived="A").joint_pd("B", "B"),
            whole.given(defaulted=2, survived=0).joint_pd(3, 4),
        ),
        (law.losses([3, 2]).sf(6), whole.losses(exposure).sf(6)),
        (law.spin_fields["B"], whole.spin_fields[3]),
        (
            law.contributions("std", exposure=[3, 2])["A"],
            2 * whole.contributions("std", exposure=exposure)[0],
        ),
        (
            law.contributions(level="0.9", exposure=[3, 2])["B"],
            3 * whole.contributions(level="0.9", exposure=exposure)[4],
        ),
        (law.derivatives(defaults_above=2).pd["A"], 2 * whole.derivatives(defaults_above=2).pd[0]),
    ]:
        assert_close(
            *((value.evalf(35), expected, 33) if precision == "exact" else (value, expected, precision))
        )


def test_a_fit_is_rebuilt_from_its_parameters(said):
    model = tr.SectorModel({"all": 125})
    fit, _ = said(model.fit, pd="0.01", default_correlation="0.05", precision=40)
    for given, spins in (((fit.fields, fit.couplings), False), ((fit.spin_fields, fit.spin_couplings), True)):
        law, words = said(model.law, *given, spins=spins, precision=30)
        assert_digits(law.default_correlation("all", "all"), "0.05", 30)
        assert "second mode at 124" in words


def test_large_and_extreme_parameters_keep_their_digits():
    ring = tr.ToricModel(nx.cycle_graph(1000)).law(-4, 2)
    with mpmath.workdps(40):
        x, y = mpmath.exp(-4), mpmath.exp(2)
        largest = (1 + x * y + mpmath.sqrt((1 - x * y) ** 2 + 4 * x)) / 2
        assert_close(ring.defaults().pmf(1), str(1000 * x / largest**1000), "float64")
    pair = tr.ToricModel(nx.path_graph(2)).law(-(10**9), "2000000000.1")
    assert_close(pair.probability("11"), 1 / (1 + exp(Rational(-1, 10))), "float64")


def test_a_zero_coupling_gives_a_proved_zero():
    graph = nx.path_graph("abc")
    nx.set_node_attributes(graph, "-1.5", "field")
    nx.set_edge_attributes(graph, {("a", "b"): "0.7", ("b", "c"): 0}, "coupling")
    matrix = pd.DataFrame([[0, 0.7, 0], [0.7, 0, 0], [0, 0, 0]], list("abc"), list("abc"))
    for law in (
        tr.ToricModel(graph).law(precision=20),
        tr.ToricModel(graph).law(couplings=matrix, precision=20),
    ):
        assert law.default_correlation("a", "c") is sympy.S.Zero
        assert law.enclosures().default_probability("c").contains(1 / (1 + exp(Rational(3, 2))))
    apart = tr.SectorModel({"A": 3, "B": 4}).law(
        -2, {("A", "A"): "0.1", ("A", "B"): None, ("B", "B"): 0}, precision=20
    )
    assert apart.default_correlation("A", "B") == apart.default_correlation("B", "B") == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"couplings": 1}, "No fields was given"),
        ({"fields": 1}, "0 - 1 has no coupling"),
        ({"fields": [1, 2], "couplings": 1}, "2 values for 3 firms"),
        ({"fields": float("-inf"), "couplings": 1}, "finite"),
        ({"fields": 1, "couplings": {(0, 1): 1, (1, 2): "x"}}, "couplings of 1 - 2"),
        ({"fields": 1, "couplings": {(0, 1): 1, (1, 2): 1, (0, 2): 3}}, "0 - 2, which is not a link"),
        ({"fields": 1, "couplings": 1, "spins": "no"}, "spins is"),
        ({"fields": h, "couplings": 1, "precision": 20}, "h has no value"),
    ],
)
def test_bad_parameters(arguments, words):
    with pytest.raises(tr.InputError, match=words):
        tr.ToricModel(nx.path_graph(3)).law(**arguments)


def test_exact_laws_past_their_limits():
    with pytest.raises(tr.LimitError, match="states"):
        tr.SectorModel({"A": 200, "B": 200}).law(h, J).defaults().pmf(1)
    with pytest.raises(tr.LimitError, match="width"):
        tr.ToricModel(nx.complete_graph(20)).law(h, J).partition_function()


@pytest.mark.parametrize("graph", [nx.path_graph(24), nx.balanced_tree(2, 3)], ids=["path", "tree"])
def test_long_forests_of_like_firms(graph):
    p, r = sympy.symbols("p r")
    point, model = {p: Rational(3, 41), r: Rational(2, 17)}, tr.ToricModel(graph)
    formulas, numbers = (
        model.fit(p, default_correlation=r),
        model.fit(point[p], default_correlation=point[r], precision=35),
    )
    for question in (
        lambda x: x.defaults().sf(3),
        lambda x: x.defaults().var(),
        lambda x: x.joint_pd(7, len(graph) - 1),
        lambda x: x.given(defaulted=14).defaults().pmf(2),
    ):
        assert_digits(question(numbers), question(formulas).xreplace(point), 35)
    assert formulas.defaults().pmf(0).subs(p, 0) == 1
    assert len(str(formulas.defaults().pmf(2))) < 1000


def test_a_long_forest_of_unlike_firms_is_not_written_out():
    graph, r = (
        nx.from_prufer_sequence(random.Random(2).choices(range(18), k=16)),
        a,
    )
    pd = sympy.symbols("p:18")
    point = {r: Rational(1, 9), **{p: Rational(5 + k, 130) for k, p in enumerate(pd)}}
    law = tr.ToricModel(graph).fit(pd, default_correlation=r).defaults()

    def numeric(step=0):
        return (
            tr.ToricModel(graph)
            .fit([point[p] for p in pd], default_correlation=point[r] + step, precision=60)
            .defaults()
        )

    formula, expected = pickle.loads(pickle.dumps(law.pmf(3))), numeric().pmf(3)
    assert sympy.count_ops(formula) < 5000
    assert_digits(formula.xreplace(point).evalf(30), expected, 30)
    assert_digits(law.var().xreplace(point).evalf(30), numeric().var(), 30)
    assert_close(
        float(sympy.lambdify(list(point), formula)(*map(float, point.values()))), expected, "float64"
    )
    slope = (numeric(Fraction(1, 10**25)).pmf(3) - expected) * 10**25
    assert_digits(formula.diff(r).xreplace(point).evalf(20), slope, 20)
    assert sympy.latex(formula).startswith(r"\left(\sum_{w :")


def test_symbolic_exposures():
    planted, (x, y, limit) = plant(5, graph=nx.complete_graph(4)), sympy.symbols("x y L")
    law = tr.ToricModel(planted.graph).law(*logarithms(planted), precision="exact")
    point, exposure = {x: Rational(7, 2), y: 2, limit: Rational(9, 4)}, [x, y, x, 1]
    formulas, numbers = law.losses(exposure, "0.5"), law.losses(["3.5", 2, "3.5", 1], "0.5")
    for question in (
        lambda law, _: law.mean(),
        lambda law, _: law.var(),
        lambda law, _: law.cumulant(3),
        lambda law, _: law.support()[1],
        lambda law, at: law.sf(at),
        lambda law, at: law.pmf(at),
        lambda law, at: law.mean_excess(at),
        lambda law, at: law.tranche_loss(1, at),
        lambda law, _: law.tranche_loss("10%", "30%"),
        lambda law, _: law.pgf(16),
    ):
        assert question(formulas, limit).subs(point) == question(numbers, point[limit])
    assert formulas.to_frame()["pmf"].sum() == 1
    shares = law.contributions("std", exposure=exposure, lgd="0.5")
    assert shares[1].subs(point) == law.contributions("std", exposure=["3.5", 2, "3.5", 1], lgd="0.5")[1]
    for refused in (
        lambda: formulas.value_at_risk("0.9"),
        lambda: law.contributions(level="0.9", exposure=exposure),
    ):
        with pytest.raises(tr.InputError, match="order"):
            refused()
    with pytest.raises(tr.InputError, match="exact"):
        tr.ToricModel(planted.graph).law(-1, 1).losses(exposure)


def test_one_symbol_for_all_exposures_keeps_the_quantiles():
    fit = tr.ToricModel(nx.path_graph(3)).fit(["0.1", "0.2", "0.15"], "0.05", precision="exact")
    law, plain = fit.losses([2, 3, 5], lgd=a), fit.losses([2, 3, 5])
    assert law.expected_shortfall("0.9") == a * plain.expected_shortfall("0.9")
    assert law.sf(2).subs(a, "1/2") == plain.sf(4)
    assert fit.contributions(level="0.9", exposure=[2, 3, 5], lgd=a).sum() == law.expected_shortfall("0.9")
    sectors = tr.SectorModel({"A": 2, "B": 3}).law(
        log(Rational(1, 9)), log(Rational(6, 5)), precision="exact"
    )
    assert sectors.losses([a, b]).moment(3).subs({a: 2, b: 7}) == sectors.losses([2, 7]).moment(3)


def merton_joint(p, q, r):
    """By conditioning on one of the two normals, which is not the formula of the source."""
    with mpmath.workdps(45):
        x, y = (mpmath.sqrt(2) * mpmath.erfinv(2 * mpmath.mpf(pd) - 1) for pd in (p, q))
        r = mpmath.mpf(r)
        return str(
            mpmath.quad(
                lambda t: mpmath.npdf(t) * mpmath.ncdf((y - r * t) / mpmath.sqrt(1 - r * r)), [-16, x - 3, x]
            )
        )


def test_asset_correlations_stand_for_mertons_joint_pds():
    model, pd = tr.ToricModel(nx.complete_graph(3)), ["0.002", "0.07", "0.6"]
    assets = {(0, 1): "0.35", (1, 2): "-0.4", (0, 2): "0.1"}
    joint = {(u, v): merton_joint(pd[u], pd[v], r) for (u, v), r in assets.items()}
    expected = model.fit(pd, joint, precision=40).probability("111")
    for precision in ("float64", 30):
        assert_close(
            model.fit(pd, asset_correlation=assets, precision=precision).probability("111"),
            expected,
            precision,
        )
    assert_digits(
        model.fit(pd, asset_correlation=assets, precision="exact").probability("111").evalf(30), expected, 30
    )
    upper = model.tail_bounds(pd, asset_correlation=assets, defaults_above=2).sup
    assert_digits(upper.evalf(30), joint[0, 1], 30)
    pair = tr.ToricModel(nx.path_graph(2))
    for r, both in ((1, Rational(1, 5)), (0, Rational(9, 50)), (-1, Rational(1, 10))):
        assert pair.fit(["0.2", "0.9"], asset_correlation=r, precision="exact").probability("11") == both
    formula, step = pair.fit([a, "0.07"], asset_correlation=b).probability("11"), Rational(1, 10**20)
    point = {a: Rational(1, 500), b: Rational(7, 20)}
    for symbol in point:
        moved = formula.subs({**point, symbol: point[symbol] + step}) - formula.subs(point)
        assert_digits(formula.diff(symbol).subs(point).evalf(15), (moved / step).evalf(25), 15)
    with pytest.raises(tr.LimitError, match="or give -1"):
        pair.fit("0.001", asset_correlation="-0.9999")
    with pytest.raises(tr.InputError, match="both a joint probability and an asset correlation"):
        pair.fit("0.1", "0.02", asset_correlation="0.2")
