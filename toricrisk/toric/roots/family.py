"""A small graph with marginals that may hold symbols: its reduced equations, and numeric fits at sample values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, islice, product

import numpy as np
import sympy
from sympy.core.assumptions import check_assumptions

from toricrisk.arithmetic import Arithmetic, evaluate
from toricrisk.arithmetic.inputs import simplest
from toricrisk.arithmetic.precision import sign
from toricrisk.errors import InfeasibleError, InputError, shown
from toricrisk.toric.algebra import surds
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.exact_cells import ExactCells, rational_cells, start_digits
from toricrisk.toric.algebra.reduction import Links, Reduction, design_of, link_cells
from toricrisk.toric.calibration.graph_solution import GraphSolution, solve_graph
from toricrisk.toric.marginals import Marginals

Sample = dict[sympy.Expr, sympy.Expr]
"""A rational value for each symbol."""

_DRAWS = 20_000
_FITS_TRIED = 80


@dataclass(frozen=True)
class Family:
    """Links between firms that are numbered from 0, and the PDs followed by the joint PDs."""

    links: Links
    marginals: tuple[sympy.Expr, ...]

    @property
    def firms(self) -> int:
        return len(self.marginals) - len(self.links)

    @property
    def symbols(self) -> list[sympy.Symbol]:
        return sorted(sympy.Tuple(*self.marginals).free_symbols, key=sympy.default_sort_key)

    @property
    def design(self) -> np.ndarray:
        return design_of(self.firms, self.links)

    def at(self, values: Mapping[sympy.Expr, sympy.Expr]) -> "Family":
        return Family(self.links, tuple(value.xreplace(values) for value in self.marginals))

    def groups(self) -> dict[sympy.Expr, tuple[int, ...]]:
        """Return the places of each distinct marginal."""
        values = self.marginals
        return {value: tuple(row for row, other in enumerate(values) if other == value) for value in values}

    def bits(self, state: int) -> tuple[int, ...]:
        return tuple(state >> shift & 1 for shift in reversed(range(self.firms)))

    def cells(self, K: Arithmetic) -> np.ndarray:
        """Return the numeric fit's probabilities, or raise `InfeasibleError`."""
        return _solution(self).state_probabilities(K)

    def impossible(self) -> frozenset[int]:
        """Return states of probability 0: all of them for numbers, and with symbols those that small cliques show."""
        return _impossible(self)

    def reduction(self) -> Reduction:
        return _reduction(self, self.impossible())

    def is_independent(self) -> bool:
        pds = self.marginals
        return all(
            _is_zero(j - pds[u] * pds[v]) for (u, v), j in zip(self.links, pds[self.firms :], strict=True)
        )

    def plain_cells(self) -> list[sympy.Expr] | None:
        """Return the probabilities if they need no root: for independent firms, or if they are rational."""
        return _plain_cells(self)

    def exact_cells(self, budget: Budget) -> ExactCells | None:
        """Solve in algebraic numbers, if each marginal has the form a + b sqrt(n)."""
        numbers = [surd for value in (*self.marginals, sympy.S.One) if (surd := surds.as_surd(value))]
        if len(numbers) <= len(self.marginals):
            return None
        return ExactCells(self.design, numbers, evaluate(self.cells, start_digits(numbers)), budget)

    def samples(self, count: int, fixed: Mapping[sympy.Expr, sympy.Expr] | None = None) -> list[Sample]:
        """Return up to `count` scattered values of the symbols that are not `fixed`, at which there is a fit."""
        family = self.at(fixed or {})
        return list(islice(filter(family.admits, islice(_candidates(family), _FITS_TRIED + count)), count))

    def admits(self, sample: Sample) -> bool:
        """Say whether the symbols may have these values, and there is a fit at them."""
        if any(check_assumptions(x, symbol) is False for symbol, x in sample.items()):
            return False
        try:
            _solution(self.at(sample))
        except InputError:
            return False
        return True


def no_samples(symbols: list[sympy.Symbol]) -> InputError:
    return InputError(
        f"No values of {', '.join(map(str, symbols))} were found at which the marginals are feasible. If they are "
        "feasible only where the symbols meet an equation, write that into the marginals."
    )


def _is_zero(value: sympy.Expr) -> bool:
    return (
        sign(value) == 0 if value.is_number else bool(sympy.expand(sympy.numer(sympy.together(value))) == 0)
    )


def _slacks(family: Family) -> Iterator[tuple[sympy.Expr, list[dict[int, int]]]]:
    """Yield the probabilities that the marginals fix on each firm, link and triangle, with their events."""
    for firm, pd in enumerate(family.marginals[: family.firms]):
        yield from ((pd, [{firm: 1}]), (1 - pd, [{firm: 0}]))
    cells = link_cells(family.links, family.marginals)
    for (u, v, x, y), cell in cells.items():
        yield cell, [{u: x, v: y}]
    for firms in combinations(range(family.firms), 3):
        if set(family.links).issuperset(combinations(firms, 2)):
            for rest in product((0, 1), repeat=2):
                state = dict(zip(firms, (0, *rest), strict=True))
                alike = sum(
                    cells[u, v, state[u] ^ x, state[v] ^ x] for u, v in combinations(firms, 2) for x in (0, 1)
                )
                yield sympy.expand_mul((alike - 1) / 2), [state, {firm: 1 - x for firm, x in state.items()}]


def _refuse_negative(slack: sympy.Expr) -> None:
    if slack.is_number and sign(slack) < 0:
        raise InfeasibleError(
            f"No law has these marginals: they give some event the probability {shown(slack)}. "
            "link_range() gives the values that a link may take."
        )


@lru_cache(maxsize=256)
def _solution(family: Family) -> GraphSolution:
    for value in family.marginals:
        if not (value.is_Rational or (value.is_number and value.is_real)):
            raise InputError(f"A marginal is {shown(value)}, which is not a real number.")
    values = [simplest(value) for value in family.marginals]
    for cell in link_cells(family.links, values).values():
        if sign(cell) < 0:
            _refuse_negative(sympy.sympify(cell))
    pds, joints = values[: family.firms], values[family.firms :]
    return solve_graph(Marginals(range(family.firms), family.links, pds, joints, [False] * len(joints)))


@lru_cache(maxsize=256)
def _impossible(family: Family) -> frozenset[int]:
    states = range(2**family.firms)
    if not family.symbols:
        solution = _solution(family)
        return frozenset(w for w in states if not solution.is_possible(tuple(enumerate(family.bits(w)))))
    events, zero = [], {}
    for slack, its_events in _slacks(family):
        if slack not in zero:
            _refuse_negative(slack)
            zero[slack] = _is_zero(slack)
        events += its_events * zero[slack]
    found = frozenset(
        w
        for w in states
        if any(all(family.bits(w)[firm] == x for firm, x in event.items()) for event in events)
    )
    if len(found) == len(states):
        raise InfeasibleError("No law has these marginals: together they make every state impossible.")
    return found


@lru_cache(maxsize=256)
def _reduction(family: Family, impossible: frozenset[int]) -> Reduction:
    return Reduction(family.links, family.marginals, impossible)


@lru_cache(maxsize=256)
def _plain_cells(family: Family) -> list[sympy.Expr] | None:
    if family.is_independent():
        chances = ((1 - pd, pd) for pd in family.marginals[: family.firms])
        return [sympy.Mul(*factors) for factors in product(*chances)]
    if not all(value.is_Rational for value in family.marginals):
        return None
    sides = [*(Fraction(value.p, value.q) for value in family.marginals), Fraction(1)]
    found = rational_cells(family.design, sides, family.cells)
    return found and [sympy.Rational(cell) for cell in found]


def _candidates(family: Family) -> Iterator[Sample]:
    """Yield values that pass the inequalities of links and triangles in float64: modest ones, then tiny ones."""
    if not (symbols := family.symbols):
        yield {}
        return
    rng, shape = np.random.default_rng(0), (len(symbols), _DRAWS)
    slacks = sympy.lambdify(
        symbols, [sympy.expand(slack) for slack in {slack for slack, _ in _slacks(family)}]
    )
    signs, uniform = rng.choice([1, 1, 1, -1], shape), rng.random(shape)
    is_joint = np.array([[symbol in family.marginals[family.firms :]] for symbol in symbols])
    for draws in (
        signs * np.where(rng.random(shape) < 0.7, uniform, 10 ** rng.uniform(-2, 2, shape)),
        (0.45 + uniform / 10) / (1 + is_joint),  # near independence, where any number of symbols is feasible
        signs * 10 ** (6 - 12 * uniform),
        10 ** (-30 * uniform),
    ):
        draws = np.where([[bool(symbol.is_integer)] for symbol in symbols], np.round(draws), draws)
        draws = np.where([[bool(symbol.is_nonnegative)] for symbol in symbols], abs(draws), draws)
        draws = np.where([[bool(symbol.is_nonpositive)] for symbol in symbols], -abs(draws), draws)
        with np.errstate(all="ignore"):
            values = np.array(np.broadcast_arrays(*slacks(*draws), draws[0])[:-1], dtype=complex)
        for draw in islice(draws.T[((values.real >= 0) & (values.imag == 0)).all(axis=0)], _FITS_TRIED // 2):
            yield {symbol: sympy.Rational(f"{x:.5g}") for symbol, x in zip(symbols, draw, strict=True)}
