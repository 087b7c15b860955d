"""A finite Markov chain in any arithmetic. Nothing here subtracts, so small probabilities keep their digits."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import flint
import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, cached
from toricrisk.arithmetic.matrices import ball_product, from_flint
from toricrisk.errors import LimitError, shown, warn
from toricrisk.progress import track

# Rounding the entries moves a float64 tail by about sqrt(1400 steps) units in the last place.
FLOAT64_STEPS = 10**8
MAX_EXACT_BITS = 2_000_000
MAX_SYMBOLIC_STEPS = 60
_MOST_TRAPS = 4
MAX_BALL_PRODUCTS = 2 * 10**9


def tidy(values: Any) -> Any:
    """Bring exact values that hold symbols to one fraction in lowest terms."""

    def one(x: Any) -> Any:
        if not isinstance(x, sympy.Expr) or not x.free_symbols:
            return x
        if x.is_polynomial():
            return sympy.expand(x)
        return sympy.cancel(x) if x.is_rational_function() else x

    if isinstance(values, np.ndarray):
        return np.frompyfunc(one, 1, 1)(values) if values.dtype == object else values
    return one(values)


def to_fractions(matrix: np.ndarray) -> Any:
    return flint.fmpq_mat(*matrix.shape, [flint.fmpq(x.p, x.q) for x in matrix.flat])


def identity(K: Arithmetic, size: int) -> np.ndarray:
    matrix = K.zeros((size, size))
    np.fill_diagonal(matrix, K.number(1))
    return matrix


def multiply(K: Arithmetic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if K is FLOAT64:
        return first @ second
    if isinstance(K, Balls):
        return ball_product(first, second)
    if all(x.is_Rational for matrix in (first, second) for x in matrix.flat):
        product = from_flint(to_fractions(first) * to_fractions(second))
        return np.frompyfunc(lambda x: sympy.Rational.from_coprime_ints(int(x.p), int(x.q)), 1, 1)(product)
    return tidy(first @ second)


def compose(K: Arithmetic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply stochastic matrices. Rescaling stops the rounding of row sums from doubling at each square."""
    product = multiply(K, first, second)
    return product / product.sum(axis=1, keepdims=True) if K is FLOAT64 else product


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def by_reach(moves: np.ndarray) -> np.ndarray:
    """Say which states lead to which by any number of these moves, none included."""
    reach = moves | np.eye(len(moves), dtype=bool)
    while not np.array_equal(wider := _joined(reach, reach), reach):
        reach = wider
    return reach


def by_squaring(times: Callable[[Any, Any], Any], base: Any, exponent: int) -> Any:
    """Raise `base` to a positive power."""
    result = base
    for bit in bin(exponent)[3:]:
        result = times(result, result)
        result = times(result, base) if bit == "1" else result
    return result


class Chain:
    """One period's transition probabilities.

    Parameters
    ----------
    values : callable
        ``values(K)`` gives the matrix.
    support : array of bool
        Which entries are not zero.
    symbols : frozenset
        The symbols that the entries hold.
    weight : float
        About how many bits an exact entry takes; infinite if the entries are not known to be rational.
    """

    def __init__(
        self,
        values: Callable[[Arithmetic], np.ndarray],
        support: np.ndarray,
        symbols: frozenset,
        weight: float = math.inf,
    ) -> None:
        self.values, self.support, self.symbols, self.weight = cached(values), support, symbols, weight
        self.size = len(support)
        self.factors: tuple[tuple[Chain, int], ...] = ()
        self._squares: cached[list[np.ndarray]] = cached(self._first_square)

    @classmethod
    def given(cls, entries: np.ndarray) -> "Chain":
        different = set(entries.flat)
        symbols = frozenset().union(*(x.free_symbols for x in different))
        support = np.array([x is not sympy.S.Zero for x in entries.flat]).reshape(entries.shape)
        return cls(partial(converted, entries, support), support, symbols, exact_weight(different))

    @classmethod
    def product(cls, factors: Sequence[tuple["Chain", int]]) -> "Chain":
        """Return the chain whose one step is these chains in turn, each for its number of steps."""
        flat = tuple(
            x for chain, steps in factors for x in (steps == 1 and chain.factors) or [(chain, steps)]
        )
        if not (flat := tuple((chain, steps) for chain, steps in flat if steps)):
            return cls.given(identity(EXACT, factors[0][0].size))
        support = reduce(_joined, (by_squaring(_joined, chain.support, steps) for chain, steps in flat))
        symbols = frozenset().union(*(chain.symbols for chain, _ in flat))
        weight = sum(chain.weight * min(steps, 10**30) for chain, steps in flat)
        result = cls(partial(_product, flat), support, symbols, weight)
        result.factors = flat
        return result

    def _first_square(self, K: Arithmetic) -> list[np.ndarray]:
        return [self.values(K)]

    @property
    def is_rational(self) -> bool:
        return not self.symbols and self.weight < MAX_EXACT_BITS

    def check_cost(self, K: Arithmetic, steps: int, stops: int = 1) -> None:
        """Refuse `steps` periods, of which `stops` are kept, if they are past a limit."""
        check_steps(K, steps, self.weight, stops)
        if K is not FLOAT64 and self.size**3 * steps.bit_length() > MAX_BALL_PRODUCTS:
            raise LimitError(
                f"{shown(steps)} periods on {self.size:,} states are past the limit at this precision. Use "
                f"fewer states, or float64 and at most {FLOAT64_STEPS:,} periods."
            )

    def _binary_powers(self, K: Arithmetic, steps: int) -> Iterator[np.ndarray]:
        """Yield the powers P^(2^k) whose product is P^steps."""
        self.check_cost(K, steps)
        squares = self._squares(K)
        for k in track(range(steps.bit_length()), "Squaring the matrix"):
            if k == len(squares):
                squares[k : k + 1] = [compose(K, squares[k - 1], squares[k - 1])]
            if steps >> k & 1:
                yield squares[k]

    def power(self, K: Arithmetic, steps: int) -> np.ndarray:
        return reduce(partial(compose, K), self._binary_powers(K, steps))

    def forward(self, K: Arithmetic, laws: np.ndarray, steps: int) -> np.ndarray:
        """Return each row of `laws`, a law over the states, after `steps` periods."""
        return reduce(partial(multiply, K), self._binary_powers(K, steps), laws)

    def backward(self, K: Arithmetic, payoffs: np.ndarray, steps: int) -> np.ndarray:
        """Return, for each starting state, the mean of each column of `payoffs` after `steps` periods."""
        return reduce(lambda later, power: multiply(K, power, later), self._binary_powers(K, steps), payoffs)

    @cached_property
    def reach(self) -> np.ndarray:
        """Which states can be reached from which, in any number of steps."""
        return by_reach(self.support)

    @cached_property
    def absorbing(self) -> np.ndarray:
        return self.support.diagonal() & (self.support.sum(axis=1) == 1)

    def leads_to(self, targets: Sequence[int]) -> np.ndarray:
        """Say which other states can end in these absorbing ones."""
        return self.reach[:, list(targets)].any(axis=1) & ~self.absorbing

    def is_certain(self, targets: Sequence[int]) -> np.ndarray:
        """Say which states must end in these absorbing ones."""
        return ~(self.reach & ~self.reach[:, list(targets)].any(axis=1)).any(axis=1)

    def until_exit(
        self, K: Arithmetic, inside: np.ndarray, rewards: np.ndarray, pivots: dict[int, Any] | None = None
    ) -> np.ndarray:
        """Return the mean total of each column of `rewards`, collected each period spent `inside`.

        Every state inside must have a way out. This is Gaussian elimination with each pivot taken as the
        sum of the row's exits (Grassmann, Taksar and Heyman), not as 1 minus the diagonal.
        """
        P, totals, support = self.values(K).copy(), rewards.copy(), self.support.copy()
        totals[~inside] = K.number(0)
        order, remaining, exits = np.flatnonzero(inside), np.ones(self.size, dtype=bool), {}
        for k in order:
            remaining[k] = False
            sources = np.flatnonzero(support[:, k] & remaining & inside)
            exits[k] = targets = np.flatnonzero(support[k] & remaining)
            pivot = P[k, targets].sum()
            if pivots is not None:
                pivots[int(k)] = pivot
            if K is FLOAT64 and P[k, targets].min() < 1e-150:  # products of these would underflow
                K.escalate()
            P[k, targets], totals[k] = tidy(P[k, targets] / pivot), tidy(totals[k] / pivot)
            block = np.ix_(sources, targets)
            P[block], support[block] = tidy(P[block] + np.outer(P[sources, k], P[k, targets])), True
            totals[sources] += np.outer(P[sources, k], totals[k])
        for k in order[::-1]:
            totals[k] = tidy(totals[k] + P[k, exits[k]] @ totals[exits[k]])
        return totals

    def hitting(self, K: Arithmetic, targets: Sequence[int]) -> np.ndarray:
        """Return the probability of ending in each of these absorbing states, from every state."""
        pivots: dict[int, Any] = {}
        chances = self.until_exit(K, self.leads_to(targets), self.values(K)[:, list(targets)], pivots)
        for column, target in enumerate(targets):
            chances[self.is_certain([target]), column] = K.number(1)
        return (
            self._with_traps(chances, pivots, targets)
            if K is EXACT and self.symbols
            else at_most_one(chances)
        )

    def _with_traps(self, chances: np.ndarray, pivots: dict[int, Any], targets: Sequence[int]) -> np.ndarray:
        """Add the cases in which a symbol's value shuts a state's way out, where a formula would hide them."""
        exits = {k: sympy.numer(sympy.cancel(pivot)) for k, pivot in pivots.items()}
        exits = {
            k: x
            for k, x in exits.items()
            if x.free_symbols
            and not x.is_nonzero
            and not (x.as_coeff_Add()[0] > 0 and min(x.as_coefficients_dict().values()) > 0)
        }
        if len(exits) > _MOST_TRAPS:
            warn(
                f"These formulas assume that no state becomes a trap, as at {shown(min(exits.values(), key=str))} = 0."
            )
            return chances
        trapped = {k: self._absorbing_at(k).hitting(EXACT, targets) for k in exits}
        for cell, usual in np.ndenumerate(chances):
            shows_it = {
                k: sympy.denom(sympy.cancel(sympy.denom(usual) / x)).is_number for k, x in exits.items()
            }
            if any(trapped[k][cell] != usual and not shows_it[k] for k in exits):
                cases = [(trapped[k][cell], sympy.Eq(x, 0)) for k, x in exits.items()]
                chances[cell] = sympy.Piecewise(*cases, (usual, True))
        return chances

    def _absorbing_at(self, state: int) -> "Chain":
        entries = self.values(EXACT).copy()
        entries[state] = identity(EXACT, self.size)[state]
        return Chain.given(entries)


def at_most_one(values: Any) -> Any:
    """Undo the rounding that lifts a float64 probability above 1."""
    return np.minimum(values, 1) if np.asarray(values).dtype == np.float64 else values


def exact_weight(entries: Collection[sympy.Expr]) -> float:
    """Return the bits that one more period adds to an exact result; infinity unless it is rational."""
    if not all(x.is_Rational for x in entries):
        return math.inf
    common = 1
    for denominator in {x.q for x in entries}:
        if (common := math.lcm(common, denominator)).bit_length() > 100_000:
            return MAX_EXACT_BITS
    return math.log2(common)


def check_steps(K: Arithmetic, steps: int, weight: float, stops: int = 1) -> None:
    """Send a horizon that float64 cannot bear to balls, and refuse one whose exact answer is too long."""
    K.escalate_if(lambda: steps > FLOAT64_STEPS)
    if K is not EXACT or steps <= 1 or weight == 0:
        return
    if weight == math.inf and steps > MAX_SYMBOLIC_STEPS:
        raise LimitError(
            f"With symbols or irrational entries, the limit is {MAX_SYMBOLIC_STEPS} exact periods, not "
            f"{shown(steps)}. A symbol for the horizon gives a closed form."
        )
    if weight < math.inf and steps > MAX_EXACT_BITS / weight / math.sqrt(stops):
        raise LimitError(
            f"The exact answer for {shown(steps)} periods would pass the limit of {MAX_EXACT_BITS:,} bits. "
            "Ask for a number of digits."
        )


def converted(entries: np.ndarray, support: np.ndarray, K: Arithmetic) -> np.ndarray:
    values = K.zeros(entries.shape)
    values[support] = K.array(entries[support])
    return values


def _product(factors: Sequence[tuple[Chain, int]], K: Arithmetic) -> np.ndarray:
    return reduce(partial(compose, K), (chain.power(K, steps) for chain, steps in factors))
