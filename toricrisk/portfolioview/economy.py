"""What the Macro and the Direct model share: from scenarios of PDs to matrices and losses."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from toricrisk.arithmetic import Number, Precision
from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.montecarlo import (
    MAX_KEPT_BYTES,
    Moments,
    Seed,
    batch_size_for,
    batches,
    sample_count,
)
from toricrisk.distribution.tally import Tally
from toricrisk.errors import InputError, LimitError, warn
from toricrisk.immutable import Immutable
from toricrisk.portfolio import Portfolio
from toricrisk.portfolioview.book import RatedBook
from toricrisk.portfolioview.curves import DefaultCurves, curve_moments
from toricrisk.portfolioview.names import for_each, periods
from toricrisk.portfolioview.reference_rate import RateHistory, question_periods, reference_rate
from toricrisk.portfolioview.scenarios import MeanMigration, ScenarioDistribution, Scenarios
from toricrisk.portfolioview.shift import ShiftFit, history_of
from toricrisk.portfolioview.transitions import Transitions
from toricrisk.tables.timeline import Timeline

SCENARIOS = 100_000
"""As many as the paper runs."""

_NOTABLE_DISCARDS = 0.01


class Paths(NamedTuple):
    """A batch of scenarios. The axes are period, sector or factor, and scenario."""

    pd: np.ndarray
    factors: np.ndarray
    discarded: int


class Sampler(Protocol):
    """Draws scenarios of `horizon` periods, each of `width` numbers."""

    horizon: int
    width: int

    def __call__(self, generator: np.random.Generator, size: int) -> Paths: ...


def _mean_matrices(
    sampler: Sampler, transitions: Transitions, generator: np.random.Generator, size: int
) -> Any:
    paths = sampler(generator, size)
    parts = [
        Moments.of(chunk.reshape(len(chunk), -1), crossed=False) for chunk in transitions.in_chunks(paths.pd)
    ]
    return sum(parts[1:], parts[0]), paths.discarded


def _curves(
    sampler: Sampler, transitions: Transitions | None, generator: np.random.Generator, size: int
) -> Any:
    paths = sampler(generator, size)
    return curve_moments(paths.pd, transitions), paths.discarded


def _losses(sampler: Sampler, book: RatedBook, generator: np.random.Generator, size: int) -> Any:
    paths = sampler(generator, size)
    return np.unique(book.draw(generator, paths.pd), return_counts=True), paths.discarded


class Economy(Immutable, ABC):
    """A model of each sector's PD in each period.

    Its simulations share these arguments, and with one seed and horizon they share their scenarios.

    Parameters
    ----------
    horizon : int
        The number of periods. A period of the model must be that of the migration matrix.
    samples : int
        The number of scenarios.
    stress : mapping or DataFrame, optional
        For some macro factors, their values in periods 1, 2, ... A factor runs free once its path ends.
        A path with dates is matched to the periods that follow the model's last date.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Where the batches run. It does not change the result.
    """

    sectors: tuple[Hashable, ...]
    factors: tuple[Hashable, ...] = ()
    _dates: Timeline | None = None
    _histories: Sequence[RateHistory] = ()
    _is_mean_stated = False

    @abstractmethod
    def _sampler(self, horizon: int, stress: Any) -> Sampler:
        """Return what draws the scenarios."""

    @abstractmethod
    def mean_pd(self, sector: Hashable = None, *, precision: Precision | None = None) -> Any:
        """Return the unconditional PD of a sector, at which its risk index is 1."""

    def _transitions(self, shift: Any) -> Transitions:
        shifts, references = for_each(shift, self.sectors, "shift", "sector"), []
        for j, (sector, one) in enumerate(zip(self.sectors, shifts, strict=True)):
            rate = self.mean_pd(sector, precision="float64")
            if isinstance(one, ShiftFit) and rate > 0:
                question_periods(self._dates, history_of(one))
                if not self._is_mean_stated:
                    own = self._histories[j] if self._histories else None
                    rate = reference_rate(sector, rate, own, history_of(one), shifts.count(one) > 1)
            references.append(rate)
        return Transitions(shift, self.sectors, np.array(references))

    def _run(self, draw: Any, sampler: Sampler, samples: int, rng: Seed, executor: Executor | None) -> Any:
        size = batch_size_for(sampler.width)
        return closing(batches(draw, samples, rng=rng, executor=executor, batch_size=size, label="Scenarios"))

    def _note_discards(self, discarded: int, kept: int) -> None:
        if discarded > _NOTABLE_DISCARDS * (discarded + kept):
            warn(
                f"{discarded / (discarded + kept):.1%} of the draws had a PD above 1 and were discarded, "
                "so the rest fall short of the stated means and standard deviations. Lower pd_std."
            )

    def simulate(
        self,
        horizon: Number = 1,
        *,
        samples: Number = SCENARIOS,
        stress: Any = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> Scenarios:
        """Return the paths of the PDs and of the factors. This alone takes memory in step with `samples`."""
        sampler, count = self._sampler(periods(horizon), stress), sample_count(samples, 1)
        if 8 * sampler.width * count > MAX_KEPT_BYTES:
            raise LimitError(
                f"These paths would take {8 * sampler.width * count / 2**30:,.1f} GiB; the limit is "
                f"{MAX_KEPT_BYTES // 2**30} GiB. Ask for fewer, or use migration or losses, which keep none."
            )
        pd, factors = (
            np.empty((count, sampler.horizon, len(names))) for names in (self.sectors, self.factors)
        )
        start = discarded = 0
        with self._run(sampler, sampler, count, rng, executor) as results:
            for paths in results:
                rows = slice(start, start + paths.pd.shape[-1])
                pd[rows], factors[rows] = np.moveaxis(paths.pd, -1, 0), np.moveaxis(paths.factors, -1, 0)
                start, discarded = rows.stop, discarded + paths.discarded
        self._note_discards(discarded, count * sampler.horizon)
        return Scenarios(self.sectors, self.factors, self._transitions, pd, factors, discarded)

    def migration(
        self,
        shift: Any,
        horizon: Number = 1,
        *,
        samples: Number = SCENARIOS,
        stress: Any = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> MeanMigration:
        """Return each sector's matrix over the horizon, averaged over scenarios, with standard errors.

        `shift` is one `MigrationShift`, or a mapping with one for each sector.
        """
        sampler, count = self._sampler(periods(horizon), stress), sample_count(samples)
        transitions = self._transitions(shift)
        total = self._summed(partial(_mean_matrices, sampler, transitions), sampler, count, rng, executor)
        return MeanMigration(self.sectors, transitions.states, *total)

    def default_curve(
        self,
        shift: Any = None,
        horizon: Number = 1,
        *,
        samples: Number = SCENARIOS,
        stress: Any = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> DefaultCurves:
        """Return the PDs of every period up to `horizon`, by sector and grade, with standard errors.

        Without a `shift`, every obligor has the PD of its sector.
        """
        if isinstance(shift, numbers.Number):
            raise InputError(f"shift is {shift}. For a curve without a shift, write horizon={shift}.")
        sampler, count = self._sampler(periods(horizon), stress), sample_count(samples)
        transitions = None if shift is None else self._transitions(shift)
        total = self._summed(partial(_curves, sampler, transitions), sampler, count, rng, executor)
        return DefaultCurves(
            self.sectors, ("all",) if transitions is None else transitions.states[:-1], *total
        )

    def _summed(
        self, draw: Any, sampler: Sampler, count: int, rng: Seed, executor: Executor | None
    ) -> tuple[Moments, int]:
        total, discarded = None, 0
        with self._run(draw, sampler, count, rng, executor) as results:
            for part, dropped in results:
                total, discarded = part if total is None else total + part, discarded + dropped
        assert total is not None
        self._note_discards(discarded, count * sampler.horizon)
        return total, discarded

    def losses(
        self,
        portfolio: Portfolio,
        shift: Any = None,
        horizon: Number = 1,
        *,
        values: Any = None,
        samples: Number = SCENARIOS,
        stress: Any = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> ScenarioDistribution:
        """Return the simulated law of a portfolio's loss. Given a scenario, obligors move independently.

        Parameters
        ----------
        portfolio : Portfolio
            Each obligor has one sector and, with a `shift`, a rating.
        shift : MigrationShift or mapping by sector, optional
            Without one, every obligor has the PD of its sector.
        values : mapping or DataFrame, optional
            Marks the portfolio to market: the loss is the value in today's grade less that in the final one.
            A mapping gives each grade's value for a unit of exposure, and a DataFrame each obligor's value in
            each grade. Default is worth 1 - lgd of the exposure unless it is listed.
        """
        sampler, count = self._sampler(periods(horizon), stress), sample_count(samples)
        book = RatedBook(portfolio, self.sectors, None if shift is None else self._transitions(shift), values)
        return of_exposures(self._law(book, "loss", sampler, count, rng, executor), portfolio.exposure)

    def defaults(
        self,
        portfolio: Portfolio,
        shift: Any = None,
        horizon: Number = 1,
        *,
        samples: Number = SCENARIOS,
        stress: Any = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> ScenarioDistribution:
        """Return the simulated law of the number of defaults. The arguments are those of `losses`."""
        sampler, count = self._sampler(periods(horizon), stress), sample_count(samples)
        transitions = None if shift is None else self._transitions(shift)
        book = RatedBook(portfolio, self.sectors, transitions, counting=True)
        return self._law(book, "defaults", sampler, count, rng, executor)

    def _law(
        self,
        book: RatedBook,
        quantity: str,
        sampler: Sampler,
        count: int,
        rng: Seed,
        executor: Executor | None,
    ) -> ScenarioDistribution:
        tally, discarded = Tally(), 0
        with self._run(partial(_losses, sampler, book), sampler, count, rng, executor) as results:
            for distinct, dropped in results:
                tally.add(*distinct)
                discarded += dropped
        self._note_discards(discarded, count * sampler.horizon)
        return ScenarioDistribution(
            tally, quantity=quantity, unit=book.unit, bounds=book.bounds, discarded=discarded
        )
