"""The fit of a book in which each linked pair has its own coupling."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import networkx as nx
import numpy as np

from toricrisk.arithmetic import Arithmetic, Balls
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.distribution.law import is_array
from toricrisk.distribution.montecarlo import Draw
from toricrisk.errors import InputError, listed
from toricrisk.joint.evidence import Fixed
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.severities import Severities
from toricrisk.toric.arguments import graph_marginals
from toricrisk.toric.asset_links import MertonJoint
from toricrisk.toric.book.fits import BookFit
from toricrisk.toric.book.pairs import ASSET, DEFAULT, JOINT, PairSeries
from toricrisk.toric.calibration.graph_solution import solve_graph
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.measure import Measure


def book_graph(book: Portfolio, links: nx.Graph) -> nx.Graph:
    """Return the user's links on all of the book's obligors. A file's names are text, so those match too."""
    names, checked = book.names.tolist(), FirmGraph(links)
    known: dict[Hashable, Hashable] = {str(name): name for name in names} | {name: name for name in names}
    if strangers := [firm for firm in checked.firms if firm not in known]:
        raise InputError(f"The links name {listed(strangers)}, which the book does not have.")
    graph = nx.empty_graph(names)
    graph.add_edges_from((known[u], known[v], data) for u, v, data in links.edges(data=True))
    return graph


class LinkedFit(BookFit):
    def __init__(self, graph: nx.Graph, pds: Sequence[ExactValue], kind: str, given: Any) -> None:
        firms = FirmGraph(graph)
        self.marginals = marginals = graph_marginals(
            firms, pds, None, *((given, None) if kind == DEFAULT else (None, given))
        )
        if any(getattr(value, "free_symbols", None) for value in marginals.link_values):
            raise InputError("A book is fitted numerically. Give numbers for the symbols, or use ToricModel.")
        self.solution, self.features = solve_graph(marginals), np.arange(len(firms))
        self.couplings = {name: k for k, name in enumerate(marginals.link_names, len(firms))}
        self._kinds = [
            kind if given is not None else next(x for x in (JOINT, DEFAULT, ASSET) if data.get(x) is not None)
            for data in firms.link_data
        ]
        self._is_one_value = given is not None and not is_array(given)
        self.names = ["all"] if self._is_one_value else marginals.link_names

    def measure(self, K: Arithmetic, named: Fixed) -> Measure:
        return self.solution.measure(K, named)

    def draw(self, named: Fixed) -> Draw[np.ndarray]:
        return partial(self.solution.draw, named)

    @cached_property
    def _parts(self) -> dict[int, int]:
        graph = nx.empty_graph(len(self.features))
        graph.add_edges_from(
            x for k, x in enumerate(self.marginals.links) if k not in self.marginals.idle_links
        )
        return {firm: part for part, firms in enumerate(nx.connected_components(graph)) for firm in firms}

    def are_independent(self, first: int, second: int) -> bool:
        return self._parts[first] != self._parts[second]

    def slopes(
        self, K: Arithmetic, measure: Measure, severities: Severities, payoff: np.ndarray
    ) -> np.ndarray:
        if any(self.solution.limit(k) is not None for k in range(len(self.marginals))):
            raise InputError(
                "These PDs and links lie on the boundary of what is feasible, where they cannot move freely, so "
                "there are no derivatives. Move them slightly inside it."
            )
        within, mean = (
            measure.shared_moments(severities, payoff)[0],
            measure.shared_masses(severities) @ payoff,
        )
        to_pds, to_joints = np.split(self._solved(K, within, measure.moments * mean), [len(self.features)])
        pulls, to_values = self._chained(K, to_joints)
        return np.append(to_pds + pulls, to_values.sum(keepdims=True) if self._is_one_value else to_values)

    def _chained_in_balls(self, K: Balls, to_joints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marginals, pulls, to_values = self.marginals, K.zeros(len(self.features)), K.zeros(len(to_joints))
        given = [
            (
                kind,
                value if kind != ASSET else value.args[2] if isinstance(value, MertonJoint) else Fraction(0),
            )
            for kind, value in zip(self._kinds, marginals.link_values, strict=True)
        ]
        reach = max((abs(float(value)) for kind, value in given if kind == ASSET), default=0) * (1 + 1e-9)
        expansions = {kind: PairSeries(K, marginals.pd, kind, reach) for kind in {kind for kind, _ in given}}
        for k, ((u, v), (kind, value)) in enumerate(zip(marginals.links, given, strict=True)):
            factors, slopes, (weights, moves) = (
                expansions[kind].factors,
                expansions[kind].slopes,
                expansions[kind].weights(value),
            )
            to_values[k] = to_joints[k] * (moves @ (factors[:, u] * factors[:, v]))
            pulls[u] += to_joints[k] * (weights @ (slopes[:, u] * factors[:, v]))
            pulls[v] += to_joints[k] * (weights @ (slopes[:, v] * factors[:, u]))
        return pulls, to_values
