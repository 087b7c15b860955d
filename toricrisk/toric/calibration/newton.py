"""The one Newton driver: minimise F(eta) = log Z - eta . targets, whichever engine sums the states.

It runs in float64, and goes on in ever finer balls where that cannot settle the step. Slow progress
proves nothing: infeasibility and the boundary are found by rounding the step and testing it exactly.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, working_bits
from toricrisk.arithmetic.threads import one_blas_thread
from toricrisk.errors import PrecisionError
from toricrisk.progress import track
from toricrisk.toric.calibration.engine import Evaluation
from toricrisk.toric.calibration.numerics import Solver, as_balls, centres, log2_size
from toricrisk.toric.calibration.problem import MomentProblem

_LONGEST_STEP = 4
_SUFFICIENT_DECREASE = 1e-4
_PATIENCE = 6  # iterations before the boundary is suspected
_MAX_BITS = 2**16
_SETTLED = -10
"""Below this log2 of the error in log probabilities, refinement can take over."""


@dataclass(frozen=True)
class Approximation:
    """A point near the solution, and log2 of an estimate of the error in any log probability."""

    eta: np.ndarray
    error: float
    bits: int
    point: Evaluation | None = None
    """The float64 evaluation there, whose factorisation refinement can reuse."""
    worst_term: float = -math.inf
    """As `error`, but for the one feature that adds most to it."""


class _OnSmallerFace(Exception):
    pass


@one_blas_thread()
def approximate(problem: MomentProblem, start: np.ndarray | None = None) -> Approximation:
    """Find the face that the targets lie on, and eta within it. A `start` counts only if it is all but there."""
    if start is not None:
        with suppress(NeedsMoreDigits, _OnSmallerFace), np.errstate(all="ignore"):
            if (found := _Descent(problem, FLOAT64, start).run(iterations=_PATIENCE)).error < _SETTLED:
                return found
    while True:
        try:
            return _approximate_on_face(problem)
        except _OnSmallerFace:
            continue


def _approximate_on_face(problem: MomentProblem) -> Approximation:
    eta = None
    try:
        with np.errstate(all="ignore"):
            found = _Descent(problem, FLOAT64, problem.start(FLOAT64)).run(iterations=120)
        if found.error < _SETTLED:
            return found
        eta = found.eta
    except NeedsMoreDigits:
        pass
    with working_bits(128) as K:
        targets = problem.targets(K)[problem.active]
        bits = 160 + math.ceil(max(log2_size(1 / targets), 0))
    while bits <= _MAX_BITS:
        with working_bits(bits) as K:
            try:
                start = centres(problem.start(K)) if eta is None else as_balls(eta)
                found = _Descent(problem, K, start).run(iterations=150 + bits // 2)
                if found.error < 4 * _SETTLED:
                    return found
                eta = found.eta
            except NeedsMoreDigits:
                eta = None
        bits *= 2
    raise PrecisionError(
        f"The fit did not settle with {_MAX_BITS:,} working bits: these marginals lie extremely near the edge "
        "of what is feasible. Round them, or weaken the strongest links."
    )


class _Descent:
    """Damped Newton steps in one arithmetic."""

    def __init__(self, problem: MomentProblem, K: Arithmetic, eta: np.ndarray) -> None:
        self.problem, self.K, self.eta, self.active = problem, K, eta, problem.active
        self.bits = K.bits if isinstance(K, Balls) else 52
        self.rounding = K.number(2) ** -self.bits
        self.targets = centres(problem.targets(K))[self.active]
        self.spans = problem.engine.spans[self.active].astype(K.dtype)
        self.strides = problem.strides()[self.active].astype(K.dtype)
        # A hub's field has to offset the couplings of all its links.
        degrees = problem.degrees()[self.active]
        self.longest = (_LONGEST_STEP + degrees // 8).astype(K.dtype)
        # A step's reach adds up over the features, and so does that of their rounding.
        self.arrived = -42 + math.log2(min(max(len(eta) / 256, 1), 256)) if K is FLOAT64 else -70
        self.point = problem.engine.at(K, eta)

    def run(self, iterations: int) -> Approximation:
        if not len(self.active):
            return Approximation(self.eta, -math.inf, self.bits)
        previous = math.inf
        for iteration in track(iter(range(iterations)), "Fitting"):
            gap = centres(self.targets - self.point.moments[self.active])
            residual = log2_size(gap / self.targets)
            try:
                solver = self.point.solver(self.active, self._tolerance(residual))
                step = solver(gap)
                # A small residual alone is no sign of arrival: near the boundary the step stays near 1.
                at_noise = residual < 3 - self.bits or previous - 1 < residual < -0.7 * self.bits
                if at_noise or self._reach(step) < self.arrived:
                    return self._arrive(step, solver)
            except NeedsMoreDigits:
                break
            previous = residual
            if iteration >= _PATIENCE and log2_size(step * self.strides) > -2:
                self._test_boundary(step, iteration - _PATIENCE)
            if iteration < 3 and self._step_on_logarithms(solver, gap):
                continue
            if not self._advance(step, gap, eager=iteration > 2 * _PATIENCE):
                break
        return Approximation(self.eta, math.inf, self.bits)

    def _tolerance(self, residual: float) -> float:
        """Return the accuracy that an iterative solve needs, given log2 of the relative residual."""
        if self.K is not FLOAT64:  # some direction is nearly flat, and a loose solve would miss it
            return max(2.0 ** (-self.bits / 3), 1e-150)
        return 1e-1 if residual > -4 else 1e-2 if residual > -10 else 1e-4

    def _reach(self, step: np.ndarray) -> float:
        """Return log2 of the most that a step can change a log probability."""
        return log2_size(np.abs(step) @ self.spans)

    def _arrive(self, step: np.ndarray, solver: Solver) -> Approximation:
        """Judge the error by the last step, and by the steps that mere rounding of the targets would cause."""
        signs = np.random.default_rng(0).uniform(-2, 2, (2, len(step))).astype(self.K.dtype)
        steps = [step, *(solver(self.targets * row * self.rounding) for row in signs)]
        error, worst_term = max(map(self._reach, steps)), log2_size(np.array(steps) * self.spans)
        if error > _SETTLED:
            self._test_boundary(step, 0)
        point = self.point if self.K is FLOAT64 else None
        return Approximation(self.eta, error + 1, self.bits, point, worst_term + 1)

    def _step_on_logarithms(self, solver: Solver, gap: np.ndarray) -> bool:
        """Far from the targets, a step on their logarithms gets there sooner."""
        moments = centres(self.point.moments[self.active])
        if not np.all(moments > 0) or log2_size(self.targets / moments) < 2:
            return False
        try:
            step = solver(centres(moments * self.K.log(self.targets / moments)))
        except NeedsMoreDigits:
            return False
        return self._advance(step, gap, eager=False)

    def _objective(self, eta: np.ndarray, point: Evaluation) -> Scalar:
        return centres(point.log_z - eta[self.active] @ self.targets)

    def _trial(self, step: np.ndarray) -> tuple[np.ndarray, Evaluation, Scalar] | None:
        eta = self.eta.copy()
        eta[self.active] = centres(eta[self.active] + step)
        try:
            point = self.problem.engine.at(self.K, eta)
        except NeedsMoreDigits:
            return None
        return eta, point, self._objective(eta, point)

    def _advance(self, step: np.ndarray, gap: np.ndarray, eager: bool) -> bool:
        """Backtrack until F falls, to within its rounding; if `eager`, also try ever longer steps."""
        if log2_size(step) == math.inf or not gap @ step > 0:
            return False
        overshoot = centres(np.abs(step) / self.longest).max()
        if overshoot > 1:
            step = centres(step / overshoot)
        current = self._objective(self.eta, self.point)
        terms = 1 + abs(self.point.log_z) + np.abs(self.eta[self.active]) @ self.targets
        noise = 32 * terms * self.rounding
        for _ in range(60):
            trial = self._trial(step)
            if trial is not None and trial[2] - current < noise - _SUFFICIENT_DECREASE * (gap @ step):
                break
            step, eager = step / 2, False
        else:
            return False
        while eager and -1 < log2_size(step) < 12:
            longer = self._trial(step := 2 * step)
            if longer is None or not longer[2] < trial[2] - noise:
                break
            trial = longer
        self.eta, self.point, _ = trial
        return True

    def _test_boundary(self, step: np.ndarray, turn: int) -> None:
        size = log2_size(step)
        if not math.isfinite(size) or (turn % 2 and turn < 20) or (turn >= 20 and turn % 5):
            return
        direction = np.zeros(len(self.eta))
        direction[self.active] = (step / self.K.number(2) ** round(size)).astype(float)
        if turn == 0:
            self.problem.look_for_violations(direction)
        position = np.zeros(len(self.eta))
        position[self.active] = self.eta[self.active].astype(float)
        tried = set()
        for normal in chain(
            self.problem.suspect_normals(position),
            _roundings(direction, self.problem),
            _roundings(position, self.problem, coarse=False),
        ):
            if normal.tobytes() not in tried and self.problem.test_direction(normal):
                raise _OnSmallerFace
            tried.add(normal.tobytes())


def _roundings(direction: np.ndarray, problem: MomentProblem, coarse: bool = True) -> Iterator[np.ndarray]:
    """Yield whole vectors near a direction: small ones may be a face's normal, a fine one may separate."""
    if not direction.any():
        return
    largest = np.abs(direction).max()
    for unit in problem.units(direction) if coarse else ():
        for scale in (1, 2, 3, 4, 6, 12, 60):
            yield np.rint(direction * (scale / unit)).astype(np.int64)
    yield np.rint(direction * (min(2**20, 2**44 / problem.whole.spans.sum()) / largest)).astype(np.int64)
