"""`DesignAlgebra`: everything about a toric model that needs only its design matrix."""

from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import choice, integer
from toricrisk.errors import LimitError, shown
from toricrisk.immutable import Immutable
from toricrisk.toric.algebra import export, groebner, lifting, markov, membership, volume
from toricrisk.toric.algebra.binomial import Basis
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.lattices import kernel_basis, patiently
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.algebra.ml_degree import MLDegree, ml_degree
from toricrisk.toric.algebra.notation import NORMALISER, StateSymbols, cell_symbols, row_symbols

MAX_SYMBOLIC_CELLS = 4096
MAX_DENSE_CELLS = 1024
MAX_MATRIX_CELLS = 512


class DesignAlgebra(Immutable):
    """The parametrization, ideal and invariants of a design. Nothing is built until it is asked for.

    A `time_limit` is in seconds of processor time; past it `LimitError` is raised. None means no limit.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._markov_basis: markov.MarkovBasis | None = None

    def _require(self, job: str, cells: int = MAX_SYMBOLIC_CELLS) -> None:
        """Refuse a job that grows with the cells, before any of them is listed."""
        if self._design.size > cells:
            raise LimitError(
                f"{job} is limited to {cells:,} cells, and this model has {shown(self._design.size)}. "
                "Use fewer variables or levels."
            )

    @property
    def _ideal_cells(self) -> int:
        return MAX_DENSE_CELLS if isinstance(self._design, Hierarchy) else MAX_MATRIX_CELLS

    @property
    def symbols(self) -> StateSymbols:
        """The probabilities p_w in row-major order; for three firms ``symbols[3]`` is ``symbols["011"]``."""
        self._require("A symbol for each state")
        return cell_symbols(self._design.shape)

    def design_matrix(self) -> sympy.Matrix:
        """Return the matrix, with a column for each state. A graph's rows are its firms, its links and ones."""
        self._require("The design matrix")
        return sympy.Matrix(self._design.matrix.tolist())

    def _monomials(self) -> list[sympy.Expr]:
        theta = row_symbols(self._design, "theta")
        columns = self._design.matrix[: len(theta)].T
        return [sympy.Mul(*(theta[row] ** int(c[row]) for row in c.nonzero()[0])) for c in columns]

    def parametrization(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Return each p_w as a monomial in the symbols theta, over the symbol Z: Bogdanov's equation (2).

        There is no Z if the rows do not span the ones, since dividing by it would leave the variety.
        """
        symbols, total = self.symbols, NORMALISER if self._design.spans_ones else 1
        return {symbol: weight / total for symbol, weight in zip(symbols, self._monomials(), strict=True)}

    def partition_function(self) -> sympy.Expr:
        """Return Z, the sum of the monomials of `parametrization`."""
        self._require("The partition function")
        return sympy.Add(*self._monomials())

    def _lattice(self, job: str, cells: int) -> np.ndarray:
        if isinstance(self._design, Hierarchy):
            self._require(job, cells)
            return self._design.lattice()
        self._require(job, MAX_MATRIX_CELLS)
        vectors = markov.in_order(patiently(kernel_basis, self._design.matrix, Budget(None, job)))
        if vectors.size and abs(vectors).max() * self._design.size >= 2**63:
            raise LimitError(f"{job} needs degrees near 2^63, which is the limit.")
        return vectors.astype(np.int64)

    def lattice_basis(self) -> Basis:
        """Return a Z-basis of the matrix's kernel. It fixes the positive law, but need not generate the ideal."""
        return Basis(
            self._lattice("The lattice basis", MAX_SYMBOLIC_CELLS), "Lattice basis", self._design.shape
        )

    def lattice_matrix(self) -> sympy.Matrix:
        """Return the matrix T of Bogdanov's equation (10), whose columns are the `lattice_basis`."""
        vectors = self._lattice("The matrix T", MAX_DENSE_CELLS)
        return sympy.Matrix(*vectors.T.shape, vectors.T.ravel().tolist())

    def check_binomial(self, expression: Any, *, form: str = "sum") -> membership.BinomialCheck:
        """Check a binomial against each row, as in Bogdanov's Theorem 1. The result says which fail.

        Parameters
        ----------
        expression : SymPy expression or equation in `symbols`, Binomial, exponent vector, or text
            Text looks like ``"p000*p101 - p001*p100"``, and is never evaluated.
        form : "sum" or "differential"
            Equations (5) and (6), or the derivatives of the sum of xi^w that the paper gives for them.

        Examples
        --------
        >>> import networkx as nx, toricrisk as tr
        >>> tr.ToricModel(nx.complete_graph([1, 2, 3])).check_binomial("p000*p101 - p001*p100")
        <Fails (6) for link 1 - 3: 1 against 0>
        """
        return membership.check_binomial(self._design, expression, form)

    def in_ideal(self, expression: Any) -> bool:
        """Say whether a polynomial in `symbols`, or a binomial in any form, vanishes on the whole model."""
        return membership.in_ideal(self._design, expression)

    def markov_basis(
        self, *, max_degree: int | None = None, time_limit: float | None = DEFAULT_SECONDS
    ) -> markov.MarkovBasis:
        """Return a minimal generating set of the toric ideal.

        With `max_degree`, return only the generators up to that degree. They are labelled as incomplete
        unless they are known to be all.

        Examples
        --------
        >>> import networkx as nx, toricrisk as tr
        >>> tr.ToricModel(nx.complete_graph(4)).markov_basis()
        <Minimal Markov basis: 20 of degree 4, 40 of degree 6>
        """
        if max_degree is None:
            advice = " A low max_degree gives a part of the basis." * isinstance(self._design, Hierarchy)
            self._require(f"The Markov basis{' without max_degree' * bool(advice)}", self._ideal_cells)
            return self._generators(Budget(time_limit, "The Markov basis", advice))
        max_degree, job = integer(max_degree, "max_degree", 1), "The Markov basis up to a degree"
        cells = MAX_SYMBOLIC_CELLS if isinstance(self._design, Hierarchy) else self._ideal_cells
        return markov.markov_basis(self._design, self._budget(time_limit, job, cells), max_degree)

    def groebner_basis(self, order: str = "grevlex", *, time_limit: float | None = DEFAULT_SECONDS) -> Basis:
        """Return the reduced Groebner basis, each leading monomial first.

        `order` is "grevlex", "grlex" or "lex", with the `symbols` from largest to smallest as in SymPy.
        """
        choice(order, "order", ("grevlex", "grlex", "lex"))
        budget = self._budget(time_limit, "The Groebner basis", self._ideal_cells)
        generators = self._generators(budget).to_numpy()
        vectors = groebner.reduced_basis(generators, markov.grading(self._design), order, budget)
        return Basis(vectors, f"Reduced Groebner basis ({order})", self._design.shape)

    def graver_basis(self, *, time_limit: float | None = DEFAULT_SECONDS) -> Basis:
        """Return the primitive binomials, one of each pair u and -u. They hold every reduced Groebner basis."""
        budget = self._budget(time_limit, "The Graver basis", MAX_MATRIX_CELLS // 2)
        vectors = markov.in_order(lifting.graver_moves(self._design.matrix, budget))
        return Basis(vectors, "Graver basis", self._design.shape)

    def _budget(self, time_limit: float | None, job: str, cells: int) -> Budget:
        self._require(job, cells)
        return Budget(time_limit, job)

    def _generators(self, budget: Budget) -> markov.MarkovBasis:
        if self._markov_basis is None:
            self._markov_basis = markov.markov_basis(self._design, budget)
        return self._markov_basis

    def dimension(self) -> int:
        """Return the dimension of the projective variety: the rank less one, or the number of free parameters.

        If the rows do not span the ones, the variety is affine and its dimension is the rank.
        """
        return self._design.rank - self._design.spans_ones

    def degree(self, *, time_limit: float | None = DEFAULT_SECONDS) -> int:
        """Return the degree of the variety, which is the normalised volume of the marginal polytope.

        If the rows do not span the ones it is that of the projective closure, whose polytope holds the origin.
        """
        budget = self._budget(time_limit, "The degree", MAX_MATRIX_CELLS)
        matrix = self._design.matrix[self._design.independent_rows]
        if not self._design.spans_ones:
            matrix = np.pad(np.pad(matrix, ((0, 0), (0, 1))), ((0, 1), (0, 0)), constant_values=1)
        return volume.normalised_volume(matrix, budget)

    def ml_degree(self, *, time_limit: float | None = DEFAULT_SECONDS) -> MLDegree:
        """Return the number of complex solutions for generic marginals, as an int that says if it is `proved`."""
        self._design.require_ones("The ML degree")
        return ml_degree(self._pieces(), Budget(time_limit, "The ML degree"))

    def _pieces(self) -> list[Design]:
        """Return designs that this one is glued from."""
        return [self._design]

    def export(self, program: str, what: str = "ideal", *, time_limit: float | None = DEFAULT_SECONDS) -> str:
        """Return the text of an input file for "4ti2", "macaulay2" or "singular".

        `what` is "matrix" for the design, or "ideal" for the Markov basis. For 4ti2 these are the .mat and the
        .mar file. The others get a script that defines the matrix A, the ring R and, for "ideal", the ideal I.
        """
        program = choice(program.lower() if isinstance(program, str) else program, "program", export.PROGRAMS)
        self._require("An export")
        is_ideal = choice(what, "what", ("ideal", "matrix")) == "ideal"
        basis = self.markov_basis(time_limit=time_limit) if is_ideal else None
        return export.exported(program, self._design, basis)
