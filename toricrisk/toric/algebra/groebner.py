"""Generators of the toric ideal by project-and-lift, and its Groebner bases.

The lattice basis connects every fibre while only the free states must be non-negative. The faces are
then constrained one at a time: links, firms, and the empty state. In that order each is bounded on every
fibre, so a Groebner basis in which the side with less of it leads still connects the fibres afterwards.
"""

from typing import Any, NamedTuple

import numpy as np

from toricrisk.errors import LimitError
from toricrisk.progress import counter, track
from toricrisk.toric.algebra import completion, design
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.completion import BLOCK, MAX_DEGREE, Work
from toricrisk.toric.algebra.kernels import Kernels
from toricrisk.toric.firms import FirmGraph

MAX_BYTES = 2 * 10**9
_PAIRS_BETWEEN_CHECKS = 5_000


class Words(NamedTuple):
    """Binomials as `completion` holds them."""

    letters: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray) -> "Words":
        sides = np.stack([vectors, -vectors], axis=1).clip(min=0).reshape(-1, vectors.shape[1])
        rows, columns = sides.nonzero()
        letters = np.repeat(columns, sides[rows, columns]).astype(np.int32)
        return cls(letters, np.concatenate([[0], sides.sum(axis=1).cumsum()]).astype(np.int64))

    def vectors(self, states: np.ndarray) -> np.ndarray:
        """Return exponent vectors, given the state that each letter stands for."""
        sides = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        vectors = np.zeros((len(self.starts) // 2, len(states)), dtype=np.int16)
        np.add.at(vectors, (sides >> 1, states[self.letters]), (1 - 2 * (sides & 1)).astype(np.int16))
        return vectors


def generators(graph: FirmGraph, kernels: Kernels, budget: Budget) -> np.ndarray:
    """Return the vectors of a generating set of the ideal, which need not be minimal."""
    firms, free, faces = len(graph), design.free_states(graph), design.faces(graph)
    rows = [*range(firms, len(faces) - 1), *range(firms), len(faces) - 1]
    states = np.array([*free, *(faces[row] for row in rows)])
    matrix, entries = design.design(graph)[:, states], design.face_entries(graph)
    grade = np.zeros(len(states), dtype=np.int64)
    words = Words(np.zeros(0, dtype=np.int32), np.zeros(1, dtype=np.int64))
    for letter, row in enumerate(track(rows, "Lifting"), len(free)):
        cost = np.zeros(letter, dtype=np.int64)
        cost[: len(free)] = entries[row]
        if len(words.letters):
            words = _completed(words, grade[:letter], cost, False, kernels, budget)
        # A free state joins when its first face is lifted. Until then its move is that state against that face.
        joining = np.flatnonzero((grade[: len(free)] == 0) & (matrix[row, : len(free)] == 1))
        moves = np.full(2 * len(joining), letter, dtype=np.int32)
        moves[::2] = joining
        ends = words.starts[-1] + np.arange(1, len(moves) + 1)
        words = Words(np.concatenate([words.letters, moves]), np.concatenate([words.starts, ends]))
        grade += matrix[row]
    return words.vectors(states)


def reduced_basis(vectors: np.ndarray, lexicographic: bool, kernels: Kernels, budget: Budget) -> np.ndarray:
    """Return the reduced Groebner basis of the ideal that `vectors` generate, with p_0...0 largest."""
    size = vectors.shape[1]
    grade, cost = np.ones(size, dtype=np.int64), np.zeros(size, dtype=np.int64)
    basis = _completed(Words.of(vectors), grade, cost, lexicographic, kernels, budget).vectors(
        np.arange(size)
    )
    leads = basis.clip(min=0)
    return basis[np.lexsort([*-leads.T[::-1], leads.sum(axis=1)])]


def _completed(
    given: Words, grade: np.ndarray, cost: np.ndarray, lexicographic: bool, kernels: Kernels, budget: Budget
) -> Words:
    """Run Buchberger's algorithm in short bursts, between which time, memory and Ctrl-C are seen to."""
    work = _new_work(given, grade, cost, lexicographic)
    with counter("S-pairs") as advance:
        while (status := kernels.complete(work, _PAIRS_BETWEEN_CHECKS)) != completion.DONE:
            budget.check()
            if status == completion.TOO_HIGH:
                raise LimitError(f"The basis needs weighted degrees of {MAX_DEGREE:,}, which is the limit.")
            if status == completion.FULL:
                work = _enlarged(work)
            else:
                advance(_PAIRS_BETWEEN_CHECKS)
    budget.check()
    elements = work.counts[completion.ELEMENTS]
    starts = np.zeros(2 * elements + 1, dtype=np.int64)
    letters = np.empty(2 * work.starts[2 * elements], dtype=np.int32)
    while (size := kernels.unload(work, len(grade), letters, starts)) > len(letters):
        letters = np.empty(size, dtype=np.int32)
    return Words(letters[:size], starts)


def _new_work(given: Words, grade: np.ndarray, cost: np.ndarray, lexicographic: bool) -> Work:
    variables, elements = len(grade), len(given.starts) + 64
    blocks = elements // BLOCK + 1
    return Work(
        grade,
        cost,
        lexicographic,
        *given,
        words=np.empty(4 * len(given.letters) + 1024, dtype=np.int32),
        starts=np.zeros(2 * elements + 1, dtype=np.int64),
        trie=np.zeros((elements, variables), dtype=np.int32),
        above=np.zeros((6, variables, blocks), dtype=np.int64),
        sets=np.empty((3, blocks), dtype=np.int64),
        pairs=np.empty((8 * elements, 3), dtype=np.int32),
        first_pair=np.zeros(MAX_DEGREE, dtype=np.int32),
        counts=np.zeros(completion.TOP_DEGREE + 1, dtype=np.int64),
        scratch=np.empty((6, MAX_DEGREE), dtype=np.int32),
        marks=np.zeros((3, variables), dtype=np.int64),
    )


def _enlarged(work: Work) -> Work:
    """Return the same state, with room in whichever arrays were short of it."""
    counts = work.counts.tolist()
    k, degree = counts[completion.ELEMENTS], counts[completion.DEGREE]
    needed = {
        "starts": 2 * k + 3,
        "words": int(work.starts[2 * k]) + 2 * degree,
        "trie": counts[completion.NODES] + degree + 1,
        "pairs": counts[completion.PAIRS] + k + 1,
        "above": counts[completion.LEVELS],
    }
    shapes = {name: list(getattr(work, name).shape) for name in (*needed, "sets")}
    for name, length in needed.items():
        if length > shapes[name][0]:
            shapes[name][0] = 2 * length
    shapes["above"][2] = shapes["sets"][1] = shapes["starts"][0] // 2 // BLOCK + 1
    if sum(np.prod(shape) * getattr(work, name).itemsize for name, shape in shapes.items()) > MAX_BYTES:
        raise LimitError(
            f"The basis has passed {k:,} binomials and needs more than {MAX_BYTES / 1e9:g} GB, which is the "
            "limit. Use a graph with fewer firms or links; lattice_basis() is enough to fix the law."
        )
    grown: dict[str, Any] = {}
    for name, shape in shapes.items():
        old = getattr(work, name)
        if tuple(shape) != old.shape:
            grown[name] = np.zeros(shape, dtype=old.dtype)
            grown[name][tuple(map(slice, old.shape))] = old
    return work._replace(**grown)
