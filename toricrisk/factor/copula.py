"""The Gaussian and t copulas of a pair of obligors."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from flint import arb
from scipy import special

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Balls,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    evaluate,
    resolve_precision,
)
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.integrals import enclosed_integral
from toricrisk.arithmetic.quadrature import integrate
from toricrisk.distribution.law import elementwise
from toricrisk.distribution.montecarlo import Seed, collect, sample_count
from toricrisk.errors import InputError
from toricrisk.factor.student import StudentCDF, StudentQuantile, degrees_of_freedom, log_density

_SPARE_BITS = 2000
_X, _TOP, _APART, _TOGETHER, _DOF = sympy.symbols("x top apart together dof", positive=True, cls=sympy.Dummy)


@dataclass(frozen=True, kw_only=True, repr=False)
class Copula:
    """The t copula of two latent variables; with infinite `dof`, the Gaussian copula.

    Arguments of the methods may be arrays.

    Parameters
    ----------
    asset_correlation : number
        The correlation parameter of the latent variables, from -1 to 1.
    dof : number
        The degrees of freedom.

    Examples
    --------
    >>> Copula(asset_correlation="0.5", dof=4).tail_dependence(precision=10)
    0.2531699951
    >>> Copula(asset_correlation="0.2").default_correlation("1%", precision=10)
    0.02413304839
    """

    asset_correlation: Number
    dof: Number = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "asset_correlation", between(self.asset_correlation, "asset_correlation", -1, 1)
        )
        object.__setattr__(self, "dof", degrees_of_freedom(self.dof))

    def __repr__(self) -> str:
        return f"Copula(asset_correlation={self.asset_correlation}, dof={self.dof})"

    def _repr_latex_(self) -> str:
        rho, dof = map(sympy.latex, (self.asset_correlation, self.dof))
        return rf"$C^{{\text{{Gauss}}}}_{{{rho}}}$" if self.dof is sympy.oo else rf"$C^t_{{{dof},\,{rho}}}$"

    def _each(
        self, kernel: Callable[..., Scalar], precision: Precision | None, ends: str = "[]", **points: Number
    ) -> Value:
        """Evaluate ``kernel(K, *points)`` at each of the user's probabilities."""

        def at(*values: Number) -> Value:
            checked = [
                between(value, name, 0, 1, ends=ends) for name, value in zip(points, values, strict=True)
            ]
            resolved = resolve_precision(precision, [self.asset_correlation, self.dof, *checked])
            return evaluate(lambda K: kernel(K, *checked), resolved, spare_bits=_SPARE_BITS)

        return elementwise(at, *points.values())

    def cdf(self, u: Number, v: Number, *, precision: Precision | None = None) -> Any:
        """Return C(u, v), the probability that two obligors with these PDs both default."""
        rho = self.asset_correlation

        def kernel(K: Arithmetic, u: sympy.Expr, v: sympy.Expr) -> Scalar:
            lower, upper = _bounds(u, v)
            edges = (u, 0), (v, 0), (u - 1, v), (v - 1, u), (rho - 1, upper), (rho + 1, lower)
            return continued(self._cdf(K, u, v), *edges)

        return self._each(kernel, precision, u=u, v=v)

    def _is_product(self, u: sympy.Expr, v: sympy.Expr) -> bool:
        uncorrelated = self.asset_correlation == 0 and (self.dof is sympy.oo or sympy.S.Half in (u, v))
        return uncorrelated or u in (0, 1) or v in (0, 1)

    def _cdf(self, K: Arithmetic, u: sympy.Expr, v: sympy.Expr) -> Scalar:
        """Integrate dC/drho from rho = -1, where C is the lower Frechet bound. Every term is positive."""
        if self._is_product(u, v):
            return K.number(u * v)
        lower, upper = _bounds(u, v)
        if self.asset_correlation in (-1, 1):
            return K.number(upper if self.asset_correlation == 1 else lower)
        top = K.sqrt(K.number((1 + self.asset_correlation) / (1 - self.asset_correlation)))
        h, k = (StudentQuantile(p, self.dof) for p in (u, v))
        apart, together = K.number((h - k) / 2) ** 2, (0 if u + v == 1 else K.number((h + k) / 2) ** 2)
        dof = None if self.dof is sympy.oo else K.number(self.dof)

        if isinstance(K, Balls):
            known = {_TOP: top, _APART: apart, _TOGETHER: arb(together), _DOF: arb(0) if dof is None else dof}
            form = (1 + (_TOP * _X) ** 2) * (_TOGETHER / (_TOP * _X) ** 2 + _APART)
            decay = sympy.exp(-form / 2) if dof is None else (1 + form / _DOF) ** (-_DOF / 2)
            limits = _X, sympy.S.Zero, sympy.S.One
            return (
                K.number(lower)
                + enclosed_integral(K, decay / (1 + (_TOP * _X) ** 2), limits, known) * top / K.pi
            )

        def integrand(t: np.ndarray) -> np.ndarray:
            # s^2 = (1 + rho) / (1 - rho) runs from 0 to top^2.
            s = 1 / (1 + K.exp(-t)) * top
            form = (1 + s * s) * (1 / (s * s) * together + apart)
            K.escalate_if(lambda: np.isinf(form[t > -300]).any())
            decay = K.exp(-form / 2) if dof is None else (1 + form / dof) ** (-dof / 2)
            return decay * s / (1 + K.exp(t)) / (1 + s * s)

        span = (-12 - math.log1p(float(top)), 15) if K is not EXACT else (0, 0)
        return K.number(lower) + integrate(K, integrand, span, 0.25) / K.pi

    def pdf(self, u: Number, v: Number, *, precision: Precision | None = None) -> Any:
        """Return the copula's density at a point inside the unit square."""
        rho = self.asset_correlation
        if rho in (-1, 1):
            raise InputError(f"asset_correlation is {rho}, so the copula lies on a line and has no density.")

        def kernel(K: Arithmetic, u: sympy.Expr, v: sympy.Expr) -> Scalar:
            h, k = (StudentQuantile(p, self.dof) for p in (u, v))
            form = K.number((h - rho * k) ** 2 / (1 - rho**2) + k**2)
            dof = None if self.dof is sympy.oo else K.number(self.dof)
            joint = -form / 2 if dof is None else -(dof / 2 + 1) * K.log1p(form / dof)
            margins = sum(log_density(K, K.number(x), self.dof) for x in (h, k))
            density = K.exp(joint - margins) / (2 * K.pi * K.sqrt(K.number(1 - rho**2)))
            return continued(density, (1 - rho**2,), (u * (1 - u),), (v * (1 - v),))

        return self._each(kernel, precision, "()", u=u, v=v)

    def frechet_bounds(self, u: Number, v: Number, *, precision: Precision | None = None) -> tuple[Any, Any]:
        """Return max(u + v - 1, 0) and min(u, v), between which every copula lies."""
        return (
            self._each(lambda K, u, v: K.number(_bounds(u, v)[0]), precision, u=u, v=v),
            self._each(lambda K, u, v: K.number(_bounds(u, v)[1]), precision, u=u, v=v),
        )

    def tail_dependence(self, *, precision: Precision | None = None) -> Value:
        """Return the limit of C(u, u) / u as u falls to 0. The upper tail's coefficient is the same."""
        rho, dof = self.asset_correlation, self.dof
        if rho in (-1, 1):
            value = (1 + rho) / 2
        elif dof is sympy.oo:
            value = sympy.Piecewise((1, sympy.Eq(rho, 1)), (0, True))
        else:
            value = 2 * StudentCDF(-sympy.sqrt((dof + 1) * (1 - rho) / (1 + rho)), dof + 1)
        return evaluate(lambda K: K.number(value), resolve_precision(precision, [rho, dof]))

    def default_correlation(
        self, pd: Number, other_pd: Number = None, *, precision: Precision | None = None
    ) -> Any:
        """Return the correlation of two obligors' default indicators; by default both have the same PD."""

        def kernel(K: Arithmetic, u: sympy.Expr, v: sympy.Expr) -> Scalar:
            if self._is_product(u, v):
                return K.number(0)
            joint = self._cdf(K, u, v)
            covariance = joint - K.number(u * v)
            K.escalate_if(lambda: not abs(covariance) > 1e-3 * joint + 1e-290)
            return covariance / K.sqrt(K.number(u * (1 - u))) / K.sqrt(K.number(v * (1 - v)))

        return self._each(kernel, precision, "()", pd=pd, other_pd=pd if other_pd is None else other_pd)

    def sample(self, samples: int, *, rng: Seed = None, executor: Executor | None = None) -> np.ndarray:
        """Draw pairs of uniform variables from the copula, one pair a row."""
        resolve_precision("float64", [self.asset_correlation, self.dof])
        return collect(self._draw, sample_count(samples, 1), rng=rng, executor=executor)

    def _draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        rho, dof = float(self.asset_correlation), float(self.dof)
        latent = generator.standard_normal((size, 2))
        latent[:, 1] = rho * latent[:, 0] + math.sqrt(1 - rho**2) * latent[:, 1]
        if math.isinf(dof):
            return special.ndtr(latent)
        return special.stdtr(dof, latent / np.sqrt(generator.chisquare(dof, (size, 1)) / dof))


def _bounds(u: sympy.Expr, v: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    return sympy.Max(u + v - 1, 0), sympy.Min(u, v)
