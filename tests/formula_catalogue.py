"""The formulas that the families return. Each is a function of its parameters, as symbols or as numbers."""

from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import sympy
from sympy import Rational

import toricrisk as tr

ORDINARY = {
    **{"p": "0.07", "q": "0.23", "rho": "0.17", "r": "0.06", "v": "0.7", "x": "0.13", "level": "0.96"},
    **{
        "a": "1.3",
        "b": "0.45",
        "theta": "0.6",
        "gamma": "0.35",
        "z": "0.8",
        "y": "-0.9",
        "h": "-1.4",
        "J": "0.55",
    },
    **{"n": "7", "k": "2", "T": "5", "u": "2", "m": "4", "dof": "5.5"},
}
EDGES = {
    "p": [0, 1],
    "q": [0],
    "rho": [0, 1],
    "r": [0],
    "v": [0],
    "theta": [0],
    "z": [0, 1],
    "J": [0],
    "k": [0],
    "b": [0],
}
"""Special values to try in every formula that holds the parameter."""


class Formula(NamedTuple):
    call: Callable[..., object]
    special: tuple[dict[str, object], ...] = ()
    """Further special values, each a set of parameters."""
    longest: int = 400
    """In characters."""
    knows_limits: bool = True
    """If not, it may refuse a special value at which the model has an answer."""


def symbol(name):
    """Give a parameter the assumptions that a user would, without ruling out 0."""
    return (
        sympy.Symbol(name, integer=True, nonnegative=True)
        if name in ["n", "k", "T", "u", "m"]
        else sympy.Symbol(name, real=True)
    )


def pair(p, q):
    return tr.Portfolio([1, 3], [p, q], sector=["X", "Y"])


def three_states(p, q):
    return tr.MigrationMatrix([[1 - p, p, 0], [0, 1 - q, q]], ["A", "B", "D"])


def with_upgrades(p, q):
    return tr.MigrationMatrix([[1 - p, p, 0], [q, Rational(9, 10) - q, "0.1"]], ["A", "B", "D"])


def macro(theta, b, lag=0):
    sector = {"intercept": -3, "g": b, **({"lag 1": lag} if lag != 0 else {})}
    return tr.MacroModel(
        {"s": sector}, {"g": ["0.1", theta]}, {"s": "0.2", "g": "0.3"}, history={"g": ["0.5"]}
    )


def second_order(theta):
    return tr.MacroModel(
        {"s": [-3, 1]}, {"g": [0, theta, "-0.16"]}, {"s": "0.2", "g": "0.3"}, history={"g": [1, 2]}
    )


def lognormal(a, b, memory):
    return tr.PoissonLognormal(a, b).over_time(memory)


def shock(a, rho):
    return tr.CommonShock(sizes=100, thresholds=a, scale=10, loading=rho, dof=4)


def shifted(a):
    matrix = tr.MigrationMatrix([["0.9", "0.09", "0.01"], ["0.1", "0.8", "0.1"]], ["A", "B", "D"])
    return tr.MigrationShift(matrix, {("A", "D"): "0.012", ("B", "A"): "-0.04"}).conditional(a)


def triangle(p, r):
    return tr.ToricModel(nx.cycle_graph(3)).fit(p, default_correlation=r)


def hub(n, p, r):
    return tr.HubModel(n, pd=p, default_correlation=r, bad_year="0.2")


def like(shape, n):
    return tr.LikeFirms(shape, n)


EQUAL = ({"p": "0.23"},)
CATALOGUE = {
    "path fit": Formula(
        lambda p, r: tr.ToricModel(nx.path_graph(3)).fit(p, default_correlation=r).probability("101")
    ),
    "path variance": Formula(
        lambda p, r: tr.ToricModel(nx.path_graph(4)).fit(p, default_correlation=r).defaults().var()
    ),
    "triangle fit": Formula(
        lambda p, r: tr.ToricModel(nx.cycle_graph(3)).fit(p, default_correlation=r).probability("111")
    ),
    "triangle given": Formula(lambda p, r: triangle(p, r).given(defaulted=[0, 1]).default_probability(2)),
    "triangle coupling": Formula(lambda p, r: triangle(p, r).couplings[0, 1], longest=1500),
    "square fit": Formula(
        lambda p, r: tr.ToricModel(nx.cycle_graph(4)).fit(p, default_correlation=r).defaults().sf(2),
        longest=2000,
    ),
    "graph law": Formula(
        lambda h, J, z: tr.ToricModel(nx.cycle_graph(4)).law(h, J).defaults().pgf(z), longest=1000
    ),
    "sector law": Formula(lambda n, k, h, J: tr.SectorModel({"A": n}).law(h, J).defaults().pmf(k)),
    "ring law": Formula(lambda n, k, h, J: like("ring", n).law(h, J).defaults().pmf(k), longest=1100),
    "path law": Formula(lambda n, z, h, J: like("path", n).law(h, J).defaults().pgf(z), longest=1100),
    "star fit": Formula(
        lambda n, k, p, r: like("star", n).fit(p, default_correlation=r).defaults().pmf(k), longest=1100
    ),
    "loss in symbols": Formula(
        lambda h, J, a: tr.ToricModel(nx.path_graph(3)).law(h, J).losses([a, 2, a]).var(), longest=1500
    ),
    "asset link": Formula(
        lambda p, rho: (
            tr.ToricModel(nx.path_graph(2)).fit([p, "0.04"], asset_correlation=rho).probability("11")
        )
    ),
    "hub mass": Formula(lambda n, k, p, r: hub(n, p, r).pmf(k)),
    "hub coupling": Formula(lambda p, r: hub(5, p, r).parameters()["coupling"]),
    "hub cumulant": Formula(lambda p, r: hub(3, p, r).defaults().cumulant(3)),
    "own law": Formula(lambda p, q: sum(tr.Distribution.from_pmf([1 - x, x]) for x in (p, q)).cumulant(4)),
    "creditrisk mass": Formula(lambda p, q, v: tr.CreditRiskPlus(pair(p, q), v).losses().pmf(3)),
    "creditrisk pgf": Formula(lambda p, v, z: tr.CreditRiskPlus(pair(p, "0.02"), v).losses().pgf(z)),
    "creditrisk mgf": Formula(lambda p, v, x: tr.CreditRiskPlus(pair(p, "0.02"), v).mgf(x)),
    "creditrisk moment": Formula(lambda p, v: tr.CreditRiskPlus(pair(p, "0.02"), v).losses().moment(3)),
    "creditrisk sectors": Formula(
        lambda p, v, r: tr.CreditRiskPlus(pair(p, p), v, sector_correlation=r).losses().pmf(1)
    ),
    "creditrisk pair": Formula(lambda p, v: tr.CreditRiskPlus(tr.Portfolio([1, 2], p), v).joint_pd(0, 1)),
    "creditrisk correlation": Formula(
        lambda p, q, v: tr.CreditRiskPlus(tr.Portfolio([1, 2], [p, q]), v).default_correlation(0, 1)
    ),
    "negative binomial": Formula(
        lambda n, k, p, v: tr.CreditRiskPlus.negative_binomial(n, k, pd=p, variance=v)
    ),
    "tail asymptote": Formula(
        lambda p, v, n: tr.CreditRiskPlus(tr.Portfolio([1, 3, 4], p), v).tail_asymptote(n)
    ),
    "basket": Formula(
        lambda p, v: tr.Basket(tr.Portfolio([1, 1], p), 1, rate=0, frequency=1).nth_to_default_spread(
            lambda book: tr.CreditRiskPlus(book, v), 1
        )
    ),
    "conditional pd": Formula(lambda p, rho, y: tr.Merton(p, rho).conditional_pd(y)),
    "merton mass": Formula(lambda p, rho: tr.Merton(p, rho).defaults(3).pmf(1)),
    "merton mixture": Formula(lambda n, k, p, rho: tr.Merton(p, rho).binomial_mixture(n, k)),
    "merton pair": Formula(lambda p, rho: tr.Merton(p, rho).joint_pd()),
    "merton correlation": Formula(lambda p, rho: tr.Merton(p, rho).default_correlation()),
    "asset correlation": Formula(lambda p, r: tr.Merton(p, default_correlation=r).asset_correlation),
    "vasicek cdf": Formula(lambda p, rho, x: tr.Vasicek(p, rho).losses().cdf(x)),
    "vasicek pdf": Formula(lambda p, rho, x: tr.Vasicek(p, rho).losses().pdf(x)),
    "vasicek quantile": Formula(lambda p, rho, level: tr.Vasicek(p, rho).losses().value_at_risk(level)),
    "vasicek shortfall": Formula(lambda p, rho, level: tr.Vasicek(p, rho).losses().expected_shortfall(level)),
    "granularity": Formula(
        lambda p, rho, n, level: tr.Vasicek(p, rho).granularity_adjustment(n, level), longest=1100
    ),
    "risk weight": Formula(lambda p, b, a: tr.irb_risk_weight(p, b, a), longest=800),
    "large book": Formula(
        lambda p, rho, r: tr.FactorModel(
            pair(p, "0.02"), rho, sector_correlation=r
        ).approximate_value_at_risk("0.99"),
        longest=16_000,
        knows_limits=False,
    ),
    "logistic pd": Formula(lambda p, rho, y: tr.Merton(p, rho).logistic().conditional_pd(y)),
    "beta binomial": Formula(
        lambda n, k, p, r: tr.BernoulliMixture.beta(p, r).defaults(n).pmf(k), ({"r": 1},)
    ),
    "beta pair": Formula(lambda p, r: tr.BernoulliMixture.beta(p, r).joint_pd(3), ({"r": 1},)),
    "scenarios": Formula(lambda p, q: tr.BernoulliMixture({p: "0.7", q: "0.3"}).defaults(3).sf(1), EQUAL),
    "poisson mixture": Formula(lambda a, b, z: tr.PoissonMixture({a: "0.7", b: "0.3"}).defaults().pgf(z)),
    "lognormal mass": Formula(lambda a, b: tr.PoissonLognormal(a, b).defaults().pmf(2)),
    "lognormal tail": Formula(lambda a, b, x: tr.PoissonLognormal(a, b).intensity().sf(x)),
    "lognormal moment": Formula(lambda a, b: tr.PoissonLognormal(a, b).intensity().cumulant(3)),
    "tail dependence": Formula(lambda rho, dof: tr.Copula(asset_correlation=rho, dof=dof).tail_dependence()),
    "copula density": Formula(
        lambda rho, p, q, dof: tr.Copula(asset_correlation=rho, dof=dof).pdf(p, q), longest=800
    ),
    "copula": Formula(lambda rho, p, q: tr.Copula(asset_correlation=rho).cdf(p, q)),
    "shock tail": Formula(lambda a, rho: shock(a, rho).asymptotic_sf(30)),
    "short memory": Formula(lambda theta, T: tr.ExponentialMemory(theta).impact(T)),
    "long memory": Formula(lambda gamma, T: tr.PowerMemory(gamma).impact(T), ({"gamma": 1},)),
    "short variance": Formula(lambda a, b, theta, T: lognormal(a, b, tr.ExponentialMemory(theta)).var(T)),
    "long variance": Formula(
        lambda a, b, gamma, T: lognormal(a, b, tr.PowerMemory(gamma)).var(T), ({"gamma": 1},)
    ),
    "variance growth": Formula(
        lambda a, b, gamma, T: lognormal(a, b, tr.PowerMemory(gamma)).asymptotic_var(T),
        ({"gamma": 1}, {"gamma": 2}),
    ),
    "merton variance": Formula(
        lambda p, rho, T: tr.Merton(p, rho).over_time(tr.ExponentialMemory("0.6"), 9).var(T), longest=700
    ),
    "hawkes mean": Formula(
        lambda a, b, theta, T: tr.SelfExciting(a, b, tr.ExponentialMemory(theta)).mean(T), ({"b": "2/3"},)
    ),
    "hawkes variance": Formula(
        lambda b, theta, T: tr.SelfExciting(2, b, tr.ExponentialMemory(theta)).var(T), ({"b": "2/3"},), 900
    ),
    "walk ever": Formula(lambda p, q, u, m: tr.RatingWalk(p, q, m).default_probability(u), EQUAL),
    "walk within": Formula(
        lambda p, q, u, m, T: tr.RatingWalk(p, q, m).default_probability(u, T), EQUAL, 1000
    ),
    "open walk": Formula(lambda p, q, u, T: tr.RatingWalk(p, q, None).default_probability(u, T), EQUAL),
    "walk duration": Formula(lambda p, q, u, m: tr.RatingWalk(p, q, m).mean_duration(u), EQUAL),
    "free walk": Formula(lambda p, q, k, T: tr.RatingWalk(p, q, None).free_probability(k, T), EQUAL),
    "walk time": Formula(lambda p, q, z: tr.RatingWalk(p, q, 3).time_to_default(1).pgf(z), EQUAL),
    "matrix power": Formula(lambda p, q, T: three_states(p, q).default_probability("A", T), EQUAL),
    "matrix with upgrades": Formula(
        lambda p, q, T: with_upgrades(p, q).default_probability("A", T), ({"p": "0.1", "q": 0},), 600
    ),
    "matrix time": Formula(lambda p, q: with_upgrades(p, q).time_to_default("A").var()),
    "generator": Formula(lambda p, q: three_states(p, q).logarithm().iloc[0, 1], EQUAL),
    "from generator": Formula(
        lambda p, q, a: tr.MigrationMatrix.from_generator(
            [[-p, p, 0], [0, -q, q], [0, 0, 0]], ["A", "B", "D"]
        ).default_probability("A", a),
        EQUAL,
    ),
    "shift": Formula(lambda a: shifted(a).default_probability("A", 2), ({"a": 0},), 1200),
    "index mean": Formula(lambda theta, b, T: macro(theta, b).index_mean("s", T), ({"theta": 1},)),
    "index variance": Formula(lambda theta, b, T: macro(theta, b).index_variance("s", T), ({"theta": 1},)),
    "lagged index": Formula(lambda b, T: macro("0.6", b, "0.6").index_variance("s", T)),
    "second order": Formula(lambda theta, T: second_order(theta).index_mean("s", T), ({"theta": "0.8"},)),
    "sector pd": Formula(lambda theta, b, level: macro(theta, b).default_rate("s", 2).value_at_risk(level)),
    "mean sector pd": Formula(lambda b: macro("0.6", b).default_rate("s", 2).mean()),
    "panel": Formula(lambda h, v: tr.PanelLogit({"intercept": h}, v).default_probability({})),
    "direct": Formula(lambda q, x: tr.DirectModel({"s": q}, {"s": x}).discard_probability()),
    "terraces": Formula(lambda p, q, r: tr.Terraces.of_pair(p, q, p * r).probability("A", given=["B"])),
}
