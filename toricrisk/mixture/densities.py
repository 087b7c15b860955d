"""Mixing laws with a density: each smooth stretch of the support is mapped onto the real line."""

import math
from abc import abstractmethod
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Balls,
    NeedsMoreDigits,
    Scalar,
    evaluate,
    exact,
    working_bits,
)
from toricrisk.arithmetic.quadrature import CheckedIntegral, integrate, tolerance_bits
from toricrisk.errors import InputError, PrecisionError, shown
from toricrisk.mixture.mixing import Mixing, WeightedSum

_FARTHEST = 1e6
_MOST_EXTRA_BITS = 40_000
_MAX_NODES = 100_000
_SCAN = np.sinh(np.linspace(-6, 6, 241))


class Density(Mixing):
    """A subclass places the nodes of each of its stretches."""

    name: str
    high: float
    stretches: int = 1

    @abstractmethod
    def _nodes(self, K: Arithmetic, stretch: int, t: np.ndarray) -> np.ndarray:
        """Return three rows: the density in t, the value, and one minus the value."""

    @abstractmethod
    def _log_density(self, stretch: int, t: float) -> float:
        """Return the logarithm of the density in t, without underflow."""

    def _shape(self, stretch: int) -> tuple[float, float]:
        """Return where the density in t peaks, and about how wide that peak is."""
        from scipy.optimize import minimize_scalar

        def depth(t: float) -> float:
            return min(1e300, -self._log_density(stretch, t))

        best = int(np.clip(np.argmin([depth(t) for t in _SCAN]), 1, len(_SCAN) - 2))
        with np.errstate(all="ignore"):
            peak = minimize_scalar(depth, bounds=_SCAN[[best - 1, best + 1]], options={"xatol": 1e-12})
        width = 1.0
        while width > 1e-12 and max(depth(peak.x - width), depth(peak.x + width)) > peak.fun + 1:
            width /= 2
        return float(peak.x), width

    @cached_property
    def _shapes(self) -> list[tuple[float, float]]:
        shapes = [self._shape(stretch) for stretch in range(self.stretches)]
        total = evaluate(
            lambda K: self._mean(K, shapes, lambda weights, x, rest: weights.sum(), 1), "float64"
        )
        if abs(total - 1) > 1e-9:
            raise InputError(
                f"The density of the {self.name} integrates to {total:.10g}, not 1. Check its constant "
                "and its support; it must have no atom, and no narrow peak far from the main one. A SciPy "
                "law must also be finite at its top end; a sympy.stats variable need not."
            )
        return shapes

    def _mean(
        self, K: Arithmetic, shapes: list[tuple[float, float]], weighted_sum: WeightedSum, count: int
    ) -> Scalar:
        total = 0
        for stretch, (centre, width) in enumerate(shapes):
            radius = 16 * width  # nodes thin out beyond it, since a tail may fall very slowly

            def integrand(s: np.ndarray, j: int = stretch, at: float = centre, r: float = radius) -> Any:
                rise = K.exp(s)
                t = (rise - 1 / rise) * (r / 2) + at
                if max(abs(float(t[0])), abs(float(t[-1]))) > _FARTHEST:
                    raise PrecisionError(
                        f"This mean over the {self.name} does not converge; it may be infinite."
                    )
                weights, values, rests = self._nodes(K, j, t)
                return weighted_sum(weights * (rise + 1 / rise) * (r / 2), values, rests)

            narrowest = min(width, 1.5 / math.sqrt(max(count, 1))) / radius
            total = total + integrate(K, integrand, (-1.7, 1.7), narrowest, summed=True, max_nodes=_MAX_NODES)
        return total

    def mean_of(self, K: Arithmetic, weighted_sum: WeightedSum, count: int = 1) -> Scalar:
        return self._mean(K, self._shapes, weighted_sum, count)

    def variance(self, K: Arithmetic) -> Scalar:
        mean = self.moment(K, 1)
        if K is EXACT:
            return self.moment(K, 2) - mean**2
        return self.mean_of(K, lambda weights, x, rest: np.sum(weights * (x - mean) * (x - mean)))

    def _out_of_range(self, value: float) -> InputError:
        allowed = "be negative" if value < 0 else "exceed 1"
        return InputError(f"The {self.name} can be {value:.6g} under this law, but must never {allowed}.")


class SciPyDensity(Density):
    """A frozen law of scipy.stats, which has only float64."""

    def __init__(self, law: Any, name: str, high: float) -> None:
        self.law, self.name, self.high = law, name, high
        self.ends = tuple(map(float, law.support()))
        if math.isnan(self.ends[0]):
            raise InputError(f"The SciPy law of the {name} has parameters that SciPy refuses.")
        if self.ends[0] < 0 or self.ends[1] > high:
            raise self._out_of_range(self.ends[self.ends[0] >= 0])

    def _mapped(self, t: Any) -> tuple[Any, Any, Any]:
        from scipy.special import expit, log_expit

        low, high = self.ends
        with np.errstate(all="ignore"):
            if math.isinf(high):
                x, stretch = low + np.exp(np.minimum(t, 300)), t
                rest = 1 - x
            else:
                x, rest = low + (high - low) * expit(t), 1 - high + (high - low) * expit(-t)
                stretch = math.log(high - low) + log_expit(t) + log_expit(-t)
            return np.where((x > low) & (x < high), self.law.logpdf(x) + stretch, -np.inf), x, rest

    def _log_density(self, stretch: int, t: float) -> float:
        return float(self._mapped(t)[0])

    def _nodes(self, K: Arithmetic, stretch: int, t: np.ndarray) -> np.ndarray:
        log_density, x, rest = self._mapped(t)
        return np.array([np.exp(log_density), x, rest])

    def _mean(self, K: Arithmetic, *arguments: Any) -> Scalar:
        if K is not FLOAT64:
            raise PrecisionError(
                f"The {self.name} has a SciPy law, which gives only float64, and only where its density is "
                "smooth, finite at its top end, and has this moment. Give the law as a sympy.stats variable instead."
            )
        return super()._mean(K, *arguments)


class SymPyDensity(Density):
    """An expression in one continuous sympy.stats variable. Its nodes are always placed in balls."""

    def __init__(self, value: sympy.Expr, variable: Any, name: str, high: int | None) -> None:
        self.name, self.high, self.x = name, math.inf if high is None else high, sympy.Dummy("x", real=True)
        law = variable.pspace.distribution
        law = law.xreplace({number: exact(number, name) for number in law.atoms(sympy.Float)})
        formulas = sympy.Tuple(law.pdf(self.x), exact(value.xreplace({variable: self.x}), name))
        formulas = formulas.replace(sympy.beta, lambda a, b: _beta(a, b))
        for kinked in (sympy.Abs, sympy.Min, sympy.Max):
            formulas = formulas.replace(kinked, lambda *parts, f=kinked: f(*parts).rewrite(sympy.Piecewise))
        low, top = law.set.inf, law.set.sup
        self.parameters = tuple(sympy.Tuple(formulas, low, top).free_symbols - {self.x})
        tests = formulas.atoms(sympy.core.relational.Relational)
        kinks = {root for test in tests for root in sympy.solve(test.lhs - test.rhs, self.x)} - {low, top}
        if kinks and self.parameters:
            raise InputError(f"The {name} is {shown(value)}, whose kinks need numbers and not symbols.")
        ends = [low, *sorted(kink for kink in kinks if low < kink < top), top]
        self.pieces = [(a, b, *self._piece(formulas, tests, a, b)) for a, b in pairwise(ends)]
        self.stretches = len(self.pieces)

    def _piece(self, formulas: sympy.Tuple, tests: set[Any], a: sympy.Expr, b: sympy.Expr) -> sympy.Tuple:
        inside = (
            (0 if b is sympy.oo else b - 1) if a is -sympy.oo else a + 1 if b is sympy.oo else (a + b) / 2
        )
        return formulas.xreplace({test: test.subs(self.x, inside) for test in tests})

    def _at(self, K: Balls, stretch: int, t: arb, constants: dict[sympy.Expr, arb]) -> tuple[arb, arb, arb]:
        a, b, density, value = self.pieces[stretch]
        if a is -sympy.oo and b is sympy.oo:
            x, slope = t, arb(1)
        elif a is -sympy.oo or b is sympy.oo:
            slope = t.exp()
            x = K.number(a) + slope if b is sympy.oo else K.number(b) - slope
        else:
            share = K.number(b - a) / (1 + (-t).exp())
            x, slope = K.number(a) + share, share / (1 + t.exp())
        known = {**constants, self.x: x}
        try:
            level = K.substituted(value, known)
            weight = K.substituted(density, known) * slope
        except InputError:
            raise InputError(
                f"The law of the {self.name} must be made of powers, exp, log, erf, erfc, gamma and "
                "trigonometric functions, with a number for every symbol."
            ) from None
        if level < 0 or level > self.high:
            raise self._out_of_range(float(level))
        return weight, level, 1 - level

    def _sharp(self, bits: int, stretch: int, t: Any) -> tuple[arb, arb, arb]:
        """Raise the precision at one node until nothing there has cancelled."""
        extra, constants = 64, _gammas(self.pieces[stretch][2], bits + 256)
        while True:
            with working_bits(bits + extra) as K:
                row = self._at(K, stretch, arb(t).mid(), constants)
            needed = row if self.high == 1 else row[:2]
            sharp = [part.is_finite() and part.rel_accuracy_bits() >= bits for part in needed]
            # A far node may keep a vague ball: it is then tiny, and its radius still counts.
            if all(sharp) or (sharp[0] and extra > 2000) or extra > _MOST_EXTRA_BITS:
                return row
            extra *= 4

    def _log_density(self, stretch: int, t: float) -> float:
        weight = self._sharp(53, stretch, t)[0]
        with working_bits(96):
            return float(weight.log()) if weight > 0 else -math.inf

    def _nodes(self, K: Arithmetic, stretch: int, t: np.ndarray) -> np.ndarray:
        bits = int(tolerance_bits(K)) + 40
        rows = np.array([self._sharp(bits, stretch, node) for node in t], dtype=object).T
        if K is not FLOAT64:
            return rows
        if not all(part.is_finite() for part in rows.flat):
            raise NeedsMoreDigits
        weights, values, rests = rows.astype(float)
        return np.array([weights, values.clip(0, 1e100), rests.clip(0)])

    def mean_of(self, K: Arithmetic, weighted_sum: WeightedSum, count: int = 1) -> Scalar:
        if K is not EXACT:
            return super().mean_of(K, weighted_sum, count)
        total = 0
        for a, b, density, value in self.pieces:
            terms = weighted_sum(*(np.array([part], dtype=object) for part in (density, value, 1 - value)))
            total = total + np.frompyfunc(lambda f, a=a, b=b: CheckedIntegral(f, (self.x, a, b)), 1, 1)(terms)
        return total


@lru_cache(maxsize=64)
def _gammas(density: sympy.Expr, bits: int) -> dict[sympy.Expr, arb]:
    """Enclose the gamma functions of a density's constant once, as they are slow at a far node's precision."""
    with working_bits(bits) as K:
        return {part: K.number(part) for part in density.atoms(sympy.gamma, sympy.loggamma) if part.is_number}


def _beta(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """Write the beta function so that Arb can enclose it, and SymPy works out no huge factorial."""
    top, bottom, both = (sympy.loggamma(x, evaluate=bool(x.free_symbols)) for x in (a, b, a + b))
    return sympy.exp(top + bottom - both, evaluate=False)
