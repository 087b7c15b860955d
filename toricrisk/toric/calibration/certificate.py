"""Many digits, with proof: refine eta, then show that the true solution lies in a box around it.

Let n be the total range of the features, and kappa a bound with max|d|^2 <= kappa Var(d . T). Moving
eta by at most r changes every probability, hence every variance, by at most a factor exp(n r). With
r = 4 kappa |moments - targets|_1 and n r < 1/2, the convex F is larger all over the surface of that
box than at its centre. So its minimum, the solution, exists and lies inside.
"""

import math
from dataclasses import dataclass

import numpy as np
from flint import arb

from toricrisk.arithmetic import NeedsMoreDigits, working_bits
from toricrisk.errors import PrecisionError
from toricrisk.progress import track
from toricrisk.toric.calibration.engine import Evaluation
from toricrisk.toric.calibration.newton import Approximation
from toricrisk.toric.calibration.numerics import (
    Solver,
    as_balls,
    centres,
    enclosed_inverse,
    log2_size,
    on_balls,
)
from toricrisk.toric.calibration.problem import MomentProblem

_FROZEN_GAIN = 12  # fewer bits a step than this, and the float64 factorisation is not worth reusing
_DOUBLING_PAYS = 1200  # bits still to gain
_MAX_SETBACKS = 12


@dataclass(frozen=True)
class Box:
    """Exact points, and a radius within which each active parameter is proved to lie."""

    centre: np.ndarray
    radius: arb
    bits: int


def stiffness(point: Evaluation, active: np.ndarray) -> arb:
    """Return kappa; where the engine has no short way, the largest diagonal entry of the inverse Hessian."""
    kappa = point.stiffness()
    if kappa is None:
        inverse = enclosed_inverse(point.covariance()[np.ix_(active, active)])
        kappa = (
            max(entry.upper() for entry in inverse.diagonal())
            if log2_size(inverse) < math.inf
            else arb("nan")
        )
    if not (kappa.is_finite() and kappa > 0):
        raise NeedsMoreDigits
    return kappa.upper()


def certify(problem: MomentProblem, near: Approximation, start: np.ndarray, bits: int) -> Box:
    """Refine `start` until every log probability is enclosed to within 2^-bits."""
    active, eta = problem.active, as_balls(start).copy()
    if not len(active):
        return Box(eta, arb(0), bits)
    span = math.log2(problem.engine.spans[active].sum())
    working, setbacks = bits + near.bits + 64, 0
    frozen: Solver | None = None if near.point is None else on_balls(near.point.solver(active, 1e-13))
    log_kappa, last_step = None, math.inf
    for _ in track(iter(range(200 + bits)), "Proving digits"):
        with working_bits(working) as K, np.errstate(all="ignore"):
            point = problem.engine.at(K, eta)
            gap = (problem.targets(K) - point.moments)[active]
            distance = np.abs(gap).sum()
            try:
                if log_kappa is None or log2_size(distance) + log_kappa + span + 2 <= -bits:
                    kappa = stiffness(point, active)
                    log_kappa, radius = log2_size(kappa), (4 * kappa * distance).upper()
                    if log2_size(radius) + span <= -bits:
                        return Box(eta, radius, working)
                goal = -bits - log_kappa - span - 2
                if log2_size(distance.rad()) > goal - 8:
                    working += math.ceil(log2_size(distance.rad()) - goal) + 32
                    continue
                if problem.engine.solves_directly and log2_size(distance) - goal > _DOUBLING_PAYS:
                    frozen = None
                step = (frozen or point.solver(active, 1e-30))(centres(gap))
                if frozen and log2_size(step) > last_step - _FROZEN_GAIN:
                    frozen = None
                    step = point.solver(active, 1e-30)(centres(gap))
            except NeedsMoreDigits:
                working, frozen, setbacks = working + (0 if frozen else working // 2), None, setbacks + 1
                if setbacks > _MAX_SETBACKS:
                    break
                continue
            last_step = log2_size(step)
            eta[active] = centres(eta[active] + step)
    raise PrecisionError(
        "The solution could not be enclosed: these marginals lie extremely near the edge of what is feasible. "
        "Round them, or weaken the strongest links."
    )
