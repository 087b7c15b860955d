"""One pass over the sectors, on one grid and at one value of the shock."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar
from toricrisk.factor.book import FactorBook
from toricrisk.factor.latent import Latent, Nodes
from toricrisk.factor.sectors.cut_laws import added, folded, nothing
from toricrisk.factor.sectors.grids import Grid


class Sector(NamedTuple):
    """The obligors at some `rows` of a book, with its grades."""

    rows: np.ndarray
    book: FactorBook
    grades: np.ndarray
    """Of those whose fates depend on the factor, named or not."""

    @property
    def steps(self) -> int:
        """About how many times `table` goes over a law."""
        return len(self.grades) + int(self.book.severities.counts[self.book.can_lose].sum())

    def means(self, K: Arithmetic, p: np.ndarray) -> np.ndarray:
        """Return the mean loss at each node."""
        stakes = K.zeros(p.shape[1])
        np.add.at(stakes, self.book.grades, self.book.severities.moments(K, 1))
        return p @ stakes

    def table(self, K: Arithmetic, p: np.ndarray, q: np.ndarray, cut: int) -> np.ndarray:
        """Return the law at each node: of the uncertain loss, or with a cut of 0 of the whole."""
        if not cut:
            return np.column_stack([K.ones(len(p)), self.means(K, p)])
        classes, columns = self.book.classes, self.book.columns
        if K is FLOAT64 and classes.points > max(2 * cut, 500):
            return classes.table(K, p[:, columns], q[:, columns], cut)
        return folded(K, classes.table(K, p[:, columns], q[:, columns]), cut)


class Sweep:
    """Laws are weighted by the likelihood of the named obligors' fates, and are not rescaled."""

    def __init__(
        self, K: Arithmetic, latent: Latent, sectors: Sequence[Sector], grid: Grid, w: Scalar
    ) -> None:
        self.K, self.sectors, self.grid = K, sectors, grid
        self.nodes: list[Nodes] = []
        shared: dict[int, Nodes] = {}
        for k, sector in enumerate(sectors):
            z = grid.nodes(k)
            if len(z) == 1 or len(z) not in shared:  # the sectors that are not given have the same nodes
                scores = latent.slopes(K) * z[:, None] - latent.barriers(K) * w
                ends = np.tile(K.array([0, 1]), (len(z), 1))
                p, q = (
                    np.hstack([K.normal_cdf(scores), ends]),
                    np.hstack([K.normal_cdf(-scores), ends[:, ::-1]]),
                )
                shared[len(z)] = Nodes(K.ones(len(z)), scores, p, q, z[:, None], w)
            nodes = shared[len(z)]
            for grade, state in sector.book.known:
                nodes = nodes._replace(weights=nodes.weights * (nodes.p if state else nodes.q)[:, grade])
            self.nodes.append(nodes)

    def _tables(self, cut: int) -> list[np.ndarray]:
        return [
            sector.table(self.K, nodes.p, nodes.q, cut) * nodes.weights[:, None]
            for sector, nodes in zip(self.sectors, self.nodes, strict=True)
        ]

    def _mixed(self, cut: int) -> list[np.ndarray]:
        return [self.grid.mixed(k, table) for k, table in enumerate(self._tables(cut))]

    def law(self, cut: int) -> np.ndarray:
        """Return the law of the whole loss."""
        given_common = reduce(lambda a, b: added(self.K, a, b, cut), self._mixed(cut))
        return self.grid.weights @ given_common

    def others(self, cut: int) -> list[np.ndarray]:
        """Return for each sector the other sectors' loss jointly with each of its nodes."""
        K, laws = self.K, self._mixed(cut)
        before = list(
            accumulate(
                laws[:-1], lambda a, b: added(K, a, b, cut), initial=nothing(K, self.grid.weights, cut)
            )
        )
        after, found = nothing(K, K.ones(len(self.grid.weights)), cut), []
        for k in reversed(range(len(laws))):
            found.append(
                self.grid.spread(k, added(K, before[k], after, cut)) * self.nodes[k].weights[:, None]
            )
            after = added(K, after, laws[k], cut) if k else after
        return found[::-1]

    def excess_slope(self, cut: int) -> Scalar:
        """Return the derivative of the excess over the cut in the sectors' correlation.

        By Plackett's identity that is the sum, over the pairs of sectors, of the mean mixed derivative.
        """
        K, grid = self.K, self.grid
        plain = nothing(K, grid.weights, cut)
        once = twice = plain * K.number(0)
        for k, table in enumerate(self._tables(cut)):
            law, slope = grid.mixed(k, table), grid.mixed(k, table, slope=True)
            twice = added(K, twice, law, cut) + added(K, once, slope, cut)
            once, plain = added(K, once, law, cut) + added(K, plain, slope, cut), added(K, plain, law, cut)
        return twice[:, -1].sum()
