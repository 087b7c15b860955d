"""The law of a sum of two independent amounts, each on a grid of its own."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Scalar
from toricrisk.distribution.grid import integer_array
from toricrisk.distribution.integer_laws import FiniteLaw, IntegerLaw, UnboundedLaw
from toricrisk.distribution.moments import moments_from_cumulants, signed_sum
from toricrisk.errors import LimitError
from toricrisk.progress import track

MAX_POINTS = 10_000_000
MAX_FLOAT64_PAIRS = 5 * 10**10
MAX_SCATTERED_PAIRS = 10**9
MAX_EXACT_PAIRS = 2_000_000
_BLOCK_PAIRS = 5 * 10**8
_WAY_OUT = "Give both laws the same, larger unit."


@dataclass(frozen=True)
class Term:
    """A law stretched by `stride`. Its places count from its first point."""

    law: IntegerLaw
    stride: int

    @property
    def first(self) -> int:
        return int(self.law.points(0, 1)[0])

    def places(self, below: int | None = None) -> np.ndarray:
        law, first = self.law, self.first
        count = law.size if below is None else law.count_up_to(first + (below - 1) // self.stride)
        return integer_array((k - first) * self.stride for k in law.points(0, count or 0).tolist())

    def masses(self, K: Arithmetic, places: np.ndarray) -> np.ndarray:
        return self.law.mass(K, self.law.points(0, len(places)))

    def onward(self, K: Arithmetic, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of reaching each place, and the mean amount by which it is passed."""
        steps, back = np.unique(-(-places.astype(object) // self.stride), return_inverse=True)
        k = integer_array(steps + self.first)
        reached, excess = self.law.above(K, k - 1)[back], self.law.excess(K, k)[back]
        short = K.array(steps[back] * self.stride - places)
        return reached, excess * K.number(self.stride) + short * reached


def _require_pairs(pairs: int, most: int) -> None:
    if pairs > most:
        raise LimitError(
            f"This sum joins {pairs:,} pairs of points, and the limit here is {most:,}. {_WAY_OUT}"
        )


def _is_dense(first: np.ndarray, second: np.ndarray) -> bool:
    return (int(first[-1]) + 1) * (int(second[-1]) + 1) <= 16 * len(first) * len(second)


def _reachable(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distinct sums of two increasing lists of places that start at 0."""
    span = int(first[-1]) + int(second[-1]) + 1
    if len(first) * len(second) <= min(span, MAX_POINTS):
        return np.unique(np.add.outer(first, second))
    if span > MAX_POINTS:
        raise LimitError(f"This sum may have over {MAX_POINTS:,} points, which is the limit. {_WAY_OUT}")
    from scipy.signal import fftconvolve

    return np.flatnonzero(fftconvolve(np.bincount(first), np.bincount(second)) > 0.5)


def _joined(
    K: Arithmetic, terms: tuple[Term, Term], places: list[np.ndarray], wanted: np.ndarray
) -> np.ndarray:
    """Return the masses of the sum at the wanted places. Nothing is subtracted, so small ones keep their digits."""
    pairs, is_dense = len(places[0]) * len(places[1]), _is_dense(*places)
    if K is FLOAT64:
        _require_pairs(pairs, MAX_FLOAT64_PAIRS if is_dense else MAX_SCATTERED_PAIRS)
    elif K is EXACT or not is_dense:
        _require_pairs(pairs, MAX_EXACT_PAIRS)
    parts = [(at, term.masses(K, at)) for term, at in zip(terms, places, strict=True)]
    (near, few), (far, many) = sorted(parts, key=lambda part: len(part[0]))
    if is_dense and K is not EXACT:
        first, second = K.zeros(near[-1] + 1), K.zeros(far[-1] + 1)
        first[near], second[far] = few, many
        total = K.zeros(max(len(first) + len(second), wanted[-1] + 1))
        step = max(_BLOCK_PAIRS // len(second), 1) if K is FLOAT64 else len(first)
        for start in track(range(0, len(first), step), "Adding the laws"):
            block = K.convolve(first[start : start + step], second)
            total[start : start + len(block)] += block
        return total[wanted]
    total = K.zeros(len(wanted))
    for i, place in enumerate(track(near.tolist(), "Adding the laws")):
        kept = np.searchsorted(far, wanted[-1] - place, side="right")
        total[np.searchsorted(wanted, far[:kept] + place)] += many[:kept] * few[i : i + 1]
    return total


class _OfTwo(IntegerLaw):
    """What follows from the two terms without their masses."""

    _terms: tuple[Term, Term]

    def mean(self, K: Arithmetic) -> Scalar:
        return signed_sum(K, [K.number(term.stride) * term.law.mean(K) for term in self._terms])

    def variance(self, K: Arithmetic) -> Scalar:
        return sum(K.number(term.stride**2) * term.law.variance(K) for term in self._terms)

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        return math.prod(term.law.generating(K, z**term.stride) for term in self._terms)

    def cumulants(self, K: Arithmetic, order: int) -> list[Scalar]:
        each = [(term.stride, term.law.cumulants(K, order)) for term in self._terms]
        return [
            signed_sum(K, [K.number(stride**n) * cumulants[n] for stride, cumulants in each])
            for n in range(order + 1)
        ]

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        return moments_from_cumulants(K, self.cumulants(K, order))


class _FiniteSum(_OfTwo, FiniteLaw):
    def __init__(self, terms: tuple[Term, Term]) -> None:
        self._terms = terms
        places = [term.places() for term in terms]
        wanted, low = _reachable(*places), sum(term.first * term.stride for term in terms)
        masses = partial(_joined, terms=terms, places=places, wanted=wanted)
        super().__init__(masses, integer_array(low + place for place in wanted.tolist()))


class _UnboundedSum(_OfTwo):
    size = None

    def __init__(self, terms: tuple[Term, Term]) -> None:
        self._terms, self._low = terms, sum(term.first * term.stride for term in terms)
        self._table = UnboundedLaw(self._head, self._two_moments, self._rest, MAX_POINTS)

    def _head(self, K: Arithmetic, length: int) -> np.ndarray:
        return _joined(K, self._terms, [term.places(length) for term in self._terms], np.arange(length))

    def _two_moments(self, K: Arithmetic) -> tuple[Scalar, Scalar]:
        return self.mean(K) - K.number(self._low), self.variance(K)

    def _rest(self, K: Arithmetic, n: int) -> tuple[Scalar, Scalar]:
        """Either the first term reaches n alone, or the second makes up what it lacks."""
        first, second = self._terms
        places = first.places(n)
        masses, (reached, excess) = first.masses(K, places), second.onward(K, np.append(n - places, 0))
        alone, beyond = (part[0] for part in first.onward(K, np.array([n])))
        return alone + masses @ reached[:-1], beyond + alone * excess[-1] + masses @ excess[:-1]

    def _from_low(self, k: np.ndarray) -> np.ndarray:
        return integer_array(k.astype(object) - self._low)

    def points(self, start: int, stop: int) -> np.ndarray:
        return integer_array(range(self._low + start, self._low + stop))

    def count_up_to(self, k: int) -> int:
        return max(0, k - self._low + 1)

    def latest_end(self) -> int | None:
        total = 0
        for term in self._terms:
            law = term.law
            end = law.latest_end() if law.size is None else int(law.points(law.size - 1, law.size)[0])
            if end is None:
                return None
            total += end * term.stride
        return total

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._table.mass(K, self._from_low(k))

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._table.at_most(K, self._from_low(k))

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._table.above(K, self._from_low(k))

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._table.excess(K, self._from_low(k))


def independent_sum(first: Term, second: Term) -> IntegerLaw:
    """Return the law of the sum of two independent terms."""
    is_finite = first.law.size is not None and second.law.size is not None
    return (_FiniteSum if is_finite else _UnboundedSum)((first, second))
