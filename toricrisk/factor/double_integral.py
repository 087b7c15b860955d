"""The t-copula's exact probabilities, as integrals over the factor and ln W whose `evalf` is proved.

After `subs` and `diff` the integrand is still a sum of the products that `ProvedMean` takes. They are read
back from the formula.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, product

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import Balls, Scalar
from toricrisk.arithmetic.functions import Unprovable
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.quadrature import CheckedIntegral, normal_density
from toricrisk.factor.proved_mean import ProvedMean
from toricrisk.factor.student import log_shock_constant

_W = sympy.Dummy("w", positive=True)
_WHOLE_LINE = (-sympy.oo, sympy.oo)


class DoubleIntegral(CheckedIntegral):
    """An integral over the normal factor of integrals over ln W."""

    def _as_ball(self, K: Balls) -> Scalar:
        return _enclosed(K, self)


def _require(holds: object) -> None:
    if not holds:
        raise Unprovable(
            "No digits of this double integral can be proved, as it has lost the form of a probability or of "
            'its first derivative. Ask its model for digits, or get a float64 estimate from lambdify with "scipy".'
        )


def _products(e: sympy.Expr, y: sympy.Symbol) -> list[list[sympy.Expr]]:
    """Multiply out, with ln W for the inner integrals' variable. Each of them leaves an integral of 1."""
    if isinstance(e, sympy.Integral) and e.has(y):
        _require(len(e.limits) == 1 and e.limits[0][1:] == _WHOLE_LINE)
        inner = e.function.xreplace({e.limits[0][0]: sympy.log(_W)})
        return [[sympy.Integral(1, _W), *factors] for factors in _products(inner, y)]
    if e.is_Add and e.has(y, _W):
        return [factors for term in e.args for factors in _products(term, y)]
    if e.is_Mul:
        return [[*chain(*choice)] for choice in product(*(_products(factor, y) for factor in e.args))]
    return [[e]]


@dataclass
class _Term:
    """`constant` y^a W^b exp(-c y^2 - d W^2), times powers of Phi and phi of scores (slope, barrier)."""

    constant: sympy.Expr = sympy.S.One
    powers: Counter[sympy.Expr] = field(default_factory=Counter)
    bells: Counter[sympy.Expr] = field(default_factory=Counter)
    factors: Counter[tuple[str, sympy.Expr, sympy.Expr]] = field(default_factory=Counter)

    def take(self, factor: sympy.Expr, y: sympy.Symbol) -> None:
        base, power = factor.as_base_exp()
        if not factor.has(y, _W):
            self.constant *= factor
        elif base in (y, _W) or base == sympy.Integral(1, _W):
            self.powers[base] += power
        elif isinstance(base, sympy.erfc):
            _require(power.is_Integer and power > 0)
            self.constant *= sympy.Integer(2) ** power
            self.add("cdf", -sympy.sqrt(2) * base.args[0], y, int(power))
        else:
            scale, square = power.as_independent(y, _W, as_Add=False)
            _require(base is sympy.E and square.is_Pow and square.exp == 2 and sign(scale) < 0)
            if square.base in (y, _W):
                self.bells[square.base] -= scale
            else:
                self.add_bell(-scale, square.base, y)

    def add_bell(self, scale: sympy.Expr, line: sympy.Expr, y: sympy.Symbol) -> None:
        self.constant *= sympy.sqrt(2 * sympy.pi)
        self.add("density", sympy.sqrt(2 * scale) * line, y, 1)

    def add(self, kind: str, score: sympy.Expr, y: sympy.Symbol, power: int) -> None:
        slope, barrier = score.diff(y), -score.diff(_W)
        _require(not sympy.Tuple(slope, barrier).has(y, _W) and score.xreplace({y: 0, _W: 0}) == 0)
        if slope.could_extract_minus_sign():  # so that a PD and its complement share their score
            kind, slope, barrier = "sf" if kind == "cdf" else kind, -slope, -barrier
        self.factors[kind, slope, barrier] += power


@lru_cache(maxsize=4096)
def _enclosed(K: Balls, integral: DoubleIntegral) -> arb:
    y, terms = integral.limits[0][0], []
    _require(len(integral.limits) == 1 and integral.limits[0][1:] == _WHOLE_LINE)
    for factors in _products(integral.function, y):
        terms.append(term := _Term())
        for factor in factors:
            term.take(factor, y)
    dof, spread = (
        sympy.Min(*(part[_W] for part in parts))
        for parts in ([term.powers for term in terms], [term.bells for term in terms])
    )
    _require(dof > 0 and spread > 0)
    for term in terms:
        _require(
            term.powers[sympy.Integral(1, _W)] == 1 and {term.powers[y], term.powers[_W] - dof} <= {0, 1}
        )
        for line, least in ((y, sympy.S.Half), (_W, spread)):
            if (rest := term.bells[line] - least) != 0:
                _require(rest > 0)
                term.add_bell(rest, line, y)
    return _mean(K, terms, y, dof, K.number(sympy.sqrt(dof / (2 * spread))))


def _mean(K: Balls, terms: list[_Term], y: sympy.Symbol, dof: sympy.Expr, unit: arb) -> arb:
    """The formula's W is `unit` times the shock."""
    columns = list(dict.fromkeys(key[1:] for term in terms for key in term.factors))
    slopes, barriers = K.array(slope for slope, _ in columns), K.array(b for _, b in columns) * unit
    constants = K.array(term.constant for term in terms)
    counts = [[sum(n for key, n in term.factors.items() if key[1:] == c) for c in columns] for term in terms]

    def at(weights: np.ndarray, z: np.ndarray, w: arb) -> np.ndarray:
        scores = z[:, None] * slopes - barriers * w
        tables = {
            "cdf": K.normal_cdf(scores),
            "sf": K.normal_cdf(-scores),
            "density": normal_density(K, scores),
        }
        total = arb(0)
        for term, constant in zip(terms, constants, strict=True):
            factors = (tables[key[0]][:, columns.index(key[1:])] ** n for key, n in term.factors.items())
            rows = math.prod(factors, start=weights * z if term.powers[y] else weights)
            total += rows.sum() * constant * (1 if term.powers[_W] == dof else w * unit)
        return np.array([total])

    signed = any(term.powers[y] for term in terms) or not all(constant > 0 for constant in constants)
    mean = ProvedMean(
        K, slopes, barriers, np.max(counts, axis=0), np.abs(constants).sum() * (1 + unit), signed
    )
    nu = K.number(dof)
    return mean.over_shock(at, nu, None)[0] * K.sqrt(2 * K.pi) * unit**nu / K.exp(log_shock_constant(K, nu))
