"""Formulas in the number of firms and the count, against the numeric laws of the graphs themselves."""

import math
import pickle
import random

import mpmath
import networkx as nx
import pytest
import sympy
from sympy import Rational, exp, log

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from toricrisk import LikeFirms
from toricrisk.arithmetic import lucas
from toricrisk.arithmetic.binomial import binomial
from toricrisk.arithmetic.lucas import Homogeneous, LucasV, Power
from toricrisk.arithmetic.sums import FiniteSum

n, k, m, h, J, p, r, j, y, z = sympy.symbols("n k m h J p r j y z")
GRAPHS = {"path": nx.path_graph, "ring": nx.cycle_graph, "star": lambda size: nx.star_graph(size - 1)}


def answers(law, count, at, *pairs):
    defaults = law.defaults()
    found = [defaults.pmf(count), defaults.sf(count), defaults.mean(), defaults.var(), defaults.pgf(at)]
    for u, v in pairs:
        found += [law.joint_pd(u, v), law.default_correlation(u, v)]
    return found


def agree(formulas, numbers, point):
    for formula, number in zip(formulas, numbers, strict=True):
        value = formula.xreplace({symbol: sympy.S(value) for symbol, value in point.items()})
        assert value == 0 if number == 0 else assert_digits(value.evalf(32), number, 30) is None


def drawn(rng, low, high):
    return Rational(rng.randint(int(997 * low), int(997 * high)), 997)


@pytest.mark.parametrize("spins", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", GRAPHS)
def test_from_parameters(shape, spins):
    law, rng = LikeFirms(shape, n).law(h, J, spins=spins), random.Random(shape)
    formulas = [*answers(law, k, z, (0, 2), (1, 2)), law.partition_function(), law.default_probability(1)]
    for size, count in ((3, 0), (4, 4), (10, rng.randint(4, 8))):
        point = {n: size, k: count, h: drawn(rng, -3, 0), J: drawn(rng, -1, 2), z: drawn(rng, -2, 2)}
        numeric = tr.ToricModel(GRAPHS[shape](size)).law(point[h], point[J], spins=spins, precision=40)
        numbers = answers(numeric, count, point[z], (0, 2), (1, 2))
        agree(formulas, [*numbers, numeric.partition_function(), numeric.default_probability(1)], point)


@pytest.mark.parametrize("kind", ["joint", "default_correlation"])
@pytest.mark.parametrize("shape", ["path", "star"])
def test_from_marginals(shape, kind):
    formulas, rng = (
        answers(LikeFirms(shape, n).fit(p, **{kind: r}), k, z, (0, 2), (1, 2)),
        random.Random(kind),
    )
    for size, count in ((3, 0), (4, 4), (5, 1), (12, rng.randint(2, 11))):
        point = {n: size, k: count, p: drawn(rng, 0.1, 0.3), r: drawn(rng, 0.01, 0.1), z: drawn(rng, -2, 2)}
        fit = tr.ToricModel(GRAPHS[shape](size)).fit(point[p], **{kind: point[r]}, precision=40)
        agree(formulas, answers(fit, count, point[z], (0, 2), (1, 2)), point)


@pytest.mark.parametrize("spins", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("sizes", [{"A": n}, {"A": n, "B": m}, {"A": 2, "B": n, "C": m}], ids=len)
def test_sectors(sizes, spins, said):
    fields = dict(zip(sizes, (h, -1, h / 3), strict=False))
    law = tr.SectorModel(sizes).law(fields, J, spins=spins)
    point, last = {n: 4, m: 2, k: 3, h: Rational(-13, 7), J: Rational(2, 11), z: Rational(3, 5)}, [*sizes][-1]
    model = tr.SectorModel({name: sympy.S(size).subs(point) for name, size in sizes.items()})
    given = {name: sympy.S(field).subs(point) for name, field in fields.items()}
    numeric, _ = said(model.law, given, point[J], spins=spins, precision=40)
    formulas, numbers = (
        [*answers(x, count, at, ("A", last)), x.partition_function(), x.probability([1] * len(sizes))]
        for x, count, at in ((law, k, z), (numeric, 3, point[z]))
    )
    exposure = [3, "1.5", 2][: len(sizes)]
    for x, found in ((law, formulas), (numeric, numbers)):
        found += [x.losses(exposure).sf("40%"), x.losses(exposure, "0.6").var()]
    agree(formulas, numbers, point)


def test_the_hub():
    hub = tr.HubModel(n, pd=p, default_correlation=r, bad_year=y)
    point = {n: 9, k: 4, p: Rational(3, 47), r: Rational(1, 23), y: Rational(2, 19), z: Rational(7, 3)}
    numeric = tr.HubModel(9, pd=point[p], default_correlation=point[r], bad_year=point[y])
    star = {name: value.subs(point) for name, value in hub.parameters().items()}
    leaves = tr.ToricModel(nx.star_graph(9)).law(
        [star["hub_field"], *[star["field"]] * 9], star["coupling"], precision=40
    )
    for law in (numeric.defaults(precision=40), leaves.losses([0, *[1] * 9])):
        formulas, numbers = (
            [x.pmf(count), x.cdf(count), x.mean(), x.var(), x.pgf(at), x.cumulant(3), x.mean_excess(count)]
            for x, count, at in ((hub.defaults(), k, z), (law, 4, point[z]))
        )
        agree(formulas, numbers, point)
    assert hub.losses(m, "0.4").var() == (2 * m / 5) ** 2 * hub.defaults().var()
    assert numeric.losses(m).value_at_risk("0.99") == m * numeric.defaults(precision="exact").value_at_risk(
        "0.99"
    )


def test_the_far_tail_of_a_ring_is_written_out():
    law = LikeFirms("ring", n).law(log(p), log(r))
    assert sympy.expand(law.defaults().sf(n - 2) * law.partition_function()) == sympy.expand(
        p**n * r**n + n * p ** (n - 1) * r ** (n - 2)
    )
    assert law.defaults().pmf(0) == 1 / law.partition_function()


@pytest.mark.slow
def test_thousands_of_firms(said):
    point = {n: 1500, k: 40, h: -4, J: Rational(3, 2)}
    law, numeric = (
        LikeFirms("ring", n).law(h, J).defaults(),
        tr.ToricModel(nx.cycle_graph(1500)).law(-4, "1.5"),
    )
    for formula, number in ((law.pmf(k), numeric.defaults().pmf(40)), (law.var(), numeric.defaults().var())):
        assert_close(number, formula.subs(point).evalf(20), "float64")
    # Nearly all the mass is in a second mode, long after the terms have become negligible.
    sector, _ = said(tr.SectorModel({"A": 1500}).law, -8, "0.011", precision=30)
    formula = tr.SectorModel({"A": n}).law(-8, "0.011").defaults().pmf(k)
    assert_digits(formula.subs(point).evalf(30), sector.defaults().pmf(40), 30)


LAWS = {
    **{shape: LikeFirms(shape, n).law(h, J) for shape in GRAPHS},
    "spins": LikeFirms("path", n).law(h, J, spins=True),
    "fitted path": LikeFirms("path", n).fit(p, default_correlation=r),
    "fitted star": LikeFirms("star", n).fit(p, default_correlation=r),
    "sector": tr.SectorModel({"A": n}).law(h, J),
    "hub": tr.HubModel(n, pd=p, default_correlation=r, bad_year=y),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in ("spins", "path"))) for name in LAWS]
)
def test_formulas_are_short_and_good_citizens(name):
    point = {n: 7, k: 2, h: -1.3, J: 0.6, p: 0.11, r: 0.07, y: 0.2, z: 0.8}
    exactly = {symbol: Rational(str(value)) for symbol, value in point.items()}
    scope = {**vars(sympy), **vars(lucas), "FiniteSum": FiniteSum, "binomial": binomial}
    for formula in answers(pickle.loads(pickle.dumps(LAWS[name])), k, z):
        # With spins the ends of a path differ from the rest, and its variance is the longest formula by far.
        assert len(str(formula)) < (2400 if name == "spins" else 1000)
        assert len(sympy.latex(formula)) < (4800 if name == "spins" else 2400)
        assert pickle.loads(pickle.dumps(formula)) == formula == eval(sympy.srepr(formula), scope)
        expected, symbol = formula.subs(exactly).evalf(30), J if formula.has(J) else p
        for modules in ("scipy", "mpmath"):
            value = sympy.lambdify(list(point), formula, modules)(*point.values())
            assert math.isclose(value, expected, rel_tol=1e-12)
        function = sympy.lambdify(symbol, formula.subs({**exactly, symbol: symbol}), "mpmath")
        with mpmath.workdps(30):
            slope = mpmath.diff(function, mpmath.mpf(str(point[symbol])), h=1e-10)
        assert math.isclose(formula.diff(symbol).subs(exactly).evalf(20), slope, rel_tol=1e-12)


@pytest.mark.parametrize("shape", GRAPHS)
def test_a_zero_coupling_gives_the_binomial_law(shape):
    law, chance = LAWS[shape].defaults(), Rational(1, 4)
    special = [(J, 0), (h, -log(3)), (z, 0), (k, 2), (n, 6)]  # the size comes last, which is the hard order
    assert law.pmf(k).subs(special) == 15 * chance**2 * (1 - chance) ** 4
    assert law.var().subs(special) == 6 * chance * (1 - chance)
    assert law.pgf(z).diff(z).subs(special) == 6 * chance * (1 - chance) ** 5
    links = GRAPHS[shape](6).number_of_edges()
    assert law.mean().diff(J).subs(special) == 2 * links * chance**2 * (1 - chance)


@pytest.mark.parametrize("shape", ["path", "star"])
@pytest.mark.parametrize("special", [{r: 1}, {r: 0}, {p: 0}, {p: 1}, {p: Rational(1, 2), r: -1}], ids=str)
def test_the_ends_of_the_marginals(shape, special):
    point = {p: Rational(1, 5), r: Rational(1, 7), z: 1, **special}
    law = LAWS[f"fitted {shape}"].defaults()
    fit = (
        tr.ToricModel(GRAPHS[shape](5))
        .fit(point[p], default_correlation=point[r], precision="exact")
        .defaults()
    )
    pmf = law.pmf(k).subs(point)
    assert [pmf.subs({n: 5, k: count}) for count in range(-2, 8)] == list(fit.pmf(range(-2, 8)))
    assert law.var().subs(point).subs(n, 5) == fit.var()
    assert law.pgf(z).diff(z).subs(point).subs(n, 5) == fit.mean()


@pytest.mark.parametrize("shape", ["path", "star"])
def test_a_joint_pd_at_a_certain_fate(shape):
    law = LikeFirms(shape, n).fit(p, j)
    for certain in (0, 1):
        point = [(p, certain), (j, certain), (n, 4)]
        assert [law.defaults().pmf(k).subs(point).subs(k, x) for x in (0, 2, 4)] == [1 - certain, 0, certain]
        assert law.defaults().var().subs(point) == 0
        with pytest.raises(tr.InputError, match="no value there"):
            law.default_correlation(0, 1).subs(point)


def test_equal_eigenvalues_and_their_written_form():
    point = {h: 0, J: log(Rational(3, 4)), z: Rational(-4, 9)}  # (1 - a b z)^2 + 4 a z = 0
    for shape in ("path", "ring"):
        written = tr.ToricModel(GRAPHS[shape](10)).law(h, J).defaults().pgf(z)
        for order in (0, 1):
            assert LAWS[shape].defaults().pgf(z).diff(z, order).subs(point).subs(n, 10) == written.diff(
                z, order
            ).subs(point)
    root = sympy.sqrt((1 + exp(h) * exp(J)) ** 2 - 4 * exp(h) * (exp(J) - 1))
    textbook = sum(((1 + exp(h) * exp(J) + sign * root) / 2) ** 5 for sign in (1, -1))
    assert sympy.expand(LAWS["ring"].partition_function().doit().subs(n, 5) - textbook) == 0
    for formula in (
        LucasV(n, p, r),
        Homogeneous(n, p, r, p, r),
        Homogeneous(n, 2, 1, r, 0),
        Homogeneous(n, 2, 1),
        Power(p, n),
    ):
        at = {n: 11, p: Rational(5, 3), r: Rational(2, 7)}
        assert_digits(formula.doit().subs(at).evalf(30), formula.subs(at), 30)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: LikeFirms("grid", n), tr.InputError, "'path', 'ring', 'star'"),
        (lambda: LikeFirms("ring", 2), tr.InputError, "at least 3"),
        (lambda: LikeFirms("path", "2.5"), tr.InputError, "whole number"),
        (lambda: LikeFirms("ring", n).fit(p, j), tr.InputError, "Use law"),
        (lambda: LikeFirms("path", n).fit(p), tr.InputError, "one of joint"),
        (lambda: LikeFirms("path", n).fit("0.1", "0.2"), tr.InfeasibleError, r"\[0, 0.1\]"),
        (lambda: LAWS["ring"].defaults().value_at_risk("0.9"), tr.InputError, "ordering"),
        (lambda: LAWS["ring"].joint_pd(0, n), tr.InputError, "position"),
        (lambda: LAWS["sector"].joint_pd("A", "B"), tr.InputError, "not a sector"),
        (lambda: LAWS["hub"].defaults(precision=20), tr.InputError, "no value"),
        (lambda: tr.SectorModel({"A": n}).fit("0.1", "0.02"), tr.InputError, "only law"),
        (lambda: tr.SectorModel({"A": n}).law(-2, 1, precision=20), tr.InputError, "n has no value"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
