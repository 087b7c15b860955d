"""Laws on the integers, in any arithmetic: what a model supplies to make a `Distribution`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, cached
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.memory import require_memory
from toricrisk.arithmetic.readable import cancelled
from toricrisk.distribution.moments import cumulants_from_moments, moments_from_factorial, weighted_sum
from toricrisk.errors import InputError, LimitError

MAX_ORDER = 200
MAX_SUMMED_POINTS = 2**18
_MAX_DIFFERENTIATED = 8

# One minus a float64 sum keeps nine digits only down to about here.
_SMALLEST_COMPLEMENT = 1e-4


class IntegerLaw(ABC):
    """The law of an integer N. Each `k` is an array of integers, which may lie outside the support."""

    size: int | None
    """The number of points of the support; None if there is no last one."""

    def points(self, start: int, stop: int) -> np.ndarray:
        """Return the points of the support with these positions, in increasing order."""
        return np.arange(start, stop)

    def count_up_to(self, k: int) -> int:
        """Return how many points of the support are at most `k`."""
        return max(0, k + 1 if self.size is None else min(k + 1, self.size))

    def first_probe(self, K: Arithmetic) -> int:
        """Return the position at which the search for a quantile starts."""
        return 0 if self.size is None else self.size - 1

    def finished(self, formula: sympy.Expr) -> sympy.Expr:
        """Return an exact answer in a form that is not 0 / 0 at special values of its symbols."""
        return cancelled(formula)

    def negligible_tail(self, K: Arithmetic, k: int) -> Scalar | None:
        """Return a ball about 0 that holds P(N > k) and E[max(N - k, 0)], if a bound puts both below rounding."""
        return None

    @abstractmethod
    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        """Return P(N = k)."""

    @abstractmethod
    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        """Return P(N <= k)."""

    @abstractmethod
    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        """Return P(N > k)."""

    @abstractmethod
    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        """Return E[max(N - k, 0)]."""

    @abstractmethod
    def mean(self, K: Arithmetic) -> Scalar:
        """Return E[N]."""

    @abstractmethod
    def variance(self, K: Arithmetic) -> Scalar:
        """Return the variance of N."""

    def latest_end(self) -> int | None:
        """For a law without a `size` that may end after all, return a point by which it then has ended."""
        return None

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        """Return E[z^N], or raise `InputError` if that is infinite at |z|. It is never run in float64.

        A law that has a closed form overrides this, which also gives it its moments.
        """
        if K is EXACT or not abs(z) <= 1:
            raise InputError(
                "This law has no last point and no generating function in closed form, so it has no higher "
                "moments here, and its pgf needs float64 or digits and a z between -1 and 1."
            )

        def terms(k: np.ndarray) -> Scalar:
            return np.sum(self.mass(K, k) * z ** k.astype(object))

        return endless_sum(K, self, terms, lambda k, tail: abs(z) ** (k + 1) * tail)

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        """Return E[N^0] to E[N^order]."""
        if order == 0:
            return [K.number(1)]
        if order <= 2:
            mean = self.mean(K)
            return [K.number(1), mean] + ([self.variance(K) + mean * mean] if order == 2 else [])
        if order > _MAX_DIFFERENTIATED:
            raise LimitError(f"This law has moments up to order {_MAX_DIFFERENTIATED}, not {order}.")
        z = sympy.Dummy("z", positive=True)
        derivatives = [self.generating(EXACT, z)]
        for _ in range(order):
            derivatives.append(derivatives[-1].diff(z))
        return moments_from_factorial(K, [K.number(each.subs(z, 1)) for each in derivatives])

    def cumulants(self, K: Arithmetic, order: int) -> list[Scalar]:
        """Return 0, and then the cumulants of N up to this order."""
        return cumulants_from_moments(K, self.moments(K, order))


def is_possible(K: Arithmetic, probability: Scalar) -> bool:
    """Say whether a probability is above 0. One that holds symbols is, unless it is plainly 0."""
    K.escalate_if(lambda: probability == 0)
    if isinstance(K, Balls) and probability.contains(0) and not probability.is_zero():
        raise NeedsMoreDigits
    return not probability == 0  # noqa: SIM201


def endless_sum(
    K: Arithmetic,
    law: IntegerLaw,
    terms: Callable[[np.ndarray], Scalar],
    rest: Callable[[int, Scalar], Scalar],
    fewest: int = 0,
) -> Scalar:
    """Add ``terms(points)`` over a law without a last point; ``rest(k, P(N > k))`` bounds those after k."""
    tolerance = K.number(2) ** -(K.bits - 32) if isinstance(K, Balls) else 1e-13

    def left(count: int) -> tuple[Scalar, bool]:
        """Return the bound after so many points, and whether this arithmetic can see a smaller one."""
        last = law.points(count - 1, count)
        tail = law.above(K, last)[0]
        if isinstance(K, Balls):
            return rest(int(last[0]), tail.abs_upper()), not tail.contains(0)
        return rest(int(last[0]), max(tail, 1e-290)), tail > 1e-290

    # No sum exceeds the bound on all of it, so a tail that is too long shows before any term is computed.
    total, size, start, stop = K.number(0), rest(-1, K.number(1)), 0, max(fewest, 16)
    while stop <= MAX_SUMMED_POINTS:
        error, is_seen = left(stop)
        if error <= tolerance * size or not is_seen:
            total, start = total + terms(law.points(start, stop)), stop
            if error <= tolerance * abs(total.mid() if isinstance(K, Balls) else total):
                return widened(total, error) if isinstance(K, Balls) else total
            if not is_seen:
                K.escalate()
                return widened(total, error)
        stop *= 2
    raise LimitError(
        f"This sum over the law needs more than {MAX_SUMMED_POINTS:,} points, which is the limit. "
        "Ask for fewer digits, or use a larger unit."
    )


@dataclass(frozen=True)
class Sums:
    """Running sums over n points, all of positive terms. The three sums have n + 1 entries."""

    points: np.ndarray
    masses: np.ndarray
    before: np.ndarray  # P(N < points[i])
    onward: np.ndarray  # P(N >= points[i])
    excesses: np.ndarray  # E[max(N - points[i], 0)]

    @classmethod
    def of(
        cls, K: Arithmetic, points: np.ndarray, masses: np.ndarray, rest: tuple[Scalar, Scalar] | None = None
    ) -> "Sums":
        """Tabulate a law; `rest` is P(N >= m) and E[max(N - m, 0)], where m is the last point plus 1."""
        zero = K.number(0)
        rest_mass, rest_excess = (zero, zero) if rest is None else rest
        points = np.append(points, points[-1] + 1)
        onward = np.cumsum(np.append(masses, rest_mass)[::-1])[::-1]
        steps = K.array(np.diff(points)) * onward[1:]
        excesses = np.cumsum(np.append(steps, rest_excess)[::-1])[::-1]
        before = np.cumsum(np.append(zero, masses))
        onward[0] = K.number(1)
        if rest is None:
            before[-1] = K.number(1)
        if K is FLOAT64:
            before, onward = np.minimum(before, 1), np.minimum(onward, 1)
        return cls(points, np.append(masses, zero), before, onward, excesses)

    def _next(self, k: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.points[:-1], k, side="right")

    def mass(self, k: np.ndarray) -> np.ndarray:
        at = self._next(k) - 1
        return self.masses[np.where(self.points[at] == k, at, -1)]

    def at_most(self, k: np.ndarray) -> np.ndarray:
        return self.before[self._next(k)]

    def above(self, k: np.ndarray) -> np.ndarray:
        return self.onward[self._next(k)]

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        at = self._next(k)
        return self.excesses[at] + K.array(np.maximum(self.points[at] - k, 0)) * self.onward[at]


def _require_table(K: Arithmetic, points: int) -> None:
    """The masses, their sums and what builds them are about ten numbers a point."""
    require_memory(
        K, 10 * points, f"A law of {points:,} points", "Ask for fewer digits, or use a larger unit."
    )


class FiniteLaw(IntegerLaw):
    """A law with finitely many points.

    Parameters
    ----------
    masses : callable
        ``masses(K)`` gives the probability of each point. Impossible points must get an exact zero.
    points : int or array of int
        The increasing support; a count n means 0 to n - 1.
    """

    def __init__(self, masses: Callable[..., Any], points: int | np.ndarray) -> None:
        self._masses = masses
        self._points = np.arange(points) if isinstance(points, int | np.integer) else points
        self.size = len(self._points)
        self._sums = cached(self._tabulate)

    def _tabulate(self, K: Arithmetic) -> Sums:
        _require_table(K, len(self._points))
        return Sums.of(K, self._points, np.asarray(self._masses(K), dtype=K.dtype))

    def _reaching(self, K: Arithmetic, k: np.ndarray) -> Sums:
        return self._sums(K)

    def tabulated(self) -> list[tuple[Arithmetic, Sums]]:
        return list(self._sums.known.items())

    def restore(self, K: Arithmetic, masses: np.ndarray, rest: tuple[Scalar, Scalar] | None) -> None:
        """Take masses that were computed before. With a `rest`, they are only the first ones."""
        if rest is None and len(masses) == self.size:
            self._sums.known[K] = Sums.of(K, self._points, masses)

    def points(self, start: int, stop: int) -> np.ndarray:
        return self._points[start:stop]

    def count_up_to(self, k: int) -> int:
        return int(np.searchsorted(self._points, np.array([k]), side="right")[0])

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._reaching(K, k).mass(k)

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._reaching(K, k).at_most(k)

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._reaching(K, k).above(k)

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._reaching(K, k).excess(K, k)

    def mean(self, K: Arithmetic) -> Scalar:
        return np.sum(K.array(self._points) * self._sums(K).masses[:-1])

    def variance(self, K: Arithmetic) -> Scalar:
        masses = self._sums(K).masses[:-1]
        possible = np.array([not mass == 0 for mass in masses]) if K.dtype is object else masses > 0  # noqa: SIM201
        points, masses = self._points[possible], masses[possible]
        # Centring on an integer first keeps a nearly certain value from cancelling.
        offsets = K.array(points - points[np.argmax(masses) if K is FLOAT64 else 0])
        deviations = offsets - np.sum(offsets * masses)
        return np.sum(deviations * deviations * masses)

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        masses = self._sums(K).masses[:-1]
        terms = [mass * z**k for mass, k in zip(masses, self._points.tolist(), strict=True) if not mass == 0]  # noqa: SIM201
        return sympy.Add(*terms) if K is EXACT else sum(terms)

    def _power_means(self, K: Arithmetic, values: np.ndarray, lowest: int, order: int) -> list[Scalar]:
        masses = self._sums(K).masses[:-1]
        return [weighted_sum(K, masses, values**n) for n in range(lowest, order + 1)]

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        first = super().moments(K, min(order, 2))
        return first + (self._power_means(K, K.array(self._points), 3, order) if order > 2 else [])

    def cumulants(self, K: Arithmetic, order: int) -> list[Scalar]:
        if K is not FLOAT64 or order <= 2:
            return super().cumulants(K, order)
        # Moments about the mean cancel far less, and a shift changes only the first cumulant.
        masses = self._sums(K).masses[:-1]
        offsets = K.array(self._points - self._points[np.argmax(masses)])
        central = self._power_means(K, offsets - masses @ offsets, 2, order)
        return [K.number(0), self.mean(K), *cumulants_from_moments(K, [1.0, 0.0, *central])[2:]]


class UnboundedLaw(IntegerLaw):
    """A law on 0, 1, 2, ... whose table grows as far as the questions reach.

    Parameters
    ----------
    head : callable
        ``head(K, n)`` gives P(N = 0) to P(N = n - 1).
    moments : callable
        ``moments(K)`` gives the mean and the variance.
    rest : callable, optional
        ``rest(K, n)`` gives P(N >= n) and E[max(N - n, 0)], or None to have them taken as complements.
        Complements that would cancel in float64 are redone in balls.
    max_points : int
        The longest table to build.
    """

    size = None

    def __init__(
        self,
        head: Callable[[Arithmetic, int], Any],
        moments: Callable[[Arithmetic], tuple[Scalar, Scalar]],
        rest: Callable[[Arithmetic, int], tuple[Scalar, Scalar] | None] | None = None,
        max_points: int = 10_000_000,
    ) -> None:
        self._head, self._moments, self._rest, self._max_points = head, cached(moments), rest, max_points
        self._tables: dict[Arithmetic, tuple[Sums, bool]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": {}}

    def _table(self, K: Arithmetic, k: np.ndarray) -> tuple[Sums, bool]:
        """Return sums that reach every `k`, and whether their tail is a complement."""
        needed = max(int(k.max(initial=0)) + 1, 1)
        have = len(self._tables[K][0].masses) - 1 if K in self._tables else 0
        if needed > have:
            if needed > self._max_points:
                raise LimitError(
                    f"This question reaches past {self._max_points:,} points of the law, which is the limit. "
                    "Ask about a smaller value or level, or use a larger unit."
                )
            length = min(max(needed, 2 * have), self._max_points)
            _require_table(K, length)
            masses, points = np.asarray(self._head(K, length), dtype=K.dtype), np.arange(length)
            given = None if self._rest is None else self._rest(K, length)
            rest = given or (
                1 - np.sum(masses),
                self.mean(K) - length + np.sum(K.array(length - points) * masses),
            )
            self._tables[K] = Sums.of(K, points, masses, rest), given is None
        return self._tables[K]

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._table(K, k)[0].mass(k)

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._table(K, k)[0].at_most(k)

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        sums, by_complement = self._table(K, k)
        tails = sums.above(k)
        if by_complement and K is FLOAT64 and np.any(tails < _SMALLEST_COMPLEMENT):
            raise NeedsMoreDigits
        return tails

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        sums, by_complement = self._table(K, k)
        excesses = sums.excess(K, k)
        if by_complement and K is FLOAT64 and np.any(excesses < _SMALLEST_COMPLEMENT * len(sums.masses)):
            raise NeedsMoreDigits
        return excesses

    def mean(self, K: Arithmetic) -> Scalar:
        return self._moments(K)[0]

    def variance(self, K: Arithmetic) -> Scalar:
        return self._moments(K)[1]
