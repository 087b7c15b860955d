"""Independent defaults, CreditRisk+, Merton and the t-copula, each matched to one book."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from toricrisk.arithmetic import Precision
from toricrisk.comparison.pairs import Achieved, PairCorrelation, Pairs
from toricrisk.creditrisk.model import CreditRiskPlus
from toricrisk.distribution import Law
from toricrisk.errors import LimitError
from toricrisk.factor.copula import Copula
from toricrisk.factor.correlation import default_correlations
from toricrisk.factor.merton import Merton
from toricrisk.factor.shock.model import CommonShock
from toricrisk.portfolio import Banding, Portfolio

_USUAL_DOFS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)


@dataclass(frozen=True)
class Matched:
    """A model's loss law, the parameters that were chosen for it, and what they achieve."""

    law: Law
    parameters: str
    achieved: Achieved | None


@dataclass(frozen=True)
class Task:
    """What every model is asked to match."""

    banding: Banding
    default_correlation: Fraction
    precision: Precision
    samples: int
    rng: Any

    @cached_property
    def book(self) -> Portfolio:
        """The book on the common grid."""
        banding = self.banding
        if not banding.changed.any():
            return Portfolio(banding.portfolio.loss, banding.pd)
        return Portfolio([units * banding.unit for units in banding.units.tolist()], banding.pd)

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.banding.pd.floats, self.banding.units * float(self.banding.unit))

    @cached_property
    def merton_correlation(self) -> str:
        return self.pairs.solve(normal_pairs, float(self.default_correlation))

    def computed_or_simulated(self, compute: Callable[[], Law], simulate: Callable[[], Law]) -> Law:
        """Simulate a book that is too mixed to integrate, unless digits were asked for."""
        try:
            law = compute()
            law.sf(0)  # laws are lazy, and a limit may show only now
        except LimitError:
            if self.precision != "float64":
                raise
            return simulate()
        return law


def normal_pairs(asset_correlation: float) -> PairCorrelation:
    return partial(default_correlations, asset_correlation=asset_correlation)


def _one_factor(task: Task, asset_correlation: str) -> Law:
    model = Merton(asset_correlation=asset_correlation)
    return task.computed_or_simulated(
        partial(model.losses, task.book, unit=task.banding.unit, precision=task.precision),
        partial(model.simulate_losses, task.book, samples=task.samples, rng=task.rng),
    )


def independent(task: Task) -> Matched:
    return Matched(
        _one_factor(task, "0"), "no dependence, for reference", task.pairs.achieved(normal_pairs(0))
    )


def merton(task: Task) -> Matched:
    rho = task.merton_correlation
    return Matched(
        _one_factor(task, rho), f"asset correlation {rho}", task.pairs.achieved(normal_pairs(float(rho)))
    )


def creditrisk(task: Task) -> Matched:
    def gamma_pairs(variance: float) -> PairCorrelation:
        return lambda first, second: variance * np.sqrt(first / (1 - first)) * np.sqrt(second / (1 - second))

    at_one = task.pairs.achieved(gamma_pairs(1))
    variance = "0" if at_one is None else f"{float(task.default_correlation) / at_one.mean:.12g}"
    law = CreditRiskPlus(task.book, variance, unit=task.banding.unit).losses(precision=task.precision)
    return Matched(
        law, f"one gamma sector of variance {variance}", task.pairs.achieved(gamma_pairs(float(variance)))
    )


def t_copula(task: Task, dof: Any) -> Matched:
    def student_pairs(asset_correlation: float) -> PairCorrelation:
        return Copula(asset_correlation=asset_correlation, dof=dof).default_correlation

    if dof is None:  # the shock alone correlates defaults, so too few degrees overshoot the target
        for dof in _USUAL_DOFS:  # noqa: B007
            floor = task.pairs.achieved(student_pairs(0))
            if floor is None or floor.mean <= task.default_correlation:
                break
    rho = task.pairs.solve(student_pairs, float(task.default_correlation))
    model = CommonShock.from_portfolio(task.book, asset_correlation=rho, dof=dof)
    law = task.computed_or_simulated(
        partial(model.losses, unit=task.banding.unit, precision=task.precision),
        partial(model.simulate_losses, samples=task.samples, rng=task.rng),
    )
    parameters = f"asset correlation {rho}, {dof} degrees of freedom"
    return Matched(law, parameters, task.pairs.achieved(student_pairs(float(rho))))
