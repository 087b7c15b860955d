"""Quantiles of a law on the integers, with ties settled the same way at every precision."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Precision, Scalar, evaluate
from toricrisk.arithmetic.enclosure import digits_to_bits
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.integer_laws import IntegerLaw, is_possible
from toricrisk.errors import InputError, LimitError
from toricrisk.progress import track

FLOAT64_TAIL = 1e-290
"""Tails above this have a relative error below `FLOAT64_ERROR`."""
FLOAT64_ERROR = 1e-9


def quantile(law: IntegerLaw, level: Fraction, precision: Precision) -> int:
    """Return the smallest point k with P(N <= k) >= level."""
    if level == 1 and law.size is None:
        raise InputError("level is 1, but this law has no largest value. Give a level below 1.")
    found: list[int] = []

    def run(settle_ties: bool) -> None:
        digits = max(precision, 17) if isinstance(precision, int) else 17

        def kernel(K: Arithmetic) -> int:
            def reaches(index: int) -> bool:
                point = law.points(index, index + 1)
                if level < Fraction(1, 2):  # the smaller side is the accurate one
                    return _compare(K, law.at_most(K, point)[0], level, digits, settle_ties) >= 0
                return _compare(K, law.above(K, point)[0], 1 - level, digits, settle_ties) <= 0

            index = first_index(reaches, law.first_probe(K), law.size)
            found.append(int(law.points(index, index + 1)[0]))
            return 0

        evaluate(kernel, precision)

    try:
        run(settle_ties=True)
    except LimitError:
        if precision != "float64":
            raise
        run(settle_ties=False)  # too large for balls: what agrees in float64 counts as equal
    return found[-1]


def ends(law: IntegerLaw, precision: Precision) -> tuple[int, int | None]:
    """Return the least and the greatest possible point; None if there is no greatest."""
    found: list[tuple[int, int | None]] = []

    def kernel(K: Arithmetic) -> int:
        def has(table: Callable[..., np.ndarray], index: int) -> bool:
            return is_possible(K, table(K, law.points(index, index + 1))[0])

        def point(index: int) -> int:
            return int(law.points(index, index + 1)[0])

        count, latest = law.size, law.latest_end()
        if count is None and latest is not None and not has(law.above, law.count_up_to(latest) - 1):
            count = law.count_up_to(latest)
        low = 0 if has(law.mass, 0) else first_index(partial(has, law.at_most), 0, count)
        if count is None:
            found.append((point(low), None))
        else:
            last = count - 1
            high = last if has(law.mass, last) else first_index(lambda i: not has(law.above, i), last, count)
            found.append((point(low), point(high)))
        return 0

    evaluate(kernel, precision)
    return found[-1]


def inverse_tail(law: IntegerLaw, tails: np.ndarray) -> np.ndarray:
    """Return for each of `tails` the least point k at which P(N > k) is below it, in float64."""

    def points(indices: np.ndarray) -> np.ndarray:
        if law.size is None:
            return indices + law.points(0, 1)
        return law.points(0, law.size)[indices]

    def above(indices: np.ndarray) -> np.ndarray:
        return evaluate(lambda K: law.above(K, points(indices)), "float64")

    least = tails.min(initial=1)
    last = first_index(lambda index: above(np.array([index]))[0] < least, 0, law.size)
    # Only stretches that hold a draw are halved, since each point of a long tail may cost an integral.
    indices = np.array([-1, last])
    values = np.array([np.inf, 0.0])
    rising = np.sort(tails)
    for _ in track(range(last.bit_length()), "Drawing"):
        is_drawn = np.diff(np.searchsorted(rising, values, side="right")) != 0
        split = np.flatnonzero(is_drawn & (np.diff(indices) > 1))
        if len(split):
            middles = (indices[split] + indices[split + 1]) // 2
            found = np.clip(above(middles), values[split + 1], values[split])
            indices, values = np.insert(indices, split + 1, middles), np.insert(values, split + 1, found)
    return points(indices[np.searchsorted(-values, -tails, side="right")])


def first_index(reaches: Callable[[int], bool], high: int, size: int | None) -> int:
    """Find the first index that reaches the level; beyond `high`, by growing steps."""
    low = -1
    while high + 1 != size and not reaches(high):
        low, high = high, min(high + 1 + high // 2, (size or 2 * high + 2) - 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def _compare(K: Arithmetic, value: Scalar, threshold: Fraction, digits: int, settle_ties: bool) -> int:
    if K is FLOAT64:
        if threshold < FLOAT64_TAIL:
            raise NeedsMoreDigits
        gap = value / float(threshold) - 1
        if abs(gap) > FLOAT64_ERROR:
            return int(np.sign(gap))
        if settle_ties or np.isnan(gap):
            raise NeedsMoreDigits
        return 0
    gap = value - K.number(threshold)
    if not isinstance(K, Balls):
        if gap.free_symbols:
            raise InputError("A quantile needs an ordering, which symbols lack. Give them numbers first.")
        return sign(gap)
    if gap > 0 or gap < 0:
        return 1 if gap > 0 else -1
    if value.is_zero() or (value.is_finite() and value.rel_accuracy_bits() >= digits_to_bits(digits)):
        return 0
    raise NeedsMoreDigits
