"""The Bayesian fit of the memory of a Poisson-lognormal history, and the evidence for each kernel.

Maximum likelihood would let the fitted level absorb a long memory. So the level is integrated out under a
wide prior, and the rest is summed over a grid that is uniform in d(1) and in ln alpha, for both kernels.
"""

import html
import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas
from scipy.special import softmax

from toricrisk.arithmetic import Number, choice, integer
from toricrisk.distribution import Estimate
from toricrisk.distribution.law import as_array, exact_level, is_array, level_label
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence, streams
from toricrisk.errors import InputError, LimitError, shown, warn
from toricrisk.factor.histories.memory_grid import CELL_MASS, KERNELS, NO_MEMORY, Draws, Grid, gamma_of
from toricrisk.factor.histories.memory_test import MemoryTest, independent_years, p_value, serial_correlation
from toricrisk.factor.merton import PoissonLognormal
from toricrisk.factor.time_series.factor_process import LognormalProcess
from toricrisk.factor.time_series.likelihood import log_mean, normal_draws, warn_if_collapsed
from toricrisk.factor.time_series.memory import ExponentialMemory, PowerMemory
from toricrisk.factor.time_series.process import poisson_counts
from toricrisk.plotting import axes, entitle
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_YEARS = 500
DECISIVE_ODDS = 10
ALPHA_RANGE = (0.5, 4.0)
FORECAST_SAMPLES = 50_000
OUTERMOST_LEVEL = Fraction(1, 1000)

_LAG_CELLS, _ALPHA_CELLS = 20, 15
_MOST_NUMBERS = 50_000_000


class MemoryFit(Traced):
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
        sizes: np.ndarray | None,
        times: np.ndarray,
        alpha_range: tuple[float, float] | None,
        samples: Number,
        rng: Seed,
    ) -> None:
        if len(counts) > MAX_YEARS:
            raise LimitError(f"The history has {len(counts):,} years; a memory fit takes {MAX_YEARS}.")
        seed = seed_sequence(rng)
        self._noise, self._seed = normal_draws(samples, len(counts), seed), streams(seed, 1)[0]
        self._sizes, offsets = sizes, np.zeros(len(counts)) if sizes is None else np.log(sizes / sizes.mean())
        low, high = map(math.log, alpha_range or ALPHA_RANGE)
        edges = [
            np.linspace(0, 1, _LAG_CELLS + 1),
            np.linspace(low, high, _ALPHA_CELLS + 1),
        ]
        self._grid = grid = Grid(counts, offsets, times, edges)
        if alpha_range is None:
            grid.widen()
        elif grid.heaviest(1)[[0, -1]].max() > CELL_MASS:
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
        self._weights, self.log_bayes_factor = (
            weights,
            self._odds(gap, weights["power"] - weights["exponential"]),
        )
        error = self.log_bayes_factor.standard_error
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
            rows[kernel, name] = first_lag if name == "theta" else gamma_of(first_lag)[[0, 2, 1]]
            rows[kernel, "alpha"] = np.exp(self._quantiles(kernel, 1, levels))
        index = pandas.MultiIndex.from_tuples(rows, names=["memory", "parameter"])
        return pandas.DataFrame(list(rows.values()), index=index, columns=["median", "low", "high"])

    @cached_property
    def _independent(self) -> tuple[Grid, np.ndarray, np.ndarray]:
        """The grid without memory, its posterior, and each sample's log estimate of its evidence."""
        seen = self._grid
        grid = Grid(seen.counts, seen.offsets, seen.times, [np.array([0.0, 1.0]), seen.edges[1]])
        return grid, *grid.corrected(NO_MEMORY, self._noise)

    def _draws(self, memory: str | None, periods: int, samples: int, rng: Seed) -> Draws:
        """Draw under one memory, or under both kernels in proportion to their evidence."""
        if samples * (periods + len(self._grid.times)) > _MOST_NUMBERS:
            raise LimitError(
                f"{samples:,} samples of so many years are past the limit. Ask for fewer of either."
            )
        generator = np.random.default_rng(seed_sequence(self._seed if rng is None else rng))
        later = self._grid.times[-1] + np.arange(1, periods + 1)
        if memory is None:
            counts = generator.multinomial(samples, softmax([self.log_evidence[k].value for k in KERNELS]))
            shares = dict(zip(KERNELS, counts.tolist(), strict=True))
        else:
            shares = {choice(memory, "memory", (*KERNELS, NO_MEMORY)): samples}
        parts = []
        for kernel, count in shares.items():
            grid, masses = (
                self._independent[:2] if kernel == NO_MEMORY else (self._grid, self._posterior[kernel])
            )
            parts.append(grid.draw(kernel, masses, later, generator, count))
        order = generator.permutation(samples)
        return Draws(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))

    def _scales(self, obligors: Number, periods: int) -> np.ndarray:
        """Return each period's pool over the mean pool; by default the pool stays as it last was."""
        if self._sizes is None:
            if obligors is not None:
                raise InputError(
                    "The history has no obligors to scale from. Give it obligors, or leave them out."
                )
            return np.ones(periods)
        given = self._sizes[-1] if obligors is None else obligors
        sizes = [integer(x, "obligors", 1, 10**12) for x in as_array(given).flat]
        if is_array(given) and len(sizes) != periods:
            raise InputError(
                f"obligors has {len(sizes):,} values; give one, or one for each of the {periods:,} years."
            )
        return np.broadcast_to(sizes, periods) / self._sizes.mean()

    def model(self, memory: str | None = None, *, obligors: Number = None) -> LognormalProcess:
        """Return the process at the posterior medians, for `obligors` or else for the last year's pool.

        `memory` is "exponential", "power" or "none"; by default the kernel with the higher evidence.
        """
        kernel = max(KERNELS, key=lambda k: self.log_evidence[k].value) if memory is None else memory
        level = np.median(self._draws(kernel, 0, FORECAST_SAMPLES // 5, None).levels)
        median = math.exp(level) * float(self._scales(obligors, 1)[0])
        if kernel == NO_MEMORY:
            cumulative = np.append(0, np.cumsum(self._independent[1]))
            alpha, first_lag = math.exp(np.interp(0.5, cumulative, self._grid.edges[1])), 0.0
        else:
            first_lag, log_alpha = (float(self._quantiles(kernel, axis, [0.5])[0]) for axis in (0, 1))
            alpha = math.exp(log_alpha)
        decay = PowerMemory(gamma_of(first_lag)) if kernel == "power" else ExponentialMemory(first_lag)
        return PoissonLognormal(median, alpha).over_time(decay)

    def _intensities(
        self, periods: Number, obligors: Number, memory: str | None, samples: int, rng: Seed
    ) -> np.ndarray:
        count = integer(periods, "periods", 1)
        if count > MAX_YEARS:
            raise LimitError(f"periods is {shown(periods)}; a forecast takes {MAX_YEARS}.")
        scales = self._scales(obligors, count)
        return np.exp(np.minimum(self._draws(memory, count, samples, rng).later, 600)) * scales

    def simulate(
        self,
        periods: Number,
        *,
        samples: Number = 1,
        obligors: Number = None,
        memory: str | None = None,
        rng: Seed = None,
    ) -> np.ndarray:
        """Return counts for the years after the history, a row for each sample. The arguments are `forecast`'s."""
        first, second = streams(rng, 2)
        intensities = self._intensities(periods, obligors, memory, sample_count(samples, 1), first)
        return poisson_counts(np.random.default_rng(second), intensities)

    def forecast(
        self,
        periods: Number = 1,
        *,
        levels: Iterable[Number] = ("0.05", "0.5", "0.95"),
        obligors: Number = None,
        memory: str | None = None,
    ) -> pandas.DataFrame:
        """Return quantiles of the count in each of the next years, given the history and over all the parameters.

        Parameters
        ----------
        obligors : int or sequence of int, optional
            The pool in those years; by default that of the last year.
        memory : "exponential", "power" or "none", optional
            By default both kernels, each weighted by its evidence.
        """
        wanted = [exact_level(level) for level in as_array(levels).flat]
        if any(not OUTERMOST_LEVEL <= level <= 1 - OUTERMOST_LEVEL for level in wanted):
            raise InputError(
                "levels must lie from 0.001 to 0.999. For a further tail, simulate() more samples."
            )
        counts = self.simulate(
            periods, samples=FORECAST_SAMPLES, obligors=obligors, memory=memory, rng=self._seed
        )
        quantiles = np.quantile(counts, np.array(wanted, dtype=float), axis=0, method="inverted_cdf")
        years = pandas.Index(self._grid.times[-1] + np.arange(1, counts.shape[1] + 1), name="year")
        return pandas.DataFrame(quantiles.T, years, list(map(level_label, wanted)))

    def no_memory_test(self, *, samples: Number = 10_000, rng: Seed = None) -> MemoryTest:
        """Test whether the years are independent, against bad years that follow bad years."""
        grid, (first, second) = self._grid, streams(self._seed if rng is None else rng, 2)
        null = self._draws(NO_MEMORY, 0, sample_count(samples, 19), first)
        histories = independent_years(
            grid.counts, grid.offsets, null.levels, null.alphas, np.random.default_rng(second)
        )
        statistic = float(serial_correlation(grid.counts[np.newaxis], grid.offsets, grid.times)[0])
        alone, share = log_mean(self._independent[2])
        warn_if_collapsed(share, len(self._noise))
        weights = np.exp(self._independent[2] - alone.value)
        factors = {
            kernel: self._odds(evidence.value - alone.value, self._weights[kernel] - weights)
            for kernel, evidence in self.log_evidence.items()
        }
        return MemoryTest(
            statistic, p_value(statistic, serial_correlation(histories, grid.offsets, grid.times)), factors
        )

    @staticmethod
    def _odds(gap: float, differences: np.ndarray) -> Estimate:
        """Both evidences come from the same samples, so the error is that of their weights' differences."""
        return Estimate(gap, float(np.std(differences, ddof=1)) / math.sqrt(len(differences)))

    def predictive_score(self, first: Number) -> dict[str, float]:
        """Return the sum of the log probabilities of each year after the `first` so many, given its past."""
        grid = self._grid
        n = integer(first, "first", 1)
        if n >= len(grid.counts):
            raise InputError(f"first is {n}, which leaves none of the {len(grid.counts)} years to predict.")
        # The sum telescopes to a difference of two evidences.
        early = Grid(grid.counts[:n], grid.offsets[:n], grid.times[:n], grid.edges)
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
        entitle(ax, "How much one year's defaults remember the last")
        ax.legend()
        return ax
