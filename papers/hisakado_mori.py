"""Japanese notes on Hisakado and Mori, "Merton model and Poisson process with log normal intensity function".

The notes are a reader's, and end after section 2; the equation numbers are theirs. We have not seen the
paper, so nothing here is an erratum of its authors.
"""

from typing import Any

import numpy as np
import sympy
from sympy import Rational, exp, log, oo, pi, sqrt

import toricrisk as tr

OUT_OF_SCOPE = {
    "Figure 1": "A diagram of which variable drives which; it has no numbers.",
    "Section 1, long memory in real default data": "The data and the fit are in section 4, which the notes lack.",
    "Sections 3 to 5": "The notes end before them.",
}

p, rho, alpha, beta, theta, gamma, delta, lam, N = sympy.symbols(
    "p rho alpha beta theta gamma delta lambda N", positive=True
)
median = sympy.Symbol("lambda_0", positive=True)
y = sympy.Symbol("y", real=True)
i = sympy.Symbol("i", integer=True, positive=True)

SLOPE = beta * sqrt(rho) / sqrt(1 - rho)
POWER = 1 / sqrt(1 - rho)

# The notes print no parameters, so statements that need numbers are checked at these.
MERTON = tr.Merton(pd="0.01", asset_correlation="0.2")
LIMIT = tr.PoissonLognormal(median=3, alpha="1.4")


def _normal_cdf(x: sympy.Expr) -> sympy.Expr:
    return sympy.erfc(-x / sqrt(2)) / 2


def _normal_density(x: sympy.Expr) -> sympy.Expr:
    return exp(-(x**2) / 2) / sqrt(2 * pi)


def _threshold(pd: Any) -> sympy.Expr:
    return tr.Merton.thresholds([1 - pd, pd], precision="exact").iloc[1]


def _integral(function: sympy.Expr, variable: sympy.Symbol, low: Any, high: Any) -> sympy.Expr:
    return sympy.Integral(function, (variable, low, high)).evalf(20)


def _agree(first: Any, second: Any, tolerance: float = 1e-12) -> bool:
    return bool(abs(first / second - 1) < tolerance)


def _pair_defaults_as_modelled(precision: Any) -> bool:
    """Draw two assets with the correlation rho and no factor, and count how often both default."""
    pair = tr.Merton(asset_correlation=[[1, "0.2"], ["0.2", 1]])
    both = pair.simulate_losses(tr.Portfolio([1, 1], pd="0.01"), samples=1_000_000, rng=1).sf(1)
    return bool(abs(both.value - MERTON.joint_pd()) < 4 * both.standard_error)


def _merton_claims() -> list[tr.Claim]:
    merton, cut = tr.Merton(p, rho), _threshold(p)

    def mixture(shift: sympy.Expr) -> sympy.Expr:
        G = _normal_cdf((cut - shift) / sqrt(1 - rho))
        return sympy.binomial(N, i) * G**i * (1 - G) ** (N - i) * _normal_density(y)

    def integrand(precision: Any) -> sympy.Expr:
        return merton.binomial_mixture(N, i).replace(
            lambda part: isinstance(part, sympy.Integral), lambda part: part.function
        )

    return [
        tr.Claim(
            "(1), the factor's correlation matrix",
            computed=lambda precision: sympy.ImmutableMatrix(tr.ExponentialMemory(theta).matrix(3)),
            reason="The text refers to this matrix, which is missing. Its entry (s, t) is d at the lag |s - t|.",
        ),
        tr.Claim(
            "Exponential decay", theta**i, lambda precision: tr.ExponentialMemory(theta).autocorrelation(i)
        ),
        tr.Claim(
            "Power decay",
            1 / (i + 1) ** -gamma,
            lambda precision: tr.PowerMemory(gamma).autocorrelation(i),
            correction=(i + 1) ** -gamma,
            kind="doubtful text",
            rests_on="1 / (i + 1) to the power -gamma",
            reason="Those correlations exceed 1. Equation (16) has the right form.",
        ),
        tr.Claim(
            "(2) and (3), assets with the correlation rho",
            True,
            _pair_defaults_as_modelled,
            evidence="statistical",
        ),
        tr.Claim(
            "(4), the conditional PD",
            _normal_cdf((cut - sqrt(rho) * y) / sqrt(1 - rho)),
            lambda precision: merton.conditional_pd(y),
        ),
        tr.Claim(
            "After (4), the mean PD is Phi(Y)",
            True,
            lambda precision: _agree(MERTON.binomial_mixture(1, 1).evalf(20), Rational(1, 100)),
        ),
        tr.Claim(
            "(5), the integrand",
            mixture(sqrt(rho * y)),
            integrand,
            correction=mixture(sqrt(rho) * y),
            kind="doubtful text",
            rests_on="the root over rho_A y",
            reason="The root covers rho alone, as in (4).",
        ),
    ]


def _best_beta(precision: Any) -> float:
    from scipy.optimize import minimize_scalar

    return float(minimize_scalar(lambda slope: MERTON.logistic(slope).link_error(), bounds=(1, 3)).x)


def _logistic_claims() -> list[tr.Claim]:
    logistic = tr.Merton(p, rho).logistic(beta)
    steps = logistic.derivation()
    return [
        tr.Claim(
            "(6), the beta with the least largest error",
            computed=_best_beta,
            kind="remark",
            rests_on="beta is about 1.3",
            reason="That is the notes' choice. With it the link is off by up to 0.059; with 1.702, by 0.0095.",
        ),
        tr.Claim(
            "(7), the logistic conditional PD",
            1 / (1 + ((1 - p) / p) ** POWER * exp(SLOPE * y)),
            lambda precision: logistic.conditional_pd(y),
        ),
        tr.Claim(
            "(8), the threshold",
            log(p / (1 - p)),
            lambda precision: steps["threshold"],
            correction=log(p / (1 - p)) / beta,
            kind="doubtful text",
            rests_on="the threshold log(p' / (1 - p'))",
            reason="Inverting (6) divides by beta, and (7) follows only with that.",
        ),
    ]


def _probit_has_the_limit(precision: Any) -> bool:
    """Hold lambda_0 at 3 as (10) says, and see whether (5) comes any nearer to (13) as N grows."""
    power = sqrt(Rational(4, 5))
    empty = [
        tr.Merton((Rational(3, n) ** power).evalf(30), "0.2").binomial_mixture(n, 0).evalf(10)
        for n in (10**3, 10**12)
    ]
    limit = MERTON.logistic().poisson_lognormal(3 / Rational(1, 100) ** (1 / power)).defaults().pmf(0)
    return bool(abs(empty[1] - limit) < abs(empty[0] - limit) / 2)


def _limit_claims() -> list[tr.Claim]:
    limit, steps = tr.PoissonLognormal(median, alpha), tr.PoissonLognormal.derivation()
    logistic = tr.Merton(p, rho).logistic(beta)
    subscripted = SLOPE.subs(beta, sympy.Symbol("beta_y", positive=True))
    mean = median * exp(alpha**2 / 2)
    poisson = lam**2 * exp(-lam) / 2

    def intensity(precision: Any) -> sympy.Expr:
        return steps["intensity"].subs(alpha, logistic.alpha)

    def with_exponent(x: sympy.Expr) -> sympy.Matrix:
        return sympy.Matrix([p**POWER * exp(-x), median * exp(-x), median * exp(x)])

    def matches_two_defaults(value: sympy.Expr) -> bool:
        return _agree(value, LIMIT.defaults().pmf(2), 1e-9)

    def over_the_factor(low: Any, high: Any) -> sympy.Expr:
        # The integrand is far below the working precision outside (-12, 12).
        ends = [max(-12, min(end, 12)) for end in (low, high)]
        return _integral(poisson.subs(lam, 3 * exp(7 * y / 5)) * _normal_density(y), y, *ends)

    return [
        tr.Claim(
            "Before (10), lambda_0", N * p**POWER, lambda precision: logistic.poisson_lognormal(N).median
        ),
        tr.Claim(
            "(9), (10) and (12), small PDs and the intensity",
            with_exponent(subscripted),
            lambda precision: [
                logistic.derivation()["small PD"],
                intensity(precision).subs(y, -y),
                intensity(precision),
            ],
            correction=with_exponent(SLOPE * y),
            kind="doubtful text",
            rests_on="y as a subscript of beta",
            reason="By (7) it is a factor.",
        ),
        tr.Claim(
            "(11), the mean intensity in rho and beta",
            median * exp(-rho * beta**2 / (2 * (1 - rho))),
            lambda precision: steps["mean"].subs(alpha, logistic.alpha),
            correction=median * exp(rho * beta**2 / (2 * (1 - rho))),
            kind="doubtful text",
            rests_on="a minus sign in the exponent",
            reason="The Gaussian integral gives a plus sign, as does the equation's own last term.",
        ),
        tr.Claim("(11), the mean intensity in alpha", mean, lambda precision: steps["mean"]),
        tr.Claim("After (11), alpha", SLOPE, lambda precision: logistic.derivation()["alpha"]),
        tr.Claim(
            "(12), the intensity in alpha", median * exp(alpha * y), lambda precision: steps["intensity"]
        ),
        tr.Claim(
            "(13), y runs from minus infinity to minus infinity",
            True,
            lambda precision: matches_two_defaults(over_the_factor(-oo, -oo)),
            correction=False,
            kind="doubtful text",
            rests_on="minus infinity as both limits",
            reason="That integral is 0. The factor runs over the whole line.",
        ),
        tr.Claim(
            "(13), with y over the whole line",
            True,
            lambda precision: matches_two_defaults(over_the_factor(-oo, oo)),
        ),
        tr.Claim(
            "(13), the lowest intensity",
            -oo,
            lambda precision: sympy.limit(steps["intensity"], y, -oo),
            correction=0,
            kind="remark",
            rests_on="the intensity is integrated from minus infinity",
            reason="It is positive, so its density is 0 below that.",
        ),
        tr.Claim(
            "(13) is the limit of (5)",
            True,
            _probit_has_the_limit,
            correction=False,
            kind="remark",
            rests_on="(5) is said to tend to (13)",
            reason="It does so under the logistic approximation (6). At a fixed correlation the probit model "
            "itself has no such limit.",
        ),
        tr.Claim(
            "(13) is the limit of the logistic model (7)",
            True,
            lambda precision: _agree(LIMIT.distance(1000), 100 * LIMIT.distance(100_000), 0.01),
        ),
        tr.Claim(
            "(14), the lognormal density",
            exp(-((log(lam) - log(median)) ** 2) / (2 * alpha**2)) / (sqrt(2 * pi) * alpha * lam),
            lambda precision: limit.intensity().pdf(lam),
        ),
        tr.Claim("After (14), the mean", mean, lambda precision: limit.intensity().mean()),
        tr.Claim(
            "After (14), the variance", mean**2 * (exp(alpha**2) - 1), lambda precision: steps["variance"]
        ),
        tr.Claim("No correlation, the mean", median, lambda precision: sympy.limit(steps["mean"], alpha, 0)),
        tr.Claim(
            "No correlation, the variance", 0, lambda precision: sympy.limit(steps["variance"], alpha, 0)
        ),
        tr.Claim(
            "Large alpha, the density is proportional to 1 / lambda",
            1 / lam,
            lambda precision: sympy.limit(steps["density"] / steps["density"].subs(lam, 1), alpha, oo),
        ),
        tr.Claim("Large alpha, the mean", oo, lambda precision: sympy.limit(steps["mean"], alpha, oo)),
        tr.Claim(
            "Large alpha, the variance", oo, lambda precision: sympy.limit(steps["variance"], alpha, oo)
        ),
    ]


def _impact(memory: Any, horizon: Any = None, shock: Any = delta) -> sympy.Expr:
    return tr.PoissonLognormal(median, alpha).over_time(memory).impact(shock, horizon)


def _growth(exponent: Any, scale: Any, horizon: int) -> sympy.Expr:
    return (_impact(tr.PowerMemory(exponent), horizon) / (alpha * delta * scale)).evalf(20)


def _time_claims() -> list[tr.Claim]:
    short, long = tr.ExponentialMemory(theta), tr.PowerMemory(gamma)
    total = alpha * delta / (1 - theta)
    now, later = sympy.symbols("y_t y_t1", real=True)

    def exponent(memory: Any) -> float:
        return LIMIT.over_time(memory).scaling_exponent(10**12)

    return [
        tr.Claim("(15), the total", total, lambda precision: _impact(short)),
        tr.Claim(
            "(15) and (16), the left side with no shock",
            sympy.Matrix([1, 1]),
            lambda precision: [_impact(memory, shock=0) for memory in (short, long)],
            correction=sympy.Matrix([0, 0]),
            kind="remark",
            rests_on="a ratio of mean intensities on the left",
            reason="The right side is a sum of log ratios, which is 0 without a shock. We take that as the impact.",
        ),
        tr.Claim(
            "(15) and (16), the second ratio",
            sympy.Matrix([exp(alpha * (delta * decay + now - later)) for decay in (theta, 2**-gamma)]),
            lambda precision: [exp(_impact(memory, 2) - _impact(memory, 1)) for memory in (short, long)],
            correction=sympy.Matrix([exp(alpha * delta * decay) for decay in (theta, 2**-gamma)]),
            kind="doubtful text",
            rests_on="y_t in every numerator",
            reason="The shocked path has y at the later period there. The expectation is the same.",
        ),
        tr.Claim(
            "(15), the sum from t + 1",
            total,
            lambda precision: _impact(short) - _impact(short, 1),
            correction=theta * total,
            kind="remark",
            rests_on="the sum is said to start at t + 1",
            reason="The total includes period t.",
        ),
        tr.Claim(
            "(15), finite at theta = 1",
            True,
            lambda precision: sympy.limit(_impact(short), theta, 1, "-") != oo,
            correction=False,
            kind="remark",
            rests_on="theta is at most 1",
            reason="At theta = 1 the sum diverges. The notes first define theta as below 1.",
        ),
        tr.Claim(
            "(17), the bound for gamma above 1",
            True,
            lambda precision: all(
                tr.PowerMemory(g).impact() < 1 + 1 / (g - 1) for g in (1.001, 1.1, 1.5, 2, 3, 10)
            ),
        ),
        tr.Claim(
            "(18), growth like ln T",
            True,
            lambda precision: _agree(_growth(1, log(10**900), 10**900), 1, 1e-3),
        ),
        tr.Claim(
            "(19), holds at gamma = 1",
            True,
            lambda precision: _agree(_growth(1, 1, 10**12), _growth(1, 1, 10**6), 0.1),
            correction=False,
            kind="doubtful text",
            rests_on="gamma = 1 before both (18) and (19)",
            reason="T to the power 0 is constant, while the sum grows. The case is gamma below 1.",
        ),
        tr.Claim(
            "(19), the sum over alpha delta T^(1 - gamma), at gamma = 1/2",
            computed=lambda precision: _growth("1/2", 10**6, 10**12),
            kind="remark",
            rests_on="growth like alpha delta T^(1 - gamma)",
            reason="That is the order of growth. The constant is 1 / (1 - gamma).",
        ),
        tr.Claim(
            "After (19), the impact is finite just when gamma exceeds 1",
            True,
            lambda precision: [np.isfinite(tr.PowerMemory(g).impact()) for g in (0.5, 1, 1.001)] == [0, 0, 1],
        ),
        tr.Claim(
            "Section 1, a PD estimate converges slowly if gamma is below 1",
            True,
            lambda precision: _agree(exponent(tr.PowerMemory("0.6")), 1.4, 1e-3),
        ),
        tr.Claim(
            "Section 1, it converges as usual if gamma is above 1",
            True,
            lambda precision: _agree(exponent(tr.PowerMemory("1.5")), 1, 1e-3),
        ),
        tr.Claim(
            "Section 1, a large pool follows Vasicek's law",
            True,
            lambda precision: MERTON.vasicek().distance(10_000) < MERTON.vasicek().distance(100) / 20,
        ),
        tr.Claim(
            "Abstract, the distance of the beta-binomial from Merton's law, for 100 obligors",
            computed=lambda precision: MERTON.distance(MERTON.beta_binomial(), 100),
        ),
    ]


def claims() -> list[tr.Claim]:
    """Return every formula and statement of the notes."""
    return [*_merton_claims(), *_logistic_claims(), *_limit_claims(), *_time_claims()]
