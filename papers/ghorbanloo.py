"""F. Ghorbanloo, Modelling and measuring credit portfolio risk with extremal dependence (MSc thesis).

The text at hand ends with the first chapter. Of the later theorems it has only what the introduction says
of them, so those statements are checked on a book of our own choosing. A general statement is checked on
examples: that can refute it, and does not prove it.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import sympy
from scipy import stats

import toricrisk as tr

OUT_OF_SCOPE = {
    "Sections 1.1 and 1.2": "They define risk and its kinds in words.",
    "Definitions 1.4.2 and 1.5.1": "They state nothing to check; Propositions 1.4.3 and 1.5.2 use them.",
    "Section 1.5.2, the Poisson mixture": "The text breaks off within its definition.",
    "Section 1.6 and chapters 2 to 4": "The text at hand has only their titles.",
}

_COPULAS = [(rho, dof) for rho in ("-0.5", "0.3") for dof in (4, math.inf)]
_GRID = np.array([0, 0.01, 0.3, 0.5, 0.9, 1])
_SAMPLES = 40_000


def _book(n: int, dof: float = 4) -> Any:
    """A made-up book of n like loans, whose PD falls as it grows."""
    return tr.CommonShock(
        sizes=n, thresholds="0.5", scale=sympy.sqrt(n), loading="0.25", idiosyncratic_sd=3, dof=dof
    )


def _loans(exposure: list[int], pd: Any, asset_correlation: str, dof: float = 4) -> Any:
    book = tr.Portfolio(exposure=exposure, pd=pd)
    return tr.CommonShock.from_portfolio(book, asset_correlation=asset_correlation, dof=dof)


def _gaps_vanish(ratio: Callable[[Any, float], float]) -> bool:
    gaps = [abs(ratio(_book(n), n / 4) - 1) for n in (400, 4000, 40_000)]
    return gaps[0] > 5 * gaps[1] > 25 * gaps[2] and gaps[2] < 0.002


def _error_is_bounded(name: str) -> bool:
    """The probability falls by eight orders of magnitude, and the relative error stays where it was."""
    errors = [
        getattr(_book(n), name)(n / 4, method="exponential-twist", samples=_SAMPLES, rng=1).relative_error
        for n in (100, 10_000, 1_000_000)
    ]
    return max(errors) < 0.02 and errors[2] < 1.2 * errors[1]


def _plain_sampling_degrades(precision: Any) -> bool:
    errors = [
        _book(n).estimate_sf(n / 4, method="plain", samples=400_000, rng=1).relative_error
        for n in (100, 1000)
    ]
    return errors[1] > 5 * errors[0]


def _only_t_has_extremal_dependence(precision: Any) -> bool:
    table = _book(250).compare_copulas(62.5)
    t, gaussian = table.loc[4], table.loc[math.inf]
    return bool(gaussian["tail_dependence"] == 0 < t["tail_dependence"] and gaussian["sf"] < 1e-20 * t["sf"])


def _t_density() -> tr.Claim:
    t, n, nu = sympy.symbols("t n nu", positive=True)
    rest = (1 + t**2 / nu) ** (-(nu + 1) / 2) / (sympy.sqrt(nu * sympy.pi) * sympy.gamma(nu / 2))
    pd = tr.CommonShock(sizes=1, thresholds=t, loading=0, dof=nu).default_probabilities
    return tr.Claim(
        "Introduction, the density of Student's t",
        sympy.gamma((n + 1) / 2) * rest,
        lambda precision: -pd()[0].diff(t),
        correction=sympy.gamma((nu + 1) / 2) * rest,
        kind="remark",
        rests_on="n in the text and in one factor, and nu in the others",
        reason="Two letters stand for the degrees of freedom.",
    )


def _introduction() -> list[tr.Claim]:
    x, n = sympy.symbols("x n", positive=True)
    return [
        tr.Claim(
            "Abstract, the t copula has extremal dependence and the Gaussian none",
            True,
            _only_t_has_extremal_dependence,
        ),
        _t_density(),
        tr.Claim(
            "Introduction, (1), the gamma function",
            sympy.gamma(n),
            lambda precision: sympy.integrate(x ** (n - 1) * sympy.exp(-x), (x, 0, sympy.oo)),
        ),
        tr.Claim(
            "Introduction, plain Monte Carlo fails as the event gets rare",
            True,
            _plain_sampling_degrades,
            evidence="statistical",
        ),
        tr.Claim(
            "Introduction, result 1: the probability of a large loss has a sharp asymptote",
            True,
            lambda precision: _gaps_vanish(lambda book, x: book.losses().sf(x) / book.asymptotic_sf(x)),
        ),
        tr.Claim(
            "Introduction, result 1: the mean excess has a sharp asymptote",
            True,
            lambda precision: _gaps_vanish(
                lambda book, x: book.losses().mean_excess(x) / book.asymptotic_mean_excess(x)
            ),
        ),
        tr.Claim(
            "Introduction, result 2: twisting estimates the probability with bounded relative error",
            True,
            lambda precision: _error_is_bounded("estimate_sf"),
            evidence="statistical",
        ),
        tr.Claim(
            "Introduction, result 2: twisting estimates the mean excess with bounded relative error",
            True,
            lambda precision: _error_is_bounded("estimate_mean_excess"),
            evidence="statistical",
        ),
    ]


def _is_least_level(precision: Any) -> bool:
    law = _book(250).losses()
    levels = np.array([0.95, 0.99])
    var = law.value_at_risk(levels)
    return bool(np.all(law.sf(var) <= 1 - levels) and np.all(law.sf(var - 1) > 1 - levels))


def _definitions_agree(law: Any) -> bool:
    """Whether E[L given L > VaR] is the mean of VaR over the higher levels."""
    var = law.value_at_risk("0.95")
    return math.isclose(var + law.mean_excess(var), law.expected_shortfall("0.95"), rel_tol=1e-8)


def _risk_measures() -> list[tr.Claim]:
    loan = _loans([100], "0.02", "0.2")
    continuous = tr.Vasicek(pd="0.02", asset_correlation="0.2")

    def from_alpha(precision: Any) -> bool:
        law, (nodes, weights) = continuous.losses(), np.polynomial.legendre.leggauss(40)
        t = (nodes + 1) / 2  # u = 1 - (1 - alpha) t^4 smooths the end at 1
        mean = np.sum(weights * 2 * t**3 * law.value_at_risk([1 - Fraction(part**4) / 20 for part in t]))
        return math.isclose(mean, law.expected_shortfall("0.95"), rel_tol=1e-6)

    return [
        tr.Claim("Section 1.3.1, VaR is the least x with P(L > x) <= 1 - alpha", True, _is_least_level),
        tr.Claim(
            "Section 1.3.2, the two forms of expected shortfall agree",
            True,
            lambda precision: _definitions_agree(loan.losses()),
            correction=False,
            kind="remark",
            rests_on="the two forms are set equal, for any loss",
            reason="They agree for a continuous law, as is usually assumed. One loan of 100 with a PD of 2% "
            "gives 100 and 40 at 95%.",
        ),
        tr.Claim(
            "Section 1.3.2, the two forms agree on a continuous law",
            True,
            lambda precision: _definitions_agree(continuous.losses()),
        ),
        tr.Claim(
            "Section 1.3.2, the lower limit of the integral",
            sympy.Symbol("u"),
            lambda precision: sympy.Symbol("alpha") if from_alpha(precision) else None,
            correction=sympy.Symbol("alpha"),
            kind="doubtful text",
            rests_on="the lower limit u",
            reason="u is the variable of integration. From alpha, the integral gives the expected shortfall.",
        ),
        tr.Claim(
            "Abstract, expected shortfall as the mean excess over a large loss",
            computed=lambda precision: loan.losses(precision=precision).mean_excess(60),
            reason="The same name for another figure than Section 1.3.2's: E[L - x given L > x], not "
            "E[L given L > x]. This is its value for that loan of 100 at x = 60.",
        ),
    ]


@cache
def _tables() -> np.ndarray:
    """Each of the copulas on the grid."""
    return np.array(
        [tr.Copula(asset_correlation=rho, dof=dof).cdf(_GRID[:, None], _GRID) for rho, dof in _COPULAS]
    )


def _sklar(precision: Any) -> bool:
    """SciPy's bivariate t law, which knows no copula, is C at its margins."""
    x, shape = [-1.0, 0.4], [[1, 0.3], [0.3, 1]]
    joint = stats.multivariate_t(shape=shape, df=4).cdf(x, maxpts=200_000, random_state=1)
    return bool(abs(tr.Copula(asset_correlation="0.3", dof=4).cdf(*stats.t.cdf(x, 4)) - joint) < 1e-5)


def _two_copulas_one_discrete_law(precision: Any) -> bool:
    """With PDs of a half, the Gaussian and the t copula give one law of the two indicators."""
    laws = [_loans([1, 2], "0.5", "0.3", dof).losses().pmf(range(4)) for dof in (4, math.inf)]
    return bool(np.allclose(laws[0], laws[1], rtol=1e-9) and not np.allclose(_tables()[2], _tables()[3]))


def _invariance(precision: Any) -> bool:
    """The ranks of increasing functions of a bivariate t vector follow the t copula."""
    latent = stats.multivariate_t(shape=[[1, 0.3], [0.3, 1]], df=4).rvs(_SAMPLES, random_state=1)
    u, v = (stats.rankdata(values) / _SAMPLES for values in (np.arctan(latent[:, 0]), latent[:, 1] ** 3))
    shares = [[np.mean((u <= a) & (v <= b)) for b in _GRID] for a in _GRID]
    return bool(np.all(np.abs(shares - _tables()[2]) <= 4 * np.sqrt(_tables()[2] / _SAMPLES) + 1e-12))


def _frechet(precision: Any) -> bool:
    """In two dimensions on the grid, and in three, where C is the probability that all default."""
    lower, upper = np.maximum(np.add.outer(_GRID, _GRID) - 1, 0), np.minimum.outer(_GRID, _GRID)
    inside = np.all((lower - 1e-15 <= _tables()) & (_tables() <= upper))
    points = [(0.9, 0.95, 0.99), (0.01, 0.5, 0.9)]
    return bool(inside) and all(
        sum(u) - 2 <= _loans([1] * 3, u, "0.3").defaults().pmf(3) <= min(u) for u in points
    )


def _copulas() -> list[tr.Claim]:
    checks: dict[str, Callable[[Any], bool]] = {
        "Section 1.4, property 1: C increases in each argument": lambda precision: all(
            np.all(np.diff(_tables(), axis=axis) >= 0) for axis in (1, 2)
        ),
        "Section 1.4, property 2: the margins are uniform": lambda precision: np.allclose(
            tr.Copula(asset_correlation="0.3", dof=4).cdf(_GRID, 1 - Fraction(1, 10**12)), _GRID, 0, 2e-12
        ),
        "Section 1.4, (1), the rectangle inequality": lambda precision: bool(
            np.all(np.diff(np.diff(_tables(), axis=1), axis=2) >= 0)
        ),
        "Theorem 1.4.1, (2), Sklar's theorem": _sklar,
        "Theorem 1.4.1, discrete margins leave the copula open": _two_copulas_one_discrete_law,
        "Proposition 1.4.3, increasing functions keep the copula": _invariance,
        "Theorem 1.4.4, (3), the Frechet bounds": _frechet,
    }
    return [
        tr.Claim(name, True, check, evidence="statistical" if check is _invariance else None)
        for name, check in checks.items()
    ]


def _equivalent_models(precision: Any) -> bool:
    """Two latent vectors of different scales, with one copula and one PD, give one law."""
    first = _book(20)
    second = _loans([1] * 20, first.default_probabilities(precision=30)[0], "1/136")
    return np.allclose(first.defaults().pmf(range(21)), second.defaults().pmf(range(21)), rtol=1e-9, atol=0)


def _rating_states(precision: Any) -> bool:
    """Cut-off levels give two borrowers' rating states the copula's rectangles as their joint law."""
    cuts = [0, 0.01, 0.3, 0.9, 1]
    latent = stats.multivariate_t(shape=[[1, 0.3], [0.3, 1]], df=4).rvs(_SAMPLES, random_state=2)
    states = np.searchsorted(stats.t.ppf(cuts[1:-1], 4), latent)
    joint = np.diff(np.diff(tr.Copula(asset_correlation="0.3", dof=4).cdf(np.c_[cuts], cuts)), axis=0)
    return all(
        abs(np.mean((states == pair).all(axis=1)) - joint[pair]) < 4 * math.sqrt(joint[pair] / _SAMPLES)
        for pair in itertools.product(range(4), repeat=2)
    )


def _is_a_bernoulli_mixture(precision: Any) -> bool:
    """Latent variables drawn one by one give the law that mixing binomials over (Z, W) gives."""
    generator = np.random.default_rng(1)
    normal = 0.5 * generator.standard_normal((_SAMPLES, 1)) + 0.75**0.5 * generator.standard_normal(
        (_SAMPLES, 5)
    )
    latent = normal / np.sqrt(generator.chisquare(4, (_SAMPLES, 1)) / 4)
    counts = np.bincount((latent > 1).sum(axis=1), minlength=6)
    law = tr.CommonShock(sizes=5, thresholds=1, loading="0.5", dof=4).defaults()
    return bool(stats.chisquare(counts, _SAMPLES * law.pmf(range(6))).pvalue > 0.001)


def claims() -> list[tr.Claim]:
    """Return the claims of the abstract, the introduction and the first chapter."""
    return [
        *_introduction(),
        *_risk_measures(),
        *_copulas(),
        tr.Claim(
            "Section 1.5.1, cut-off levels give the rating states",
            True,
            _rating_states,
            evidence="statistical",
        ),
        tr.Claim(
            "Proposition 1.5.2, equal margins and one copula give equivalent models", True, _equivalent_models
        ),
        tr.Claim(
            "Proposition 1.5.2, the margins alone do not",
            computed=lambda precision: _book(250).with_dof(math.inf).losses(precision=precision).sf("62.5"),
            reason="P(L > 62.5) for 250 loans under the Gaussian copula; with 4 degrees of freedom it is 0.0081.",
        ),
        tr.Claim(
            "Section 1.5.2, the latent-variable model is a Bernoulli mixture",
            True,
            _is_a_bernoulli_mixture,
            evidence="statistical",
        ),
    ]
