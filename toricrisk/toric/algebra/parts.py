"""A graph cut at every firm and every link where it is merely glued together.

The law is the product of the parts' laws, each given its joint with the parts before it. The ML degree is
the product of the parts' degrees, and the polytope's facets are the union of theirs.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import networkx as nx

from toricrisk.errors import LimitError
from toricrisk.toric.firms import FirmGraph

T = TypeVar("T")

_MAX_BLOCK_LINKS = 600


@dataclass(frozen=True)
class Part:
    """A subgraph whose firms are their positions in the whole graph, in increasing order.

    Attributes
    ----------
    rows : the rows of the whole A_G that belong to its firms and links.
    parent : the number of the earlier part to which it is glued, if any.
    joint : the firms that it shares with all earlier parts: none, one, or the ends of a link.
    """

    graph: FirmGraph
    positions: tuple[int, ...]
    rows: tuple[int, ...]
    parent: int | None = None
    joint: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        whole: FirmGraph,
        positions: tuple[int, ...],
        parent: int | None = None,
        joint: tuple[int, ...] = (),
    ) -> "Part":
        links = [(u, v) for u in positions for v in positions if u < v and (u, v) in whole.link_numbers]
        induced = nx.empty_graph(positions)
        induced.add_edges_from(links)
        rows = (*positions, *(len(whole) + whole.link_numbers[link] for link in links))
        return cls(FirmGraph(induced), positions, rows, parent, joint)

    def __len__(self) -> int:
        return len(self.positions)

    def pick(self, values: Sequence[T]) -> list[T]:
        """Take this part's entries from a value for each firm and link of the whole graph."""
        return [values[row] for row in self.rows]


def decompose(graph: FirmGraph) -> list[Part]:
    """Return the parts, each after its parent."""
    bare = graph.by_position()
    blocks = [*nx.biconnected_components(bare), *([firm] for firm in nx.isolates(bare))]
    pieces = [Part.of(graph, members) for members in sorted(m for block in blocks for m in _cut(bare, block))]
    holders = defaultdict(list)
    for number, piece in enumerate(pieces):
        for row in piece.rows:
            holders[row].append(number)
    parts: list[Part] = []
    placed: set[int] = set()
    for root in range(len(pieces)):
        waiting: deque[tuple[int, int | None]] = deque([(root, None)])
        while waiting:
            number, parent = waiting.popleft()
            if number in placed:
                continue
            placed.add(number)
            piece = pieces[number]
            for row in piece.rows:  # parts that share a link go first, so that a joint is never too small
                neighbours = [(other, len(parts)) for other in holders.pop(row, ())]
                (waiting.extend if row < len(graph) else waiting.extendleft)(neighbours)
            joint = (
                () if parent is None else tuple(f for f in piece.positions if f in parts[parent].positions)
            )
            parts.append(Part(piece.graph, piece.positions, piece.rows, parent, joint))
    return parts


def _cut(bare: nx.Graph, block: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Split a block at each link whose two ends separate it."""
    waiting = [block]
    while waiting:
        members = waiting.pop()
        piece = nx.Graph(bare.subgraph(members)) if len(members) > 3 else nx.Graph()
        if piece.number_of_edges() > _MAX_BLOCK_LINKS:
            raise LimitError(
                f"The graph has a block of {piece.number_of_edges():,} links that no single firm cuts; the "
                f"algebra is limited to {_MAX_BLOCK_LINKS}. A fit to some digits serves larger graphs."
            )
        for link in piece.edges:
            if min(piece.degree[end] for end in link) < 3:
                continue
            sides = list(nx.connected_components(nx.restricted_view(piece, link, ())))
            if len(sides) > 1:
                waiting.extend([*side, *link] for side in sides)
                break
        else:
            yield tuple(sorted(members))
