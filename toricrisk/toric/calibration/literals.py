"""Inequalities and implications along paths of links.

The literal 2 i + x says that firm i is in state x. Along a link, the arc from l to m weighs
P(l and not m). If l holds and the end of a path does not, some arc on the way fails. So a path weighs
at least P(its start and not its end); these are the cycle inequalities. Arcs of weight 0 are implications.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from toricrisk.toric.calibration.engine import Inequality
from toricrisk.toric.calibration.reasons import cell_inequality
from toricrisk.toric.marginals import Marginals

_MAX_SOURCES = 1500


def arcs(marginals: Marginals) -> tuple[np.ndarray, np.ndarray]:
    """Return the tails and heads of the arcs: two for each cell, in the order of the cells, twice over."""
    u, v = (np.repeat(2 * end, 4) for end in marginals.ends)
    u, v = u + np.tile([0, 0, 1, 1], len(marginals.links)), v + np.tile([0, 1, 0, 1], len(marginals.links))
    return np.concatenate([u, v]), np.concatenate([v ^ 1, u ^ 1])


class Paths:
    """Builds the inequalities, given where each link stands."""

    def __init__(self, marginals: Marginals) -> None:
        self.marginals = marginals
        self._numbers = {pair: number for number, pair in enumerate(marginals.links)}

    def bound(self, paths: Sequence[Sequence[int]], left: tuple[int, int] | None = None) -> Inequality:
        """Return: P(both literals of `left`) is at most the total weight of `paths`; 0 stands for None."""
        normal, level = np.zeros(len(self.marginals), dtype=np.int64), 0
        cells = [(1, *sorted((tail, head ^ 1))) for path in paths for tail, head in pairwise(path)]
        for side, low, high in cells + ([] if left is None else [(-1, *sorted(left))]):
            if low == high:
                weights, constant = {low // 2: 1 - 2 * (low & 1)}, 1 - (low & 1)
            else:
                weights, constant = cell_inequality(
                    self.marginals, self._numbers[low // 2, high // 2], low & 1, high & 1
                )
            normal[list(weights)] += side * np.array(list(weights.values()))
            level += side * constant
        return Inequality(normal, level)

    def suspect_cycles(self, suspicion: np.ndarray) -> Iterator[Inequality]:
        """Yield cycle inequalities that look broken in float64: a path from a default to its denial."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        marginals, firms = self.marginals, len(self.marginals.names)
        weights = np.tile(marginals.rough_cells().ravel(), 2) + 1e-310  # SciPy may take a 0 for no arc
        graph = csr_array((weights, np.array(arcs(marginals), dtype=np.int32)), shape=(2 * firms, 2 * firms))
        involved = np.zeros(firms)
        np.add.at(involved, marginals.ends.ravel(), np.tile(np.abs(suspicion[firms:]), 2))
        found = []
        for firm in np.argsort(-involved)[: min(_MAX_SOURCES, 1 + 10**7 // len(weights))].tolist():
            pd = float(marginals.pd[firm])
            lengths, before = dijkstra(graph, indices=2 * firm + 1, limit=pd, return_predecessors=True)
            if lengths[2 * firm] < pd * (1 - 1e-12):
                path = [2 * firm]
                while path[-1] != 2 * firm + 1:
                    path.append(int(before[path[-1]]))
                found.append(path[::-1])
            if len(found) >= 30:
                break
        for path in sorted(found, key=len):
            yield self.bound([path], (path[0], path[0]))


class Implications:
    """What the empty cells among some firms force."""

    def __init__(self, marginals: Marginals, is_free: np.ndarray) -> None:
        tails, heads = arcs(marginals)
        empty = np.tile(marginals.cell_signs.ravel() == 0, 2) & is_free[tails // 2] & is_free[heads // 2]
        self.graph = nx.DiGraph(zip(tails[empty].tolist(), heads[empty].tolist(), strict=True))
        self._classes = nx.condensation(self.graph)
        self._class_of: dict[int, int] = self._classes.graph["mapping"] if len(self.graph) else {}
        self._first = {number: min(members) for number, members in self._classes.nodes(data="members")}
        self._reached: dict[int, int] = {}

    def representative(self, literal: int) -> int:
        """Return the first literal that is equivalent to this one."""
        return self._first[self._class_of[literal]] if literal in self._class_of else literal

    def forces(self, literal: int, other: int) -> bool:
        if literal not in self._class_of or other not in self._class_of:
            return False
        if not self._reached:
            for number in reversed(list(nx.topological_sort(self._classes))):
                self._reached[number] = 1 << number
                for successor in self._classes[number]:
                    self._reached[number] |= self._reached[successor]
        return bool(self._reached[self._class_of[literal]] >> self._class_of[other] & 1)

    def path(self, literal: int, other: int) -> list[int]:
        return [literal] if literal == other else list(nx.shortest_path(self.graph, literal, other))
