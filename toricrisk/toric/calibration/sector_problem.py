"""The calibration problem of sectors, with the tests of feasibility that need no search."""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import evaluate
from toricrisk.errors import InfeasibleError
from toricrisk.toric.calibration.divergence import ListedCone, breaks_a_cell
from toricrisk.toric.calibration.engine import Inequality
from toricrisk.toric.calibration.problem import EXACT_IN_FLOAT64, Problem
from toricrisk.toric.calibration.reasons import (
    admissible,
    broken_inequality,
    cell_inequality,
    check_pairs,
    given_value,
    stated,
)
from toricrisk.toric.calibration.sector import SectorEngine
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.marginals import Marginals


def check_sectors(marginals: Marginals, engine: SectorEngine) -> None:
    """Refuse what no law has, by tests that cost nothing however many states there are."""
    for link, (s, t) in enumerate(marginals.links):
        if s == t:
            _check_within(marginals, engine, link)
    check_pairs(marginals)
    _check_covariance(marginals, engine)


def _spread_inequality(marginals: Marginals, engine: SectorEngine, link: int) -> Inequality:
    """A count K is whole, so E[(K - k)(K - k - 1)] >= 0 for k the floor of its mean."""
    sector = marginals.links[link][0]
    k = min(int(math.floor(engine.sizes[sector] * marginals.pd[sector])), engine.sizes[sector] - 1)  # noqa: RUF046
    normal = np.zeros(len(marginals), dtype=np.int64)
    normal[sector], normal[len(engine.sizes) + link] = k, -1
    return Inequality(normal, k * (k + 1) // 2)


def _check_within(marginals: Marginals, engine: SectorEngine, link: int) -> None:
    sector, inequality = marginals.links[link][0], _spread_inequality(marginals, engine, link)
    size, pd = engine.sizes[sector], marginals.pd[sector]
    least = (int(inequality.normal[sector]) * size * pd - inequality.level) / Fraction(math.comb(size, 2))
    if marginals.joint(link) < least or marginals.joint(link) > pd:
        weights = {
            int(k): int(inequality.normal[k] * engine.multiplicities[k])
            for k in np.flatnonzero(inequality.normal)
        }
        too_high = marginals.joint(link) > pd
        text, relation = stated(
            marginals, *(cell_inequality(marginals, link, 1, 0) if too_high else (weights, inequality.level))
        )
        raise InfeasibleError(
            f"{given_value(marginals, link)}, which breaks {text}. {size:,} firms with that PD admit "
            f"{admissible(marginals, link, least, pd)}.",
            relation,
        )


def _check_covariance(marginals: Marginals, engine: SectorEngine) -> None:
    """Test E[(a . K - c)^2] >= 0 along the direction in which the counts would vary least."""
    count = len(engine.sizes)
    if len(marginals.links) < count * (count + 1) // 2 - engine.sizes.count(1):
        return
    targets = evaluate(marginals.values, "float64") * engine.multiplicities
    means, second = targets[:count], np.diag(targets[:count])
    for (s, t), pairs in zip(marginals.links, targets[count:], strict=True):
        second[s, t] += pairs
        second[t, s] += pairs
    covariance = second - np.outer(means, means)
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    direction = vectors[:, 0] / scale
    for size in (3, 10, 100, 1000, 10_000) if values[0] < 0 else ():
        a = np.rint(direction * (size / np.abs(direction).max())).astype(np.int64)
        c = round(float(a @ means))
        if size**2 * sum(engine.sizes) ** 2 < EXACT_IN_FLOAT64:
            normal = np.array([*(2 * c * a - a * a), *(-2 * a[s] * a[t] for s, t in marginals.links)])
            problem = SectorProblem(engine, marginals)
            if problem.violation(inequality := Inequality(normal, c * c)) > 0:
                advice = (
                    "It says that a weighted sum of the sectors' default counts has no negative variance. Lower the "
                    "values between sectors, raise those within, or use smaller sectors."
                )
                raise broken_inequality(marginals, engine.multiplicities, inequality, advice)


class SectorProblem(Problem):
    def __init__(self, engine: SectorEngine, marginals: Marginals) -> None:
        super().__init__(engine, marginals, engine.multiplicities)
        self._engine = engine

    def infeasible(self, inequality: Inequality) -> InfeasibleError:
        advice = "Lower the values between sectors, or raise those within."
        return broken_inequality(self.marginals, self.multiplicities, inequality, advice)

    def enter_known_face(self) -> None:
        """Restrict to the states at which the cell and spread inequalities are tight."""
        marginals, engine = self.marginals, self._engine
        count, candidates = len(engine.sizes), []
        for sector, size in enumerate(engine.sizes):
            unit = np.eye(len(marginals), dtype=np.int64)[sector]
            candidates += [Inequality(-unit, 0), Inequality(unit, size)]
        for link, first, second in np.argwhere(marginals.cell_signs == 0).tolist():
            weights, level = cell_inequality(marginals, link, first, second)
            pairs = 2 * int(self.multiplicities[count + link])
            normal = np.zeros(len(marginals), dtype=np.int64)
            for feature, weight in weights.items():
                normal[feature] = weight * pairs // int(self.multiplicities[feature])
            candidates.append(Inequality(normal, level * pairs))
        candidates += [
            _spread_inequality(marginals, engine, link)
            for link, (s, t) in enumerate(marginals.links)
            if s == t
        ]
        face = self.face
        for inequality in candidates:
            if self.violation(inequality) == 0:
                face = face.plus(inequality)
        if face is not self.face:
            if engine.maximum(face.normal) < face.level:
                raise self.infeasible(Inequality(face.normal, int(engine.maximum(face.normal))))
            self.restrict(face)


class SectorSolution(Solution):
    problem: SectorProblem

    @cached_property
    def _cone(self) -> ListedCone:
        return ListedCone(
            self.problem, self.problem.multiplicities[: len(self.problem.marginals.names)].tolist()
        )

    def _can_oppose(self, feature: int, sign: int) -> bool:
        return breaks_a_cell(self.problem.marginals, feature, -sign) or self._cone.can_oppose(feature, sign)
