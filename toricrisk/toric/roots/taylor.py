"""Derivatives of the fitted probabilities in the marginals, of any order, by differentiating A exp(A' eta) = b."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import sympy
from flint import arb_mat

from toricrisk.arithmetic import Balls, Scalar
from toricrisk.errors import InputError
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.lattices import pivots
from toricrisk.toric.roots.family import Family
from toricrisk.toric.roots.tower import Tower

Directions = Sequence[tuple[int, ...]]
"""For each differentiation, the marginals that move together."""


class OnBoundary(InputError):
    """A derivative was asked for where the marginals cannot move freely."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "These marginals lie on the boundary of what is feasible, where this derivative exists at most as a "
            "limit. Take the series() of the probability there, and differentiate that."
        )


class Expansion:
    """Taylor coefficients of the possible cells about one fit, in any arithmetic.

    `features` is A on those cells after the change of rows `mixing`, and `inverse` is that of A diag(cells) A'.
    """

    def __init__(
        self, cells: np.ndarray, features: np.ndarray, mixing: np.ndarray, inverse: np.ndarray
    ) -> None:
        self._cells, self._features, self._mixing, self._inverse = cells, features, mixing, inverse

    def along(self, moves: Sequence[Sequence[Any]], budget: Budget | None = None) -> list[np.ndarray]:
        """Return the coefficients of t^k, when moves[k - 1] is that of the marginals."""
        cells, logs = [self._cells], list[np.ndarray]()
        for order, move in enumerate(moves, 1):
            if budget:
                budget.check()
            # The derivative of p = exp(log p) gives p's coefficient as p_0 times log p's, plus earlier terms.
            earlier = (
                sum((logs[k - 1] * cells[order - k] * k for k in range(1, order)), self._cells * 0) / order
            )
            gap = self._mixing @ np.array([*move, 0], dtype=object) - self._features @ earlier
            logs.append(self._features.T @ (self._inverse @ gap))
            cells.append(self._cells * logs[-1] + earlier)
        return cells

    def derivative(self, directions: Directions) -> np.ndarray:
        """A mixed derivative is a finite difference of coefficients along straight lines."""
        counts, order, size = Counter(directions), len(directions), self._mixing.shape[1] - 1
        if len(counts) == 1:
            move = [int(row in directions[0]) for row in range(size)]
            return self.along([move, *[[0] * size] * (order - 1)])[-1] * math.factorial(order)
        total = self._cells * 0
        for steps in product(*(range(count + 1) for count in counts.values())):
            move = [
                sum(k for k, rows in zip(steps, counts, strict=True) if row in rows) for row in range(size)
            ]
            weight = math.prod(map(math.comb, counts.values(), steps)) * (-1) ** (order - sum(steps))
            total = total + self.along([move, *[[0] * size] * (order - 1)])[-1] * weight
        return total


def possible_states(family: Family, directions: Directions) -> list[int]:
    """Return the states of positive probability, if the marginals can move both ways in those directions."""
    states = [state for state in range(2**family.firms) if state not in family.impossible()]
    design = family.design[:, states]
    moves = [[int(row in rows) for row in range(len(design))] for rows in directions]
    if moves and pivots(np.hstack([design, np.array(moves).T]))[-1] >= len(states):
        raise OnBoundary
    return states


def enclosed_derivative(K: Balls, family: Family, state: int, directions: Directions) -> Scalar:
    states = possible_states(family, directions)
    if state not in states:
        return K.number(0)
    rows, cells = pivots(family.design[:, states].T), family.cells(K)[states]
    features = family.design[np.ix_(rows, states)].astype(object)
    inverse = arb_mat((features * cells @ features.T).tolist()).inv(nonstop=True)
    mixing = np.eye(len(family.design), dtype=np.int64)[rows].astype(object)
    expansion = Expansion(cells, features, mixing, np.array(inverse.tolist(), dtype=object))
    return expansion.derivative(directions)[states.index(state)]


def about_independence(family: Family, tower: Tower) -> Expansion:
    """Expand exactly about independent firms. Centred features are orthogonal there, so nothing need be solved."""
    pds, size = [tower.element(pd) for pd in family.marginals[: family.firms]], len(family.marginals) + 1
    zero = tower.element(sympy.S.Zero)
    mixing = np.eye(size, dtype=np.int64).astype(object) + zero
    mixing[: family.firms, -1] = [-pd for pd in pds]
    for row, (u, v) in enumerate(family.links, family.firms):
        mixing[row, [u, v, -1]] = [-pds[v], -pds[u], pds[u] * pds[v]]
    cells = np.array(
        [math.prod(factors) for factors in product(*((-pd + 1, pd) for pd in pds))], dtype=object
    )
    features = mixing @ family.design.astype(object)
    inverse = np.diag([variance.inverse for variance in (features * features) @ cells])
    return Expansion(cells, features, mixing, inverse)
