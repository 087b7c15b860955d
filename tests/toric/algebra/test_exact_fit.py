import itertools
import pickle
import random
from fractions import Fraction

import flint
import networkx as nx
import pytest
import sympy

import toricrisk as tr
from toricrisk.arithmetic import working_bits
from toricrisk.toric.algebra import design, factoring, proof
from toricrisk.toric.algebra.algebraic import multiplied, of_radicals
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.root import RealRoot
from toricrisk.toric.algebra.surds import Surd
from toricrisk.toric.firms import FirmGraph

slow = pytest.mark.slow
PD = ["0.1", "0.2", "0.3", "0.25", "0.15", "0.35", "0.12", "0.22"]
JOINT = ["0.05", "0.07", "0.04", "0.08", "0.06", "0.09", "0.03", "0.05", "0.07"]
TRIANGLE = tr.ToricModel(nx.complete_graph(3))


def both_fits(graph, pd=None, joint=None):
    model = tr.ToricModel(graph)
    pd = PD[: len(graph)] if pd is None else pd
    joint = dict(zip(model.links, joint or JOINT, strict=False)) if not isinstance(joint, str) else joint
    return model.fit(pd, joint, precision="exact"), model.fit(pd, joint, precision=40)


def assert_same(exact, digits):
    assert not exact.atoms(sympy.Float)
    assert abs(exact.evalf(25) - digits) <= abs(digits) / 10**22


def assert_proved(fit, digits, state):
    """The polynomial is irreducible, and changes sign on an interval that holds the 40-digit value."""
    polynomial, interval = fit.minimal_polynomial(state), fit.isolating_interval(state)
    assert polynomial.domain == sympy.ZZ
    assert polynomial.is_irreducible
    assert polynomial.LC() > 0
    assert polynomial.eval(interval.inf) * polynomial.eval(interval.sup) <= 0
    with working_bits(256) as K:
        span = K.number(interval.inf).union(K.number(interval.sup))
        roots = flint.fmpz_poly([int(c) for c in polynomial.all_coeffs()[::-1]]).complex_roots()
        assert sum(root.overlaps(span) for root, _ in roots) == 1
    assert_same(fit.probability(state), digits.probability(state))
    value = sympy.Rational(digits.probability(state))
    assert interval.inf - value / 10**38 <= value <= interval.sup + value / 10**38
    return polynomial.degree()


def test_polynomials_match_the_reference(reference):
    for case in reference("minimal_polynomials"):
        graph = nx.empty_graph(range(1, len(case["P_i"]) + 1))
        graph.add_edges_from(case["edges"])
        joint = dict(zip(map(tuple, case["edges"]), case["P_uv"], strict=True))
        fit = tr.ToricModel(graph).fit(case["P_i"], joint, precision="exact")
        coefficients = fit.minimal_polynomial(case["variable"][2:]).all_coeffs()[::-1]
        assert coefficients == [int(c) for c in case["minpoly_ascending"]]
        assert sum(fit.probabilities()) == 1
        for value, expected in zip(fit.probabilities(), case["p_50_digits"], strict=True):
            assert abs(value.evalf(30) - sympy.Rational(expected)) < 1e-29


@pytest.mark.parametrize("graph", [graph for graph in nx.graph_atlas_g() if 1 <= len(graph) <= 4])
def test_equal_marginals_on_every_graph_of_four_firms(graph):
    fit, digits = both_fits(graph, "0.1", "0.03")
    for state, value in fit.probabilities().items():
        assert_proved(fit, digits, state)
        assert_same(value, digits.probability(state))


@pytest.mark.parametrize(
    ("graph", "pd", "joint", "degree"),
    [
        (nx.diamond_graph(), None, None, 9),
        (nx.house_graph(), None, None, 39),
        (nx.windmill_graph(3, 3), None, None, 27),
        (nx.windmill_graph(2, 3), "0.1", "0.03", 3),
        (nx.cycle_graph(5), "0.1", "0.03", 6),
        (nx.complete_graph(4), "0.1", "0.01", 1),
        (nx.complete_graph(4), "0.5", ["0.3", "0.31", "0.28", "0.26", "0.3", "0.27"], 3),
        (nx.complete_graph(3), ["1e-9", "1e-6", "0.5"], ["1e-10", "9e-10", "7e-7"], 3),
        (nx.complete_graph(3), PD[:3], ["0.06", "0.05", "0.010000000001"], 3),
        pytest.param(nx.cycle_graph(5), None, None, 41, marks=slow),
        (nx.complete_bipartite_graph(2, 3), "0.1", "0.03", 9),
        (nx.complete_graph(4), "1e-6", "1e-8", 7),
        (nx.cycle_graph(5), "0.5", "0.3", 2),
        (nx.complete_graph(5), "0.1", "0.03", 13),
        pytest.param(nx.complete_bipartite_graph(2, 3), None, None, 85, marks=slow),
    ],
)
def test_glued_special_and_extreme_marginals(graph, pd, joint, degree):
    fit, digits = both_fits(graph, pd, joint)
    assert assert_proved(fit, digits, "1" * len(graph)) == degree
    assert_proved(fit, digits, "01".ljust(len(graph), "0"))


@pytest.mark.parametrize(
    ("graph", "pd", "joint"),
    [
        (nx.complete_graph(3), PD[:3], ["0", "0.05", "0.1"]),
        (nx.complete_graph(3), PD[:3], ["0.06", "0.05", "0.01"]),
        (nx.complete_graph(4), ["0", *PD[:3]], ["0", "0", "0", "0.05", "0.07", "0.12"]),
        (nx.complete_graph(4), PD[:4], ["0.1", "0.07", "0.04", "0.12", "0.08", "0.11"]),
        (nx.bull_graph(), ["0.1", "0.2", "1", "0.3", "0.2"], ["0.05", "0.1", "0.2", "0.1", "0.2"]),
    ],
)
def test_the_boundary_gives_the_limit_law(graph, pd, joint):
    fit, digits = both_fits(graph, pd, joint)
    assert 0 in list(fit.probabilities())
    for state, value in fit.probabilities().items():
        assert_proved(fit, digits, state)
        assert_same(value, digits.probability(state))
    for name in ("fields", "couplings"):
        for key, value in getattr(fit, name).items():
            if value.is_finite and value != 0:
                assert_same(value, getattr(digits, name)[key])


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(4), nx.diamond_graph(), nx.bull_graph(), nx.Graph([(0, 1), (2, 3), (3, 4)])]
)
def test_every_query_matches_the_proved_digits(graph):
    fit, digits = both_fits(graph)
    exposure, last = [5, "3.5", 2, 7, 1][: len(graph)], len(graph) - 1
    queries = [
        lambda law: law.joint_pd(0, last),
        lambda law: law.default_correlation(2, last),
        lambda law: law.fields[2],
        lambda law: law.couplings[2, 1 if graph.has_edge(1, 2) else 3],
        lambda law: law.defaults().sf(1),
        lambda law: law.losses(exposure).std(),
        lambda law: law.losses(exposure).expected_shortfall("0.9"),
        lambda law: law.contributions("expected_shortfall", "0.9", exposure=exposure)[1],
        lambda law: law.contributions("std", exposure=exposure)[1],
        lambda law: law.given(defaulted=0, survived=2).defaults().var(),
        lambda law: law.derivatives("1" * len(graph)).joint[0, 1],
        lambda law: law.derivatives(defaults_above=1).pd[2],
    ]
    copy = pickle.loads(pickle.dumps(fit))
    for query in queries:
        assert_same(query(copy), query(digits))
    assert fit.defaults().mean() == sum(map(sympy.Rational, PD[: len(graph)]))
    assert fit.sample(3, rng=1).shape == (3, len(graph))


def test_a_long_rational_path_is_summed_exactly():
    fit, digits = both_fits(nx.path_graph(40), "0.1", "0.03")
    assert fit.defaults().sf(39) == sympy.Rational(1, 10) * sympy.Rational(3, 10) ** 39
    assert_same(fit.defaults().sf(7), digits.defaults().sf(7))
    with pytest.raises(tr.LimitError, match="larger unit"):
        fit.losses(range(1000, 1040)).sf(7)


def test_correlations_may_give_irrational_joints():
    fit = TRIANGLE.fit(["0.1", "0.2", "0.5"], default_correlation="0.1", precision="exact")
    assert fit.joint_pd(0, 1) == sympy.Rational(4, 125)
    assert sympy.minimal_polynomial(fit.probability("111"), sympy.Symbol("x"), polys=True).all_coeffs() == (
        fit.minimal_polynomial("111").all_coeffs()
    )
    for graph, pd, degree in (
        (nx.path_graph(3), PD[:3], 2),
        (nx.complete_graph(3), PD[:3], 6),
        (nx.complete_graph(3), ["0.01", "0.03", "0.05"], 12),
        (nx.cycle_graph(4), PD[:4], 52),
        (nx.lollipop_graph(3, 1), PD[:4], 12),
    ):
        model = tr.ToricModel(graph)
        fit, digits = (model.fit(pd, default_correlation="0.1", precision=n) for n in ("exact", 40))
        assert assert_proved(fit, digits, "101".ljust(len(graph), "1")) == degree
        assert_same(fit.defaults().sf(1), digits.defaults().sf(1))


def test_what_is_out_of_reach_is_refused():
    with pytest.raises(tr.LimitError, match="precision=50"):
        tr.ToricModel(nx.cycle_graph(12)).fit("0.1", "0.03", precision="exact")
    with pytest.raises(tr.LimitError, match="Raise time_limit"):
        tr.ToricModel(nx.complete_graph(5)).fit(PD[:5], "0.04", precision="exact", time_limit=0.2)
    with pytest.raises(tr.InputError, match="sqrt"):
        TRIANGLE.fit("0.1", sympy.pi / 100, precision="exact").minimal_polynomial("111")
    with pytest.raises(tr.InfeasibleError):
        TRIANGLE.fit("0.5", "0.125", precision="exact")
    with pytest.raises(tr.InfeasibleError):
        TRIANGLE.fit(["0.1", "0.1", sympy.Symbol("p")], "0.2")
    with pytest.raises(tr.InputError, match="whole state"):
        TRIANGLE.fit("0.1", "0.03", precision="exact").minimal_polynomial({0: 1})
    with pytest.raises(tr.InputError, match="symbols"):
        TRIANGLE.fit(sympy.Symbol("p"), "0.03").isolating_interval("111")


@pytest.mark.parametrize("fault", [None, "polynomial", "marginals", "root"])
def test_the_proof_rejects_each_kind_of_wrong_guess(fault):
    """Example 1, in which each cell is a constant plus or minus alpha."""
    marginals = [Fraction(x, 100) for x in (10, 20, 30, 5, 7, 12 + (fault == "marginals"), 100)]
    constants, signs = [64, 11, 3, 12, -2, 7, 5, 0], [-1, 1, 1, -1, 1, -1, -1, 1]
    numerators = [flint.fmpz_poly([c, 100 * s]) for c, s in zip(constants, signs, strict=True)]
    polynomial = flint.fmpz_poly([-672, 29525, -427500, 2500000 + (fault == "polynomial")])
    matrix = design.design(FirmGraph(nx.complete_graph(3)))
    conditions = proof.Conditions(matrix, [Surd(x) for x in marginals], range(8))
    with working_bits(128):
        root = flint.arb(0.03 if fault == "root" else 0.042123, 1e-5)
        guess = proof.Representation(polynomial, numerators, flint.fmpz_poly([100]), root)
        assert conditions.are_met(guess, Budget(None, "")) == (fault is None)


@pytest.mark.parametrize(
    ("graph", "degree", "proved"),
    [
        (nx.path_graph(50), 1, True),
        (nx.complete_graph(3), 3, True),
        (nx.diamond_graph(), 9, True),
        (nx.house_graph(), 39, False),
        pytest.param(nx.cycle_graph(5), 41, False, marks=slow),
        pytest.param(nx.complete_bipartite_graph(2, 3), 85, False, marks=slow),
        pytest.param(nx.cycle_graph(6), 113, False, marks=slow),
    ],
)
def test_ml_degree(graph, degree, proved):
    found = pickle.loads(pickle.dumps(tr.ToricModel(graph).ml_degree()))
    assert (found, found.proved) == (degree, proved)
    assert ("proved" if proved else "counted numerically") in repr(found)


def substitution(model, pd, joint):
    symbols = [*model.pd_symbols.values(), *model.joint_symbols.values()]
    return dict(zip(symbols, map(sympy.Rational, [*pd, *joint]), strict=False))


@pytest.mark.parametrize(
    "graph", [nx.star_graph(3), nx.Graph([(0, 1), (2, 3), (3, 4)]), nx.lollipop_graph(3, 1)]
)
def test_formulas_survive_diff_and_subs(graph):
    model = tr.ToricModel(graph)
    formulas, digits = model.fit(model.pd_symbols, model.joint_symbols), both_fits(graph)[1]
    values, state = substitution(model, PD[: len(graph)], JOINT), "1011".ljust(len(graph), "0")
    formula = formulas.probability(state)
    assert bool(formula.is_rational_function()) == nx.is_forest(graph)
    assert_same(formula.xreplace(values), digits.probability(state))
    assert_same(
        formula.diff(model.joint_symbols[0, 1]).xreplace(values), digits.derivatives(state).joint[0, 1]
    )
    assert_same(formulas.defaults().sf(1).xreplace(values), digits.defaults().sf(1))
    assert_same(formulas.fields[0].xreplace(values), digits.fields[0])
    assert formulas.defaults().mean() == sum(model.pd_symbols.values())


def test_every_query_that_needs_no_ordering_takes_symbols():
    model = tr.ToricModel(nx.path_graph(3))
    formulas, digits = model.fit(model.pd_symbols, model.joint_symbols), both_fits(nx.path_graph(3))[1]
    for query in (
        lambda law: law.default_probabilities()[1],
        lambda law: law.given(survived=0).default_probability(2),
        lambda law: law.default_correlation(0, 1),
        lambda law: law.default_correlation(0, 2),
        lambda law: law.couplings[1, 2],
        lambda law: law.losses([5, 3, 2]).tranche_loss(2, 6),
        lambda law: law.contributions("std", exposure=[5, 3, 2])[0],
        lambda law: law.derivatives(defaults_above=1).default_correlation[0, 1],
    ):
        assert_same(query(formulas).xreplace(substitution(model, PD[:3], JOINT)), query(digits))
    assert "P_1" in formulas._repr_html_()
    with pytest.raises(tr.InputError, match="symbols"):
        formulas.defaults().value_at_risk("0.9")


def test_a_large_forest_has_short_formulas():
    p, q = sympy.symbols("p q")
    fit = tr.ToricModel(nx.balanced_tree(2, 7)).fit(p, q)
    assert fit.probability("1" * 255) == p * (q / p) ** 254
    assert sympy.cancel(fit.joint_pd(1, 2) - q**2 / p - (p - q) ** 2 / (1 - p)) == 0


def test_cardano_takes_the_right_root_inside_and_on_the_boundary():
    rng, formula, branches = random.Random(0), TRIANGLE.cardano(), set()
    matrix = TRIANGLE.design_matrix()
    laws = [[rng.choice([0, 1, 1, 2, 5, 9, 30, 200]) for _ in range(8)] for _ in range(25)]
    cases = [
        list(matrix * sympy.Matrix(law) / sum(law))[:6]
        for law in [*laws, [1] * 8, [1] + [0] * 7, [0] * 7 + [1]]
    ]
    cases += [[".63", ".23", ".06", ".03", ".04", ".03"], [".51", ".52", ".10", ".45", ".06", ".03"]]
    for case in cases:
        values = substitution(TRIANGLE, case[:3], case[3:])
        branches.add(next(k for k, (_, when) in enumerate(formula.args) if when.xreplace(values)))
        expected = TRIANGLE.fit(case[:3], dict(zip(TRIANGLE.links, case[3:], strict=True)), precision=30)
        assert abs(formula.xreplace(values).evalf(30) - expected.probability("111")) < 1e-25
    assert branches == set(range(5))


@pytest.mark.parametrize(
    ("squares", "polynomial"), [((2, 3), (-6, 0, 1)), ((2, 8), (-4, 1)), ((5, 5), (-5, 1))]
)
def test_a_product_may_have_a_lower_degree(squares, polynomial):
    assert (
        multiplied([of_radicals(sympy.sqrt(n)) for n in squares], Budget(None, "")).coefficients == polynomial
    )


def test_a_squarefree_resultant_may_still_factor():
    first, second = 1 + sympy.sqrt(2), 3 + sympy.sqrt(2)
    assert multiplied([of_radicals(first), of_radicals(second)], Budget(None, "")).coefficients == (
        -7,
        -10,
        1,
    )


def test_a_root_of_high_degree_pickles_and_agrees_with_sympys_own():
    root = pickle.loads(pickle.dumps(both_fits(nx.complete_graph(4))[0].probability("1111")))
    assert isinstance(root, sympy.CRootOf)
    assert 0 < root < 1
    assert abs(root.evalf(300) / sympy.CRootOf(root.poly, root.index).evalf(60) - 1) < 1e-58
    assert abs(root.evalf(300) / root.evalf(600) - 1) < sympy.Rational(1, 10**299)


def test_a_root_of_high_degree_stands_for_a_plain_one():
    x = sympy.Symbol("x")
    root, plain = (kind(x**17 - x - 1, 0) for kind in (RealRoot, sympy.CRootOf))
    assert sympy.Eq(root, plain) is sympy.Eq(plain, root) is sympy.true
    assert sympy.Eq(root, sympy.CRootOf(x**17 - x - 2, 0)) is sympy.false
    assert (sympy.latex(root), sympy.srepr(root)) == (sympy.latex(plain), sympy.srepr(plain))
    assert sympy.minimal_polynomial(root.rewrite(sympy.CRootOf), x) == x**17 - x - 1
    assert pickle.loads(pickle.dumps(root)).evalf(40) == plain.evalf(40)


def test_equal_numbers_multiply_as_a_power():
    number = of_radicals(1 + sympy.sqrt(2))  # its 12th power is 19601 + 13860 sqrt(2)
    assert multiplied([number] * 12, Budget(None, "")).coefficients == (1, -39202, 1)


def test_a_minimal_polynomial_keeps_the_time_limit(monkeypatch):
    model = tr.ToricModel(nx.Graph([(0, 1), (0, 2), (1, 2), (2, 3), (2, 4), (3, 4)]))
    fit = model.fit(PD[:5], dict(zip(model.links, JOINT, strict=False)), precision="exact", time_limit=50)
    with monkeypatch.context() as patch:
        patch.setattr("time.thread_time", itertools.count(step=100).__next__)
        with pytest.raises(tr.LimitError, match="minimal polynomial was not finished"):
            fit.minimal_polynomial("11111")
    assert fit.minimal_polynomial("11111").degree() == 9


def test_long_factoring_runs_in_a_process_that_can_be_stopped(monkeypatch):
    monkeypatch.setattr(factoring, "_QUICK_BITS", 0)
    first, second = flint.fmpz_poly([-(10**5000), 3]), flint.fmpz_poly([-2, 0, 1])
    found = factoring.irreducible_factors(first * second**2, Budget(None, ""))
    assert sorted(found, key=len) == [first, second]
    with pytest.raises(tr.LimitError, match="time limit"):
        factoring.irreducible_factors(first * second, Budget(1e-6, "Factoring"))
