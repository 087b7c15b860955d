"""The loss of independent defaults, at many values of a factor at once.

Every step adds or multiplies positive numbers, so the far tail keeps its relative accuracy, which an FFT
would lose. Callers give both p and q = 1 - p, since either may be tiny.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import flint
import numpy as np

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, Kernel
from toricrisk.arithmetic.compiled import side_by_side
from toricrisk.errors import LimitError

MAX_POINTS = 5_000_000
MAX_EXACT_POINTS = 2_001

_BUDGET = 5e12  # in float64 multiplications: some minutes
_LOGARITHMS_UP_TO = 5_000  # a larger binomial loses digits to the size of its logarithms
_COMPILED_FROM = 100_000  # multiplications a node, from which loading numba pays
_BRIEF = 3e8  # multiplications in all: well under a second, and too few for threads to pay
_LEAST_IN_BLOCKS = flint.arb((1, -20_000))  # Arb's matrix product loses its bounds at vast exponents
_LIFT = 100.0  # keeps exp() clear of subnormal numbers, which are slow and coarse


Laws = list[tuple[int, np.ndarray]]
"""For each class, its lowest loss at default, and the chances of that and the next ones."""


class Spread(NamedTuple):
    """Obligor i loses `lowest[i]` or more: `chances(K)[starts[i]:starts[i + 1]]` gives each next loss's chance."""

    lowest: np.ndarray
    starts: np.ndarray
    chances: Kernel

    def laws(self, K: Arithmetic) -> Laws:
        return list(zip(self.lowest.tolist(), np.split(self.chances(K), self.starts[1:-1]), strict=False))


def _no_chances(K: Arithmetic) -> np.ndarray:
    return K.zeros(0)


class Classes:
    """Classes of like obligors: `sizes[j]` of them, each losing the whole number `losses[j]` in default.

    The obligors of `spread` come after them, each a class of its own.

    Attributes
    ----------
    points : int
        The laws are arrays over the losses 0 to ``points - 1``; an impossible loss gets an exact zero.
    """

    def __init__(self, sizes: Iterable[int], losses: Iterable[int], spread: Spread | None = None) -> None:
        pairs = [(int(size), int(loss)) for size, loss in zip(sizes, losses, strict=True)]
        self._spread = spread or Spread(np.arange(0), np.arange(1), _no_chances)
        self._highest = self._spread.lowest + np.diff(self._spread.starts) - 1
        self.points = 1 + sum(size * loss for size, loss in pairs) + sum(self._highest.tolist())
        if self.points > MAX_POINTS:
            raise LimitError(
                f"The law has {self.points:,} points, and the limit is {MAX_POINTS:,}. "
                "Use a larger unit or fewer obligors, or simulate."
            )
        self.sizes = np.array([size if loss else 0 for size, loss in pairs], dtype=np.int64)
        self.losses = np.array([loss if size else 0 for size, loss in pairs], dtype=np.int64)
        # Small losses first keep the partial laws short.
        order = np.argsort(self.losses, kind="stable")
        self._order = order[self.sizes[order] > 0]

    def max_nodes(self, K: Arithmetic, cut: int | None = None) -> float:
        """Return how many values of the factor can be afforded in this arithmetic."""
        if isinstance(K, Balls):
            factors = len(self._order) + len(self._highest)
            products = self.points**2 / 400 if factors > 1 else 0
            steps = self.points * (1 + 2 * math.log2(max(factors, 1))) + products + 20 * factors
            return _BUDGET / (20_000 * steps * (1 + K.bits / 400))
        # Only about 40 standard deviations either way are above the smallest float.
        sizes = np.bincount(np.unique(self.losses, return_inverse=True)[1], self.sizes)
        band = min(cut or self.points, 40 * math.sqrt(np.sum(self.sizes * self.losses.astype(float) ** 2)))
        taps = np.minimum(sizes, 40 * np.sqrt(sizes))
        within = taps.max(initial=0) * min(len(self._order) * 8, sizes.sum()) / 4
        within += (np.diff(self._spread.starts) / 4 + 1) @ np.minimum(
            self.points - np.cumsum(self._highest[::-1])[::-1], cut or self.points
        )
        return _BUDGET / (band * (np.sum(taps[1:]) / 8 + 30) + within + 1000 * len(self._order) + 1000)

    def mixed(
        self, K: Arithmetic, weights: np.ndarray, p: np.ndarray, q: np.ndarray, cut: int | None = None
    ) -> np.ndarray:
        """Return the sum over i of `weights[i]` times the law in which class j has the PD `p[i, j]`.

        In float64 the law may stop at a `cut`, and end with P(L >= cut) and E[max(L - cut, 0)].
        """
        if K is EXACT and self.points > MAX_EXACT_POINTS:
            raise LimitError(
                f"An exact law may have {MAX_EXACT_POINTS:,} points, and this has {self.points:,}. "
                "Ask for float64 or for digits."
            )
        sizes, losses, columns = self.sizes[self._order], self.losses[self._order], self._columns
        p, q, law = p[:, columns], q[:, columns], K.zeros(self.points)
        if len(columns) == 0:
            law[0] = weights.sum()
        elif K is FLOAT64 and len(columns) == len(sizes) == 1 and sizes[0] <= _LOGARITHMS_UP_TO:
            law[:: losses[0]] = self._by_logarithms(weights, p[:, 0], q[:, 0])
        elif (
            isinstance(K, Balls)
            and len(columns) == len(sizes) == 1
            and all(x.rel_accuracy_bits() > 30 and x > _LEAST_IN_BLOCKS for x in (*p.flat, *q.flat))
        ):
            law[:: losses[0]] = _by_blocks(K, int(sizes[0]), weights, p[:, 0], q[:, 0])
        elif K is FLOAT64 and (self._is_large or cut):
            law = self._by_bands(weights, p, q, cut)
            return law if cut else law[:-2]
        else:
            if isinstance(K, Balls) and len(columns) > 1:
                masses = _by_polynomials(K, *self._factors(K), weights, p, q)
            else:
                masses = _by_rows(K, *self._factors(K), weights, p, q).sum(axis=0)
            law[: len(masses)] = masses
        return law

    def _by_bands(self, weights: np.ndarray, p: np.ndarray, q: np.ndarray, cut: int | None) -> np.ndarray:
        """Share long work between two threads on any machine, so that the rounding does not depend on its cores."""
        from toricrisk.mixture.banded import add_laws

        is_brief, spread = len(weights) * self._work < _BRIEF, self._spread
        classes = self.sizes[self._order], self.losses[self._order], *spread[:2], spread.chances(FLOAT64)
        laws = np.zeros((1 if is_brief else min(len(weights), 2), (cut or self.points) + 2))
        jobs = []
        for first, law in enumerate(laws):
            nodes = (part[first :: len(laws)] for part in (weights, p, q))
            jobs.append((law, self.points, *(np.array(part, order="C") for part in (*classes, *nodes))))
        side_by_side(add_laws, jobs, is_brief=is_brief)
        return laws.sum(axis=0)

    def table(self, K: Arithmetic, p: np.ndarray, q: np.ndarray, cut: int | None = None) -> np.ndarray:
        """Return a row for each node i, with the law in which class j has the PD `p[i, j]`, as `mixed` does."""
        columns = self._columns
        if K is FLOAT64 and len(columns) and not (self._is_large or cut):
            return _by_rows(K, *self._factors(K), K.ones(len(p)), p[:, columns], q[:, columns])
        return np.array([self.mixed(K, K.ones(1), p[[i]], q[[i]], cut) for i in range(len(p))])

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.append(self._order, len(self.sizes) + np.arange(len(self._highest)))

    @cached_property
    def _work(self) -> int:
        """A bound on the multiplications at one node."""
        return self.points * int(np.sum(self.sizes[self._order] + 1) + self._spread.starts[-1])

    @cached_property
    def _is_large(self) -> bool:
        return bool(self.sizes.max(initial=0) > 1000 or self._work > _COMPILED_FROM)

    def _factors(self, K: Arithmetic) -> tuple[list[int], Laws]:
        """Return the size of each class, and the law of its loss at default."""
        laws = [(loss, K.ones(1)) for loss in self.losses[self._order].tolist()] + self._spread.laws(K)
        return self.sizes[self._order].tolist() + [1] * len(self._highest), laws

    def law(self, K: Arithmetic, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Return the law of the loss when class j has the PD `p[j]`."""
        return self.mixed(K, K.ones(1), p[np.newaxis], q[np.newaxis])

    @cached_property
    def _exponents(self) -> np.ndarray:
        n = int(self.sizes.sum())
        k = np.arange(n + 1.0)
        log_factorials = FLOAT64.log_gamma(k + 1)
        return np.array([k, n - k, np.ones(n + 1), log_factorials[n] - log_factorials - log_factorials[::-1]])

    def _by_logarithms(self, weights: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            log_p, log_q, log_weights = np.maximum(np.log([p, q, weights]), -1e4)
        terms = np.column_stack([log_p, log_q, log_weights + _LIFT, np.ones(len(p))]) @ self._exponents
        np.maximum(terms, -700, out=terms)
        return np.exp(terms, out=terms).sum(axis=0) * math.exp(-_LIFT)


def _powers(K: Arithmetic, base: np.ndarray, n: int) -> np.ndarray:
    table = K.ones((len(base), n + 1))
    table[:, 1:] = base[:, np.newaxis]
    return np.cumprod(table, axis=1)


def _binomial_coefficients(n: int) -> list[int]:
    coefficients = [1]
    for k in range(n):
        coefficients.append(coefficients[-1] * (n - k) // (k + 1))
    return coefficients


def _ways(K: Arithmetic, n: int) -> np.ndarray:
    if n < 2048:
        return K.array(_binomial_coefficients(n))
    # As whole numbers they would take n^2 bits.
    return np.cumprod(np.append(K.ones(1), K.array(np.arange(n, 0, -1)) / K.array(np.arange(1, n + 1))))


def _by_blocks(K: Balls, n: int, weights: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Write the odds to the power a m + b as a product, so that Arb sums over the nodes in one matrix product."""
    m, odds = math.isqrt(n) + 1, p / q
    coarse = _powers(K, odds**m, n // m) * (weights * q**n)[:, np.newaxis]
    sums = flint.arb_mat(coarse.T.tolist()) * flint.arb_mat(_powers(K, odds, m - 1).tolist())
    return _ways(K, n) * sums.entries()[: n + 1]


def _by_rows(
    K: Arithmetic, sizes: list[int], losses: Laws, weights: np.ndarray, p: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """Build one row for each node, a class at a time."""
    rows = weights[:, np.newaxis]
    for j, (n, (loss, chances)) in enumerate(zip(sizes, losses, strict=True)):
        if len(chances) > 1:
            grown = K.zeros((len(rows), rows.shape[1] + loss + len(chances) - 1))
            grown[:, : rows.shape[1]], defaulted = rows * q[:, [j]], rows * p[:, [j]]
            for step, chance in enumerate(chances, loss):
                grown[:, step : step + rows.shape[1]] += defaulted * chance
            rows = grown
            continue
        if K is FLOAT64:  # a power may underflow although its product with the coefficient would not
            from scipy.special import xlogy

            k = np.arange(n + 1)
            logs = np.array([math.log(count) for count in _binomial_coefficients(n)])
            binomial = np.exp(logs + xlogy(k, p[:, [j]]) + xlogy(n - k, q[:, [j]]))
        else:
            binomial = _ways(K, n) * _powers(K, p[:, j], n) * _powers(K, q[:, j], n)[:, ::-1]
        grown = K.zeros((len(rows), rows.shape[1] + n * loss))
        if j == 0:
            grown[:, ::loss] = rows * binomial
        else:
            for count in range(n + 1):
                grown[:, count * loss : count * loss + rows.shape[1]] += rows * binomial[:, [count]]
        rows = grown
    return rows


def _by_polynomials(
    K: Arithmetic, sizes: list[int], losses: Laws, weights: np.ndarray, p: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """Multiply the generating functions in pairs, in Arb."""
    total, shapes = flint.arb_poly(), [flint.arb_poly([*[0] * loss, *chances]) for loss, chances in losses]
    for weight, defaults, survivals in zip(weights, p, q, strict=True):
        factors = [
            (shape * default + survival) ** n
            for n, shape, default, survival in zip(sizes, shapes, defaults, survivals, strict=True)
        ]
        while len(factors) > 1:
            pairs = [first * second for first, second in zip(factors[::2], factors[1::2], strict=False)]
            factors = pairs + factors[2 * len(pairs) :]
        total += factors[0] * weight
    return np.array(total.coeffs(), dtype=object)
