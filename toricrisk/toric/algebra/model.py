"""`ToricAlgebra`: what a graph adds to the algebra of its design matrix."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import networkx as nx
import sympy

from toricrisk.arithmetic import choice
from toricrisk.errors import InputError
from toricrisk.toric.algebra import design, equations, polytope, triangle
from toricrisk.toric.algebra.base import MAX_SYMBOLIC_CELLS, DesignAlgebra
from toricrisk.toric.algebra.binomial import Binomial
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.algebra.notation import Notation
from toricrisk.toric.algebra.parts import decompose
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.keyed import Keyed

_MAX_IDEAL_FIRMS = 8


class ToricAlgebra(DesignAlgebra):
    """The algebra of a graph's matrix A_G, with the equations and the polytope in its firms and links.

    Nothing of size 2^M is built until asked for.
    """

    def __init__(self, graph: nx.Graph) -> None:
        self._graph = FirmGraph(graph)
        super().__init__(Hierarchy.of_graph(self._graph))

    def _require(self, job: str, cells: int = MAX_SYMBOLIC_CELLS) -> None:
        design.require_size(self._graph, job, cells.bit_length() - 1)

    @property
    def _ideal_cells(self) -> int:
        return 2**_MAX_IDEAL_FIRMS

    def _pieces(self) -> list[Design]:
        return [Hierarchy.of_graph(part.graph) for part in decompose(self._graph)]

    @cached_property
    def _notation(self) -> Notation:
        return Notation(self._graph)

    @cached_property
    def pd_symbols(self) -> Mapping[Hashable, sympy.Symbol]:
        """P_i by firm."""
        return Keyed(self._graph.firms, self._notation.marginals.__getitem__)

    @cached_property
    def joint_symbols(self) -> Mapping[Hashable, sympy.Symbol]:
        """P_uv by link, under either order of the pair."""
        firms = self._graph.firms
        pairs = [(firms[u], firms[v]) for u, v in self._graph.links]
        return Keyed(pairs, self._notation.marginals[len(firms) :].__getitem__, pairs=True)

    def equations(self) -> list[sympy.Eq]:
        """Return the 2^M equations that fix the law: A_G p = (P_i, P_uv, 1), then T' ln p = 0."""
        design.require_size(self._graph, "The system of equations")
        return equations.mixed_system(self._graph, self._notation.marginals)

    def linear_solution(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Solve the linear equations for the states in which nobody, one firm or one link's ends default.

        They come out in terms of the marginals and of the other states, which stay free.
        """
        p = self.symbols
        free = [p[state] for state in design.free_states(self._graph)]
        cells = equations.all_cells(self._graph, self._notation.marginals, free)
        return {p[face]: cells[face] for face in sorted(design.faces(self._graph))}

    def cubic(self) -> sympy.Poly:
        """For a triangle, return Bogdanov's equation (9) as a monic cubic in p_111."""
        return triangle.cubic(self._triangle(), self._notation.marginals, self.symbols["111"])

    def cardano(self) -> sympy.Expr:
        """For a triangle, return p_111 in radicals and cosines. It is right for all feasible marginals."""
        return triangle.cardano(self._triangle(), self._notation.marginals)

    def _triangle(self) -> FirmGraph:
        if len(self._graph) != 3 or len(self._graph.links) != 3:
            raise InputError(
                "The cubic belongs to three firms that are all linked. For this graph use linear_solution(), "
                'or fit with symbols or with precision="exact".'
            )
        return self._graph

    def even_odd_binomial(self) -> Binomial:
        """Return the binomial of Bogdanov's Remark 1. It lies in the ideal, except for one firm or one link."""
        design.require_size(self._graph, "The even-odd binomial")
        return Binomial(tuple((-1) ** state.bit_count() for state in range(2 ** len(self._graph))))

    def facets(self, *, time_limit: float | None = DEFAULT_SECONDS) -> list[sympy.Rel]:
        """Return the marginal polytope's facets, as inequalities in `pd_symbols` and `joint_symbols`."""
        found = polytope.facets(self._graph, Budget(time_limit, "The polytope"))
        return [facet.inequality(self._notation.marginals) for facet in found]

    def link_range(
        self,
        u: Hashable,
        v: Hashable,
        pd: Any = None,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        kind: str = "joint",
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> sympy.Set:
        """Return the exact interval in which a pair's value may lie, given all the other marginals.

        The marginals come as in `fit`, and the pair's own value is ignored; without any, the ends are
        formulas. The pair need not be linked yet. `kind` is "joint" or "default_correlation".
        """
        from toricrisk.toric.algebra.link_range import link_range  # which brings pandas

        choice(kind, "kind", ("joint", "default_correlation"))
        budget = Budget(time_limit, "The polytope")
        return link_range(self._graph, (u, v), (pd, joint, default_correlation), kind, budget)
