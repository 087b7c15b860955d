"""The fitted law of a graph of firms, with the engine that suits the graph."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, islice

import networkx as nx
import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Scalar
from toricrisk.errors import LimitError
from toricrisk.joint.evidence import Fixed
from toricrisk.toric.calibration.buckets import BucketTree
from toricrisk.toric.calibration.dense import MAX_FIRMS, DenseEngine, DenseEvaluation
from toricrisk.toric.calibration.divergence import ListedCone, breaks_a_cell
from toricrisk.toric.calibration.elimination import best_elimination
from toricrisk.toric.calibration.engine import Engine
from toricrisk.toric.calibration.graph_problem import GraphProblem
from toricrisk.toric.calibration.newton import Approximation
from toricrisk.toric.calibration.numerics import add_at
from toricrisk.toric.calibration.solution import Solution, Summed
from toricrisk.toric.calibration.sparse import SparseEngine
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.measure import SolvedGraph

_ALWAYS_DENSE = 15
_NARROW = 7
_LISTED_BLOCK, _NEAREST_FIRMS = 12, 6


def choose_engine(firms: int, links: Sequence[tuple[int, int]]) -> Engine:
    """Return the dense engine for small graphs and wide ones, and the sparse engine for the rest."""
    if firms <= _ALWAYS_DENSE or (firms <= MAX_FIRMS and len(links) > _NARROW * firms):
        return DenseEngine(firms, links)
    if is_forest(firms, np.array(links, dtype=np.int64).reshape(-1, 2).T):
        return SparseEngine(firms, links)
    elimination = best_elimination(firms, links)
    if firms <= MAX_FIRMS and elimination.width > _NARROW:
        return DenseEngine(firms, links)
    return SparseEngine(firms, links, BucketTree(links, elimination))


def is_forest(firms: int, ends: np.ndarray) -> bool:
    if ends.shape[1] >= firms:
        return False
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    parts, _ = connected_components(
        coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(firms, firms)), directed=False
    )
    return bool(ends.shape[1] == firms - parts)


def solve_graph(marginals: Marginals, engine: Engine | None = None) -> "GraphSolution":
    """Fit numeric marginals, or raise `InfeasibleError`."""
    closed_form = is_forest(len(marginals.names), marginals.ends)
    problem = GraphProblem(
        engine or choose_engine(len(marginals.names), marginals.links), marginals, closed_form
    )
    solution = (ForestSolution if closed_form else GraphSolution)(problem)
    solution.settle()
    return solution


class SummedGraph(Summed, SolvedGraph):
    """The states are the defaults of single firms."""

    @property
    def _firms(self) -> int:
        return len(self.engine.spans) - len(self.engine.links)

    @cached_property
    def _dense(self) -> Engine:
        engine = self.engine
        if self._firms > MAX_FIRMS:
            raise LimitError(f"This lists all 2^{self._firms} states; the limit is {MAX_FIRMS} firms.")
        return (
            engine
            if isinstance(engine, DenseEngine)
            else DenseEngine(self._firms, engine.links, engine.support)
        )

    def _summing(self, by_state: bool) -> Engine:
        return self._dense if by_state else self.engine

    def _log_weight(self, K: Arithmetic, event: Fixed) -> Scalar:
        if len(event) < self._firms:
            return super()._log_weight(K, event)
        state = np.array([value for _, value in event], dtype=bool)
        ends = np.array(self.engine.links, dtype=np.int64).reshape(-1, 2)
        return self.parameters(K)[np.concatenate([state, state[ends].all(axis=1)])].sum()

    def state_probabilities(self, K: Arithmetic, given: Fixed = ()) -> np.ndarray:
        point = self.measure(K, given, by_state=True)
        assert isinstance(point, DenseEvaluation)
        return point.state_probabilities()


class GraphSolution(Solution, SummedGraph):
    problem: GraphProblem

    def _can_oppose(self, feature: int, sign: int) -> bool:
        """Blocks that meet in a firm are free of each other, and a single link has only its cells to obey."""
        marginals, firms = self.problem.marginals, self._firms
        if feature < firms and marginals.pd[feature] in (0, 1):
            return (
                False  # beside a sure default a coupling could stand in for it, but the field says it plainly
            )
        if breaks_a_cell(marginals, feature, -sign):
            return True
        ends = (feature,) if feature < firms else marginals.links[feature - firms]
        for block in self._blocks.get(ends[0], ()):
            if ends[-1] in block:
                features, cone = self._cone(block, ends)
                if cone.can_oppose(features.index(feature), sign):
                    return True
        return False

    @cached_property
    def _blocks(self) -> dict[int, list[nx.Graph]]:
        """Each firm's blocks with cycles, in the graph of the links that the face involves."""
        links, firms = self.problem.marginals.links, self._firms
        graph = nx.Graph()
        graph.add_edges_from(
            (*links[k - firms], {"feature": k}) for k in sorted(self.problem.dependent) if k >= firms
        )
        blocks: dict[int, list[nx.Graph]] = {}
        for members in nx.biconnected_components(graph):
            if len(members) > 2:
                block = graph.subgraph(members).copy()
                for firm in members:
                    blocks.setdefault(firm, []).append(block)
        return blocks

    @cached_property
    def _cones(self) -> dict[tuple[int, ...], ListedCone]:
        return {}

    def _cone(self, block: nx.Graph, ends: Sequence[int]) -> tuple[tuple[int, ...], ListedCone]:
        """Return the features and the cone of a block, or of the firms nearest to `ends` in a large one."""
        if len(block) > _LISTED_BLOCK:
            layers = (
                sorted(layer, key=lambda u: -sum(u in block[v] for v in ends))
                for layer in nx.bfs_layers(block, list(ends))
            )
            block = block.subgraph(islice(chain.from_iterable(layers), _NEAREST_FIRMS))
        features = tuple(sorted([*block, *(k for *_, k in block.edges(data="feature"))]))
        if features not in self._cones:
            problem = solve_graph(self.problem.marginals.restricted(list(features))).problem
            self._cones[features] = ListedCone(problem, [1] * len(block))
        return features, self._cones[features]


class ForestSolution(GraphSolution):
    """Without cycles, p is the firms' own laws times cell / (p_u p_v) for each link."""

    def settle(self) -> Approximation | None:
        return None

    def _is_rough(self) -> bool:
        # The closed form is accurate anyway; this only says whether float64 can solve with the Hessian.
        try:
            cells = self.problem.marginals.cells(FLOAT64)
        except NeedsMoreDigits:
            return True
        return bool(np.any(cells < 1e-5 * cells[:, 1:, 1:]) or np.any(cells[:, 0, 0] < 1e-5))

    def _parameters(self, K: Arithmetic) -> np.ndarray:
        marginals, one = self.problem.marginals, K.number(1)
        firms, (u, v), occurs = marginals.firm_cells(K), marginals.ends, marginals.cell_signs > 0
        firms = np.where(firms == 0, one, firms)
        logs = K.log(np.where(occurs, marginals.cells(K) / firms[u][:, :, None] / firms[v][:, None, :], one))
        fields = K.log(firms[:, 1] / firms[:, 0])
        add_at(fields, u, logs[:, 1, 0] - logs[:, 0, 0])
        add_at(fields, v, logs[:, 0, 1] - logs[:, 0, 0])
        return np.concatenate([fields, logs[:, 1, 1] - logs[:, 1, 0] - logs[:, 0, 1] + logs[:, 0, 0]])
