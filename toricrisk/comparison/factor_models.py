"""Independent defaults, CreditRisk+, Merton and the t-copula, each matched to one book."""

import math
from fractions import Fraction

import numpy as np

from toricrisk.arithmetic import Number
from toricrisk.comparison.pairs import PairCorrelation
from toricrisk.comparison.task import Matched, Task, normal_pairs
from toricrisk.creditrisk.model import CreditRiskPlus
from toricrisk.distribution import Law
from toricrisk.factor.copula import Copula
from toricrisk.factor.model import FactorModel

_USUAL_DOFS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
_UNMATCHED_DOF = 12


def _factor_law(task: Task, asset_correlation: Fraction, dof: Number = math.inf) -> Law:
    book, sectors = (
        (task.unsectored, 1) if task.sectors is None or not asset_correlation else (task.book, task.sectors)
    )
    return task.law(
        FactorModel(book, asset_correlation, sector_correlation=sectors, dof=dof, unit=task.banding.unit)
    )


def _described(task: Task, asset_correlation: Fraction) -> str:
    return (
        f"asset correlation {float(asset_correlation):.12g}{' within a sector' * (task.sectors is not None)}"
    )


def independent(task: Task) -> Matched:
    law, achieved = _factor_law(task, Fraction(0)), task.pairs.achieved(normal_pairs(0))
    return Matched(law, "no dependence, for reference", achieved, is_matched=False)


def merton(task: Task) -> Matched:
    rho = task.merton_correlation
    return Matched(
        _factor_law(task, rho), _described(task, rho), task.pairs.achieved(normal_pairs(float(rho)))
    )


def creditrisk(task: Task) -> Matched:
    def gamma_pairs(variance: float) -> PairCorrelation:
        return lambda p, q, r: variance * r * np.sqrt(p / (1 - p)) * np.sqrt(q / (1 - q))

    at_one = task.pairs.achieved(gamma_pairs(1))
    variance = f"{float(task.default_correlation) / at_one.mean:.12g}" if at_one and at_one.mean else "0"
    book, shape = (
        (task.unsectored, "one gamma sector") if task.sectors is None else (task.book, "gamma sectors")
    )
    model = CreditRiskPlus(
        book, variance, sector_correlation=task.sectors, unit=task.banding.unit, rounding="split"
    )
    achieved = task.pairs.achieved(gamma_pairs(float(variance)))
    return Matched(model.losses(precision=task.precision), f"{shape} of variance {variance}", achieved)


def t_copula(task: Task, dof: Number) -> Matched:
    def student_pairs(rho: float) -> PairCorrelation:
        return lambda p, q, r: Copula(asset_correlation=rho * float(r), dof=dof).default_correlation(p, q)

    if (rho := task.asset_correlation) is not None:
        dof = _UNMATCHED_DOF if dof is None else dof
    else:
        if dof is None:  # the shock alone correlates defaults, so too few degrees overshoot the target
            for dof in _USUAL_DOFS:  # noqa: B007
                floor = task.pairs.achieved(student_pairs(0))
                if floor is None or floor.mean <= task.default_correlation:
                    break
        rho = Fraction(task.pairs.solve(student_pairs, float(task.default_correlation)))
    return Matched(
        _factor_law(task, rho, dof),
        f"{_described(task, rho)}, {dof} degrees of freedom",
        task.pairs.achieved(student_pairs(float(rho))),
        is_matched=task.asset_correlation is None,
    )
