"""The walk's recursions (39) and (48), period by period or by squaring, whichever is quicker."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy.polys.constructor import construct_domain

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic
from toricrisk.errors import LimitError, shown
from toricrisk.migration.matrices.chain import Chain, check_steps, exact_weight, tidy
from toricrisk.progress import track

MAX_GRADES = 2_000_000
MAX_SECONDS = 120
"""Work is refused if its estimate, which depends on the sizes alone, passes this."""
MAX_SQUARED_GRADES = 2_500
_FLOAT64_RECURSION = 10**6  # each period may add three roundings of 1e-16


class WalkChain:
    """The walk on grades 0 to `top`, with the methods of `Chain` but without a square matrix."""

    def __init__(self, up: sympy.Expr, down: sympy.Expr, top: int, top_absorbs: bool) -> None:
        if top > MAX_GRADES:
            raise LimitError(f"This needs {shown(top)} grades at once; the limit is {MAX_GRADES:,}.")
        self.up, self.down, self.stay = up, down, sympy.expand(1 - up - down)
        self.top, self.size, self.top_absorbs = top, top + 1, top_absorbs
        self.weight = exact_weight([up, down])
        self._squared: dict[Arithmetic, int] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_squared": {}}

    def _bands(self, numbers: Sequence[Any], dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each grade's chance to rise, stay and fall, as columns."""
        zero, one, up, stay, down, stay_on_top = numbers
        rise, rest, fall = (np.full((self.size, 1), x, dtype=dtype) for x in (up, stay, down))
        rise[0], rest[0], fall[0], rise[-1] = zero, one, zero, zero
        rest[-1], fall[-1] = (one, zero) if self.top_absorbs else (stay_on_top, down)
        return rise, rest, fall

    @property
    def _numbers(self) -> list[sympy.Expr]:
        return [sympy.S.Zero, sympy.S.One, self.up, self.stay, self.down, 1 - self.down]

    @cached_property
    def dense(self) -> Chain:
        if self.size > MAX_SQUARED_GRADES:
            raise LimitError(f"A matrix of {self.size:,} grades is past the limit of {MAX_SQUARED_GRADES:,}.")
        rise, rest, fall = (band[:, 0] for band in self._bands(self._numbers, object))
        entries, i = np.full((self.size,) * 2, sympy.S.Zero, dtype=object), np.arange(self.size)
        entries[i, i], entries[i[:-1], i[1:]], entries[i[1:], i[:-1]] = rest, rise[:-1], fall[1:]
        return Chain.given(entries)

    def _costs(self, K: Arithmetic, steps: int, stops: int = 1) -> tuple[float, float]:
        """Estimate the seconds that `steps` periods take by recursion, and by squaring."""
        n, steps = self.size, min(steps, 10**100)
        squares, products = (
            max(steps.bit_length() - self._squared.get(K, 1), 0),
            stops * (steps // stops).bit_length(),
        )
        if K is EXACT:
            symbols = len(self.up.free_symbols | self.down.free_symbols)
            length = steps * self.weight / 4000 if self.weight < math.inf else 2 * steps ** max(symbols, 1)
            return steps * min(n, 2 * steps + 1) * 4e-7 * (1 + length), math.inf
        if K is FLOAT64:
            one_by_one = steps * (5e-6 + 3e-9 * n) if steps <= _FLOAT64_RECURSION else math.inf
            squaring = squares * (2e-5 + 6e-11 * n**3) + products * (5e-6 + 2e-10 * n**2)
        else:
            slowness = 1 + (K.bits / 500) ** 1.5  # type: ignore[attr-defined]
            one_by_one = steps * (5e-6 + 1e-6 * n * slowness)
            squaring = squares * (3e-8 * slowness * n**3 + 2e-6 * n**2) + products * 3e-7 * n**2
        return one_by_one, (
            squaring + (K not in self._squared) * 3e-7 * n**2 if n <= MAX_SQUARED_GRADES else math.inf
        )

    def seconds(self, K: Arithmetic, steps: int, stops: int = 1) -> float:
        return min(self._costs(K, steps, stops))

    def check_cost(self, K: Arithmetic, steps: int, stops: int = 1) -> None:
        check_steps(K, steps, self.weight, stops)
        if self.seconds(K, steps, stops) > MAX_SECONDS:
            advice = "Use fewer" if K is FLOAT64 else "Use float64, or fewer"
            raise LimitError(
                f"{shown(steps)} periods on {self.size:,} grades are past the limit of about {MAX_SECONDS} seconds' "
                f"work. {advice} grades or periods."
            )

    def forward(self, K: Arithmetic, laws: np.ndarray, steps: int) -> np.ndarray:
        if self._prefers_squaring(K, steps):
            return self.dense.forward(K, laws, steps)
        return self._recur(K, laws.T, steps, is_forward=True).T

    def backward(self, K: Arithmetic, payoffs: np.ndarray, steps: int) -> np.ndarray:
        if self._prefers_squaring(K, steps):
            return self.dense.backward(K, payoffs, steps)
        return self._recur(K, payoffs, steps, is_forward=False)

    def _prefers_squaring(self, K: Arithmetic, steps: int) -> bool:
        self.check_cost(K, steps)
        one_by_one, squaring = self._costs(K, steps)
        if squaring < one_by_one:
            self._squared[K] = max(self._squared.get(K, 1), steps.bit_length())
        return squaring < one_by_one

    def _recur(self, K: Arithmetic, values: np.ndarray, steps: int, is_forward: bool) -> np.ndarray:
        if K is not EXACT:
            return self._iterate(K.array(self._numbers), values, steps, is_forward)
        items = [*self._numbers, *values.flat]
        if all(x.is_Rational for x in items):  # whole numbers over one denominator need no gcd at each step
            unit, scale = (math.lcm(*(x.q for x in part)) for part in (items[:6], items[6:]))
            elements = [x.p * ((unit if i < 6 else scale) // x.q) for i, x in enumerate(items)]
            denominator = scale * unit**steps

            def restore(x: Any) -> sympy.Expr:
                return sympy.Rational(x, denominator)
        else:
            domain, elements = construct_domain(items)
            restore = domain.to_sympy
        array = np.fromiter(elements, dtype=object, count=len(elements))
        return np.frompyfunc(restore, 1, 1)(
            self._iterate(array[:6], array[6:].reshape(values.shape), steps, is_forward)
        )

    def _iterate(self, numbers: np.ndarray, values: np.ndarray, steps: int, is_forward: bool) -> np.ndarray:
        rise, rest, fall = self._bands([numbers[i : i + 1] for i in range(6)], numbers.dtype)
        from_below, from_above = (rise[:-1], fall[1:]) if is_forward else (fall[1:], rise[:-1])
        for _ in track(range(steps), "Stepping through the periods"):
            following = rest * values
            following[1:] += from_below * values[:-1]
            following[:-1] += from_above * values[1:]
            values = following
        return values

    def leads_to(self, targets: Sequence[int]) -> np.ndarray:
        inside = np.full(
            self.size, (0 in targets and self.down != 0) or (self.top in targets and self.up != 0)
        )
        inside[0], inside[-1] = False, inside[-1] and not self.top_absorbs
        return inside

    def until_exit(self, K: Arithmetic, inside: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """As in `Chain`: grades are eliminated from the bottom up, and nothing is subtracted."""
        up, down, totals = K.number(self.up), K.number(self.down), K.zeros(rewards.shape)
        grades, rises, falls_out = np.flatnonzero(inside), {}, K.number(1)
        for u in grades:
            rise = K.number(0) if u == self.top else up
            pivot = rise + down * falls_out
            if K is FLOAT64 and pivot < 1e-150:
                K.escalate()
            rises[u], falls_out = tidy(rise / pivot), tidy(down * falls_out / pivot)
            totals[u] = tidy((rewards[u] + totals[u - 1] * down) / pivot)
        for u in grades[grades < self.top][::-1]:
            totals[u] = tidy(totals[u] + totals[u + 1] * rises[u])
        return totals
