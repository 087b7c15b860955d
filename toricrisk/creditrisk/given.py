"""CreditRisk+ given some evidence, as a signed mixture of plain models.

Survivors and given factors only rescale the rates. That A defaults at least once is all outcomes less those
in which A survives, so each such obligor doubles the terms.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import combinations

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar, cached
from toricrisk.arithmetic.vectors import Vector
from toricrisk.creditrisk.bands import Bands
from toricrisk.creditrisk.compound import Compound, sums_of
from toricrisk.creditrisk.law import CompoundLaw
from toricrisk.creditrisk.masses import Question
from toricrisk.creditrisk.sectors import Sectors
from toricrisk.distribution import IntegerLaw
from toricrisk.errors import LimitError
from toricrisk.joint.evidence import Evidence
from toricrisk.portfolio.severities import Severities

MAX_DEFAULTED = 10


class Terms:
    """`bands` holds the plain models; the first is the one that knows of no default."""

    def __init__(self, sectors: Sectors, severities: Severities, pds: Vector, evidence: Evidence) -> None:
        self.severities, self.defaulted = severities, evidence.rows(1)
        if len(self.defaulted) > MAX_DEFAULTED:
            raise LimitError(
                f"CreditRisk+ is computed given up to {MAX_DEFAULTED} defaults. Name fewer, or use simulate_losses."
            )
        subsets = [
            own for size in range(len(self.defaulted) + 1) for own in combinations(self.defaulted, size)
        ]
        self._signs = [(-1) ** len(own) for own in subsets]
        self.bands = [
            Bands(sectors, severities, pds, np.array([*evidence.rows(0), *own], np.intp), evidence.factors)
            for own in subsets
        ]
        self.is_plain, self._weights = len(subsets) == 1, cached(self._signed_chances)

    def _signed_chances(self, K: Arithmetic) -> list[Scalar]:
        return [sign * bands.chance(K) for sign, bands in zip(self._signs, self.bands, strict=True)]

    def chance(self, K: Arithmetic) -> Scalar:
        """Return the probability of the named states."""
        return _total(K, self._weights(K), 1e-5)

    def mix(self, K: Arithmetic, values: Iterable[Scalar]) -> Scalar:
        """Return a conditional mean, from that of each term."""
        if self.is_plain:
            return next(iter(values))
        # The recursion's rounding grows with the number of defaults.
        resolved = 3e-7 * (100 + self.bands[0].compound.counts(K).sum()) if K is FLOAT64 else 0
        terms = [value * weight for value, weight in zip(values, self._weights(K), strict=True)]
        return _total(K, terms, resolved) / self.chance(K)

    def mean_of(self, K: Arithmetic, figure: Callable[[Compound], Scalar]) -> Scalar:
        return self.mix(K, (figure(bands.compound) for bands in self.bands))

    def is_possible(self, points: np.ndarray) -> np.ndarray:
        """Say which totals can happen."""
        length, bits = int(points.max(initial=0)) + 1, 1
        for row in self.defaulted.tolist():
            shifted, bits = bits << int(self.severities.lowest[row]), 0
            for step in range(self.severities.counts[row]):
                bits |= shifted << step
        bits = sums_of(self.bands[0].sizes_in_use().tolist(), length, bits)
        flags = np.unpackbits(
            np.frombuffer(bits.to_bytes(length // 8 + 1, "little"), np.uint8), bitorder="little"
        )
        return (points >= 0) & (flags[np.maximum(points, 0)] > 0)

    @cached_property
    def laws(self) -> list[CompoundLaw]:
        """The terms' laws. The FFT is too noisy for their differences."""
        return [CompoundLaw(bands.compound, self.is_plain) for bands in self.bands]


def _total(K: Arithmetic, terms: list[Scalar], resolved: float) -> Scalar:
    total = sum(terms[1:], terms[0])
    K.escalate_if(lambda: np.any(np.abs(total) < resolved * sum(map(np.abs, terms))))
    return total


class SignedLaw(IntegerLaw):
    """The law given that some obligors default."""

    size = None

    def __init__(self, terms: Terms) -> None:
        self._terms, self._least = terms, int(terms.severities.lowest[terms.defaulted].sum())

    def _answer(
        self, K: Arithmetic, question: Question, k: np.ndarray, known: np.ndarray, value: int
    ) -> np.ndarray:
        """Those answers that are `known` would be exact cancellations."""
        answers = K.ones(len(k)) * value
        if not known.all():
            answers[~known] = self._terms.mix(
                K, (getattr(law, question)(K, k[~known]) for law in self._terms.laws)
            )
        return answers if question == "excess" else K.at_most_one(answers)

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        near = np.where(k < 10**8, k, -1).astype(np.int64)
        return self._answer(K, "mass", k, ~self._terms.is_possible(near) & (k < 10**8), 0)

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "at_most", k, k < self._least, 0)

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "above", k, k < self._least, 1)

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "excess", k, np.zeros(len(k), bool), 0)

    def mean(self, K: Arithmetic) -> Scalar:
        return self._terms.mean_of(K, lambda compound: compound.moments(K)[0])

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        if z == 0 and self._least:
            return K.number(0)
        return self._terms.mean_of(K, lambda compound: compound.generating(K, z))

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        each = (np.array(law.moments(K, order), dtype=K.dtype) for law in self._terms.laws)
        return list(self._terms.mix(K, each))

    def variance(self, K: Arithmetic) -> Scalar:
        centre = self.mean(K)
        return self._terms.mean_of(K, lambda each: each.moments(K)[1] + (each.moments(K)[0] - centre) ** 2)
