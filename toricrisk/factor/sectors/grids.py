"""The nodes of a common factor G and of the sectors' factors S = sqrt(r) G + sqrt(1 - r) E, and the rule's error.

Every sector has the same nodes whatever G is, so its law is tabulated once. Both integrals use the trapezoid
rule. Their integrands are positive sums of products of normal densities and distribution functions, which grow
off the real line by a known factor, so the step is chosen in advance for a relative error on every entry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, Arithmetic, Balls, Scalar
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.quadrature import from_floats, normal_density, normal_mean
from toricrisk.arithmetic.trapezoid import normal_rule, normal_tail, proved_bits
from toricrisk.factor.sectors.cut_laws import product

_FLOAT64_BITS = 40
_SIGNED_BITS = 24  # a mean is often that far below its bound


@dataclass(frozen=True)
class Sites:
    """The sectors' factors. `values` holds those that are given, and None for the others."""

    correlation: ExactValue
    """Below 1. If it is negative there are two sectors, and the second loads on -G."""
    values: tuple[sympy.Expr | None, ...]

    @cached_property
    def is_negative(self) -> bool:
        return bool(EXACT.number(self.correlation).is_negative)

    @property
    def share(self) -> ExactValue:
        return -self.correlation if self.is_negative else self.correlation

    def centres(self, K: Arithmetic, sector: int, common: Scalar) -> Scalar:
        return common * (K.sqrt(K.number(self.share)) * (-1 if sector and self.is_negative else 1))

    def spread(self, K: Arithmetic) -> Scalar:
        return K.sqrt(K.number(1 - self.share))

    def density(self, K: Arithmetic) -> Scalar:
        """Return the mean over G of the given factors' densities, as `Grid` scales them."""
        given = {k: K.number(value) for k, value in enumerate(self.values) if value is not None}
        if not given:
            return K.number(1)
        rest, precision = K.number(1 - self.share), K.number(1 + len(given) * self.share / (1 - self.share))
        mode = sum(self.centres(K, k, value) for k, value in given.items()) / rest / precision
        misfit = sum((gap := value - self.centres(K, k, mode)) * gap for k, value in given.items()) / rest
        return K.exp(-(misfit + mode * mode) / 2) / K.sqrt(precision * (2 * K.pi) ** len(given))


class Rules:
    """`steepness` holds each sector's sum of squared slopes. A `signed` integrand has two more linear factors."""

    def __init__(self, K: Arithmetic, sites: Sites, steepness: Sequence[float], signed: bool) -> None:
        self._count, self._signed = len(steepness), signed
        self.bits = (proved_bits(K) if isinstance(K, Balls) else _FLOAT64_BITS) + math.log2(self._count + 1)
        self.bits += _SIGNED_BITS * (signed and isinstance(K, Balls))
        share, rest = float(sites.share), max(float(1 - sites.share), 1e-300)
        # A move of G off the real line is shared between a sector's law and the density of its factor.
        growths = [
            share / rest if signed or value is not None else share * a / (1 + a * rest)
            for a, value in zip(steepness, sites.values, strict=True)
        ]
        outer = 1 + max(sum(growths), share / rest) + 2 * signed * share / rest
        self.outer = None if sites.share == 0 else normal_rule(outer, self.bits)
        self.inner = normal_rule(max(steepness) + (1 + 2 * signed) / rest, self.bits)

    def reach(self, log_tolerance: float) -> float:
        """Return about the range of nodes at which `cut_off` is this small."""
        return math.sqrt(2 * max((math.log(64 * (self._count + 1)) - log_tolerance) * (1 + self._signed), 8))

    def counts(self, reach: float) -> tuple[int, int]:
        """Return the number of positive nodes of G, and of a sector's factor."""
        return 0 if self.outer is None else math.ceil(reach / self.outer.step), math.ceil(
            reach / self.inner.step
        )

    def error(self) -> arb:
        """Bound the relative error of the sum over all nodes."""
        kept = (1 - (arb(0) if self.outer is None else self.outer.error)) * (
            1 - self.inner.error
        ) ** self._count
        return 1 / kept**2 - 1

    def cut_off(self, reach: float) -> arb:
        """Bound the weight of the nodes left out; if `signed`, times the linear factors, by Cauchy and Schwarz."""
        weight = 4 * (self._count + 1) * normal_tail(arb(reach))
        return 8 * weight.sqrt() if self._signed else weight


class Grid:
    """The density of a given factor lacks its constant, so that it is at most 1."""

    def __init__(self, K: Arithmetic, sites: Sites, rules: Rules, reach: float) -> None:
        self._K, self._sites, self._step = K, sites, from_floats(K, rules.inner.step)
        outer, inner = rules.counts(reach)
        self._lattice = from_floats(K, np.arange(-inner, inner + 1) * rules.inner.step)
        if rules.outer is None:
            self._common, self.weights = K.zeros(1), K.ones(1)
        else:
            self._common = from_floats(K, np.arange(-outer, outer + 1) * rules.outer.step)
            self.weights = normal_density(K, self._common) * from_floats(K, rules.outer.step)
        self._kernels: dict[tuple[sympy.Expr | None, bool], tuple[np.ndarray, np.ndarray]] = {}

    def nodes(self, sector: int) -> np.ndarray:
        value = self._sites.values[sector]
        return self._lattice if value is None else self._K.array([value])

    def _kernel(self, sector: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight of each of a sector's nodes given each node of G, and the value of E there."""
        K, sites = self._K, self._sites
        if (key := (sites.values[sector], bool(sector and sites.is_negative))) not in self._kernels:
            own = (self.nodes(sector) - sites.centres(K, sector, self._common)[:, None]) / sites.spread(K)
            scale = self._step / sites.spread(K) if key[0] is None else K.number(1)
            self._kernels[key] = normal_density(K, own) * scale, own
        return self._kernels[key]

    def mixed(self, sector: int, table: np.ndarray, *, slope: bool = False) -> np.ndarray:
        """Turn a table by the sector's node into its mean given G, or the `slope` of that in the factor."""
        kernel, own = self._kernel(sector)
        return product(self._K, kernel * own / self._sites.spread(self._K) if slope else kernel, table)

    def spread(self, sector: int, table: np.ndarray) -> np.ndarray:
        """Turn a table by the node of G into one by the sector's node: the transpose of `mixed`."""
        return product(self._K, self._kernel(sector)[0].T, table)

    def summed(self, sector: int, values: np.ndarray) -> np.ndarray:
        """Finish a sum over the nodes of a table from `spread`."""
        return values


class ExactGrid(Grid):
    """Each factor has one symbolic node, and the sums are unevaluated integrals."""

    def __init__(self, sites: Sites, common: sympy.Expr) -> None:
        self._sites, self._centre, self._own = sites, common, sympy.Dummy("e", real=True)
        self.weights = EXACT.ones(1)

    def nodes(self, sector: int) -> np.ndarray:
        sites, value = self._sites, self._sites.values[sector]
        free = sites.centres(EXACT, sector, self._centre) + sites.spread(EXACT) * self._own
        return EXACT.array([free if value is None else value])

    def mixed(self, sector: int, table: np.ndarray, *, slope: bool = False) -> np.ndarray:
        return self.summed(sector, table * (self._own / self._sites.spread(EXACT)) if slope else table)

    def spread(self, sector: int, table: np.ndarray) -> np.ndarray:
        return table

    def summed(self, sector: int, values: np.ndarray) -> np.ndarray:
        sites = self._sites
        if (value := sites.values[sector]) is not None:
            own = (value - sites.centres(EXACT, sector, self._centre)) / sites.spread(EXACT)
            return values * normal_density(EXACT, own)

        def mean(value: sympy.Expr) -> sympy.Expr:
            if not (value := EXACT.number(value)).has(self._own):
                return value
            return normal_mean(
                EXACT, lambda y, weights: weights * value.xreplace({self._own: y[0]}), 1
            ).item()

        return np.frompyfunc(mean, 1, 1)(values)
