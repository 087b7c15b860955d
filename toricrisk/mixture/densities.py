"""A mixing law of scipy.stats. It is a black box, so its means are float64 estimates."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar, evaluate
from toricrisk.arithmetic.quadrature import integrate
from toricrisk.errors import InputError, PrecisionError
from toricrisk.mixture.mixing import Averaged, Mixing, out_of_range, power_of

_FARTHEST = 1e6
_MAX_NODES = 100_000
_SCAN = np.sinh(np.linspace(-6, 6, 241))
_PROBES = np.array([8, 2**9, 2**15])  # distances from an end, in the spacing of floats there


class SciPyDensity(Mixing):
    """A frozen law, whose support is mapped onto the real line."""

    def __init__(self, law: Any, name: str, high: float) -> None:
        self.law, self.name = law, name
        self.ends = tuple(map(float, law.support()))
        if math.isnan(self.ends[0]):
            raise InputError(f"The SciPy law of the {name} has parameters that SciPy refuses.")
        if self.ends[0] < 0 or self.ends[1] > high:
            raise out_of_range(name, self.ends[self.ends[0] >= 0])

    def _refusal(self) -> PrecisionError:
        return PrecisionError(
            f"The {self.name} has a SciPy law, which gives only float64, and only where its density is smooth, "
            "follows a plain power at its ends, and has this moment. Give the law as a sympy.stats variable instead."
        )

    @cached_property
    def _edges(self) -> list[tuple[float, float]]:
        """For each end, the nearest float to use, and the power of the distance that the density follows there.

        Floats cannot come close enough to an end to find all the mass of an infinite density.
        """
        edges = []
        for end, side in zip(self.ends, (1, -1), strict=True):
            x = end + side * max(math.ulp(end), 1e-290) * _PROBES if end < math.inf else np.full(3, 1e130)
            near, far = np.diff(self.law.logpdf(x)) / np.diff(np.log(np.abs(x - end)))
            if near < -0.01 and not abs(near - far) < 1e-9:
                raise self._refusal()
            edges.append((float(x[0]), float(near) if abs(near - far) < 1e-9 else math.nan))
        return edges

    def _mapped(self, t: Any) -> tuple[Any, Any, Any]:
        """Return the logarithm of the density in t, the value, and one minus the value."""
        from scipy.special import expit, log_expit

        low, high = self.ends
        with np.errstate(all="ignore"):
            if math.isinf(high):
                x, log_gaps, stretch = low + np.exp(np.minimum(t, 300)), (t, t), t
                rest = 1 - x
            else:
                rest, log_length = 1 - high + (high - low) * expit(-t), math.log(high - low)
                x, log_gaps = (
                    low + (high - low) * expit(t),
                    (log_expit(t) + log_length, log_expit(-t) + log_length),
                )
                stretch = log_gaps[0] + log_expit(-t)
            near = np.clip(x, self._edges[0][0], self._edges[1][0] if high < math.inf else high)
            log_density = self.law.logpdf(near) + stretch
            for end, log_gap, (_, power) in zip(self.ends, log_gaps, self._edges, strict=True):
                if not math.isnan(power):
                    log_density = log_density + power * (log_gap - np.log(np.abs(near - end)))
            return (
                np.where(np.isnan(log_density) | ((t > 300) & math.isinf(high)), -np.inf, log_density),
                x,
                rest,
            )

    @cached_property
    def _shape(self) -> tuple[float, float]:
        """Where the density in t peaks, and about how wide that peak is."""
        from scipy.optimize import minimize_scalar

        def depth(t: float) -> float:
            return min(1e300, -float(self._mapped(t)[0]))

        best = int(np.clip(np.argmin([depth(t) for t in _SCAN]), 1, len(_SCAN) - 2))
        with np.errstate(all="ignore"):
            peak = minimize_scalar(depth, bounds=_SCAN[[best - 1, best + 1]], options={"xatol": 1e-12})
        width = 1.0
        while width > 1e-12 and max(depth(peak.x - width), depth(peak.x + width)) > peak.fun + 1:
            width /= 2
        return float(peak.x), width

    @cached_property
    def _total(self) -> float:
        return evaluate(lambda K: self._mean(K, power_of(0)), "float64")

    def _mean(self, K: Arithmetic, f: Averaged) -> Scalar:
        if K is not FLOAT64:
            raise self._refusal()
        centre, width = self._shape
        radius = 16 * width  # nodes thin out beyond it, since a tail may fall very slowly

        def integrand(s: np.ndarray) -> Any:
            t = np.sinh(s) * radius + centre
            if np.abs(t).max() > _FARTHEST:
                raise PrecisionError(f"This mean over the {self.name} does not converge; it may be infinite.")
            log_density, x, rest = self._mapped(t)
            return f.weighted_sum(np.exp(log_density) * np.cosh(s) * radius, x, rest)

        narrowest = min(width, 1.5 / math.sqrt(max(f.sharpness, 1))) / radius
        return integrate(K, integrand, (-1.7, 1.7), narrowest, summed=True, max_nodes=_MAX_NODES)

    def mean_of(self, K: Arithmetic, f: Averaged) -> Scalar:
        if abs(self._total - 1) > 1e-9:
            raise InputError(
                f"The density of the {self.name} integrates to {self._total:.10g}, not 1. Check its constant "
                "and its support; it must have no atom, and no narrow peak far from the main one."
            )
        return self._mean(K, f)
