"""Contributions to the mean or the shortfall from samples, plain or weighted, with their standard errors.

The same samples run twice: for the value at risk, and then for who lost what beyond it.
"""

import math
from concurrent.futures import Executor
from contextlib import closing
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from toricrisk.distribution import Estimate
from toricrisk.distribution.montecarlo import UNSEEN_HITS, Seed, batches, seed_sequence
from toricrisk.distribution.simulated import SimulatedDistribution
from toricrisk.distribution.weighted import WeightedDistribution
from toricrisk.joint.aim import Request
from toricrisk.joint.groups import Groups
from toricrisk.joint.simulation import Simulation


class _Marks(NamedTuple):
    """In the samples' unit: the value at risk, where other samples might have put it, and a stretch around it."""

    threshold: float = -math.inf
    rivals: tuple[float, ...] = (-math.inf,) * 2
    near: tuple[float, ...] = (-math.inf,) * 2
    doubt: float = math.inf
    """About the standard error of the probability beyond the threshold."""

    @classmethod
    def of(cls, law: SimulatedDistribution, level: Fraction, unit: Fraction | None) -> "_Marks":
        def around(reach: Fraction) -> tuple[float, ...]:
            values = (law.value_at_risk(level + side * reach).value for side in (-1, 1))
            return tuple(value if unit is None else float(round(value / unit)) for value in values)

        side = min(level, 1 - level)
        doubt = side / math.sqrt(max(law.effective_samples(law.value_at_risk(level).value), 1))
        return cls(
            around(Fraction(0))[0], around(min(Fraction(2 * doubt), side / 8)), around(side / 8), doubt
        )


def _sums(
    simulation: Simulation,
    groups: sparse.csr_array,
    marks: _Marks,
    scales: tuple[float, float],
    generator: np.random.Generator,
    size: int,
) -> np.ndarray:
    """Return each group's sums of 1, of its loss and of the square, over seven sets of samples.

    By their masses: beyond the threshold, at it, at each rival, and near. Then the first two by the masses' squares.
    """
    losses, weights, parts = simulation.losses_by_group(groups, marks.near[0], generator, size)
    atoms = (losses == atom for atom in (marks.threshold, *marks.rivals))
    sets = np.array([losses > marks.threshold, *atoms, (marks.near[0] <= losses) & (losses <= marks.near[1])])
    masses = weights * (scales[0] + scales[1] * weights)
    rows = np.vstack([sets * masses, sets[:2] * masses**2])
    return np.array([np.outer(rows.sum(1), np.ones(groups.shape[1])), rows @ parts, rows @ (parts * parts)])


def simulated_shares(
    simulation: Simulation, groups: Groups, request: Request, rng: Seed, executor: Executor | None
) -> list[Estimate]:
    """Return each group's part of the shortfall at the request's level, which at 0 is the mean."""
    level, seed, matrix, sampler = request.aim.level, seed_sequence(rng), groups.matrix(), simulation.sampler
    count, marks, scales, unevenness = request.samples, _Marks(), None, -1 / request.samples
    if level or request.relative_error or sampler:
        law = simulation.law(request, rng=seed, executor=executor)
        count, marks = law.samples, _Marks.of(law, level, simulation.unit) if level else marks
        scales = law.scales if isinstance(law, WeightedDistribution) else None
        # Weights whose mean is not known add the error of their own sum.
        unevenness = (
            1 / law.effective_samples(-math.inf) if sampler and not sampler.has_mean_one else -1 / count
        )
    draw = partial(_sums, simulation, matrix, marks, scales or (1 / count, 0))
    with closing(
        batches(draw, count, rng=seed, executor=executor, batch_size=simulation.batch_size)
    ) as results:
        ones, sums, squares = sum(results, np.zeros((3, 7, len(groups.index))))
    tail, masses = float(1 - (level or 0)), ones[:, 0]
    taken = np.array([1, (tail - masses[0]) / masses[1] if masses[1] else 0])
    values = taken @ sums[:2] / tail

    def variances(centres: np.ndarray) -> np.ndarray:
        within = taken**2 @ (squares - 2 * centres * sums + centres**2 * ones)[5:]
        return np.maximum(within + ((values - centres) * tail) ** 2 * unevenness, 0)

    # The threshold moves with the samples, which takes out a part's mean loss there. Where it may rest on one of
    # several heavy atoms, the worst of them counts.
    places = [k for k in (1, 2, 3) if masses[k] > marks.doubt]
    places += [4] if len(places) < 3 and masses[4] else []
    spreads = np.max([variances(sums[k] / masses[k]) for k in places] or [variances(values)], axis=0)
    # A part with few losses in the tail has shown little of its spread, so unseen defaults are allowed for.
    unit, losses = float(simulation.unit or 1), simulation.book.loss.floats * (simulation.defaults.most > 0)
    largest = np.ravel(matrix.multiply(losses[:, None] / unit).max(axis=0).toarray())
    errors = np.sqrt(spreads + (UNSEEN_HITS * largest * masses[5:].sum() / masses[:2].sum()) ** 2) / tail
    return [Estimate(*pair) for pair in zip((values * unit).tolist(), (errors * unit).tolist(), strict=True)]
