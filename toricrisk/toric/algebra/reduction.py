"""The fewest unknowns: equally likely states merged, impossible ones dropped, and the linear equations solved."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import permutations
from typing import TypeVar

import numpy as np
import sympy
from flint import fmpq, fmpq_mat

from toricrisk.toric.algebra.lattices import pivots, short_kernel

T = TypeVar("T")
Links = tuple[tuple[int, int], ...]


class LinearPart:
    """The solutions of A p = b: the first independent cells in terms of b and of the rest, which are `free`."""

    def __init__(self, matrix: np.ndarray) -> None:
        fixed = pivots(matrix)
        rows = pivots(matrix[:, fixed].T)
        inverse = fmpq_mat(matrix[np.ix_(rows, fixed)].tolist()).inv()
        self.free = [cell for cell in range(matrix.shape[1]) if cell not in fixed]
        self._forms = {
            cell: (_sparse(rows, sides), _sparse(self.free, [-others[k] for k in self.free]))
            for cell, sides, others in zip(
                fixed, inverse.tolist(), (inverse * fmpq_mat(matrix[rows].tolist())).tolist(), strict=True
            )
        }

    def terms(self, cell: int, sides: Sequence[T], free: Callable[[int], T]) -> Iterator[tuple[fmpq, T]]:
        """Yield the weights and the terms whose sum is a cell."""
        rows, others = self._forms.get(cell, ([], [(cell, 1, 1)]))
        yield from ((fmpq(p, q), sides[row]) for row, p, q in rows)
        yield from ((fmpq(p, q), free(other)) for other, p, q in others)

    def formula(
        self, cell: int, sides: Sequence[sympy.Expr], free: Callable[[int], sympy.Expr]
    ) -> sympy.Expr:
        terms = self.terms(cell, sides, free)
        return sympy.Add(*(sympy.Rational(int(weight.p), int(weight.q)) * term for weight, term in terms))


def _sparse(places: Sequence[int], weights: Sequence[fmpq]) -> list[tuple[int, int, int]]:
    return [(place, int(x.p), int(x.q)) for place, x in zip(places, weights, strict=True) if x]


def design_of(firms: int, links: Links) -> np.ndarray:
    """Return A_G, for firms that are numbered from 0."""
    bits = (np.arange(2**firms) >> np.arange(firms - 1, -1, -1)[:, None]) & 1
    return np.array([*bits, *(bits[u] * bits[v] for u, v in links), np.ones(2**firms)], dtype=np.int64)


def link_cells(links: Links, marginals: Sequence[sympy.Expr]) -> dict[tuple[int, int, int, int], sympy.Expr]:
    """Return the chance, for each link u, v and each x, y, that u is in state x and v in state y."""
    return {
        (u, v, x, y): [
            [1 - marginals[u] - marginals[v] + both, marginals[v] - both],
            [marginals[u] - both, both],
        ][x][y]
        for (u, v), both in zip(links, marginals[-len(links) :], strict=True)
        for x in (0, 1)
        for y in (0, 1)
    }


class Reduction:
    """A graph's equations at given marginals, with one unknown cell for each set of equally likely states.

    The fit is unique, so a symmetry of the graph that keeps the marginals keeps the parameters. States are
    then equally likely if they have the same number of defaults in each orbit of firms and of links.

    Attributes
    ----------
    cells : the cell of each state that is not `impossible`.
    states : the last state of each cell.
    sides : the marginals, added up over each orbit, and then 1.
    """

    def __init__(
        self, links: Links, marginals: Sequence[sympy.Expr], impossible: Collection[int] = ()
    ) -> None:
        firms = len(marginals) - len(links)
        orbits, design = _orbits(firms, links, marginals), design_of(firms, links)
        counts = np.array([*(design[orbit].sum(axis=0) for orbit in orbits), design[-1]])
        places: dict[tuple[int, ...], int] = {}
        self.cells = {
            state: places.setdefault(tuple(column), len(places))
            for state, column in enumerate(counts.T.tolist())
            if state not in impossible
        }
        last = {cell: state for state, cell in self.cells.items()}
        self.states = [last[cell] for cell in range(len(places))]
        self.sides = [*(len(orbit) * marginals[orbit[0]] for orbit in orbits), sympy.S.One]
        self._matrix = counts[:, self.states]
        self.linear = LinearPart(self._matrix * np.bincount(list(self.cells.values())))

    def formula(self, state: int, free: Callable[[int], sympy.Expr]) -> sympy.Expr:
        """Return a state's probability, given that of each free cell's last state."""
        if state not in self.cells:
            return sympy.S.Zero
        return self.linear.formula(self.cells[state], self.sides, lambda cell: free(self.states[cell]))

    def moves(self) -> list[list[int]]:
        """Return the exponents of binomials in the cells that complete the equations."""
        return short_kernel(self._matrix)


def _orbits(firms: int, links: Links, marginals: Sequence[sympy.Expr]) -> list[list[int]]:
    features = [frozenset(feature) for feature in (*([firm] for firm in range(firms)), *links)]
    rows, kinds = (
        {feature: row for row, feature in enumerate(features)},
        [marginals.index(x) for x in marginals],
    )
    least = list(range(len(features)))
    for images in permutations(range(firms)):
        if all(kinds[firm] == kinds[image] for firm, image in enumerate(images)):
            moved = [rows.get(frozenset(images[firm] for firm in feature), -1) for feature in features]
            if all(row >= 0 and kinds[row] == kind for row, kind in zip(moved, kinds, strict=True)):
                least = list(map(min, least, moved))
    return [[row for row, first in enumerate(least) if first == orbit] for orbit in sorted(set(least))]
