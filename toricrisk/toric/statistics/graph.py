"""A graph of firms from a table of their defaults."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from toricrisk.arithmetic import Precision, choice, resolve_precision
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.model import ToricAlgebra
from toricrisk.toric.calibration.graph_solution import GraphSolution, choose_engine, solve_graph
from toricrisk.toric.cells import Cells
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.fit import ToricFit
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.statistics.likelihood import Likelihood, margin_rows
from toricrisk.toric.statistics.members import Statistics
from toricrisk.toric.statistics.sample import Sample, read_sample
from toricrisk.toric.statistics.stepwise import Selection, Stepwise


class GraphLikelihood(Likelihood):
    solution: GraphSolution

    def __init__(self, algebra: ToricAlgebra, graph: FirmGraph, sample: Sample) -> None:
        super().__init__(sample)
        self.algebra, self.graph = algebra, graph
        firms, links = graph.firms, graph.links
        groups = [*((firm,) for firm in firms), *((firms[u], firms[v]) for u, v in links)]
        self.names = [":".join(map(str, group)) for group in groups]
        self.terms = frozenset(map(frozenset, groups))
        self.title = f"Toric model of {len(firms):,} firms and {len(links):,} links"
        self._ends = np.array([*((i, i) for i in range(len(firms))), *links]).T
        engine, means = choose_engine(len(firms), links), self.means()
        self._marginals = Marginals(
            firms, links, means[: len(firms)], means[len(firms) :], [False] * len(links)
        )
        self.solution = solve_graph(self._marginals, engine)

    def features(self, cells: np.ndarray) -> np.ndarray:
        return (cells.T[self._ends[0]] & cells.T[self._ends[1]]).astype(np.int64)

    def margins(self, cells: np.ndarray) -> np.ndarray:
        singles = [(firm,) for firm in range(len(self.graph))]
        return margin_rows(cells, self.sample.cells.shape, [*singles, *self.graph.links])

    def is_idle(self, feature: int) -> bool:
        return feature - len(self.graph) in self._marginals.idle_links

    def _law(self, precision: Precision, time_limit: float | None) -> ToricFit:
        if precision != "exact":
            return ToricFit(self.graph, self._marginals, self.solution, precision)
        from toricrisk.toric.exact_fit import exact_fit

        return exact_fit(self.graph, self._marginals, time_limit)

    def dimension_of(self, larger: Likelihood) -> int:
        if self.is_listable and larger.is_listable:
            return super().dimension_of(larger)
        # Too many states to list: let an engine of the larger graph sum over this face.
        assert larger.terms is not None
        assert self.terms is not None
        added = sorted(
            (min(ends), max(ends))
            for ends in ([*map(self.graph.position, x)] for x in larger.terms - self.terms)
        )
        support = self.solution.engine.support
        if support.links is not None:
            support = replace(
                support, links=np.concatenate([support.links, np.ones((len(added), 2, 2), bool)])
            )
        if support.face is not None:
            support = replace(support, face=support.face.padded(len(added)))
        engine = choose_engine(len(self.graph), [*self.graph.links, *added]).on(support)
        return int(engine.uniform_covariance(np.arange(len(engine.spans))).rank())


class GraphStatistics(Statistics, ToricAlgebra):
    """The members of `ToricModel` that take data."""

    def _sample(self, data: Any, frequency: Hashable | None) -> Sample:
        return read_sample(Cells(self._graph.firms, [range(2)] * len(self._graph)), data, frequency)

    def _likelihood(self, data: Any, frequency: Hashable | None) -> GraphLikelihood:
        return GraphLikelihood(self, self._graph, self._sample(data, frequency))

    def select(
        self,
        data: Any,
        *,
        criterion: str = "bic",
        frequency: Hashable | None = None,
        precision: Precision | None = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> Selection:
        """Choose among this graph's links, stepwise from none, and return the estimate on those chosen.

        It stops where no link can be added or dropped to lower the `criterion`, "bic" or "aic". The result's
        `model` has the chosen graph. The other arguments are those of `estimate`; `time_limit` also bounds
        the search.
        """
        choice(criterion, "criterion", ("bic", "aic"))
        precision, budget = resolve_precision(precision), Budget(time_limit, "The choice of a graph")
        whole, sample = self._graph, self._sample(data, frequency)
        search = Stepwise(sample, whole.links, criterion, budget)
        chosen, graph = search.run(), nx.Graph()
        graph.add_nodes_from(zip(whole.firms, whole.firm_data, strict=True))
        graph.add_edges_from((whole.firms[u], whole.firms[v]) for u, v in sorted(chosen))
        model = type(self)(graph)
        likelihood = GraphLikelihood(model, model._graph, sample)
        return Selection(model, likelihood, precision, time_limit, search.history())
