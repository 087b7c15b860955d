"""Merton's model with a logistic link: equations (6) to (8) of the notes on Hisakado and Mori."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Balls,
    Number,
    Precision,
    Scalar,
    Value,
    evaluate,
    exact,
    positive,
)
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.quadrature import normal_density, normal_mean
from toricrisk.distribution.continuous import without_float64
from toricrisk.distribution.law import as_array, elementwise
from toricrisk.errors import InputError
from toricrisk.factor.parameters import Parametrized, equation
from toricrisk.mixture.custom import BernoulliMixture
from toricrisk.mixture.expression import Expression
from toricrisk.mixture.mixing import Averaged, Mixing, Scenarios

if TYPE_CHECKING:
    from toricrisk.factor.limits.derivations import Derivation

_Y = sympy.Dummy("y", real=True)


def expit(K: Arithmetic, x: Scalar) -> Scalar:
    """Return the logistic function."""
    return 1 / (1 + K.exp(-x))


class LogitNormal(Mixing):
    """The PD expit(location - alpha Y) of a standard normal Y."""

    def __init__(self, location: sympy.Expr, alpha: sympy.Expr) -> None:
        self.parameters = location, alpha

    def __repr__(self) -> str:
        return "logit-normal, {:.6g} - {:.6g} Y".format(*map(float, self.parameters))

    def mean_of(self, K: Arithmetic, f: Averaged) -> Scalar:
        if isinstance(K, Balls):
            pd = expit(EXACT, self.parameters[0] - self.parameters[1] * _Y)
            return Expression(normal_density(EXACT, _Y), pd, (_Y, -sympy.oo, sympy.oo), "PD", 1).mean_of(K, f)
        location, alpha = map(K.number, self.parameters)

        def given(y: np.ndarray, weights: np.ndarray) -> Any:
            logits = location - y * alpha
            return f.weighted_sum(weights, expit(K, logits), expit(K, -logits))

        if K is EXACT:
            return normal_mean(K, given, 1)
        slope = float(alpha)
        width = 1 / math.sqrt(1 + (f.sharpness + 4) * slope**2 / 4)
        return normal_mean(K, given, width, steep=(float(location) / slope, 6 / slope) if slope else None)

    def variance(self, K: Arithmetic) -> Scalar:
        return without_float64(lambda K: self.moment(K, 2) - self.moment(K, 1) ** 2)(K)


class LogisticPool(Parametrized, BernoulliMixture):
    """What a `LogisticMerton` does without the models that it turns into.

    Attributes
    ----------
    pd : sympy.Expr
        That of the normal model. It is not the mean PD here, which is ``joint_pd(1)``.
    asset_correlation, beta, alpha : sympy.Expr
        `alpha` is beta sqrt(rho / (1 - rho)).
    """

    _fields = ("pd", "asset_correlation", "beta")

    def __init__(self, pd: sympy.Expr, asset_correlation: sympy.Expr, beta: Number) -> None:
        self.pd, self.asset_correlation = pd, asset_correlation
        self.beta = positive(beta, "beta")  # type: ignore[method-assign]
        self._parameters = pd, asset_correlation, self.beta
        if asset_correlation == 1:
            raise InputError("The logistic model needs an asset correlation below 1, where alpha is finite.")
        self.alpha = self.beta * sympy.sqrt(asset_correlation / (1 - asset_correlation))
        self._location = sympy.log(pd / (1 - pd)) / sympy.sqrt(1 - asset_correlation)
        self._is_constant = pd in (0, 1) or asset_correlation == 0
        self._mixing = (
            Scenarios({pd: 1}, "PD", 1) if self._is_constant else LogitNormal(self._location, self.alpha)
        )

    def _formula(self) -> Any:
        y = sympy.Symbol("y", real=True)
        return equation("G", y, self.conditional_pd(y))

    def conditional_pd(self, y: Number, *, precision: Precision | None = None) -> Value:
        """Return the PD given the factor."""
        chosen = self._precision(precision, *as_array(y).flat)

        def at(y: Number) -> Value:
            value = (
                self.pd if self._is_constant else expit(EXACT, self._location - self.alpha * exact(y, "y"))
            )
            value = continued(value, (self.pd, 0), (self.pd - 1, 1), (self.asset_correlation - 1,))
            return evaluate(without_float64(lambda K: K.number(value)), chosen)

        return elementwise(at, y)

    def link_error(self) -> float:
        """Return the largest gap between Phi(x) and the logistic function of beta x."""
        from scipy.optimize import minimize_scalar

        beta = FLOAT64.number(self.beta)

        def gap(x: Any) -> Any:
            return np.abs(FLOAT64.normal_cdf(x) - expit(FLOAT64, beta * x))

        x = np.geomspace(1e-3 / max(beta, 1), 20, 2000)
        heights = gap(x)
        peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
        tops = [
            minimize_scalar(lambda x: -gap(x), bounds=x[[i, i + 2]], options={"xatol": 1e-10}) for i in peaks
        ]
        return float(max([heights.max(), *(-top.fun for top in tops)]))

    @staticmethod
    def derivation() -> "Derivation":
        """Derive the conditional PD and its form for small PDs, step by step in SymPy."""
        from toricrisk.factor.limits.derivations import derive_logistic

        return derive_logistic()
