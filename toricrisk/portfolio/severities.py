"""The loss at each obligor's default, as a law on consecutive points of the grid."""

import math
from fractions import Fraction
from functools import cached_property, partial, reduce

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Kernel, cached, rational
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.vectors import group_sums, spans
from toricrisk.errors import LimitError
from toricrisk.portfolio.loans import Loans
from toricrisk.progress import track

MAX_ATOMS = 20_000_000


class Severities:
    """Obligor i loses `lowest[i]` units or more: `chances(K)[starts[i]:starts[i + 1]]` gives each next point's."""

    def __init__(
        self, lowest: np.ndarray, counts: np.ndarray | None = None, chances: Kernel | None = None
    ) -> None:
        """With `lowest` alone, every loss is certain."""
        self.lowest, self.is_certain = lowest, counts is None
        self.counts = np.broadcast_to(1, len(lowest)) if counts is None else counts
        self.chances = cached(chances or partial(_ones, len(lowest)))

    def __len__(self) -> int:
        return len(self.lowest)

    @property
    def highest(self) -> np.ndarray:
        return self.lowest if self.is_certain else self.lowest + self.counts - 1

    @cached_property
    def starts(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def owners(self) -> np.ndarray:
        """The obligor of each point."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def units(self) -> np.ndarray:
        """The loss at each point."""
        if self.is_certain:
            return self.lowest
        return np.arange(self.starts[-1]) + (self.lowest - self.starts[:-1])[self.owners]

    def of(self, K: Arithmetic, obligor: int) -> np.ndarray:
        return self.chances(K)[self.starts[obligor] : self.starts[obligor + 1]]

    def take(self, rows: np.ndarray) -> "Severities":
        """Return the losses of some obligors."""
        if self.is_certain:
            return Severities(self.lowest[rows])
        return Severities(
            self.lowest[rows], self.counts[rows], partial(self._at, spans(self.starts, rows)[1])
        )

    def _at(self, points: np.ndarray, K: Arithmetic) -> np.ndarray:
        return self.chances(K)[points]

    def means_of(self, K: Arithmetic, values: np.ndarray) -> np.ndarray:
        """Return each obligor's mean of non-negative values, one for each point."""
        return values if self.is_certain else group_sums(K, self.owners, self.chances(K) * values, len(self))

    def variances(self, K: Arithmetic) -> np.ndarray:
        offsets = K.array(self.units - self.lowest[self.owners])
        gaps = offsets - self.means_of(K, offsets)[self.owners]
        return self.means_of(K, gaps * gaps)

    def moments(self, K: Arithmetic, order: int) -> np.ndarray:
        """Return each obligor's mean of a power of the loss at default."""
        return self.means_of(K, K.array(self.units) ** order)


def _ones(count: int, K: Arithmetic) -> np.ndarray:
    return K.ones(count)


def spread(loans: Loans, unit: Fraction, units: np.ndarray, rows: np.ndarray) -> Severities:
    """Share these obligors' losses among neighbouring points so that each mean is kept. Others lose `units`."""
    lowest, counts = units.copy(), np.ones(len(units), dtype=np.int64)
    parts: dict[int, list[Kernel]] = {}
    for row, loss in zip(rows.tolist(), loans.fixed_losses.at(rows), strict=True):
        place = loss / unit
        lowest[row] = floor = int(math.floor(place) if isinstance(place, Fraction) else sympy.floor(place))
        counts[row] += place != floor
        parts[row] = [partial(_two_points, place - floor)] * (place != floor)
    known: dict[tuple[ExactValue, ...], Kernel] = {}
    for loan in loans.random.tolist():
        top = rational(loans.exposure[loan], "An exposure with a random LGD") / unit
        law = top, *loans.shapes(loan)
        counts[loans.owners[loan]] += math.ceil(top)
        parts[loans.owners[loan]].append(known.setdefault(law, cached(partial(_beta_points, *law))))
    if counts.sum() > MAX_ATOMS:
        raise LimitError(
            f"The random LGDs spread over {counts.sum():,} points; the limit is {MAX_ATOMS:,}. Use a larger unit."
        )
    return Severities(lowest, counts, partial(_chances, parts, len(units)))


def _chances(parts: dict[int, list[Kernel]], obligors: int, K: Arithmetic) -> np.ndarray:
    certain = K.ones(1)
    laws = ([part(K) for part in parts.get(row, ())] for row in track(range(obligors), "Losses at default"))
    return np.concatenate([reduce(K.convolve, law) if law else certain for law in laws])


def _two_points(excess: ExactValue, K: Arithmetic) -> np.ndarray:
    return K.array([1 - excess, excess])


def _beta_points(top: Fraction, a: ExactValue, b: ExactValue, K: Arithmetic) -> np.ndarray:
    """Spread `top` times a beta variable: a value between two points goes to each in proportion to its nearness.

    Those chances are the second differences of E[max(k - X, 0)], and also of E[max(X - k, 0)]. Each is taken
    on the side of the mean where it is small, so that both tails keep their digits.
    """
    last, mean = math.ceil(top), K.number(top * a / (a + b))
    middle = min(math.floor(top * a / (a + b)), last - 1)
    below = _shortfalls(K, top, a, b, [Fraction(k) for k in range(middle + 1)])
    above = _shortfalls(K, top, b, a, [max(top - k, Fraction(0)) for k in range(middle + 1, last + 1)])
    crossing = mean - middle + below[-1], K.number(middle + 1) - mean + above[0]  # the two differ by k - mean
    halves = (
        np.concatenate([K.zeros(1), below, [crossing[1]]]),
        np.concatenate([[crossing[0]], above, K.zeros(1)]),
    )
    chances = np.concatenate([np.diff(half, 2) for half in halves])
    return K.at_least_zero(chances)


def _shortfalls(
    K: Arithmetic, top: Fraction, a: ExactValue, b: ExactValue, points: list[Fraction]
) -> np.ndarray:
    """Return E[max(x - top B, 0)] at each point x, for B of the beta law (a, b)."""
    x, scale, first, second = K.array(points), K.number(top), K.number(a), K.number(b)
    if K is FLOAT64:
        from scipy.special import betainc as share
    elif K is EXACT:
        share = np.frompyfunc(lambda a, b, t: sympy.betainc_regularized(a, b, 0, t) if t else t, 3, 1)
    else:
        share = np.frompyfunc(lambda a, b, t: arb.beta_lower(t, a, b, regularized=True), 3, 1)
    t = x / scale
    return x * share(first, second, t) - share(first + 1, second, t) * (scale * first / (first + second))
