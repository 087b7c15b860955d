"""What every model is asked to match, and what each gives back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import FLOAT64, Precision
from toricrisk.comparison.pairs import Achieved, PairCorrelation, Pairs
from toricrisk.distribution import Law
from toricrisk.errors import LimitError
from toricrisk.factor.correlation import default_correlations
from toricrisk.joint.correlations import SectorCorrelation
from toricrisk.joint.model import BookModel
from toricrisk.portfolio import Banding, Portfolio
from toricrisk.progress import deadline


@dataclass(frozen=True)
class Matched:
    """A model's loss law, the parameters that were chosen for it, and what they achieve."""

    law: Law
    parameters: str
    achieved: Achieved | None
    is_matched: bool = True
    """Whether it aims at the mean default correlation."""


def normal_pairs(asset_correlation: float) -> PairCorrelation:
    return lambda first, second, r: default_correlations(first, second, asset_correlation * r)


@dataclass(frozen=True)
class Task:
    """One of the two correlations is given. With `sectors`, every obligor has one."""

    portfolio: Portfolio
    banding: Banding
    given_default_correlation: Fraction | None
    asset_correlation: Fraction | None
    sectors: SectorCorrelation | None
    precision: Precision
    samples: int
    rng: np.random.SeedSequence
    levels: Sequence[str]
    seconds: float
    """How long a law may take to sum."""

    @cached_property
    def book(self) -> Portfolio:
        """The book whose losses the models put on the common grid, in the same way."""
        banding, book = self.banding, self.portfolio
        if banding.rescaled.any():
            losses = [units * banding.unit for units in banding.units.tolist()]
            return Portfolio(losses, banding.pd, sector=book.sector, names=book.names)
        return book.with_sectors_alone()

    @cached_property
    def unsectored(self) -> Portfolio:
        return self.book.with_sectors_alone(False)

    @cached_property
    def pairs(self) -> Pairs:
        losses = self.banding.severities.moments(FLOAT64, 1) * float(self.banding.unit)
        return Pairs(self.banding.pd.floats, losses, *self._sector_terms)

    @cached_property
    def _sector_terms(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        if self.sectors is None:
            return None, None
        places = np.zeros(len(self.portfolio), dtype=np.intp)
        for place, sector in enumerate(self.portfolio.sectors):
            places[self.portfolio.members(sector)[0]] = place
        return places, self.sectors.array(FLOAT64)

    def factor_correlations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the correlation of the factors of some pairs of obligors."""
        places, matrix = self._sector_terms
        return (
            np.ones(len(first)) if places is None or matrix is None else matrix[places[first], places[second]]
        )

    @cached_property
    def merton_correlation(self) -> Fraction:
        if self.asset_correlation is not None:
            return self.asset_correlation
        return Fraction(self.pairs.solve(normal_pairs, float(self.default_correlation)))

    @cached_property
    def default_correlation(self) -> Fraction:
        """The mean over the pairs that is matched: as it was given, or Merton's."""
        if self.given_default_correlation is not None:
            return self.given_default_correlation
        achieved = self.pairs.achieved(normal_pairs(float(self.merton_correlation)))
        return Fraction(0 if achieved is None else f"{achieved.mean:.12g}")

    def law(self, model: BookModel) -> Law:
        """Simulate a book that is too large to sum, unless digits were asked for."""
        try:
            with deadline(self.seconds if self.precision == "float64" else math.inf):
                law = model.losses(precision=self.precision)
                law.expected_shortfall(list(self.levels))  # laws are lazy, and a limit may show only now
        except LimitError:
            if self.precision != "float64":
                raise
            return model.simulate_losses(samples=self.samples, rng=self.rng)
        return law
