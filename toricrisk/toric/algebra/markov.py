"""A minimal Markov basis: the fewest binomials that generate the toric ideal."""

import math
from dataclasses import dataclass

import numpy as np
import sympy

from toricrisk.toric.algebra import faces, lifting
from toricrisk.toric.algebra.binomial import Basis, Binomial, latex_lines, total_degrees
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.algebra.notation import Shape
from toricrisk.toric.algebra.orbits import Margins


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
    """A minimal generating set, in order of degree and then of orbit.

    Attributes
    ----------
    max_degree : int or None
        If set, generators of higher degree are missing, or were not looked for.
    """

    def __init__(
        self, vectors: np.ndarray, shape: Shape, orbit_sizes: list[int], max_degree: int | None = None
    ) -> None:
        kind = (
            "Minimal Markov basis"
            if max_degree is None
            else f"Incomplete Markov basis, to degree {max_degree}"
        )
        super().__init__(vectors, kind, shape)
        self._orbit_sizes, self.max_degree = orbit_sizes, max_degree

    def stored(self) -> dict[str, object]:
        orbits = {"orbit_sizes": self._orbit_sizes, "max_degree": self.max_degree}
        return {"vectors": self._vectors, "shape": self._shape, **orbits}

    @property
    def complete(self) -> bool:
        """Whether the binomials are known to generate the ideal, and so to connect every fibre."""
        return self.max_degree is None

    def orbits(self) -> list[Orbit]:
        """Group the binomials by their multidegree's orbit under swaps of levels and the automorphisms.

        No symmetries of a bare matrix are looked for, so there each binomial stands alone.
        """
        ends = np.cumsum(self._orbit_sizes, dtype=int)
        return [Orbit(self[end - size : end]) for size, end in zip(self._orbit_sizes, ends, strict=True)]

    def _repr_latex_(self) -> str:
        orbits = self.orbits()
        lines = (rf"{sympy.latex(o.representative)} \quad \text{{(orbit of {o.size:,})}}" for o in orbits)
        return latex_lines(self._heading(), lines, len(orbits))


def grading(design: Design) -> np.ndarray:
    """Return a grade for each cell in which the ideal is homogeneous, positive where the cell is bounded."""
    return np.ones(design.size, dtype=np.int64) if design.spans_ones else faces.grading(design.matrix)


def markov_basis(design: Design, budget: Budget, max_degree: int | None = None) -> MarkovBasis:
    """Return the whole basis, or its part up to a degree, which is labelled unless it is known to be all."""
    if design.rank == design.size:
        return MarkovBasis(np.zeros((0, design.size), dtype=np.int16), design.shape, [])
    if not isinstance(design, Hierarchy):
        vectors = in_order(lifting.matrix_moves(design.matrix, grading(design), budget))
        sizes = [1] * len(vectors)
    else:
        margins = Margins(design, budget)
        if all(part.rank == part.size for part in design.parts()):  # decomposable, so quadrics generate
            vectors, sizes = margins.minimal_basis(margins.up_to(2))
        elif max_degree is not None and _is_quicker_by_degree(design.size, max_degree):
            vectors, sizes = margins.minimal_basis(margins.up_to(max_degree))
            return MarkovBasis(vectors, design.shape, sizes, max_degree)
        else:
            order = sorted(range(design.rank), key=lambda row: -len(design.faces[row]))
            tables = margins.of(lifting.generators(design.matrix[order], budget))
            vectors, sizes = margins.minimal_basis(tables)
    if max_degree is None or (count := int((total_degrees(vectors) <= max_degree).sum())) == len(vectors):
        return MarkovBasis(vectors, design.shape, sizes)
    return MarkovBasis(vectors[:count], design.shape, sizes[: (np.cumsum(sizes) <= count).sum()], max_degree)


def _is_quicker_by_degree(cells: int, max_degree: int) -> bool:
    """Guess whether to list monomials up to a degree, or to cut the whole basis there."""
    monomials = math.comb(cells + min(max_degree, 20) - 1, cells - 1)
    return cells > 256 or monomials < (2 * 10**9 if cells > 48 else 10**5)


def in_order(vectors: np.ndarray) -> np.ndarray:
    """Make each vector's first entry positive, and sort them by degree."""
    vectors = vectors * np.sign(vectors[np.arange(len(vectors)), (vectors != 0).argmax(axis=1)])[:, None]
    return vectors[np.lexsort([*-vectors.T[::-1], total_degrees(vectors)])]
