"""What each of many independent defaults adds to a payoff of their total loss.

A pass forward gives the law of the loss before each obligor, and a pass backward the mean payoff after it.
Both stop at the threshold, beyond which the payoff is a straight line, so they cost less than the whole law.
The loops are plain Python, for any arithmetic, that numba can also compile.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, Scalar
from toricrisk.arithmetic.compiled import compiled, interruptibly
from toricrisk.arithmetic.memory import require_memory

_COMPILED_FROM = 300  # points of severities; NumPy's calls are slower from there on than loading numba
_FLOOR = 1e-250  # keeps float64 clear of subnormal numbers, which are slow
NOISE = 1e-230
"""A float64 effect below this is the floor's doing, and is given as 0."""
_BUDGET = 3e12  # in float64 multiplications: some minutes


class Payoff(NamedTuple):
    """0 below the threshold, `at` on it, and ``above + rise * (L - threshold)`` beyond it."""

    threshold: int
    at: Scalar
    above: Scalar
    rise: Scalar


def affordable_nodes(K: Arithmetic, payoff: Payoff, starts: np.ndarray) -> float:
    """Return for how many nodes the effects can be had."""
    work = 4 * (payoff.threshold + 30) * float(starts[-1] + len(starts))
    return _BUDGET / work / (1 + K.bits / 400) / 3000 if isinstance(K, Balls) else _BUDGET / work


def effects(
    K: Arithmetic,
    payoff: Payoff,
    lowest: np.ndarray,
    starts: np.ndarray,
    chances: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    is_one_of_many: bool,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays by node and obligor, given that it defaults and loses X.

    They are E[X payoff], for a payoff that does not rise, and the mean gain of the payoff over no default.
    `start` is an independent loss that comes first: by node, its masses up to the threshold and its mass beyond.
    """
    size, block = payoff.threshold + 1, math.isqrt(len(lowest)) + 1
    width = size + int(np.max(lowest + np.diff(starts)))
    require_memory(K, (2 * block + 4) * width, "The contributions", "Use a larger unit.")
    results, laws, means = K.zeros((2, *p.shape)), K.zeros((2 * block + 2, width)), K.zeros((2, width))
    constants = np.array([*payoff[1:], _FLOOR if K is FLOAT64 else K.number(0), K.number(1)], dtype=K.dtype)
    opening = K.ones((len(p), 1)) if start is None else np.ascontiguousarray(start)
    work = results, laws, K.zeros(len(lowest) + 1), means
    arguments = *work, constants, size, lowest, starts, chances, opening, p, q
    if K is FLOAT64 and (len(chances) > _COMPILED_FROM or is_one_of_many):
        interruptibly(_compiled_passes(), *arguments[:-2], *map(np.ascontiguousarray, (p, q)))
    else:
        _passes(*arguments, np.zeros(1))
    if K is FLOAT64:
        results[results < NOISE] = 0
    return results[0], results[1]


def _add_scaled(target: np.ndarray, source: np.ndarray, factor: Any) -> None:
    target[: len(source)] += source * factor


def _dot(first: np.ndarray, second: np.ndarray) -> Any:
    return first @ second[: len(first)]


def _forward(
    law: np.ndarray, out: np.ndarray, size: int, lowest: int, chances: np.ndarray, p: Any, q: Any, floor: Any
) -> Any:
    """Add one obligor to a law that is cut off at `size`, and return the mass that passes the cut."""
    end = size + lowest + len(chances)
    out[:end] = floor
    _add_scaled(out, law[:size], q)
    for j in range(len(chances)):
        _add_scaled(out[lowest + j :], law[:size], p * chances[j])
    return out[size:end].sum()


def _passes(
    results: np.ndarray,
    laws: np.ndarray,
    beyond: np.ndarray,
    means: np.ndarray,
    constants: np.ndarray,
    size: int,
    lowest: np.ndarray,
    starts: np.ndarray,
    chances: np.ndarray,
    opening: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    interrupted: np.ndarray,
) -> None:
    """Only the law before every `block`-th obligor is kept; those between are made again on the way back."""
    at, above, rise, floor, one = constants[0], constants[1], constants[2], constants[3], constants[4]
    count, block, zero = len(lowest), len(laws) // 2 - 1, one - one
    kept, recent, after, before = laws[: block + 1], laws[block + 1 :], means[0], means[1]
    for node in range(len(p)):
        kept[0, :size], after[:size], later = floor, floor, zero
        known, after[size - 1] = min(opening.shape[1], size), at + floor
        kept[0, :known] += opening[node, :known]
        beyond[0] = opening[node, size] if opening.shape[1] > size else zero
        firsts = np.arange(0, count, block)
        for turn, first in enumerate(np.concatenate((firsts[:-1], firsts[::-1]))):
            last = min(first + block, count)
            recent[0, :size] = kept[first // block, :size]
            for i in range(first, last):
                own = chances[starts[i] : starts[i + 1]]
                passed = _forward(
                    recent[i - first],
                    recent[i - first + 1],
                    size,
                    lowest[i],
                    own,
                    p[node, i],
                    q[node, i],
                    floor,
                )
                beyond[i + 1] = beyond[i] + passed
            if interrupted[0]:
                return
            if turn < len(firsts) - 1:
                kept[first // block + 1, :size] = recent[block, :size]
                continue
            for i in range(last - 1, first - 1, -1):
                law, own = recent[i - first, :size], chances[starts[i] : starts[i + 1]]
                for step in range(int(lowest[i]) + len(own) - 1):
                    after[size + step] = above + rise * (later + step + 1)
                before[:size] = floor
                _add_scaled(before, after[:size], q[node, i])
                without, share, gain, mean = _dot(law, after), zero, zero, zero
                for j in range(len(own)):
                    loss = int(lowest[i]) + j
                    value = _dot(law, after[loss:])
                    share, gain, mean = (
                        share + own[j] * loss * value,
                        gain + own[j] * (value - without),
                        mean + own[j] * loss,
                    )
                    _add_scaled(before, after[loss : loss + size], p[node, i] * own[j])
                results[0, node, i] = share + beyond[i] * above * mean
                results[1, node, i] = gain + beyond[i] * rise * mean
                after, before, later = before, after, later + p[node, i] * mean


@cache
def _compiled_passes() -> Callable[..., None]:
    from numba.extending import overload, register_jitable

    def add_scaled(target: np.ndarray, source: np.ndarray, factor: Any) -> None:
        for i in range(len(source)):
            target[i] += source[i] * factor

    def dot(first: np.ndarray, second: np.ndarray) -> Any:
        total = 0.0
        for i in range(len(first)):
            total += first[i] * second[i]
        return total

    options: Any = {"fastmath": {"contract", "reassoc"}}
    overload(_add_scaled, options, strict=False)(lambda target, source, factor: add_scaled)
    overload(_dot, options, strict=False)(lambda first, second: dot)
    register_jitable(_forward)
    return compiled(_passes)
