"""The stepwise choice of a graph.

The greatest log-likelihood is that of independent firms plus a gain for each block, a part that no one firm
cuts in two. So a step refits only the blocks that it changes, and no block is fitted twice.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import count
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import xlogy

from toricrisk.arithmetic import Precision, evaluate
from toricrisk.errors import LimitError, listed, warn
from toricrisk.progress import track
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.calibration.faces import whole_product
from toricrisk.toric.calibration.graph_solution import solve_graph
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.statistics.likelihood import Likelihood, mean_log_weight
from toricrisk.toric.statistics.result import ToricEstimate
from toricrisk.toric.statistics.sample import Sample

Link = tuple[int, int]

_ALWAYS_TRIED = 45  # candidate links
_NOISE = 1e-12  # in the log-likelihood of one observation


class Selection(ToricEstimate):
    """What `select` gives: the estimate on the chosen graph. Its standard errors take that graph as given.

    Attributes
    ----------
    steps : pandas.DataFrame
        The link that each step added or dropped, and the criterion after it.
    """

    def __init__(
        self,
        model: Any,
        likelihood: Likelihood,
        precision: Precision,
        time_limit: float | None,
        steps: pd.DataFrame,
    ) -> None:
        super().__init__(model, likelihood, precision, time_limit)
        self.steps = steps

    def _notes(self) -> list[str]:
        chosen = f"The links were chosen by {self.steps.columns[-1].upper()} from these data"
        return [f"{chosen}, which flatters their p-values and the fit.", *super()._notes()]


class Stepwise:
    """Each step makes the best change; among many, the best of those that look likely. All are tried at the end."""

    def __init__(self, sample: Sample, candidates: Sequence[Link], criterion: str, budget: Budget) -> None:
        self._firms, self._size = sample.cells.variables, sample.total
        self._criterion, self._budget = criterion, budget
        self._price = math.log(self._size) if criterion == "bic" else 2.0
        self._together = np.zeros((len(self._firms),) * 2, dtype=np.int64)
        for start in range(0, len(sample.counts), step := 1 + 2**22 // len(self._firms)):
            budget.check()
            seen = sample.seen[start : start + step]
            self._together += whole_product(seen.T, seen * sample.counts[start : start + step, None])
        defaults = self._together.diagonal()
        self._alone = _log_weight(np.stack([defaults, self._size - defaults]))
        self._graph = nx.empty_graph(len(self._firms))
        self._gains: dict[frozenset[Link], float] = {}
        self._changes = {link: self._price - 2 * self._gain(frozenset([link])) for link in candidates}
        self._steps: list[tuple[str, Link | None, float]] = []

    def _gain(self, block: frozenset[Link]) -> float:
        """Return what a block adds to the log-likelihood; -inf if it is past a limit of the fit."""
        if block not in self._gains:
            self._budget.check()
            members = sorted({firm for link in block for firm in link})
            try:
                self._gains[block] = self._log_likelihood(members, sorted(block)) - self._alone[members].sum()
            except LimitError:
                self._gains[block] = -math.inf
        return self._gains[block]

    def _log_likelihood(self, members: list[int], links: list[Link]) -> float:
        if len(links) == 1:
            (u, both), (_, v) = self._together[np.ix_(members, members)]
            return float(_log_weight(np.array([both, u - both, v - both, self._size - u - v + both])))
        marginals = Marginals(
            members,
            [(members.index(u), members.index(v)) for u, v in links],
            [Fraction(int(self._together[i, i]), self._size) for i in members],
            [Fraction(int(self._together[link]), self._size) for link in links],
            [False] * len(links),
        )
        solution = solve_graph(marginals)
        return self._size * float(evaluate(lambda K: mean_log_weight(solution, K)[0], "float64"))

    def _value(self) -> float:
        """Return the criterion of the present graph."""
        blocks = nx.biconnected_component_edges(self._graph)
        gains = (self._gain(frozenset((min(link), max(link)) for link in block)) for block in blocks)
        parameters = len(self._firms) + self._graph.number_of_edges()
        return parameters * self._price - 2 * (self._alone.sum() + math.fsum(gains))

    def _toggle(self, link: Link) -> None:
        (self._graph.remove_edge if self._graph.has_edge(*link) else self._graph.add_edge)(*link)

    def _best(self, value: float) -> Link | None:
        """Try the changes in the order of what each last promised, and return the best if it lowers `value`."""
        noise = _NOISE * self._size * len(self._firms)
        best, least = None, -noise
        for link in track(sorted(self._changes, key=self._changes.__getitem__), "Trying links"):
            if best is not None and self._changes[link] > least and len(self._changes) > _ALWAYS_TRIED:
                break
            self._budget.check()
            self._toggle(link)
            self._changes[link] = change = self._value() - value
            self._toggle(link)
            if change < least:  # of links that tie, the first is taken
                best, least = link, change - noise
        return best

    def run(self) -> list[Link]:
        """Return the chosen links."""
        self._steps.append(("start", None, value := self._value()))
        for _ in track(count(), "Choosing links"):
            if (link := self._best(value)) is None:
                break
            self._toggle(link)
            self._changes[link] *= -1
            self._steps.append(
                ("add" if self._graph.has_edge(*link) else "drop", link, value := self._value())
            )
        if untried := [self._named(link) for link, change in self._changes.items() if change == math.inf]:
            warn(
                f"The links {listed(untried)} could not be tried: with them the graph is past a limit of the fit."
            )
        return [(min(link), max(link)) for link in self._graph.edges]

    def _named(self, link: Link | None) -> tuple[Any, Any] | None:
        return None if link is None else (self._firms[link[0]], self._firms[link[1]])

    def history(self) -> pd.DataFrame:
        rows = [(action, self._named(link), value) for action, link, value in self._steps]
        return pd.DataFrame(rows, columns=["action", "link", self._criterion]).rename_axis("step")


def _log_weight(counts: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each column of counts under its own frequencies."""
    return np.asarray(xlogy(counts, counts / counts.sum(axis=0)).sum(axis=0))
