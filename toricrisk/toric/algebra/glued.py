"""A law given by exact tables on the parts of a graph, and sums over its states."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy
from flint import fmpz_poly

from toricrisk.errors import LimitError
from toricrisk.progress import track
from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.equations import all_cells
from toricrisk.toric.algebra.lattices import pivots
from toricrisk.toric.algebra.linear_solve import solved
from toricrisk.toric.algebra.parts import Part
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.state_sums import Masses, state_sums

# A nested formula doubles in length with each firm whose table is not rational.
_MAX_NESTED_FIRMS = 12
_MAX_EXPANDED_FIRMS = 8
_MAX_PARTS_TIMES_LOSSES = 500_000


class PartLaw:
    """One part's probabilities in binary order, and those given its joint."""

    def __init__(
        self, whole: FirmGraph, part: Part, marginals: Sequence[sympy.Expr], cells: Sequence[sympy.Expr]
    ) -> None:
        """`cells` may be lazy, and slow to make."""
        self.part, self.cells, self.marginals = part, cells, part.pick(marginals)
        self.joint = Part.of(whole, part.joint) if part.joint else None
        self.joint_cells = (
            all_cells(self.joint.graph, self.joint.pick(marginals), []) if self.joint else [sympy.S.One]
        )
        self.states = [
            dict(zip(part.positions, bits, strict=True)) for bits in product((0, 1), repeat=len(part))
        ]
        self.is_symbolic = any(value.free_symbols for value in self.marginals)
        self.is_rational = all(
            cell.is_Rational for cell in reversed(cells)
        )  # the last is the quickest to make

    def conditional(self, number: int) -> sympy.Expr:
        if (cell := self.cells[number]) == 0:
            return sympy.S.Zero
        return cell / self.joint_cells[state_number(self.states[number], self.part.joint)]

    @cached_property
    def conditionals(self) -> list[sympy.Expr]:
        return [self.conditional(number) for number in range(len(self.states))]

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
        tables = [self.tables[number] for number in numbers]
        firms = {firm for table in tables if not table.is_rational for firm in table.part.positions}
        if len(firms - event.keys()) > _MAX_NESTED_FIRMS:
            order = [f for table in tables for f in table.part.positions if f not in table.part.joint]
            weights = [(table.part.positions, tuple(map(_cancelled, table.conditionals))) for table in tables]
            return state_sums(order, weights, event, units)
        # Numbers are multiplied out while that is cheap, so that a rational sum shows as one.
        is_numeric = not any(table.is_symbolic for table in tables)
        tidy = sympy.expand_mul if is_numeric and 0 < len(firms) <= _MAX_EXPANDED_FIRMS else sympy.S
        inbox: dict[int | None, list[tuple[tuple[int, ...], dict[int, Masses]]]] = defaultdict(list)
        for number in track(numbers, "Summing over parts"):
            table = self.tables[number]
            part, terms = table.part, defaultdict(lambda: defaultdict(list))  # type: ignore[var-annotated]
            for k, state in enumerate(table.states):
                is_excluded = any(event.get(firm, value) != value for firm, value in state.items())
                if is_excluded or (weight := table.conditional(k)) == 0:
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

    def forest_variance(self, amounts: Mapping[int, Any]) -> sympy.Expr | None:
        """Return the variance of the sum of the defaulters' amounts, if all parts are single links or firms.

        A firm's default is a multiple of its parent's plus a surprise, and the surprises are uncorrelated.
        """
        if any(len(table.part) > 2 for table in self.tables):
            return None
        first = self.tables[0].marginals
        is_like = (
            len(first) == 3
            and first[0] == first[1]
            and all(table.marginals == first for table in self.tables)
        )
        if is_like and first[0] not in (0, 1) and all(isinstance(x, int) for x in amounts.values()):
            return self._variance_of_like_firms(amounts)
        # For each firm, the terms of what the expected loss moves by when it defaults.
        effects = {f: [sympy.S(amounts.get(f, 0))] for table in self.tables for f in table.part.positions}
        terms = []
        for table in reversed(self.tables):
            part, pd = table.part, dict(zip(table.part.positions, table.marginals, strict=False))
            parent, *children = sorted(part.positions, key=lambda firm: firm not in part.joint)
            spread = pd[parent] * (1 - pd[parent])
            for child in children:
                covariance = table.marginals[-1] - pd[parent] * pd[child]
                slope = sympy.S.Zero if spread == 0 else _cancelled(covariance / spread)
                effect = sympy.Add(*effects[child])
                effects[parent] += [slope * term for term in sympy.Add.make_args(effect)]
                terms.append((pd[child] * (1 - pd[child]) - slope**2 * spread) * effect**2)
            if not part.joint:
                terms.append(spread * sympy.Add(*effects[parent]) ** 2)
        return sympy.Add(*terms)

    def _variance_of_like_firms(self, amounts: Mapping[int, int]) -> sympy.Expr:
        """The same sum, as a polynomial in the one default correlation."""
        (p, _, joint), r, total = self.tables[0].marginals, fmpz_poly([0, 1]), fmpz_poly()
        effects = {f: fmpz_poly([amounts.get(f, 0)]) for table in self.tables for f in table.part.positions}
        for table in reversed(self.tables):
            parent, child = table.part.positions[:: -1 if table.part.joint == table.part.positions[1:] else 1]
            effects[parent] += r * effects[child]
            total += (1 - r * r) * effects[child] ** 2 + (0 if table.part.joint else effects[parent] ** 2)
        slope = _cancelled((joint - p**2) / (p * (1 - p)))
        return p * (1 - p) * sympy.Add(*(int(c) * slope**k for k, c in enumerate(total.coeffs())))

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


@lru_cache(maxsize=1024)
def _cancelled(ratio: sympy.Expr) -> sympy.Expr:
    """A default correlation of like firms makes each conditional a polynomial, which holds at a PD of 0 too."""
    if ratio.is_number or len(ratio.free_symbols) > 2 or not ratio.is_rational_function():
        return ratio
    short = sympy.cancel(ratio)
    return sympy.factor(short) if short.is_polynomial() else ratio


def _convolved(first: Masses, second: Masses) -> Masses:
    terms = defaultdict(list)
    for (k, a), (m, b) in product(first.items(), second.items()):
        terms[k + m].append(a * b)
    return {loss: sympy.Add(*products) for loss, products in terms.items()}


def _solve_covariance(part: Part, cells: Sequence[sympy.Expr], vector: list[sympy.Expr]) -> list[sympy.Expr]:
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
