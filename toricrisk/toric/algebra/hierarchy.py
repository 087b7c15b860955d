"""`Hierarchy`: the design of variables with levels and interactions. A graph has two levels and pairs.

A *face* is a cell whose variables away from their first level all lie in one interaction. Its row marks
the cells that agree with it on those variables, so the matrix is unitriangular on the faces.
"""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any

import networkx as nx
import numpy as np

from toricrisk.arithmetic import integer
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.toric.algebra.matrix import MAX_ENTRIES, Design, require_entries
from toricrisk.toric.firms import FirmGraph

Term = tuple[int, ...]
"""The positions of some variables, in increasing order."""

MAX_INTERACTION = 16


class Hierarchy(Design):
    """Nothing with a place for each cell is built until it is read.

    Attributes
    ----------
    variables : their names, or their positions if they have none.
    levels : each variable's labels. The first is its reference level.
    terms : every main effect, interaction and part of one, by size and then by position.
    cells : tuples of a level for each variable.
    parameters : tuples of (variable, level) pairs. The last is (), for the row of ones.
    """

    spans_ones = True

    def __init__(
        self, variables: Sequence[Hashable], levels: Sequence[Sequence[Hashable]], terms: Iterable[Term]
    ) -> None:
        self.variables, self.levels = tuple(variables), tuple(levels)
        self.shape = tuple(map(len, levels))
        self._interactions = list(terms)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)

    @cached_property
    def terms(self) -> list[Term]:
        closed: set[Term] = {(position,) for position in range(len(self.shape))}
        for term in self._interactions:
            closed.update(part for size in range(2, len(term) + 1) for part in combinations(term, size))
        return sorted(closed, key=lambda term: (len(term), term))

    @classmethod
    def of_graph(cls, graph: FirmGraph) -> "Hierarchy":
        return cls(graph.firms, [range(2)] * len(graph), graph.links)

    @classmethod
    def of_levels(cls, levels: Any, interactions: Any = ()) -> "Hierarchy":
        """Check a user's levels and interactions. Every variable has its main effect, named or not.

        `levels` is a sequence, or a mapping by name, of a number of levels or a list of their labels.
        """
        levels = levels.to_dict() if hasattr(levels, "to_dict") and levels.ndim == 1 else levels
        if not isinstance(levels, Mapping):
            levels = dict(enumerate(_items(levels, "levels", "[3, 3, 4] or {'A': 2, 'B': ['low', 'high']}")))
        if not levels:
            raise InputError("levels is empty. Give at least one variable.")
        positions = {name: position for position, name in enumerate(levels)}
        groups = _items(getattr(interactions, "edges", interactions), "interactions", "[(0, 1), (1, 2)]")
        if len(groups) > 1 and all(isinstance(names, str) for names in groups):
            raise InputError(
                f"interactions is {shown(groups)}. Give a list of tuples, like [{shown(tuple(groups))}]."
            )
        terms = [_term(names, positions) for names in groups]
        return cls(list(levels), [_labels(name, given) for name, given in levels.items()], terms)

    @cached_property
    def facets(self) -> list[Term]:
        """The terms that lie in no larger one."""
        inner = {part for term in self.terms for part in combinations(term, len(term) - 1)}
        return [term for term in self.terms if term not in inner]

    @cached_property
    def rank(self) -> int:
        return 1 + sum(math.prod(self.shape[v] - 1 for v in term) for term in self.terms)

    @cached_property
    def independent_rows(self) -> list[int]:
        return list(range(self.rank))

    @cached_property
    def faces(self) -> list[tuple[tuple[int, int], ...]]:
        """Each row's pairs of a variable's position and a level's."""
        require_entries(self.rank, 1)
        return [
            tuple(zip(term, levels, strict=True))
            for term in (*self.terms, ())
            for levels in product(*(range(1, self.shape[v]) for v in term))
        ]

    @cached_property
    def parameters(self) -> list[Hashable]:  # type: ignore[override]
        return [tuple((self.variables[v], self.levels[v][k]) for v, k in face) for face in self.faces]

    @cached_property
    def cells(self) -> list[Hashable]:  # type: ignore[override]
        require_entries(self.rank, self.size)
        return list(product(*self.levels))

    @cached_property
    def digits(self) -> np.ndarray:
        """The number of the level, with a row for each variable and a column for each cell."""
        require_entries(self.rank, self.size)
        return np.indices(self.shape).reshape(len(self.shape), -1)

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        digits = self.digits
        matrix = np.ones((self.rank, self.size), dtype=np.int64)
        for row, face in zip(matrix, self.faces, strict=True):
            for variable, level in face:
                row &= digits[variable] == level
        matrix.setflags(write=False)
        return matrix

    def face_cells(self) -> list[int]:
        """Return the face of each row."""
        strides = [math.prod(self.shape[v + 1 :]) for v in range(len(self.shape))]
        return [sum(level * strides[v] for v, level in face) for face in self.faces]

    def face_inverse(self) -> np.ndarray:
        """Return the inverse of the faces' columns, which is inclusion and exclusion."""
        signs = np.array([(-1) ** len(face) for face in self.faces])
        return self.matrix[:, self.face_cells()] * np.outer(signs, signs)

    def lattice(self) -> np.ndarray:
        """Return a Z-basis of the kernel, as rows. It is the identity on the cells that are not faces."""
        faces = self.face_cells()
        free = np.setdiff1d(np.arange(self.size), faces)
        basis = np.zeros((len(free), self.size), dtype=np.int16)  # no entry passes the number of cells
        basis[np.arange(len(free)), free] = 1
        basis[:, faces] = -self.matrix[:, free].T.astype(float) @ self.face_inverse().T
        return basis

    def parts(self) -> list["Hierarchy"]:
        """Cut the model wherever it is glued along an interaction, or along nothing."""
        parts, waiting = [], [self]
        while waiting:
            part = waiting.pop()
            if not (sides := part._sides()):
                parts.append(part)
            for side in sides:
                places = {variable: place for place, variable in enumerate(sorted(side))}
                terms = [tuple(places[v] for v in facet if v in side) for facet in part.facets]
                waiting.append(Hierarchy(list(places), [part.levels[v] for v in places], terms))
        return parts

    def _sides(self) -> list[set[int]]:
        graph = nx.empty_graph(len(self.shape))
        graph.add_edges_from(term for term in self.terms if len(term) == 2)
        for facet in self.facets:
            for component in nx.connected_components(nx.restricted_view(graph, facet, ())):
                if len(side := component | nx.node_boundary(graph, component)) < len(graph):
                    return [side, set(graph) - component]
        return []

    def column(self, cell: int) -> list[int]:
        digits = cell_digits(cell, self.shape)
        return [int(all(digits[v] == level for v, level in face)) for face in self.faces]

    def condition(self, row: int) -> tuple[str, tuple[Hashable, ...]]:
        face = self.faces[row]
        if len(face) < 3 and all(self.shape[v] == 2 for v, _ in face):
            return ("degree", "firm", "link")[len(face)], tuple(self.variables[v] for v, _ in face)
        return "margin", tuple((self.variables[v], self.levels[v][level]) for v, level in face)

    def subscripts(self) -> list[str]:
        """Use the variables' own names if all are plain, else 1 to M; then the levels, unless all have two."""
        names = [str(variable) for variable in self.variables]
        if len(set(names)) < len(names) or not all(re.fullmatch("[A-Za-z0-9]{1,24}", name) for name in names):
            names = [str(position + 1) for position in range(len(names))]
        joiner = "" if all(len(name) == 1 for name in names) else "_"
        is_binary = set(self.shape) == {2}
        return [
            joiner.join(names[v] for v, _ in face) + ("" if is_binary else "".join(f"_{k}" for _, k in face))
            for face in self.faces
        ]


def cell_digits(cell: int, shape: Sequence[int]) -> list[int]:
    """Return a cell's levels. Unlike `np.unravel_index`, this serves any number of variables."""
    digits = []
    for levels in reversed(shape):
        cell, digit = divmod(cell, levels)
        digits.append(digit)
    return digits[::-1]


def _items(value: Any, name: str, example: str) -> list[Any]:
    try:
        if not isinstance(value, str | bytes | dict):
            return list(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {shown(value)}. Give a list, like {example}.")


def _labels(variable: Hashable, given: Any) -> Sequence[Hashable]:
    name = f"The number of levels of variable {shown(variable)}"
    if isinstance(given, str) or not isinstance(given, Iterable):
        count = integer(given, name, 2)
        require_entries(count, count)
        return range(count)
    if isinstance(given, set | frozenset):
        raise InputError(
            f"The levels of variable {shown(variable)} are a set, which has no order. Give a list."
        )
    if isinstance(given, range) and given[MAX_ENTRIES:]:
        require_entries(given.stop, given.stop)
    labels = tuple(given.tolist() if hasattr(given, "tolist") else given)
    integer(len(labels), name, 2)
    if not all(isinstance(label, Hashable) for label in labels) or len(set(labels)) < len(labels):
        raise InputError(
            f"The levels of variable {shown(variable)} are {listed(labels)}. Give distinct labels."
        )
    return labels


def _term(names: Any, positions: Mapping[Hashable, int]) -> Term:
    if isinstance(names, str) and names in positions:
        names = [names]
    members = _items(names, "An interaction", "(0, 1), within a list of interactions")
    for name in members:
        if not isinstance(name, Hashable) or name not in positions:
            raise InputError(
                f"The interaction {shown(names)} names {shown(name)}, which is not a variable; "
                f"those are {listed(positions)}."
            )
    if len(set(members)) < len(members):
        raise InputError(f"The interaction {shown(names)} names a variable twice. Keep one.")
    if len(members) > MAX_INTERACTION:
        raise LimitError(
            f"An interaction is limited to {MAX_INTERACTION} variables, and one has {len(members)}."
        )
    return tuple(sorted(positions[name] for name in members))
