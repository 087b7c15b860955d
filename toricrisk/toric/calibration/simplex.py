"""The least mean of a payoff over all laws with given marginals: a linear program, solved exactly.

HiGHS suggests a basis in float64. The simplex method then runs in rationals until no weight and no reduced
cost is negative, over every state, which is the proof. Where the suggestion is right, that takes no step.
"""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from flint import arb_mat, fmpq, fmpq_mat, nmod_mat

from toricrisk.arithmetic import EXACT, evaluate, working_bits
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.precision import sign
from toricrisk.progress import track
from toricrisk.toric.calibration.engine import Inequality
from toricrisk.toric.calibration.sector import SectorEngine

_PRIME = 2**61 - 1
_ROUNDS = 200
_PENALTY = 1e5  # the float program's price for missing a marginal altogether
_TOLERANCE = 1e-9


class NoLaw(Exception):
    """The marginals break an inequality that every state obeys."""

    def __init__(self, inequality: Inequality) -> None:
        self.inequality = inequality


@dataclass(frozen=True)
class Optimum:
    """A law that attains `value`, by state number; and y with y . (T(w), 1) <= payoff(w) at every state."""

    value: sympy.Expr
    law: dict[int, sympy.Expr]
    multipliers: list[sympy.Rational]


class Program:
    """The laws on an engine's states with E[T] = `targets`. `check` is called between steps, and may raise."""

    def __init__(
        self, engine: SectorEngine, targets: Sequence[ExactValue], check: Callable[[], None]
    ) -> None:
        self._engine, self._check = engine, check
        self._whole = tuple(slice(0, length) for length in engine.shape)
        self._faces = np.append(np.ravel_multi_index(tuple(engine.orders.T), engine.shape), 0)
        # Targets are rational combinations of a few irrational numbers, so that ties cancel exactly.
        terms = [EXACT.number(target).as_coefficients_dict() for target in (*targets, 1)]
        self._atoms = list(dict.fromkeys(atom for term in terms for atom in term))
        self._targets = fmpq_mat([[_fmpq(term.get(atom, 0)) for atom in self._atoms] for term in terms])
        self._rough = evaluate(lambda K: K.array([*targets, 1]), "float64")

    def _columns(self, states: np.ndarray) -> np.ndarray:
        """Return (T(w), 1) for numbered states, one a column."""
        counts = np.unravel_index(states, self._engine.shape)
        pairs = (counts[s] * (counts[t] - (s == t)) // (1 + (s == t)) for s, t in self._engine.links)
        return np.array([*counts, *pairs, np.ones(len(states), dtype=np.int64)])

    def _at_every_state(self, row: np.ndarray) -> np.ndarray:
        return self._engine.energies(row[:-1], self._whole).ravel() + row[-1]

    def _whole_sums(self, row: fmpq_mat) -> tuple[np.ndarray, int]:
        """Return row . (T(w), 1) at every state, as numerators and their denominator."""
        top, bottom = row.numer_denom()
        entries = [int(entry) for entry in top.entries()]
        size = max(int(bottom), *map(abs, entries)) * (int(self._engine.spans.sum()) + 2)
        return self._at_every_state(np.array(entries, dtype=np.int64 if size < 2**62 else object)), int(
            bottom
        )

    def _suggestion(self, payoff: np.ndarray) -> np.ndarray:
        """Return states, the likeliest to be in the optimal basis first. Columns join as their prices ask."""
        from scipy.optimize import linprog

        rows, scale = len(self._faces), np.maximum(self._rough, 1e-150)[:, None]
        states = ranked = np.union1d(self._faces, [len(payoff) - 1])
        slack, least = np.hstack([np.eye(rows), -np.eye(rows)]), math.inf
        for _ in track(iter(range(_ROUNDS)), "Searching for the extreme law"):
            self._check()
            columns = self._columns(states) / scale
            room = 1 / columns.max(axis=0)  # the most that a state can weigh
            unit = np.abs(room * payoff[states]).max() or 1
            costs = np.append(room * payoff[states] / unit, np.full(2 * rows, _PENALTY))
            result = linprog(
                costs,
                A_eq=np.hstack([columns * room, slack]),
                b_eq=self._rough / scale[:, 0],
                method="highs-ds",
                options={"presolve": False, "time_limit": 2},
            )
            if not result.success:
                break
            prices = np.abs(result.lower.marginals[: len(states)])
            ranked = states[np.lexsort((prices, -result.x[: len(states)]))]
            reduced = payoff - self._at_every_state(result.eqlin.marginals * unit / scale[:, 0])
            reduced[states] = 0
            best = np.argpartition(reduced, min(8 * rows, len(reduced) - 1))[: 8 * rows]
            gains = reduced[best] / (self._columns(best) / scale).max(axis=0) / unit
            chosen = np.argsort(gains)[: 2 * rows]
            if not len(new := best[chosen[gains[chosen] < -_TOLERANCE]]):
                break
            has_gained, least = result.fun * unit < least - _TOLERANCE * unit, result.fun * unit
            states = np.append(ranked[: 3 * rows] if has_gained else states, new)
        return ranked

    def least(self, payoff: np.ndarray) -> Optimum:
        """Minimise the mean of a payoff that is -1, 0 or 1 at each state, or raise `NoLaw`."""
        candidates = np.append(self._suggestion(payoff), self._faces)
        echelon = nmod_mat(self._columns(candidates).tolist(), _PRIME).rref()[0]
        self._basis, column = [], 0
        for row in range(len(self._faces)):
            while not int(echelon[row, column]):
                column += 1
            self._basis.append(int(candidates[column]))
        self._inverse = fmpq_mat(self._columns(np.array(self._basis)).tolist()).inv()
        self._lower_costs(payoff)
        self._raise_weights(payoff)
        multipliers, weights = self._multipliers(payoff), (self._inverse * self._targets).tolist()
        return Optimum(
            self._expression((multipliers * self._targets).entries()),
            {
                state: weight
                for state, row in sorted(zip(self._basis, weights, strict=True))
                if sign(weight := self._expression(row))
            },
            [_rational(entry) for entry in multipliers.entries()],
        )

    def _expression(self, row: Sequence[fmpq]) -> sympy.Expr:
        return sympy.Add(*(_rational(x) * atom for x, atom in zip(row, self._atoms, strict=True) if x))

    def _multipliers(self, payoff: np.ndarray) -> fmpq_mat:
        return fmpq_mat([payoff[self._basis].tolist()]) * self._inverse

    def _reduced_costs(self, payoff: np.ndarray) -> np.ndarray:
        """Return them up to a positive factor."""
        sums, denominator = self._whole_sums(self._multipliers(payoff))
        return payoff.astype(sums.dtype) * denominator - sums

    def _exchange(self, row: int, state: int) -> None:
        self._check()
        step = self._inverse * fmpq_mat(self._columns(np.array([state])).tolist())
        leaving = self._row(row) / step[row, 0]
        step[row, 0] -= 1
        self._inverse -= step * leaving
        self._basis[row] = state

    def _row(self, row: int) -> fmpq_mat:
        return fmpq_mat([[self._inverse[row, column] for column in range(len(self._basis))]])

    def _lower_costs(self, payoff: np.ndarray) -> None:
        """The primal method, on nearby targets that give the basis positive weights and leave no ties."""
        generator, targets = random.Random(0), None
        for _ in track(iter(int, 1), "Proving the bound"):
            reduced = self._reduced_costs(payoff)
            if reduced[state := int(reduced.argmin())] >= 0:
                return
            if targets is None:
                weights = [
                    [(int(max(x, 0) * 2**200) << 100) + generator.getrandbits(64)] for x in self._weights()
                ]
                targets = fmpq_mat(self._columns(np.array(self._basis)).tolist()) * fmpq_mat(weights)
            steps = (self._inverse * fmpq_mat(self._columns(np.array([state])).tolist())).entries()
            ratios = enumerate(zip((self._inverse * targets).entries(), steps, strict=True))
            self._exchange(min((x / step, row) for row, (x, step) in ratios if step > 0)[1], state)

    def _weights(self) -> list[float]:
        """Return the basic weights roughly, each with its exact sign."""
        exact = self._inverse * self._targets
        with working_bits(256) as K:
            balls = (arb_mat(exact) * arb_mat([[K.number(atom)] for atom in self._atoms])).entries()
            return [
                (1 if ball > 0 else -1) * max(abs(float(ball)), 1e-300)
                if ball > 0 or ball < 0
                else 1e-300 * sign(self._expression([exact[row, k] for k in range(exact.ncols())]))
                for row, ball in enumerate(balls)
            ]

    def _raise_weights(self, payoff: np.ndarray) -> None:
        """The dual method, which needs only the weights' signs. A second, random payoff settles its ties."""
        second = np.random.default_rng(0).integers(1, 2**40, len(payoff))
        second[self._basis] = 0
        for _ in track(iter(int, 1), "Proving the bound"):
            weights = self._weights()
            if weights[row := int(np.argmin(weights))] >= 0:
                return
            slopes = -self._whole_sums(self._row(row))[0]
            if not len(states := np.flatnonzero(slopes > 0)):
                *normal, level = (int(entry) for entry in self._row(row).numer_denom()[0].entries())
                raise NoLaw(Inequality(-np.array(normal, dtype=object), level))
            states = states[_least_ratios(self._reduced_costs(payoff)[states], slopes[states])]
            if len(states) > 1:
                prices, denominator = self._multipliers(second).numer_denom()
                own = np.array([int(price) for price in prices.entries()], dtype=object) @ self._columns(
                    states
                )
                states = states[
                    _least_ratios(second[states].astype(object) * int(denominator) - own, slopes[states])
                ]
            self._exchange(row, int(states[0]))


def _least_ratios(tops: np.ndarray, bottoms: np.ndarray) -> np.ndarray:
    """Return the places of the least of some fractions, of which none is negative."""
    if (zeros := np.flatnonzero(tops == 0)).size:
        return zeros
    # Distinct fractions differ by at least one over the product of their denominators.
    scaled = (tops.astype(object) << 2 * int(bottoms.max()).bit_length()) // bottoms.astype(object)
    return np.flatnonzero(scaled == scaled.min())


def _fmpq(value: sympy.Rational | int) -> fmpq:
    return fmpq(int(value.numerator), int(value.denominator))


def _rational(value: fmpq) -> sympy.Rational:
    return sympy.Rational(int(value.p), int(value.q))
