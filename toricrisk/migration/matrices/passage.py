"""The law of the period in which a chain is absorbed, given that it is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy.functions.combinatorial.numbers import stirling

from toricrisk.arithmetic import EXACT, Arithmetic, Balls, NeedsMoreDigits, Scalar, cached
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution import IntegerLaw
from toricrisk.distribution.grid import integer_array
from toricrisk.distribution.moments import signed_sum
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.migration.matrices.chain import at_most_one, tidy
from toricrisk.progress import track

MAX_POINTS = 1_000_000
_SMALLEST_CONDITION = 1e-12
ENDED, NEXT, EVER, TIME, TRIANGLE = range(5)


def passage_weights(chain: Any, targets: Sequence[int], K: Arithmetic) -> np.ndarray:
    """Return for each state, with T the time of absorption in `targets` and I the event that it happens:

    P(T = 0), P(T = 1), P(0 < T, I), E[T; I] and E[T (T + 1) / 2; I].
    """
    inside = chain.leads_to(targets)
    ended = K.zeros((chain.size, 1))
    ended[list(targets)] = K.number(1)
    following = chain.backward(K, ended, 1)
    following[~inside] = K.number(0)
    columns = [ended, following]
    for _ in range(3):
        columns.append(chain.until_exit(K, inside, columns[-1]))
    return np.hstack(columns)


def variance_of(K: Arithmetic, weights: np.ndarray) -> Scalar:
    """Return the variance of the time, given absorption, from one state's weights."""
    mean = weights[TIME] / weights[EVER]
    variance = tidy(2 * weights[TRIANGLE] / weights[EVER] - mean - mean * mean)
    K.escalate_if(lambda: not variance > 1e-3 * mean * mean)
    return variance


def require_convergence(K: Arithmetic, margin: Scalar) -> None:
    """Refuse a generating function at a number beyond its radius, where `margin` is below 0."""
    if isinstance(K, Balls) and margin.contains(0):
        raise NeedsMoreDigits
    if margin < 0 if isinstance(K, Balls) else not margin.free_symbols and sign(margin) <= 0:
        raise InputError("The expectation is infinite there. Give a smaller argument, or a symbol.")


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise LimitError(
            f"That takes {shown(count)} periods at once; the limit is {most:,}. Ask about fewer."
        )


class PassageLaw(IntegerLaw):
    """Each question is the chain's law at some time, weighed by a column of `passage_weights`."""

    size = None

    def __init__(self, chain: Any, start: int, targets: Sequence[int]) -> None:
        self._chain, self._start, self._targets = chain, start, targets
        self._weights = cached(self._compute_weights)

    def _compute_weights(self, K: Arithmetic) -> np.ndarray:
        weights = passage_weights(self._chain, self._targets, K)
        K.escalate_if(lambda: weights[self._start, EVER] < 1e-280)
        return weights

    def _reaching(self, K: Arithmetic, last: int, needs_times: bool) -> tuple[Any, np.ndarray]:
        """Return a chain that is right up to time `last`, and its weights."""
        return self._chain, self._weights(K)

    def points(self, start: int, stop: int) -> np.ndarray:
        _check_count(stop - start, 20 * MAX_POINTS)  # a plot reads only some of them
        return np.arange(start, stop) if stop < 2**62 else integer_array(range(start, stop))

    def _read(self, K: Arithmetic, times: np.ndarray, column: int) -> np.ndarray:
        if not len(times):
            return K.zeros(0)
        different, places = np.unique(np.maximum(times, 0), return_inverse=True)
        _check_count(len(different), MAX_POINTS)
        chain, weights = self._reaching(K, int(different[-1]), column == TIME)
        chain.check_cost(K, int(different[-1]), len(different))
        law, now = K.zeros((1, chain.size)), 0
        law[0, self._start] = K.number(1)
        values, condition = K.zeros(len(different)), weights[self._start, EVER]
        for i, time in enumerate(track(different.tolist(), "Following the chain")):
            law, now = chain.forward(K, law, time - now), time
            values[i] = tidy(law[0] @ weights[:, column] / condition)
        # The division would lift an underflow into view.
        K.escalate_if(
            lambda: (
                condition < _SMALLEST_CONDITION
                and np.any(values[different >= chain.size] * condition < 1e-300)
            )
        )
        return values[places]

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return at_most_one(np.where(k >= 1, self._read(K, k - 1, NEXT), K.number(0)))

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return at_most_one(self._read(K, k, ENDED))

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return at_most_one(self._read(K, k, EVER))

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._read(K, k, TIME) + K.array(np.maximum(-k, 0))

    def mean(self, K: Arithmetic) -> Scalar:
        weights = self._reaching(K, 0, True)[1][self._start]
        return tidy(weights[TIME] / weights[EVER])

    def latest_end(self) -> int | None:
        return self._chain.size

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        """Each further sum over the periods before the end raises E[T (T + 1) ... (T + j - 1)] / j! by an order."""
        chain, weights = self._chain, self._weights(K)
        inside, columns = chain.leads_to(self._targets), [weights[:, [EVER]]]
        for _ in range(order):
            columns.append(chain.until_exit(K, inside, columns[-1]))
        rising = [column[self._start, 0] / weights[self._start, EVER] for column in columns]
        return [
            tidy(
                signed_sum(
                    K,
                    [
                        K.number((-1) ** (n - j) * math.factorial(j) * stirling(n, j)) * rising[j]
                        for j in range(n + 1)
                    ],
                )
            )
            for n in range(order + 1)
        ]

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        if z < 0 if isinstance(K, Balls) else z.is_negative:
            self._discounted(K, -z, checked=True)
            return self._discounted(K, z, checked=False)
        return self._discounted(K, z, checked=True)

    def _discounted(self, K: Arithmetic, z: Scalar, *, checked: bool) -> Scalar:
        """Solve g = z P g by removing one state after another. For z > 0 it converges if all pivots are positive."""
        chain, start = getattr(self._chain, "dense", self._chain), self._start
        inside = chain.leads_to(self._targets)
        remaining, moves = inside & chain.reach[start], chain.support.copy()
        P = K.zeros(moves.shape)
        P[moves] = chain.values(K)[moves] * z
        ending = P[:, list(self._targets)].sum(axis=1)
        order: list[int] = [*(k for k in np.flatnonzero(remaining).tolist() if k != start), start]
        for k in track(order, "Removing the states"):
            remaining[k], pivot = False, 1 - P[k, k]
            if checked:
                require_convergence(K, pivot)
            sources, onward = np.flatnonzero(moves[:, k] & remaining), np.flatnonzero(moves[k] & remaining)
            block, ending[k] = np.ix_(sources, onward), tidy(ending[k] / pivot)
            P[block], moves[block] = tidy(P[block] + np.outer(P[sources, k], P[k, onward] / pivot)), True
            ending[sources] = tidy(ending[sources] + P[sources, k] * ending[k])
        return tidy(ending[start] / self._weights(K)[start, EVER])

    def variance(self, K: Arithmetic) -> Scalar:
        variance = variance_of(K, self._reaching(K, 0, True)[1][self._start])
        if isinstance(K, Balls) and K.bits > 1000 and variance.contains(0):  # only exact work proves a zero
            return K.number(self.variance(EXACT))
        return variance
