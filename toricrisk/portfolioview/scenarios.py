"""What a simulation of the economy returns: paths, mean matrices, or the law of a loss."""

import html
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from toricrisk.arithmetic import Number, integer
from toricrisk.distribution import Estimate
from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.montecarlo import MAX_KEPT_BYTES, Moments, sample_count
from toricrisk.distribution.simulated import SimulatedDistribution
from toricrisk.distribution.tally import Tally
from toricrisk.errors import LimitError
from toricrisk.portfolioview.fan import BANDS, band_levels, plot_fan
from toricrisk.portfolioview.names import labels, position
from toricrisk.portfolioview.transitions import Transitions
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ScenarioDistribution(SimulatedDistribution):
    """A simulated law that also counts, in `discarded`, the draws that had a PD above 1 and were redrawn.

    Attributes
    ----------
    discarded : int
    """

    def __init__(self, tally: Tally, *, discarded: int = 0, **options: Any) -> None:
        super().__init__(tally, **options)
        self.discarded = discarded

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"discarded": self.discarded}


class Scenarios(Traced):
    """Simulated paths of an economy.

    Attributes
    ----------
    pd, factor_values : numpy.ndarray
        By scenario, period, and sector or factor.
    sectors, factors : tuple
        The names along the last axes.
    samples, horizon : int
    discarded : int
        How many one-period draws had a PD above 1 and were redrawn.
    """

    def __init__(
        self,
        sectors: tuple[Hashable, ...],
        factors: tuple[Hashable, ...],
        transitions: Callable[[Any], Transitions],
        pd: np.ndarray,
        factor_values: np.ndarray,
        discarded: int,
    ) -> None:
        self._transitions, self.sectors, self.factors = transitions, sectors, factors
        self.pd, self.factor_values, self.discarded = pd, factor_values, discarded
        self.samples, self.horizon = pd.shape[:2]

    def __repr__(self) -> str:
        return f"<Scenarios: {self.samples:,} of {self.horizon:,} periods, {self.discarded:,} discarded>"

    def _repr_html_(self) -> str:
        means = pandas.DataFrame(self.pd.mean(axis=0), range(1, self.horizon + 1), labels(self.sectors))
        return f"<p>{html.escape(repr(self))}: mean PD by period</p>{means.to_html(max_rows=12, max_cols=12)}"

    def default_rate(self, sector: Hashable = None, horizon: Number = None) -> SimulatedDistribution:
        """Return the simulated law of a sector's PD in one period, by default the last."""
        period = self.horizon if horizon is None else integer(horizon, "horizon", 1, self.horizon)
        sample_count(self.samples)
        tally = Tally()
        tally.add(
            *np.unique(self.pd[:, period - 1, position(sector, self.sectors, "sector")], return_counts=True)
        )
        return of_exposures(SimulatedDistribution(tally, quantity="default rate", bounds=(0, 1)), [1])

    def matrices(self, shift: Any, sector: Hashable = None) -> np.ndarray:
        """Return a sector's migration matrix over the whole horizon, for each scenario."""
        transitions, j = self._transitions(shift), position(sector, self.sectors, "sector")
        if transitions.base[j].nbytes * self.samples > MAX_KEPT_BYTES:
            raise LimitError(
                f"These matrices would pass the limit of {MAX_KEPT_BYTES // 2**30} GiB. Use fewer "
                "scenarios, or the model's migration, which keeps none."
            )
        return transitions.of_sector(j, self.pd[:, :, j].T)

    def to_frame(self) -> pandas.DataFrame:
        """Return a row for each scenario and period, and a column for each sector's PD and each factor."""
        index = pandas.MultiIndex.from_product(
            [range(self.samples), range(1, self.horizon + 1)], names=["scenario", "period"]
        )
        values = np.concatenate([self.pd, self.factor_values], axis=2).reshape(len(index), -1)
        return pandas.DataFrame(values, index, labels(self.sectors + self.factors))

    def plot(
        self,
        name: Hashable = None,
        *,
        bands: Iterable[Number] = BANDS,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the fan chart of a sector's PD or of a factor, and return the Matplotlib axes."""
        names = self.sectors if name is None else self.sectors + self.factors
        place, sectors = position(name, names, "sector or factor"), len(self.sectors)
        paths = self.pd[:, :, place] if place < sectors else self.factor_values[:, :, place - sectors]
        quantiles = np.quantile(paths, np.array(band_levels(bands), dtype=float), axis=0)
        return plot_fan(quantiles, names[place], is_pd=place < sectors, ax=ax, label=label)


class MeanMigration(Traced):
    """Each sector's migration matrix over a horizon, averaged over scenarios.

    Attributes
    ----------
    sectors, states : tuple
    samples, discarded : int
    """

    def __init__(
        self, sectors: tuple[Hashable, ...], states: tuple[Hashable, ...], moments: Moments, discarded: int
    ) -> None:
        self.sectors, self.states, self.samples, self.discarded = sectors, states, moments.count, discarded
        estimates = [moments.mean(column) for column in range(len(moments.hits))]
        figures = np.array([(estimate.value, estimate.standard_error) for estimate in estimates])
        self._means, self._errors = figures.T.reshape(2, len(sectors), len(states), len(states))

    def __repr__(self) -> str:
        return f"<MeanMigration: {len(self.sectors):,} sectors, {self.samples:,} scenarios>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=40, max_cols=24)}"

    def _table(self, figures: np.ndarray, sector: Hashable) -> pandas.DataFrame:
        rows, columns = labels(self.states, "from"), labels(self.states, "to")
        if sector is not None:
            return pandas.DataFrame(figures[position(sector, self.sectors, "sector")], rows, columns)
        index = pandas.MultiIndex.from_product([labels(self.sectors, "sector"), rows])
        return pandas.DataFrame(figures.reshape(len(index), -1), index, columns)

    def to_frame(self, sector: Hashable = None) -> pandas.DataFrame:
        """Return the mean matrix of one sector, or those of all, stacked."""
        return self._table(self._means, sector)

    def standard_errors(self, sector: Hashable = None) -> pandas.DataFrame:
        """Return the standard error of each entry of `to_frame`."""
        return self._table(self._errors, sector)

    def default_probability(self, state: Hashable, sector: Hashable = None) -> Estimate:
        """Return the probability of default within the horizon, from a grade."""
        entry = position(sector, self.sectors, "sector"), position(state, self.states, "state"), -1
        return Estimate(float(self._means[entry]), float(self._errors[entry]))
