"""The sector engine: a state is the vector of default counts, weighted by its number of arrangements.

The features are each sector's count k, and its defaulting pairs: k (k - 1) / 2 within, k k' between.
They are polynomials in the counts, so every moment is a contraction along one axis at a time.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product as combinations

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar, cached
from toricrisk.progress import track
from toricrisk.toric.calibration.engine import LARGEST_ENERGY, Engine, Evaluation, Support
from toricrisk.toric.calibration.numerics import product

MAX_STATES = 40_000_000

_BLOCK = 2**17

Block = tuple[slice, ...]


class SectorEngine(Engine):
    def __init__(
        self, sizes: Sequence[int], links: Sequence[tuple[int, int]], support: Support | None = None
    ) -> None:
        self.sizes, self.links, self.support = list(sizes), links, support or Support()
        self.shape = tuple(size + 1 for size in sizes)
        # Feature f is the product over the sectors s of binomial(k_s, orders[f, s]).
        self.orders = np.zeros((len(sizes) + len(links), len(sizes)), dtype=np.int64)
        for feature, members in enumerate([*((s,) for s in range(len(sizes))), *links]):
            np.add.at(self.orders[feature], list(members), 1)
        self.multiplicities = np.array(
            [math.prod(map(math.comb, sizes, row)) for row in self.orders.tolist()]
        )
        # Each pair that is given names one more firm of its sector.
        named = Counter(self.support.given)
        self.ranges = [(named[s, 1], size - named[s, 0]) for s, size in enumerate(sizes)]
        self.spans = self.multiplicities.astype(float)
        self.log_arrangements = cached(self._log_arrangements)

    def on(self, support: Support) -> "SectorEngine":
        return SectorEngine(self.sizes, self.links, support)

    def at(self, K: Arithmetic, eta: np.ndarray) -> "SectorEvaluation":
        return SectorEvaluation(self, K, eta)

    def _log_arrangements(self, K: Arithmetic) -> list[np.ndarray]:
        factorials = K.log_gamma(K.array(np.arange(1, max(self.sizes) + 2)))
        logs = [K.zeros(length) for length in self.shape]
        for own, (fewest, most) in zip(logs, self.ranges, strict=True):
            n = most - fewest
            own[fewest : most + 1] = factorials[n] - factorials[: n + 1] - factorials[n::-1]
        return logs

    @cached_property
    def blocks(self) -> list[Block]:
        """Boxes of states, small enough to stay in the processor's cache."""
        steps: list[int] = []
        room = _BLOCK
        for length in self.shape[::-1]:
            steps.insert(0, max(min(length, room), 1))
            room //= length
        cuts = [
            [slice(i, min(i + step, n)) for i in range(0, n, step)]
            for n, step in zip(self.shape, steps, strict=True)
        ]
        return list(combinations(*cuts))

    def energies(
        self, values: np.ndarray, block: Block, own: Sequence[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return values . T, plus each sector's `own` term, on a block. It grows one axis at a time."""
        count = len(self.sizes)
        couplings = dict(zip(self.links, values[count:], strict=True))
        total, pulls = np.zeros((), dtype=values.dtype), [np.asarray(value) for value in values[:count]]
        for s, cut in enumerate(block):
            k = np.arange(cut.start, cut.stop).astype(values.dtype)
            alone = couplings.get((s, s), 0) * (k * (k - 1) // 2) + (0 if own is None else own[s][cut])
            grown = pulls[s][..., None] * k
            grown += alone
            grown += total[..., None]
            total = grown
            pulls[s + 1 :] = [pulls[t][..., None] + couplings.get((s, t), 0) * k for t in range(s + 1, count)]
        return total

    def allowed(self, block: Block) -> np.ndarray | None:
        face = self.support.face
        allowed = None if face is None else self.energies(face.normal, block) == face.level
        for counts, (fewest, most) in (
            zip(np.ogrid[block], self.ranges, strict=True) if self.support.given else ()
        ):
            allowed = (counts >= fewest) & (counts <= most) & (True if allowed is None else allowed)
        return allowed

    def maximum(self, direction: np.ndarray) -> float:
        best = -np.inf
        for block in self.blocks:
            allowed = self.allowed(block)
            values = self.energies(direction.astype(float), block)
            best = max(best, values.max(initial=-np.inf, where=True if allowed is None else allowed))
        return float(best)

    def losses(self, units: np.ndarray, block: Block) -> np.ndarray:
        return np.asarray(sum(unit * counts for unit, counts in zip(units, np.ogrid[block], strict=True)))


class SectorEvaluation(Evaluation):
    engine: SectorEngine

    def __init__(self, engine: SectorEngine, K: Arithmetic, eta: np.ndarray) -> None:
        self.engine, self.K, self._eta = engine, K, eta
        K.escalate_if(
            lambda: max(np.abs(eta) @ engine.spans, math.lgamma(max(engine.shape))) > LARGEST_ENERGY
        )
        # One sweep gives everything that a Newton step needs; float64 blocks are scaled by their peaks.
        peaks, sums = [], []
        for block in track(engine.blocks, "Summing over counts"):
            peak, weights = self._weights(block)
            peaks.append(peak)
            sums.append(self._power_sums(weights, block))
        shift = max(peaks) if K is FLOAT64 else 0
        scales = np.exp(np.array(peaks) - shift) if K is FLOAT64 else K.ones(len(sums))
        total = scales @ np.array(sums)
        self._shift, self._total = shift, total[0]
        self.log_z, self._expected = K.log(total[0]) + shift, total / total[0]

    def _weights(self, block: Block, shift: float | None = None) -> tuple[float, np.ndarray]:
        K, allowed = self.K, self.engine.allowed(block)
        energies = self.engine.energies(self._eta, block, self.engine.log_arrangements(K))
        if K is not FLOAT64:
            weights = K.zeros(energies.shape)
            weights[... if allowed is None else allowed] = K.exp(
                energies[... if allowed is None else allowed]
            )
            return 0, weights
        if allowed is not None:
            energies[~allowed] = -np.inf
        peak = max(energies.max(), -1e300) if shift is None else shift
        energies -= peak
        return peak, np.exp(energies, out=energies)

    @cached_property
    def _plan(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Which partial products to keep after each axis, and where each product of two features ends up.

        An axis contributes one of six factors: binomial(k, a) binomial(k, b) with b <= a <= 2.
        """
        orders = np.vstack([0 * self.engine.orders[0], self.engine.orders])
        high, low = np.maximum(orders[:, None], orders), np.minimum(orders[:, None], orders)
        factors = (high * (high + 1) // 2 + low).reshape(-1, orders.shape[1])
        kept, places = [], np.zeros(len(factors), dtype=np.int64)
        for axis in factors.T[::-1]:
            needed, places = np.unique(places * 6 + axis, return_inverse=True)
            kept.append(needed)
        return kept, places.reshape(len(orders), len(orders))

    def _power_sums(self, weights: np.ndarray, block: Block) -> np.ndarray:
        sums = weights.reshape(1, -1)
        for cut, needed in zip(block[::-1], self._plan[0], strict=True):
            k = np.arange(cut.start, cut.stop).astype(self.K.dtype)
            pairs = k * (k - 1) // 2
            factors = np.stack([k**0, k, k * k, pairs, pairs * k, pairs * pairs], axis=1)
            contracted = product(sums.reshape(-1, len(k)), factors).reshape(len(sums), -1, 6)
            sums = contracted[needed // 6, :, needed % 6]
        return sums[:, 0]

    @cached_property
    def moments(self) -> np.ndarray:
        return self._expected[self._plan[1][0, 1:]]

    def covariance(self) -> np.ndarray:
        return self._expected[self._plan[1][1:, 1:]] - np.outer(self.moments, self.moments)

    def probabilities(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield each block with the probabilities of its states."""
        for block in track(self.engine.blocks, "Summing over counts"):
            yield block, self._weights(block, self._shift)[1] / self._total

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        masses = self.K.zeros(len(points))
        for block, chances in self.probabilities():
            np.add.at(masses, self.engine.losses(units, block).ravel(), chances.ravel())
        return masses

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        payoffs, sums = np.array([self.K.number(0), at, above]), 0
        for block, chances in self.probabilities():
            sums += self._power_sums(
                chances * payoffs[1 + np.sign(self.engine.losses(units, block) - threshold)], block
            )
        return np.asarray(sums)[self._plan[1][0, 1:]]

    def state_table(self) -> np.ndarray:
        return self._weights(tuple(slice(0, n) for n in self.engine.shape), self._shift)[1] / self._total

    def probability(self, counts: Sequence[int]) -> Scalar:
        return self._weights(tuple(slice(k, k + 1) for k in counts), self._shift)[1].item() / self._total

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        totals = np.array([float(chances.sum()) for _, chances in self.probabilities()])
        draws = []
        for (block, chances), count in zip(
            self.probabilities(), rng.multinomial(samples, totals / totals.sum()), strict=True
        ):
            if count:
                flat = chances.astype(float).ravel()
                places = np.unravel_index(rng.choice(flat.size, count, p=flat / flat.sum()), chances.shape)
                draws.append(np.stack(places, axis=1) + [cut.start for cut in block])
        return rng.permutation(np.concatenate(draws))
