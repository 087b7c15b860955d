"""The facets of the marginal polytope: the inequalities that say which marginals some law has."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np
import sympy

from toricrisk.errors import LimitError
from toricrisk.progress import track
from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.parts import Part, decompose
from toricrisk.toric.firms import FirmGraph

MAX_FACETS = 20_000
MAX_HULL_FIRMS = 6


class Facet(NamedTuple):
    """The inequality constant + sum of coefficient * marginal >= 0, with the marginals by row of A_G."""

    terms: tuple[tuple[int, int], ...]
    constant: int

    def slack(self, marginals: Sequence[sympy.Expr]) -> sympy.Expr:
        return sympy.Add(self.constant, *(coefficient * marginals[row] for row, coefficient in self.terms))

    def inequality(self, marginals: Sequence[sympy.Expr]) -> sympy.Rel:
        return sympy.Ge(self.slack(marginals), 0, evaluate=False)


def facets(graph: FirmGraph, budget: Budget) -> list[Facet]:
    """Return every facet once, the shortest first."""
    found: set[Facet] = set()
    for part in decompose(graph):
        for *coefficients, constant in _part_facets(part, budget):
            found.add(
                Facet(tuple((r, c) for r, c in zip(part.rows, coefficients, strict=True) if c), constant)
            )
            _check_count(len(found))
    return sorted(found, key=lambda facet: (len(facet.terms), [row for row, _ in facet.terms], facet))


def _check_count(count: int) -> None:
    if count > MAX_FACETS:
        raise LimitError(
            f"The polytope needs more than {MAX_FACETS:,} inequalities, which is the limit. "
            "fit() checks given marginals on a far larger graph, and names an inequality that they break."
        )


def _part_facets(part: Part, budget: Budget) -> Iterator[list[int]]:
    graph, bare = part.graph, part.graph.by_position()
    if len(graph) == 1 or _has_k4_minor(bare):
        design.require_size(graph, "The polytope of a part with a K4 minor", MAX_HULL_FIRMS)
        yield from hull(graph, budget).tolist()
        return
    firms, one = len(graph), len(graph) + len(graph.links)

    def form(terms: dict[int, int]) -> np.ndarray:
        row = np.zeros(one + 1, dtype=np.int64)
        row[list(terms)] = list(terms.values())
        return row

    for link, (u, v) in enumerate(graph.links, firms):  # the four cells of each link
        for cell in ({link: 1}, {u: 1, link: -1}, {v: 1, link: -1}, {one: 1, u: -1, v: -1, link: 1}):
            yield form(cell).tolist()
    for cycle in nx.chordless_cycles(bare):
        budget.check()
        _check_count(2 ** (len(cycle) - 1))
        pairs = nx.utils.pairwise(cycle, cyclic=True)
        cuts = np.array([form({u: 1, v: 1, firms + graph.link_numbers[u, v]: -2}) for u, v in pairs])
        for signs in product((1, -1), repeat=len(cycle)):
            if signs.count(-1) % 2:  # a cycle is cut an even number of times
                yield ((np.array(signs) @ cuts + form({one: signs.count(-1) - 1})) // 2).tolist()


def _has_k4_minor(bare: nx.Graph) -> bool:
    """Without one, a graph vanishes when firms of at most two links are bridged over."""
    rest = bare.copy()
    while (firm := next((firm for firm, degree in rest.degree if degree <= 2), None)) is not None:
        nx.add_path(rest, list(rest[firm]))
        rest.remove_node(firm)
    return bool(rest)


def hull(graph: FirmGraph, budget: Budget) -> np.ndarray:
    """Return the facets as rows, by the double description method in integers.

    The faces' columns of A_G span a simplex, and the other states are added to it one at a time.
    """
    points, rows = design.design(graph), design.face_inverse(graph)
    bit = np.uint64(1) << np.arange(points.shape[1], dtype=np.uint64)
    tight = np.bitwise_or.reduce(bit[design.faces(graph)]) ^ bit[design.faces(graph)]
    for state in track(design.free_states(graph), "Facets"):
        slack = rows @ points[:, state]
        inside, kept = np.flatnonzero(slack > 0), slack >= 0
        new_rows, new_tight = [rows[kept]], [np.where(slack == 0, tight | bit[state], tight)[kept]]
        for broken in np.flatnonzero(slack < 0):
            budget.check()
            shared = tight & tight[broken]
            is_near = np.bitwise_count(shared) >= len(points) - 2
            near, partners = shared[is_near], inside[is_near[inside]]
            # Two facets meet in a ridge when no third one holds all the points that they share.
            holders = (near & shared[partners, None] == shared[partners, None]).sum(axis=1)
            partners = partners[holders == 2]
            combined = slack[partners, None] * rows[broken] - slack[broken] * rows[partners]
            new_rows.append(combined // np.gcd.reduce(combined, axis=1, keepdims=True))
            new_tight.append(shared[partners] | bit[state])
        rows, tight = np.concatenate(new_rows), np.concatenate(new_tight)
        _check_count(len(rows))
        if abs(rows).max() >= 2**26:
            raise LimitError("The facets' coefficients have outgrown 64-bit integers.")
    return rows
