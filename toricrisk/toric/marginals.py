"""The PDs and pair probabilities that a fit must match, held exactly."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Scalar, cached, evaluate
from toricrisk.arithmetic.inputs import ExactValue, simplest, square_root
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import nearest_float
from toricrisk.toric.measure import Solved

# A float64 cell this much smaller than its terms has lost too many digits, and is redone exactly.
_CANCELLED = 1e-3


class Members(ABC):
    """The features of a law, and the numbers that fix it: marginals to match, or parameters.

    Attributes
    ----------
    names : the firms, or the sectors.
    links : pairs of positions; a sector may be linked to itself.
    """

    def __init__(self, names: Sequence[Hashable], links: Sequence[tuple[int, int]]) -> None:
        self.names, self.links = names, links
        self.ends = np.array(links, dtype=np.int64).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.names) + len(self.links)

    @cached_property
    def link_names(self) -> list[Hashable]:
        return [(self.names[u], self.names[v]) for u, v in self.links]

    @abstractmethod
    def inputs(self) -> list[ExactValue]: ...

    @cached_property
    def idle_links(self) -> set[int]:
        """The links whose coupling is proved to be 0."""
        return self._idle_links()

    @abstractmethod
    def _idle_links(self) -> set[int]: ...

    def certain(self) -> list[int]:
        """Return the members whose PD is 0 or 1."""
        return []

    def are_apart(self, first: int, second: int) -> bool:
        """Say whether two members are known to be independent, for a reason that their links do not show."""
        return False

    def deviations(self, K: Arithmetic, link: int, solved: Solved) -> Scalar:
        """Return the product of the two standard deviations of a link's ends."""
        first, second = (solved.chance(K, ((u, 0),)) * solved.chance(K, ((u, 1),)) for u in self.links[link])
        K.escalate_if(lambda: min(first, second) < 1e-290)
        return K.sqrt(first) * K.sqrt(second)


class Marginals(Members):
    """A PD for each name, and a joint probability or a default correlation for each link.

    Attributes
    ----------
    pd, link_values : the exact inputs.
    by_correlation : for each link, whether its value is a default correlation.
    """

    def __init__(
        self,
        names: Sequence[Hashable],
        links: Sequence[tuple[int, int]],
        pd: Sequence[ExactValue],
        link_values: Sequence[ExactValue],
        by_correlation: Sequence[bool],
    ) -> None:
        super().__init__(names, links)
        self.pd, self.link_values = pd, link_values
        self.by_correlation = np.array(by_correlation, dtype=bool)
        self.cells = cached(self._cells)
        self.firm_cells = cached(self._firm_cells)

    def restricted(self, features: Sequence[int]) -> "Marginals":
        """Keep these firms, and those of these links that join them."""
        count = len(self.names)
        places = {firm: place for place, firm in enumerate(k for k in features if k < count)}
        links = [k - count for k in features if k >= count and places.keys() >= set(self.links[k - count])]
        return Marginals(
            [self.names[firm] for firm in places],
            [(places[self.links[link][0]], places[self.links[link][1]]) for link in links],
            [self.pd[firm] for firm in places],
            [self.link_values[link] for link in links],
            [self.by_correlation[link] for link in links],
        )

    def inputs(self) -> list[ExactValue]:
        return [*self.pd, *self.link_values]

    def certain(self) -> list[int]:
        return [member for member, pd in enumerate(self.pd) if pd in (0, 1)]

    def deviations(self, K: Arithmetic, link: int, solved: Solved) -> Scalar:
        return K.number(self.spread(link))

    def spread(self, link: int) -> ExactValue:
        """Return the product of the two standard deviations of a link's ends."""
        first, second = (self.pd[end] for end in self.links[link])
        return (
            first * (1 - first)
            if first == second
            else square_root(first * (1 - first) * second * (1 - second))
        )

    def joint(self, link: int) -> ExactValue:
        """Return a link's joint default probability."""
        if not self.by_correlation[link]:
            return self.link_values[link]
        first, second = (self.pd[end] for end in self.links[link])
        return simplest(first * second + self.link_values[link] * self.spread(link))

    def value(self, feature: int) -> ExactValue:
        """Return one marginal; firms come first, then links."""
        count = len(self.names)
        return self.pd[feature] if feature < count else self.joint(feature - count)

    def cell(self, link: int, first: int, second: int) -> ExactValue:
        """Return the probability that a link's ends are in these two states."""
        u, v = (self.pd[end] for end in self.links[link])
        both = self.joint(link)
        return simplest([[1 - u - v + both, v - both], [u - both, both]][first][second])

    def is_independent(self, link: int) -> bool:
        first, second = (self.pd[end] for end in self.links[link])
        if first in (0, 1) or second in (0, 1):
            return True
        return bool(self.link_values[link] == (0 if self.by_correlation[link] else first * second))

    def _idle_links(self) -> set[int]:
        """Those in a block that is independent throughout."""
        import networkx as nx

        links = self.links
        independent = {number for number in range(len(links)) if self.is_independent(number)}
        if len(independent) in (0, len(links)) or any(u == v for u, v in links):
            return independent if len(independent) == len(links) else set()
        graph = nx.Graph((u, v, {"number": number}) for number, (u, v) in enumerate(links))
        blocks = (
            {graph.edges[edge]["number"] for edge in block} for block in nx.biconnected_component_edges(graph)
        )
        return set().union(*(block for block in blocks if block <= independent))

    def values(self, K: Arithmetic) -> np.ndarray:
        """Return the PDs, then the joint probabilities."""
        return np.concatenate([self.firm_cells(K)[:, 1], self.cells(K)[:, 1, 1]])

    def _firm_cells(self, K: Arithmetic) -> np.ndarray:
        """Row i holds the chances that firm i survives and defaults."""
        defaults = K.array(self.pd)
        survives = 1 - defaults
        for firm in np.flatnonzero(self._rough_pd > 0.5).tolist():
            survives[firm] = K.number(1 - self.pd[firm])
        return np.stack([survives, defaults], axis=1)

    @cached_property
    def _rough_pd(self) -> np.ndarray:
        return np.array([float(value) for value in self.pd])

    def _tabulate(self, K: Arithmetic, firms: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return every link's four cells, and the size of the terms that they were made from."""
        u, v = firms[self.ends[0]], firms[self.ends[1]]
        independent = u[:, :, None] * v[:, None, :]
        covariance, chosen = given - independent[:, 1, 1], self.by_correlation
        covariance[chosen] = given[chosen] * K.sqrt(u[chosen].prod(axis=1)) * K.sqrt(v[chosen].prod(axis=1))
        cells = independent + covariance[:, None, None] * np.array([[1, -1], [-1, 1]])
        cells[~chosen, 1, 1] = given[~chosen]
        return cells, np.maximum(independent, independent[:, 1:, 1:]) if K is FLOAT64 else independent

    @cached_property
    def _screened(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells in plain float64, and which of them that cannot be trusted for."""
        firms = np.stack([1 - self._rough_pd, self._rough_pd], axis=1)
        for firm in np.flatnonzero(self._rough_pd > 0.5).tolist():
            firms[firm, 0] = float(1 - self.pd[firm])
        cells, terms = self._tabulate(FLOAT64, firms, np.array([*map(nearest_float, self.link_values)]))
        doubtful = cells <= np.maximum(_CANCELLED * terms, 1e-290)
        doubtful[~self.by_correlation, 1, 1] = cells[~self.by_correlation, 1, 1] < 1e-290
        return cells, doubtful

    @cached_property
    def cell_signs(self) -> np.ndarray:
        """The exact sign of each cell, indexed by link and the states of its two ends."""
        signs = np.ones((len(self.links), 2, 2), dtype=np.int8)
        for link, first, second in np.argwhere(self._screened[1]).tolist():
            signs[link, first, second] = sign(self.cell(link, first, second))
            if signs[link, first, second] < 0 and np.count_nonzero(signs < 0) >= 200:
                break  # enough for a message
        return signs

    def _cells(self, K: Arithmetic) -> np.ndarray:
        rough, doubtful = self._screened
        cells = (
            rough.copy()
            if K is FLOAT64
            else self._tabulate(K, self.firm_cells(K), K.array(self.link_values))[0]
        )
        for link, first, second in np.argwhere(doubtful).tolist():
            is_zero = self.cell_signs[link, first, second] == 0
            cells[link, first, second] = K.number(0 if is_zero else self.cell(link, first, second))
        return cells

    def rough_cells(self) -> np.ndarray:
        """Return the cells as floats, with those too small for a float as 0."""
        try:
            return self.cells(FLOAT64)
        except NeedsMoreDigits:
            return evaluate(self.cells, "float64")
