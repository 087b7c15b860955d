"""A user's graph, checked once and indexed by position."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import networkx as nx

from toricrisk.errors import InputError, listed, shown

LINK_KINDS = {"joint": 0, "default_correlation": -1}
"""The two ways to give a link's value, with the lowest value of each."""


class FirmGraph:
    """Firms in the graph's node order, and links as sorted pairs of their positions.

    The features T(w), the marginals and the parameters all share one order: firms, then links.
    """

    def __init__(self, graph: nx.Graph) -> None:
        if not isinstance(graph, nx.Graph):
            raise InputError(f"Expected a networkx graph of firms, but got {type(graph).__name__}.")
        if graph.is_directed():
            raise InputError(
                "The graph is directed, but links have no direction. Pass graph.to_undirected()."
            )
        if not len(graph):
            raise InputError("The graph has no firms. Add at least one node.")
        self.firms: tuple[Hashable, ...] = tuple(graph)
        self.positions = {firm: position for position, firm in enumerate(self.firms)}
        # Copies, so that later changes to the user's graph cannot reach a model.
        self.firm_data: list[dict[str, Any]] = [dict(data) for _, data in graph.nodes(data=True)]
        links: dict[tuple[int, int], dict[str, Any]] = {}
        for u, v, data in graph.edges(data=True):
            i, j = self.positions[u], self.positions[v]
            if i == j:
                raise InputError(f"Firm {shown(u)} is linked to itself. Remove that link.")
            pair = (i, j) if i < j else (j, i)
            if pair in links:
                raise InputError(f"The link {shown(u)} - {shown(v)} appears twice. Keep one.")
            links[pair] = dict(data)
        self.links: list[tuple[int, int]] = sorted(links)
        self.link_data = [links[pair] for pair in self.links]

    def __len__(self) -> int:
        return len(self.firms)

    @cached_property
    def link_numbers(self) -> dict[tuple[int, int], int]:
        """The place of each link in `links`, under either order of its positions."""
        return {pair: number for number, (i, j) in enumerate(self.links) for pair in ((i, j), (j, i))}

    def position(self, firm: Hashable, context: str = "") -> int:
        """Return a firm's position, or say that there is no such firm."""
        try:
            return self.positions[firm]
        except (KeyError, TypeError):
            raise InputError(
                f"{context}{shown(firm)} is not a firm of the graph; those are {listed(self.firms)}."
            ) from None

    def link_name(self, number: int) -> str:
        """Name a link for a message."""
        return " - ".join(shown(self.firms[end]) for end in self.links[number])

    def by_position(self) -> nx.Graph:
        """Return the bare graph on the positions 0 to M - 1."""
        graph = nx.empty_graph(len(self))
        graph.add_edges_from(self.links)
        return graph
