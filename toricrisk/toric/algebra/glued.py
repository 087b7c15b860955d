"""A law given by exact tables on the parts of a graph, and sums over its states."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
import sympy

from toricrisk.errors import LimitError
from toricrisk.progress import track
from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.equations import all_cells
from toricrisk.toric.algebra.lattices import pivots
from toricrisk.toric.algebra.linear_solve import solved
from toricrisk.toric.algebra.parts import Part
from toricrisk.toric.firms import FirmGraph

Masses = dict[int, sympy.Expr]
"""A weight for each loss."""

# A sum's formula doubles in length with each firm whose table is not rational.
MAX_SUMMED_FIRMS = 12
_MAX_EXPANDED_FIRMS = 8
_MAX_PARTS_TIMES_LOSSES = 500_000


class PartLaw:
    """One part's probabilities in binary order, and those given its joint."""

    def __init__(
        self, whole: FirmGraph, part: Part, marginals: Sequence[sympy.Expr], cells: list[sympy.Expr]
    ) -> None:
        self.part, self.cells = part, cells
        self.joint = Part.of(whole, part.joint) if part.joint else None
        self.joint_cells = (
            all_cells(self.joint.graph, self.joint.pick(marginals), []) if self.joint else [sympy.S.One]
        )
        self.states = [
            dict(zip(part.positions, bits, strict=True)) for bits in product((0, 1), repeat=len(part))
        ]
        self.is_rational = all(cell.is_Rational for cell in cells)
        self.conditionals = [
            sympy.S.Zero if cell == 0 else cell / self.joint_cells[state_number(state, part.joint)]
            for cell, state in zip(cells, self.states, strict=True)
        ]

    @cached_property
    def exponents(self) -> dict[int, list[sympy.Rational]]:
        """For each row of the whole A_G: the powers of the conditionals that give this part's share of theta."""
        support = sorted((w for w, cell in enumerate(self.cells) if cell != 0), key=int.bit_count)
        matrix = np.roll(design.design(self.part.graph), 1, axis=0)[:, support]  # ones first, then firms
        columns = pivots(matrix)
        rows = pivots(matrix[:, columns].T)
        inverse = sympy.Matrix(matrix[np.ix_(rows, columns)].T.tolist()).inv()
        powers = {row: [sympy.S.Zero] * len(self.cells) for row in self.part.rows}
        for k, row in enumerate(rows[1:], 1):
            for column, power in zip(columns, inverse[k, :], strict=True):
                powers[self.part.rows[row - 1]][support[column]] = power
        return powers


def state_number(state: Mapping[int, int], firms: Sequence[int]) -> int:
    return sum(state[firm] << shift for shift, firm in enumerate(reversed(firms)))


class GluedLaw:
    """The product of the tables' conditionals. Each table comes after its parent."""

    def __init__(self, tables: list[PartLaw]) -> None:
        self.tables = tables

    def masses(self, event: Mapping[int, int], units: Mapping[int, int]) -> Masses:
        """Return P(event and L = k) for each possible k, where L adds the `units` of those who default.

        Parts that lead to no firm in question sum to 1 and are skipped, which keeps formulas short.
        """
        needed: set[int | None] = set()
        for number, table in reversed(list(enumerate(self.tables))):
            part = table.part
            if number in needed or any(
                f in event or f in units for f in part.positions if f not in part.joint
            ):
                needed.update((number, part.parent))
        numbers = sorted((number for number in needed if number is not None), reverse=True)
        if len(numbers) * min(sum(units.values()) + 1, 2 ** len(units)) > _MAX_PARTS_TIMES_LOSSES:
            raise LimitError(
                f"An exact law is limited to {_MAX_PARTS_TIMES_LOSSES:,} for the graph's parts times its possible "
                "losses. Pass a larger unit, or fit to some digits."
            )
        tidy = self._tidier([self.tables[number] for number in numbers], event)
        inbox: dict[int | None, list[tuple[tuple[int, ...], dict[int, Masses]]]] = defaultdict(list)
        for number in track(numbers, "Summing over parts"):
            table = self.tables[number]
            part, terms = table.part, defaultdict(lambda: defaultdict(list))  # type: ignore[var-annotated]
            for state, weight in zip(table.states, table.conditionals, strict=True):
                if weight == 0 or any(event.get(firm, value) != value for firm, value in state.items()):
                    continue
                masses = {sum(units.get(f, 0) for f in state if state[f] and f not in part.joint): weight}
                for joint, message in inbox[number]:
                    masses = _convolved(masses, message.get(state_number(state, joint), {}))
                for loss, mass in masses.items():
                    terms[state_number(state, part.joint)][loss].append(mass)
            message = {key: {k: tidy(sympy.Add(*row[k])) for k in row} for key, row in terms.items()}
            inbox[part.parent].append((part.joint, message))
        masses = {0: sympy.S.One}
        for _, message in inbox[None]:
            masses = _convolved(masses, message.get(0, {}))
        return {loss: tidy(mass) for loss, mass in masses.items()}

    @staticmethod
    def _tidier(tables: list[PartLaw], event: Mapping[int, int]) -> Callable[[sympy.Expr], sympy.Expr]:
        """Numbers are multiplied out while that is cheap, so that a rational sum shows as one."""
        firms = {firm for table in tables if not table.is_rational for firm in table.part.positions}
        if (summed := len(firms - event.keys())) > MAX_SUMMED_FIRMS:
            raise LimitError(
                f"This formula would sum over the states of {summed:,} firms with symbolic or irrational "
                f"probabilities; the limit is {MAX_SUMMED_FIRMS}. Ask about whole states, or fit to some digits."
            )
        is_numeric = not any(table.cells[0].free_symbols for table in tables)
        return sympy.expand_mul if is_numeric and 0 < len(firms) <= _MAX_EXPANDED_FIRMS else sympy.S

    def parameter(self, row: int) -> sympy.Expr:
        """Return eta for one row of A_G, which the law must determine."""
        factors = (
            conditional**power
            for table in self.tables
            if row in table.part.rows
            for conditional, power in zip(table.conditionals, table.exponents[row], strict=True)
            if power
        )
        return sympy.log(sympy.Mul(*factors))

    def solve_covariance(self, vector: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """Return the inverse of Cov(T) times `vector`. That inverse is the parts' less the joints'."""
        terms: list[list[sympy.Expr]] = [[] for _ in vector]
        for table in self.tables:
            for part, cells, sign in ((table.part, table.cells, 1), (table.joint, table.joint_cells, -1)):
                if part is not None:
                    for row, entry in zip(
                        part.rows, _solve_covariance(part, cells, part.pick(vector)), strict=True
                    ):
                        terms[row].append(sign * entry)
        return [sympy.Add(*row) for row in terms]


def _convolved(first: Masses, second: Masses) -> Masses:
    terms = defaultdict(list)
    for (k, a), (m, b) in product(first.items(), second.items()):
        terms[k + m].append(a * b)
    return {loss: sympy.Add(*products) for loss, products in terms.items()}


def _solve_covariance(part: Part, cells: list[sympy.Expr], vector: list[sympy.Expr]) -> list[sympy.Expr]:
    """Move the marginals by `vector`, and return how eta moves.

    The faces take up the move, and then the free states move so as to keep T' ln p = 0.
    """
    graph = part.graph
    inverse, faces = sympy.Matrix(design.face_inverse(graph)[:, :-1].tolist()), design.faces(graph)
    moves = sympy.zeros(len(cells), 1)
    for face, move in zip(faces, inverse * sympy.Matrix(vector), strict=True):
        moves[face] = move
    if len(part) > 2:
        lattice = sympy.Matrix(design.lattice(graph).tolist())
        weighted = lattice * sympy.diag(*(1 / cell for cell in cells))
        moves -= lattice.T * solved(weighted * lattice.T, weighted * moves)
    return list(inverse.T * sympy.Matrix([moves[face] / cells[face] for face in faces]))
