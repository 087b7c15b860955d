"""`ToricAlgebra`: everything about a toric model that needs only its graph."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import networkx as nx
import sympy

from toricrisk.arithmetic import choice
from toricrisk.errors import InputError
from toricrisk.immutable import Immutable
from toricrisk.toric.algebra import (
    design,
    equations,
    export,
    groebner,
    markov,
    membership,
    polytope,
    triangle,
)
from toricrisk.toric.algebra.binomial import Basis, Binomial
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.kernels import kernels_for
from toricrisk.toric.algebra.link_range import link_range
from toricrisk.toric.algebra.ml_degree import MLDegree, ml_degree
from toricrisk.toric.algebra.notation import NORMALISER, Notation, StateSymbols, state_symbols
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.keyed import Keyed

_MAX_IDEAL_FIRMS = 8


class ToricAlgebra(Immutable):
    """The matrix, equations, ideal and polytope of a graph. Nothing of size 2^M is built until asked for.

    A `time_limit` is in seconds of processor time; past it `LimitError` is raised. None means no limit.
    """

    def __init__(self, graph: nx.Graph) -> None:
        self._graph = FirmGraph(graph)
        self._design = Hierarchy.of_graph(self._graph)
        self._markov_basis: markov.MarkovBasis | None = None

    @cached_property
    def _notation(self) -> Notation:
        return Notation(self._graph)

    @property
    def symbols(self) -> StateSymbols:
        """The probabilities p_w in binary order; ``symbols[3]`` is also ``symbols["011"]``."""
        design.require_size(self._graph, "A symbol for each state")
        return state_symbols(len(self._graph))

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

    def design_matrix(self) -> sympy.Matrix:
        """Return A_G. Rows: firms, links by node position, ones. Columns: the states in binary order."""
        design.require_size(self._graph, "The design matrix")
        return sympy.Matrix(design.design(self._graph).tolist())

    def parametrization(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Return each p_w as a monomial in the symbols theta, over the symbol Z: Bogdanov's equation (2)."""
        symbols, weights = self.symbols, equations.weights(self._graph, self._notation.parameters)
        return {symbol: weight / NORMALISER for symbol, weight in zip(symbols, weights, strict=True)}

    def partition_function(self) -> sympy.Expr:
        """Return Z, the sum of the monomials of `parametrization`."""
        design.require_size(self._graph, "The partition function")
        return sympy.Add(*equations.weights(self._graph, self._notation.parameters))

    def lattice_basis(self) -> Basis:
        """Return a Z-basis of the kernel of A_G. It fixes the positive law, but need not generate the ideal."""
        design.require_size(self._graph, "The lattice basis")
        return Basis(design.lattice(self._graph), "Lattice basis", ())

    def lattice_matrix(self) -> sympy.Matrix:
        """Return the matrix T of Bogdanov's equation (10), whose columns are the `lattice_basis`."""
        design.require_size(self._graph, "The matrix T", 10)
        vectors = design.lattice(self._graph)
        return sympy.Matrix(*vectors.T.shape, vectors.T.ravel().tolist())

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

    def check_binomial(self, expression: Any, *, form: str = "sum") -> membership.BinomialCheck:
        """Check a binomial against Bogdanov's Theorem 1, as corrected. The result says which condition fails.

        Parameters
        ----------
        expression : SymPy expression or equation in `symbols`, Binomial, exponent vector, or text
            Text looks like ``"p000*p101 - p001*p100"``, and is never evaluated.
        form : "sum" or "differential"
            Equations (5) and (6), or the derivatives of the sum of xi^w that the paper gives for them.

        Examples
        --------
        >>> ToricAlgebra(nx.complete_graph([1, 2, 3])).check_binomial("p000*p101 - p001*p100")
        <Fails (6) for link 1 - 3: 1 against 0>
        """
        return membership.check_binomial(self._design, expression, form)

    def in_ideal(self, expression: Any) -> bool:
        """Say whether a polynomial in `symbols`, or a binomial in any form, vanishes on the whole model."""
        return membership.in_ideal(self._design, expression)

    def even_odd_binomial(self) -> Binomial:
        """Return the binomial of Bogdanov's Remark 1. It lies in the ideal, except for one firm or one link."""
        design.require_size(self._graph, "The even-odd binomial")
        return Binomial(tuple((-1) ** state.bit_count() for state in range(2 ** len(self._graph))))

    def markov_basis(self, *, time_limit: float | None = DEFAULT_SECONDS) -> markov.MarkovBasis:
        """Return a minimal generating set of the toric ideal.

        Examples
        --------
        >>> ToricAlgebra(nx.complete_graph(4)).markov_basis()
        <Minimal Markov basis: 20 of degree 4, 40 of degree 6>
        """
        return self._generators(self._ideal_budget(time_limit, "The Markov basis"))

    def groebner_basis(self, order: str = "grevlex", *, time_limit: float | None = DEFAULT_SECONDS) -> Basis:
        """Return the reduced Groebner basis, each leading monomial first.

        `order` is "grevlex", "grlex" or "lex", with the `symbols` from largest to smallest as in SymPy.
        """
        is_lexicographic = choice(order, "order", ("grevlex", "grlex", "lex")) != "grevlex"
        budget = self._ideal_budget(time_limit, "The Groebner basis")
        generators, kernels = self._generators(budget).to_numpy(), kernels_for(len(self._graph))
        vectors = groebner.reduced_basis(generators, is_lexicographic, kernels, budget)
        return Basis(vectors, f"Reduced Groebner basis ({order})", ())

    def _ideal_budget(self, time_limit: float | None, job: str) -> Budget:
        design.require_size(self._graph, job, _MAX_IDEAL_FIRMS)
        markov.prepare(kernels_for(len(self._graph)))
        return Budget(time_limit, job)

    def _generators(self, budget: Budget) -> markov.MarkovBasis:
        if self._markov_basis is None:
            self._markov_basis = markov.markov_basis(self._graph, kernels_for(len(self._graph)), budget)
        return self._markov_basis

    def export(self, program: str, what: str = "ideal", *, time_limit: float | None = DEFAULT_SECONDS) -> str:
        """Return the text of an input file for "4ti2", "macaulay2" or "singular".

        `what` is "matrix" for A_G, or "ideal" for the Markov basis. For 4ti2 these are the .mat and the .mar
        file. The others get a script that defines the matrix A, the ring R and, for "ideal", the ideal I.
        """
        program = choice(program.lower() if isinstance(program, str) else program, "program", export.PROGRAMS)
        design.require_size(self._graph, "An export")
        is_ideal = choice(what, "what", ("ideal", "matrix")) == "ideal"
        basis = self.markov_basis(time_limit=time_limit) if is_ideal else None
        return export.exported(program, self._design, basis)

    def ml_degree(self, *, time_limit: float | None = DEFAULT_SECONDS) -> MLDegree:
        """Return the number of complex solutions for generic marginals, as an int that says if it is `proved`."""
        return ml_degree(self._graph, Budget(time_limit, "The ML degree"))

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
        choice(kind, "kind", ("joint", "default_correlation"))
        budget = Budget(time_limit, "The polytope")
        return link_range(self._graph, (u, v), (pd, joint, default_correlation), kind, budget)
