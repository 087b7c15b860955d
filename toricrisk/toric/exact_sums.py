"""Exact laws whose probabilities are weights over one total."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar
from toricrisk.distribution import FiniteLaw
from toricrisk.errors import LimitError
from toricrisk.joint.evidence import Fixed
from toricrisk.progress import track
from toricrisk.toric.calibration.elimination import best_elimination
from toricrisk.toric.calibration.sector import SectorEngine
from toricrisk.toric.measure import Measure
from toricrisk.toric.state_sums import Masses, Table, state_sums

MAX_SECTOR_STATES = 20_000
_MAX_SQUARED_BITS = 2e12  # over all states, since reducing a fraction takes the square of its length


def gathered(value: sympy.Expr) -> sympy.Expr:
    """Write the terms of a sum that share a long denominator as one fraction."""
    if not isinstance(value, sympy.Add):
        return value
    groups = defaultdict(list)
    for term in value.args:
        factors = sympy.Mul.make_args(term)
        below = [x for x in factors if x.is_Pow and x.exp == -1 and not x.base.is_Atom]
        groups[sympy.Mul(*below)].append(sympy.Mul(*(x for x in factors if x not in below)))
    return sympy.Add(*(sympy.Add(*terms) * below for below, terms in groups.items()))


class GatheredLaw(FiniteLaw):
    """Its formulas name the total once, not once for each point."""

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return np.frompyfunc(gathered, 1, 1)(super().at_most(K, k)).astype(K.dtype)

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return np.frompyfunc(gathered, 1, 1)(super().above(K, k)).astype(K.dtype)

    def mean(self, K: Arithmetic) -> Scalar:
        return gathered(super().mean(K))

    def variance(self, K: Arithmetic) -> Scalar:
        if K != EXACT:
            return super().variance(K)
        k = self.points(0, self.size or 0)
        return gathered(sympy.Add(*(K.array(k) ** 2 * self.mass(K, k)))) - self.mean(K) ** 2

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        return gathered(super().generating(K, z))

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        return [gathered(moment) for moment in super().moments(K, order)]


class GraphWeights:
    """The weight of a state is the product of theta over the firms and links that default."""

    def __init__(self, firms: int, links: Sequence[tuple[int, int]], theta: Sequence[sympy.Expr]) -> None:
        one = sympy.S.One
        self._order = best_elimination(firms, links).order
        self._tables: list[Table] = [((firm,), (one, theta[firm])) for firm in range(firms)]
        self._tables += [(link, (one, one, one, x)) for link, x in zip(links, theta[firms:], strict=True)]

    def masses(self, event: Mapping[int, int], units: Mapping[int, int]) -> Masses:
        return state_sums(self._order, self._tables, event, units)

    def forest_variance(self, amounts: Mapping[int, sympy.Expr]) -> None:
        return None


class ExactCounts(Measure):
    """The law of the sectors' counts, given the fates of some firms, with every state written out."""

    def __init__(self, engine: SectorEngine, theta: Sequence[sympy.Expr], given: Fixed) -> None:
        self.K, self.links = EXACT, engine.links
        self._check_size(engine, theta)
        self._counts = k = np.indices(engine.shape)
        self._features = [*k, *(k[s] * (k[t] - (s == t)) // (1 + (s == t)) for s, t in self.links)]
        named = Counter(given)
        arrangements = [
            EXACT.array(
                math.comb(size - named[s, 0] - named[s, 1], count - named[s, 1])
                if count >= named[s, 1]
                else 0
                for count in range(size + 1)
            )
            for s, size in enumerate(engine.sizes)
        ]
        self._weights = reduce(np.multiply.outer, arrangements)
        for state in track(np.ndindex(engine.shape), "Weighing states", self._weights.size):
            powers = (x ** int(feature[state]) for x, feature in zip(theta, self._features, strict=True))
            self._weights[state] = sympy.Mul(self._weights[state], *powers)
        self.total = sympy.Add(*self._weights.flat)

    @staticmethod
    def _check_size(engine: SectorEngine, theta: Sequence[sympy.Expr]) -> None:
        factors = [x.as_coeff_Mul(rational=True)[0] for x in theta]
        bits = sum(engine.sizes) + engine.spans @ [math.log2(abs(x.p) * x.q) for x in factors]
        states = math.prod(engine.shape)
        if states > MAX_SECTOR_STATES or states * bits**2 > _MAX_SQUARED_BITS:
            raise LimitError(
                f"An exact law of these sectors has {states:,} states, with numbers of {bits * math.log10(2):,.0f} "
                f"digits, which is past the limit (at most {MAX_SECTOR_STATES:,} states). Ask for digits, or "
                "give the sizes as symbols for a formula."
            )

    def _mean(self, values: np.ndarray) -> sympy.Expr:
        """Of whole numbers."""
        used = values != 0
        return sympy.Add(*(self._weights[used] * EXACT.array(values[used]))) / self.total

    def _losses(self, units: np.ndarray) -> np.ndarray:
        return np.tensordot(units, self._counts, 1)

    @cached_property
    def moments(self) -> np.ndarray:
        return EXACT.array(map(self._mean, self._features))

    def covariance(self, first: int, second: int) -> sympy.Expr:
        both = self._mean(self._features[first] * self._features[second])
        return both - self.moments[first] * self.moments[second]

    def covariance_times(self, direction: np.ndarray) -> np.ndarray:
        return EXACT.array(
            sympy.Add(*(x * self.covariance(row, other) for other, x in enumerate(direction) if x != 0))
            for row in range(len(direction))
        )

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        terms = defaultdict(list)
        for loss, weight in zip(self._losses(units).ravel().tolist(), self._weights.flat, strict=True):
            terms[loss].append(weight)
        return EXACT.array(sympy.Add(*terms.get(point, ())) / self.total for point in points.tolist())

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        losses = self._losses(units)
        return EXACT.array(
            above * self._mean(feature * (losses > threshold))
            + at * self._mean(feature * (losses == threshold))
            for feature in self._features
        )

    def state_table(self) -> np.ndarray:
        return self._weights * (1 / self.total)

    def probability(self, counts: Sequence[int]) -> sympy.Expr:
        return self._weights[tuple(counts)] / self.total

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        raise TypeError("samples are drawn in float64")
