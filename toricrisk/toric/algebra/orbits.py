"""A hierarchy's minimal Markov basis, from the multidegrees where it may have a binomial.

Join two monomials of one multidegree when they share a variable. A minimal basis has one binomial fewer
than that fibre has components. Symmetric fibres look alike, so one fibre of each orbit is listed.
"""

import math

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.progress import track
from toricrisk.toric.algebra import fibres, groebner, kernels
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import require_entries
from toricrisk.toric.algebra.symmetry import cell_symmetries, subgroup

MAX_DEGREE = 2**15 - 1
_COUNT = np.dtype(">u2")  # whose bytes sort as the numbers do
_GROUP_ENTRIES = 2**22


class Margins:
    """Multidegrees as the marginal tables of the facets, after an entry that counts every cell."""

    def __init__(self, design: Hierarchy, budget: Budget) -> None:
        facets = [(), *sorted(design.facets, key=lambda facet: -len(facet))]
        shapes = [[design.shape[v] for v in facet] for facet in facets]
        offsets = np.cumsum([0, *map(math.prod, shapes)])
        require_entries(int(offsets[-1]), design.size)
        self._entries = np.zeros((design.size, len(facets)), dtype=np.int64)
        for number in range(1, len(facets)):
            digits = tuple(design.digits[list(facets[number])])
            self._entries[:, number] = offsets[number] + np.ravel_multi_index(digits, shapes[number])
        self._incidence = np.zeros((design.size, offsets[-1]), dtype=np.float32)  # exact for these counts
        np.put_along_axis(self._incidence, self._entries, 1, axis=1)
        self._symmetries, self._budget = cell_symmetries(design), budget
        entry_of = {column.tobytes(): entry for entry, column in enumerate(self._incidence.T > 0)}
        self._sources = [
            np.array([entry_of[column.tobytes()] for column in self._incidence[symmetry].T > 0])
            for symmetry in self._symmetries
        ]
        kernels.run.expect(design.size)

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """Return the multidegrees of binomials."""
        tables = vectors.clip(min=0).astype(np.float32) @ self._incidence
        if tables.max(initial=0) > MAX_DEGREE:
            raise LimitError(f"The basis passes degree {MAX_DEGREE:,}, the limit for variables with levels.")
        return tables.astype(_COUNT)

    def minimal_basis(self, tables: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Return the vectors by degree and then by orbit, and the orbits' sizes."""
        known, first = np.unique(_keys(tables), return_index=True)
        tables, images = tables[first], np.empty((len(first), len(self._sources)), dtype=np.int64)
        for number, source in enumerate(self._sources):
            self._budget.check()
            moved = _keys(tables[:, source])
            places = np.searchsorted(known, moved).clip(max=len(known) - 1)
            images[:, number] = np.where(known[places] == moved, places, -1)
        order, steps = np.empty(len(tables), dtype=np.int64), np.full((len(tables), 3), -1)
        kernels.run(fibres.search_orbits, self._budget, images, order, steps)

        # Every generating set has all the multidegrees of a minimal one, and those form whole orbits.
        roots, is_candidate = steps[:, 0], steps[:, 0] == np.arange(len(tables))
        is_candidate[roots[(images < 0).any(axis=1)]] = False
        candidates, rows = np.flatnonzero(is_candidate), np.zeros(len(tables), dtype=np.int64)
        found = {candidates[k]: binomials for k, binomials in self._binomials(tables[candidates]).items()}
        rows[list(found)] = [len(binomials) for binomials in found.values()]

        rows, first_row = rows[roots], np.empty_like(rows)
        first_row[order] = rows[order].cumsum() - rows[order]
        groebner.require_memory(4 * int(rows.sum()) * len(self._entries), int(rows.sum()))
        basis = np.empty((rows.sum(), len(self._entries)), dtype=np.int16)
        for root, binomials in found.items():
            basis[first_row[root] : first_row[root] + rows[root]] = binomials
        kernels.run(fibres.spread, self._budget, order, steps, self._symmetries, first_row, rows, basis)
        sizes = np.bincount(roots, minlength=len(rows)) * rows
        return basis, sizes[sizes > 0].tolist()

    def _binomials(self, tables: np.ndarray) -> dict[int, np.ndarray]:
        """Return, for each fibre that has several components, binomials that tie the others to the first."""
        (size, width), found, degree = self._incidence.shape, {}, 0
        for number, table in enumerate(track(tables, "Listing fibres")):
            left, count = table.astype(np.int64), -1
            if left[0] != degree:
                degree = int(left[0])
                lists, words = (
                    np.empty((degree + 2, max(size, width)), np.int64),
                    np.empty((size, degree + 1), np.int64),
                )
                frames = np.full((3, degree + 1), -1)
            while count < 0:
                self._budget.check()
                arguments = self._entries, left, lists, frames, words, kernels.run.steps
                count = kernels.run(fibres.fibre_components, self._budget, *arguments)
            if count > 1:
                chosen = words[words[:, 0] == np.arange(size), 1:]
                monomials = np.array([np.bincount(word, minlength=size) for word in chosen], dtype=np.int16)
                found[number] = monomials[0] - monomials[1:]
        return found

    def up_to(self, max_degree: int) -> np.ndarray:
        """Return the multidegrees of a minimal basis up to a degree, without the work of higher ones.

        Each multidegree is one of a degree less and a cell. Of its images under a listed group of
        symmetries, only the one on which a random functional is least goes on.
        """
        size, width = self._incidence.shape
        group = subgroup(self._symmetries, _GROUP_ENTRIES // size)
        values = (self._incidence @ np.random.default_rng(0).normal(size=width)).astype(np.float32)[
            group.T.copy()
        ]
        words, tables = np.zeros((1, 1), dtype=np.int16), [np.zeros((0, width), dtype=_COUNT)]
        for _ in range(1, max_degree):
            longer: dict[bytes, bytes] = {}
            for word in track(words, "Multidegrees"):
                self._budget.check()
                best = (values + values[word].sum(axis=0)).argmin(axis=1)
                images = group[best[:, None], np.column_stack([np.tile(word, (size, 1)), np.arange(size)])]
                counts = self._incidence[images].sum(axis=1).astype(_COUNT)
                longer.update(zip(map(bytes, counts), map(bytes, images), strict=True))
                groebner.require_memory(len(longer) * (8 * width + 200), sum(map(len, tables)))
            words = np.frombuffer(b"".join(longer.values()), dtype=np.int16).reshape(len(longer), -1)
            candidates = np.frombuffer(b"".join(longer), dtype=_COUNT).reshape(-1, width)
            tables.append(self._closure(candidates[list(self._binomials(candidates))]))
        return np.vstack(tables).astype(_COUNT)

    def _closure(self, tables: np.ndarray) -> np.ndarray:
        """Return the whole orbits of some multidegrees."""
        size, width = self._incidence.shape
        known: set[bytes] = set()
        waiting = _keys(tables).view(f"V{2 * width}").tolist()
        while waiting:
            self._budget.check()
            new = set(waiting[-20_000:]) - known
            del waiting[-20_000:]
            known |= new
            groebner.require_memory(len(known) * (4 * size + 8 * width), len(known))
            tables = np.frombuffer(b"".join(new), dtype=_COUNT).reshape(-1, width)
            for source in self._sources:
                waiting += set(_keys(tables[:, source]).view(f"V{2 * width}").tolist()) - known
        return np.frombuffer(b"".join(known), dtype=_COUNT).reshape(-1, width)


def _keys(tables: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(tables).view(f"S{2 * tables.shape[1]}").ravel()
