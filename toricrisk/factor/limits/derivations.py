"""The limits of Merton's model, worked out by SymPy from the model's definition.

Each step's result comes from `limit`, `solve`, `diff` or `integrate` applied to earlier steps. The tests
compare them with the formulas that the models evaluate.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import sympy
from sympy import exp, log, oo, sqrt

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.erfc import erfc
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.quadrature import CheckedIntegral, normal_density

N, p, rho, x, q, alpha, beta, lam = sympy.symbols("N p rho x q alpha beta lambda", positive=True)
median = sympy.Symbol("lambda_0", positive=True)
y, s, z = sympy.symbols("y s z", real=True)
Phi = EXACT.normal_cdf


class Derivation(Mapping[str, sympy.Expr]):
    """Steps in order: a mapping from each step's name to its result, which shows with the reasons.

    Attributes
    ----------
    symbols : dict
        The symbols of the results, by name.
    """

    def __init__(self) -> None:
        self._steps: dict[str, tuple[str, sympy.Expr]] = {}

    def _add(self, name: str, reason: str, result: sympy.Expr) -> sympy.Expr:
        self._steps[name] = reason, result
        return result

    @property
    def symbols(self) -> dict[str, sympy.Symbol]:
        return {symbol.name: symbol for result in self.values() for symbol in result.free_symbols}

    def __getitem__(self, name: str) -> sympy.Expr:
        return self._steps[name][1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {reason}\n    {result}" for name, (reason, result) in self._steps.items())

    def _repr_markdown_(self) -> str:
        steps = self._steps.items()
        return "\n\n".join(
            f"**{name}.** {reason}\n$${sympy.latex(result)}$$" for name, (reason, result) in steps
        )


def _only(solutions: list[sympy.Expr]) -> sympy.Expr:
    (solution,) = solutions
    return solution


def _score(cut: sympy.Expr) -> sympy.Expr:
    """Solve the default boundary, equations (2) and (3), for the obligor's own noise."""
    noise = sympy.Dummy(real=True)
    return _only(sympy.solve(sqrt(rho) * y + sqrt(1 - rho) * noise - cut, noise, check=False, simplify=False))


@cache
def derive_vasicek() -> Derivation:
    """Derive the law of the default rate of infinitely many obligors."""
    steps, g, u = Derivation(), sympy.Symbol("G", positive=True), sympy.Dummy(real=True)
    score = _score(NormalQuantile(p))
    pd = steps._add(
        "conditional PD", "G(y) is the chance that the obligor's own noise is low enough.", Phi(score)
    )
    cumulants = N * log(1 - g + g * exp(s / N))
    steps._add(
        "limit",
        "Given y, ln E[exp(s K/N)] tends to that of a constant, so the default rate K/N tends to G(y).",
        sympy.limit(cumulants, N, oo),
    )
    factor = _only(sympy.solve(score - NormalQuantile(x), y, check=False, simplify=False))
    steps._add("factor", "G falls as y rises, and equals x at this factor.", factor)
    beyond = sympy.integrate(normal_density(EXACT, y), (y, u, oo)).rewrite(sympy.erfc).expand()
    beyond = beyond.replace(sympy.erfc, erfc)
    cdf = steps._add("cdf", "So the rate is at most x when the factor is above it.", beyond.subs(u, factor))
    density = steps._add("density", "Differentiate in x.", sympy.powsimp(cdf.diff(x)))
    steps._add(
        "value at risk",
        "The rate's quantile at q is G at the factor's at 1 - q.",
        pd.subs(y, -NormalQuantile(q)),
    )
    tail = CheckedIntegral(pd * normal_density(EXACT, y), (y, -oo, -NormalQuantile(q))) / (1 - q)
    steps._add("expected shortfall", "Average G over the factors below that one.", tail)
    noise = steps._add(
        "conditional variance",
        "The second cumulant of K/N, where G = x.",
        sympy.factor(cumulants.diff(s, 2).subs(s, 0)).subs(g, x),
    )
    shift = -(noise * sympy.expand_log(log(density), force=True).diff(x) + noise.diff(x)) / 2
    steps._add(
        "granularity adjustment",
        "Noise of variance v(x) moves the value at risk x of a density f by -(f v)' / (2 f), to first order.",
        shift,
    )
    return steps


@cache
def derive_adjustments() -> Derivation:
    """Derive what the noise about a book's conditional mean adds to its risk measures, to second order."""
    steps, mean, noise = Derivation(), sympy.Function("l")(y), sympy.Function("v")(y)
    e, a, b = sympy.symbols("e a b", positive=True)
    score = _score(NormalQuantile(p)).subs(sqrt(rho), a).subs(rho, a**2)
    part = steps._add(
        "limit",
        "A loss e with the loading a on the effective factor y adds this to the conditional mean l(y), which is all "
        "that is left of an infinitely fine book with one factor. The value at risk is l at the factor's quantile.",
        e * Phi(score),
    )
    steps._add("slope", "Its part of l'(y).", part.diff(y))
    steps._add("curvature", "Its part of l''(y).", part.diff(y, 2))
    assets = sympy.Matrix([[1, rho], [rho, 1]]) - sympy.Matrix([a, b]) * sympy.Matrix([a, b]).T
    steps._add(
        "conditional correlation",
        "Given y, two assets with the correlation rho and the loadings a and b keep this correlation. The "
        "covariances of their defaults add up to the multi-factor part of the conditional variance v(y), and what "
        "each obligor's own variance has beyond that is the granularity part.",
        assets[0, 1] / sqrt(assets[0, 0]) / sqrt(assets[1, 1]),
    )
    density = steps._add(
        "density",
        "l falls as y rises, so at l(y) it has this density f.",
        -normal_density(EXACT, y) / mean.diff(y),
    )
    flow = steps._add(
        "tail",
        "Noise of mean 0 and variance v adds -(f v)' / 2 to P(L > x), to second order; d/dx is d/dy over l'.",
        -(density * noise).diff(y) / mean.diff(y) / 2,
    )
    steps._add(
        "value at risk", "That moves the value at risk by its ratio to f.", sympy.expand(flow / density)
    )
    steps._add(
        "expected shortfall",
        "Integrate the addition to the tail over the larger losses, and divide by the tail's probability.",
        density * noise / (2 * (1 - q)),
    )
    return steps


@cache
def derive_logistic() -> Derivation:
    """Derive the conditional PD under the logistic link."""
    steps, odds = Derivation(), sympy.Dummy(positive=True)
    link = steps._add("link", "The logistic function that stands in for Phi(s).", 1 / (1 + exp(-beta * s)))
    slope = _only(sympy.solve((link - Phi(s)).diff(s).subs(s, 0), beta))
    steps._add("tangent beta", "The two have one slope at 0 for this beta.", slope)
    cut = _only(sympy.solve(link - 1 / (1 + 1 / odds), s)).subs(odds, p / (1 - p))
    steps._add("threshold", "Solve link = p for the default threshold.", cut)
    pd = steps._add(
        "conditional PD", "Put the threshold and the factor into the link.", link.subs(s, _score(cut))
    )
    logit = sympy.expand_mul(beta * _score(cut))
    steps._add("alpha", "The logit of G is linear in y, and falls at this rate.", -logit.diff(y))
    leading = exp(logit.subs(log(p / (1 - p)), log(p)))
    steps._add("small PD", "As p tends to 0, G tends to its odds, and the odds of p to p.", leading)
    # The power of p is any positive number.
    power = sympy.Dummy(positive=True)
    ratio = sympy.simplify((pd / leading).subs(1 - rho, 1 / power**2))
    steps._add(
        "ratio", "The ratio of G to that form tends to", sympy.limit(ratio.subs(p, 1 / (1 + odds)), odds, oo)
    )
    return steps


@cache
def derive_poisson_lognormal() -> Derivation:
    """Derive the Poisson-lognormal limit of the logistic model, and its absence from the probit model."""
    steps, logistic, b = Derivation(), derive_logistic(), sympy.Symbol("b", positive=True)
    small = logistic["small PD"]
    odds = (
        median
        / N
        * sympy.simplify(small.subs(y, -y) / small.subs(y, 0)).subs(beta, beta * alpha / logistic["alpha"])
    )
    pd = steps._add(
        "conditional PD",
        "In the logistic model, change the sign of y and hold N times the median odds at lambda_0.",
        odds / (1 + odds),
    )
    intensity = steps._add("intensity", "The expected count N G(y) tends to", sympy.limit(N * pd, N, oo))
    steps._add(
        "generating function",
        "Given y, E[z^K] = (1 - G + G z)^N tends to that of a Poisson count.",
        exp(sympy.factor(sympy.limit(N * log(1 - pd + pd * z), N, oo))),
    )
    factor = _only(sympy.solve(intensity - lam, y))
    density = normal_density(EXACT, factor) * factor.diff(lam)
    steps._add("density", "Change the variable from y to the intensity, which is lognormal.", density)
    first, second = (
        sympy.simplify(sympy.integrate(intensity**order * normal_density(EXACT, y), (y, -oo, oo)))
        for order in (1, 2)
    )
    steps._add("mean", "Integrate over y for the mean of the intensity, and of the count.", first)
    steps._add(
        "variance", "The intensity's variance; the count's adds the mean.", sympy.factor(second - first**2)
    )

    # In the probit model the median PD is Phi(-x) = lambda_0 / N, so x grows with N.
    def probit_intensity(shift: sympy.Expr) -> sympy.Expr:
        """Return the limit of N G = lambda_0 Phi(shift - x) / Phi(-x), by l'Hopital's rule."""
        return sympy.limit(median * sympy.simplify(Phi(shift - x).diff(x) / Phi(-x).diff(x)), x, oo)

    steps._add(
        "probit, bad years",
        "With the probit link and a fixed correlation, N G tends to this in every year worse than the median.",
        probit_intensity(b),
    )
    steps._add(
        "probit, good years",
        "In every better year it tends to this. So half the mass goes to no defaults, and half escapes.",
        probit_intensity(-b),
    )
    steps._add(
        "probit, shrinking correlation",
        "The limit returns if sqrt(rho / (1 - rho)) = alpha / x, where x is near sqrt(2 ln N).",
        probit_intensity(alpha * y / x),
    )
    return steps
