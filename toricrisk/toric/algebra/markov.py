"""A minimal Markov basis: the fewest binomials that generate the toric ideal.

Join two monomials of one multidegree when they share a variable. A minimal basis has one binomial fewer
than that fibre has components. Symmetric fibres look alike, so one fibre of each orbit is listed.
"""

from dataclasses import dataclass
from functools import cache

import networkx as nx
import numpy as np
import sympy

from toricrisk.progress import track
from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.binomial import Basis, Binomial, latex_lines
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.groebner import generators
from toricrisk.toric.algebra.kernels import Kernels
from toricrisk.toric.algebra.symmetry import state_symmetries
from toricrisk.toric.firms import FirmGraph


@dataclass(frozen=True, repr=False)
class Orbit:
    """The `binomials` of a Markov basis whose multidegrees the symmetries take to one another."""

    binomials: Basis

    @property
    def representative(self) -> Binomial:
        return self.binomials[0]

    @property
    def degree(self) -> int:
        return self.representative.degree

    @property
    def size(self) -> int:
        return len(self.binomials)

    def __repr__(self) -> str:
        return f"<Orbit of {self.size:,}: {self.representative}>"


class MarkovBasis(Basis):
    """A minimal generating set, in order of degree and then of orbit."""

    def __init__(self, vectors: np.ndarray, orbit_sizes: list[int]) -> None:
        super().__init__(vectors, "Minimal Markov basis", ())
        self._orbit_sizes = orbit_sizes

    def orbits(self) -> list[Orbit]:
        """Group the binomials by their multidegree's orbit under bit flips and the graph's automorphisms."""
        ends = np.cumsum(self._orbit_sizes, dtype=int)
        return [Orbit(self[end - size : end]) for size, end in zip(self._orbit_sizes, ends, strict=True)]

    def _repr_latex_(self) -> str:
        orbits = self.orbits()
        lines = (rf"{sympy.latex(o.representative)} \quad \text{{(orbit of {o.size:,})}}" for o in orbits)
        return latex_lines(self._heading(), lines, len(orbits))


@cache
def prepare(kernels: Kernels) -> None:
    """Run every kernel once, so that the compiler's time counts against no budget."""
    markov_basis(FirmGraph(nx.path_graph(3)), kernels, Budget(None, ""))


def markov_basis(graph: FirmGraph, kernels: Kernels, budget: Budget) -> MarkovBasis:
    vectors = generators(graph, kernels, budget)
    if not len(vectors):
        return MarkovBasis(vectors, [])
    symmetries, cells = state_symmetries(graph), _table_cells(graph)
    tables, images = _multidegrees(vectors.clip(min=0), cells, symmetries)
    order, steps = np.empty(len(tables), dtype=np.int64), np.full((len(tables), 3), -1)
    kernels.search_orbits(images, order, steps)

    # Every generating set has all the multidegrees of a minimal one, and those form whole orbits.
    roots, is_candidate = steps[:, 0], steps[:, 0] == np.arange(len(tables))
    is_candidate[roots[(images < 0).any(axis=1)]] = False
    found, rows = {}, np.zeros(len(tables), dtype=np.int64)
    for root in track(np.flatnonzero(is_candidate).tolist(), "Minimising"):
        budget.check()
        found[root] = _fibre_binomials(tables[root], cells, kernels)
        rows[root] = len(found[root])

    rows, first_row = rows[roots], np.empty_like(rows)
    first_row[order] = rows[order].cumsum() - rows[order]
    basis = np.empty((rows.sum(), vectors.shape[1]), dtype=np.int16)
    for root, binomials in found.items():
        basis[first_row[root] : first_row[root] + rows[root]] = binomials
    kernels.spread(order, steps, symmetries, first_row, rows, basis)
    sizes = np.bincount(roots, minlength=len(rows)) * rows
    return MarkovBasis(basis, sizes[sizes > 0].tolist())


def _table_cells(graph: FirmGraph) -> np.ndarray:
    """Number the cells of the marginal tables, and return those of each state.

    Cell 0 counts every state. Each link has a table of four cells, and each firm without links one of two.
    """
    bits = design.state_bits(len(graph))
    alone = sorted(set(range(len(graph))).difference(*graph.links))
    tables = [0 * bits[0], *(2 * bits[u] + bits[v] for u, v in graph.links), *bits[alone]]
    offsets = np.cumsum([0, 1, *[4] * len(graph.links), *[2] * len(alone)])[:-1]
    return np.ascontiguousarray(np.array(tables).T + offsets)


def _multidegrees(
    monomials: np.ndarray, cells: np.ndarray, symmetries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct marginal tables of the monomials, by degree, and each one's images among them."""
    incidence = np.zeros((len(cells), cells.max() + 1), dtype=np.float32)  # exact for these small counts
    incidence[np.arange(len(cells))[:, None], cells] = 1
    tables = (monomials.astype(np.float32) @ incidence).astype(">u2")

    def keys(rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(rows).view(f"S{2 * rows.shape[1]}").ravel()

    known, first = np.unique(keys(tables), return_index=True)
    tables, images = tables[first], np.empty((len(first), len(symmetries)), dtype=np.int64)
    overlaps, sizes = incidence.T @ incidence[symmetries], incidence.sum(axis=0)
    sources = ((overlaps == sizes) & (overlaps == sizes[:, None])).argmax(axis=1)
    for number, source in enumerate(sources):
        moved = keys(tables[:, source])
        places = np.searchsorted(known, moved).clip(max=len(known) - 1)
        images[:, number] = np.where(known[places] == moved, places, -1)
    return tables.astype(np.int64), images


def _fibre_binomials(table: np.ndarray, cells: np.ndarray, kernels: Kernels) -> np.ndarray:
    """Return binomials that tie each further component of a fibre to the first."""
    states, degree = len(cells), int(table[0])
    scratch = np.empty((5, max(states, len(table), degree) + 1), dtype=np.int64)
    monomials = np.zeros((states, states), dtype=np.int16)
    kernels.fibre_components(cells, table.copy(), degree, scratch, monomials)
    monomials = monomials[monomials.any(axis=1)]
    return monomials[0] - monomials[1:]
