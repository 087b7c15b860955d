"""An order in which to sum the firms out, chosen so that the tables stay small."""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import networkx as nx

from toricrisk.errors import LimitError

MAX_WIDTH = 19
MAX_ENTRIES = 2**24

_NARROW, _FEW_ENTRIES = 5, 16  # with no more width, and entries a firm, no other order is worth trying
_MAX_FIRMS_FOR_FILL = 3000

Neighbours = list[set[int]]


@dataclass(frozen=True)
class Elimination:
    """Firms in the order that they are summed out, each with its neighbours at that moment."""

    order: list[int]
    separators: list[set[int]]
    is_complete: bool

    @property
    def width(self) -> int:
        return max(map(len, self.separators))

    @property
    def entries(self) -> int:
        return sum(2 << len(separator) for separator in self.separators)


def _eliminate(
    firms: int, links: Sequence[tuple[int, int]], choose: Callable[[Neighbours], Iterable[int]], widest: int
) -> Elimination:
    """Follow the firms that `choose` yields, giving up past `widest` or when the work grows too large."""
    neighbours: Neighbours = [set() for _ in range(firms)]
    for u, v in links:
        neighbours[u].add(v)
        neighbours[v].add(u)
    order, separators, budget = [], [], 4_000_000 + 20 * firms
    for firm in choose(neighbours):
        around = neighbours[firm]
        order.append(firm)
        separators.append(around)
        budget -= len(around) ** 2 * (len(around) > MAX_WIDTH)
        if len(around) > widest or budget < 0:
            return Elimination(order, separators, False)
        for other in around:
            theirs = neighbours[other]
            theirs |= around
            theirs.discard(other)
            theirs.discard(firm)
    return Elimination(order, separators, True)


def _least_degree(neighbours: Neighbours) -> Iterator[int]:
    """Degrees up to 2 count alike and touched firms wait, so a path halves each round and stays shallow."""
    queues: dict[int, deque[tuple[int, int]]] = {}
    versions = [0] * len(neighbours)
    touched: Iterable[int] = range(len(neighbours))
    lowest = 2
    while True:
        for firm in touched:
            versions[firm] += 1
            degree = max(len(neighbours[firm]), 2)
            if degree not in queues:
                queues[degree] = deque()
            queues[degree].append((firm, versions[firm]))
            lowest = min(lowest, degree)
        touched = ()
        if not queues:
            return
        while lowest not in queues:
            lowest += 1
        firm, version = queues[lowest].popleft()
        if not queues[lowest]:
            del queues[lowest]
        if version == versions[firm]:
            yield firm
            touched = neighbours[firm]


def _least_fill(neighbours: Neighbours) -> Iterator[int]:
    def fill(firm: int) -> int:
        around = neighbours[firm]
        if len(around) > MAX_WIDTH:
            return len(around) ** 2
        return sum(len(around) - 1 - len(around & neighbours[other]) for other in around)

    current = {firm: fill(firm) for firm in range(len(neighbours))}
    heap = sorted((score, firm) for firm, score in current.items())
    while heap:
        score, firm = heapq.heappop(heap)
        if current.get(firm) == score:
            del current[firm]
            yield firm
            near = [other for other in neighbours[firm] if len(neighbours[other]) <= 4 * MAX_WIDTH]
            for other in neighbours[firm].union(*(neighbours[other] for other in near)):
                if (score := fill(other)) != current[other]:
                    current[other] = score
                    heapq.heappush(heap, (score, other))


def _sweep(neighbours: Neighbours) -> list[int]:
    """A front that moves across the graph suits grids, on which greedy orders do badly."""
    graph = nx.from_dict_of_lists(dict(enumerate(neighbours)))
    return list(nx.utils.reverse_cuthill_mckee_ordering(graph))


def best_elimination(firms: int, links: Sequence[tuple[int, int]]) -> Elimination:
    """Return the cheapest of several orders. If none is narrow enough, it may be incomplete."""
    best = _eliminate(firms, links, _least_degree, firms)
    others: list[Callable[[Neighbours], Iterable[int]]] = [lambda neighbours: range(firms), _sweep]
    for choose in others + [_least_fill] * (firms <= _MAX_FIRMS_FOR_FILL):
        is_cheap = best.width <= _NARROW and best.entries <= _FEW_ENTRIES * firms
        if is_cheap or best.width > 4 * MAX_WIDTH:
            break
        other = _eliminate(firms, links, choose, min(best.width, 2 * MAX_WIDTH))
        if other.is_complete and (other.entries < best.entries or not best.is_complete):
            best = other
    return best


def too_wide(width: str, entries: int | None = None) -> LimitError:
    size = "" if entries is None else f" and needs tables of {entries:,} entries"
    return LimitError(
        f"The narrowest order found for this graph has width {width}{size}. Beyond 24 firms the limits are "
        f"width {MAX_WIDTH} and {MAX_ENTRIES:,} entries, since exact work grows like 2^width. Remove weak "
        'links, or group alike firms with SectorModel. ToricModel.fit(method="simulate") gives estimates.'
    )
