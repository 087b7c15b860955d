"""A proved rule for means over the t-copula's shock W.

Turn W and the normal factors together by an angle a in the complex plane, and let sigma^2 = cos 2a. Along that
ray |Phi(x exp(ia))| <= Phi(sigma x) / sigma, and the densities behave alike. So the integral of the modulus is
at most the mean itself over sigma^N, where N counts the obligors, the factors and the degrees of freedom.
The trapezoid rule in ln W then has one relative error for every probability, whatever the PDs.

Near W = 0 that rule has endless nodes, over which the integrand hardly moves. A polynomial stands in there.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb

from toricrisk.arithmetic import Balls, Scalar
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.trapezoid import (
    MAX_NODES,
    Rule,
    geometric_tail,
    proved_bits,
    strip_rule,
    trapezoid,
)
from toricrisk.factor.student import log_shock_constant

_MOST_POINTS = 24
_LEBESGUE = 4  # bounds the Lagrange polynomials of that many Chebyshev points


def shock_rule(dimension: float, bits: float, shifts: float = 0) -> Rule:
    """Return the rule in ln W for this N.

    If scores have parts that do not turn, `shifts` is the sum of their squares. The error is then relative to
    a bound on the function, and not to its mean.
    """

    def growth(a: arb) -> arb:
        squeeze = (2 * a).cos()
        return (a.sin() ** 2 / squeeze * shifts - squeeze.log() * dimension) * (0.5 + 2.0**-30)

    return strip_rule(growth, math.pi / 4, bits)


def shock_mean(
    K: Balls,
    weighted_sum: Callable[[np.ndarray, np.ndarray], Any],
    rule: Rule,
    dof: arb,
    curvature: float,
    *,
    bound: Scalar = 1,
    signed: bool = False,
    max_nodes: float = MAX_NODES,
) -> Any:
    """Enclose E[g(W)]. ``weighted_sum(w, weights)`` is ``weights @ g(w)``; some weights are negative.

    For all complex w, |g(w)| must be at most ``bound * (1 + |w|) * exp(curvature * Im(w)^2 / 2)``. If g is
    `signed`, the rule's error is relative to `bound`.
    """
    step, constant = arb(rule.step), log_shock_constant(K, dof)
    points = min(_MOST_POINTS, 4 + proved_bits(K) // 8)
    radius = arb(math.sqrt(points / (curvature + 1)))

    def density(t: Any) -> Any:
        return K.exp(t * dof - K.exp(2 * t) * (dof / 2) + constant)

    def tail(t: arb, side: int) -> Scalar:
        last, following = density(t), density(t + side * step)
        if side > 0:
            return bound * (2 * step * geometric_tail(last * t.exp(), following * (t + step).exp()))
        # The remainder of the interpolation, with Cauchy's bound on the derivative.
        size = (2 + radius) * (radius * radius * curvature * (0.5 + 2.0**-30)).exp()
        return bound * (
            2 * size * (t.exp() / (4 * radius)) ** points * step * geometric_tail(last, following)
        )

    def closure(end: arb) -> Any:
        angles = K.array(range(1, 2 * points, 2)) * (K.pi / (2 * points))
        nodes, slopes = K.cos(angles), K.sin(angles) * K.array((-1) ** k for k in range(points))
        weights, t, mass = K.zeros(points), end - step, density(end - step)
        enough = mass * arb(2) ** -K.bits
        while not (rest := geometric_tail(density(t + step), mass)) < enough:
            shares = slopes / (-nodes + (2 * (t - end).exp() - 1))  # the barycentric formula
            weights, t = weights + shares * (mass / shares.sum()), t - step
            mass = density(t)
        weights = np.array([widened(weight, _LEBESGUE * rest) for weight in weights])
        return weighted_sum((nodes + 1) * (end.exp() / 2), weights) * step

    start = min(max(float(radius.log()) - 1, -6 / math.sqrt(float(dof))), -rule.step)
    return trapezoid(
        K,
        lambda t: weighted_sum(K.exp(t), density(t)),
        rule,
        (start, rule.step),
        tail,
        majorant=2 * bound if signed else None,
        closure=closure,
        max_nodes=max_nodes,
    )
