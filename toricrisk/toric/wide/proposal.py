"""States drawn exactly from narrow graphs, for a wide graph's law to weigh.

Most come from the exact fits of narrow parts of the graph, which together hold every link. The rest come from
a ladder of laws with ever more defaults, in which the other links act as fields. So a second mode is drawn,
however rare it is.
"""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import logsumexp

from toricrisk.arithmetic import FLOAT64
from toricrisk.toric.calibration.elimination import best_elimination
from toricrisk.toric.calibration.graph_solution import solve_graph
from toricrisk.toric.calibration.sparse import SparseEngine
from toricrisk.toric.marginals import Marginals

_RUNGS = 12
_FROM_THE_FITS = 0.6
_MOST_PARTS = 6
_BATCH = 4_000_000  # cells of a table of features


def narrow_links(
    firms: int, links: Sequence[tuple[int, int]], strengths: np.ndarray, width: int
) -> list[int]:
    """Keep links, the strongest first, while the graph can be summed with this width. Those above 1 lead."""
    kept, graph = set[int](), [link for link, own in zip(links, strengths, strict=True) if own > 1] or links
    for _ in range(4):  # the order that suits what is kept so far leaves room for more
        order = best_elimination(firms, graph).order
        turns = np.argsort([*order, *sorted(set(range(firms)) - set(order))])
        separators, tried = [set[int]() for _ in range(firms)], set[int]()
        for link in sorted(
            range(len(links)), key=lambda k: (strengths[k] <= 1, k not in kept, -strengths[k])
        ):
            first, second = sorted(turns[list(links[link])].tolist())
            grown, new = {}, {second}
            while not new <= separators[first] and len(whole := separators[first] | new) <= width:
                grown[first], first = whole, min(whole)
                new = whole - {first}
            if new <= separators[first]:
                tried.add(link)
                for turn, whole in grown.items():
                    separators[turn] = whole
        kept = max(kept, tried, key=lambda own: (np.sum(strengths[list(own)] > 1), len(own)))
        graph = [links[link] for link in sorted(kept)]
    return sorted(kept)


class NarrowPart:
    """A narrow part of a graph, which holds the features `kept`, with its exact fit."""

    def __init__(self, marginals: Marginals, links: list[int]) -> None:
        self._firms = firms = len(marginals.names)
        self.kept = np.append(np.arange(firms), firms + np.array(links, dtype=np.intp))
        self._dropped = np.setdiff1d(np.arange(len(marginals.links)), links)
        self._ends, narrow = marginals.ends[:, self._dropped], marginals.restricted(self.kept.tolist())
        self.engine = SparseEngine(firms, narrow.links)
        self.fit = solve_graph(narrow, self.engine).parameters(FLOAT64)

    def closed(self, eta: np.ndarray, pds: np.ndarray, tilt: float = 0) -> np.ndarray:
        """Return narrow parameters in which each dropped link pulls as if its other end had its mean."""
        narrow, couplings = eta[self.kept], eta[self._firms + self._dropped]
        for own, other in (self._ends, self._ends[::-1]):
            narrow[: self._firms] += np.bincount(own, couplings * pds[other], self._firms) + tilt / 2
        return narrow

    def pds(self, eta: np.ndarray, pds: np.ndarray, tilt: float = 0) -> np.ndarray:
        return self.engine.at(FLOAT64, self.closed(eta, pds, tilt)).moments[: self._firms]

    def tilt(self, eta: np.ndarray, pds: np.ndarray, mean: float) -> float:
        """Return what to add to every field for this mean number of defaults."""
        return float(brentq(lambda x: np.log(self.pds(eta, pds, x).sum() / mean), -100, 100, xtol=0.02))


class NarrowMixture:
    """A mixture of narrow laws.

    Attributes
    ----------
    start : the parameters of a narrow fit, with 0 for the other links.
    """

    def __init__(self, marginals: Marginals, width: int) -> None:
        self._ends, self._pds, cells = (
            marginals.ends,
            marginals.firm_cells(FLOAT64)[:, 1],
            marginals.rough_cells(),
        )
        strengths = np.abs(np.linalg.det(cells)) / np.sqrt(
            cells.sum(axis=1).prod(1) * cells.sum(axis=2).prod(1)
        )
        self._parts, is_left = list[NarrowPart](), np.zeros(len(strengths), dtype=bool)
        while not self._parts or (is_left.any() and len(self._parts) < _MOST_PARTS):
            links = narrow_links(len(self._pds), marginals.links, strengths.round(6) + is_left, width)
            is_left |= not self._parts
            is_left[links] = False
            self._parts.append(NarrowPart(marginals, links))
        self.start = np.zeros(len(marginals))
        self.start[self._parts[0].kept] = self._parts[0].fit

    def _ladder(self, eta: np.ndarray) -> Iterator[tuple[NarrowPart, np.ndarray]]:
        pds, firms, mean = self._pds, len(self._pds), self._pds.sum()
        rungs = np.geomspace(mean / (firms - mean), 10, _RUNGS + 1)[1:]
        for part, goal in zip(cycle(self._parts), firms * rungs / (1 + rungs)):
            pds = part.pds(eta, pds, part.tilt(eta, pds, goal))
            yield part, part.closed(eta, pds, part.tilt(eta, pds, goal))
        part, pds = self._parts[0], np.ones(firms)
        for _ in range(12):  # down from all defaults to the highest mode
            pds = part.pds(eta, pds)
        yield part, part.closed(eta, pds)

    def draw(
        self, eta: np.ndarray, samples: int, generator: np.random.Generator
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the features of independent states, one a row, and the logarithms of their probabilities."""
        laws = [*((part, part.fit) for part in self._parts), *self._ladder(eta)]
        fits, rungs = np.ones(len(self._parts)), np.append(0.9 ** np.arange(_RUNGS), 1)
        shares = np.append(_FROM_THE_FITS * fits / fits.sum(), (1 - _FROM_THE_FITS) * rungs / rungs.sum())
        points, counts = (
            [part.engine.at(FLOAT64, law) for part, law in laws],
            generator.multinomial(samples, shares),
        )
        states = generator.permutation(
            np.vstack([x.sample(generator, n) for x, n in zip(points, counts, strict=True)])
        )
        whole, offsets = np.zeros((len(eta), len(laws))), np.log(shares) - [point.log_z for point in points]
        for own, (part, law) in zip(whole.T, laws, strict=True):
            own[part.kept] = law
        parts = np.array_split(states, samples * len(eta) // _BATCH + 1)
        features = sparse.vstack(
            [
                sparse.csr_array(np.hstack([x, x[:, self._ends[0]] & x[:, self._ends[1]]]), dtype=float)
                for x in parts
            ]
        )
        return features, logsumexp(features @ whole + offsets, axis=1)
