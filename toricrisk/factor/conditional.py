"""Merton's model: an obligor defaults when its asset value, sqrt(rho) Y + sqrt(1 - rho) e, is too low.

Given the factor Y = y, defaults are independent with the PD G(y) = Phi((c - sqrt(rho) y) / sqrt(1 - rho)),
where Phi(c) is the mean PD: equations (2) to (5) of the notes on Hisakado and Mori, "Merton model and
Poisson process with log normal intensity function".
"""

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.quadrature import normal_mean
from toricrisk.factor.correlation import threshold


def conditional_score(K: Arithmetic, pd: sympy.Expr, rho: sympy.Expr, y: Scalar) -> Scalar:
    """Return the normal quantile of G(y), for a PD inside (0, 1) and rho below 1."""
    K.escalate_if(lambda: K.number(1 - rho) < 1e-6)
    return (threshold(K, pd) - K.sqrt(K.number(rho)) * y) / K.sqrt(K.number(1 - rho))


def conditional_pd(K: Arithmetic, pd: sympy.Expr, rho: sympy.Expr, y: sympy.Expr) -> Scalar:
    """Return G(y) for exact arguments."""
    if pd in (0, 1) or rho == 0:
        return K.number(pd)
    if rho != 1:
        return K.normal_cdf(conditional_score(K, pd, rho, K.number(y)))
    room = threshold(EXACT, pd) - y
    return sympy.Piecewise((1, room >= 0), (0, True)) if room.free_symbols else K.number(int(sign(room) >= 0))


def binomial_mixture(pd: sympy.Expr, rho: sympy.Expr, n: sympy.Expr, k: sympy.Expr) -> sympy.Expr:
    """Return equation (5), the probability of k defaults among n obligors."""
    if (n - k).is_negative:
        return sympy.S.Zero
    if pd in (0, 1) or rho == 0:
        return sympy.binomial(n, k) * pd**k * (1 - pd) ** (n - k)
    if rho == 1:
        return (1 - pd) * sympy.KroneckerDelta(k, 0) + pd * sympy.KroneckerDelta(k, n)

    def weighted_sum(y: np.ndarray, weights: np.ndarray) -> sympy.Expr:
        score = conditional_score(EXACT, pd, rho, y[0])
        return weights[0] * _cdf_power(score, k) * _cdf_power(-score, n - k)

    return sympy.binomial(n, k) * normal_mean(EXACT, weighted_sum, 1)


def _cdf_power(score: sympy.Expr, count: sympy.Expr) -> sympy.Expr:
    # Any plainer form has SymPy work out 2**count, for the half in Phi.
    if count.is_number and count > 100_000:
        return (1 + EXACT.normal_cdf(-score) / EXACT.normal_cdf(score)) ** -count
    return EXACT.normal_cdf(score) ** count
