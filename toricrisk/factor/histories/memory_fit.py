"""The Bayesian fit of the memory of a Poisson-lognormal history, and the evidence for each kernel.

Maximum likelihood would let the fitted level absorb a long memory. So the level is integrated out under a
wide prior, and the rest is summed over a grid that is uniform in d(1) and in ln alpha, for both kernels.
"""

import html
import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas
from scipy.special import logsumexp

from toricrisk.arithmetic import Number, integer
from toricrisk.distribution import Estimate
from toricrisk.distribution.law import exact_level
from toricrisk.distribution.montecarlo import Seed
from toricrisk.errors import InputError, LimitError, warn
from toricrisk.factor.time_series.likelihood import Laplace, log_mean, normal_draws, warn_if_collapsed
from toricrisk.plotting import axes
from toricrisk.progress import track

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KERNELS = {"exponential": "theta", "power": "gamma"}
MAX_YEARS = 500
LEVEL_MEAN, LEVEL_VARIANCE = 2.0, 25.0
"""The normal prior of the log median count."""
DECISIVE_ODDS = 10
ALPHA_RANGE, ALPHA_LIMITS = (0.5, 4.0), (0.02, 16.0)

_LAG_CELLS, _ALPHA_CELLS = 20, 15
_EDGE_MASS, _CELL_MASS, _ROUNDS = 0.05, 0.25, 3
_SAMPLED_WITHIN = 10  # of the best log likelihood; the other cells keep Laplace's value


def _gamma(first_lag: Any) -> Any:
    return -np.log2(first_lag)


class _Grid:
    """Cells between edges in d(1) and in ln alpha, each represented by its middle."""

    def __init__(self, counts: np.ndarray, offsets: np.ndarray, times: np.ndarray, edges: list[np.ndarray]):
        self.counts, self.offsets, self.times, self.edges = counts, offsets, times, edges
        self._lags = np.abs(times - times[:, np.newaxis]).astype(float)
        self._known: dict[tuple[str, float, float], float] = {}

    def middles(self, axis: int) -> np.ndarray:
        return ((self.edges[axis][1:] + self.edges[axis][:-1]) / 2).round(12)

    def laplace(self, kernel: str, first_lag: float, log_alpha: float) -> Laplace:
        decay = first_lag**self._lags if kernel == "exponential" else (self._lags + 1) ** -_gamma(first_lag)
        return Laplace(
            self.counts, LEVEL_MEAN + self.offsets, math.exp(2 * log_alpha) * decay + LEVEL_VARIANCE
        )

    def log_prior(self) -> np.ndarray:
        return np.log(np.outer(*(np.diff(edges) / np.ptp(edges) for edges in self.edges)))

    def log_joint(self, kernel: str) -> np.ndarray:
        """Return the log of each cell's prior mass times Laplace's likelihood."""
        cells = [(kernel, d, a) for d in self.middles(0) for a in self.middles(1)]
        for cell in track([cell for cell in cells if cell not in self._known], "Fitting the memory"):
            self._known[cell] = self.laplace(*cell).log_likelihood
        return self.log_prior() + np.reshape([self._known[cell] for cell in cells], self.log_prior().shape)

    def heaviest(self, axis: int) -> np.ndarray:
        """Return the posterior mass of each cell along an axis, under the kernel that gives it more."""
        joints = map(self.log_joint, KERNELS)
        return np.max([np.exp(joint - logsumexp(joint)).sum(axis=1 - axis) for joint in joints], axis=0)

    def widen(self) -> None:
        """Extend the range of alpha until little mass lies at either end."""
        step = self.edges[1][1] - self.edges[1][0]
        while True:
            joint, edges = np.logaddexp(*map(self.log_joint, KERNELS)), self.edges[1]
            masses = np.exp(joint - logsumexp(joint)).sum(axis=0)
            if masses[0] > _EDGE_MASS and edges[0] > math.log(ALPHA_LIMITS[0]):
                self.edges[1] = np.append(edges[0] - step * np.arange(3, 0, -1), edges)
            elif masses[-1] > _EDGE_MASS and edges[-1] < math.log(ALPHA_LIMITS[1]):
                self.edges[1] = np.append(edges, edges[-1] + step * np.arange(1, 4))
            else:
                return

    def refine(self) -> None:
        """Cut each cell that holds much of the mass in three, and its neighbours too."""
        for axis in (0, 1) * _ROUNDS:
            heavy = np.convolve(self.heaviest(axis) > _CELL_MASS, [1, 1, 1], "same") > 0
            cuts = [
                np.linspace(*ends, 4)[1:3]
                for ends, cut in zip(pairwise(self.edges[axis]), heavy, strict=True)
                if cut
            ]
            self.edges[axis] = np.sort(np.concatenate([self.edges[axis], *cuts]))

    def corrected(self, kernel: str, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior masses, and each sample's log estimate of the evidence."""
        joint, prior = self.log_joint(kernel), self.log_prior()
        sampled = joint > joint.max() - _SAMPLED_WITHIN
        evidence = np.full(len(noise), logsumexp(joint[~sampled]) if not sampled.all() else -np.inf)
        for i, j in track(np.argwhere(sampled), "Sampling the likelihood"):
            weights = prior[i, j] + self.laplace(kernel, self.middles(0)[i], self.middles(1)[j]).log_weights(
                noise
            )
            joint[i, j], evidence = logsumexp(weights) - math.log(len(noise)), np.logaddexp(evidence, weights)
        return np.exp(joint - logsumexp(joint)), evidence


class MemoryFit:
    """The posterior under exponential and under power memory, as `DefaultHistory.fit_memory` gives it.

    Attributes
    ----------
    log_evidence : dict
        For ``"exponential"`` and ``"power"``, the log probability of the counts, as an `Estimate`.
    log_bayes_factor : Estimate
        Of power over exponential memory.
    preferred : str or None
        The kernel that the odds favour by 10 to 1, beyond sampling error. None if the history cannot tell.
    verdict : str
        The same in a sentence.
    alpha_range : (float, float)
        The ends of the log-uniform prior of alpha.
    effective_share : float
        Of the samples that correct Laplace's approximation, under the kernel with the fewer.
    """

    def __init__(
        self,
        counts: np.ndarray,
        offsets: np.ndarray,
        times: np.ndarray,
        alpha_range: tuple[float, float] | None,
        samples: Number,
        rng: Seed,
    ) -> None:
        if len(counts) > MAX_YEARS:
            raise LimitError(f"The history has {len(counts):,} years; a memory fit takes {MAX_YEARS}.")
        self._noise = normal_draws(samples, len(counts), rng)
        low, high = map(math.log, alpha_range or ALPHA_RANGE)
        edges = [
            np.linspace(0, 1, _LAG_CELLS + 1),
            np.linspace(low, high, _ALPHA_CELLS + 1),
        ]
        self._grid = grid = _Grid(counts, offsets, times, edges)
        if alpha_range is None:
            grid.widen()
        elif grid.heaviest(1)[[0, -1]].max() > _CELL_MASS:
            warn("Much of the posterior of alpha lies at an end of alpha_range. Widen it, or leave it out.")
        grid.refine()
        self.alpha_range = tuple(np.exp(grid.edges[1][[0, -1]]).tolist())
        self._posterior, self.log_evidence, weights, shares = {}, {}, {}, []
        for kernel in KERNELS:
            self._posterior[kernel], logs = grid.corrected(kernel, self._noise)
            self.log_evidence[kernel], share = log_mean(logs)
            weights[kernel] = np.exp(logs - self.log_evidence[kernel].value)
            shares.append(share)
        self.effective_share = min(shares)
        warn_if_collapsed(self.effective_share, len(self._noise))
        gap = self.log_evidence["power"].value - self.log_evidence["exponential"].value
        error = float(np.std(weights["power"] - weights["exponential"], ddof=1)) / math.sqrt(len(self._noise))
        self.log_bayes_factor = Estimate(gap, error)
        leader, odds = "power" if gap > 0 else "exponential", f"{math.exp(min(abs(gap), 700)):.3g} to 1"
        self.preferred = leader if abs(gap) - 2 * error >= math.log(DECISIVE_ODDS) else None
        self.verdict = f"These {len(counts)} years favour {leader} memory, by {odds}."
        if self.preferred is None:
            self.verdict = (
                f"These {len(counts)} years are too short a history to tell exponential from power memory: "
                f"the odds are {odds} for {leader}, and a choice needs a sure {DECISIVE_ODDS} to 1."
            )

    def __repr__(self) -> str:
        return f"<MemoryFit: {self.verdict}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.verdict)}</p>{self.to_frame().to_html()}"

    def _quantiles(self, kernel: str, axis: int, levels: list[float]) -> np.ndarray:
        masses = self._posterior[kernel].sum(axis=1 - axis)
        return np.interp(levels, np.append(0, np.cumsum(masses)), self._grid.edges[axis])

    def to_frame(self, level: Number = "0.95") -> pandas.DataFrame:
        """Return the posterior median and the central interval of each kernel's parameters."""
        outside = float(1 - exact_level(level)) / 2
        levels, rows = [0.5, outside, 1 - outside], {}
        for kernel, name in KERNELS.items():
            first_lag = self._quantiles(kernel, 0, levels)
            rows[kernel, name] = first_lag if name == "theta" else _gamma(first_lag)[[0, 2, 1]]
            rows[kernel, "alpha"] = np.exp(self._quantiles(kernel, 1, levels))
        index = pandas.MultiIndex.from_tuples(rows, names=["memory", "parameter"])
        return pandas.DataFrame(list(rows.values()), index=index, columns=["median", "low", "high"])

    def predictive_score(self, first: Number) -> dict[str, float]:
        """Return the sum of the log probabilities of each year after the `first` so many, given its past."""
        grid = self._grid
        n = integer(first, "first", 1)
        if n >= len(grid.counts):
            raise InputError(f"first is {n}, which leaves none of the {len(grid.counts)} years to predict.")
        # The sum telescopes to a difference of two evidences.
        early = _Grid(grid.counts[:n], grid.offsets[:n], grid.times[:n], grid.edges)
        return {
            kernel: self.log_evidence[kernel].value
            - log_mean(early.corrected(kernel, self._noise[:, :n])[1])[0].value
            for kernel in KERNELS
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the posterior density of d(1) under each kernel, and return the Matplotlib axes."""
        ax, edges = axes(ax), self._grid.edges[0]
        for kernel in KERNELS:
            ax.stairs(self._posterior[kernel].sum(axis=1) / np.diff(edges), edges, label=f"{kernel} memory")
        ax.set(xlabel="correlation of one year's factor with the next, d(1)", ylabel="posterior density")
        ax.legend()
        return ax
